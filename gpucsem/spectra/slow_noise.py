"""Noise that is slower than a stack, which shows only in the scatter between stacks.

A strumming line beside a harmonic is nearly steady within a minute, and so passes for signal. Over
half an hour it turns, while a distant signal is close to a polynomial.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gpucsem.spectra.stack import Stacks

SPAN, DEGREE = 32, 4
"""Over so many stacks the signal is taken as a polynomial of this degree."""
_LEAST_SCATTER = 0.07
"""Of the whole field. A judgement: less than this may be geology, or the antenna's wander."""
_STEEPEST = 30.0
"""The ratio of powers among a span's quarters, up to which a diffusive field leaves under 1 %."""
_WEAKEST_SPANS = 30.0
"""Spans count up to this times the passage's least power, as noise does not follow the signal."""
_NEIGHBOURS = 5  # spans whose median is taken, so that a fault in one does not pass for noise
_CHANCE = 0.22  # the scatter of one span's variance over the stated one, in white noise
_CLEAR = 3.5  # standard errors
_CAUTION = 1.15  # times as clear, for sigma to shrink


def match_sigma_to_scatter(stacks: Stacks, fields: Sequence[str]) -> np.ndarray:
    """Make one receiver's sigma agree with the scatter between its stacks, in place.

    Stacks whose signal is too strong to tell take any excess of the nearest ones that can.
    `fields` has "E" or "H" for each channel. Returns the correlation (n_channel, n_harmonic) of the
    noise in neighbouring stacks, which is 0 unless it is significant.
    """
    neighbours = np.zeros(stacks.value.shape[1:])
    if len(stacks.value) <= SPAN:
        return neighbours
    starts = np.linspace(0, len(stacks.value) - SPAN, -(-len(stacks.value) // SPAN)).astype(int)
    rows = starts[:, None] + np.arange(SPAN)
    value = stacks.value[rows]  # over (span, stack, channel, harmonic)
    residual = _to_residual() @ value.view(float).reshape(*rows.shape, -1)
    residual = residual.view(complex).reshape(value.shape)
    scatter = _real_products(residual, residual) / (2 * (SPAN - DEGREE - 1))
    stated = (stacks.sigma[rows] ** 2).mean(axis=1)
    tells = _tells_of_noise(value, scatter, fields)

    # A quick look at all series spares most of them the rest.
    ratio = np.where(tells, scatter / stated, 1.0)
    is_off = np.abs(np.log(np.maximum(ratio, 1e-9))) > np.log1p(_CLEAR * _CHANCE / _NEIGHBOURS**0.5)
    for c, h in np.argwhere(is_off.sum(axis=0) > np.maximum(tells.sum(axis=0) // 4, 1)).tolist():
        spans, sigma = np.flatnonzero(tells[:, c, h]), stacks.sigma[:, c, h]
        lasting = _lasting(ratio[spans, c, h])
        factor = np.ones(len(sigma))
        factor[rows[spans]] = np.minimum(lasting, 1)[:, None]
        excess = np.maximum(lasting - 1, 0) * stated[spans, c, h]
        added = np.interp(np.arange(len(sigma)), rows[spans].mean(axis=1), excess)
        if (lasting != 1).any():
            sigma[:] = np.sqrt(factor * sigma**2 + added)

    residual = np.where(tells[:, None], residual, 0)
    power = _real_products(residual, residual).sum(axis=0)
    power[power == 0] = np.inf
    error = 1 / np.sqrt(2 * SPAN * np.maximum(tells.sum(axis=0), 1))
    is_known = tells.sum(axis=0) > 1
    lagged = _real_products(residual[:, 1:], residual[:, :-1]).sum(axis=0) / power
    lagged = _without_bias(lagged)
    neighbours = np.where(is_known & (np.abs(lagged) > _CLEAR * error), lagged, 0.0)

    across = _real_products(residual[:, :, :-1], residual[:, :, 1:]).sum(axis=0)
    across /= np.sqrt(power[:-1] * power[1:])
    within = np.nan_to_num(stacks.correlation[:, :-1]).mean(axis=0)
    differs = is_known[:-1] & is_known[1:] & (np.abs(across - within) > 2 * _CLEAR * error[:-1])
    stacks.correlation[:, :-1][:, differs] = across[differs]
    return neighbours


@cache
def _to_residual() -> np.ndarray:
    polynomials = np.linalg.qr(np.vander(np.linspace(-1, 1, SPAN), DEGREE + 1))[0]
    return np.eye(SPAN) - polynomials @ polynomials.T


def _real_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return Re Σ a b* over the second axis."""
    products = np.einsum("skch,skch->sch", a.view(float), b.view(float))
    return products[..., 0::2] + products[..., 1::2]


def _without_bias(correlation: np.ndarray) -> np.ndarray:
    """Undo the polynomial's effect on a correlation of neighbours: exactly, for 0 and for 1."""
    of_white = np.trace(_to_residual(), 1) / np.trace(_to_residual())
    return (correlation - of_white) / (1 - of_white)


def _tells_of_noise(value: np.ndarray, scatter: np.ndarray, fields: Sequence[str]) -> np.ndarray:
    """Tell where a span's scatter cannot be the signal's own: (n_span, n_channel, n_harmonic).

    A weak channel wanders with its strong partner, so each is compared with its whole field.
    """
    quarters = value.reshape(4 * len(value), SPAN // 4, *value.shape[2:])
    power = _real_products(quarters, quarters).reshape(len(value), 4, *value.shape[2:])
    is_partner = np.equal.outer(np.array(fields), np.array(fields))
    power = is_partner @ np.nan_to_num(power)
    mean = power.sum(axis=1) / SPAN
    least = np.where(np.isfinite(scatter), mean, np.inf).min(axis=0)
    is_level = power.max(axis=1) < _STEEPEST * power.min(axis=1)
    return is_level & (2 * scatter > _LEAST_SCATTER**2 * mean) & (mean < _WEAKEST_SPANS * least)


def _lasting(ratio: np.ndarray) -> np.ndarray:
    """Return the spans' scatter over their stated variance as far as their neighbours share it.

    That is 1 unless it is significant. Of two middle values, the one nearer to 1 is taken.
    """
    count = min(_NEIGHBOURS, len(ratio))
    first = np.clip(np.arange(len(ratio)) - count // 2, 0, len(ratio) - count)
    ranked = np.sort(ratio[first[:, None] + np.arange(count)], axis=1)
    median = np.clip(1.0, ranked[:, (count - 1) // 2], ranked[:, count // 2])
    limit = 1 + _CLEAR * _CHANCE / np.sqrt(count)
    return np.where((median > limit) | (median < 1 / (_CAUTION * limit)), median, 1.0)
