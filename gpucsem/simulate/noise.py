"""White noise, red noise, bursts, the steps of electrodes, and the sea's peaks."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from gpucsem.conventions import COMPONENTS
from gpucsem.simulate.scenario import NoiseModel, PeakModel

_BURST_SECONDS, _SPELL_SECONDS = 2.0, 240.0
_KNOTS = 3.0  # of a peak's envelope, in a standard deviation of the kernel that smooths it
_STEPS, _PEAKS = 100, 101  # which number their own random streams, apart from the channels'


def unit_noise(
    model: NoiseModel, rate: float, sizes: list[int], seed: list[int], channel: int
) -> Iterator[np.ndarray]:
    """Yield blocks of noise whose white part has a standard deviation of 1.

    The red part is a random walk with the white part's power at `red_corner` Hz. Bursts strike
    all channels of one `seed` at the same times.
    """
    shared = np.random.default_rng(seed)
    of_channel = np.random.default_rng([*seed, channel + 1])
    of_steps = np.random.default_rng([*seed, _STEPS, channel])
    steps_per_hour = model.steps_per_hour if COMPONENTS[channel][0] == "E" else 0.0
    peaks = [
        _peak(peak, sum(sizes) / rate, [*seed, _PEAKS, number], channel)
        for number, peak in enumerate(model.peaks)
    ]
    level, first = 0.0, 0
    for size in sizes:
        walk = level + np.cumsum(of_channel.standard_normal(size)) * (
            2 * np.pi * model.red_corner / rate
        )
        for start in of_steps.integers(
            0, size, of_steps.poisson(steps_per_hour * size / rate / 3600)
        ):
            walk[start:] += model.step_size * of_steps.standard_normal()
        level = walk[-1]
        noise = of_channel.standard_normal(size) + walk
        for start in shared.integers(
            0, size, shared.poisson(model.bursts_per_hour * size / rate / 3600)
        ):
            burst = noise[start : start + round(_BURST_SECONDS * rate)]
            burst += model.burst_size * of_channel.standard_normal(len(burst))
        for peak in peaks:
            noise += peak((first + np.arange(size)) / rate)
        first += size
        yield noise


def _peak(
    model: PeakModel, seconds: float, seed: list[int], channel: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Return one channel's noise as a function of time in s: a carrier with a random envelope."""
    shared, own = np.random.default_rng(seed), np.random.default_rng([*seed, channel + 1])
    # A Gaussian kernel of width t gives a power spectrum of width 1 / (2√2 π t).
    step = 1 / (2 * np.sqrt(2) * np.pi * model.width * _KNOTS)
    knots = np.arange(-4, seconds / step + 5) * step
    real, imaginary = (shared if model.polarised else own).standard_normal((2, len(knots)))
    envelope = gaussian_filter1d(real + 1j * imaginary, _KNOTS, mode="wrap", truncate=6)
    envelope *= model.size * np.sqrt(2 * np.sqrt(np.pi) * _KNOTS)
    if model.polarised:
        envelope *= np.sqrt(2) * np.cos(own.uniform(0, 2 * np.pi))
    spells = np.arange(-1, seconds / _SPELL_SECONDS + 2) * _SPELL_SECONDS
    is_on = shared.random(len(spells)) < model.share
    smooth = CubicSpline(knots, envelope)

    def at(time: np.ndarray) -> np.ndarray:
        carrier = np.exp(2j * np.pi * model.frequency * time)
        return (smooth(time) * carrier).real * np.interp(time, spells, is_on)

    return at
