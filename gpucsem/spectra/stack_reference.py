"""One stack of windows in plain NumPy. The CPU and CUDA kernels are tested against it.

"mean" and "median" are the stacks of Myer et al. (2011), with their errors from the residuals of a
linear trend. "robust" is our own. stack.cu repeats the constants below.
"""

from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import COMPLEX_NAN

REFITS = 3
QUARTILE_FACTOR = 3.0
"""The scale is at most this times the lower quartile, as bursts can hit over half of a stack.
In Gaussian noise the median is 2.4 times that quartile, so this then has little effect."""

LIMIT_TERMS = (1.44, 4.3, 5.8)
"""A window is dropped if its mean score over n series exceeds a + b/√n + c/n.

In Gaussian noise a squared residual over its median is exponential, with a mean of 1/ln 2 = 1.44.
The mean of n has a standard deviation of 1.44/√n, and b is three of those. c allows for the skew,
so that noise alone passes the limit in at most 1 of 1000 windows, whatever n is.
"""
LEAST_LIMIT = 4.0
"""With many series the limit would come near the mean, which the scales are too noisy for."""
SHORT_STACK = 12
"""Under so many windows the scales are noisier still, and the limit grows in proportion."""

LARGEST_CUBIC = 0.05**2
"""Of the squared field: the most that is put down to the cubic term, and not to an outlier."""
LEAST_UNEXPLAINED = 0.05
"""The least share of a window's noise that is taken to remain in its residual."""
CLEAR_CURVATURE = 6.0
"""Standard errors, beyond which the parabola's lack of bias is worth its greater noise."""
OUTLIER, USED = 1, 2
"""What the kernels say of a window that has no flag. Any other is 0."""
NOISE_FLOOR, TINY = 1e-12, 1e-200  # which keep the sigma of exact data, and of zeros, above 0


@dataclass(frozen=True)
class Stack:
    """One row of `gpucsem.spectra.stack.Stacks`, over (channel, harmonic) or over channels."""

    value: np.ndarray
    sigma: np.ndarray
    correlation: np.ndarray
    spread: np.ndarray
    count: np.ndarray


def stack_plainly(
    windows: np.ndarray, valid: np.ndarray, method: str, correlation: float, width: float
) -> Stack:
    """Stack complex `windows` (size, n_channel, n_harmonic), where `valid` (size, n_channel).

    `method`, `correlation` and `width` are as for `gpucsem.spectra.stack.stack_windows`.
    """
    size, n_channel, n_harmonic = windows.shape
    fewest = max(3, -(-size // 3))
    valid = valid & (valid.sum(axis=0) >= fewest)
    windows = np.where(valid[..., None], windows, 0)
    used = _without_outliers(windows, valid, fewest) if method == "robust" else valid

    value = np.full((n_channel, n_harmonic), COMPLEX_NAN)
    sigma = np.full(value.shape, np.nan)
    spread, with_next = np.zeros((2, *value.shape))
    residual = np.zeros(windows.shape, complex)
    for c in np.flatnonzero(used.any(axis=0)):
        estimate = _estimate(windows[:, c], used[:, c], method, correlation, width)
        value[c], sigma[c], spread[c], residual[used[:, c], c] = estimate

    cross = (residual[:, :-1] * residual[:, 1:].conj()).real.sum(axis=0)
    norms = np.linalg.norm(residual, axis=0)
    np.divide(cross, norms[:-1] * norms[1:], out=with_next[:-1], where=norms[:-1] * norms[1:] > 0)
    return Stack(value, sigma, with_next, spread, used.sum(axis=0))


def _times(size: int) -> np.ndarray:
    """Return each window's time from the stack's centre, in windows."""
    return np.arange(size) - (size - 1) / 2


def _polynomial_fit(used: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return 1, t, … (size, n_term), and the matrix from the used windows to their coefficients."""
    degree = min(degree, used.sum() - 2)
    powers = np.vander(_times(len(used)), degree + 1, increasing=True)
    return powers, np.linalg.pinv(powers[used])


def _without_outliers(windows: np.ndarray, valid: np.ndarray, fewest: int) -> np.ndarray:
    """Score each window over all channels and harmonics, as a burst hits them all, and refit."""
    size, _, n_harmonic = windows.shape
    voters = np.maximum(n_harmonic * valid.sum(axis=1), 1)
    limit = LIMIT_TERMS[0] + LIMIT_TERMS[1] / np.sqrt(voters) + LIMIT_TERMS[2] / voters
    limit = np.maximum(limit, LEAST_LIMIT) * max(1.0, SHORT_STACK / size)

    used = valid
    for refit in range(REFITS):
        score = np.zeros(size)
        for c in np.flatnonzero(valid.any(axis=0)):
            if refit == 0:
                power = _power_about_medians(windows[:, c], valid[:, c])
                least_scale = np.zeros(n_harmonic)
            else:
                power, least_scale = _power_about_parabola(windows[:, c], used[:, c])
            ranked = np.sort(power[valid[:, c]], axis=0)
            scale = np.minimum(
                np.median(ranked, axis=0), QUARTILE_FACTOR * ranked[len(ranked) // 4]
            )
            scale = np.maximum(scale, least_scale)
            score += valid[:, c] * (power / np.where(scale > TINY, scale, np.inf)).sum(axis=1)
        kept = valid & (score / voters <= limit)[:, None]
        used = np.where(kept.sum(axis=0) >= max(fewest, 4), kept, valid)
    return used


def _power_about_medians(series: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return squared residuals from a median slope and level, which no burst can drag."""
    size = len(series)
    lag = max(1, size // 4)
    power = np.zeros(series.shape)
    for part in (series.real, series.imag):
        steps = np.sort(((part[lag:] - part[:-lag]) / lag)[valid[lag:] & valid[:-lag]], axis=0)
        slope = np.zeros(part.shape[1])
        if len(steps):
            quartiles_agree = steps[len(steps) // 4] * steps[-1 - len(steps) // 4] >= 0
            slope = np.where(quartiles_agree, np.median(steps, axis=0), 0.0)
        levelled = part - np.outer(_times(size), slope)
        power += (levelled - np.median(levelled[valid], axis=0)) ** 2
    return power


def _power_about_parabola(series: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return squared residuals of equal variance, and the scale below which none is an outlier.

    Near the source a parabola leaves a cubic. For a field that changes by a share ε from the
    centre to the end of the stack, that is about ε³/2 of the field.
    """
    powers, to_coefficients = _polynomial_fit(used, 2)
    weights = powers @ to_coefficients
    leverage = (weights**2).sum(axis=1)
    variance = np.where(used, np.maximum(1 - leverage, LEAST_UNEXPLAINED), 1 + leverage)
    power = np.abs(series - weights @ series[used]) ** 2 / variance[:, None]

    middle = np.abs(series[used].mean(axis=0)) ** 2
    slope = (_polynomial_fit(used, 1)[1] @ series[used])[1]
    change = np.abs(slope * (len(series) - 1) / 2) ** 2 / np.where(middle > 0, middle, np.inf)
    return power, middle * np.minimum(change**3 / 4, LARGEST_CUBIC)


def _estimate(
    series: np.ndarray, used: np.ndarray, method: str, correlation: float, width: float
) -> tuple[np.ndarray, ...]:
    """Return one channel's value, sigma and spread (n_harmonic,), and its used residuals."""
    time, y = _times(len(series))[used], series[used]
    covariance = np.eye(len(time)) + correlation * (np.abs(time[:, None] - time) == 1)
    powers, to_coefficients = _polynomial_fit(used, 2 if method == "robust" else 1)
    to_residual = np.eye(len(time)) - powers[used] @ to_coefficients
    residual = to_residual @ y
    variance = (np.abs(residual) ** 2).sum(axis=0) / (2 * np.trace(to_residual @ covariance))

    line = _polynomial_fit(used, 1)[1][0]  # the weights that give the line's value at the centre
    value = line @ y
    gain = np.full(y.shape[1], line @ covariance @ line)
    spread = np.full(y.shape[1], line @ time**2 + width)
    if method == "median":
        value += np.median(y.real, axis=0) + 1j * np.median(y.imag, axis=0) - y.mean(axis=0)
        gain *= np.pi / 2
    if len(to_coefficients) == 3:
        constant, _, curve = to_coefficients
        parabola = constant - width * curve  # as each window has averaged t² over its own width
        curve_variance = variance * (curve @ covariance @ curve)
        is_curved = np.abs(curve @ y) ** 2 > CLEAR_CURVATURE**2 * curve_variance
        value[is_curved] = (parabola @ y)[is_curved]
        gain[is_curved] = parabola @ covariance @ parabola
        spread[is_curved] = 0.0
    floor = (NOISE_FLOOR * np.abs(value)) ** 2 + TINY
    return value, np.sqrt(np.maximum(variance * gain, floor)), spread, residual
