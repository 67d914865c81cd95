"""The one pass over the samples: Fourier sums and a health check for each period.

For harmonic h with θ = 2πh / (samples per period), and j counted from `Basis.centre`, a period
gives Σ x e^{iθj} and Σ j x e^{iθj}. Any triangle window is a combination of these. Sums are in
float64, which holds a count of 2³¹ beside a noise of one count.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpucsem.backend import array_module
from gpucsem.backend.compiled import cpu_kernel
from gpucsem.backend.kernels import SAMPLE_TYPES, blocks_for, launch
from gpucsem.conventions import Array

KERNEL = Path(__file__).with_suffix(".cu")
_PERIODS_PER_BLOCK, _HARMONICS_PER_BLOCK = 16, 8  # as in the kernel

LOW, HIGH, FLAT, FLAT_TOP = range(4)
"""Columns of the health check: the extremes, whether the period has a constant stretch, and
the value of a flat-topped peak (NaN without one)."""


@dataclass(frozen=True)
class Basis:
    """The fixed weights of one sample rate, on the backend.

    Attributes
    ----------
    length : float
        Samples per period.
    core : int
        An even number of samples that every period has. The CPU folds these about their middle,
        which halves the arithmetic.
    angles : array, (n_harmonic + 1,)
        θ in radians per sample. The first is zero, for the weighted mean.
    table : array, (n_harmonic + 1, 4, n_sample)
        cos θj, sin θj, j cos θj and j sin θj.
    running : array, (n_harmonic + 1, 4, n_sample + 1)
        The sums of a constant 1, for each count of samples.
    """

    length: float
    core: int
    angles: Array
    table: Array
    running: Array

    @classmethod
    def build(cls, length: float, harmonics: Any, xp: Any = np) -> "Basis":
        core = max(math.floor(length - 0.01), 0) // 2 * 2
        angles = 2 * np.pi * np.array([0, *harmonics]) / length
        j = np.arange(math.ceil(length) + 2) - (core - 1) / 2
        cos, sin = np.cos(np.outer(angles, j)), np.sin(np.outer(angles, j))
        table = np.stack([cos, sin, j * cos, j * sin], axis=1)
        running = np.pad(table.cumsum(axis=-1), [(0, 0), (0, 0), (1, 0)])
        return cls(length, core, xp.asarray(angles), xp.asarray(table), xp.asarray(running))

    @property
    def centre(self) -> float:
        return (self.core - 1) / 2


def period_sums(samples: Array, first: Array, basis: Basis, sums: Array, health: Array) -> None:
    """Sum the periods of one channel.

    Parameters
    ----------
    samples : array, (n_sample,)
        In one of `SAMPLE_TYPES`, beginning with sample ``first[0]``.
    first : int64 array, (n_period + 1,)
    sums : float64 array, (n_period, n_harmonic + 1, 4)
        Output, in the order of `Basis.table`.
    health : float64 array, (n_period, 4)
        Output.
    """
    n_period, n_row = sums.shape[:2]
    stretch = max(16, basis.core // 16)
    if array_module(samples) is np:
        _period_sums(samples, first, basis.table, basis.core, stretch, sums, health)
        return
    blocks = blocks_for(n_period, _PERIODS_PER_BLOCK) * blocks_for(n_row, _HARMONICS_PER_BLOCK)
    launch(
        KERNEL, blocks, samples, first, basis.table, n_period, n_row, basis.table.shape[2],
        stretch, sums, health, sample_type=SAMPLE_TYPES[samples.dtype],
    )  # fmt: skip


@cpu_kernel
def _period_sums(
    samples: Array, first: Array, table: Array, core: int, stretch: int, sums: Array, health: Array
) -> None:
    # Four periods at a time share each load of the table, and the padded length needs no
    # scalar remainder loop.
    half, n_row = core // 2, table.shape[0]
    padded = (half + 15) // 16 * 16
    weights = np.zeros((n_row, 4, padded))
    for row in range(n_row):
        for column in range(4):
            for j in range(half):
                weights[row, column, j] = table[row, column, half + j]
    even, odd = np.zeros((4, padded)), np.zeros((4, padded))
    n_period = len(first) - 1
    for start in range(0, n_period, 4):
        group = min(4, n_period - start)
        for g in range(group):
            x = samples[first[start + g] - first[0] : first[start + g + 1] - first[0]]
            _fold(x[:half], x[half:core], even[g], odd[g])
            _check(x, stretch, health[start + g])
        for row in range(n_row):
            _dot_four(even, weights[row, 0], weights[row, 3], sums, start, group, row, 0, 3)
            _dot_four(odd, weights[row, 1], weights[row, 2], sums, start, group, row, 1, 2)
        for k in range(start, start + group):
            for j in range(core, first[k + 1] - first[k]):
                value = np.float64(samples[first[k] - first[0] + j])
                for row in range(n_row):
                    for column in range(4):
                        sums[k, row, column] += value * table[row, column, j]


@cpu_kernel
def _fold(before: Array, after: Array, even: Array, odd: Array) -> None:
    last = len(after) - 1
    for j in range(len(after)):
        # An unsigned index has no wrap-around check, so the loop vectorises.
        late, early = np.float64(after[j]), np.float64(before[np.uint64(last - j)])
        even[j] = late + early
        odd[j] = late - early


@cpu_kernel
def _dot_four(
    x: Array, u: Array, v: Array, sums: Array, start: int, group: int, row: int, cu: int, cv: int
) -> None:
    u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = 0.0
    for j in range(len(u)):
        u0 += x[0, j] * u[j]
        u1 += x[1, j] * u[j]
        u2 += x[2, j] * u[j]
        u3 += x[3, j] * u[j]
        v0 += x[0, j] * v[j]
        v1 += x[1, j] * v[j]
        v2 += x[2, j] * v[j]
        v3 += x[3, j] * v[j]
    for g in range(group):
        sums[start + g, row, cu] = (u0, u1, u2, u3)[g]
        sums[start + g, row, cv] = (v0, v1, v2, v3)[g]


@cpu_kernel
def _check(x: Array, stretch: int, health: Array) -> None:
    n = len(x)
    low = high = x[0]
    for j in range(n):
        low, high = min(low, x[j]), max(high, x[j])
    health[LOW], health[HIGH], health[FLAT], health[FLAT_TOP] = low, high, 0.0, np.nan

    # Constant: any of the aligned stretches, or the last one.
    size = min(stretch, n)
    for begin in range(0, n, size):
        at = min(begin, n - size)
        j = 1
        while j < size and (x[at + j] == x[at]) & (x[at + size - j] == x[at]):
            j += 1
        if j == size:
            health[FLAT] = 1.0

    # Flat-topped: three or more equal extremes in a row, reached by a step far larger than
    # rounding or noise would allow beside a true peak.
    extremes = np.int32(0)
    for j in range(n):
        extremes += np.int32((x[j] == low) | (x[j] == high))
    if extremes < 4:
        return
    steep = max(256.0 if low == np.floor(low) else 0.0, (health[HIGH] - health[LOW]) / 200)
    run = 1
    for j in range(1, n):
        if x[j] == x[j - 1]:
            run += 1
            continue
        if run >= 3 and j > run and (x[j - 1] == low or x[j - 1] == high):
            top = np.float64(x[j - 1])
            step = abs(top - x[j]) + abs(top - x[j - run - 1])
            if step > steep:
                health[FLAT_TOP] = top
        run = 1
