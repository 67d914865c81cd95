"""Zarr's sharding codec, version 1.0: several chunks in one file, with an index of their places."""

from collections.abc import Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np

ABSENT = 2**64 - 1
"""The offset and the length of a chunk that a shard lacks."""
CODEC = "sharding_indexed"
STORED_ROWS = "stored_rows"
"""The attribute of an array that holds only some rows, such as "0-3 8-8". The rest is its fill."""


def described(chunk: Sequence[int], codecs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the codecs of an array whose shards hold chunks of this shape."""
    index = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
    configuration = {"chunk_shape": list(chunk), "codecs": codecs, "index_codecs": index}
    return [{"name": CODEC, "configuration": configuration | {"index_location": "start"}}]


def configuration_of(metadata: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return that of an array's shards, if they are its only codec."""
    codecs = metadata.get("codecs") or []
    return codecs[0]["configuration"] if [codec["name"] for codec in codecs] == [CODEC] else None


def index_size(configuration: Mapping[str, Any], count: int) -> int:
    """Return the bytes of two uint64 for each chunk, and perhaps of a checksum."""
    return 16 * count + 4 * (configuration["index_codecs"][-1]["name"] == "crc32c")


def has_index_first(configuration: Mapping[str, Any]) -> bool:
    return bool(configuration.get("index_location", "end") == "start")


def with_checksum(data: bytes) -> bytes:
    return data + google_crc32c.value(data).to_bytes(4, "little")


def joined(chunks: Sequence[bytes | None]) -> bytes:
    """Return the file of a `described` shard."""
    index, offset = np.full((len(chunks), 2), ABSENT, "<u8"), 16 * len(chunks) + 4
    for number, chunk in enumerate(chunks):
        if chunk is not None:
            index[number] = offset, len(chunk)
            offset += len(chunk)
    return b"".join([with_checksum(index.tobytes()), *filter(None, chunks)])


def rows_as_text(is_stored: np.ndarray) -> str:
    edges = np.flatnonzero(np.diff(is_stored, prepend=False, append=False)).reshape(-1, 2)
    return " ".join(f"{start}-{stop - 1}" for start, stop in edges.tolist())


def stored_rows(metadata: Mapping[str, Any]) -> np.ndarray | None:
    """Tell which rows an array of ours holds, or return None if it does not say.

    The attribute alone is not enough, as other programs copy it into arrays of their own. They put
    a shard's index last.
    """
    text, configuration = metadata["attributes"].get(STORED_ROWS), configuration_of(metadata)
    if not (isinstance(text, str) and configuration and has_index_first(configuration)):
        return None
    is_stored = np.zeros(metadata["shape"][0], bool)
    for span in text.split():
        first, last = map(int, span.split("-"))
        is_stored[first : last + 1] = True
    return is_stored
