"""Read and write survey stores. docs/stores.md describes the layout."""

import hashlib
import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from gpucsem.config import Number, Positive, explain
from gpucsem.conventions import COMPONENTS
from gpucsem.data.findings import stored_findings
from gpucsem.data.track import Place
from gpucsem.errors import InputError
from gpucsem.formats import units
from gpucsem.location import Location, PathOrUrl
from gpucsem.screening import Screening
from gpucsem.screening.fixes import PLACEHOLDERS, SiftedFixes
from gpucsem.screening.track import screen_navigation
from gpucsem.store import nodes
from gpucsem.store.arrays import open_stored
from gpucsem.store.encodings import Packing, read_column, read_times, unit_size
from gpucsem.store.extras import PACKING, Extras, unread
from gpucsem.store.samples import SampleReader, SampleWriter
from gpucsem.store.water import Cast
from gpucsem.store.zipped import store_root
from gpucsem.timescale import to_continuous, unix_seconds
from gpucsem.waveform import Waveform, named_waveform

NAVIGATION = ("time", "easting", "northing", "depth", "heading")
CHUNK = 2**20
_OPTIONAL_COLUMNS = ("dip", "altitude")
_UNITS = {
    **dict.fromkeys(["easting", "northing", "depth", "altitude"], units.METRES),
    **dict.fromkeys(["heading", "dip"], units.DEGREES),
    "amplitude": units.AMPERES,
}
_OF_THE_ROOT = (
    "gpucsem_format",
    "format_version",
    "gpucsem_version",
    "findings",
    "job",
    "scenario",
)
_PLAIN_UNITS = {"", "1", "count", "counts", "v/m", "vm-1", "a/m", "am-1"}
"""Of a channel, before or after its `scale`."""


class Attributes(BaseModel):
    """Attributes of a node. Other programs may add their own."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class SurveyAttributes(Attributes):
    name: str = ""
    crs: str | int | None = None
    water_conductivity: Positive
    water_profile: Cast | None = None
    screening_skip: list[str] | None = None


class ClockCheck(Attributes):
    time: datetime
    offset: Number


class SeriesAttributes(Attributes):
    sample_rate: Positive
    start_time: datetime
    clock_checks: list[ClockCheck] = Field(default=[])

    def span(self, n_sample: int) -> tuple[float, float]:
        """Return a recording's start and end by its own clock, in Unix seconds."""
        start = unix_seconds(self.start_time)
        return start, start + n_sample / self.sample_rate

    def continuous_checks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the clock checks' continuous times in order, and offsets less leap seconds."""
        checks = sorted((unix_seconds(check.time), check.offset) for check in self.clock_checks)
        times, offsets = np.reshape(checks, (-1, 2)).T
        start = unix_seconds(self.start_time)
        leaps = (to_continuous(times) - times) - (to_continuous(start) - start)
        return to_continuous(times), offsets - leaps


class ReceiverAttributes(SeriesAttributes):
    easting: Number
    northing: Number
    depth: Positive
    heading: Number | None = None
    pitch: Number = Field(default=0.0, ge=-90, le=90)
    roll: Number = Field(default=0.0, ge=-180, le=180)


class Response(Attributes):
    frequency: list[Positive] = Field(min_length=1)
    amplitude: list[Positive]
    phase: list[Number]

    @model_validator(mode="after")
    def _is_table(self) -> Self:
        if (
            not len(set(self.frequency))
            == len(self.frequency)
            == len(self.amplitude)
            == len(self.phase)
        ):
            raise ValueError("needs distinct frequencies, each with an amplitude and a phase")
        return self


class ChannelAttributes(Attributes):
    scale: Number
    azimuth: Number | None = None
    delay: Number = 0.0
    response: Response | None = None
    clip_level: Positive | None = None
    gain_changes: list[tuple[int, Positive]] = Field(default=[])


class TowAttributes(Attributes):
    dipole_length: Positive
    period: Positive
    waveform: str | Waveform | None = None
    waveform_start: datetime | None = None


AttributesT = TypeVar("AttributesT", bound=Attributes)


def _validate(kind: type[AttributesT], values: Mapping[str, Any], label: str) -> AttributesT:
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        raise InputError(f"{label}: {explain(error, kind, 'attribute')}") from None


def _read_metadata(node: Location, label: str) -> dict[str, Any]:
    metadata = nodes.read_node(node)
    if metadata is None:
        raise InputError(f"{label}: {node}/zarr.json is missing. Add it, or restore it.")
    return metadata


@dataclass(frozen=True)
class Receiver:
    id: str
    node: Location
    attributes: ReceiverAttributes
    channels: dict[str, ChannelAttributes]
    n_sample: int
    metadata: dict[str, dict[str, Any]] = field(default_factory=dict)  # of the channels' arrays
    extras: Extras = field(default_factory=dict)
    coordinate: str | None = None  # the array that has the samples' times

    @property
    def place(self) -> Place:
        return Place(self.attributes.easting, self.attributes.northing, self.attributes.depth)

    def samples(self, channel: str) -> SampleReader:
        label = f"Receiver {self.id}, channel {channel}"
        return SampleReader(self.node / channel, label, self.metadata.get(channel))


@dataclass(frozen=True)
class Tow:
    """A tow has either a recorded `current`, or a nominal `waveform` and a logged amplitude.

    `navigation` has the fixes that screening has kept, and `sifted` tells of the others.
    `amperes` is the size of the current's stored numbers.
    """

    id: str
    node: Location
    attributes: TowAttributes
    current: SeriesAttributes | None
    waveform: Waveform | None
    navigation: dict[str, np.ndarray]
    amplitude_log: np.ndarray | None = None
    sifted: SiftedFixes | None = None
    amperes: float = 1.0
    extras: Extras = field(default_factory=dict)
    coordinate: str | None = None  # the array that has the times of the current's samples

    @property
    def amplitudes(self) -> tuple[np.ndarray, np.ndarray]:
        """A nominal waveform's Unix times and peak currents."""
        if self.amplitude_log is None:
            return self.navigation["time"], self.navigation["amplitude"]
        return self.amplitude_log[0], self.amplitude_log[1]

    def samples(self) -> SampleReader:
        return SampleReader(self.node / "current", f"Tow {self.id}, current")


class Survey:
    """A survey store. Receivers and tows are read, and checked, one at a time.

    `attributes` stand in for the root's, while the store is being built. `identity` tells it from
    other surveys, and is the same for a copy.
    """

    def __init__(self, url: PathOrUrl, attributes: Mapping[str, Any] | None = None) -> None:
        self.root = store_root(url)
        attributes = attributes or nodes.read_root(self.root, "survey")
        self.attributes = _validate(SurveyAttributes, attributes, str(self.root))
        self.findings = stored_findings(attributes)
        self.receiver_ids = nodes.member_ids(self.root, "receivers", self.findings)
        self.tow_ids = nodes.member_ids(self.root, "tows", self.findings)
        self.extras = unread(
            "attributes", attributes, [*SurveyAttributes.model_fields, *_OF_THE_ROOT]
        )
        self.identity = digest([dict(attributes), self.receiver_ids, self.tow_ids])

    def receiver(self, name: str) -> Receiver:
        node = self.root / "receivers" / name
        label = f"Receiver {name}"
        given = _read_metadata(node, label)["attributes"]
        attributes = _validate(ReceiverAttributes, given, label)
        present = nodes.child_names(self.root, f"receivers/{name}")
        channels, metadata, sizes = {}, {}, []
        for channel in (c for c in COMPONENTS if c in present):
            subject = f"{label}, channel {channel}"
            found = _read_metadata(node / channel, subject)
            channels[channel] = _validate(ChannelAttributes, found["attributes"], subject)
            others = found["attributes"].keys() - ChannelAttributes.model_fields.keys()
            metadata[channel] = found | {"attributes": {k: found["attributes"][k] for k in others}}
            if channels[channel].scale == 0:
                raise InputError(f"{subject}: the attribute scale is 0. Give the units per count.")
            sizes.append(SampleReader(node / channel, subject, metadata[channel]).size)
        if not channels:
            raise InputError(f"{label} has none of the channels {', '.join(COMPONENTS)}.")
        coordinate = _coordinate_of(found, present) or ("time" if "time" in present else None)
        of_channels = dict.fromkeys(key for own in metadata.values() for key in _unapplied(own))
        extras = unread("attributes", given, ReceiverAttributes.model_fields)
        extras |= unread("arrays", (key for key in present if key != coordinate), COMPONENTS)
        extras |= unread("channels' attributes", of_channels, ChannelAttributes.model_fields)
        return Receiver(name, node, attributes, channels, max(sizes), metadata, extras, coordinate)

    def tow(self, name: str, screening: Screening | None = None) -> Tow:
        """Read a tow, and screen its navigation. Without a `screening` to tell, refusals raise."""
        node, label = self.root / "tows" / name, f"Tow {name}"
        given = _read_metadata(node, label)["attributes"]
        attributes = _validate(TowAttributes, given, label)
        extras = unread("attributes", given, TowAttributes.model_fields)
        current = coordinate = None
        waveform = attributes.waveform
        keys = list(NAVIGATION)
        present = nodes.child_names(self.root, f"tows/{name}")
        logged = None
        amperes = 1.0
        if waveform is None or "current" in present:
            subject = f"{label}, current"
            metadata = _read_metadata(node / "current", subject)
            current = _validate(SeriesAttributes, metadata["attributes"], subject)
            waveform = None
            amperes = Packing.of(metadata, subject).factor
            amperes *= unit_size(metadata["attributes"], units.AMPERES, subject)
            coordinate = _coordinate_of(metadata, set(present) - {"time"})
            known = [*SeriesAttributes.model_fields, *PACKING, "units", "scale"]
            extras |= unread("current's attributes", metadata["attributes"], known)
        elif attributes.waveform_start is None:
            raise InputError(f"{label}: a nominal waveform needs the attribute waveform_start.")
        elif "amplitude_time" in present:
            logged = _read_amplitude_log(node, label)
        else:
            keys.append("amplitude")
        keys += [key for key in _OPTIONAL_COLUMNS if key in present]
        if isinstance(waveform, str):
            waveform = named_waveform(waveform)
        found = screening or Screening(self.attributes.screening_skip or (), quiet=True)
        sifted = screen_navigation(_read_columns(node, keys, label), label, found)
        if screening is None:
            found.conclude()
        of_source = ("current", "amplitude", "amplitude_time", str(coordinate))
        extras |= unread("arrays", present, [*NAVIGATION, *_OPTIONAL_COLUMNS, *of_source])
        source = (current, waveform, sifted.fixes, logged, sifted, amperes)
        return Tow(name, node, attributes, *source, extras, coordinate)


def _coordinate_of(series: Mapping[str, Any], present: Collection[str]) -> str | None:
    """Return the array that is named after a series' axis, if there is one."""
    axes = series.get("dimension_names") or series["attributes"].get("_ARRAY_DIMENSIONS") or []
    return next((axis for axis in axes if axis in present and axis not in COMPONENTS), None)


def _unapplied(channel: Mapping[str, Any]) -> Iterator[str]:
    """Yield those attributes of a channel, beyond its own, that do not act on its numbers."""
    for key, value in channel["attributes"].items():
        if key == "units" and units.unit_key(str(value)) not in _PLAIN_UNITS:
            yield f"units ({value!s:.30})"
        elif key not in (*PACKING, "units"):
            yield key


def _read_columns(node: Location, keys: list[str], label: str) -> dict[str, np.ndarray]:
    """Return arrays over time, which the first key names."""
    columns = {keys[0]: read_times(open_stored(node / keys[0]), f"{label}, {keys[0]}")}
    for key in keys[1:]:
        columns[key] = read_column(open_stored(node / key), _UNITS[key], f"{label}, {key}")
    if len({len(values) for values in columns.values()}) > 1:
        raise InputError(f"{label}: {', '.join(keys)} must be 1-D numbers of one length.")
    return columns


def _read_amplitude_log(node: Location, label: str) -> np.ndarray:
    time, amplitude = _read_columns(node, ["amplitude_time", "amplitude"], label).values()
    known = np.isfinite(time) & (amplitude >= 0) & ~np.isin(amplitude, PLACEHOLDERS)
    if known.sum() < 2 or (np.diff(time[known]) < 0).any():
        raise InputError(f"{label}: amplitude needs two or more peak currents, in order of time.")
    return np.array([time[known], amplitude[known]])


def digest(value: Any) -> str:
    """Return a short fingerprint of JSON values, such as `Location.files`."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def write_receiver(
    root: Location,
    name: str,
    attributes: Mapping[str, Any],
    channels: Mapping[str, tuple[Iterable[np.ndarray], Mapping[str, Any]]],
) -> None:
    """Store a receiver. Each channel is its blocks of samples, and its attributes."""
    arrays = {channel: pair[1] for channel, pair in channels.items()}
    for channel, writer in create_receiver(root, name, attributes, arrays).items():
        writer.write_all(channels[channel][0])


def create_receiver(
    root: Location,
    name: str,
    attributes: Mapping[str, Any],
    channels: Mapping[str, Mapping[str, Any]],
) -> dict[str, SampleWriter]:
    """Store a receiver's attributes, and return a writer for each channel."""
    node = root / "receivers" / nodes.check_id(name, "receiver")
    label = f"Receiver {name}"
    writers = {}
    for channel, array in channels.items():
        where = f"{label}, channel {channel}"
        if channel not in COMPONENTS:
            raise InputError(f"{where} is not one of {', '.join(COMPONENTS)}. Rename it.")
        described = _as_json(ChannelAttributes, array, where)
        writers[channel] = SampleWriter(node / channel, where, described, CHUNK)
    described = _as_json(ReceiverAttributes, attributes, label)
    nodes.write_group(root / "receivers")
    nodes.write_group(node, described)
    return writers


def write_tow(
    root: Location,
    name: str,
    attributes: Mapping[str, Any],
    navigation: Mapping[str, np.ndarray],
    current: tuple[Iterable[np.ndarray], Mapping[str, Any]] | None,
) -> None:
    """Store a tow. The current is its blocks of samples, and its attributes.

    Without one, `navigation` also holds `amplitude`, and `amplitude_time` if it has its own.
    """
    node = root / "tows" / nodes.check_id(name, "tow")
    label = f"Tow {name}"
    described = _as_json(TowAttributes, attributes, label)
    nodes.write_group(root / "tows")
    nodes.write_group(node, described)
    logged = [] if current else [key for key in navigation if key.startswith("amplitude")]
    for key in (*NAVIGATION, *(key for key in _OPTIONAL_COLUMNS if key in navigation), *logged):
        own_times = key in logged and "amplitude_time" in logged
        nodes.write_array(node / key, ["amplitude_time" if own_times else "time"], navigation[key])
    if current:
        described = _as_json(SeriesAttributes, current[1], label)
        SampleWriter(node / "current", f"{label}, current", described, CHUNK).write_all(current[0])


def _as_json(kind: type[Attributes], values: Mapping[str, Any], label: str) -> dict[str, Any]:
    unknown = sorted(values.keys() - kind.model_fields.keys())
    if unknown:
        known = ", ".join(kind.model_fields)
        raise InputError(f"{label}: unknown attribute {unknown[0]}. Known are: {known}.")
    return _validate(kind, values, label).model_dump(mode="json", exclude_defaults=True)
