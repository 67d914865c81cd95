"""Weights for a stack from the noise that is there, in plain NumPy. The kernels are tested by it.

Equal weights are best in white noise, but let a peak beside a harmonic leak in. So each series of
windows gets an autoregressive model of its noise for each spell of about half an hour, and its
stacks are fitted again by generalised least squares wherever that pays. The method is our own;
docs/theory.md has its equations. prewhitening.cu repeats the constants below.
"""

import numpy as np

from gpucsem.spectra.stack_reference import CLEAR_CURVATURE, OUTLIER, USED

ORDER = 8
"""Of the model, at most: enough to null two peaks, as swell and its mirror image are."""
GROUP_WINDOWS, SPELL_GROUPS = 60, 8
"""The signal is a cubic over a group of whole stacks. A spell's model costs about 1 % in noise."""
SIGNAL_TERMS = 4
SLOW_WEIGHT = 3.0
"""So many polynomials are taken out of a group, and as many more are added in their place with
this weight. It is measured: on eight peaks it makes sigma about right, where 1 leaves 0.8 of it."""
FEWEST_ROWS = 20
"""Of a group's windows whose `ORDER` predecessors are all in use, for the group to be measured."""

STRONG, STRONG_IF_CURVED = 2000.0, 30.0
"""Values over sigma, beyond which residuals may be the signal's own. Its noise no longer matters
at the first. At the second, a stack that needed its parabola is not measured."""
TESTED_LAGS, COLOURED = 3, 4.5
"""Noise is coloured if one of so many correlations is so many standard errors from white."""
LEAST_GAIN, MISSTATED = 1.15, 1.5
"""Ratios of variances. New weights must gain the first, or else sigma must err by the second."""
PLAUSIBLE = 2.0
"""A stack's noise over the model's, up to which its outliers were only that noise. Chance passes it
in 3 of 1000 stacks of 15. They are then taken back, as a gap lets a peak leak in."""
FULLEST_REFLECTION = 0.999999  # which keeps the model of a pure line stable


def group_stacks(size: int) -> int:
    """Return how many stacks of `size` windows make a group."""
    return -(-GROUP_WINDOWS // size)


def prewhiten_plainly(
    series: np.ndarray,
    use: np.ndarray,
    value: np.ndarray,
    sigma: np.ndarray,
    spread: np.ndarray,
    correlation: float,
    width: float,
) -> None:
    """Fit one spell of one channel's one harmonic again, in place, if that pays.

    Parameters
    ----------
    series, use : (n_stack, size)
        The windows' phasors, and whether the robust stack has them as `USED`, as `OUTLIER` or not.
    value, sigma, spread : (n_stack,)
        As in `gpucsem.spectra.stack.Stacks`.
    correlation, width : float
        As for `gpucsem.spectra.stack.stack_windows`.
    """
    size, strength = series.shape[1], np.abs(value) / sigma
    is_signal = strength > np.where(spread == 0, STRONG_IF_CURVED, STRONG)
    step, used = group_stacks(size), use == USED
    groups, stated = [], []
    for start in range(0, len(series), step):
        stacks = slice(start, start + step)
        lagged = _lagged(series[stacks].ravel(), used[stacks].ravel())
        if len(lagged[0]) >= FEWEST_ROWS and not is_signal[stacks].any():
            groups.append(lagged)
            stated += sigma[stacks][np.isfinite(sigma[stacks])].tolist()
    if not (groups and _is_coloured(groups, correlation)):
        return

    n_row = sum(len(rows) for rows, _ in groups)
    products = np.sum([_lag_products(*group) for group in groups], axis=0)
    reflections, innovation = _lattice(products, n_row)
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    covariance = innovation * autocovariance(reflections, size)[apart]
    plain = covariance.mean()
    weighted = _fit(np.zeros(size), np.ones(size, bool), covariance, width)[1]
    misstated = np.mean(np.square(stated)) / plain
    if plain < LEAST_GAIN * weighted and 1 / MISSTATED < misstated < MISSTATED:
        return
    for k in np.flatnonzero((strength <= STRONG) & (used.sum(axis=1) > 3)):
        value[k], gain, spread[k], scale = _fit(series[k], use[k] >= OUTLIER, covariance, width)
        if scale > PLAUSIBLE:
            value[k], gain, spread[k], scale = _fit(series[k], used[k], covariance, width)
        sigma[k] = np.sqrt(gain * scale)


def _lagged(series: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the windows that have all their predecessors, and (row, lag) the phasors of those."""
    rows = np.array([w for w in range(ORDER, len(series)) if used[w - ORDER : w + 1].all()], int)
    return rows, series[rows[:, None] - np.arange(ORDER + 1)]


def _polynomials(rows: np.ndarray) -> np.ndarray:
    """Return (row, degree) polynomials of time that are orthonormal over the rows."""
    scaled = (rows - rows.mean()) / np.ptp(rows)
    return np.linalg.qr(np.vander(scaled, 2 * SIGNAL_TERMS, increasing=True))[0]


def _is_coloured(groups: list[tuple[np.ndarray, np.ndarray]], correlation: float) -> bool:
    """Compare the first correlations with those of white noise, less what the cubics take."""
    products, pairs = np.zeros((2, TESTED_LAGS + 1))
    for rows, lagged in groups:
        cubic = _polynomials(rows)[:, :SIGNAL_TERMS]
        residual = dict(zip(rows, lagged[:, 0] - cubic @ (cubic.T @ lagged[:, 0]), strict=True))
        for lag in range(TESTED_LAGS + 1):
            both = [w for w in rows if w - lag in residual]
            products[lag] += sum((residual[w] * residual[w - lag].conjugate()).real for w in both)
            pairs[lag] += len(both)
    taken = (1 + 2 * correlation) * SIGNAL_TERMS * len(groups) / pairs[0]
    white = (np.array([1, correlation, 0, 0]) - taken) / (1 - taken) * pairs / pairs[0]
    return bool((np.abs(products / products[0] - white) > COLOURED / np.sqrt(2 * pairs[0])).any())


def _lag_products(rows: np.ndarray, lagged: np.ndarray) -> np.ndarray:
    """Return the real products (lag, lag) of a group's noise.

    Taking the signal's cubic out also takes the slowest noise, so the next four polynomials stand
    in for it. All lags are treated alike, so a filter that nulls a peak nulls it in both.
    """
    parts = _polynomials(rows).T @ lagged
    signal, slow = parts[:SIGNAL_TERMS], parts[SIGNAL_TERMS:]
    return (
        lagged.conj().T @ lagged - signal.conj().T @ signal + SLOW_WEIGHT * slow.conj().T @ slow
    ).real


def _lattice(products: np.ndarray, n_row: int) -> tuple[np.ndarray, float]:
    """Return the model's reflection coefficients, and the variance of its innovations' parts.

    This is Burg's recursion, taken from the products (Makhoul 1977), and so it is stable. The
    order is that of Schwarz's criterion, and the coefficients beyond it are 0.
    """
    forward = np.eye(ORDER + 1)[0]
    reflections, powers = [], [products[0, 0]]
    for order in range(1, ORDER + 1):
        backward = np.roll(forward[::-1], order - ORDER)
        both = forward @ products @ forward + backward @ products @ backward
        reflection = -2 * (forward @ products @ backward) / both
        reflections.append(np.clip(reflection, -FULLEST_REFLECTION, FULLEST_REFLECTION))
        forward = forward + reflections[-1] * backward
        powers.append(max(forward @ products @ forward, 1e-12 * powers[0]))
    n_value = 2 * n_row
    order = int(np.argmin(n_value * np.log(powers) + np.log(n_value) * np.arange(ORDER + 1)))
    return np.where(np.arange(ORDER) < order, reflections, 0.0), powers[order] / n_value


def autocovariance(reflections: np.ndarray, n_lag: int) -> np.ndarray:
    """Return that of the model with innovations of variance 1, by Levinson's recursion."""
    power = 1 / np.prod(1 - reflections**2)
    values, coefficients = [power], np.zeros(0)
    for reflection in np.pad(reflections, (0, n_lag)):
        values.append(-reflection * power - coefficients @ values[:0:-1])
        coefficients = np.append(coefficients + reflection * coefficients[::-1], reflection)
        power *= 1 - reflection**2
    return np.array(values[:n_lag])


def _fit(
    series: np.ndarray, used: np.ndarray, covariance: np.ndarray, width: float
) -> tuple[complex, float, float, float]:
    """Return a stack's value, variance by the model and spread, and its noise over the model's.

    As in the robust stack, the value is the line's at the centre, or the parabola's where the
    curvature is clear.
    """
    time, y = (np.arange(len(series)) - (len(series) - 1) / 2)[used], series[used]
    precision = np.linalg.inv(covariance[np.ix_(used, used)])

    def solved(degree: int) -> tuple[np.ndarray, np.ndarray]:
        powers = np.vander(time, degree + 1, increasing=True)
        inverse = np.linalg.inv(powers.T @ precision @ powers)
        return inverse @ powers.T @ precision, inverse

    (to_line, of_line), (to_parabola, of_parabola) = solved(1), solved(2)
    coefficients = to_parabola @ y
    residual = y - np.vander(time, 3, increasing=True) @ coefficients
    scale = (residual.conj() @ precision @ residual).real / (2 * (len(y) - 3))
    if abs(coefficients[2]) ** 2 > CLEAR_CURVATURE**2 * scale * of_parabola[2, 2]:
        at_centre = np.array([1, 0, -width])
        return at_centre @ coefficients, at_centre @ of_parabola @ at_centre, 0.0, scale
    return to_line[0] @ y, of_line[0, 0], to_line[0] @ time**2 + width, scale
