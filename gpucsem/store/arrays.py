"""Read arrays of the usual kinds straight from their chunks.

A 3-D survey has tens of thousands of them, and Zarr's general machinery takes a millisecond or two
for each where this takes a tenth. Any other layout is left to Zarr.
"""

import itertools
import math
import struct
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc, zstd

from gpucsem.errors import GpucsemError, InputError, read_failure
from gpucsem.location import Location, concurrently
from gpucsem.store import nodes, shards

_CRC_RESIDUE = 0x48674BC7  # the CRC32C of any data followed by their own, so none need be copied
NUMBERS = {
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    *("float32", "float64", "complex64", "complex128"),
}
_MOST_AT_ONCE = 2**29
_NAMED_NUMBERS = ("NaN", "Infinity", "-Infinity")
_TAILS = [[*first, *last] for first in ([], ["blosc"], ["zstd"]) for last in ([], ["crc32c"])]


def is_plain(codecs: Sequence[dict[str, Any]]) -> bool:
    """Tell whether these are little-endian bytes or text, then Blosc or zstd, then a checksum."""
    first, *others = codecs
    little = first.get("configuration", {}).get("endian", "little") == "little"
    return (
        first["name"] in ("bytes", "vlen-utf8") and little and [c["name"] for c in others] in _TAILS
    )


def plain_shards(metadata: dict[str, Any]) -> dict[str, Any] | None:
    """Return the configuration of an array's shards, if their chunks and index are `is_plain`."""
    shard = shards.configuration_of(metadata)
    return (
        shard if shard and is_plain(shard["codecs"]) and is_plain(shard["index_codecs"]) else None
    )


def decompress(data: bytes, codecs: Sequence[dict[str, Any]], out: np.ndarray | None = None) -> Any:
    """Undo all but the first of `is_plain` codecs, into `out` if given. Damage is a ValueError."""
    names = [codec["name"] for codec in codecs]
    checked = names[-1] == "crc32c"
    if checked and google_crc32c.value(data) != _CRC_RESIDUE:
        raise ValueError("wrong checksum")
    payload = memoryview(data)[: len(data) - 4 * checked]
    try:
        if "blosc" in names:
            decoded, _, stored = struct.unpack_from("<III", payload, 4)
            if stored != len(payload) or (out is not None and decoded != out.nbytes):
                raise ValueError("wrong size")  # Blosc would read past the end
            return blosc.decompress(payload, out)
        if "zstd" in names and out is not None and _zstd_size(payload) == out.nbytes:
            return zstd.decompress(payload, out)
        plain = zstd.decompress(payload) if "zstd" in names else payload
    except (RuntimeError, struct.error) as error:
        raise ValueError(str(error)) from None
    if out is None:
        return plain
    if len(plain) != out.nbytes:
        raise ValueError("wrong size")
    out[...] = np.frombuffer(plain, out.dtype).reshape(out.shape)
    return out


def _zstd_size(frame: memoryview) -> int | None:
    """Return the decoded size that a frame's header gives, if any (RFC 8878, 3.1.1.1)."""
    if len(frame) < 18 or frame[:4] != b"\x28\xb5\x2f\xfd":
        return None
    size_flag = frame[4] >> 6
    single_segment = frame[4] >> 5 & 1
    dictionary_flag = frame[4] & 3
    start = 5 + (not single_segment) + (0, 1, 2, 4)[dictionary_flag]
    length = (single_segment, 2, 4, 8)[size_flag]
    size = int.from_bytes(frame[start : start + length], "little") + 256 * (length == 2)
    return size if length else None


def open_stored(node: Location) -> "StoredArray":
    metadata = nodes.read_node(node)
    if metadata is None or "shape" not in metadata:
        raise InputError(f"The array {node} is missing. Add it, or restore it.")
    return StoredArray(node, metadata)


def read_array(node: Location) -> np.ndarray:
    """Read an array whole, naming it if that fails."""
    return open_stored(node).read()


class StoredArray:
    """An array whose metadata are known. Reading it names the array if that fails."""

    def __init__(self, node: Location, metadata: dict[str, Any]) -> None:
        self.node, self.metadata = node, metadata
        self.shape = tuple(metadata["shape"])
        self.attributes = metadata["attributes"]
        self.dimensions = tuple(metadata.get("dimension_names") or ())

    @cached_property
    def stored_rows(self) -> np.ndarray | None:
        return shards.stored_rows(self.metadata)

    def read(self, rows: Sequence[int] | None = None, spans: Sequence[slice] = ()) -> np.ndarray:
        """Return the array, or some rows and spans of the next axes. No file is read twice."""
        try:
            if rows is None and not spans and math.prod(self.shape) > _MOST_AT_ONCE:
                raise InputError(f"{self.node} has over {_MOST_AT_ONCE:,} values. Check its shape.")
            found = self._read_directly(rows, spans)
            if found is None:
                array = nodes.open_array(self.node, self.metadata)
                first = slice(None) if rows is None else list(rows)
                found = np.asarray(array.oindex[(first, *spans)] if self.shape else array[...])
        except GpucsemError:
            raise
        except Exception as error:  # each codec has its own errors
            raise read_failure(error, f"{self.node} is corrupt ({error}). Restore it.") from None
        return found

    def _dtype(self) -> np.dtype | None:
        kind = self.metadata["data_type"]
        if isinstance(kind, dict) and kind["name"] == "fixed_length_utf32":
            return np.dtype(f"<U{kind['configuration']['length_bytes'] // 4}")
        if kind == "string":
            return np.dtype(object)
        return np.dtype(kind).newbyteorder("<") if str(kind) in NUMBERS else None

    def _fill(self) -> Any:
        """Return the fill value if it is a plainly written number, and else None."""
        fill = self.metadata.get("fill_value")
        parts: list[Any] = fill if isinstance(fill, list) else [fill]
        if not all(isinstance(part, int | float) or part in _NAMED_NUMBERS for part in parts):
            return None
        numbers = [float(part) if isinstance(part, str) else part for part in parts]
        return complex(*numbers) if len(numbers) == 2 else numbers[0]

    def _read_directly(
        self, rows: Sequence[int] | None, spans: Sequence[slice]
    ) -> np.ndarray | None:
        metadata, dtype = self.metadata, self._dtype()
        grid, shard = metadata["chunk_grid"], plain_shards(metadata)
        codecs = shard["codecs"] if shard else metadata["codecs"]
        usual = (
            grid["name"] == "regular" and self.shape and not metadata.get("storage_transformers")
        )
        if dtype is None or not (usual and is_plain(codecs)):
            return None
        in_file = grid["configuration"]["chunk_shape"]
        chunk = shard["chunk_shape"] if shard else in_file
        per_file = [whole // part for whole, part in zip(in_file, chunk, strict=True)]
        wanted = np.arange(self.shape[0]) if rows is None else np.asarray(rows, int)
        sizes = itertools.zip_longest(self.shape[1:], spans, fillvalue=slice(None))
        others = [range(size)[span] for size, span in sizes]  # type: ignore[arg-type]
        out = np.empty((len(wanted), *map(len, others)), dtype)

        by_file: dict[tuple[int, ...], list[tuple[_Piece, ...]]] = {}
        axes = _row_pieces(wanted, chunk[0]), *map(_span_pieces, others, chunk[1:])
        for pieces in itertools.product(*axes):
            file = tuple(p.chunk // count for p, count in zip(pieces, per_file, strict=True))
            by_file.setdefault(file, []).append(pieces)

        def place(file: tuple[int, ...]) -> bool:
            chunks = self._chunks_of(file, shard, per_file)
            for pieces in by_file[file]:
                number = 0
                for piece, count in zip(pieces, per_file, strict=True):
                    number = number * count + piece.chunk % count
                if (data := chunks[number]) is not None:
                    if dtype.hasobject:
                        flat = VLenUTF8().decode(decompress(data, codecs))
                    else:  # into memory of the stated size, whatever the chunk's own header claims
                        flat = decompress(data, codecs, np.empty(math.prod(chunk), dtype))
                    values = flat.reshape(chunk)[tuple(piece.source for piece in pieces)]
                elif dtype.kind in "OU" or (values := self._fill()) is None:
                    return False
                out[tuple(piece.target for piece in pieces)] = values
            return True

        if not all(concurrently(place, by_file, self.node)):
            return None
        return out.astype(str) if dtype.hasobject else out

    def _chunks_of(
        self, index: tuple[int, ...], shard: dict[str, Any] | None, per_file: list[int]
    ) -> list[bytes | None]:
        """Return the chunks of one file as they are stored, with None for those that it lacks."""
        file, count = self.node / nodes.chunk_key(self.metadata, index), math.prod(per_file)
        must_be_there = nodes.must_hold(self.metadata, index[0])
        data = file.read() if must_be_there or self.stored_rows is None else None
        if data is None:
            if must_be_there:
                raise nodes.lost_chunk(file)
            return [None] * count
        if not shard:
            return [data]
        size = shards.index_size(shard, count)
        table = data[:size] if shards.has_index_first(shard) else data[-size:]
        places = decompress(table, shard["index_codecs"], np.empty((count, 2), "<u8")).tolist()
        return [None if at == shards.ABSENT else data[at : at + length] for at, length in places]


class _Piece(NamedTuple):
    """Along one axis: a chunk's number, a part of that chunk, and where in the output it goes."""

    chunk: int
    source: Any
    target: Any


def _row_pieces(wanted: np.ndarray, step: int) -> list[_Piece]:
    if len(wanted) and (np.diff(wanted) == 1).all():
        return _span_pieces(range(wanted[0], wanted[-1] + 1), step)
    numbers, within = np.divmod(wanted, step)
    return [
        _Piece(number, within[numbers == number], np.flatnonzero(numbers == number))
        for number in sorted(set(numbers.tolist()))
    ]


def _span_pieces(wanted: range, step: int) -> list[_Piece]:
    pieces = []
    for number in range(wanted.start // step, -(-wanted.stop // step) if wanted else 0):
        start, stop = max(wanted.start, number * step), min(wanted.stop, (number + 1) * step)
        source = slice(start - number * step, stop - number * step)
        pieces.append(_Piece(number, source, slice(start - wanted.start, stop - wanted.start)))
    return pieces
