"""Stacks of pure noise, whose values are therefore their errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.data.gather import sigma_in_a_fit
from gpucsem.spectra.noise_spectrum import BANDS, noise_density
from gpucsem.spectra.prewhitening import prewhiten
from gpucsem.spectra.slow_noise import match_sigma_to_scatter
from gpucsem.spectra.stack import Stacks, stack_into

pytestmark = pytest.mark.quick
SIZE, N_STACK = 15, 960
BOUND = SIZE**-0.5


def noise(seed, centre=0.0, width=np.inf):
    """Return windows whose parts have an RMS of 1, in a band of cycles a window."""
    real, imaginary = np.random.default_rng(seed).standard_normal((2, SIZE * N_STACK))
    shape = np.exp(-(((np.fft.fftfreq(len(real)) - centre) / width) ** 2) / 4)
    return np.fft.ifft((real + 1j * imaginary) * shape, norm="ortho") / np.sqrt(np.mean(shape**2))


def stacked(series, prewhitened=True):
    windows, shape = series.reshape(1, -1, 1, 1), (N_STACK, 1, 1)
    stacks = Stacks.within(np.empty(Stacks.words(shape)), shape)
    used = stack_into(stacks, windows[0], np.zeros((len(series), 1), np.int32), "robust", 0, 1 / 12)
    if prewhitened:
        prewhiten(windows, used[None], stacks, 0, 1 / 12)
    return stacks


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2) / (2 if np.iscomplexobj(values) else 1))


def test_white_noise_keeps_its_equal_weights():
    plain, stacks = stacked(noise(0), False), stacked(noise(0))
    assert_allclose(stacks.value, plain.value)
    assert not match_sigma_to_scatter(stacks, ["E"]).any()
    assert np.mean(stacks.sigma == plain.sigma) > 0.9


def test_swell_is_kept_out_only_while_it_runs():
    is_rough = np.arange(SIZE * N_STACK) >= SIZE * N_STACK // 2
    series = noise(0) + 50 * noise(1, 0.4, 0.03) * is_rough
    plain, stacks, half = stacked(series, False), stacked(series), N_STACK // 2
    assert_allclose(stacks.value[:half], plain.value[:half])
    assert rms(plain.value[half:]) > 5 * BOUND
    assert rms(stacks.value[half:]) < 1.25 * BOUND
    assert rms(stacks.sigma[half:]) == pytest.approx(rms(stacks.value[half:]), rel=0.15)


def test_bursts_are_still_rejected_under_swell():
    series = noise(0) + 20 * noise(1, 0.4, 0.03)
    series[100::331] += 3000
    assert rms(stacked(series).value) < 1.4 * BOUND


def test_a_strumming_line_enters_sigma_and_the_correlation_of_neighbours():
    series = noise(0) + 2 * noise(1, 0.008, 0.001)
    assert rms(stacked(series, False).sigma) < 0.2 * rms(stacked(series, False).value)
    stacks = stacked(series)
    neighbours = match_sigma_to_scatter(stacks, ["E"])
    assert rms(stacks.sigma) == pytest.approx(rms(stacks.value), rel=0.15)
    assert neighbours.item() == pytest.approx(np.cos(2 * np.pi * 0.008 * SIZE), abs=0.1)


def test_a_signal_that_rises_and_falls_is_no_noise():
    time = np.linspace(-1, 1, SIZE * N_STACK)
    stacks = stacked(noise(0) + 1e4 * np.exp((8j - 12) * np.abs(time)))
    match_sigma_to_scatter(stacks, ["E"])
    assert np.quantile(stacks.sigma[np.abs(time[::SIZE]) > 0.02], 0.98) < 1.6 * BOUND


def test_a_fit_counts_correlated_stacks_for_what_their_mean_is_worth():
    covariance = 0.6 ** np.abs(np.subtract.outer(np.arange(2000), np.arange(2000)))
    expected = [np.sqrt(2000 * covariance.mean()), 1]
    assert_allclose(sigma_in_a_fit(np.ones(2), np.array([0.6, -0.4])), expected, rtol=1e-3)


def test_the_spectrum_has_the_noise_and_not_the_source_or_a_burst():
    time = np.arange(2**15) / 50
    samples = np.random.default_rng(0).normal(7, 3, len(time)) + 1e3 * np.sin(1.5 * np.pi * time)
    samples[1000:1100] *= 100
    density = noise_density(samples, 6400, 4.0, 50.0) / (3 / np.sqrt(25))
    assert np.nanmedian(density[BANDS > 3]) == pytest.approx(1, abs=0.06)
    assert np.nanmax(density) < 2
    assert np.isnan(density[BANDS > 27]).all()
