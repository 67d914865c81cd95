"""How a tow's large arrays are cut into files, when they are written a receiver at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucsem.conventions import COMPLEX_NAN
from gpucsem.data.gather import ARRAYS
from gpucsem.flags import DataFlag
from gpucsem.location import Location, concurrently
from gpucsem.store import nodes, results, shards
from gpucsem.store.results import MUTED_FIELD, Block, Variables

MOST_ROWS = 4
"""Receivers in a shard. Batches of this many never share a file, whatever the layout."""
_FEWEST_UNITS = 128  # a shard has one writer, so a small survey has small ones, to fill a node
_MOST_SOURCES = 1440
_ARRAYS = ARRAYS | {MUTED_FIELD: (np.complex128, COMPLEX_NAN)}
_SEPARATOR = "."  # which makes far fewer folders than "/"


def shard_rows(n_pair: int) -> int:
    """Return how many receivers share a file, in a survey of so many receivers times tows."""
    return next((rows for rows in (MOST_ROWS, 2) if n_pair >= rows * _FEWEST_UNITS), 1)


@dataclass(frozen=True)
class TowLayout:
    """A chunk holds one receiver, and a file the chunks of `rows` consecutive ones.

    Attributes
    ----------
    block_shape : (n_source, n_frequency, n_component)
    is_stored : bool (n_receiver,)
        The others cost nothing, and read as missing, with the flag `absent_as`.
    """

    name: str
    block_shape: tuple[int, ...]
    rows: int
    is_stored: np.ndarray
    absent_as: DataFlag = DataFlag.NOT_RECORDED

    @property
    def chunk(self) -> tuple[int, ...]:
        sources = results.slab_sources((len(self.is_stored), *self.block_shape))
        if sources < self.block_shape[0]:  # so that `separate` can divide it evenly
            sources -= sources % 8
        return (1, min(sources, _MOST_SOURCES), *self.block_shape[1:])

    @property
    def is_sharded(self) -> bool:
        return self.rows > 1 or not self.is_stored.all()

    def create(
        self,
        root: Location,
        variables: Variables,
        attributes: Mapping[str, Any],
        has_muted_field: bool = False,
    ) -> None:
        """Store the tow's coordinates, and create the arrays that `write` fills."""
        node, sizes = results.create_tow_table(root, self.name, variables, attributes)
        names = _ARRAYS if has_muted_field else ARRAYS
        concurrently(
            lambda key: nodes.write_metadata(node / key, self._metadata(key, sizes)), names, node
        )

    def _metadata(self, name: str, sizes: Mapping[str, int]) -> dict[str, Any]:
        dtype, missing = _ARRAYS[name]
        in_file, described = (self.rows, *self.chunk[1:]), results.data_attributes(name)
        metadata = nodes.array_metadata(sizes, dtype, in_file, described, _SEPARATOR)
        if self.is_sharded:
            metadata["codecs"] = shards.described(self.chunk, metadata["codecs"])
        if not self.is_stored.all():
            fill = int(self.absent_as) if name == "flags" else missing
            fill = "NaN" if np.isnan(fill) else fill
            metadata["fill_value"] = [fill, fill] if np.dtype(dtype).kind == "c" else fill
            rows = shards.rows_as_text(self.is_stored)
            metadata["attributes"] = described | {shards.STORED_ROWS: rows}
        return metadata

    def write(self, root: Location, blocks: Mapping[int, Block]) -> None:
        """Store receivers' arrays by row. All stored rows of a file must come in one call."""
        sources, names = self.chunk[1], list(next(iter(blocks.values()), ()))
        files = [
            (name, shard, part)
            for name in names
            for shard in sorted({row // self.rows for row in blocks})
            for part in range(-(-self.block_shape[0] // sources))
        ]

        def encoded(name: str, row: int, part: int) -> bytes | None:
            if row not in blocks:
                return None
            values = blocks[row][name][None, part * sources : (part + 1) * sources]
            return nodes.encoded(values.astype(_ARRAYS[name][0], copy=False), self.chunk)

        def write(file: tuple[str, int, int]) -> None:
            name, shard, part = file
            rows = range(shard * self.rows, (shard + 1) * self.rows)
            chunks = [encoded(name, row, part) for row in rows]
            data = shards.joined(chunks) if self.is_sharded else chunks[0]
            assert data
            key = _SEPARATOR.join(map(str, ("c", shard, part, 0, 0)))
            (root / "tows" / self.name / name / key).write(data)

        concurrently(write, files, root)

    def stored_among(self, rows: range) -> Sequence[int]:
        return [row for row in rows if row < len(self.is_stored) and self.is_stored[row]]
