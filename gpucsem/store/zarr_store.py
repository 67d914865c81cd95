"""zarr-python on a `Location`. It takes long to import, so the usual arrays are read without it."""

import asyncio
import json
import re
from collections.abc import AsyncIterator
from typing import Any

import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from gpucsem.location import Location
from gpucsem.store.nodes import child_names, lost_chunk, must_hold, read_metadata


def as_zarr_array(node: Location, metadata: dict[str, Any]) -> Any:
    path = zarr.storage.StorePath(LocationStore(node))
    config: Any = {"write_empty_chunks": "all_chunks_stored" in metadata["attributes"]}
    if "v2" in metadata:
        metadata = metadata["v2"] | {"attributes": {}}
    return zarr.Array(zarr.AsyncArray(json.loads(json.dumps(metadata)), path, config))


class LocationStore(Store):
    """A Zarr store with `Location`'s retries and atomic writes, which notices lost chunks."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, root: Location, read_only: bool = False, group: str = "") -> None:
        super().__init__(read_only=read_only)
        self.top = root
        self.group = group
        self.root = root / group

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocationStore) and self.root.path == other.root.path

    def with_read_only(self, read_only: bool = False) -> "LocationStore":
        return LocationStore(self.top, read_only, self.group)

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
        chunk = re.fullmatch(r"(?:(.*)/)?c(?:[/.](\d+))?(?:[/.]\d+)*", key)
        if data is None and chunk:
            array = read_metadata(self.root / (chunk[1] or "")) or {"attributes": {}}
            if must_hold(array, int(chunk[2] or 0)):
                raise lost_chunk(self.root / key)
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
        path = f"{self.group}/{prefix}".strip("/")  # only the top knows its members over HTTP
        for name in await asyncio.to_thread(child_names, self.top, path):
            yield name
        yield "zarr.json"

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
