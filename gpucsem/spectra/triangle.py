"""The default window: a triangle two periods wide, less its weighted mean.

Its spectrum has a double zero at zero frequency and at every other harmonic, so linear drift
and the amplitude slopes of a moving source drop out. The weights follow the true sample times.
"""

import math
from pathlib import Path

import numpy as np

from gpucsem.backend import array_module
from gpucsem.backend.compiled import cpu_kernel
from gpucsem.backend.kernels import blocks_for, launch
from gpucsem.conventions import Array
from gpucsem.spectra.period_sums import Bases, Basis
from gpucsem.spectra.periods import Periods

KERNEL = Path(__file__).with_suffix(".cu")
NEIGHBOUR_CORRELATION = 0.25
"""Of the noise in overlapping triangles."""


def triangle(sums: Array, periods: Periods, basis: Basis, gain: Array, source: Array) -> Array:
    """Join the rising half of each period to the falling half of the next.

    Parameters
    ----------
    sums : array, (n_channel, n_period, n_harmonic + 1, 4)
        From `period_sums`.
    gain : complex array, (n_channel, n_harmonic)
    source : complex array, (n_period - 1, n_harmonic)
        Two factors on the result: the calibration, and one over the source moment.

    Returns
    -------
    complex array, (n_period - 1, n_channel, n_harmonic)
        Peak phasors, with phase from the start of a period.
    """
    one = Periods(periods.first[None], periods.lag[None])
    return triangles(sums, one, Bases.of_one(basis, array_module(sums)), gain[None], source)[0]


def triangles(sums: Array, periods: Periods, bases: Bases, gain: Array, source: Array) -> Array:
    """Do what `triangle` does for several recordings, whose channels follow each other in `sums`.

    `periods`, `gain` and the result have an axis of recordings first.
    """
    xp, (n_recording, n_channel, n_harmonic) = array_module(sums), gain.shape
    n_period = sums.shape[1]
    windows = xp.empty((n_recording, n_period - 1, n_channel, n_harmonic), np.complex128)
    if xp is np:
        for n, basis in enumerate(bases.each):
            own = (sums[n * n_channel : (n + 1) * n_channel], periods.first[n], periods.lag[n])
            weights = (basis.angles, basis.running, gain[n], source, basis.centre, basis.length)
            _triangle(*own, *weights, windows[n])
        return windows
    inputs = (sums, periods.first, periods.lag, bases.angles, bases.running, gain, source)
    sizes = (n_recording, n_channel, n_period, n_harmonic + 1, bases.running.shape[-1])
    blocks = blocks_for(n_recording * (n_period - 1) * n_harmonic)
    launch(KERNEL, blocks, *inputs, bases.shapes, *sizes, windows)
    return windows


@cpu_kernel
def _join(a: Array, b: Array, c: Array, d: Array, weights: Array) -> complex:
    """Combine plain (a, c) and j-weighted (b, d) sums of a period and of the next."""
    rise_at, fall_at, turn, next_turn = weights
    return turn * (b + rise_at * a) + next_turn * (fall_at * c - d)


@cpu_kernel
def _triangle(
    sums: Array, first: Array, lag: Array, angles: Array, running: Array, gain: Array,
    source: Array, centre: float, length: float, windows: Array,
) -> None:  # fmt: skip
    n_channel, n_period, n_row, _ = sums.shape
    turns, mean = np.empty((2, n_row), np.complex128), np.empty(n_channel)
    constants, shape = np.empty(n_row, np.complex128), (0, 0, 0.0, 0.0)
    for k in range(n_period):
        for row in range(1, n_row):
            if k > 0 and lag[k] == lag[k - 1]:
                turns[k % 2, row] = turns[1 - k % 2, row]
            else:
                phase = angles[row] * (centre + lag[k])
                turns[k % 2, row] = complex(math.cos(phase), math.sin(phase))
        if k == 0:
            continue
        w, n, m = k - 1, first[k] - first[k - 1], first[k + 1] - first[k]
        rise_at, fall_at = centre + lag[w], length - centre - lag[k]
        changed, shape = (n, m, rise_at, fall_at) != shape, (n, m, rise_at, fall_at)
        plain = (rise_at, fall_at, 1.0, 1.0)
        total = _join(running[0, 0, n], running[0, 2, n], running[0, 0, m], running[0, 2, m], plain)
        for c in range(n_channel):
            x = _join(sums[c, w, 0, 0], sums[c, w, 0, 2], sums[c, k, 0, 0], sums[c, k, 0, 2], plain)
            mean[c] = x / total
        for row in range(1, n_row):
            weights = (rise_at, fall_at, turns[w % 2, row], turns[k % 2, row])
            if changed:
                constants[row] = _join(
                    complex(running[row, 0, n], running[row, 1, n]),
                    complex(running[row, 2, n], running[row, 3, n]),
                    complex(running[row, 0, m], running[row, 1, m]),
                    complex(running[row, 2, m], running[row, 3, m]),
                    weights,
                )
            constant = constants[row]
            factor = source[w, row - 1] * (2 / total)
            for c in range(n_channel):
                joined = _join(
                    complex(sums[c, w, row, 0], sums[c, w, row, 1]),
                    complex(sums[c, w, row, 2], sums[c, w, row, 3]),
                    complex(sums[c, k, row, 0], sums[c, k, row, 1]),
                    complex(sums[c, k, row, 2], sums[c, k, row, 3]),
                    weights,
                )
                windows[w, c, row - 1] = (joined - mean[c] * constant) * factor * gain[c, row - 1]
