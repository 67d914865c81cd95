"""Join the receivers through the unknowns that they share: the tows' and the water's.

Each receiver eliminates its own unknowns, and sends the Schur complement. Their sum is a small
system, so time and memory are linear in the number of receivers.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gpucsem.self_calibration.evidence import LeftOut
from gpucsem.self_calibration.normal_equations import Linearised
from gpucsem.self_calibration.passages import TELLING_OFFSET
from gpucsem.self_calibration.scene import Scene
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.unknowns import (
    DEGREE,
    Own,
    Shared,
    own_prior,
    shared_indices,
    shared_precision,
    solve_scaled,
    student,
)

GROSS_TOW_GAIN = np.log(1.2)
"""Beyond this, a gain on which a tow's receivers agree is the source's, and not theirs."""

QUIET = 0.5
"""The χ² for each datum below which the seabed at a receiver is as good as layered."""

TOW_ANGLE_FLOOR = 0.3 * DEGREE
"""The least error of an antenna's heading and dip. Formal ones are too small, by simulations."""

MOST_ROUNDS = 12

_CONVERGED = 2.0
"""A step that promises to lower a quiet receiver's χ² by less than this is its last."""
_AGREEMENT, _MAJORITY = 0.25, 0.7  # in log gain; the share of a tow's receivers that must agree
_REWEIGHTINGS = (30.0, 1.0, 1.0)  # on the widths: a tow that differs must first be let go


@dataclass(frozen=True)
class Eliminated:
    """One receiver's linearised fit, with its own unknowns expressed by the shared ones.

    For a step δ of its `shared`, the cost changes by δᵀ `normal` δ + 2 `gradient` δ, and its own
    unknowns take the step `step` + `coupling` δ. With δ known they have `covariance`, and
    `step` alone lowers the cost by `promise`.
    """

    normal: np.ndarray
    gradient: np.ndarray
    step: np.ndarray
    coupling: np.ndarray
    covariance: np.ndarray
    chi_square: np.ndarray
    promise: float


def eliminate(fit: ReceiverFit, data: Linearised) -> Eliminated:
    """Take the Schur complement of a receiver's own unknowns."""
    own, shared = slice(0, len(fit.own)), slice(len(fit.own), None)
    prior_normal, prior_gradient = own_prior(fit.own, fit.centre, fit.belief, fit.stage)
    own_normal, own_gradient = (
        data.normal[own, own] + prior_normal,
        data.gradient[own] + prior_gradient,
    )
    covariance = solve_scaled(own_normal, np.eye(len(fit.own)))
    damped = solve_scaled(own_normal + fit.damping, np.eye(len(fit.own)))
    step = -damped @ own_gradient
    coupling = -damped @ data.normal[own, shared]
    normal = data.normal[shared, shared] + data.normal[shared, own] @ coupling
    gradient = data.gradient[shared] + data.normal[shared, own] @ step
    promise = float(-step @ own_gradient)
    return Eliminated(normal, gradient, step, coupling, covariance, data.chi_square, promise)


def places_in_survey(tows: np.ndarray) -> np.ndarray:
    """Return where the `shared` of a receiver that fits these tows are among the survey's."""
    of_tows = shared_indices(tows)[:, Shared.OF_SURVEY :]
    return np.concatenate([np.arange(Shared.OF_SURVEY), of_tows.ravel()])


def follow(fit: ReceiverFit, eliminated: Eliminated, survey: np.ndarray) -> None:
    """Move a receiver to the survey's shared unknowns, and its own unknowns with them."""
    target = survey[places_in_survey(fit.passages.tow)]
    step = eliminated.step + eliminated.coupling @ (target - fit.shared)
    # Gain passes between a tow and the channels exactly, so that part needs no shortening.
    passed = fit.shared[Shared.GAIN] - target[Shared.GAIN]
    fit.own[Own.GAIN] += passed
    fit.centre[Own.GAIN] += passed
    step[Own.GAIN] -= passed
    fit.move(step)
    fit.shared = target


def field_gains(fit: ReceiverFit) -> np.ndarray:
    """Return each passage's log gain of E and H with its tow's, (n_passage, 2); NaN if unclear."""
    channels = fit.own[Own.GAIN].reshape(2, 3)[:, :2].mean(axis=1)
    gains = channels + fit.by_passage[:, [Shared.GAIN]]
    afar = fit.passages.offset.min(axis=1, keepdims=True) > TELLING_OFFSET
    return np.where(fit.trusted & ~(afar & (np.abs(gains) < np.log(10))), gains, np.nan)


def source_gains(passages: Iterable[tuple[int, np.ndarray]], n_tow: int) -> np.ndarray:
    """Return each tow's gross log gain, or 0, from pairs of a tow and a row of `field_gains`.

    A wrong current shows alike in E and H of all receivers. Where the two fields differ, the
    smaller gain is the source's and the rest is the sensors'.
    """
    by_tow: list[list[np.ndarray]] = [[] for _ in range(n_tow)]
    for tow, gains in passages:
        by_tow[tow].append(gains)
    found = np.zeros(n_tow)
    for tow, rows in enumerate(by_tow):
        columns = [column[np.isfinite(column)] for column in np.reshape(rows, (-1, 2)).T]
        medians = [np.median(column) for column in columns if column.size]
        if not medians or min(medians) * max(medians) < 0:
            continue
        gain = min(medians, key=abs)
        column = [column for column in columns if column.size][medians.index(gain)]
        agreed = np.mean(np.abs(column - gain) < _AGREEMENT) >= _MAJORITY
        # One field of one receiver cannot speak for the source.
        if agreed and abs(gain) > GROSS_TOW_GAIN and sum(map(len, columns)) > 1:
            found[tow] = np.mean(medians) if np.ptp(medians) < _AGREEMENT else gain
    return found


@dataclass(frozen=True)
class Solution:
    """The survey's shared unknowns, their formal covariance, and the `factors` on their errors.

    `chi_square` is the median of the receivers'.
    """

    values: np.ndarray
    covariance: np.ndarray
    factors: np.ndarray
    chi_square: float

    def widened(self, at: np.ndarray) -> np.ndarray:
        """Return the covariance of some unknowns, with the variance that the factors add."""
        formal = self.covariance[np.ix_(at, at)]
        return formal + np.diag((self.factors[at] ** 2 - 1) * np.diag(formal))


@dataclass(frozen=True)
class Witness:
    """What one receiver, which fits these tows and was linearised at `shared`, says of them."""

    tows: np.ndarray
    shared: np.ndarray
    eliminated: Eliminated

    @property
    def weight(self) -> float:
        """One that fits badly counts for less."""
        return float(1 / max(1.0, np.nanmean(self.eliminated.chi_square) / QUIET) ** 2)

    def step_to(self, survey: np.ndarray) -> np.ndarray:
        return survey[places_in_survey(self.tows)] - self.shared

    def is_settled(self, survey: np.ndarray) -> bool:
        """Tell whether, with these shared unknowns, there is no cause to linearise again."""
        step, eliminated = self.step_to(survey), self.eliminated
        change = eliminated.promise + step @ eliminated.normal @ step
        return bool(change < _CONVERGED * max(1.0, np.nanmean(eliminated.chi_square) / QUIET))


def tested(values: np.ndarray, covariance: np.ndarray, witnesses: Iterable[Witness]) -> Solution:
    """Test what `SurveySystem.solve` has found against each of the receivers that it summed."""
    left_out, chi_squares = LeftOut(covariance), []
    for witness in witnesses:
        normal, weight = witness.eliminated.normal, witness.weight
        gradient = witness.eliminated.gradient + normal @ witness.step_to(values)
        left_out.add(places_in_survey(witness.tows), weight * normal, weight * gradient)
        chi_squares.append(np.nanmean(witness.eliminated.chi_square))
    return Solution(values, covariance, left_out.factors, float(np.median(chi_squares)))


class SurveySystem:
    """The normal equations of the shared unknowns, to which receivers are added one at a time."""

    def __init__(self, scene: Scene, n_tow: int) -> None:
        self.scene = scene
        size = Shared.OF_SURVEY + Shared.OF_TOW * n_tow
        self.normal = np.zeros((size, size))
        self.right = np.zeros(size)
        self.seen = np.zeros(n_tow, bool)

    def add(self, witness: Witness) -> None:
        at, eliminated = places_in_survey(witness.tows), witness.eliminated
        self.normal[np.ix_(at, at)] += witness.weight * eliminated.normal
        self.right[at] += witness.weight * (
            eliminated.normal @ witness.shared - eliminated.gradient
        )
        self.seen[witness.tows] = True

    def solve(self, gross_gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shared unknowns and their covariance.

        Tows differ from one another by Student's t. Their lags, and their gains beyond
        `gross_gains`, average to zero: what all share cannot be told from clocks and sensors.
        """
        centre = np.zeros(len(self.right))
        centre[Shared.GAIN :: Shared.OF_TOW] = gross_gains
        common, of_each = self.scene.tow_priors
        widths = np.tile(of_each, (len(self.seen), 1))
        for factor in _REWEIGHTINGS:
            precision = shared_precision(self.scene.survey_precision, common, factor * widths)
            for kind in (Shared.LAG, Shared.GAIN):
                weights = self.seen / widths[:, kind - Shared.OF_SURVEY] ** 2
                at = slice(kind, None, Shared.OF_TOW)
                precision[at, at] += 1e6 * np.outer(weights, weights) / weights.sum()
            normal = self.normal + precision
            values = solve_scaled(normal, (self.right + precision @ centre)[:, None])[:, 0]
            by_tow = (values - centre)[Shared.OF_SURVEY :].reshape(-1, Shared.OF_TOW)
            widths = student(by_tow - np.median(by_tow[self.seen], axis=0), of_each)
        return values, solve_scaled(normal, np.eye(len(values)))
