"""EMGS netCDF files of demodulated responses: one receiver on one tow each.

Their responses are per unit moment and already in gpucsem's conventions.
"""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpucsem.conventions import COMPLEX_NAN, COMPONENTS, MU_0, course_over_ground
from gpucsem.data.gather import Gather, imported_arrays
from gpucsem.data.track import Place, Track
from gpucsem.data.water import Water
from gpucsem.errors import InputError
from gpucsem.formats.hdf5 import require_self_contained
from gpucsem.formats.units import AMPERES, DEGREES, METRES, Units
from gpucsem.location import Location
from gpucsem.screening import readers_log as log
from gpucsem.screening.accounts import Account

MAX_BYTES = 2**29
_FILL = 9e36
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_FIELD_UNITS: dict[str, Units] = {  # all per unit moment, as `_unit_key` spells them
    "E": {f"{prefix}v/am2": size for prefix, size in _PREFIXES.items()},
    "H": {"1/m2": 1.0, "a/am2": 1.0} | {f"{p}t/am": size / MU_0 for p, size in _PREFIXES.items()},
}
_SOURCE_COLUMNS = {"x": METRES, "y": METRES, "z": METRES, "hd": DEGREES}
_SOURCE_UNITS = _SOURCE_COLUMNS | {"wd": METRES}  # the water's depth, which a file may lack
_VARIABLES = Account(
    "variables",
    known=("emf", "emf_noise", "emf_mask", "jsrc", "jsrc_mask", "srcpos", "time", "sigma_c"),
    harmless=("grid", "jsrc_noise"),
)
_ATTRIBUTES = Account(
    "attributes",
    known=(
        *("surveyid", "recid", "lineid", "format_type", "nf", "freqs", "dlength"),
        *("x_r", "y_r", "z_r", "psi", "phi", "theta"),
    ),
    # These tell how the contractor made the responses, and of their grid, which --crs names.
    harmless=(
        *("version", "prochist", "loghist", "logid", "jobid", "coilid", "domain", "sigma_f"),
        *("psi_uncertainty", "phi_uncertainty", "theta_uncertainty", "receiver_heading"),
        *("dataset_date", "dataset_author", "planned_vessel_speed", "approx_source_heading"),
        *("geodetic_datum", "projection_type", "projection_zone", "long_of_central_meridian"),
        *("grid_origin", "grid_coord_at_origin", "scale_factor", "scale_factor_long_lat"),
        *("t0_emgs", "t0_unix", "dx1", "dx2", "dk1", "dk2", "dt", "clock_drift_ppb"),
    ),
)


@contextmanager
def _opened(data: bytes, name: Location) -> Iterator[Any]:
    """Open classic netCDF, or netCDF-4 in the shape that SciPy gives the classic kind."""
    if data.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(io.BytesIO(data), mmap=False) as netcdf:
            # SciPy keeps the file's attributes among its own.
            with netcdf_file(io.BytesIO(), "w") as empty:
                own = {*vars(empty), "variables"}
            given = {key: value for key, value in vars(netcdf).items() if key not in own}
            yield SimpleNamespace(**given, variables=netcdf.variables)
        return
    import h5netcdf
    import h5py

    with h5py.File(io.BytesIO(data), "r") as hdf5:
        require_self_contained(hdf5, name)
    with h5netcdf.File(io.BytesIO(data), "r") as file:
        if (
            sum(np.prod(variable.shape, dtype=float) for variable in file.variables.values())
            > MAX_BYTES / 4
        ):
            raise ValueError("it unpacks to more than the limit")
        variables = {
            name: SimpleNamespace(**{**variable.attrs, "data": variable[...]})
            for name, variable in file.variables.items()
        }
        yield SimpleNamespace(**{**file.attrs, "variables": variables})


def read_emgs(file: Location) -> tuple[Gather, str]:
    """Return a file's responses, and the name of their survey."""
    data = file.read_file(MAX_BYTES)
    if not data.startswith((b"CDF", b"\x89HDF")):
        raise InputError(f"{file} is not a netCDF file, which EMGS files are.")
    try:
        with _opened(data, file) as netcdf:
            return _gather(netcdf, file), _text(getattr(netcdf, "surveyid", b""))
    except InputError:
        raise
    except (AttributeError, KeyError) as error:
        name = str(error).rpartition(" ")[2]
        raise InputError(f"{file} lacks {name}, so it is no complete EMGS file.") from None
    except (ValueError, TypeError, IndexError, OverflowError, MemoryError, OSError) as error:
        raise InputError(f"{file} is cut short or damaged ({error}). Get it again.") from None


def _text(value: bytes | str) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _unit_key(unit: str) -> str:
    return re.sub(r"[()^*.·]", "", unit.lower().replace("²", "2").replace("µ", "u"))


def _sizes(variable: Any, key: str, known: list[Units | None], file: Location) -> np.ndarray:
    """Return the size of each column's unit. `known` is None for a column that is not used."""
    stated = _text(getattr(variable, key, "")).split()
    if not stated:
        return np.ones(len(known))
    stated = stated * len(known) if len(stated) == 1 else stated[: len(known)]
    if len(stated) < len(known) or any(
        factor is not None and _unit_key(unit) not in factor
        for unit, factor in zip(stated, known, strict=True)
    ):
        raise InputError(
            f"{file} has the {key} {' '.join(stated):.80}, which cannot be applied. Fields must be "
            "per unit moment, as V/Am^2 and 1/m^2 are, and the rest in A, m and deg."
        )
    return np.array(
        [factor[_unit_key(u)] if factor else 1.0 for u, factor in zip(stated, known, strict=True)]
    )


def _require_as_known(netcdf: Any, file: Location) -> None:
    """Refuse what no file has shown the meaning of."""
    _ATTRIBUTES.tell(file, sorted(vars(netcdf).keys() - {"variables"}))
    _VARIABLES.tell(file, netcdf.variables)
    for key in ("psi", "theta"):
        tilt = float(getattr(netcdf, key, 0.0))
        if 0 < abs(tilt) <= 360:
            raise InputError(
                f"{file} has the tilt {key} = {tilt:g}°, whose convention is not known. Get the "
                "levelled data, or set it to 0 and let self-calibration find the tilt."
            )
    for key in ("emf_sign", "emf_gain", "emf_scalefactor"):
        if (np.asarray(getattr(netcdf.variables["emf"], key, 1)) != 1).any():
            log.warning("%s: its %s is not 1, and is taken to be applied already.", file, key)


def _gather(netcdf: Any, file: Location) -> Gather:
    kind = _text(netcdf.format_type)
    if kind != "complex_demod":
        raise InputError(f"{file} has format_type {kind}; only complex_demod can be read.")
    _require_as_known(netcdf, file)
    frequency = np.atleast_1d(netcdf.freqs).astype(float)

    def values(name: str) -> np.ndarray:
        variable = netcdf.variables[name]
        array = variable.data.astype(float)
        undefined = getattr(variable, f"{name}_undefined", np.nan)
        return np.where((array == undefined) | (np.abs(array) > _FILL), np.nan, array)

    def rows(name: str) -> np.ndarray:
        """Return (real or imaginary, source, frequency, column)."""
        array = values(name)
        by_frequency = array.reshape(int(netcdf.nf), -1, 2, array.shape[1])
        return by_frequency.swapaxes(0, 2)

    components = _text(netcdf.variables["emf"].emf_fieldtype).split()
    real, imaginary = rows("emf")
    if set(components) - set(COMPONENTS) or real.shape[1:] != (len(frequency), len(components)):
        raise InputError(f"{file}: emf does not match freqs and emf_fieldtype {components}.")
    known: list[Units | None] = [_FIELD_UNITS[name[0]] for name in components]
    unit = _sizes(netcdf.variables["emf"], "emf_units", known, file)
    field = unit * (real + 1j * imaginary)
    sigma = unit * rows("emf_noise")[0] / np.sqrt(2)  # the file gives the RMS of the complex noise
    missing = ~np.isfinite(field) | (field == 0)
    if "emf_mask" in netcdf.variables:
        missing |= (rows("emf_mask") == 0).all(axis=0)
    field[missing] = COMPLEX_NAN
    sigma[missing | ~(sigma > 0)] = np.nan
    conductivity = values("sigma_c")
    if not (conductivity > 0).any():
        raise InputError(f"{file} has no water conductivity in sigma_c.")
    jsrc = rows("jsrc")[..., 0]
    if "jsrc_mask" in netcdf.variables and (rows("jsrc_mask") == 0).all(axis=0).any():
        log.warning("%s: its jsrc_mask masks some currents, and their responses are kept.", file)
    windows = rows("time")[0, :, 0]
    jsrc = jsrc * _sizes(netcdf.variables["jsrc"], "jsrc_units", [AMPERES], file)
    srcpos = netcdf.variables["srcpos"]
    columns = _text(getattr(srcpos, "srcpos_direction", "x y z wd hd _")).lower().split()
    lacking = [name for name in _SOURCE_COLUMNS if name not in columns]
    if lacking:
        raise InputError(f"{file}: its srcpos_direction lacks {lacking[0]}, which is needed.")
    source = rows("srcpos")[0, :, 0, : len(columns)]
    source = source * _sizes(srcpos, "srcpos_units", list(map(_SOURCE_UNITS.get, columns)), file)
    easting, northing, depth, heading = (source[:, columns.index(key)] for key in _SOURCE_COLUMNS)
    seabed = source[:, columns.index("wd")] if "wd" in columns else np.nan
    time = windows.mean(axis=1)
    track = Track(
        time=time,
        easting=easting,
        northing=northing,
        depth=depth,
        altitude=np.where(seabed > depth, seabed - depth, np.nan),
        heading=heading,
        dip=np.zeros(len(time)),
        length=np.full(len(time), float(netcdf.dlength)),
        window=windows[:, -1] - windows[:, 0],
        course=course_over_ground(time, easting, northing, heading),
    )
    return Gather(
        receiver=_text(netcdf.recid),
        tow=_text(netcdf.lineid),
        place=Place(float(netcdf.x_r), float(netcdf.y_r), float(netcdf.z_r)),
        heading=float(netcdf.phi) % 360 if abs(netcdf.phi) <= 720 else np.nan,
        water=Water.of(np.median(conductivity[conductivity > 0])),
        track=track,
        frequency=frequency,
        components=components,
        current=np.hypot(*jsrc),
        current_phase=np.degrees(np.arctan2(jsrc[1], jsrc[0])),
        **imported_arrays(field, sigma),
    )
