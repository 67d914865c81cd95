"""Zarr nodes at a `Location`: checked metadata, checksummed arrays, and no silent lost chunks."""

import asyncio
import json
import re
from collections.abc import AsyncIterator, Iterable, Mapping
from functools import cache
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc, VLenUTF8
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store
from zarr.codecs import BloscCodec, Crc32cCodec

from gpucsem.errors import GpucsemError, InputError, StorageError
from gpucsem.location import Location, concurrently

FORMAT_VERSION = 1
UNFINISHED = "unfinished"
"""The `gpucsem_format` of a store that is still being written."""


def check_id(name: str, kind: str) -> str:
    """Refuse an id that cannot name a Zarr node."""
    reserved = name.strip(". ") in ("", "zarr.json") or name.startswith("__")
    if reserved or len(name) > 100 or re.search(r"[/\\\x00-\x1f\ufffd]", name):
        raise InputError(
            f"{name!r} cannot be a {kind} id. Use 1 to 100 characters, without slashes."
        )
    return name


def read_metadata(node: Location) -> dict[str, Any] | None:
    """Return a node's zarr.json, or None if there is none."""
    data = (node / "zarr.json").read()
    if data is None:
        return None
    try:
        return {"attributes": {}, **json.loads(data)}
    except (ValueError, TypeError):
        raise StorageError(f"{node}/zarr.json is corrupt. Restore it from a copy.") from None


def child_names(root: Location, path: str) -> list[str]:
    """List a group's members; where folders cannot be listed, from consolidated metadata."""
    if not str(root).startswith("http"):
        return [n for n in (root / path).children() if n != "zarr.json" and n[0] != "."]
    listed = ((read_metadata(root) or {}).get("consolidated_metadata") or {}).get("metadata", {})
    return sorted(key.rpartition("/")[2] for key in listed if key.rpartition("/")[0] == path)


def read_root(root: Location, *formats: str) -> dict[str, Any]:
    """Return the attributes of a finished store of one of these formats."""
    metadata = read_metadata(root)
    if metadata is None:
        problem = "is not a Zarr v3 store" if root.exists() else "does not exist"
        raise InputError(f"{root} {problem}. Name a gpucsem {' or '.join(formats)} store.")
    attributes = metadata["attributes"]
    kind, version = attributes.get("gpucsem_format"), attributes.get("format_version")
    if kind == UNFINISHED:
        raise InputError(f"{root} is unfinished. Run the command that writes it again.")
    if kind not in formats:
        raise InputError(
            f"{root} has gpucsem_format = {kind!r}, but a {' or '.join(formats)} store is needed."
        )
    if version != FORMAT_VERSION:
        newer = isinstance(version, int) and version > FORMAT_VERSION
        raise InputError(
            f"{root} has format_version {version}, and this release reads version "
            f"{FORMAT_VERSION}. {'It is newer: upgrade gpucsem' if newer else 'Correct it'}."
        )
    return attributes


def write_group(node: Location, attributes: Mapping[str, Any] | None = None) -> None:
    """Create a group, or replace its attributes, in one atomic write."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes or {})}
    (node / "zarr.json").write(json.dumps(metadata, indent=2).encode())


def consolidate(root: Location, attributes: Mapping[str, Any] | None = None) -> None:
    """Gather all metadata in the root, which spares xarray a warning and many requests.

    New `attributes` go into the same write. Files that killed runs left half written are deleted.
    """
    metadata = read_metadata(root) or {}
    names = [name for name in root.files() if not name.startswith(".") or "/" not in name]
    for name in names:
        if name.endswith(".partial"):
            (root / name).remove_file()
    folders = [name.removesuffix("/zarr.json") for name in names if name.endswith("/zarr.json")]
    found = concurrently(lambda folder: read_metadata(root / folder), folders, root)
    metadata["attributes"] = dict(attributes or metadata["attributes"])
    metadata["consolidated_metadata"] = {
        "kind": "inline",
        "must_understand": False,
        "metadata": dict(zip(folders, found, strict=True)),
    }
    (root / "zarr.json").write(json.dumps(metadata).encode())


def _impossible_value(dtype: np.dtype) -> Any:
    return {"f": np.inf, "c": complex(np.inf, np.inf), "T": "/"}.get(dtype.kind) or np.iinfo(
        dtype
    ).max


def _stores_every_chunk(metadata: dict[str, Any]) -> bool:
    # The attribute alone is not enough: other programs copy it into arrays of their own.
    fills = ("Infinity", ["Infinity", "Infinity"], "/", 2**16 - 1, 2**31 - 1, 2**32 - 1, 2**63 - 1)
    return "all_chunks_stored" in metadata["attributes"] and metadata.get("fill_value") in fills


@cache
def _blank_metadata(dtype: np.dtype) -> str:
    """Have Zarr describe an array of this type once, as that takes it milliseconds."""
    draft_files: dict[str, Any] = {}
    zarr.create_array(
        draft_files,
        shape=(1,),
        dtype=dtype,
        fill_value=_impossible_value(dtype),  # so that Zarr leaves no chunk out
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
    )
    return draft_files["zarr.json"].to_bytes().decode()


def define_array(
    node: Location,
    dimensions: Mapping[str, int],
    dtype: Any,
    chunks: tuple[int, ...] | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Create an array with checksums, every chunk of which must then be written.

    It takes one write and deletes nothing, so that doing it twice is harmless.
    """
    shape = [int(size) for size in dimensions.values()]
    metadata = json.loads(_blank_metadata(np.dtype(dtype)))
    metadata["chunk_grid"]["configuration"]["chunk_shape"] = [
        max(1, int(n)) for n in chunks or shape
    ]
    metadata["attributes"] = {**(attributes or {}), "all_chunks_stored": True}
    metadata |= {"shape": shape, "dimension_names": list(dimensions)}
    (node / "zarr.json").write(json.dumps(metadata).encode())
    return metadata


def create_array(
    node: Location,
    dimensions: Mapping[str, int],
    dtype: Any,
    chunks: tuple[int, ...] | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> Any:
    """Do what `define_array` does, and open the array."""
    return open_array(node, define_array(node, dimensions, dtype, chunks, attributes))


def write_array(node: Location, dimensions: Iterable[str], values: Any, **attributes: Any) -> None:
    """Store a small array whole, in the form that xarray reads."""
    values = np.asarray(values)
    if values.dtype.kind in "UO":
        values = values.astype(np.dtypes.StringDType())
    elif values.dtype.kind == "M":
        values = values.astype("datetime64[ns]").view(np.int64)
        attributes |= {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
    sizes = dict(zip(dimensions, values.shape, strict=True))
    define_array(node, sizes, values.dtype, attributes=attributes)
    if values.size:
        write_chunk(node, (0,) * values.ndim, values, values.shape)


def write_chunk(
    node: Location, index: tuple[int, ...], values: np.ndarray, shape: tuple[int, ...]
) -> None:
    """Store one chunk, of this shape, of an array from `define_array`. It takes one request."""
    if values.dtype.kind == "T":
        whole = VLenUTF8().encode(values.astype(object).ravel())
    elif values.shape == shape:
        whole = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    else:
        whole = np.full(shape, _impossible_value(values.dtype), values.dtype.newbyteorder("<"))
        whole[tuple(map(slice, values.shape))] = values
    data = Blosc("lz4", 5, Blosc.SHUFFLE).encode(whole)
    checksum = google_crc32c.value(data).to_bytes(4, "little")
    (node / "/".join(["c", *map(str, index)])).write(data + checksum)


def open_array(node: Location, metadata: dict[str, Any] | None = None) -> Any:
    """Open an array, without a request if its metadata are given."""
    described: Any = metadata or read_metadata(node)
    if described is None:
        raise FileNotFoundError(f"{node}/zarr.json is missing")
    path = zarr.storage.StorePath(LocationStore(node))
    return zarr.Array(
        zarr.AsyncArray(
            described, path, {"write_empty_chunks": "all_chunks_stored" in described["attributes"]}
        )
    )


def read_array(node: Location, selection: Any = ...) -> np.ndarray:
    """Read part of an array, naming it if that fails."""
    try:
        return np.asarray(open_array(node)[selection])
    except GpucsemError:
        raise
    except FileNotFoundError:
        raise InputError(f"The array {node} is missing. Add it, or restore it.") from None
    except Exception as error:  # each codec has its own errors
        raise StorageError(f"{node} is corrupt ({error}). Restore it from a copy.") from None


class LocationStore(Store):
    """A Zarr store with `Location`'s retries and atomic writes, which notices lost chunks."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, root: Location, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self.root = root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocationStore) and self.root.path == other.root.path

    def with_read_only(self, read_only: bool = False) -> "LocationStore":
        return LocationStore(self.root, read_only)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        span: tuple[int, ...] = ()
        if isinstance(byte_range, RangeByteRequest):
            span = (byte_range.start, byte_range.end)
        elif isinstance(byte_range, OffsetByteRequest):
            span = (byte_range.offset,)
        elif byte_range is not None:
            span = (-byte_range.suffix,)
        data = await asyncio.to_thread(self._read, key, *span)
        return None if data is None else prototype.buffer.from_bytes(data)

    def _read(self, key: str, *span: int) -> bytes | None:
        data = (self.root / key).read(*span)
        if data is None and (chunk := re.fullmatch(r"(?:(.*)/)?c(?:/\d+)*", key)):
            array = read_metadata(self.root / (chunk[1] or "")) or {"attributes": {}}
            if _stores_every_chunk(array):
                raise StorageError(f"The chunk {self.root / key} is lost. Restore it from a copy.")
        return data

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.root / key).exists)

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await asyncio.to_thread((self.root / key).write, memoryview(value.as_numpy_array()))

    async def delete(self, key: str) -> None:
        self._check_writable()
        await asyncio.to_thread((self.root / key).remove)

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder = prefix.strip("/")
        for name in await asyncio.to_thread((self.root / folder).files):
            yield f"{folder}/{name}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(child_names, self.root, prefix.strip("/")):
            yield name
        yield "zarr.json"

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
