"""A receiver's finished fit as a Gaussian, from which any sum of unknowns gets its error."""

import numpy as np

from gpucsem.data.estimates import Measure
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.together import Eliminated, Solution, places_in_survey
from gpucsem.self_calibration.unknowns import Own


class Posterior:
    """The receiver's own unknowns, and then its shared ones.

    An estimate is a sum of unknowns, and is held as the weights (..., n_unknown) of that sum.
    `factors` multiply the formal errors of the own unknowns.

    Attributes
    ----------
    unit : (n_unknown, n_unknown)
        Row n picks unknown n.
    shared : (n_shared, n_unknown)
        The rows of `unit` for the shared ones.
    leans : (E or H, 4, n_unknown)
        How far x and y point down, and how far z leans toward the frame's x and y.
    gains, skews : (E or H, axis, n_unknown)
    headings, clocks : (E or H, n_unknown)
        A field's heading includes the mean skew of its x and y.
    tilts_apart : float
        The angle between the planes of E's and of H's channels, in radians.
    """

    def __init__(
        self, fit: ReceiverFit, eliminated: Eliminated, solution: Solution, factors: np.ndarray
    ) -> None:
        self.eliminated, self.factors = eliminated, factors
        self.chi_square = float(np.nanmean(eliminated.chi_square))
        at = places_in_survey(fit.passages.tow)
        shared = solution.widened(at)
        coupling = eliminated.coupling
        own = np.outer(factors, factors) * eliminated.covariance + coupling @ shared @ coupling.T
        self.covariance = np.block([[own, coupling @ shared], [shared @ coupling.T, shared]])
        self.values = np.concatenate([fit.own, fit.shared])

        self.unit = unit = np.eye(len(self.values))
        self.shared = unit[len(fit.own) :]
        follows = np.arange(2)[:, None] == fit.follower
        self.gains = unit[Own.GAIN].reshape(2, 3, -1)
        self.skews = unit[Own.SKEW].reshape(2, 3, -1)
        pitch, roll, droops = unit[Own.PITCH], unit[Own.ROLL], unit[Own.DROOP].reshape(2, 3, -1)
        azimuth = (
            fit.azimuth.reshape(2, 3, 1) + follows[..., None] * [[1], [1], [0]] * fit.own[Own.TURN]
        )
        dips = np.sin(azimuth[:, :2]) * roll - np.cos(azimuth[:, :2]) * pitch + droops[:, :2]
        down = np.cos(azimuth[:, 2])
        of_z = [down * pitch + self.skews[:, 2], droops[:, 2] - down * roll]
        self.leans = np.concatenate([dips, np.stack(of_z, axis=1)], axis=1)
        droop = (droops[:, :2] @ self.values)[..., None]
        tilts = (droop * np.concatenate([np.cos(azimuth[:, :2]), np.sin(azimuth[:, :2])], -1)).sum(
            1
        )
        self.tilts_apart = float(np.linalg.norm(tilts[0] - tilts[1]) * fit.trusted.all())
        self.headings = unit[Own.HEADING] + follows * unit[Own.TURN] + self.skews[:, :2].mean(1)
        self.clocks = unit[Own.CLOCK] + follows * unit[Own.DELAY]

    def of(self, weights: np.ndarray, unit: float = 1.0) -> Measure:
        """Return a sum of unknowns with its error, in multiples of `unit`."""
        variance = ((weights @ self.covariance) * weights).sum(axis=-1)
        return Measure(weights @ self.values / unit, np.sqrt(np.maximum(variance, 0)) / unit)
