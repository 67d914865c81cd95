"""What a tree is to the store that it came from: the whole of it, a subset, or something else."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gpucsem.data.labels import WHOLE, Subset
from gpucsem.store import results
from gpucsem.store.results import Results
from gpucsem.store.state import StoreState
from gpucsem.store.trees import ORIGIN
from gpucsem.store.watched import pending_read

_AXES = {"receiver": "receivers", "frequency": "frequencies", "component": "components"}

_Groups = dict[str, xr.Dataset]


def origins_of(tree: xr.DataTree) -> list[StoreState]:
    """Return the states that a tree's groups came from. One that is built by hand has none."""
    states = [node.encoding[ORIGIN] for node in tree.subtree if ORIGIN in node.encoding]
    return list({(state.root.path, state.stamp): state for state in states}.values())


def subset_in(tree: xr.DataTree, origin: StoreState) -> Subset | None:
    """Return what a tree keeps of its store, or None if it differs from that in any other way."""
    if not origin.is_current:
        return None
    groups, stored = _groups(tree), _groups(Results(origin.root).tree())
    is_missing = {path for path in stored.keys() - groups.keys() if not _is_tow(path)}
    if is_missing or groups.keys() - stored.keys():
        return None
    if any(axis in group and group[axis].ndim != 1 for group in groups.values() for axis in _AXES):
        return None
    subset = _by_labels(groups, stored)
    is_same = all(_is_selection(groups[path], stored[path], subset, path) for path in groups)
    return subset if is_same else None


def _groups(tree: xr.DataTree) -> _Groups:
    return {node.relative_to(tree): node.to_dataset(inherit=False) for node in tree.subtree}


def _is_tow(path: str) -> bool:
    return path.startswith("tows/")


def _labels(group: xr.Dataset, axis: str) -> list:
    return group[axis].values.tolist() if axis in group else []


def _by_labels(groups: _Groups, stored: _Groups) -> Subset:
    """Return the subset that has the labels of a tree's tows and of its table."""
    tows = [path for path in groups if _is_tow(path)]
    subset = WHOLE
    if tows != [path for path in stored if _is_tow(path)]:
        subset = replace(subset, tows=[path.removeprefix("tows/") for path in tows])
    for axis, name in _AXES.items():
        paths = [*tows, "receivers"] if axis == "receiver" else tows
        if any(_labels(groups[path], axis) != _labels(stored[path], axis) for path in paths):
            kept = {label for path in paths for label in _labels(groups[path], axis)}
            subset = replace(subset, **{name: sorted(kept)})
    return subset


def _is_selection(group: xr.Dataset, stored: xr.Dataset, subset: Subset, path: str) -> bool:
    """Tell whether a group is what the subset selects of the stored one, in any order."""
    rows = {}
    for axis, name in _AXES.items():
        labels, known = _labels(group, axis), _labels(stored, axis)
        kept = getattr(subset, name)
        expected = [label for label in known if kept is None or label in kept]
        # The tables of estimates have components that no tow has, and a selection drops those.
        is_free = axis == "component" and not _is_tow(path) and set(labels) <= set(known)
        if sorted(labels) != sorted(expected) and not is_free:
            return False
        if labels != known:
            rows[axis] = np.array([known.index(label) for label in labels], int)
    selected = stored.isel(rows)
    derived = set(results.DERIVED) if _is_tow(path) else set()
    names = set(group.variables) - derived
    if repr(group.attrs) != repr(stored.attrs) or names != set(selected.variables) - derived:
        return False
    return all(_is_same(group.variables[name], selected.variables[name]) for name in names)


def _is_same(variable: xr.Variable, stored: xr.Variable) -> bool:
    if variable.dims != stored.dims or variable.shape != stored.shape:
        return False
    unread = pending_read(variable)
    if unread:
        return unread == pending_read(stored)
    return variable.equals(stored.copy())  # a copy, so that the values do not stay in memory
