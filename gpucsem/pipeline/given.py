"""A command's input is a path, a URL, or the xarray object that another command returned."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpucsem.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from gpucsem.data.labels import Subset
    from gpucsem.location import Location, PathOrUrl


@contextmanager
def as_store(source: Any, out: "PathOrUrl | None" = None) -> Iterator[Any]:
    """Yield a store's location, for as long as the command needs it.

    A tree that was changed, or built by hand, is first written to a temporary folder. `out` is
    what the command will write, which may not overlap the store that a tree came from.
    """
    with as_subset(source, out, whole_only=True) as (store, _):
        yield store


@contextmanager
def as_subset(
    source: Any, out: "PathOrUrl | None", whole_only: bool = False
) -> Iterator[tuple[Any, "Subset"]]:
    """Do what `as_store` does, but give a mere selection as its store and the subset of that."""
    from gpucsem.data.labels import WHOLE

    xarray = sys.modules.get("xarray")  # which takes a second to import, and only paths lack
    if not (xarray and isinstance(source, xarray.DataTree | xarray.Dataset)):
        yield source, WHOLE
        return
    if isinstance(source, xarray.Dataset):
        yield _survey_behind(source), WHOLE
        return
    from gpucsem.location import Location
    from gpucsem.store.origins import origins_of, subset_in
    from gpucsem.store.output import refuse_overlap
    from gpucsem.store.trees import write_tree

    origins = origins_of(source)
    roots = [origin.root for origin in origins]
    if not roots and "source" in source.encoding:  # where plain xarray has opened it
        roots = [Location(source.encoding["source"])]
    for root in roots if out is not None else ():
        refuse_overlap(Location(out or ""), root)
    subset = subset_in(source, origins[0]) if len(origins) == 1 else None
    if subset == WHOLE or (subset and not whole_only):
        yield origins[0].root, subset
        return
    with tempfile.TemporaryDirectory(prefix="gpucsem-") as folder:
        copy = Location(Path(folder, "tree.zarr"))
        write_tree(source, copy)
        yield copy, WHOLE


def _survey_behind(table: "xr.Dataset") -> "Location":
    from gpucsem.store.nodes import member_ids
    from gpucsem.store.trees import STORE

    root = table.encoding.get(STORE)
    if root is None or sorted(table["receiver"].values.ravel()) != member_ids(
        root, "receivers", []
    ):
        raise InputError(
            "A Dataset is no store. Give the whole tree of results, or the path of a store. "
            "The setting input.exclude_receivers leaves receivers out."
        )
    return root
