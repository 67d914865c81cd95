"""The window of Myer et al. (2011): prewhiten, FFT each period, post-darken."""

from typing import Any

import numpy as np

from gpucsem.backend import array_module
from gpucsem.conventions import Array
from gpucsem.spectra.periods import Periods

_MOST_UNMIXED = 200


class FirstDifference:
    """Phasors of single periods, for one sample rate.

    With a whole number of samples per period, post-darkening divides each bin by the response
    of the difference (the paper's eq. 8). Otherwise the harmonics miss the FFT's bins and leak
    into each other by known amounts, which the same step undoes.
    """

    def __init__(self, length: float, harmonics: Any, xp: Any = np) -> None:
        self.count = round(length)
        wanted = np.asarray(harmonics)
        bins = np.union1d(wanted, np.arange(1, min(_MOST_UNMIXED, (self.count + 1) // 2)))
        waves = np.exp(-2j * np.pi * np.outer(bins, np.arange(self.count + 1)) / length)
        units = np.concatenate([waves.real, (1j * waves).real])
        spectra = np.fft.rfft(np.diff(units))[:, bins]
        unmix = np.linalg.inv(np.concatenate([spectra.real, spectra.imag], axis=1))
        at = np.searchsorted(bins, wanted)
        self.bins = xp.asarray(bins)
        self.post_darkening = xp.asarray(unmix[:, at] + 1j * unmix[:, len(bins) + at])
        self.angles = xp.asarray(2 * np.pi * wanted / length)

    def phasors(self, samples: Array, periods: Periods) -> Array:
        """Return peak phasors (n_period, n_harmonic), with phase from each period's start.

        `samples` begins at ``periods.first[0]`` and reaches two samples past the last period.
        """
        xp = array_module(samples)
        differences = xp.diff(samples.astype(np.float64))
        # cuFFT may mix the rows of a batch, so a NaN could spoil its neighbours too.
        finite = xp.isfinite(differences)
        index = (periods.first[:-1] - periods.first[0])[:, None] + xp.arange(self.count)
        spectra = xp.fft.rfft(xp.where(finite, differences, 0.0)[index], axis=-1)[:, self.bins]
        parts = xp.concatenate([spectra.real, spectra.imag], axis=1)
        parts = xp.where(finite[index].all(axis=1, keepdims=True), parts, np.nan)
        return parts @ self.post_darkening * xp.exp(1j * periods.lag[:-1, None] * self.angles)
