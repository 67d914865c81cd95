"""The CPU twin of prewhitening.cu. Read `prewhitening_reference` first, which has the method.

A Kalman filter takes the place of the reference's inverse covariance: it turns a stack with any
gaps into independent innovations, in a time that grows only with the stack's length.
"""

import math

import numpy as np

from gpucsem.backend.compiled import cpu_kernel
from gpucsem.conventions import Array
from gpucsem.spectra.prewhitening_reference import (
    COLOURED,
    FEWEST_ROWS,
    FULLEST_REFLECTION,
    LEAST_GAIN,
    MISSTATED,
    ORDER,
    PLAUSIBLE,
    SIGNAL_TERMS,
    SLOW_WEIGHT,
    SPELL_GROUPS,
    STRONG,
    STRONG_IF_CURVED,
    TESTED_LAGS,
)
from gpucsem.spectra.stack_reference import CLEAR_CURVATURE, OUTLIER, TINY, USED

# What the filter runs on: the three regressors, and the two parts of the data.
_ONE, _TIME, _SQUARE, _REAL, _IMAGINARY = range(5)
_N_INPUT = 5


@cpu_kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for n in range(len(a)):
        total += a[n] * b[n]
    return total


@cpu_kernel
def _find_rows(used: Array, is_row: Array) -> int:
    """Mark the windows of a group whose `ORDER` predecessors are all in use, and count them."""
    run = count = 0
    for w in range(len(is_row)):
        run = run + 1 if w < len(used) and used[w] == USED else 0
        is_row[w] = run > ORDER
        count += run > ORDER
    return count


@cpu_kernel
def _fill_polynomials(is_row: Array, n_degree: int, poly: Array) -> None:
    """Make them orthonormal over the rows and zero elsewhere, by Stieltjes' recurrence."""
    size, norm = len(is_row), 0.0
    for degree in range(n_degree):
        centre = 0.0
        for w in range(size if degree else 0):
            centre += w * poly[degree - 1, w] ** 2
        for w in range(size):
            poly[degree, w] = (w - centre) * poly[degree - 1, w] if degree else is_row[w]
        for w in range(size if degree > 1 else 0):
            poly[degree, w] -= norm * poly[degree - 2, w]
        norm = math.sqrt(_dot(poly[degree], poly[degree]))
        for w in range(size):
            poly[degree, w] /= norm


@cpu_kernel
def _is_signal(value: Array, sigma: Array, spread: Array) -> bool:
    found = False
    for k in range(len(value)):
        limit = STRONG_IF_CURVED if spread[k] == 0 else STRONG
        found |= value[k].real ** 2 + value[k].imag ** 2 > (limit * sigma[k]) ** 2
    return found


@cpu_kernel
def _add_correlations(y: Array, is_row: Array, poly: Array, residual: Array, sums: Array) -> None:
    """Add one part of a group, less its cubic, to the products at each tested lag."""
    size = len(y)
    for w in range(size):
        residual[w] = y[w] * is_row[w]
    for degree in range(SIGNAL_TERMS):
        part = _dot(poly[degree], y)
        for w in range(size):
            residual[w] -= part * poly[degree, w]
    for lag in range(TESTED_LAGS + 1):
        sums[lag] += _dot(residual[lag:], residual[: size - lag])


@cpu_kernel
def _is_coloured(sums: Array, pairs: Array, n_group: int, rho: float) -> bool:
    taken = (1 + 2 * rho) * SIGNAL_TERMS * n_group / pairs[0]
    found = False
    for lag in range(1, TESTED_LAGS + 1):
        white = ((rho if lag == 1 else 0.0) - taken) / (1 - taken) * pairs[lag] / pairs[0]
        found |= abs(sums[lag] / sums[0] - white) > COLOURED / math.sqrt(2 * pairs[0])
    return found


@cpu_kernel
def _add_products(
    y: Array, is_row: Array, poly: Array, masked: Array, parts: Array, products: Array
) -> None:
    """Add one part of a group to the products (lag, lag) of `_lag_products`."""
    size = len(y)
    for lag in range(ORDER + 1):
        lagged = y[ORDER - lag : size - lag]
        for w in range(size - ORDER):
            masked[w] = lagged[w] * is_row[ORDER + w]
        for degree in range(2 * SIGNAL_TERMS):
            parts[lag, degree] = _dot(poly[degree, ORDER:], lagged)
        for other in range(lag + 1):
            product = _dot(masked[: size - ORDER], y[ORDER - other : size - other])
            for degree in range(2 * SIGNAL_TERMS):
                sign = -1.0 if degree < SIGNAL_TERMS else SLOW_WEIGHT
                product += sign * parts[lag, degree] * parts[other, degree]
            products[lag, other] += product
            products[other, lag] = products[lag, other]


@cpu_kernel
def _form(a: Array, products: Array, b: Array) -> float:
    total = 0.0
    for lag in range(ORDER + 1):
        total += a[lag] * _dot(products[lag], b)
    return total


@cpu_kernel
def _step_up(forward: Array, order: int, reflection: float) -> None:
    """Raise a prediction-error filter to this order, in place."""
    for lag in range(order // 2 + 1):
        early, late = forward[lag], forward[order - lag]
        forward[lag], forward[order - lag] = early + reflection * late, late + reflection * early


@cpu_kernel
def _lattice(products: Array, n_row: float, reflections: Array, work: Array) -> float:
    """Fill in the reflection coefficients, and return the innovations' variance."""
    forward, backward, n_value = work[0], work[1], 2 * n_row
    for lag in range(ORDER + 1):
        forward[lag] = lag == 0
    best, best_power = 0, products[0, 0]
    for order in range(1, ORDER + 1):
        for lag in range(ORDER + 1):
            backward[lag] = forward[order - lag] if lag <= order else 0.0
        both = _form(forward, products, forward) + _form(backward, products, backward)
        reflection = -2 * _form(forward, products, backward) / both
        reflections[order - 1] = min(max(reflection, -FULLEST_REFLECTION), FULLEST_REFLECTION)
        _step_up(forward, order, reflections[order - 1])
        power = max(_form(forward, products, forward), 1e-12 * products[0, 0])
        if n_value * math.log(power / best_power) + math.log(n_value) * (order - best) < 0:
            best, best_power = order, power
    for order in range(best, ORDER):
        reflections[order] = 0.0
    return best_power / n_value


@cpu_kernel
def _autocovariance(reflections: Array, forward: Array, values: Array) -> None:
    """Fill in that of innovations of variance 1, and the model's prediction-error filter."""
    power = 1.0
    for lag in range(ORDER + 1):
        forward[lag] = lag == 0
        power /= 1 - reflections[lag] ** 2 if lag < ORDER else 1.0
    values[0] = power
    for lag in range(1, len(values)):
        reflection = reflections[lag - 1] if lag <= ORDER else 0.0
        values[lag] = -reflection * power
        for back in range(1, min(lag, ORDER + 1)):
            values[lag] -= forward[back] * values[lag - back]
        if lag <= ORDER:
            _step_up(forward, lag, reflection)
            power *= 1 - reflection**2


@cpu_kernel
def _filter(
    y: Array,
    used: Array,
    origin: complex,
    forward: Array,
    lags: Array,
    state: Array,
    unknown: Array,
    normal: Array,
) -> None:
    """Fill `normal` with the products of the inputs' innovations, each over its variance.

    `state` (input, ORDER + 1) has what is expected of the noise in this window and in those before
    it, and `unknown` (ORDER + 1, ORDER + 1) the covariance of that. Index ORDER is work space.
    """
    for i in range(ORDER):
        for j in range(ORDER):
            unknown[i, j] = lags[abs(i - j)]
    for a in range(_N_INPUT):
        for i in range(ORDER + 1):
            state[a, i] = 0.0
        for b in range(_N_INPUT):
            normal[a, b] = 0.0
    for w in range(len(y)):
        if used[w]:
            time, phasor = w - (len(y) - 1) / 2, y[w] - origin
            inputs = (1.0, time, time * time, phasor.real, phasor.imag)
            precision = 1 / unknown[0, 0]
            for i in range(ORDER):
                unknown[ORDER, i] = unknown[0, i]
            for a in range(_N_INPUT):
                state[a, ORDER] = innovation = inputs[a] - state[a, 0]
                for b in range(a + 1):
                    normal[a, b] += precision * innovation * state[b, ORDER]
                for i in range(ORDER):
                    state[a, i] += precision * innovation * unknown[ORDER, i]
            for i in range(ORDER):
                for j in range(ORDER):
                    unknown[i, j] -= precision * unknown[ORDER, i] * unknown[ORDER, j]
        # One window on: the model predicts the newest, and the others move down.
        for a in range(_N_INPUT):
            newest = -_dot(forward[1:], state[a, :ORDER])
            for i in range(ORDER - 1, 0, -1):
                state[a, i] = state[a, i - 1]
            state[a, 0] = newest
        for i in range(ORDER):
            unknown[ORDER, i] = -_dot(forward[1:], unknown[i, :ORDER])
        for i in range(ORDER - 1, 0, -1):
            for j in range(1, ORDER):
                unknown[i, j] = unknown[i - 1, j - 1]
            unknown[i, 0] = unknown[ORDER, i - 1]
        for j in range(1, ORDER):
            unknown[0, j] = unknown[ORDER, j - 1]
        unknown[0, 0] = 1 - _dot(forward[1:], unknown[ORDER, :ORDER])


@cpu_kernel
def _solve(normal: Array, n_used: int, width: float) -> tuple[complex, float, float, float]:
    """Return what the reference's `_fit` does, by eliminating one regressor after another."""
    for a in range(_SQUARE + 1):
        for b in range(a + 1, _N_INPUT):
            for c in range(a + 1, b + 1):
                normal[b, c] -= normal[b, a] * normal[c, a] / normal[a, a]
    mean_time = normal[_TIME, _ONE] / normal[_ONE, _ONE]
    to_level, to_slope = 1 / normal[_ONE, _ONE], -mean_time / normal[_TIME, _TIME]
    value = to_level * complex(normal[_REAL, _ONE], normal[_IMAGINARY, _ONE])
    value += to_slope * complex(normal[_REAL, _TIME], normal[_IMAGINARY, _TIME])
    spread = to_level * normal[_SQUARE, _ONE] + to_slope * normal[_SQUARE, _TIME] + width
    gain = to_level - to_slope * mean_time
    scale = (normal[_REAL, _REAL] + normal[_IMAGINARY, _IMAGINARY]) / (2 * (n_used - 3))
    to_curve = 1 / normal[_SQUARE, _SQUARE]
    curve = to_curve * complex(normal[_REAL, _SQUARE], normal[_IMAGINARY, _SQUARE])
    if curve.real**2 + curve.imag**2 > CLEAR_CURVATURE**2 * scale * to_curve:
        return value - spread * curve, gain + spread**2 * to_curve, 0.0, scale
    return value, gain, spread, scale


@cpu_kernel
def _fit_again(
    series: Array,
    used: Array,
    products: Array,
    n_row: float,
    stated: float,
    width: float,
    value: Array,
    sigma: Array,
    spread: Array,
) -> None:
    """Model one series of a spell, and fit its stacks if that pays. `stated` is their variance."""
    size = len(series) // len(value)
    reflections, work = np.empty(ORDER), np.empty((2, ORDER + 1))
    forward, lags = work[0], np.empty(max(size, ORDER + 1))
    state, unknown = np.empty((_N_INPUT, ORDER + 1)), np.empty((ORDER + 1, ORDER + 1))
    normal = np.empty((_N_INPUT, _N_INPUT))
    innovation = _lattice(products, n_row, reflections, work)
    _autocovariance(reflections, forward, lags)
    plain = lags[0] / size
    for lag in range(1, size):
        plain += 2 * (size - lag) * lags[lag] / size**2
    misstated = stated / (innovation * plain)

    # First comes a stack without gaps or data, which tells what the new weights would gain.
    y, use, is_taken = np.zeros(size, np.complex128), np.full(size, USED), np.empty(size, np.bool_)
    for k in range(-1, len(value)):
        origin, n_used = value[k] if k >= 0 else 0j, 0
        for w in range(size):
            if k >= 0:
                y[w], use[w] = series[k * size + w], used[k * size + w]
            n_used += use[w] == USED
        if k >= 0 and (n_used <= 3 or abs(origin) > STRONG * sigma[k]):
            continue
        for least in (OUTLIER, USED):
            n_taken = 0
            for w in range(size):
                is_taken[w] = use[w] >= least
                n_taken += is_taken[w]
            _filter(y, is_taken, origin, forward, lags, state, unknown, normal)
            change, gain, new_spread, scale = _solve(normal, n_taken, width)
            if scale <= PLAUSIBLE * innovation or n_taken == n_used:
                break
        if k >= 0:
            value[k], spread[k] = origin + change, new_spread
            sigma[k] = math.sqrt(max(gain * scale, TINY))
        elif plain < LEAST_GAIN * gain and 1 / MISSTATED < misstated < MISSTATED:
            return


@cpu_kernel
def _load(series: Array, used: Array, y: Array) -> None:
    """Copy a group's real and imaginary parts, with 0 for what is not in use or past its end."""
    for w in range(y.shape[1]):
        phasor = series[w] if w < len(series) and used[w] == USED else 0j
        y[0, w], y[1, w] = phasor.real, phasor.imag


@cpu_kernel
def prewhiten_on_cpu(
    windows: Array,
    used: Array,
    size: int,
    per_group: int,
    rho: float,
    width: float,
    value: Array,
    sigma: Array,
    spread: Array,
) -> None:
    """Do the work of `prewhiten` for one recording."""
    n_stack, n_channel, n_harmonic = value.shape
    length, per_spell = per_group * size, per_group * SPELL_GROUPS
    is_row, poly = np.zeros((SPELL_GROUPS, length)), np.zeros((2 * SIGNAL_TERMS, length))
    y, residual = np.zeros((2, length)), np.zeros(length)
    parts, products = np.zeros((ORDER + 1, 2 * SIGNAL_TERMS)), np.zeros((ORDER + 1, ORDER + 1))
    # Over harmonics
    is_measured = np.zeros((n_harmonic, SPELL_GROUPS), np.bool_)
    sums, pairs = np.zeros((n_harmonic, TESTED_LAGS + 1)), np.zeros((n_harmonic, TESTED_LAGS + 1))
    pairs_of_group = np.zeros(TESTED_LAGS + 1)

    for start in range(0, n_stack, per_spell):
        stop = min(start + per_spell, n_stack)
        for c in range(n_channel):
            is_measured.fill(False)
            sums.fill(0.0)
            pairs.fill(0.0)
            for g, first in enumerate(range(start, stop, per_group)):
                last = min(first + per_group, stop)
                in_use = used[first * size : last * size, c]
                if _find_rows(in_use, is_row[g]) < FEWEST_ROWS:
                    continue
                _fill_polynomials(is_row[g], SIGNAL_TERMS, poly)
                for lag in range(TESTED_LAGS + 1):
                    pairs_of_group[lag] = _dot(is_row[g, lag:], is_row[g, : length - lag])
                for h in range(n_harmonic):
                    at = (slice(first, last), c, h)
                    if _is_signal(value[at], sigma[at], spread[at]):
                        continue
                    is_measured[h, g] = True
                    _load(windows[first * size : last * size, c, h], in_use, y)
                    for part in range(2):
                        _add_correlations(y[part], is_row[g], poly, residual, sums[h])
                    for lag in range(TESTED_LAGS + 1):
                        pairs[h, lag] += pairs_of_group[lag]

            for h in range(n_harmonic):
                n_group = 0
                for g in range(SPELL_GROUPS):
                    n_group += is_measured[h, g]
                if not (n_group and _is_coloured(sums[h], pairs[h], n_group, rho)):
                    continue
                products.fill(0.0)
                stated = n_stated = 0.0
                for g, first in enumerate(range(start, stop, per_group)):
                    if not is_measured[h, g]:
                        continue
                    last = min(first + per_group, stop)
                    span = slice(first * size, last * size)
                    _fill_polynomials(is_row[g], 2 * SIGNAL_TERMS, poly)
                    _load(windows[span, c, h], used[span, c], y)
                    for part in range(2):
                        _add_products(y[part], is_row[g], poly, residual, parts, products)
                    for k in range(first, last):
                        if math.isfinite(sigma[k, c, h]):
                            stated, n_stated = stated + sigma[k, c, h] ** 2, n_stated + 1
                span, at = slice(start * size, stop * size), (slice(start, stop), c, h)
                _fit_again(
                    windows[span, c, h],
                    used[span, c],
                    products,
                    pairs[h, 0],
                    stated / n_stated,
                    width,
                    value[at],
                    sigma[at],
                    spread[at],
                )
