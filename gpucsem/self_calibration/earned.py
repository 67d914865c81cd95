"""Shrink estimates to the part that the data have earned, which is what corrections apply.

Unknowns are shrunk a few at a time, and all others then move as their covariance says. So what
trades off, as depths do with the water, is applied together or not at all.
"""

import numpy as np

from gpucsem.self_calibration.evidence import PLACE
from gpucsem.self_calibration.judgement import Judgement
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.together import TOW_ANGLE_FLOOR, Solution
from gpucsem.self_calibration.unknowns import E, H, Own, Shared

# An estimate must exceed one of its errors over a layered seabed, and more where the model fits
# worse: beside six shallow bodies, false ones reached 3.3 of their widened errors. Data that fit
# nearly exactly have none of the geology that the errors allow for.
_CHI_SQUARES, _THRESHOLDS = (0.02, 0.1, 0.6), (0.4, 1.0, 3.5)
# Of the angle between the planes of E and of H, which counts as an error of each one's tilt, and
# half as one of its gains. A frame tilts both alike, but a shallow body distorts E, and hardly H.
_SHARE_OF_TILTS_APART = {E: 1.0, H: 0.25}
_OF_A_TOW = (
    [Shared.LAYBACK, Shared.CROSSLINE],
    [Shared.DEPTH, Shared.SAG],
    [Shared.HEADING],
    [Shared.DIP],
)


def threshold(chi_square: float) -> float:
    """Return how many of its errors an estimate must exceed for any of it to be applied."""
    return float(np.interp(chi_square, _CHI_SQUARES, _THRESHOLDS))


def significant_part(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Shrink estimates toward zero by 1 − (error/value)², along their covariance's own axes.

    This is the positive-part rule of James and Stein. One tow fixes some sums of gains well and
    the single gains poorly, so shrinking each by itself would spoil what is known.
    """
    variances, axes = np.linalg.eigh(covariance)
    parts = values @ axes
    return axes @ (parts * np.maximum(0, 1 - variances / np.maximum(parts**2, 1e-300)))


class Shrinking:
    """A Gaussian, of which some sums of unknowns are fixed in turn."""

    def __init__(self, values: np.ndarray, covariance: np.ndarray) -> None:
        self.values, self.covariance = values.copy(), covariance.copy()
        self.unit = np.eye(len(values))

    def shrink(self, weights: np.ndarray, errors: float, least_error: float = 0.0) -> None:
        """Fix sums (n, n_unknown) at their `significant_part`, for errors so many times theirs.

        With infinite `errors` they become zero.
        """
        with_all = weights @ self.covariance
        covariance, values = with_all @ weights.T, weights @ self.values
        kept = np.zeros(len(values))
        if np.isfinite(errors):
            floor = least_error**2 * np.eye(len(values))
            kept = significant_part(values, errors**2 * (covariance + floor))
        following = np.linalg.solve(covariance, with_all).T
        self.values += following @ (kept - values)
        self.covariance -= following @ with_all


def earned_shared(solution: Solution) -> np.ndarray:
    """Return the survey's shared unknowns as they are applied. Lags and gains stay whole."""
    shared = Shrinking(solution.values, solution.covariance)
    blocks = [np.r_[Shared.STEPS], np.array([Shared.WATER]), np.array([Shared.SEABED])]
    for first in range(0, len(solution.values) - Shared.OF_SURVEY, Shared.OF_TOW):
        blocks += [first + np.array(kinds) for kinds in _OF_A_TOW]
    for at in blocks:
        kind = Shared.OF_SURVEY + (at[0] - Shared.OF_SURVEY) % Shared.OF_TOW
        is_angle = at[0] >= Shared.OF_SURVEY and kind in (Shared.HEADING, Shared.DIP)
        errors = threshold(solution.chi_square) * solution.factors[at].max()
        shared.shrink(shared.unit[at], errors, TOW_ANGLE_FLOOR * is_angle)
    for kind in (Shared.LAG, Shared.GAIN):
        shared.values[kind :: Shared.OF_TOW] = solution.values[kind :: Shared.OF_TOW]
    return shared.values


def earned_fit(judged: Judgement, shared: np.ndarray) -> ReceiverFit:
    """Return a receiver as it is corrected, given its own copy of `earned_shared`."""
    fit, posterior = judged.fit, judged.posterior
    eliminated, n_own = posterior.eliminated, len(fit.own)
    own = Shrinking(fit.own + eliminated.coupling @ (shared - fit.shared), eliminated.covariance)
    errors = threshold(posterior.chi_square) * posterior.factors
    own.shrink(own.unit[PLACE], errors[Own.NORTH])
    distortion = {
        kind: share * posterior.tilts_apart for kind, share in _SHARE_OF_TILTS_APART.items()
    }
    for kind in (H, E):
        for leans in np.split(posterior.leans[kind, :, :n_own], 2):
            own.shrink(leans, errors[Own.PITCH], distortion[kind] / posterior.factors[Own.PITCH])
    own.shrink(own.unit[[Own.PITCH, Own.ROLL]], errors[Own.PITCH])  # for which droops make up
    if fit.trusted.all():
        own.shrink(own.unit[[Own.DELAY]], errors[Own.DELAY])

    factor = posterior.factors[Own.GAIN.start]
    for kind in (E, H):
        gains, skews = posterior.gains[kind, :, :n_own], posterior.skews[kind, :, :n_own]
        horizontal = np.array([*gains[:2], (skews[1] - skews[0]) / 2])
        for axis, weights in ((0, horizontal), (2, gains[2:])):
            if not judged.correctable[kind, axis]:
                own.shrink(weights, np.inf)
            elif judged.doubted[kind, axis]:  # a fault that no seabed would explain
                own.shrink(weights, factor)
            else:
                own.shrink(weights, errors[Own.GAIN.start], distortion[kind] / 2 / factor)
    return fit.copy(own=own.values, shared=shared)
