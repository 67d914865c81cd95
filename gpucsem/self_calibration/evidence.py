"""Test estimates against data that did not determine them, and widen their errors by the outcome.

A real shift, tilt or gain is the same in every part of the data. A fault of the model is not.
"""

import numpy as np

from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.unknowns import Own, own_prior, solve_scaled

HONEST_CHI_SQUARE = 0.25
"""Beyond this χ² for each datum, variances grow with it. Measured beside shallow bodies."""

PLACE = [Own.NORTH, Own.EAST, Own.DEPTH]
TILT = [Own.PITCH, Own.ROLL, *range(Own.DROOP.start, Own.DROOP.stop)]
SENSORS = [Own.HEADING, Own.TURN, *range(Own.GAIN.start, Own.SKEW.stop)]
"""The parts of a receiver's own unknowns, each of which has a factor of its own."""

_TESTED = [PLACE, [Own.PITCH, Own.ROLL], [Own.GAIN.start + n for n in (0, 1, 3, 4)]]
_TELLING = 0.05  # of an estimate's variance: halves that may differ by less say nothing of it


def disagreements(fit: ReceiverFit, halves: np.ndarray) -> np.ndarray:
    """Return d² / var d for each split and own unknown, where d is the halves' difference.

    With a prior of precision P, a half of normal matrix N has the covariance C = (N + P)⁻¹, and

        var d = C₁ + C₂ − C₁ P C₂ − C₂ P C₁.

    It is NaN where a split cannot tell. `halves` are those of `Linearised`.
    """
    own = slice(0, len(fit.own))
    prior, prior_gradient = own_prior(fit.own, fit.centre, fit.belief, fit.stage)
    ratios = np.full((len(halves), len(fit.own)), np.nan)
    for ratio, pair in zip(ratios, halves, strict=True):
        if (pair[:, -1, -1] > 0).all():
            first, second = (
                solve_scaled(half[own, own] + prior, np.eye(len(prior))) for half in pair
            )
            gradients = pair[:, own, -1] + prior_gradient
            difference = first @ gradients[0] - second @ gradients[1]
            variance = np.diag(first + second - 2 * first @ prior @ second)
            tells = variance > _TELLING * np.minimum(np.diag(first), np.diag(second))
            ratio[tells] = difference[tells] ** 2 / variance[tells]
    return ratios


def error_factors(ratios: np.ndarray, chi_square: float) -> np.ndarray:
    """Return what multiplies the error of each own unknown, from `disagreements` and χ².

    Each part takes the RMS of its own disagreements, or of all if that is more, and at least 1.
    """

    def mean(columns: list[int]) -> float:
        told = ratios[:, columns][np.isfinite(ratios[:, columns])]
        return float(told.mean()) if told.size else 0.0

    of_all = max(1.0, mean([column for part in _TESTED for column in part]))
    variances = np.full(ratios.shape[1], of_all)
    for part, tested in zip((PLACE, TILT, SENSORS), _TESTED, strict=True):
        variances[part] = max(of_all, mean(tested))
    return np.sqrt(variances * max(1.0, chi_square / HONEST_CHI_SQUARE))


class LeftOut:
    """The same test of the shared unknowns: each receiver against the fit of all the others."""

    def __init__(self, covariance: np.ndarray) -> None:
        self.covariance = covariance
        self.squares, self.expected = np.zeros((2, len(covariance)))

    def add(self, at: np.ndarray, normal: np.ndarray, gradient: np.ndarray) -> None:
        """Leave out a receiver, which has this normal matrix and gradient at the solution.

        By Woodbury's formula the unknowns then move by C (1 − N C)⁻¹ g, and their covariance grows
        by C (1 − N C)⁻¹ N C, which is also the variance of that move.
        """
        reach = self.covariance[:, at]
        sizes = np.sqrt(np.diag(reach[at]))  # as the units differ so widely
        rest = np.eye(len(at)) - sizes[:, None] * (normal @ reach[at]) / sizes
        moves = np.linalg.solve(rest.T, (reach / sizes).T).T * sizes
        self.squares += (moves @ gradient) ** 2
        self.expected += (moves @ normal * reach).sum(axis=1)

    @property
    def factors(self) -> np.ndarray:
        """What multiplies the error of each shared unknown."""
        least = _TELLING * np.diag(self.covariance)
        return np.sqrt(np.maximum(1.0, self.squares / np.maximum(self.expected, least)))
