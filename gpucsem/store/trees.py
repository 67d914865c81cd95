"""Results as an `xarray.DataTree`: open a store as one, and write one as a store."""

from collections.abc import Callable, Iterator
from copy import deepcopy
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
from gpucsem.store.watched import watch

STORE = "gpucsem_store"
"""The key, in the `encoding` of a table of receivers, of the survey that it stands for."""
ORIGIN = "gpucsem_origin"
"""The key, in the `encoding` of a tree and its groups, of the `StoreState` that they came from."""


def open_tree(store: Results, watched: bool = True) -> xr.DataTree:
    """Open a whole store lazily, with units, and with offsets and midpoints in its tows."""
    with store.state.kept():
        groups = _open_groups(store, watched)
    for group in groups.values():
        group.encoding[ORIGIN] = store.state
    return xr.DataTree.from_dict(groups)


def _open_groups(store: Results, watched: bool) -> dict[str, xr.Dataset]:
    def opened(path: str, group: xr.Dataset) -> xr.Dataset:
        return watch(group, store.state, path) if watched else group

    table = store.receivers()
    groups = {"/": xr.Dataset(attrs=deepcopy(store.attributes)), "receivers": described(table)}
    for name in sorted(set(results.OPTIONAL_GROUPS) & set(nodes.child_names(store.root, ""))):
        group = opened(name, store.group(name))
        groups[name] = described(group, "2d" if group.attrs.get("mode") == "2d" else name)
    for name, tow in store.tows(store.tow_ids).items():
        groups[f"tows/{name}"] = described(_with_geometry(opened(f"tows/{name}", tow), table))
    return groups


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


def write_tree(tree: xr.DataTree, root: Location) -> None:
    """Store a tree as it is."""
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
