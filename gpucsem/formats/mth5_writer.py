"""Write MTH5 0.2.0 with the mth5 package, a block of samples at a time."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from gpucsem.conventions import MU_0
from gpucsem.errors import BackendError
from gpucsem.formats.exporting import WRITTEN_BY, Provenance, SafeNames
from gpucsem.spelling import counted
from gpucsem.timescale import iso_time

# Of each field: MTH5's kind of channel, its unit, and how many of those make a V/m or an A/m.
_KINDS = {
    "E": ("electric", "milliVolt per kilometer", 1e6),
    "H": ("magnetic", "nanoTesla", MU_0 * 1e9),
}
_FILTERED = "digital counts"  # the unit of samples that still hold a response
_DIRECTIONS = {"x": (0.0, 0.0), "y": (90.0, 0.0), "z": (0.0, 90.0)}  # azimuth and tilt
_CHUNK = 2**16


class Response(Protocol):
    """A sensor's table, in Hz, and in degrees with exp(+iωt)."""

    frequency: list[float]
    amplitude: list[float]
    phase: list[float]


@dataclass(frozen=True)
class Run:
    """`size` samples from a `start` in Unix seconds, during some `tows` or none.

    `blocks` yields them by component, in V/m and A/m.
    """

    start: float
    size: int
    tows: Sequence[str]
    blocks: Callable[[], Iterable[Mapping[str, np.ndarray]]]


@dataclass(frozen=True, kw_only=True)
class Station:
    """A receiver with x to true north and z down. `responses` are those left in "E" and "H"."""

    name: str
    latitude: float
    longitude: float
    depth: float
    sample_rate: float
    components: Sequence[str]
    responses: Mapping[str, Response | None]
    runs: Sequence[Run]
    notes: Sequence[str]


def write_mth5(path: Path, stations: Iterable[Station], about: Provenance) -> None:
    """Write a file with one survey. Ids are reduced to letters, digits and `_`."""
    # mth5 opens no name without its own suffix.
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        file = Path(folder, "survey.h5")
        with _created(file) as hdf5:
            survey = hdf5.add_survey(SafeNames()((about.name or "survey").replace("-", "_")))
            names = SafeNames()
            for station in stations:
                gaps = _add_station(survey, names(station.name.replace("-", "_")), station)
                if gaps:
                    text = f"Receiver {station.name} has gaps: {counted(gaps, 'sample')} of NaN."
                    about.warn(text)
            survey.update_metadata()
            survey.metadata.summary = "\n".join([WRITTEN_BY, *about.notes])
            survey.write_metadata()
        with file.open("ab") as out:  # where a later export looks for it
            out.write(WRITTEN_BY.encode())
        file.replace(path)


@contextmanager
def _created(file: Path) -> Iterator[Any]:
    try:
        from loguru import logger
        from mth5.mth5 import MTH5
    except ImportError:
        raise BackendError('This export needs mth5: pip install "gpucsem[mth5]".') from None
    talkers = ("mth5", "mt_metadata")  # which print each step
    for name in talkers:
        logger.disable(name)
    hdf5 = MTH5(file_version="0.2.0", compression=None, compression_opts=None, shuffle=False)
    try:
        hdf5.open_mth5(file, "w")
        yield hdf5
    finally:
        hdf5.close_mth5()
        for name in talkers:
            logger.enable(name)


def _add_station(survey: Any, name: str, station: Station) -> int:
    """Return how many of its samples are NaN."""
    filters = {
        kind: _add_filter(survey, f"{name}_{kind}".lower(), kind, response)
        for kind, response in station.responses.items()
        if response
    }
    group = survey.stations_group.add_station(name)
    location = group.metadata.location
    location.latitude, location.longitude = station.latitude, station.longitude
    location.elevation = -station.depth
    group.metadata.geographic_name = station.name
    group.metadata.orientation.reference_frame = "geographic"
    group.metadata.comments.value = _as_comment(" ".join(station.notes)) or None
    group.write_metadata()
    numbers, gaps = Counter[str](), 0
    for run in station.runs:
        state = "transmitting" if run.tows else "quiet"
        numbers[state] += 1
        gaps += _add_run(group.add_run(f"{state}_{numbers[state]:03}"), run, station, filters)
    group.update_metadata()
    return gaps


def _as_comment(text: str) -> str:
    return text.replace("|", "/")  # at which mt_metadata would split off a time and an author


def _add_filter(survey: Any, name: str, kind: str, response: Response) -> str:
    from mt_metadata.timeseries.filters import FrequencyResponseTableFilter

    table = FrequencyResponseTableFilter(
        name=name,
        frequencies=response.frequency,
        amplitudes=response.amplitude,
        phases=np.radians(response.phase).tolist(),
        units_in=_KINDS[kind][1],
        units_out=_FILTERED,
    )
    survey.filters_group.add_filter(table)
    return name


def _add_run(group: Any, run: Run, station: Station, filters: Mapping[str, str]) -> int:
    """Return how many of its samples are NaN."""
    from mt_metadata.timeseries import AppliedFilter, Electric, Magnetic

    datasets = {}
    for component in station.components:
        field = component[0]
        kind, unit, _ = _KINDS[field]
        azimuth, tilt = _DIRECTIONS[component[1]]
        metadata = (Electric if field == "E" else Magnetic)(
            component=component.lower(),
            sample_rate=station.sample_rate,
            measurement_azimuth=azimuth,
            measurement_tilt=tilt,
            units=_FILTERED if field in filters else unit,
        )
        metadata.time_period.start = iso_time(run.start)
        metadata.time_period.end = iso_time(run.start + (run.size - 1) / station.sample_rate)
        if field in filters:
            metadata.add_filter(AppliedFilter(name=filters[field], applied=True, stage=1))
        channel = group.add_channel(
            component.lower(),
            kind,
            None,
            channel_dtype="float64",
            shape=(run.size,),
            chunks=(min(run.size, _CHUNK),),
            channel_metadata=metadata,
        )
        datasets[component] = channel.hdf5_dataset
    written = gaps = 0
    for block in run.blocks():
        for component, values in block.items():
            datasets[component][written : written + len(values)] = _KINDS[component[0]][2] * values
            gaps += int(np.isnan(values).sum())
        written += len(values)
    tows = f"The transmitter was towed: {', '.join(run.tows)}." if run.tows else "No tow."
    group.metadata.comments.value = _as_comment(tows)
    group.metadata.sample_rate = station.sample_rate
    group.write_metadata()
    group.update_metadata()
    return gaps
