"""Lazy arrays that belong to one state of a store.

Each read checks that the store is still in that state. An array can also be asked what a variable
would read of it, which shows that the variable is unchanged without reading any data.
"""

from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from gpucsem.store.results import FIELD_DIMENSIONS
from gpucsem.store.state import StoreState

_IS_ASKING = ContextVar("is_asking", default=False)


@dataclass(frozen=True)
class PendingRead:
    """The array at a `path` in a state of a store, and the indices along each of its axes."""

    root: str
    attributes: Any
    path: str
    indices: list[Any]


class _AskedError(Exception):
    """Carries a `PendingRead` out through xarray, in place of the values."""


class _WatchedArray(BackendArray):
    def __init__(self, variable: xr.Variable, state: StoreState, path: str) -> None:
        self.variable, self.state, self.path = variable, state, path
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        if _IS_ASKING.get():
            indices = [np.arange(n)[k].tolist() for n, k in zip(self.shape, key.tuple, strict=True)]
            raise _AskedError(
                PendingRead(self.state.root.path, self.state.attributes, self.path, indices)
            )
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        with self.state.kept():
            return self.variable[key].values


class _Prepared(BackendEntrypoint):
    """Hands a ready dataset to `xarray.open_dataset`, which makes its lazy arrays assignable."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        return filename_or_obj


def as_opened(group: xr.Dataset) -> xr.Dataset:
    """Let a dataset's lazy arrays be cached and assigned to, as those of an opened file are."""
    return xr.open_dataset(group, engine=_Prepared)


def watch(group: xr.Dataset, state: StoreState, path: str) -> xr.Dataset:
    """Tie the large arrays of an opened group, which are still unread, to a state of its store."""
    large = {
        name: xr.Variable(
            variable.dims,
            indexing.LazilyIndexedArray(_WatchedArray(variable, state, f"{path}/{name}")),
            variable.attrs,
            variable.encoding,
        )
        for name, variable in group.variables.items()
        if variable.ndim >= len(FIELD_DIMENSIONS)
    }
    if not large:
        return group
    return group.assign(as_opened(xr.Dataset(large)).variables)


def pending_read(variable: xr.Variable) -> PendingRead | None:
    """Return what a variable stands for, or None if it holds values of its own."""
    if variable.chunks is not None:  # Dask would read it on other threads, which do not ask
        return None
    token = _IS_ASKING.set(True)
    try:
        variable.to_numpy()
    except _AskedError as asked:
        return asked.args[0]
    finally:
        _IS_ASKING.reset(token)
    return None
