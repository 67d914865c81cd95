"""Resample stacks to regular offsets without the bias that averaging a decaying field has."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_DEGREE, _CHECK_DEGREE = 3, 5
_LARGEST_BIAS = 0.005  # of the value
_BIAS_IN_ERRORS = 2.0  # a judgement: a datum keeps a fifth of its weight
_CHANCE = 4.0  # standard errors, up to which noise may part the cubic from the quintic
_LONGEST_GAP = 2.5  # typical steps between stacks


@dataclass(frozen=True)
class Bin:
    """The stacks `rows` around one position, and their weights in a cubic and in a quintic."""

    rows: np.ndarray
    weights: np.ndarray
    check: np.ndarray


def bins(along: np.ndarray, centres: np.ndarray, spacing: float) -> Iterator[tuple[int, Bin]]:
    """Yield the centres that stacks surround closely, by number. `along` may hold NaN."""
    order = np.argsort(along)[: np.isfinite(along).sum()]
    x = along[order]
    if len(x) <= _CHECK_DEGREE:
        return
    longest = _LONGEST_GAP * np.median(np.diff(x))
    for number, centre in enumerate(centres):
        after, first, last = np.searchsorted(x, centre + spacing * np.array([0, -0.5, 0.5]))
        if not 3 <= after <= len(x) - 3 or x[after] - x[after - 1] > longest:
            continue
        wide = slice(min(first, after - 3), max(last, after + 3))
        narrow = slice(min(first, after - 2) - wide.start, max(last, after + 2) - wide.start)
        scaled = (x[wide] - centre) / max(np.ptp(x[wide]), 1e-9)
        weights = np.zeros(len(scaled))
        weights[narrow] = _value_at_zero(scaled[narrow], _DEGREE)
        if np.abs(weights).sum() < 3:  # or else the stacks are too lopsided
            yield number, Bin(order[wide], weights, _value_at_zero(scaled, _CHECK_DEGREE))


def _value_at_zero(x: np.ndarray, degree: int) -> np.ndarray:
    """Return the weights that give a least-squares polynomial's value at 0, from those at `x`."""
    return np.linalg.pinv(np.vander(x, degree + 1, increasing=True))[0]


def combine(
    members: Bin, field: np.ndarray, sigma: np.ndarray, correlation: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the value, its noise and its bias from the bin's rows (n, columns) of the data.

    `correlation` (n, n, columns or 1) is that of their noise. The bias is how far the quintic lies
    from the cubic, beyond what noise explains.
    """

    def error(weights: np.ndarray) -> np.ndarray:
        weighted = weights[:, None] * sigma
        return np.sqrt(np.abs((weighted[:, None] * correlation * weighted).sum(axis=(0, 1))))

    difference = members.weights - members.check
    bias = np.abs(difference @ field) - _CHANCE * np.nan_to_num(error(difference))
    return members.weights @ field, error(members.weights), np.maximum(bias, 0.0)


def is_followed(value: np.ndarray, bias: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Tell where a cubic follows the field. Near the antenna, that bends too sharply.

    A crossline field is mostly the inline one times the antenna's swing, and as rough as that. But
    its systematic `error` is then a share of the inline field too, and leaves room for this.
    """
    return bias <= np.maximum(_LARGEST_BIAS * np.abs(value), _BIAS_IN_ERRORS * error)
