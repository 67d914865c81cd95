"""The CPU twin of stack.cu. `stack_reference` has the same method in plain NumPy: read that first.

A series is one channel's one harmonic, and lies in one lane. Arrays of 2 × lanes columns have the
real parts first, and then the imaginary ones. Every inner loop runs across lanes, so that it
vectorises, medians included. That makes it 850 times as fast as the reference.

A window that is left out is infinite in `absent`, so that adding it sorts the window last.
"""

import math

import numpy as np

from gpucsem.backend.compiled import cpu_kernel
from gpucsem.backend.vectors import order_rows
from gpucsem.conventions import Array
from gpucsem.flags import DataFlag
from gpucsem.spectra.stack_reference import (
    CLEAR_CURVATURE,
    LARGEST_CUBIC,
    LEAST_LIMIT,
    LEAST_UNEXPLAINED,
    LIMIT_TERMS,
    NOISE_FLOOR,
    OUTLIER,
    QUARTILE_FACTOR,
    REFITS,
    SHORT_STACK,
    TINY,
    USED,
)

ROBUST, MEAN, MEDIAN = range(3)
_OUTLIERS, _TOO_FEW = int(DataFlag.OUTLIERS), int(DataFlag.TOO_FEW_WINDOWS)
_LANE_MULTIPLE = 16

_LEVEL, _SLOPE, _CURVE = range(3)
"""The polynomials of degree 0, 1 and 2, which are orthonormal over a channel's used windows."""

# The columns of a channel's design: what its used windows alone decide.
_N_USED, _FREEDOM = 0, 1
_LEVEL_AT_CENTRE, _SLOPE_AT_CENTRE, _CURVE_AT_CENTRE = 2, 3, 4  # the polynomials' values there
_LINE_GAIN, _PARABOLA_GAIN, _CURVE_GAIN = 5, 6, 7  # variances, over that of one window
_LINE_SPREAD = 8  # `Stacks.spread`
_N_DESIGN = 9


@cpu_kernel
def _medians(values: Array, rows: int, network: Array, counts: Array, out: Array) -> None:
    """Sort each column, whose `counts` finite values lie among infinities, and take its median."""
    for pair in range(len(network)):
        i, j = network[pair, 0], network[pair, 1]
        if j < rows:
            order_rows(values, i, j)
    for lane in range(len(counts)):
        n = counts[lane]
        out[lane] = (values[(n - 1) // 2, lane] + values[n // 2, lane]) / 2 if n else 0.0


@cpu_kernel
def _design(use: Array, degree: int, rho: float, width: float, poly: Array, design: Array) -> None:
    """Fill `poly` (3, size) and `design`, for windows that are used where `use` is 1.

    With u the time from the used windows' mean, Gram and Schmidt give 1, u and
    u² − (m₃/m₂) u − m₂/n, where mₖ = Σ uᵏ. Neighbouring windows' noise correlates by `rho`.
    """
    size = len(use)
    n = mean = m2 = m3 = m4 = 0.0
    for w in range(size):
        n += use[w]
        mean += use[w] * (w - (size - 1) / 2)
    mean /= max(n, 1.0)
    for w in range(size):
        u = w - (size - 1) / 2 - mean
        m2 += use[w] * u * u
        m3 += use[w] * u * u * u
        m4 += use[w] * u * u * u * u

    level = slope = curve = skew = variance = 0.0
    if n >= 3:
        level, slope = 1 / math.sqrt(n), 1 / math.sqrt(m2)
        skew, variance = m3 / m2, m2 / n
    if n >= 4 and degree == 2:
        curve = 1 / math.sqrt(m4 - skew * m3 - variance * m2)
    for w in range(size):
        u = w - (size - 1) / 2 - mean
        poly[_LEVEL, w] = level
        poly[_SLOPE, w] = slope * u
        poly[_CURVE, w] = curve * (u * u - skew * u - variance)

    # The centre is at u = −mean. A window has itself averaged t² over its own `width`.
    slope_at_centre = -slope * mean
    curve_at_centre = curve * (mean * mean + skew * mean - variance - width)
    freedom = n - (3 if curve else 2)
    line_gain = level * level + slope_at_centre * slope_at_centre
    parabola_gain = line_gain + curve_at_centre * curve_at_centre
    curve_gain = 1.0
    for w in range(size - 1):
        shared = 2 * rho * use[w] * use[w + 1]
        weight = level * level + slope_at_centre * poly[_SLOPE, w]
        next_weight = level * level + slope_at_centre * poly[_SLOPE, w + 1]
        curves = poly[_CURVE, w] * poly[_CURVE, w + 1]
        line_gain += shared * weight * next_weight
        weight += curve_at_centre * poly[_CURVE, w]
        next_weight += curve_at_centre * poly[_CURVE, w + 1]
        parabola_gain += shared * weight * next_weight
        curve_gain += shared * curves
        freedom -= shared * (level * level + poly[_SLOPE, w] * poly[_SLOPE, w + 1] + curves)

    design[_N_USED] = n
    design[_FREEDOM] = freedom
    design[_LEVEL_AT_CENTRE] = level
    design[_SLOPE_AT_CENTRE] = slope_at_centre
    design[_CURVE_AT_CENTRE] = curve_at_centre
    design[_LINE_GAIN] = line_gain
    design[_PARABOLA_GAIN] = parabola_gain
    design[_CURVE_GAIN] = curve_gain
    design[_LINE_SPREAD] = variance + width - mean * mean - skew * mean


@cpu_kernel
def _load(
    windows: Array,
    flags: Array,
    first: int,
    fewest: int,
    lag: int,
    valid: Array,
    n_valid: Array,
    n_pair: Array,
    y: Array,
    absent: Array,
    joined_flags: Array,
) -> None:
    """Lay one stack's windows, from `first` on, across the lanes of `y`, and count the valid."""
    n_channel, size = valid.shape
    n_harmonic = windows.shape[2]
    lanes = y.shape[1] // 2
    for c in range(n_channel):
        bits = n = paired = 0
        for w in range(size):
            bits |= flags[first + w, c]
            valid[c, w] = flags[first + w, c] == 0
            n += flags[first + w, c] == 0
        if n < fewest:
            n = 0
            for w in range(size):
                valid[c, w] = 0.0
        for w in range(size - lag):
            paired += valid[c, w] * valid[c, w + lag] > 0
        joined_flags[c] = bits
        for h in range(n_harmonic):
            lane = c * n_harmonic + h
            n_valid[lane] = n_valid[lanes + lane] = n
            n_pair[lane] = n_pair[lanes + lane] = paired
            for w in range(size):
                phasor = windows[first + w, c, h] if valid[c, w] else 0j
                y[w, lane] = phasor.real
                y[w, lanes + lane] = phasor.imag
                absent[w, lane] = absent[w, lanes + lane] = 0.0 if valid[c, w] else np.inf


@cpu_kernel
def _median_slopes(
    y: Array, absent: Array, lag: int, n_pair: Array, network: Array, sorted_: Array, slope: Array
) -> None:
    """Take the median slope between windows `lag` apart, or 0 if its quartiles differ in sign."""
    size, columns = y.shape
    for w in range(size - lag):
        for lane in range(columns):
            step = (y[w + lag, lane] - y[w, lane]) / lag
            sorted_[w, lane] = step + absent[w, lane] + absent[w + lag, lane]
    _medians(sorted_, size - lag, network, n_pair, slope)
    for lane in range(columns):
        n = n_pair[lane]
        if n and sorted_[n // 4, lane] * sorted_[n - 1 - n // 4, lane] < 0:
            slope[lane] = 0.0


@cpu_kernel
def _median_levels(
    y: Array,
    absent: Array,
    slope: Array,
    n_valid: Array,
    network: Array,
    sorted_: Array,
    level: Array,
    residual: Array,
) -> None:
    """Take the median of the windows less the slope, and what is left of each."""
    size, columns = y.shape
    for w in range(size):
        for lane in range(columns):
            residual[w, lane] = y[w, lane] - slope[lane] * (w - (size - 1) / 2)
            sorted_[w, lane] = residual[w, lane] + absent[w, lane]
    _medians(sorted_, size, network, n_valid, level)
    for w in range(size):
        for lane in range(columns):
            residual[w, lane] -= level[lane]


@cpu_kernel
def _residual_scales(
    residual: Array,
    absent: Array,
    leverage: Array,
    is_fitted: bool,
    n_valid: Array,
    network: Array,
    sorted_: Array,
    power: Array,
    scale: Array,
) -> None:
    """Fill in each window's squared residual, and each series' typical one."""
    size, lanes = power.shape
    for w in range(size):
        for lane in range(lanes):
            squared = residual[w, lane] ** 2 + residual[w, lanes + lane] ** 2
            power[w, lane] = squared * leverage[w, lane] if is_fitted else squared
            sorted_[w, lane] = power[w, lane] + absent[w, lane]
    _medians(sorted_, size, network, n_valid[:lanes], scale)
    for lane in range(lanes):
        n = n_valid[lane]
        scale[lane] = min(scale[lane], QUARTILE_FACTOR * sorted_[n // 4, lane]) if n else 0.0


@cpu_kernel
def _allow_for_cubics(coefficient: Array, poly: Array, scale: Array) -> None:
    """Raise each scale to the squared cubic term that a field of this slope would have."""
    size = poly.shape[1]
    lanes = len(scale)
    for real in range(lanes):
        imaginary = lanes + real
        middle = coefficient[_LEVEL, real] ** 2 + coefficient[_LEVEL, imaginary] ** 2
        middle *= poly[_LEVEL, 0, real] ** 2
        change = coefficient[_SLOPE, real] ** 2 + coefficient[_SLOPE, imaginary] ** 2
        change *= ((poly[_SLOPE, size - 1, real] - poly[_SLOPE, 0, real]) / 2) ** 2
        cubic = middle * min((change / middle) ** 3 / 4, LARGEST_CUBIC) if middle > 0 else 0.0
        scale[real] = max(scale[real], cubic)


@cpu_kernel
def _vote(
    power: Array, scale: Array, absent: Array, valid: Array, n_harmonic: int, keep: Array
) -> bool:
    """Keep the windows whose mean score is under the limit, and tell whether any has changed."""
    size, lanes = power.shape
    for lane in range(lanes):
        scale[lane] = 1 / scale[lane] if scale[lane] > TINY else 0.0
    changed = False
    for w in range(size):
        score = voters = 0.0
        for lane in range(lanes):
            score += power[w, lane] * scale[lane] if absent[w, lane] == 0 else 0.0
        for c in range(len(valid)):
            voters += valid[c, w] * n_harmonic
        voters = max(voters, 1.0)
        limit = LIMIT_TERMS[0] + LIMIT_TERMS[1] / math.sqrt(voters) + LIMIT_TERMS[2] / voters
        limit = max(limit, LEAST_LIMIT) * max(1.0, SHORT_STACK / size)
        is_kept = score <= voters * limit
        changed |= keep[w] != is_kept
        keep[w] = is_kept
    return changed


@cpu_kernel
def _choose_windows(valid: Array, keep: Array, fewest: int, c: int, use: Array) -> bool:
    """Use a channel's kept windows, or all if too few are kept. Tell whether that is a change."""
    size = len(keep)
    n_kept = 0.0
    for w in range(size):
        n_kept += valid[c, w] * keep[w]
    changed = False
    for w in range(size):
        used = valid[c, w] * (keep[w] if n_kept >= max(fewest, 4) else 1.0)
        changed |= use[c, w] != used
        use[c, w] = used
    return changed


@cpu_kernel
def _copy_to_lanes(
    use: Array, poly: Array, first: int, stop: int, weight: Array, wide: Array, leverage: Array
) -> None:
    """Give the lanes of one channel its `use` and `poly`, and the factor for each leverage."""
    size, lanes = leverage.shape
    for w in range(size):
        hat = poly[_LEVEL, w] ** 2 + poly[_SLOPE, w] ** 2 + poly[_CURVE, w] ** 2
        for lane in range(first, stop):
            leverage[w, lane] = 1 / (max(1 - hat, LEAST_UNEXPLAINED) if use[w] else 1 + hat)
            weight[w, lane] = weight[w, lanes + lane] = use[w]
            for p in range(3):
                wide[p, w, lane] = wide[p, w, lanes + lane] = poly[p, w]


@cpu_kernel
def _fit(y: Array, weight: Array, poly: Array, coefficient: Array, residual: Array) -> None:
    """Project the used windows on the polynomials, which is their least-squares fit."""
    size, columns = y.shape
    for p in range(3):
        for lane in range(columns):
            coefficient[p, lane] = 0.0
        for w in range(size):
            for lane in range(columns):
                coefficient[p, lane] += weight[w, lane] * poly[p, w, lane] * y[w, lane]
    for w in range(size):
        for lane in range(columns):
            residual[w, lane] = y[w, lane] - (
                coefficient[_LEVEL, lane] * poly[_LEVEL, w, lane]
                + coefficient[_SLOPE, lane] * poly[_SLOPE, w, lane]
                + coefficient[_CURVE, lane] * poly[_CURVE, w, lane]
            )


@cpu_kernel
def _sum_squares(weight: Array, residual: Array, squares: Array) -> None:
    """Zero the residuals of unused windows, and sum the squares of the others."""
    size, columns = residual.shape
    for lane in range(columns):
        squares[lane] = 0.0
    for w in range(size):
        for lane in range(columns):
            residual[w, lane] *= weight[w, lane]
            squares[lane] += residual[w, lane] ** 2


@cpu_kernel
def _correlation(residual: Array, squares: Array, lane: int, other: int) -> float:
    lanes = len(squares) // 2
    cross = 0.0
    for w in range(len(residual)):
        cross += residual[w, lane] * residual[w, other]
        cross += residual[w, lanes + lane] * residual[w, lanes + other]
    norm = (squares[lane] + squares[lanes + lane]) * (squares[other] + squares[lanes + other])
    return cross / math.sqrt(norm) if norm > 0 else 0.0


@cpu_kernel
def stack_on_cpu(
    windows: Array,
    flags: Array,
    network: Array,
    size: int,
    method: int,
    rho: float,
    width: float,
    value: Array,
    sigma: Array,
    correlation: Array,
    spread: Array,
    count: Array,
    flags_out: Array,
    used: Array,
) -> None:
    """Fill the arrays of `Stacks`, and `used`. The other arguments are those of `stack_into`."""
    n_stack, n_channel, n_harmonic = value.shape
    lanes = -(-n_channel * n_harmonic // _LANE_MULTIPLE) * _LANE_MULTIPLE
    fewest = max(3, (size + 2) // 3)
    lag = max(1, size // 4)
    degree = 2 if method == ROBUST else 1

    # Over (window, lane), for real and imaginary parts
    y = np.zeros((size, 2 * lanes))
    absent = np.zeros((size, 2 * lanes))
    weight = np.zeros((size, 2 * lanes))
    residual = np.zeros((size, 2 * lanes))
    sorted_parts = np.zeros((size, 2 * lanes))
    wide_poly = np.zeros((3, size, 2 * lanes))
    # Over (window, lane), for squared residuals
    power = np.zeros((size, lanes))
    sorted_power = np.zeros((size, lanes))
    leverage = np.ones((size, lanes))
    # Over lanes
    n_valid = np.zeros(2 * lanes, np.int64)
    n_pair = np.zeros(2 * lanes, np.int64)
    median_slope = np.zeros(2 * lanes)
    median_level = np.zeros(2 * lanes)
    coefficient = np.zeros((3, 2 * lanes))
    squares = np.zeros(2 * lanes)
    scale = np.zeros(lanes)
    # Over channels and windows
    valid = np.zeros((n_channel, size))
    use = np.full((n_channel, size), -1.0)
    poly = np.zeros((n_channel, 3, size))
    design = np.zeros((n_channel, _N_DESIGN))
    keep = np.ones(size)

    for k in range(n_stack):
        _load(
            windows, flags, k * size, fewest, lag, valid, n_valid, n_pair, y, absent, flags_out[k]
        )
        if method == ROBUST:
            _median_slopes(y, absent, lag, n_pair, network, sorted_parts, median_slope)
        if method != MEAN:
            _median_levels(
                y, absent, median_slope, n_valid, network, sorted_parts, median_level, residual
            )

        for refit in range(REFITS if method == ROBUST else 1):
            if method == ROBUST:
                _residual_scales(
                    residual,
                    absent,
                    leverage,
                    refit > 0,
                    n_valid,
                    network,
                    sorted_power,
                    power,
                    scale,
                )
                if refit > 0:
                    _allow_for_cubics(coefficient, wide_poly, scale)
                changed = _vote(power, scale, absent, valid, n_harmonic, keep)
                if refit > 0 and not changed:
                    break
            for c in range(n_channel):
                if _choose_windows(
                    valid, keep, fewest, c, use
                ):  # mostly it is as in the last stack
                    _design(use[c], degree, rho, width, poly[c], design[c])
                    first = c * n_harmonic
                    _copy_to_lanes(
                        use[c], poly[c], first, first + n_harmonic, weight, wide_poly, leverage
                    )
            _fit(y, weight, wide_poly, coefficient, residual)

        _sum_squares(weight, residual, squares)
        for c in range(n_channel):
            n_used = design[c, _N_USED]
            count[k, c] = n_used
            for w in range(size):
                used[k * size + w, c] = USED if use[c, w] else OUTLIER * valid[c, w]
            if n_used < n_valid[c * n_harmonic]:
                flags_out[k, c] |= _OUTLIERS
            if n_used == 0:
                flags_out[k, c] |= _TOO_FEW
            for h in range(n_harmonic):
                correlation[k, c, h] = spread[k, c, h] = 0.0
                if n_used == 0:
                    value[k, c, h] = complex(np.nan, np.nan)
                    sigma[k, c, h] = np.nan
                    continue
                real = c * n_harmonic + h
                imaginary = lanes + real
                level = complex(coefficient[_LEVEL, real], coefficient[_LEVEL, imaginary])
                slope = complex(coefficient[_SLOPE, real], coefficient[_SLOPE, imaginary])
                curve = complex(coefficient[_CURVE, real], coefficient[_CURVE, imaginary])
                variance = (squares[real] + squares[imaginary]) / (2 * design[c, _FREEDOM])

                # Without gaps the line's centre is the mean; with gaps a mean is off centre.
                middle = design[c, _LEVEL_AT_CENTRE] * level
                gain = design[c, _LINE_GAIN]
                spread[k, c, h] = design[c, _LINE_SPREAD]
                if method == MEDIAN:
                    middle = complex(median_level[real], median_level[imaginary])
                    gain *= math.pi / 2
                estimate = middle + design[c, _SLOPE_AT_CENTRE] * slope
                least_curve = CLEAR_CURVATURE**2 * variance * design[c, _CURVE_GAIN]
                if curve.real**2 + curve.imag**2 > least_curve:
                    estimate += design[c, _CURVE_AT_CENTRE] * curve
                    gain = design[c, _PARABOLA_GAIN]
                    spread[k, c, h] = 0.0

                value[k, c, h] = estimate
                floor = NOISE_FLOOR**2 * (estimate.real**2 + estimate.imag**2) + TINY
                sigma[k, c, h] = math.sqrt(max(variance * gain, floor))
                if c + 1 < n_channel:
                    correlation[k, c, h] = _correlation(residual, squares, real, real + n_harmonic)
