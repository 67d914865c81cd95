"""The one pass over the samples: Fourier sums and a health check for each period.

For harmonic h with θ = 2πh / (samples per period), and j counted from `Basis.centre`, a period
gives Σ x e^{iθj} and Σ j x e^{iθj}. Any triangle window is a combination of these. Sums are in
float64, which holds a count of 2³¹ beside a noise of one count.

`window_reference` says in plain NumPy what these sums and checks lead to, and how much faster.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpucsem.backend import array_module, to_host
from gpucsem.backend.compiled import cpu_kernel
from gpucsem.backend.kernels import SAMPLE_TYPES, blocks_for, launch
from gpucsem.backend.vectors import TILE_COLUMNS, TILE_ROWS, multiply_tile
from gpucsem.conventions import Array

KERNEL = Path(__file__).with_suffix(".cu")
_PERIODS_PER_BLOCK, _HARMONICS_PER_BLOCK = 16, 8  # as in the kernel
_GROUP, _VECTOR = TILE_COLUMNS // 2, 16  # harmonics and samples at a time, on the CPU
_U1, _U2, _U3 = np.arange(1, 4, dtype=np.uint64)
# The two steps beside a flat top must add up to more than this many counts, if samples are whole
# numbers, and to more than one part in so many of the period's range. As in the kernel.
_STEEP_COUNTS, _STEEP_PARTS = 256.0, 200

LOW, HIGH, FLAT, FLAT_TOP = range(4)
"""Columns of the health check: the extremes, how flat the period is, and the value of a
flat-topped peak (NaN without one)."""
CONSTANT, SMOOTH = 1, 2
"""Values of `FLAT` besides 0: a constant stretch, or else one that is a cubic but for rounding."""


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


shared_basis = lru_cache(maxsize=64)(Basis.build)
"""A host basis for a length and a tuple of harmonics, built once for all a receiver's tows."""


class Bases:
    """Several recordings' host bases in `each`. On a device, also their arrays, stacked there.

    Attributes
    ----------
    cores : int64 (n_recording,)
    shapes : (n_recording, 2)
        `Basis.centre` and `Basis.length`.
    angles, tables, running
        As in `Basis`, padded to the longest period.
    """

    def __init__(self, each: Sequence[Basis], xp: Any) -> None:
        self.each = each
        if xp is np:
            return
        longest = max(basis.table.shape[2] for basis in each)
        pads = [[(0, 0), (0, 0), (0, longest - basis.table.shape[2])] for basis in each]
        self.cores = xp.asarray(np.array([basis.core for basis in each], np.int64))
        self.shapes = xp.asarray(np.array([(basis.centre, basis.length) for basis in each], float))
        self.angles = xp.asarray(np.array([basis.angles for basis in each]))
        self.tables, self.running = (
            xp.asarray(
                np.array([np.pad(getattr(b, key), pad) for b, pad in zip(each, pads, strict=True)])
            )
            for key in ("table", "running")
        )

    @classmethod
    def of_one(cls, basis: Basis, xp: Any) -> "Bases":
        arrays = map(to_host, (basis.angles, basis.table, basis.running))
        return cls([Basis(basis.length, basis.core, *arrays)], xp)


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
    xp = array_module(samples)
    if xp is np:
        stretch = max(16, basis.core // 16)
        _period_sums(samples, first, basis.table, basis.core, stretch, sums, health)
        return
    whole = np.array([[0, 0, 0, 0, len(sums)]])
    period_sums_on_device(samples, whole, first, Bases.of_one(basis, xp), sums[None], health[None])


def period_sums_on_device(
    samples: Array, spans: np.ndarray, first: Array, bases: Bases, sums: Array, health: Array
) -> None:
    """Sum periods of many series in one launch. `sums` and `health` have an axis of series first.

    Parameters
    ----------
    spans : (n_span, 5), on the host
        The series; its recording; where in `samples` it starts; its first period, and one past
        its last.
    first : int64 array, (n_recording, n_period + 1)
    """
    _, n_period, n_row, _ = sums.shape
    blocks = blocks_for(n_period, _PERIODS_PER_BLOCK) * blocks_for(n_row, _HARMONICS_PER_BLOCK)
    inputs = (
        array_module(samples).asarray(spans.astype(np.int64)),
        first,
        bases.tables,
        bases.cores,
    )
    sizes = (n_period, n_row, bases.tables.shape[-1])
    kind = SAMPLE_TYPES[samples.dtype]
    launch(KERNEL, len(spans) * blocks, samples, *inputs, *sizes, sums, health, sample_type=kind)


@cpu_kernel
def _period_sums(
    samples: Array, first: Array, table: Array, core: int, stretch: int, sums: Array, health: Array
) -> None:
    half, n_row, n_period = core // 2, table.shape[0], len(first) - 1
    n_group = (n_row + _GROUP - 1) // _GROUP
    weights = np.zeros((n_group, 2, half, 2 * _GROUP))  # for the even part, and for the odd
    for row in range(n_row):
        group, at = row // _GROUP, row % _GROUP * 2
        for j in range(half):
            weights[group, 0, j, at] = table[row, 0, half + j]
            weights[group, 0, j, at + 1] = table[row, 3, half + j]
            weights[group, 1, j, at] = table[row, 1, half + j]
            weights[group, 1, j, at + 1] = table[row, 2, half + j]
    beyond = np.empty((table.shape[2] - core, 4 * n_row))  # for the samples past the core
    for j in range(len(beyond)):
        for column in range(4 * n_row):
            beyond[j, column] = table[column // 4, column % 4, core + j]
    flat = sums.reshape(n_period, 4 * n_row)
    even, odd = np.zeros((TILE_ROWS, half)), np.zeros((TILE_ROWS, half))
    a, b = np.empty((TILE_ROWS, TILE_COLUMNS)), np.empty((TILE_ROWS, TILE_COLUMNS))
    for start in range(0, n_period, TILE_ROWS):
        count = min(TILE_ROWS, n_period - start)
        for g in range(count):
            begin, n = first[start + g] - first[0], first[start + g + 1] - first[start + g]
            _fold(samples, begin + half, half, even, odd, g)
            k = start + g
            has_equal_samples = _extremes(samples, begin, n, health, k)
            low, high = health[k, LOW], health[k, HIGH]
            if has_equal_samples:
                health[k, FLAT_TOP] = _flat_top(samples, begin, n, low, high)
            if has_equal_samples and _has_constant_stretch(samples, begin, n, stretch):
                health[k, FLAT] = CONSTANT
            elif _has_smooth_stretch(samples, begin, n, low, high):
                health[k, FLAT] = SMOOTH
        for group in range(n_group):
            multiply_tile(even, weights, 2 * group, a)
            multiply_tile(odd, weights, 2 * group + 1, b)
            for g in range(count):
                for r in range(min(_GROUP, n_row - group * _GROUP)):
                    p, q = np.uint64(start + g), np.uint64(4 * (group * _GROUP + r))
                    flat[p, q], flat[p, q + _U3] = a[g, 2 * r], a[g, 2 * r + 1]
                    flat[p, q + _U1], flat[p, q + _U2] = b[g, 2 * r], b[g, 2 * r + 1]
        for k in range(start, start + count):
            for j in range(first[k + 1] - first[k] - core):
                value = np.float64(samples[first[k] - first[0] + core + j])
                for column in range(4 * n_row):
                    flat[k, column] += value * beyond[j, column]


# The next two loop over whole vectors and then over the last one again, which is far quicker
# than a scalar remainder. Unsigned indices have no wrap-around check, which lets them vectorise.


@cpu_kernel
def _fold(samples: Array, middle: int, half: int, even: Array, odd: Array, g: int) -> None:
    whole = half // _VECTOR * _VECTOR
    for begin, n in ((0, whole), (max(half - _VECTOR, 0), min(half, _VECTOR))):
        for i in range(n):
            j = begin + i
            late = np.float64(samples[np.uint64(middle + j)])
            early = np.float64(samples[np.uint64(middle - 1 - j)])
            even[g, np.uint64(j)], odd[g, np.uint64(j)] = late + early, late - early


@cpu_kernel
def _extremes(samples: Array, first: int, size: int, health: Array, k: int) -> bool:
    """Start a period's health with its extremes. Tell whether it may have three equal samples."""
    health[k, FLAT], health[k, FLAT_TOP] = 0.0, np.nan
    if size < 2 * _VECTOR + 2:
        low = high = samples[first]
        for i in range(first, first + size):
            low, high = min(low, samples[i]), max(high, samples[i])
        health[k, LOW], health[k, HIGH] = low, high
        return True
    low = min(samples[first + size - 2], samples[first + size - 1])
    high = max(samples[first + size - 2], samples[first + size - 1])
    triples, step = np.int32(0), 2 * _VECTOR
    for begin, n in ((first, (size - 2) // step * step), (first + size - 2 - step, step)):
        for i in range(n):
            j = np.uint64(begin + i)
            x = samples[j]
            low, high = min(low, x), max(high, x)
            triples = np.int32(
                triples | np.int32((x == samples[j + _U1]) & (x == samples[j + _U2]))
            )
    health[k, LOW], health[k, HIGH] = low, high
    return triples != 0


@cpu_kernel
def _has_smooth_stretch(samples: Array, first: int, n: int, low: float, high: float) -> bool:
    """Tell whether a period, or a quarter of a long one, has no noise: a gap that was filled in.

    Rounding to counts leaves 0.29 RMS, and a channel with 0.3 counts of noise has 0.42.
    """
    size = n if n < 1024 else n // 4
    if size < 16:
        return False
    rounding, other = 0.35, np.float64(samples[first + n // 3])
    if low != np.floor(low) or high != np.floor(high) or other != np.floor(other):
        rounding = max(abs(low), abs(high)) * (1.2e-7 if samples.itemsize == 4 else 1e-13)
    for begin in range(first, first + n - size + 1, size):
        if _is_cubic(samples, begin, size, rounding):
            return True
    return False


@cpu_kernel
def _is_cubic(x: Array, first: int, n: int, rounding: float) -> bool:
    """Tell whether n samples lie within `rounding`, in RMS, of their least-squares cubic."""
    for j in range(first, first + n - 4):  # which noise leaves within a step or two
        outer, inner = np.float64(x[j]) + x[j + 4], np.float64(x[j + 1]) + x[j + 3]
        if not abs(outer - 4 * inner + 6 * np.float64(x[j + 2])) <= 32 * rounding:
            return False
    # Gram's polynomials 1, t, t² - a and t³ - b t are orthogonal over the samples.
    a, b, origin = (n * n - 1) / 12, (3 * n * n - 7) / 20, np.float64(x[first])
    c0 = c1 = c2 = c3 = norm2 = norm3 = residual = 0.0
    for j in range(n):
        t, y = j - (n - 1) / 2, x[first + j] - origin
        p2, p3 = t * t - a, t * (t * t - b)
        c0, c1, c2, c3 = c0 + y, c1 + y * t, c2 + y * p2, c3 + y * p3
        norm2, norm3 = norm2 + p2 * p2, norm3 + p3 * p3
    for j in range(n):
        t, y = j - (n - 1) / 2, x[first + j] - origin
        fit = c0 / n + c1 / (n * a) * t + c2 / norm2 * (t * t - a) + c3 / norm3 * t * (t * t - b)
        residual += (y - fit) ** 2
    return residual <= (n - 4) * rounding**2


@cpu_kernel
def _has_constant_stretch(x: Array, first: int, n: int, stretch: int) -> bool:
    """Tell whether any of a period's aligned stretches, or its last one, has a single value."""
    size = min(stretch, n)
    for begin in range(0, n, size):
        at = first + min(begin, n - size)
        j = 1
        while j < size and (x[at + j] == x[at]) & (x[at + size - j] == x[at]):
            j += 1
        if j == size:
            return True
    return False


@cpu_kernel
def _flat_top(x: Array, first: int, n: int, low: float, high: float) -> float:
    """Return the value of a period's last flat-topped peak, or NaN if it has none.

    That is three or more equal extremes in a row, reached by a step far larger than rounding or
    noise would allow beside a true peak.
    """
    found = np.nan
    steep = max(_STEEP_COUNTS if low == np.floor(low) else 0.0, (high - low) / _STEEP_PARTS)
    # No step exceeds the range. This spares the search at long offsets, where samples often tie.
    if 2 * (high - low) <= steep:
        return found
    extremes = np.int32(0)
    for j in range(n):
        value = x[np.uint64(first + j)]
        extremes += np.int32((value == low) | (value == high))
    if extremes < 4:  # three at one extreme, and one at the other
        return found
    run = 1
    for j in range(first + 1, first + n):
        if x[j] == x[j - 1]:
            run += 1
            continue
        if run >= 3 and j - run > first and (x[j - 1] == low or x[j - 1] == high):
            top = np.float64(x[j - 1])
            step = abs(top - x[j]) + abs(top - x[j - run - 1])
            if step > steep:
                found = top
        run = 1
    return found
