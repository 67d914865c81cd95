"""The spectrum of a receiver's noise, from a stretch of samples while the antenna is far away."""

from functools import lru_cache

import numpy as np

BAND_EDGES = np.geomspace(0.01, 100.0, 161)
"""In Hz. Each band is 6 % wide, which parts microseisms from a fundamental beside them."""
BANDS = np.sqrt(BAND_EDGES[:-1] * BAND_EDGES[1:])

SEGMENTS = 4  # in a stretch; with their overlap there are 7
_SEGMENT_PERIODS, _LEAST_SECONDS, _MOST_SAMPLES = 32, 128.0, 2**16
_LINE_WIDTH = 2.5  # bins on each side, within which a Hann window spreads the source's lines
_HANN_POWER = 3 / 8


def segment_samples(period: float, rate: float) -> int:
    """Return the length of a segment, for a source of this period in s and a rate in Hz."""
    return min(round(max(_SEGMENT_PERIODS * period, _LEAST_SECONDS) * rate), _MOST_SAMPLES) // 2 * 2


def noise_density(samples: np.ndarray, length: int, period: float, rate: float) -> np.ndarray:
    """Return the amplitude spectral density in each of `BANDS`, per √Hz, or NaN.

    It is Welch's, from segments of `length` samples, with the median of their powers so that no
    burst dominates it. The multiples of the source's frequency are left out.
    """
    taper, kept, bands, first, counts = _layout(length, period, rate)
    density = np.full(len(BANDS), np.nan)
    if not kept.size:
        return density
    # Single precision is far quicker, and enough once the offset is gone.
    centred = (samples - np.fmin.reduce(samples[:16])).astype(np.float32)
    segments = np.lib.stride_tricks.sliding_window_view(centred, length)[:: length // 2]
    spectra = np.fft.rfft((segments - segments.mean(axis=1, keepdims=True)) * taper, norm="ortho")
    power = np.abs(spectra.take(kept, axis=1)).astype(float) ** 2
    ranked = np.sort(np.add.reduceat(power, first, axis=1), axis=0)
    # The median of a mean of n exponential values lies 1/3n under their mean.
    density[bands] = ranked[len(ranked) // 2] / counts / (1 - 1 / (3 * np.maximum(counts / 2, 1)))
    return np.sqrt(2 * density / (rate * _HANN_POWER))


@lru_cache(maxsize=8)
def _layout(length: int, period: float, rate: float) -> tuple[np.ndarray, ...]:
    """Return the taper, the bins that count, and their bands with the first and count of each."""
    frequency = np.fft.rfftfreq(length, 1 / rate)
    from_line = np.abs(frequency - np.rint(frequency * period) / period) * length / rate
    band = np.searchsorted(BAND_EDGES, frequency) - 1
    kept = np.flatnonzero((from_line > _LINE_WIDTH) & (band >= 0) & (band < len(BANDS)))
    taper = np.hanning(length + 1)[:-1].astype(np.float32)
    return taper, kept, *np.unique(band[kept], return_index=True, return_counts=True)
