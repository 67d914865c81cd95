"""A recording's values between its samples, and behind another sensor's response."""

from collections.abc import Callable

import numpy as np
from scipy import fft

HALF_WIDTH = 16
"""The samples on each side that enter a value."""
_KAISER = 9.0  # with that width, the error is under 10⁻⁴ up to 0.8 of the Nyquist frequency
_PHASES = 1024  # of a sample, to which positions are rounded: 0.07° at that frequency


def at_positions(samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate by a windowed sinc, at fractional sample numbers that rise by about 1.

    They must lie `HALF_WIDTH` inside the samples. NaN spreads as far, unless they are whole.
    """
    # A clock drifts slowly, so long stretches share one shift, and each is a convolution.
    shifts = np.round((positions - np.arange(len(positions))) * _PHASES).astype(np.int64)
    starts = np.flatnonzero(np.diff(shifts, prepend=shifts[0] - 1)).tolist()
    values = np.empty(len(positions))
    for start, stop in zip(starts, [*starts[1:], len(positions)], strict=True):
        whole, phase = divmod(int(shifts[start]), _PHASES)
        if not phase:
            values[start:stop] = samples[start + whole : stop + whole]
            continue
        lags = np.arange(1 - HALF_WIDTH, HALF_WIDTH + 1) - phase / _PHASES
        taps = np.sinc(lags) * np.i0(_KAISER * np.sqrt(1 - (lags / HALF_WIDTH) ** 2))
        stretch = samples[start + whole + 1 - HALF_WIDTH : stop + whole + HALF_WIDTH]
        values[start:stop] = np.correlate(stretch, taps / taps.sum())
    return values


def filtered(
    samples: np.ndarray, rate: float, response: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Apply a smooth `response` of frequencies in Hz, in exp(-iωt). Gaps of NaN stay gaps.

    The ends are wrong for as long as its impulse response lasts.
    """
    is_known = np.isfinite(samples)
    if not is_known.any():
        return samples
    numbers = np.arange(len(samples))
    bridged = np.interp(numbers, numbers[is_known], samples[is_known])
    trend = np.linspace(bridged[0], bridged[-1], len(samples))  # without which the ends would jump
    size = fft.next_fast_len(len(samples), real=True)
    gains = response(fft.rfftfreq(size, 1 / rate)).conj()
    changed = fft.irfft(gains * fft.rfft(bridged - trend, size), size)[: len(samples)]
    return np.where(is_known, changed + gains[0].real * trend, np.nan)
