"""MTH5 files of versions 0.1.0 and 0.2.0, read with h5py."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import h5py
import numpy as np

from gpucsem.conventions import COMPONENTS, MU_0
from gpucsem.errors import GpucsemError, InputError
from gpucsem.formats import cells
from gpucsem.formats.hdf5 import require_self_contained
from gpucsem.location import Location
from gpucsem.screening import readers_log as log
from gpucsem.screening.accounts import Account
from gpucsem.spectra.calibration import interpolate_response

MAX_SAMPLES = 10**10
_UNSET_TIME = 315532800.0  # 1980-01-01
_NUMBERED, _ASKEW = re.compile(r"([ehb])\d"), 30.0  # degrees from a right angle
_MAP_THEM = 'Name them in the logbook under [channels], like e1 = "Ex".'
_CALIBRATE = (
    "Give one in the logbook under [channels], like e1 = {gain = 1, length = 10} or "
    'h1 = {calibration = "coil.csv"}.'
)
_PREFIXES = {"": 1.0, "milli": 1e-3, "m": 1e-3, "micro": 1e-6, "u": 1e-6, "nano": 1e-9, "n": 1e-9}
_QUANTITIES = {
    "v/m": ("E", 1.0),
    "v/km": ("E", 1e-3),
    "t": ("H", 1 / MU_0),
    "a/m": ("H", 1.0),
    "v": ("V", 1.0),
}
_WORDS = {
    "volts?": "v",
    "kilo": "k",
    "met(er|re)s?": "m",
    "teslas?": "t",
    "amperes?": "a",
    "per": "/",
}


@dataclass(frozen=True)
class Channel:
    """One dataset. `calibration` has the survey store's `scale`, `delay` and `response`."""

    file: Location
    path: str
    component: str
    run: str
    size: int
    dtype: np.dtype
    sample_rate: float
    start: float
    azimuth: float
    calibration: dict[str, Any]

    def blocks(self) -> Iterator[np.ndarray]:
        with _opened(self.file) as hdf5:
            for start in range(0, self.size, 2**20):
                yield hdf5[self.path][start : start + 2**20]


@dataclass(frozen=True)
class Station:
    """`reference` is the north of the channels' azimuths: "geographic", or something else.

    `named` has the keys by which an override would find any of its datasets.
    """

    name: str
    latitude: float
    longitude: float
    elevation: float
    datum: str
    reference: str
    channels: list[Channel]
    named: set[str] = field(default_factory=set)


@contextmanager
def _opened(file: Location) -> Iterator[Any]:
    try:
        with file.open() as stream, h5py.File(stream, "r") as hdf5:
            yield hdf5
    except GpucsemError:
        raise
    except (
        OSError,
        KeyError,
        ValueError,
        TypeError,
        RuntimeError,
        AttributeError,
        OverflowError,
    ) as error:
        raise InputError(f"{file} is no whole MTH5 file ({error!s:.200}). Check it.") from None


@dataclass(frozen=True)
class Override:
    """What the user says of a channel: its component ("-" to leave it out), azimuth or calibration.

    `calibrate` takes the component, the volts in a stored unit (None if that is not volts) and the
    file's dipole length, and returns what `Channel.calibration` holds.
    """

    component: str | None = None
    azimuth: float | None = None
    calibrate: Callable[[str, float | None, float], dict[str, Any]] | None = None


def read_stations(
    file: Location, overrides: Mapping[str, Override] | None = None, calibrated: bool = True
) -> list[Station]:
    """Describe every station that has electric or magnetic samples.

    `overrides` are by the channel's name, or by "station/name", in lower case. Unless `calibrated`,
    filters are not read, and channels that name no axis are listed by their names.
    """
    stations = []
    with _opened(file) as hdf5:
        require_self_contained(hdf5, file)
        version = _text(hdf5.attrs.get("file.version", "none"))
        if version not in ("0.1.0", "0.2.0"):
            raise InputError(f"{file} has the MTH5 version {version}; 0.1.0 and 0.2.0 are read.")
        surveys = [hdf5["Survey"]] if version == "0.1.0" else hdf5["Experiment/Surveys"].values()
        for survey in surveys:
            for name, group in survey["Stations"].items():
                channels = [
                    _channel(file, dataset, survey if calibrated else None, override)
                    for dataset, override in _datasets(file, group, overrides or {}, calibrated)
                ]
                keys = ("latitude", "longitude", "elevation")
                latitude, longitude, elevation = (float(group.attrs[f"location.{k}"]) for k in keys)
                datum = _text(group.attrs.get("location.datum", "WGS 84"))
                north = _text(group.attrs.get("orientation.reference_frame", "geographic"))
                runs = [run for run in group.values() if isinstance(run, h5py.Group)]
                named = {f"{at}{key}".lower() for r in runs for key in r for at in ("", f"{name}/")}
                if channels:
                    place = (latitude, longitude, elevation, datum)
                    stations.append(Station(name, *place, north, channels, named))
                else:
                    log.info("%s: the station %s has no electric or magnetic samples.", file, name)
    if not stations:
        raise InputError(f"{file} has no channels named ex, ey, ez, hx, hy or hz. {_MAP_THEM}")
    return stations


def _datasets(
    file: Location, station: Any, overrides: Mapping[str, Override], needs_axes: bool
) -> Iterator[tuple[Any, Override]]:
    """Yield a station's electric and magnetic datasets, each with its component filled in."""
    name = station.name.rpartition("/")[2]
    unnamed = set()
    placeholders = set()
    auxiliary = set()
    # A list, as h5py's iterators hold its global lock. One that an error left suspended here
    # would block every other thread that frees an HDF5 object.
    for run in [run for run in station.values() if isinstance(run, h5py.Group)]:
        datasets = {
            key.lower(): dataset
            for key, dataset in run.items()
            if isinstance(dataset, h5py.Dataset) and dataset.size > 1
        }
        for key, dataset in datasets.items():
            override = overrides.get(f"{name.lower()}/{key}") or overrides.get(key) or Override()
            component = override.component or _component(key) or _numbered_component(key, datasets)
            is_field = _text(dataset.attrs.get("type")) in ("electric", "magnetic")
            if component == "-":
                continue
            if not (component or is_field or _NUMBERED.fullmatch(key)):
                auxiliary.add(key)
                continue
            if _is_placeholder(dataset):
                placeholders.add(run.name.rpartition("/")[2])
            elif component or not needs_axes:
                yield dataset, replace(override, component=component or key)
            else:
                unnamed.add(key)
    Account("channels").tell(f"{file}, station {name}", sorted(auxiliary))
    if unnamed:
        listed = ", ".join(sorted(unnamed))
        log.warning(
            "%s, station %s: left out the channels %s, whose axes are not known. %s",
            *(file, name, listed, _MAP_THEM),
        )
    if placeholders:
        listed = ", ".join(sorted(placeholders))
        log.warning("%s, station %s: left out empty channels of the runs %s.", file, name, listed)


def _numbered_component(key: str, run: Mapping[str, Any]) -> str | None:
    """Take e1 and e2, say, for x and y, if their azimuths are given and at right angles."""
    form = _NUMBERED.fullmatch(key)
    if not form:
        return None
    kind = "E" if form[1] == "e" else "H"
    channels = {k: d.attrs for k, d in sorted(run.items()) if re.fullmatch(rf"{form[1]}\d", k)}
    tilts = {
        k: abs(float(attributes.get("measurement_tilt", 0))) for k, attributes in channels.items()
    }
    if tilts[key] == 90:
        return f"{kind}z"
    level = [k for k in channels if tilts[k] != 90]
    azimuths = [float(channels[k].get("measurement_azimuth", 0)) for k in level]
    if len(level) != 2 or abs((azimuths[1] - azimuths[0]) % 180 - 90) > _ASKEW:
        return None
    return kind + "xy"[level.index(key)]


def _is_placeholder(dataset: Any) -> bool:
    """Tell whether a dataset was only declared: it has no samples, or zeros without a time."""
    if dataset.id.get_storage_size() == 0:
        return True
    is_unset = _text(dataset.attrs.get("time_period.start")).startswith("1980-01-01T00:00:00")
    return is_unset and not np.any(dataset[: 2**20])


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _component(name: str) -> str | None:
    component = name.capitalize().replace("B", "H")
    return component if component in COMPONENTS else None


def _channel(file: Location, dataset: Any, survey: Any, override: Override) -> Channel:
    label = f"{file}, {dataset.name}"
    attributes = dataset.attrs
    *_, run, _ = dataset.name.split("/")
    component = override.component or ""
    rate = float(attributes["sample_rate"])
    start = cells.moment(_text(attributes["time_period.start"]), None, set())
    if dataset.ndim != 1 or dataset.dtype.kind not in "iuf" or dataset.size > MAX_SAMPLES:
        raise InputError(f"{label} must be 1-D numbers, up to {MAX_SAMPLES:.0e} of them.")
    if not 0 < rate < 1e7 or start == _UNSET_TIME:
        raise InputError(f"{label} needs a sample_rate and a time_period.start. Add them.")
    written = dataset.id.get_num_chunks() * dataset.chunks[0] if dataset.chunks else None
    if (dataset.id.get_storage_size() if written is None else written) < dataset.size:
        raise InputError(f"{label} has samples that were never written. Write the file again.")
    if rate in (31, 62):
        log.warning(
            "%s is at %g Hz. mth5 rounds 31.25 and 62.5 Hz so: check the rate.", label, rate
        )
    tilt = float(attributes.get("measurement_tilt", 0))
    if tilt not in ((0, 90, -90) if component[1] == "z" else (0,)):
        log.warning("%s: its tilt of %g° is not used.", label, tilt)
    calibration = {"scale": 1.0}
    if override.calibrate:
        unit, size = _unit(attributes.get("units", ""))
        length = float(attributes.get("dipole_length", 0))
        calibration = override.calibrate(component, size if unit == "V" else None, length)
    elif survey is not None:
        calibration = _calibration(dataset, survey, component[0], rate, label)
    calibration["scale"] *= -1 if component[1] == "z" and tilt == -90 else 1
    azimuth = float(attributes.get("measurement_azimuth", 0))
    azimuth = azimuth if override.azimuth is None else override.azimuth
    return Channel(
        file,
        dataset.name,
        component,
        run,
        dataset.size,
        dataset.dtype,
        rate,
        start,
        azimuth,
        calibration,
    )


def _unit(text: Any) -> tuple[str, float]:
    """Return "E", "H", "V" or "counts", and the size in SI units; another unit as it is."""
    key = _text(text).lower()
    for word, symbol in _WORDS.items():
        key = re.sub(word, symbol, key)
    key = re.sub(r"[\s_]", "", key)
    for prefix, factor in _PREFIXES.items():
        known = _QUANTITIES.get(key.removeprefix(prefix))
        if key.startswith(prefix) and known:
            return known[0], known[1] * factor
    return ("counts" if "count" in key else key), 1.0


def _filters(dataset: Any, survey: Any, label: str) -> list[Any]:
    if "filters" in dataset.attrs:
        listed = [item.get("applied_filter", item) for item in json.loads(dataset.attrs["filters"])]
        names = [item["name"] for item in sorted(listed, key=lambda item: item.get("stage") or 0)]
    else:
        names = list(map(_text, np.atleast_1d(dataset.attrs.get("filter.name", []))))
    names = [name.lower().replace("/", " per ") for name in names if name not in ("", "none")]
    known = {key.lower(): one for kind in survey["Filters"].values() for key, one in kind.items()}
    absent = [name for name in names if name not in known]
    if absent:
        raise InputError(
            f"{label} names the filter {absent[0]}, which the file lacks. {_CALIBRATE}"
        )
    return [known[name] for name in names]


def _calibration(dataset: Any, survey: Any, kind: str, rate: float, label: str) -> dict[str, Any]:
    # The units decide what is left to remove, as programs set `applied` in opposite senses.
    stored = _unit(dataset.attrs.get("units", ""))
    filters = _filters(dataset, survey, label)
    if stored[0] == kind:
        if filters and dataset.dtype.kind != "f":
            raise InputError(f"{label} has filters and integers, but field units. Correct them.")
        if filters:
            log.warning("%s is in field units, so its filters count as removed.", label)
        return {"scale": stored[1]}
    chain = [[_unit(one.attrs[key]) for key in ("units_in", "units_out")] for one in filters]
    outputs = [(kind, 1.0), *(c[1] for c in chain)]
    inputs = [*(c[0] for c in chain), stored]
    if any(a[0] != b[0] for a, b in zip(outputs, inputs, strict=True)):
        raise InputError(
            f"{label} has no calibration: its filters must lead from "
            f"{'mV/km' if kind == 'E' else 'nT'} to its units, "
            f"{_text(dataset.attrs.get('units'))}. " + _CALIBRATE
        )
    gain = np.prod([a[1] / b[1] for a, b in zip(outputs, inputs, strict=True)])
    delay, shaping = 0.0, []
    for one in filters:
        type_ = one.parent.name.rpartition("/")[2]
        if type_ == "time_delay":
            delay += float(one.attrs["delay"])
            continue
        gain *= float(one.attrs.get("gain", 1))
        if type_ != "coefficient":
            shaping.append((type_, one))
    if not 0 < abs(gain) < np.inf:
        raise InputError(f"{label}: its filters have the gain {gain:g}. Correct them.")
    calibration = {"scale": float(1 / gain), "delay": delay}
    return calibration | ({"response": _response(shaping, rate, label)} if shaping else {})


def _response(filters: list[tuple[str, Any]], rate: float, label: str) -> dict[str, list[float]]:
    """Tabulate the product of the filters' shapes, where all of them are known."""
    tables = [one["fap_table"][: 10**5] for kind, one in filters if kind == "fap"]
    tables = [table[table["frequency"] > 0] for table in tables]
    low = max([1e-4 * rate, *(table["frequency"].min() for table in tables)])
    high = min([rate / 2, *(table["frequency"].max() for table in tables)])
    f = np.unique([*np.geomspace(low, high, 240), *(x for t in tables for x in t["frequency"])])
    f = f[(f >= low) & (f <= high)]
    total = np.ones(len(f), complex)
    s = 2j * np.pi * f[:, None]
    for table in tables:
        phase = np.degrees(table["phase"])
        total *= interpolate_response(f, table["frequency"], table["amplitude"], phase).conj()
    for kind, one in filters:
        if kind == "zpk":
            zeros, poles = (_roots(one[key][:1000]) for key in ("zeros", "poles"))
            total *= one.attrs["normalization_factor"] * (s - zeros).prod(1) / (s - poles).prod(1)
        elif kind == "fir":
            taps = one["coefficients"][: 10**5].astype(float)
            mirrored = {"EVEN": taps[::-1], "ODD": taps[-2::-1]}
            taps = np.append(taps, mirrored.get(_text(one.attrs.get("symmetry")).upper(), []))
            lags = np.arange(len(taps)) / one.attrs["decimation_input_sample_rate"]
            unity = np.exp(-2j * np.pi * one.attrs.get("gain_frequency", 0) * lags) @ taps
            total *= np.exp(-s * lags) @ taps / abs(unity)
        elif kind != "fap":
            raise InputError(f"{label} has a filter of the unknown type {kind}.")
    known = np.abs(total) > 0
    if not known.any():
        raise InputError(f"{label}: its filters cover none of its frequencies.")
    columns = f[known], np.abs(total[known]), np.degrees(np.unwrap(np.angle(total[known])))
    return dict(zip(("frequency", "amplitude", "phase"), np.array(columns).tolist(), strict=True))


def _roots(stored: np.ndarray) -> np.ndarray:
    return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored
