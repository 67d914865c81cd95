"""Read or write a long series in order, a whole chunk at a time. An absent chunk is lost data."""

import struct
import time
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import blosc

from gpucsem.backend.kernels import SAMPLE_TYPES
from gpucsem.errors import InputError, StorageError, UnreachableError
from gpucsem.location import Location
from gpucsem.store.nodes import create_array, open_array

_ABSENT_IN_SHARD = 2**64 - 1
_CRC_RESIDUE = 0x48674BC7  # the CRC32C of any data followed by their own, so none need be copied
_AHEAD_BYTES, _AHEAD_CHUNKS = 2**23, 16  # of each channel
_NOTICEABLE = 0.004  # s of waiting for a local chunk, after which reads run ahead there too
_FETCHERS = ThreadPoolExecutor(64, "gpucsem-read")


class SampleReader:
    """A 1-D array of any chunking and codecs. Blosc chunks are decoded straight into place."""

    def __init__(self, node: Location, label: str, metadata: dict[str, Any] | None = None) -> None:
        self.node, self.label = node, label
        try:
            array = open_array(node, metadata)
        except (ValueError, TypeError, KeyError, FileNotFoundError) as error:
            raise InputError(f"{label}: {node} is not a Zarr array ({error}).") from None
        if array.ndim != 1 or array.dtype.kind not in "iuf":
            raise InputError(f"{label} must be a 1-D array of integers or floats.")
        self.array, self.metadata = array, array.metadata
        self.size, self.chunk = array.shape[0], array.chunks[0]
        self.per_file = (array.shards or array.chunks)[0] // self.chunk
        self.stored = np.dtype(array.dtype).newbyteorder("=")
        self.dtype = self.stored if self.stored in SAMPLE_TYPES else np.dtype(np.float64)
        self.codecs = [codec.to_dict() for codec in self.metadata.codecs]
        names = [codec["name"] for codec in self.codecs]
        self.direct = (
            names in (["bytes", "blosc"], ["bytes", "blosc", "crc32c"])
            and self.codecs[0].get("configuration", {}).get("endian", "little") == "little"
            and self.dtype == self.stored
        )
        self.held, self.buffer = -1, np.empty(0, self.dtype)
        self.last, self.waited = -1, False
        self.ahead: dict[int, Future | None] = {}

    def expect(self, stop: int) -> None:
        """Let reads run ahead of `read_into`, up to this sample."""
        self.last = (min(stop, self.size) - 1) // self.chunk

    def read_into(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the samples from `start` on."""
        stop = start + len(out)
        for index in range(start // self.chunk, (stop - 1) // self.chunk + 1):
            origin = index * self.chunk
            begin, end = max(start, origin), min(stop, origin + self.chunk)
            target = out[begin - start : end - start]
            if end - begin == self.chunk:
                self._decode(index, target)
            else:
                target[:] = self.view(begin, end)

    def view(self, start: int, stop: int) -> np.ndarray:
        """Lend samples that lie in one chunk, until the next read."""
        index, offset = divmod(start, self.chunk)
        if self.held != index:
            if not self.buffer.size:
                self.buffer = np.empty(self.chunk, self.dtype)
            self._decode(index, self.buffer)
            self.held = index
        return self.buffer[offset : offset + stop - start]

    def request(self, index: int) -> None:
        """Start fetching the expected chunks from this one on, as far as memory allows."""
        depth = min(max(_AHEAD_BYTES // (self.chunk * self.dtype.itemsize), 1), _AHEAD_CHUNKS)
        if self.direct and self.node.is_local and not self.waited:
            return  # the file cache keeps up
        for later in range(index, min(index + depth, self.last + 1)):
            if later not in self.ahead:
                # A hint to the kernel costs less than a thread, and no memory.
                hinted = self.direct and self._file(later).prefetch()
                self.ahead[later] = None if hinted else _FETCHERS.submit(self._fetch, later)

    def _file(self, index: int) -> Location:
        return self.node / self.metadata.encode_chunk_key((index // self.per_file,))

    def _fetch(self, index: int) -> bytes | np.ndarray:
        """Return a Blosc chunk as it is stored, or any other decoded."""
        file = self._file(index)
        if self.direct and (data := file.read()) is not None:
            return data
        if self.direct or not self._is_stored(file, index):
            raise StorageError(f"{self.label}: chunk {index} is absent ({file}). Restore it.")
        try:
            return self.array[index * self.chunk : (index + 1) * self.chunk]
        except UnreachableError:
            raise
        except Exception as error:  # each codec has its own errors
            raise self._corrupt(index, error) from None

    def _corrupt(self, index: int, error: Exception) -> StorageError:
        return StorageError(
            f"{self.label}: chunk {index} is corrupt ({self._file(index)}: {error}). Restore it."
        )

    def _decode(self, index: int, out: np.ndarray) -> None:
        pending = self.ahead.pop(index, None)
        self.request(index + 1)
        begin, busy = time.perf_counter(), time.thread_time()
        data = pending.result() if pending else self._fetch(index)
        self.waited |= time.perf_counter() - begin - (time.thread_time() - busy) > _NOTICEABLE
        if isinstance(data, np.ndarray):
            out[: len(data)] = data
            return
        try:
            self._decode_blosc(data, out)
        except (ValueError, RuntimeError, struct.error) as error:
            raise self._corrupt(index, error) from None

    def _decode_blosc(self, data: bytes, out: np.ndarray) -> None:
        checked = len(self.codecs) == 3
        if checked and google_crc32c.value(data) != _CRC_RESIDUE:
            raise ValueError("wrong checksum")
        decoded, _, stored = struct.unpack_from("<III", data, 4)
        if (decoded, stored) != (
            out.nbytes,
            len(data) - 4 * checked,
        ):  # Blosc would read past the end
            raise ValueError("wrong size")
        blosc.decompress(data, out)

    def _is_stored(self, file: Location, index: int) -> bool:
        if self.codecs[0]["name"] != "sharding_indexed":
            return file.exists()
        shard: Any = self.codecs[0]["configuration"]
        size = 16 * self.per_file + 4 * sum(c["name"] == "crc32c" for c in shard["index_codecs"])
        table = file.read(0, size) if shard["index_location"] == "start" else file.read(-size)
        at = 16 * (index % self.per_file)
        return table is not None and int.from_bytes(table[at : at + 8]) != _ABSENT_IN_SHARD


class SampleWriter:
    """Gathers blocks of any length into whole chunks, each of which is written once."""

    def __init__(self, node: Location, label: str, attributes: dict[str, Any], chunk: int) -> None:
        self.node, self.label, self.attributes, self.chunk = node, label, attributes, chunk
        self.array: Any = None
        self.buffer, self.held = np.empty(0), 0

    def append(self, block: Any) -> None:
        if np.ma.is_masked(block):
            raise InputError(f"{self.label}: give missing samples as NaN, not under a mask.")
        block = np.asarray(block)
        if block.ndim != 1 or block.dtype.kind not in "iuf":
            raise InputError(f"{self.label}: each block must be a 1-D array of real numbers.")
        if self.array is None:
            self.buffer = np.empty(self.chunk, block.dtype.newbyteorder("="))
            self.array = create_array(
                self.node, {"sample": 0}, self.buffer.dtype, (self.chunk,), self.attributes
            )
        elif not np.can_cast(block.dtype, self.buffer.dtype):
            raise InputError(
                f"{self.label}: a block of {block.dtype} follows one of {self.buffer.dtype}. "
                "Give all blocks one type."
            )
        while len(block):
            count = min(len(block), self.chunk - self.held)
            self.buffer[self.held : self.held + count], block = block[:count], block[count:]
            self.held += count
            if self.held == self.chunk:
                self._flush()

    def close(self) -> None:
        if self.held:
            self._flush()
        if self.array is None or not self.array.shape[0]:
            raise InputError(f"{self.label} has no samples.")

    def write_all(self, blocks: Iterable[Any]) -> None:
        for block in blocks:
            self.append(block)
        self.close()

    def _flush(self) -> None:
        self.array.append(self.buffer[: self.held])
        self.held = 0
