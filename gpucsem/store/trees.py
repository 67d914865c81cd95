"""Results as an `xarray.DataTree`: open a store as one, and take one back as input."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from gpucsem.conventions import signed_offset, to_frame
from gpucsem.data.descriptions import FIELD_UNITS, described
from gpucsem.errors import InputError
from gpucsem.location import Location
from gpucsem.store import nodes, results
from gpucsem.store.results import FIELD_DIMENSIONS, Results

STORE = "gpucsem_store"
"""The key, in the `encoding` of a tree or of a table, of the store that it stands for."""


def open_tree(store: Results) -> xr.DataTree:
    """Open a whole store lazily, with units, and with offsets and midpoints in its tows."""
    table = store.receivers()
    groups = {"/": xr.Dataset(attrs=store.attributes), "receivers": described(table)}
    for name in sorted(set(results.OPTIONAL_GROUPS) & set(nodes.child_names(store.root, ""))):
        group = store.group(name)
        groups[name] = described(group, "2d" if group.attrs.get("mode") == "2d" else name)
    for name, tow in store.tows(store.tow_ids).items():
        groups[f"tows/{name}"] = described(_with_geometry(tow, table))
    for path, group in groups.items():
        for key, variable in group.variables.items():
            variable.encoding["source"] = f"{store.root}/{path}/{key}"
    tree = xr.DataTree.from_dict(groups)
    tree.encoding[STORE] = store.root
    return tree


def _with_geometry(tow: xr.Dataset, table: xr.Dataset) -> xr.Dataset:
    """Add the coordinates of `results.DERIVED` that a tow lacks."""
    place = table.reindex(receiver=tow["receiver"].values)
    course = tow.attrs["heading"]
    shape = (tow.sizes["receiver"], tow.sizes["source"])
    north, east = (place[key].values[:, None] for key in ("northing", "easting"))
    sources = (tow[key].values for key in ("source_northing", "source_easting"))
    positions = [np.broadcast_to(values, shape) for values in (north, east, *sources)]
    centre = to_frame(float(table["northing"].mean()), float(table["easting"].mean()), course)[0]
    formulas = _Geometry(course, centre)
    coordinates: dict[str, Any] = {
        name: xr.Variable(
            FIELD_DIMENSIONS[:2],
            indexing.LazilyIndexedArray(_Computed(getattr(formulas, name), positions)),
        )
        for name in ("offset", "midpoint", "midpoint_easting", "midpoint_northing")
    }
    units = [FIELD_UNITS.get(name[:1], "") for name in tow["component"].values.tolist()]
    coordinates["units"] = ("component", units)
    return tow.assign_coords(
        {key: coordinate for key, coordinate in coordinates.items() if key not in tow}
    )


class _Geometry:
    """Each method takes the receiver's northing and easting, and then the source's, in m."""

    def __init__(self, course: float, centre: float) -> None:
        self.course, self.centre = course, centre

    def offset(self, *positions: np.ndarray) -> np.ndarray:
        north, east, source_north, source_east = positions
        return signed_offset(source_north - north, source_east - east, self.course)

    def midpoint_northing(self, *positions: np.ndarray) -> np.ndarray:
        north, _, source_north, _ = positions
        return (north + source_north) / 2

    def midpoint_easting(self, *positions: np.ndarray) -> np.ndarray:
        _, east, _, source_east = positions
        return (east + source_east) / 2

    def midpoint(self, *positions: np.ndarray) -> np.ndarray:
        north = self.midpoint_northing(*positions)
        east = self.midpoint_easting(*positions)
        return to_frame(north, east, self.course)[0] - self.centre


class _Computed(BackendArray):
    """An array that is worked out only where it is read, as a large survey's would take 1 GB."""

    def __init__(self, formula: Callable[..., np.ndarray], arguments: list[np.ndarray]) -> None:
        self.formula, self.arguments = formula, arguments
        self.shape = arguments[0].shape
        self.dtype = np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        return np.asarray(self.formula(*(values[key] for values in self.arguments)), float)


@contextmanager
def stored(data: xr.DataTree | xr.Dataset) -> Iterator[Location]:
    """Yield the store that holds a tree, or the survey that a table of receivers came from.

    A tree that was changed, or built by hand, is first written to a temporary folder.
    """
    root = data.encoding.get(STORE)
    if isinstance(data, xr.Dataset):
        if root is None or sorted(data["receiver"].values.ravel()) != nodes.member_ids(
            root, "receivers"
        ):
            raise InputError(
                "A Dataset is no store. Give the whole tree of results, or the path of a store. "
                "The setting input.exclude_receivers leaves receivers out."
            )
        yield root
    elif root is not None and _is_unchanged(data, open_tree(Results(root))):
        yield root
    else:
        with tempfile.TemporaryDirectory(prefix="gpucsem-") as folder:
            _write_tree(data, Location(Path(folder, "tree.zarr")))
            yield Location(Path(folder, "tree.zarr"))


def _is_unchanged(tree: xr.DataTree, fresh: xr.DataTree) -> bool:
    if set(tree.groups) != set(fresh.groups):
        return False
    for path in tree.groups:
        stored, other = tree[path].to_dataset(), fresh[path].to_dataset()
        if repr(stored.attrs) != repr(other.attrs) or stored.sizes != other.sizes:
            return False
        if set(stored.variables) != set(other.variables):
            return False
        for name, variable in stored.variables.items():
            # What has not been read cannot have been changed, so large arrays stay unread.
            is_unread = not getattr(variable, "_in_memory", True)
            is_same_array = variable.encoding.get("source") == other[name].encoding["source"]
            if not ((is_unread and is_same_array) or variable.equals(other[name].variable)):
                return False
    return True


def _write_tree(tree: xr.DataTree, root: Location) -> None:
    if tree.attrs.get("gpucsem_format") != "results" or "receivers" not in tree.children:
        raise InputError("This tree holds no results. Give the whole of one, from its root.")
    for name in ("receivers", *results.OPTIONAL_GROUPS):
        if name in tree.children:
            group = tree[name].to_dataset()
            variables = {
                str(k): (list(map(str, v.dims)), v.values) for k, v in group.variables.items()
            }
            results.write_table(root / name, variables, group.attrs)
    for name, node in (tree["tows"].children if "tows" in tree.children else {}).items():
        tow = node.to_dataset()
        if "field" not in tow or set(tow["field"].dims) != set(FIELD_DIMENSIONS):
            raise InputError(
                f"Tow {name} needs a field over {', '.join(FIELD_DIMENSIONS)}. Select with lists, "
                'as in .sel(receiver=["R1"]), so that no axis is lost.'
            )
        tow = tow.transpose(*FIELD_DIMENSIONS, ...)
        results.write_tow_in_slabs(root, name, results.small_variables(tow), tow.attrs, _slabs(tow))
    nodes.write_group(root, {str(key): value for key, value in tree.attrs.items()})


def _slabs(tow: xr.Dataset) -> Iterator[dict[str, np.ndarray]]:
    step = results.slab_sources(tow["field"].shape)
    large = [str(name) for name, array in tow.data_vars.items() if array.dims == FIELD_DIMENSIONS]
    for start in range(0, tow.sizes["source"], step):
        yield {name: tow[name][:, start : start + step].values for name in large}
