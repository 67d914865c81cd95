"""Flag the periods that must not enter a stack: an all-zero stretch would win any robust fit.

`window_reference.period_flags_plainly` has the rule for one period in plain NumPy.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from gpucsem.backend.compiled import cpu_kernel
from gpucsem.backend.kernels import blocks_for, launch
from gpucsem.conventions import Array
from gpucsem.flags import DataFlag
from gpucsem.spectra.period_sums import FLAT, FLAT_TOP, HIGH, LOW

KERNEL = Path(__file__).with_suffix(".cu")
_NOT_RECORDED, _NOT_FINITE = int(DataFlag.NOT_RECORDED), int(DataFlag.NOT_FINITE)
_CLIPPED, _DEAD = int(DataFlag.CLIPPED), int(DataFlag.DEAD)
_AMPLITUDE_JUMP = 0.03
_OFF_FRACTION = 0.05


class Screen:
    """Flags the windows of consecutive blocks, each of which begins with a stack.

    A flat top shows where a rail is, and a period that only touches that value clips too. A rail
    counts from the stack that shows it until one shows another, wherever the blocks are cut.

    Parameters
    ----------
    rails : (n_series, 2)
        The counts at or beyond which a channel is known to clip, low and high.
    shape : (n_recording, n_channel)
    overlap : int
        The periods in a window, less one.
    size : int
        The windows in a stack.
    detect_flat : int
        0 for none, or the highest `FLAT` that counts as dead. True is `CONSTANT`.
    """

    def __init__(
        self,
        rails: np.ndarray,
        shape: tuple[int, int],
        overlap: int,
        size: int,
        detect_flat: int,
        xp: Any,
    ) -> None:
        self.xp, self.shape, self.size = xp, shape, size
        self.options = (overlap, size, int(detect_flat))  # in the order of both kernels
        self.rails, self.learnt = xp.asarray(rails), xp.asarray(np.full(rails.shape, np.nan))

    def flags(
        self, sums: Array, health: Array, recorded: np.ndarray, source_flags: np.ndarray
    ) -> Array:
        """Return `DataFlag` bits as int32 (n_recording, n_window, n_channel).

        `sums` and `health` are from `period_sums`, by series. `recorded` (n_series, 2) has the
        start and stop of the periods that they hold, and `source_flags` is over windows.
        """
        xp, (n_recording, n_channel), n_window = self.xp, self.shape, len(source_flags)
        flags = xp.empty((n_recording, n_window, n_channel), np.int32)
        source = xp.asarray(np.ascontiguousarray(source_flags, np.int32))
        inputs = (sums, health, xp.asarray(recorded), self.rails, source)
        if xp is np:
            _screen(*inputs, *self.options, self.learnt, flags)
            return flags
        by_stack = xp.empty((len(sums), blocks_for(n_window, self.size), 2))
        sizes = (n_channel, *sums.shape[1:3])
        launch(KERNEL, len(sums), *inputs, *sizes, *self.options, self.learnt, flags, by_stack)
        return flags


@cpu_kernel
def _period_flags(
    total: float,
    health: tuple[float, float, float, float],
    rails: tuple[float, float],
    learnt: tuple[float, float],
    detect_flat: int,
) -> int:
    """Takes tuples, as counting references to views of arrays would cost most of its time."""
    if not math.isfinite(total):
        return _NOT_FINITE
    low, high, flat, top = health
    clipped = low <= rails[0] or high >= rails[1]
    if detect_flat:
        clipped = clipped or math.isfinite(top) or low == learnt[0] or high == learnt[1]
        if 0 < flat <= detect_flat and (not clipped or low == high or top == 0):
            return _DEAD
    return _CLIPPED if clipped else 0


@cpu_kernel
def _screen(
    sums: Array,
    health: Array,
    recorded: Array,
    rails: Array,
    source_flags: Array,
    overlap: int,
    size: int,
    detect_flat: int,
    learnt: Array,
    flags: Array,
) -> None:
    """The twin of screening.cu."""
    _, n_window, n_channel = flags.shape
    bits = np.empty(size + overlap, np.int32)
    for series in range(len(sums)):
        begin, end, channel_health = recorded[series, 0], recorded[series, 1], health[series]
        known, seen = (rails[series, 0], rails[series, 1]), learnt[series]
        for start in range(0, n_window, size):
            stop = min(start + size, n_window)
            lower, upper = np.inf, -np.inf
            for k in range(max(start, begin), min(stop + overlap, end)):
                if channel_health[k, FLAT_TOP] == channel_health[k, LOW]:
                    lower = min(lower, channel_health[k, LOW])
                if channel_health[k, FLAT_TOP] == channel_health[k, HIGH]:
                    upper = max(upper, channel_health[k, HIGH])
            seen[0] = lower if math.isfinite(lower) else seen[0]
            seen[1] = upper if math.isfinite(upper) else seen[1]
            for k in range(start, stop + overlap):
                bits[k - start] = _NOT_RECORDED
                if begin <= k < end:
                    low, high = channel_health[k, LOW], channel_health[k, HIGH]
                    own = (low, high, channel_health[k, FLAT], channel_health[k, FLAT_TOP])
                    bits[k - start] = _period_flags(
                        sums[series, k, 0, 0], own, known, (seen[0], seen[1]), detect_flat
                    )
            for w in range(start, stop):
                joined = source_flags[w] | bits[w - start] | bits[w - start + overlap]
                flags[series // n_channel, w, series % n_channel] = joined


def source_is_off(current: np.ndarray) -> np.ndarray:
    """Tell which windows of current phasors (n_window, n_harmonic) have no steady source.

    These are the weak ones, and those beside a jump, where the earth is not in a steady state.
    """
    power = sum(np.einsum("wh,wh->w", part, part) for part in (current.real, current.imag))
    amplitude = np.nan_to_num(np.sqrt(power), posinf=0.0)
    full = np.sort(amplitude)[-min(5, len(amplitude))]
    off = amplitude <= _OFF_FRACTION * full
    jump = np.abs(np.diff(amplitude))
    steady = jump[~off[1:] & ~off[:-1]]
    limit = max(_AMPLITUDE_JUMP * full, 8 * np.median(steady) if steady.size else 0.0)
    jumps = (jump > limit) & (np.minimum(amplitude[1:], amplitude[:-1]) > 0)
    off[1:] |= jumps
    off[:-1] |= jumps
    return off
