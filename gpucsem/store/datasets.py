"""Open a group as an xarray dataset.

zarr-python takes some milliseconds for each array, and a table has a hundred. So the usual arrays
are read without it, which is five times as quick, and xarray only decodes them.
"""

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from gpucsem.location import concurrently
from gpucsem.store.arrays import NUMBERS, StoredArray
from gpucsem.store.groups import usual_arrays
from gpucsem.store.results import FIELD_DIMENSIONS, Results
from gpucsem.store.watched import as_opened


def open_dataset(store: Results, path: str) -> xr.Dataset:
    """Return a group with all but its largest arrays loaded, so that damage shows at once."""
    found = usual_arrays(store, path) if store.zarr_format == 3 else None
    if found is None or not all(map(_is_ours, found[1].values())):
        return open_by_xarray(store, path)
    attributes, arrays = found
    variables = concurrently(_variable, arrays.values(), store.root)
    return as_opened(
        xr.decode_cf(xr.Dataset(dict(zip(arrays, variables, strict=True)), attrs=attributes))
    )


def open_by_xarray(store: Results, path: str) -> xr.Dataset:
    from gpucsem.store.zarr_store import LocationStore

    opened = LocationStore(store.root, read_only=True, group=path)
    group = xr.open_zarr(opened, consolidated=False, chunks=None, zarr_format=store.zarr_format)
    for variable in group.variables.values():
        if variable.ndim < len(FIELD_DIMENSIONS):
            variable.load()
    return group


def _is_ours(array: StoredArray) -> bool:
    """Tell whether an array is as gpucsem writes them. xarray's own have a coded fill value."""
    is_known = str(array.metadata["data_type"]) in (*NUMBERS, "string")
    return is_known and "_FillValue" not in array.attributes


def _variable(array: StoredArray) -> xr.Variable:
    if len(array.shape) < len(FIELD_DIMENSIONS):
        values = array.read()
        if array.metadata["data_type"] == "string":  # so that a longer one can be put in
            values = values.astype(object)
        return xr.Variable(array.dimensions, values, array.attributes)
    chunks = array.metadata["chunk_grid"]["configuration"]["chunk_shape"]
    encoding = {"preferred_chunks": dict(zip(array.dimensions, chunks, strict=True))}
    lazy = indexing.LazilyIndexedArray(_LazyArray(array))
    return xr.Variable(array.dimensions, lazy, array.attributes, encoding)


class _LazyArray(BackendArray):
    def __init__(self, array: StoredArray) -> None:
        self.array, self.shape = array, tuple(array.shape)
        self.dtype = np.dtype(array.metadata["data_type"])

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        rows, *others = (np.arange(size)[part] for size, part in zip(self.shape, key, strict=True))
        spans = [slice(at.min(), at.max() + 1) if at.size else slice(0, 0) for at in others]
        values = self.array.read(np.atleast_1d(rows).tolist(), spans)
        for axis in reversed(range(len(others))):  # from the last, as an integer drops its axis
            within = others[axis] - spans[axis].start
            if not np.array_equal(within, np.arange(values.shape[axis + 1])):
                values = values.take(within, axis + 1)
        return np.asarray(values if rows.ndim else values[0])
