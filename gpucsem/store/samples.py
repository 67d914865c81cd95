"""Read or write a long series in order, a whole chunk at a time. An absent chunk is lost data."""

import time
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from gpucsem.backend.kernels import SAMPLE_TYPES
from gpucsem.errors import GpucsemError, InputError, StorageError, read_failure
from gpucsem.location import Location
from gpucsem.store import nodes, shards
from gpucsem.store.arrays import NUMBERS, decompress, is_plain, plain_shards
from gpucsem.store.encodings import Packing

_AHEAD_BYTES, _AHEAD_CHUNKS = 2**23, 16  # of each channel
_NOTICEABLE = 0.004  # s of waiting for a local chunk, after which reads run ahead there too
_FETCHERS = ThreadPoolExecutor(64, "gpucsem-read")


class SampleReader:
    """A 1-D array of any chunking and codecs.

    Blosc, zstd and plain chunks, in shards or not, are decoded straight into place. Zarr decodes
    any others. Samples stay packed, as `packing` describes, but those that it calls missing are
    NaN.
    """

    def __init__(self, node: Location, label: str, metadata: dict[str, Any] | None = None) -> None:
        self.node, self.label = node, label
        try:
            self._describe(metadata or nodes.read_node(node) or {})
        except GpucsemError:
            raise
        except Exception as error:  # metadata can be wrong in any type, and zarr has more errors
            raise InputError(f"{label}: {node} is not a Zarr array ({error}).") from None
        self.held, self.buffer = -1, np.empty(0, self.dtype)
        self.last, self.waited = -1, False
        self.ahead: dict[int, Future | None] = {}
        self.shard_indices: dict[int, np.ndarray | None] = {}
        self.copy_start, self.copy = 0, np.empty(0)

    def _describe(self, metadata: dict[str, Any]) -> None:
        self.metadata = metadata
        kind = str(metadata["data_type"])
        grid = metadata["chunk_grid"]
        is_real = kind in (*NUMBERS, "float16") and not kind.startswith("complex")
        if len(metadata["shape"]) != 1 or not is_real:
            raise InputError(f"{self.label} must be a 1-D array of integers or floats.")
        if grid["name"] != "regular":
            raise InputError(
                f"{self.label} has {grid['name']} chunks. Store it in chunks of one length."
            )
        self.size = int(metadata["shape"][0])
        self.stored = np.dtype(kind)
        self.dtype = self.stored if self.stored in SAMPLE_TYPES else np.dtype(np.float64)
        self.packing = Packing.of(metadata, self.label)
        if self.packing.has_gaps and self.dtype.kind != "f":
            self.dtype = np.dtype(np.float32 if self.stored.itemsize < 4 else np.float64)
        in_file = self.chunk = int(grid["configuration"]["chunk_shape"][0])
        self.codecs, self.shard = metadata["codecs"], plain_shards(metadata)
        if self.shard:
            self.codecs, self.chunk = self.shard["codecs"], int(self.shard["chunk_shape"][0])
        if self.chunk < 1 or in_file % self.chunk:
            raise ValueError("its chunks have no usable length")
        self.per_file = in_file // self.chunk
        self.direct = is_plain(self.codecs) and not metadata.get("storage_transformers")
        self._file(0)  # so that an unknown encoding of chunk names is refused here
        if not self.direct:
            self.array = nodes.open_array(self.node, metadata)

    def expect(self, stop: int) -> None:
        """Let reads run ahead of `read_into`, up to this sample."""
        self.last = (min(stop, self.size) - 1) // self.chunk

    def copy_in_passing(self, start: int, count: int) -> np.ndarray:
        """Return an array of NaN that gets these samples when they are read for another reason."""
        self.copy_start, self.copy = start, np.full(count, np.nan)
        if self.held >= 0:
            self._copy_from(self.held, self.buffer)
        return self.copy

    def _copy_from(self, index: int, chunk: np.ndarray) -> None:
        origin = index * self.chunk
        begin = max(self.copy_start, origin)
        end = min(self.copy_start + len(self.copy), origin + self.chunk, self.size)
        if begin < end:
            part = chunk[begin - origin : end - origin]
            self.copy[begin - self.copy_start : end - self.copy_start] = part

    def read_into(self, start: int, out: np.ndarray) -> None:
        """Fill `out` with the samples from `start` on."""
        stop = start + len(out)
        for index in range(start // self.chunk, (stop - 1) // self.chunk + 1):
            origin = index * self.chunk
            begin = max(start, origin)
            end = min(stop, origin + self.chunk)
            target = out[begin - start : end - start]
            if end - begin == self.chunk and index != self.held:
                self._decode(index, target)
            else:
                target[:] = self.view(begin, end)

    def view(self, start: int, stop: int) -> np.ndarray:
        """Lend samples that lie in one chunk, until the next read."""
        index, offset = divmod(start, self.chunk)
        if self.held != index:
            if not self.buffer.size:
                self.buffer = np.empty(self.chunk, self.dtype)
            self.held = -1  # in case the decoding fails halfway
            self._decode(index, self.buffer)
            self.held = index
        return self.buffer[offset : offset + stop - start]

    def request(self, index: int) -> None:
        """Start fetching the expected chunks from this one on, as far as memory allows."""
        depth = min(max(_AHEAD_BYTES // (self.chunk * self.dtype.itemsize), 1), _AHEAD_CHUNKS)
        if self.direct and self.node.is_local and not self.waited:
            return  # the file cache keeps up
        for later in range(index, min(index + depth, self.last + 1)):
            if later not in self.ahead and later != self.held:
                # A hint to the kernel costs less than a thread, and no memory.
                # A shard's index is read here, so that the threads do not each fetch it.
                table = self.shard_index(later // self.per_file) if self.shard else None
                part = () if table is None else table[later % self.per_file].tolist()
                hinted = self.direct and self._file(later).prefetch(*part)
                self.ahead[later] = None if hinted else _FETCHERS.submit(self._fetch, later)

    def _file(self, index: int) -> Location:
        return self.node / nodes.chunk_key(self.metadata, [index // self.per_file])

    def shard_index(self, number: int) -> np.ndarray | None:
        if number not in self.shard_indices:
            self.shard_indices[number] = self._read_shard_index(number)
        return self.shard_indices[number]

    def _read_shard_index(self, number: int) -> np.ndarray | None:
        """Return the offset and length (per_file, 2) of a shard's chunks, or None if it is lost."""
        assert self.shard
        codecs = self.shard["index_codecs"]
        file = self._file(number * self.per_file)
        size = shards.index_size(self.shard, self.per_file)
        data = file.read(0, size) if shards.has_index_first(self.shard) else file.read(-size)
        if data is None:
            return None
        try:
            return decompress(data, codecs, np.empty((self.per_file, 2), "<u8"))
        except ValueError as error:
            raise self._corrupt(number * self.per_file, error) from None

    def _fetch(self, index: int) -> bytes | np.ndarray:
        """Return a chunk as it is stored if it is decoded here, or else decoded."""
        file, data = self._file(index), None
        if not self.direct:
            return self._through_zarr(index)
        if not self.shard:
            data = file.read()
        elif (table := self.shard_index(index // self.per_file)) is not None:
            offset, length = table[index % self.per_file].tolist()
            data = None if offset == shards.ABSENT else file.read(offset, offset + length)
        if data is None:
            raise self._absent(index)
        return data

    def _through_zarr(self, index: int) -> np.ndarray:
        part = slice(index * self.chunk, (index + 1) * self.chunk)
        if not self._file(index).exists():
            raise self._absent(index)
        try:
            values = self.array[part]
            if any(codec["name"] == shards.CODEC for codec in self.metadata["codecs"]):
                # Whatever codecs wrap a shard, only what it lacks follows the fill value.
                other = self.metadata | {"fill_value": int(self.array.fill_value == 0)}
                if not np.array_equal(values, nodes.open_array(self.node, other)[part], True):
                    raise self._absent(index)
        except StorageError:
            raise
        except Exception as error:  # each codec has its own errors
            raise self._corrupt(index, error) from None
        return values

    def _absent(self, index: int) -> StorageError:
        return StorageError(
            f"{self.label}: chunk {index} is absent ({self._file(index)}). Restore it."
        )

    def _corrupt(self, index: int, error: Exception) -> StorageError:
        cause = f"{self._file(index)}: {error}"
        return read_failure(error, f"{self.label}: chunk {index} is corrupt ({cause}). Restore it.")

    def _decode(self, index: int, out: np.ndarray) -> None:
        pending = self.ahead.pop(index, None)
        self.request(index + 1)
        begin, busy = time.perf_counter(), time.thread_time()
        data = pending.result() if pending else self._fetch(index)
        self.waited |= time.perf_counter() - begin - (time.thread_time() - busy) > _NOTICEABLE
        if isinstance(data, np.ndarray):
            out[: len(data)] = data
        else:
            self._decompress(index, data, out)
        if self.packing.has_gaps:
            self.packing.mask(out, self.stored)
        self._copy_from(index, out)

    def _decompress(self, index: int, data: bytes, out: np.ndarray) -> None:
        try:
            if self.dtype == self.stored:
                decompress(data, self.codecs, out)
            else:
                out[:] = decompress(data, self.codecs, np.empty(self.chunk, self.stored))
        except ValueError as error:
            raise self._corrupt(index, error) from None


class SampleWriter:
    """Gathers blocks of any length into whole chunks. Each file is written once."""

    def __init__(self, node: Location, label: str, attributes: dict[str, Any], chunk: int) -> None:
        self.node, self.label, self.attributes, self.chunk = node, label, attributes, chunk
        self.buffer, self.held, self.written = np.empty(0), 0, 0

    def append(self, block: Any) -> None:
        if np.ma.is_masked(block):
            raise InputError(f"{self.label}: give missing samples as NaN, not under a mask.")
        block = np.asarray(block)
        if block.ndim != 1 or block.dtype.kind not in "iuf":
            raise InputError(f"{self.label}: each block must be a 1-D array of real numbers.")
        if not self.buffer.size:
            self.buffer = np.empty(self.chunk, block.dtype.newbyteorder("="))
        elif not np.can_cast(block.dtype, self.buffer.dtype):
            raise InputError(
                f"{self.label}: a block of {block.dtype} follows one of {self.buffer.dtype}. "
                "Give all blocks one type."
            )
        while len(block):
            count = min(len(block), self.chunk - self.held)
            self.buffer[self.held : self.held + count] = block[:count]
            block = block[count:]
            self.held += count
            if self.held == self.chunk:
                self._flush()

    def close(self) -> None:
        """Write the last chunk, and then the metadata, which only now know the length."""
        if self.held:
            self._flush()
        if not self.written:
            raise InputError(f"{self.label} has no samples.")
        size, chunks = {"sample": self.written}, (self.chunk,)
        nodes.define_array(self.node, size, self.buffer.dtype, chunks, self.attributes)

    def write_all(self, blocks: Iterable[Any]) -> None:
        for block in blocks:
            self.append(block)
        self.close()

    def _flush(self) -> None:
        number = self.written // self.chunk
        nodes.write_chunk(self.node, (number,), self.buffer[: self.held], (self.chunk,))
        self.written, self.held = self.written + self.held, 0
