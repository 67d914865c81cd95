"""Zarr v2 nodes, described as v3 describes them, so that the readers need know only that."""

import json
from typing import Any

import numpy as np

from gpucsem.errors import StorageError
from gpucsem.location import Location

FILES = (".zarray", ".zgroup", ".zattrs", ".zmetadata")


def read_v2_metadata(node: Location) -> dict[str, Any] | None:
    """Return a node's metadata, or None if it has none. An array keeps its own under "v2"."""
    try:
        array = _read_json(node / ".zarray")
        if array is None and _read_json(node / ".zgroup") is None:
            return None
        common = {"zarr_format": 2, "attributes": _read_json(node / ".zattrs") or {}}
        return common | ({"node_type": "group"} if array is None else _as_v3(array))
    except (ValueError, TypeError, KeyError):
        raise StorageError(f"The metadata of {node} are corrupt. Restore them.") from None


def consolidated_paths(root: Location) -> list[str]:
    """Return the names of all metadata files, which a store over HTTP cannot list."""
    try:
        return list((_read_json(root / ".zmetadata") or {}).get("metadata", {}))
    except ValueError:
        raise StorageError(f"{root}/.zmetadata is corrupt. Restore it from a copy.") from None


def _read_json(file: Location) -> dict[str, Any] | None:
    data = file.read()
    return None if data is None else json.loads(data)


def _as_v3(array: dict[str, Any]) -> dict[str, Any]:
    dtype = np.dtype(array["dtype"])
    compressor = array.get("compressor")
    endian = "big" if dtype.str.startswith(">") else "little"
    codecs = [{"name": "bytes", "configuration": {"endian": endian}}]
    # Any name but blosc and zstd leaves the decoding to Zarr.
    if array.get("order") == "F" and len(array["shape"]) > 1:
        codecs.append({"name": "transpose"})
    if array.get("filters"):
        codecs.append({"name": "filter"})
    if compressor:
        codecs.append({"name": compressor["id"]})
    separator = array.get("dimension_separator") or "."
    return {
        "node_type": "array",
        "shape": array["shape"],
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": array["chunks"]}},
        "chunk_key_encoding": {"name": "v2", "configuration": {"separator": separator}},
        "codecs": codecs,
        "v2": array,
    }
