"""Flag the periods that must not enter a stack: an all-zero stretch would win any robust fit."""

import numpy as np

from gpucsem.backend import array_module
from gpucsem.conventions import Array
from gpucsem.flags import DataFlag
from gpucsem.spectra.period_sums import FLAT, FLAT_TOP, HIGH, LOW

_AMPLITUDE_JUMP = 0.03
_OFF_FRACTION = 0.05


def screen_periods(sums: Array, health: Array, rails: Array, detect_flat: bool) -> Array:
    """Return `DataFlag` bits as int32 (n_channel, n_period).

    Parameters
    ----------
    sums, health : arrays, (n_channel, n_period, ...)
        From `period_sums`.
    rails : array, (n_channel, 2)
        The counts at or beyond which a channel clips, low and high.
    """
    xp = array_module(sums)
    low, high = health[..., LOW], health[..., HIGH]
    finite = xp.isfinite(sums[:, :, 0, 0])
    clipped = (low <= rails[:, :1]) | (high >= rails[:, 1:])
    flags = xp.where(finite, 0, int(DataFlag.NOT_FINITE))
    if detect_flat:
        # A flat top shows where a rail is; a period that only touches that value clips too.
        top = health[..., FLAT_TOP]
        ceiling = xp.where(top == high, top, -np.inf).max(axis=1, keepdims=True)
        floor = xp.where(top == low, top, np.inf).min(axis=1, keepdims=True)
        clipped = clipped | xp.isfinite(top) | (high == ceiling) | (low == floor)
        dead = (health[..., FLAT] > 0) & (~clipped | (low == high) | (top == 0))
        flags = flags | xp.where(dead & finite, int(DataFlag.DEAD), 0)
        clipped = clipped & ~dead
    return (flags | xp.where(clipped & finite, int(DataFlag.CLIPPED), 0)).astype(np.int32)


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
