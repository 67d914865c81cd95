"""A group of a results store as plain arrays, for the stages that pass over every tow.

xarray takes tens of milliseconds to open a group and a second to import. It is still what decodes
any array that has more than the usual attributes.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpucsem.errors import InputError
from gpucsem.flags import DataFlag
from gpucsem.location import concurrently
from gpucsem.store import nodes, results
from gpucsem.store.arrays import StoredArray
from gpucsem.store.results import FIELD_DIMENSIONS, Results

if TYPE_CHECKING:
    import xarray as xr

_NAN = "AAAAAAAA+H8="  # as xarray writes a `_FillValue`
_ENCODINGS = {"scale_factor", "add_offset", "missing_value", "dtype", "_Unsigned"}
_TIME_UNITS = {
    "nanoseconds": "ns",
    "microseconds": "us",
    "milliseconds": "ms",
    "seconds": "s",
    "minutes": "m",
}
_SINCE = re.compile(r"(\w+) since (\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d:\d\d(?:\.\d+)?))?")
_LABELS = {"receiver", "component", "tow"}


@dataclass(frozen=True)
class Group:
    """`variables` maps the small arrays to (dimensions, values). `large` have all four axes."""

    attributes: dict[str, Any]
    variables: dict[str, tuple[Sequence[str], np.ndarray]]
    large: "dict[str, StoredArray] | xr.Dataset"

    def __getitem__(self, name: str) -> np.ndarray:
        return self.variables[name][1]

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def of_receiver(self, name: str, row: int) -> np.ndarray:
        """Return a tow's variable as one receiver has it; imports have their own sources."""
        dimensions, values = self.variables[name]
        return values[row] if "receiver" in dimensions else values

    @property
    def block_shape(self) -> tuple[int, int, int]:
        return self["time"].shape[-1], len(self["frequency"]), len(self["component"])

    @property
    def stored_rows(self) -> np.ndarray:
        """Which receivers may have data. The others read as missing, with the flag `absent_as`."""
        rows = self.large["field"].stored_rows if isinstance(self.large, dict) else None
        return np.ones(len(self["receiver"]), bool) if rows is None else rows

    @property
    def absent_as(self) -> DataFlag:
        if self.stored_rows.all() or not isinstance(self.large, dict) or "flags" not in self.large:
            return DataFlag.NOT_RECORDED
        return DataFlag(self.large["flags"].metadata["fill_value"])

    def read_blocks(
        self, rows: Sequence[int], label: str, names: Sequence[str] | None = None
    ) -> list[dict[str, np.ndarray]]:
        """Read some receivers' arrays, or some of them, as `results.read_arrays` does."""
        whole = results.empty_block((len(rows), *self.block_shape), DataFlag(0))
        wanted = [name for name in names or whole if name in self.large]
        with results.naming_damage(label):
            for name, values in zip(wanted, self._read(wanted, rows), strict=True):
                if values.ndim == len(FIELD_DIMENSIONS):
                    whole[name] = values.astype(whole.get(name, values).dtype, copy=False)
        results.flag_missing(whole)
        return [{name: array[n] for name, array in whole.items()} for n in range(len(rows))]

    def _read(self, names: Sequence[str], rows: Sequence[int]) -> list[np.ndarray]:
        large = self.large
        if isinstance(large, dict):
            return concurrently(lambda name: large[name].read(rows), names, large["field"].node)
        return [
            large.variables[name].isel(receiver=list(rows), missing_dims="ignore").values
            for name in names
        ]

    def read_row(self, name: str, row: int, label: str) -> np.ndarray:
        """Read one receiver's part of one of the large arrays."""
        with results.naming_damage(label):
            return self._read([name], [row])[0][0]


def read_receivers(store: Results) -> Group:
    return _read_plainly(store, "receivers", results.RECEIVER_ITEMS) or of_dataset(
        store.receivers()
    )


def read_tow(store: Results, name: str) -> Group:
    group = _read_plainly(store, f"tows/{name}", results.TOW_ITEMS)
    if group is None or not all(key in group.attributes for key in results.TOW_ATTRIBUTES):
        return of_dataset(store.tow(name))  # which also says what is missing
    return group


def read_optional(store: Results, name: str) -> Group | None:
    """Read one of the groups that only gpucsem writes."""
    if nodes.read_node(store.root / name) is None:
        return None
    return _read_plainly(store, name, ()) or of_dataset(store.group(name))


def of_dataset(dataset: "xr.Dataset") -> Group:
    """Take an opened group, or a selection from one."""
    return Group(dict(dataset.attrs), results.small_variables(dataset), dataset)


def usual_arrays(store: Results, path: str) -> tuple[dict[str, Any], dict[str, StoredArray]] | None:
    """Return a group's attributes and arrays, or None if only xarray can decode some of them."""
    node = store.root / path
    names = nodes.child_names(store.root, path)
    group_metadata, *described = concurrently(
        lambda n: nodes.read_metadata(node / n), ["", *names], node
    )
    arrays = {
        name: StoredArray(node / name, metadata)
        for name, metadata in zip(names, described, strict=True)
        if metadata and metadata.get("node_type") == "array"
    }
    if group_metadata is None or not all(map(_is_usual, arrays.values())):
        return None
    return group_metadata["attributes"], arrays


def _read_plainly(store: Results, path: str, needed: Sequence[str]) -> Group | None:
    node, found = store.root / path, usual_arrays(store, path)
    if found is None or set(needed) - found[1].keys():
        return None
    stored_attributes, arrays = found
    large = {name: array for name, array in arrays.items() if len(array.shape) == 4}
    small = {name: array for name, array in arrays.items() if name not in large}
    values = concurrently(_decoded, small.values(), node)
    variables = {
        name: (list(array.dimensions), found.astype(str) if name in _LABELS else found)
        for (name, array), found in zip(small.items(), values, strict=True)
    }
    if "time" in variables and variables["time"][1].dtype.kind != "M":
        raise InputError(f"{node / 'time'} has no units. Store it as datetime64.")
    attributes = {key: value for key, value in stored_attributes.items() if key != "coordinates"}
    return Group(attributes, dict(variables), large)


def _is_usual(array: StoredArray) -> bool:
    """Tell whether xarray would give these values as they are stored, or as whole times."""
    attributes, dimensions = array.attributes, array.dimensions
    in_order = [name for name in FIELD_DIMENSIONS if name in dimensions]
    in_order += [name for name in dimensions if name not in FIELD_DIMENSIONS]
    if len(dimensions) != len(array.shape) or list(dimensions) != in_order:
        return False
    if attributes.keys() & _ENCODINGS or attributes.get("_FillValue", _NAN) not in (
        _NAN,
        [_NAN] * 2,
    ):
        return False
    if " since " not in str(attributes.get("units")):
        return True
    since = _SINCE.fullmatch(attributes["units"])
    gregorian = attributes.get("calendar", "proleptic_gregorian") == "proleptic_gregorian"
    whole = array.metadata["data_type"] == "int64"
    return bool(since and since[1] in _TIME_UNITS and gregorian and whole)


def _decoded(array: StoredArray) -> np.ndarray:
    values = array.read()
    since = _SINCE.fullmatch(str(array.attributes.get("units")))
    if since:
        origin = np.datetime64(f"{since[2]}T{since[3] or '00:00'}", "ns")
        return origin + values.view(f"timedelta64[{_TIME_UNITS[since[1]]}]")
    return values
