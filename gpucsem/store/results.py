"""Read and write results stores. docs/stores.md describes the layout."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from gpucsem.data.descriptions import attributes_of
from gpucsem.data.findings import stored_findings
from gpucsem.data.gather import missing_arrays
from gpucsem.errors import GpucsemError, InputError, UnreachableError, read_failure
from gpucsem.flags import DataFlag, ReceiverFlag, flag_attributes
from gpucsem.location import Location, PathOrUrl, concurrently
from gpucsem.store import nodes
from gpucsem.store.state import StoreState
from gpucsem.store.water import WATER_KEYS, read_water
from gpucsem.store.zipped import store_root

if TYPE_CHECKING:
    import xarray as xr

FIELD_DIMENSIONS = ("receiver", "source", "frequency", "component")
SOURCE_COORDINATES = ("time", "source_easting", "source_northing", "source_depth", "source_heading")
RECEIVER_ITEMS = ("receiver", "easting", "northing", "depth")
TOW_ITEMS = ("field", "sigma", "receiver", "frequency", "component", *SOURCE_COORDINATES)
TOW_ATTRIBUTES = ("heading", "dipole_length", "frame")
OPTIONAL_GROUPS = ("orientation", "calibration", "reflection", "noise")
DERIVED = ("offset", "midpoint", "midpoint_easting", "midpoint_northing", "units")
"""The coordinates that a tow is given when it is opened as part of a tree."""
STACKS = "stacks"
"""The store inside finished results that keeps their stacks, in each receiver's own frame."""
MUTED_FIELD = "muted_field"
"""The array that keeps what a mute of components took out of `field`, for its partner's error."""
Variables = Mapping[str, tuple[Sequence[str], Any]]

_SLAB_BYTES = 2**26  # one chunk of every receiver, which is what work across receivers reads


Block = dict[str, np.ndarray]
"""Part of a tow's large arrays, by their stored names, as it is read or written."""


def empty_block(shape: tuple[int, ...], flag: DataFlag) -> Block:
    """Return a block that is all missing for a reason."""
    return missing_arrays(shape, flag)


def write_table(node: Location, variables: Variables, attributes: Mapping[str, Any]) -> None:
    """Store a group of small arrays, each given as (dimensions, values)."""
    coordinates = " ".join(name for name in SOURCE_COORDINATES if name in variables)
    nodes.write_group(node, {**attributes, **({"coordinates": coordinates} if coordinates else {})})
    context = "2d" if attributes.get("mode") == "2d" else node.name

    def write(name: str) -> None:
        described: dict[str, Any] = attributes_of(name, context)
        if name == "flags":
            described |= flag_attributes(DataFlag if node.name == "reflection" else ReceiverFlag)
        nodes.write_array(node / name, *variables[name], **described)

    concurrently(write, variables, node)


def slab_sources(shape: tuple[int, ...]) -> int:
    """Return how many sources of an array of this shape to hold in memory, for all receivers."""
    n_receiver, n_source, n_frequency, n_component = shape
    return max(
        1, min(n_source, max(8, _SLAB_BYTES // (16 * n_receiver * n_frequency * n_component)))
    )


def create_tow_table(
    root: Location, name: str, variables: Variables, attributes: Mapping[str, Any]
) -> tuple[Location, dict[str, int]]:
    """Store a tow's small arrays. Return its node, and the sizes of its large ones."""
    node = root / "tows" / nodes.check_id(name, "tow")
    nodes.write_group(root / "tows")
    write_table(node, variables, attributes)
    labels = {key: variables["time" if key == "source" else key][1] for key in FIELD_DIMENSIONS}
    return node, {key: np.shape(values)[-1] for key, values in labels.items()}


def data_attributes(name: str) -> dict[str, Any]:
    """Return those of one of a tow's large arrays."""
    return attributes_of(name) | (flag_attributes(DataFlag) if name == "flags" else {})


def write_tow_in_slabs(
    root: Location,
    name: str,
    variables: Variables,
    attributes: Mapping[str, Any],
    slabs: Iterable[Mapping[str, np.ndarray]],
) -> None:
    """Store a tow from arrays that hold all receivers for consecutive sources."""
    start = 0
    for slab in slabs:
        count = next(iter(slab.values())).shape[1]
        if not start:
            types = {key: values.dtype for key, values in slab.items()}
            create_slabbed_tow(root, name, variables, attributes, types, count)
        write_slab(root, name, start, slab)
        start += count


def create_slabbed_tow(
    root: Location,
    name: str,
    variables: Variables,
    attributes: Mapping[str, Any],
    types: Mapping[str, Any],
    sources: int,
) -> None:
    """Store a tow's coordinates, and create arrays that `write_slab` fills, `sources` at a time."""
    node, sizes = create_tow_table(root, name, variables, attributes)
    per_receiver = sources * sizes["frequency"] * sizes["component"]
    for key, dtype in types.items():
        receivers = max(1, 2**21 // (per_receiver * np.dtype(dtype).itemsize))
        chunks = min(sizes["receiver"], receivers), sources, sizes["frequency"], sizes["component"]
        nodes.define_array(node / key, sizes, dtype, chunks, data_attributes(key))


def write_slab(root: Location, tow: str, start: int, slab: Mapping[str, np.ndarray]) -> None:
    """Store all receivers' arrays from one source on. No two slabs share a chunk."""
    count = next(iter(slab.values())).shape[1]

    def write(name: str) -> None:
        nodes.open_array(root / "tows" / tow / name)[:, start : start + count] = slab[name]

    concurrently(write, slab, root)


def small_variables(group: "xr.Dataset") -> dict[str, tuple[Sequence[str], Any]]:
    """Return a group's stored coordinates and tables: all but the arrays over every axis."""
    derived = DERIVED if "source" in group.dims else ()
    return {
        str(key): (list(map(str, array.dims)), array.values)
        for key, array in group.variables.items()
        if not {"source", "component"} <= set(array.dims) and key not in derived
    }


def selected(variables: Variables, kept: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Return small variables with only the labels that masks keep of some axes."""
    chosen = {}
    for key, (dimensions, values) in variables.items():
        for axis, dimension in enumerate(dimensions):
            if dimension in kept:
                values = np.compress(kept[dimension], values, axis)
        chosen[key] = (dimensions, values)
    return chosen


def passed_on(attributes: Mapping[str, Any], step: str) -> dict[str, Any]:
    """Return the root attributes for a store that `step` makes from one with these."""
    keys = ("name", "crs", *WATER_KEYS, "survey", "settings", "screening_skip")
    history = attributes.get("history", [])
    steps = [*([history] if isinstance(history, str) else history), step]
    return {key: attributes[key] for key in keys if key in attributes} | {"history": steps}


class Results:
    """A results store, whichever program wrote it.

    `unreadable` has the cause for each receiver that was, and `overruled` the checks that are.
    `attributes` stand in for the root's, which are about to be replaced.
    """

    def __init__(self, url: PathOrUrl, attributes: Mapping[str, Any] | None = None) -> None:
        self.root = store_root(url)
        self.state = StoreState.read(self.root, "results")
        self.attributes = attributes or self.state.attributes
        conductivity = self.attributes.get("water_conductivity")
        if not isinstance(conductivity, int | float) or not conductivity > 0:
            raise InputError(f"{self.root} needs the attribute water_conductivity, in S/m.")
        self.water_conductivity = float(conductivity)
        self.water = read_water(self.attributes, str(self.root))
        self.findings = stored_findings(self.attributes)
        self.unreadable: Mapping[str, str] = self.attributes.get("unreadable") or {}
        self.overruled: Sequence[str] = self.attributes.get("screening_skip", ())
        self.tow_ids = nodes.member_ids(self.root, "tows", self.findings)
        self.zarr_format = 3 if nodes.read_metadata(self.root) else 2

    @property
    def settings(self) -> Mapping[str, Any]:
        """The sections of the settings that made it, as they are stored."""
        settings = self.attributes.get("settings")
        return settings if isinstance(settings, dict) else {}

    def passed_on(self, step: str) -> dict[str, Any]:
        """Return the root attributes for a store that `step` makes from this one."""
        return passed_on(self.attributes, step)

    def receivers(self) -> "xr.Dataset":
        return self.group("receivers", RECEIVER_ITEMS).load()

    def tow(self, name: str) -> "xr.Dataset":
        """Open a tow lazily."""
        tow = self.group(f"tows/{name}", TOW_ITEMS)
        for key in TOW_ATTRIBUTES:
            if key not in tow.attrs:
                raise InputError(f"Tow {name} of {self.root} lacks the attribute {key}. Add it.")
        return tow.transpose(*FIELD_DIMENSIONS, ...)

    def tows(self, names: Sequence[str]) -> dict[str, "xr.Dataset"]:
        return dict(zip(names, concurrently(self.tow, names, self.root), strict=True))

    def tree(self, watched: bool = True) -> "xr.DataTree":
        """Open the whole store lazily. If `watched`, each read checks that it is not replaced."""
        from gpucsem.store.trees import open_tree

        return open_tree(self, watched)

    def kept_stacks(self) -> "Results | None":
        """Return the stacks that these results were made from, if they keep them."""
        return Results(self.root / STACKS) if nodes.read_metadata(self.root / STACKS) else None

    def copy_tables(self, root: Location, receivers: Sequence[str] | None = None) -> None:
        """Give a store that is made from this one the tables of all receivers, or of some."""
        for name in ("receivers", "calibration", "noise"):
            self.copy_table(name, root, receivers)

    def copy_table(self, name: str, root: Location, receivers: Sequence[str] | None = None) -> None:
        """Do what `copy_tables` does for one table, if there is one."""
        from gpucsem.store.groups import read_optional

        table = read_optional(self, name)
        if table is None:
            return
        variables = table.variables
        if receivers is not None:
            variables = selected(variables, {"receiver": np.isin(table["receiver"], receivers)})
        write_table(root / name, variables, table.attributes)

    def group(self, path: str, needed: Sequence[str] = ()) -> "xr.Dataset":
        """Open a group, with all but its largest arrays loaded."""
        from gpucsem.store.datasets import open_dataset

        try:
            group = open_dataset(self, path)
        except GpucsemError:
            raise
        except Exception as error:  # each codec has its own errors
            raise read_failure(error, f"Cannot read {self.root / path}: {error}") from None
        missing = [name for name in needed if name not in group.variables]
        if missing:
            raise InputError(f"{self.root / path} lacks {', '.join(missing)}. Add or restore it.")
        labels = {"receiver", "component", "channel", "virtual_source", "tow"} & set(group.coords)
        return group.assign_coords({key: list(map(str, group[key].values)) for key in labels})


def read_block(tow: "xr.Dataset", receiver: str, label: str) -> dict[str, np.ndarray]:
    """Read one receiver's arrays."""
    return read_arrays(tow.sel(receiver=receiver), label)


def read_arrays(row: "xr.Dataset", label: str) -> dict[str, np.ndarray]:
    """Read part of a tow, and make up the arrays that other programs need not write."""
    block = empty_block(row["field"].shape, DataFlag(0))
    with naming_damage(label):
        for name in block.keys() & row.keys():
            if row.variables[name].dims == row.variables["field"].dims:
                block[name][...] = row.variables[name].values
    flag_missing(block)
    return block


@contextmanager
def naming_damage(label: str) -> Iterator[None]:
    """Say whose responses are damaged, if reading them fails."""
    try:
        yield
    except UnreachableError:
        raise
    except Exception as error:  # each codec has its own errors
        raise read_failure(error, f"{label}: its responses are lost or corrupt: {error}") from None


def flag_missing(block: Mapping[str, np.ndarray]) -> None:
    """Give a reason to each NaN that has none."""
    block["flags"][np.isnan(block["field"]) & (block["flags"] == 0)] = DataFlag.NOT_RECORDED
