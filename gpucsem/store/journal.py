"""The outcomes of finished units of work, which let a run that was cut short go on."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from gpucsem.errors import StorageError
from gpucsem.location import Location, concurrently
from gpucsem.store.shards import with_checksum

Outcome = Mapping[str, Any]
"""Named arrays. One with the key "failure" is kept, but its unit does not count as finished."""


def pack(records: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """Join records of small arrays into one array of bytes, as an entry pays for each array."""
    arrays = [{key: np.asarray(value) for key, value in record.items()} for record in records]
    layout = [{k: (a.dtype.str, a.shape) for k, a in record.items()} for record in arrays]
    parts = [array.tobytes() for record in arrays for array in record.values()]
    return np.frombuffer(b"".join([json.dumps(layout).encode(), b"\n", *parts]), np.uint8)


def outcome_of(records: Sequence[Mapping[str, Any]]) -> Outcome:
    """Return that of a unit with a record for each receiver. It fails if one has a `failure`."""
    causes = [record["failure"] for record in records if record["failure"]]
    return {"packed": pack(records), **({"failure": causes[0]} if causes else {})}


def unpack(packed: np.ndarray) -> list[dict[str, Any]]:
    """Undo `pack`. An array without axes comes back as a Python value."""
    return [
        {key: array if array.ndim else array.item() for key, array in record.items()}
        for record in _arrays_in(packed.tobytes())
    ]


def _arrays_in(packed: bytes) -> list[dict[str, np.ndarray]]:
    header, _, data = packed.partition(b"\n")
    records, start = json.loads(header), 0
    for record in records:
        for key, (dtype, shape) in record.items():
            array = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape)
            record[key] = array.copy()
            start += array.nbytes
    return records


@dataclass(frozen=True)
class Journal:
    """Entries in `folder`, for the run whose id, `run`, is in the file `owner`."""

    folder: Location
    owner: Location
    run: bytes

    @classmethod
    def claim(cls, folder: Location, owner: Location, run: str) -> "Journal":
        owner.write(run.encode())
        return cls(folder, owner, run.encode())

    def check(self) -> None:
        """Call before writing, so that the workers of a superseded run stop."""
        if self.owner.read() != self.run:
            raise StorageError(
                f"This run no longer owns {self.owner}. Another run has taken the output over, "
                "or a worker sees other storage under that path."
            )

    @staticmethod
    def entry(*key: Any) -> str:
        return hashlib.sha256(json.dumps(key).encode()).hexdigest()[:24]

    def finished(self) -> set[str]:
        return set(self.folder.children())

    def has(self, entry: str) -> bool:
        return (self.folder / entry).read(0, 1) is not None

    def among(self, entries: Sequence[str]) -> set[str]:
        """Return those of some entries that it has."""
        return set(compress(entries, concurrently(self.has, entries, self.folder)))

    def save(self, entry: str, outcome: Outcome) -> None:
        """Record an outcome, after all else that its unit writes."""
        # Not np.savez: reading that calls `ast`, which Python 3.11 cannot do on two threads.
        name = f"{entry}.failed" if "failure" in outcome else entry
        (self.folder / name).write(with_checksum(pack([outcome]).tobytes()))

    def load(self, entry: str, keys: Sequence[str] | None = None) -> dict[str, np.ndarray]:
        """Return an entry's arrays, or some of them."""
        data = (self.folder / entry).read() or (self.folder / f"{entry}.failed").read()
        if not data or with_checksum(data[:-4]) != data:
            raise StorageError(
                f"{self.folder / entry} is lost or corrupt. Delete it, and run the command again."
            )
        (arrays,) = _arrays_in(data[:-4])
        return {key: arrays[key] for key in keys or arrays}

    def once(self, key: tuple[str, ...], action: Callable[[], object]) -> None:
        entry = self.entry(*key)
        if not self.has(entry):
            action()
            self.save(entry, {})
