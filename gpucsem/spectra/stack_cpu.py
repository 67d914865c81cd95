"""The CPU twin of stack.cu; stack.py describes the method.

A series is one channel's one harmonic. Every inner loop runs across series, so it vectorises,
medians included. Fits use polynomials that are orthonormal over a channel's kept windows.
"""

import math

import numpy as np

from gpucsem.backend.compiled import cpu_kernel
from gpucsem.backend.vectors import order_rows
from gpucsem.conventions import Array
from gpucsem.flags import DataFlag

ROBUST, MEAN, MEDIAN = range(3)
_OUTLIERS, _TOO_FEW = int(DataFlag.OUTLIERS), int(DataFlag.TOO_FEW_WINDOWS)


@cpu_kernel
def _medians(values: Array, rows: int, network: Array, counts: Array, out: Array) -> None:
    """Take the median of each column, whose `counts` finite values lie among infinities."""
    for pair in range(len(network)):
        i, j = network[pair, 0], network[pair, 1]
        if j < rows:
            order_rows(values, i, j)
    for s in range(len(counts)):
        n = counts[s]
        out[s] = (values[(n - 1) // 2, s] + values[n // 2, s]) / 2 if n else 0.0


@cpu_kernel
def _polynomials(
    use: Array, degree: int, rho: float, width: float, poly: Array, out: Array
) -> None:
    """Fill `poly` (3, size), and `out` with what the estimate and its error need."""
    size = len(use)
    n = m1 = m2 = m3 = m4 = 0.0
    for w in range(size):
        n += use[w]
        m1 += use[w] * (w - (size - 1) / 2)
    m1 /= max(n, 1.0)
    for w in range(size):
        u = w - (size - 1) / 2 - m1
        m2 += use[w] * u * u
        m3 += use[w] * u * u * u
        m4 += use[w] * u * u * u * u
    s0 = 1 / math.sqrt(n) if n >= 3 else 0.0
    s1 = 1 / math.sqrt(m2) if n >= 3 else 0.0
    skew, level = (m3 / m2, m2 / n) if n >= 3 else (0.0, 0.0)
    s2 = 1 / math.sqrt(m4 - skew * m3 - level * m2) if n >= 4 and degree == 2 else 0.0
    for w in range(size):
        u = w - (size - 1) / 2 - m1
        poly[0, w], poly[1, w], poly[2, w] = s0, s1 * u, s2 * (u * u - skew * u - level)
    at1, at2 = -s1 * m1, s2 * (m1 * m1 + skew * m1 - level - width)
    freedom = n - (3 if s2 else 2)
    line, curve, bend = s0 * s0 + at1 * at1, s0 * s0 + at1 * at1 + at2 * at2, 1.0
    for w in range(size - 1):
        both = 2 * rho * use[w] * use[w + 1]
        a, b = s0 * s0 + at1 * poly[1, w], s0 * s0 + at1 * poly[1, w + 1]
        line += both * a * b
        curve += both * (a + at2 * poly[2, w]) * (b + at2 * poly[2, w + 1])
        bend += both * poly[2, w] * poly[2, w + 1]
        freedom -= both * (s0 * s0 + poly[1, w] * poly[1, w + 1] + poly[2, w] * poly[2, w + 1])
    out[0], out[1], out[2], out[3], out[4] = n, s0, at1, at2, freedom
    out[5], out[6], out[7] = line, curve, bend
    out[8] = level + width - m1 * m1 - skew * m1


@cpu_kernel
def stack_on_cpu(
    windows: Array, flags: Array, network: Array, size: int, method: int, rho: float,
    width: float, value: Array, sigma: Array, correlation: Array, spread: Array, count: Array,
    flags_out: Array,
) -> None:  # fmt: skip
    n_stack, n_channel, n_harmonic = value.shape
    n_series = n_channel * n_harmonic
    lanes = (n_series + 15) // 16 * 16  # real parts, then imaginary parts, each padded
    fewest, lag = max(3, (size + 2) // 3), max(1, size // 4)
    y, residual = np.zeros((size, 2 * lanes)), np.zeros((size, 2 * lanes))
    pairs, singles = np.zeros((size, 2 * lanes)), np.zeros((size, lanes))
    power, absent = np.zeros((size, lanes)), np.zeros((size, 2 * lanes))
    weight, poly_wide = np.zeros((size, 2 * lanes)), np.zeros((3, size, 2 * lanes))
    slope, level, scale = np.zeros(2 * lanes), np.zeros(2 * lanes), np.zeros(lanes)
    coefficient, squares = np.zeros((3, 2 * lanes)), np.zeros(2 * lanes)
    n_valid, n_pair = np.zeros(2 * lanes, np.int64), np.zeros(2 * lanes, np.int64)
    valid, use = np.zeros((n_channel, size)), np.full((n_channel, size), -1.0)
    poly, facts = np.zeros((n_channel, 3, size)), np.zeros((n_channel, 9))
    keep, kept_before = np.ones(size), np.ones(size)
    leverage_factor = np.ones((size, lanes))

    for k in range(n_stack):
        for c in range(n_channel):
            bits, n, paired = 0, 0, 0
            for w in range(size):
                bits |= flags[k * size + w, c]
                valid[c, w] = flags[k * size + w, c] == 0
                n += flags[k * size + w, c] == 0
            if n < fewest:
                n = 0
                for w in range(size):
                    valid[c, w] = 0.0
            for w in range(size - lag):
                paired += valid[c, w] * valid[c, w + lag] > 0
            flags_out[k, c] = bits
            for h in range(n_harmonic):
                s = c * n_harmonic + h
                n_valid[s] = n_valid[lanes + s] = n
                n_pair[s] = n_pair[lanes + s] = paired
                for w in range(size):
                    z = windows[k * size + w, c, h] if valid[c, w] else 0j
                    y[w, s], y[w, lanes + s] = z.real, z.imag
                    absent[w, s] = absent[w, lanes + s] = 0.0 if valid[c, w] else np.inf

        if method == ROBUST:
            for w in range(size - lag):
                for s in range(2 * lanes):
                    pairs[w, s] = (
                        (y[w + lag, s] - y[w, s]) / lag + absent[w, s] + absent[w + lag, s]
                    )
            _medians(pairs, size - lag, network, n_pair, slope)
            for s in range(2 * lanes):
                quartile = n_pair[s] // 4
                if n_pair[s] and pairs[quartile, s] * pairs[n_pair[s] - 1 - quartile, s] < 0:
                    slope[s] = 0.0
        if method != MEAN:
            for w in range(size):
                for s in range(2 * lanes):
                    residual[w, s] = y[w, s] - slope[s] * (w - (size - 1) / 2)
                    pairs[w, s] = residual[w, s] + absent[w, s]
            _medians(pairs, size, network, n_valid, level)
            for w in range(size):
                for s in range(2 * lanes):
                    residual[w, s] -= level[s]

        for attempt in range(3 if method == ROBUST else 1):
            if method == ROBUST:
                for w in range(size):
                    for s in range(lanes):
                        squared = residual[w, s] ** 2 + residual[w, lanes + s] ** 2
                        power[w, s] = squared * leverage_factor[w, s] if attempt else squared
                        singles[w, s] = power[w, s] + absent[w, s]
                _medians(singles, size, network, n_valid[:lanes], scale)
                for s in range(lanes):
                    scale[s] = min(scale[s], 3 * singles[n_valid[s] // 4, s]) if n_valid[s] else 0.0
                for s in range(lanes if attempt else 0):
                    i = lanes + s
                    middle = (coefficient[0, s] ** 2 + coefficient[0, i] ** 2) * poly_wide[
                        0, 0, s
                    ] ** 2
                    rise = (poly_wide[1, size - 1, s] - poly_wide[1, 0, s]) / 2
                    change = (coefficient[1, s] ** 2 + coefficient[1, i] ** 2) * rise**2
                    cubic = middle * min((change / middle) ** 3 / 4, 0.0025) if middle > 0 else 0.0
                    scale[s] = max(scale[s], cubic)
                for s in range(lanes):
                    scale[s] = 1 / scale[s] if scale[s] > 1e-200 else 0.0
                changed = attempt == 0
                for w in range(size):
                    score = voters = 0.0
                    for s in range(lanes):
                        score += power[w, s] * scale[s] if absent[w, s] == 0 else 0.0
                    for c in range(n_channel):
                        voters += valid[c, w] * n_harmonic
                    voters = max(voters, 1.0)
                    # Few series, or few windows, make a noisy score, and need a higher limit.
                    limit = max(4.0, 1.44 + 4.3 / math.sqrt(voters) + 5.8 / voters)
                    kept_before[w] = keep[w]
                    keep[w] = score <= voters * limit * max(1.0, 12 / size)
                    changed |= keep[w] != kept_before[w]
                if not changed:
                    break

            for c in range(n_channel):
                left = 0.0
                for w in range(size):
                    left += valid[c, w] * keep[w]
                same = True
                for w in range(size):
                    used = valid[c, w] * (keep[w] if left >= max(fewest, 4) else 1.0)
                    same &= use[c, w] == used
                    use[c, w] = used
                if same:  # as in the last stack, which is the usual case
                    continue
                _polynomials(use[c], 2 if method == ROBUST else 1, rho, width, poly[c], facts[c])
                for w in range(size):
                    hat = poly[c, 0, w] ** 2 + poly[c, 1, w] ** 2 + poly[c, 2, w] ** 2
                    for s in range(c * n_harmonic, (c + 1) * n_harmonic):
                        leverage_factor[w, s] = 1 / (max(1 - hat, 0.05) if use[c, w] else 1 + hat)
                        weight[w, s] = weight[w, lanes + s] = use[c, w]
                        for p in range(3):
                            poly_wide[p, w, s] = poly_wide[p, w, lanes + s] = poly[c, p, w]

            for p in range(3):
                for s in range(2 * lanes):
                    coefficient[p, s] = 0.0
                for w in range(size):
                    for s in range(2 * lanes):
                        coefficient[p, s] += weight[w, s] * poly_wide[p, w, s] * y[w, s]
            for w in range(size):
                for s in range(2 * lanes):
                    residual[w, s] = y[w, s] - (
                        coefficient[0, s] * poly_wide[0, w, s]
                        + coefficient[1, s] * poly_wide[1, w, s]
                        + coefficient[2, s] * poly_wide[2, w, s]
                    )

        for s in range(2 * lanes):
            squares[s] = 0.0
        for w in range(size):
            for s in range(2 * lanes):
                residual[w, s] *= weight[w, s]
                squares[s] += residual[w, s] ** 2
        for c in range(n_channel):
            n, at0, at1, at2, freedom = (
                facts[c, 0],
                facts[c, 1],
                facts[c, 2],
                facts[c, 3],
                facts[c, 4],
            )
            count[k, c] = n
            if n < n_valid[c * n_harmonic]:
                flags_out[k, c] |= _OUTLIERS
            if n == 0:
                flags_out[k, c] |= _TOO_FEW
            for h in range(n_harmonic):
                s = c * n_harmonic + h
                i = lanes + s
                if n == 0:
                    value[k, c, h], sigma[k, c, h] = complex(np.nan, np.nan), np.nan
                    correlation[k, c, h] = spread[k, c, h] = 0.0
                    continue
                variance = (squares[s] + squares[i]) / (2 * freedom)
                # Without gaps the line's centre is the mean; with gaps a mean is off centre.
                z = at0 * complex(coefficient[0, s], coefficient[0, i])
                z += at1 * complex(coefficient[1, s], coefficient[1, i])
                gain, bias = facts[c, 5], facts[c, 8]
                bend = complex(coefficient[2, s], coefficient[2, i])
                if method == MEDIAN:
                    z += complex(level[s], level[i]) - at0 * complex(
                        coefficient[0, s], coefficient[0, i]
                    )
                    gain *= math.pi / 2
                elif bend.real**2 + bend.imag**2 > 36 * variance * facts[c, 7]:
                    z, gain, bias = z + at2 * bend, facts[c, 6], 0.0
                value[k, c, h], spread[k, c, h] = z, bias
                floor = 1e-24 * (z.real**2 + z.imag**2) + 1e-200  # noise-free data
                sigma[k, c, h] = math.sqrt(max(variance * gain, floor))
                cross = norm = 0.0
                if c + 1 < n_channel:
                    for w in range(size):
                        cross += residual[w, s] * residual[w, s + n_harmonic]
                        cross += residual[w, i] * residual[w, i + n_harmonic]
                    other = squares[s + n_harmonic] + squares[i + n_harmonic]
                    norm = math.sqrt((squares[s] + squares[i]) * other)
                correlation[k, c, h] = cross / norm if norm > 0 else 0.0
