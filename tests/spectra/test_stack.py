import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.checks.kernels import windows_of
from gpucsem.flags import DataFlag
from gpucsem.spectra.stack import remove_curvature_bias, stack_windows


def stack(windows, size, method="robust", flags=None, correlation=0.0, width=0.0):
    flags = np.zeros(windows.shape[:2], np.int32) if flags is None else flags
    return stack_windows(windows, flags, size, method, correlation, width)


@pytest.mark.parametrize("size", [4, 7, 15, 33])
def test_mean_and_median_have_detrended_errors(size):
    time = np.arange(size)
    values = np.random.default_rng(size).normal(size=(size, 2)) @ [1, 1j] + 3 * time
    residual = values - np.polyval(np.polyfit(time, values, 1), time)
    error = np.sqrt((np.abs(residual) ** 2).sum() / 2 / (size - 2) / size)
    mean, median = (stack(values[:, None, None], size, method) for method in ("mean", "median"))
    assert_allclose([mean.value.item(), mean.sigma.item()], [values.mean(), error])
    assert_allclose(median.value.item(), np.median(values.real) + 1j * np.median(values.imag))
    assert_allclose(median.sigma.item(), error * np.sqrt(np.pi / 2))


@pytest.mark.parametrize(("length", "bursts", "limit"), [(250, 0, 1.1), (312.5, 30, 1.2)])
def test_noise_is_near_the_bound_and_sigma_is_honest(length, bursts, limit):
    random, size, count = np.random.default_rng(5), 15, 400
    edges = length * np.arange(size * count + 2)
    noise = random.normal(size=(2, int(edges[-1]) + 9))
    noise += np.cumsum(random.normal(size=noise.shape), axis=1) * 0.005
    for start in random.integers(0, noise.shape[1] - 125, bursts * count // 60):
        noise[:, start : start + 125] += random.normal(0, 100, (2, 125))
    windows, flags = windows_of(noise, edges, [1, 3, 5, 7])
    stacks = stack(windows, size, flags=flags, correlation=0.25, width=1 / 6)
    true_error = np.sqrt((np.abs(stacks.value) ** 2).mean(axis=(0, 1)) / 2)
    assert (true_error < limit * np.sqrt(2 / (size * length))).all()
    assert_allclose(np.sqrt((stacks.sigma**2).mean(axis=(0, 1))), true_error, rtol=0.1)


def test_sigma_stays_honest_while_curvature_sinks_into_the_noise():
    time = np.arange(15 * 80)[:, None, None]
    noise = np.random.default_rng(6).normal(size=(len(time), 4, 25, 2)) @ [1, 1j]
    stacks = stack(1e6 * np.exp((-1 + 1j) * time / 100) + noise, 15)
    remove_curvature_bias(stacks, 15)
    truth = 1e6 * np.exp((-1 + 1j) * time[7::15] / 100)
    scores = np.sqrt((np.abs((stacks.value - truth) / stacks.sigma) ** 2).mean(axis=(1, 2)) / 2)
    assert scores.max() < 1.35
    assert (stacks.count == 15).all()


def test_too_few_windows_give_nan_and_exact_data_no_zero_sigma():
    flags = np.zeros((15, 2), np.int32)
    flags[3:, 0] = DataFlag.DEAD
    stacks = stack(np.ones((15, 2, 1), complex), 15, flags=flags)
    assert np.isnan(stacks.value[0, 0, 0])
    assert stacks.flags[0].tolist() == [DataFlag.DEAD | DataFlag.TOO_FEW_WINDOWS, 0]
    assert stacks.sigma[0, 1, 0] > 0
