"""Where the transmitter's periods fall among a recording's samples."""

from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import Array


@dataclass(frozen=True)
class Periods:
    """Consecutive periods. Period k holds samples ``first[k]`` up to ``first[k + 1]``.

    Attributes
    ----------
    first : int64 array, (n_period + 1,)
    lag : float array, (n_period + 1,)
        How far, in samples, each first sample lies after its period's start.
    """

    first: Array
    lag: Array

    @classmethod
    def from_edges(cls, edges: np.ndarray) -> "Periods":
        """Build from the periods' boundaries, as fractional sample numbers."""
        first = np.ceil(edges - 1e-4)  # rounding must not move a sample that is on an edge
        return cls(first.astype(np.int64), first - edges)

    def __len__(self) -> int:
        return len(self.first) - 1
