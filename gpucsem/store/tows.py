"""The tows of a results store, read as `Track`s and `Gather`s."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from gpucsem.data.gather import Gather
from gpucsem.data.track import DipReference, Place, Track
from gpucsem.data.water import Water
from gpucsem.store import groups, results
from gpucsem.store.groups import Group
from gpucsem.store.layout import MOST_ROWS
from gpucsem.timescale import from_datetime64, to_datetime64

if TYPE_CHECKING:
    import xarray as xr

DIP_REFERENCE = "source_dip_from"
"""The attribute of a tow that holds its `DipReference`."""
NEIGHBOUR_CORRELATION = "neighbour_correlation"
"""The array over (receiver, frequency, component) that a tow has if any of it is not 0."""
INSTRUMENTS_CHECKED = "instruments_checked"
"""The attribute of a tow whose stacks have been checked for saturation and for changes."""


def track_of(tow: "xr.Dataset") -> Track:
    """Return the antenna of an opened tow."""
    return _track(tow.__contains__, lambda name: tow[name].values, tow.attrs)


def _track(
    has: Callable[[str], bool],
    read: Callable[[str], np.ndarray],
    attributes: Mapping[Any, Any],
    is_mean: bool = False,
) -> Track:
    def optional(name: str, default: float) -> np.ndarray | float:
        return read(name).astype(float) if has(name) else default

    time, easting, northing, depth, altitude, heading, dip, length, window = np.broadcast_arrays(
        from_datetime64(read("time")),
        read("source_easting").astype(float),
        read("source_northing").astype(float),
        read("source_depth").astype(float),
        optional("source_altitude", np.nan),
        read("source_heading").astype(float),
        np.nan_to_num(optional("source_dip", 0.0)),
        optional("source_length", float(attributes["dipole_length"])),
        np.nan_to_num(optional("window_seconds", 0.0)),
    )
    # Releases up to 0.3, and other programs, do not say what the dip is from.
    was_logged = has("given_source_dip" if has("given_source_easting") else "source_dip")
    usual = DipReference.LEVEL if was_logged else DipReference.SEABED
    return Track(
        time=time,
        easting=easting,
        northing=northing,
        depth=depth,
        altitude=altitude,
        heading=heading,
        dip=dip,
        length=length,
        window=window,
        course=float(attributes["heading"]),
        dip_is_from=DipReference(attributes.get(DIP_REFERENCE, usual)),
        windows_per_stack=int(attributes.get("windows_per_stack", 0)),
        is_mean=is_mean,
    )


@dataclass(frozen=True)
class StoredTow:
    """One tow of a store. Its small arrays are in memory, and its responses are read on demand."""

    name: str
    group: Group
    water: Water
    is_mean: bool = False

    @classmethod
    def open(cls, store: results.Results, name: str) -> "StoredTow":
        stacking = store.settings.get("stack") or {}
        is_mean = stacking.get("method") == "mean"
        return cls(name, groups.read_tow(store, name), store.water, is_mean)

    @classmethod
    def of_tree(cls, name: str, tow: "xr.Dataset", water: Water) -> "StoredTow":
        return cls(name, groups.of_dataset(tow), water)

    @cached_property
    def track(self) -> Track:
        group = self.group
        return _track(group.__contains__, group.__getitem__, group.attributes, self.is_mean)

    @cached_property
    def rows(self) -> dict[str, int]:
        """Where each receiver lies in the arrays."""
        return {name: row for row, name in enumerate(self.group["receiver"].tolist())}

    @property
    def course(self) -> float:
        return float(self.group.attributes["heading"])

    @property
    def is_oriented(self) -> bool:
        """Whether its fields are in the tow's frame, and not in each receiver's own."""
        return self.group.attributes["frame"] == "tow"

    @property
    def frequency(self) -> np.ndarray:
        return self.group["frequency"].astype(float)

    @property
    def components(self) -> list[str]:
        return self.group["component"].tolist()

    def has(self, array: str) -> bool:
        return array in self.group.large

    def holds(self, receiver: str) -> bool:
        """Tell whether it has any data of a receiver, as far as is known without reading."""
        return receiver in self.rows and bool(self.group.stored_rows[self.rows[receiver]])

    def batches(self, receivers: Container[str]) -> list[list[str]]:
        """Return those of some receivers that it `holds`, in batches that may share files."""
        held = [name for name in self.rows if name in receivers and self.holds(name)]
        return [list(names) for _, names in groupby(held, lambda n: self.rows[n] // MOST_ROWS)]

    def track_at(self, receiver: str) -> Track:
        return self.track.of_receiver(self.rows[receiver])

    def read_blocks(
        self, receivers: Sequence[str], arrays: Sequence[str] | None = None
    ) -> list[results.Block]:
        """Read the arrays of some receivers, or the named ones, which may be any that it `has`."""
        rows = [self.rows[name] for name in receivers]
        return self.group.read_blocks(rows, self._label(receivers[0]), arrays)

    def read_array(self, receiver: str, array: str) -> np.ndarray:
        """Read one receiver's part of any array over (receiver, source, frequency, component)."""
        return self.group.read_row(array, self.rows[receiver], self._label(receiver))

    def read(self, receiver: str, place: Place, heading: float = np.nan) -> Gather:
        """Read one receiver. `heading` is its own, which matters only before orientation."""
        (block,) = self.read_blocks([receiver])
        return self.gather(receiver, place, heading, block)

    def gather(self, receiver: str, place: Place, heading: float, block: results.Block) -> Gather:
        """Label a receiver's arrays."""
        group, row = self.group, self.rows[receiver]

        def optional(name: str) -> np.ndarray | None:
            return group.of_receiver(name, row) if name in group else None

        x_dip, y_dip = optional("x_dip"), optional("y_dip")
        return Gather(
            receiver=receiver,
            tow=self.name,
            place=place,
            heading=self.course if self.is_oriented else heading,
            dips=None if x_dip is None or y_dip is None else (float(x_dip), float(y_dip)),
            water=self.water,
            track=self.track_at(receiver),
            frequency=self.frequency,
            components=self.components,
            current=optional("current"),
            current_phase=optional("current_phase"),
            neighbour_correlation=optional(NEIGHBOUR_CORRELATION),
            field=block["field"],
            sigma=block["sigma"],
            xy_correlation=block["xy_correlation"],
            flags=block["flags"],
            windows=block["windows"],
        )

    def _label(self, receiver: str) -> str:
        return f"Receiver {receiver}, tow {self.name}"


def place_of(table: "xr.Dataset", receiver: str) -> Place:
    """Return a receiver's place from an opened table."""
    row = table.indexes["receiver"].get_loc(receiver)
    return Place(*(float(table[name].values[row]) for name in Place._fields))


def own_variables(gathers: Sequence[Gather | None], n_source: int) -> results.Variables:
    """Return the small variables of a tow whose receivers each have sources of their own.

    There is a row for each of `gathers`, padded with NaN.
    """
    variables: dict[str, Any] = {}
    for row, gather in enumerate(gathers):
        for name, values in (_columns(gather) if gather else {}).items():
            if name not in variables:
                shape = (n_source, *values.shape[1:])[: values.ndim]
                padded = np.full((len(gathers), *shape), np.nan)
                variables[name] = (results.FIELD_DIMENSIONS[: padded.ndim], padded)
            variables[name][1][(row, *map(slice, values.shape))] = values
    dimensions, seconds = variables["time"]
    return variables | {"time": (dimensions, to_datetime64(seconds))}


def _columns(gather: Gather) -> dict[str, np.ndarray]:
    """Return what a gather knows of its sources and axes, by the stored names."""
    track = gather.track
    columns = {
        "time": track.time,
        "source_easting": track.easting,
        "source_northing": track.northing,
        "source_depth": track.depth,
        "source_heading": track.heading,
        "source_length": track.length,
    }
    if track.dip_is_from is DipReference.LEVEL:
        columns["source_dip"] = track.dip
    if np.isfinite(track.altitude).any():
        columns["source_altitude"] = track.altitude
    if track.window.any():
        columns["window_seconds"] = track.window
    if gather.current is not None and gather.current_phase is not None:
        columns |= {"current": gather.current, "current_phase": gather.current_phase}
    if gather.dips:
        columns |= {"x_dip": np.array(gather.dips[0]), "y_dip": np.array(gather.dips[1])}
    return columns
