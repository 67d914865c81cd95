"""A receiver's finished fit as a Gaussian, from which any sum of unknowns gets its error."""

import numpy as np

from gpucsem.data.estimates import Measure
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.together import QUIET, Eliminated, places_in_survey
from gpucsem.self_calibration.unknowns import Own


def inflation(chi_square: float) -> float:
    """Return the factor on a receiver's variances, for a mean χ² beyond that of a quiet seabed."""
    return max(1.0, chi_square / QUIET)


class Posterior:
    """The receiver's own unknowns, and then its shared ones.

    An estimate is a sum of unknowns, and is held as the weights (..., n_unknown) of that sum.
    `survey_covariance` is that of all the survey's shared unknowns.

    Attributes
    ----------
    unit : (n_unknown, n_unknown)
        Row n picks unknown n.
    gains, skews : (E or H, axis, n_unknown)
    headings, clocks : (E or H, n_unknown)
        A field's heading includes the mean skew of its x and y.
    """

    def __init__(
        self, fit: ReceiverFit, eliminated: Eliminated, survey_covariance: np.ndarray
    ) -> None:
        self.chi_square = float(np.nanmean(eliminated.chi_square))
        at = places_in_survey(fit.passages.tow)
        shared = survey_covariance[np.ix_(at, at)]
        coupling = eliminated.coupling
        own = inflation(self.chi_square) * eliminated.covariance + coupling @ shared @ coupling.T
        self.covariance = np.block([[own, coupling @ shared], [shared @ coupling.T, shared]])
        self.values = np.concatenate([fit.own, fit.shared])

        self.unit = unit = np.eye(len(self.values))
        follows = np.arange(2)[:, None] == fit.follower
        self.gains = unit[Own.GAIN].reshape(2, 3, -1)
        self.skews = unit[Own.SKEW].reshape(2, 3, -1)
        self.headings = unit[Own.HEADING] + follows * unit[Own.TURN] + self.skews[:, :2].mean(1)
        self.clocks = unit[Own.CLOCK] + follows * unit[Own.DELAY]

    def of(self, weights: np.ndarray, unit: float = 1.0) -> Measure:
        """Return a sum of unknowns with its error, in multiples of `unit`."""
        variance = ((weights @ self.covariance) * weights).sum(axis=-1)
        return Measure(weights @ self.values / unit, np.sqrt(np.maximum(variance, 0)) / unit)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the covariance between two sets of sums."""
        return first @ self.covariance @ second.T


def significant_part(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Shrink estimates toward zero by 1 − (error/value)², along their covariance's own axes.

    This is the positive-part rule of James and Stein. One tow fixes some sums of gains well and
    the single gains poorly, so shrinking each by itself would spoil what is known.
    """
    variances, axes = np.linalg.eigh(covariance)
    parts = values @ axes
    return axes @ (parts * np.maximum(0, 1 - variances / np.maximum(parts**2, 1e-300)))
