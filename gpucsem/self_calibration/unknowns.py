"""What self-calibration fits, and the standard deviations that it expects beforehand.

Angles are in radians, lengths in m and delays in s. Gains and conductivities are logarithms.
Every shift is the true value minus the stated one.
"""

from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import Array, angle_difference
from gpucsem.data.estimates import N_LAYER

DEGREE = np.pi / 180
E, H = 0, 1
"""The two fields. Channels are ordered Ex, Ey, Ez, Hx, Hy, Hz, or are over (field, axis)."""


class Own:
    """Where each of a receiver's own unknowns is.

    The leading field, E unless it is faulty, defines the heading and the clock. `TURN` and `DELAY`
    are how far the other field differs. `SKEW` and `DROOP` turn one channel within the frame.
    `CHANGES` follow, with those of `Change` for each passage.
    """

    CONDUCTIVITY = slice(0, N_LAYER)
    ANISOTROPY = N_LAYER
    EARTH = slice(0, N_LAYER + 1)
    NORTH, EAST, DEPTH, CLOCK, DELAY, DRIFT, HEADING, PITCH, ROLL, TURN = range(11, 21)
    GAIN, SKEW, DROOP = slice(21, 27), slice(27, 33), slice(33, 39)
    SENSORS = slice(HEADING, 39)
    COUNT = 39
    CHANGES = slice(COUNT, None)


class Change:
    """How a receiver differs on one passage: a turn, and the gains of the `CHANNELS`."""

    TURN, GAINS, COUNT = 0, slice(1, 5), 5
    CHANNELS = (0, 1, 3, 4)


class Shared:
    """Where each unknown is that a passage shares with others: five of the survey, eight of a tow.

    `WATER` is a factor on all of the water, and `STEPS` on that above each of `Scene.steps`.
    `SEABED` is a shift of all receivers' depths. `LAYBACK` is forward, and `CROSSLINE` starboard.
    `DEPTH` is that of the antenna's ends.
    """

    WATER, STEPS, SEABED = 0, slice(1, 4), 4
    SEA = slice(0, 4)
    LAYBACK, CROSSLINE, DEPTH, SAG, HEADING, DIP, LAG, GAIN = range(5, 13)
    OF_SURVEY, OF_TOW, COUNT = 5, 8, 13


COMMON_TOW_PRIOR = np.array([40.0, 10.0, 1.0, 0.015, 3 * DEGREE, 3 * DEGREE, 0.0, 0.0])
"""What all tows have in common. A common lag or gain would be the receivers' clocks or gains.

The sag is a share of the antenna's length.
"""
OWN_TOW_PRIOR = np.array([6.0, 6.0, 0.5, 0.004, 0.5 * DEGREE, 0.5 * DEGREE, 0.002, 0.005])

_POSITION, _DEPTH, _TILT = 15.0, 2.0, 5 * DEGREE
_GAIN, _SKEW, _DROOP, _DELAY = 0.03, 2 * DEGREE, 0.7 * DEGREE, 5e-4
_LOOSE_GAIN = 0.2
_DRIFT = 5e-9  # s/s, or 0.4 ms a day
_CONDUCTIVITY_STEP, _CONDUCTIVITY_LEVEL = 1.2, 5.0  # between layers; of their mean about 1 S/m
# Hard ground mostly has some mud on it, which the data would never bring back once the thin top
# layer were resistive. So that is expected to have at least this conductivity in S/m.
_MUD, _MUD_WIDTH = 1.0, 1.0
_ANISOTROPY, _USUAL_ANISOTROPY = 0.12, 0.1
# How far each layer, and the anisotropy, may leave the earth of the receiver's fit alone.
# Without this the deep earth drifts off behind the geological nuisances, and takes gains along.
_ANCHOR = np.array([1.4, 1.4, 1.0, 0.6, 0.4, 0.3, 0.2, 0.2, 0.2, 0.2, 0.1])
# What an edit states is held as a long-tailed prior, so that a mistake in it is seen, and does not
# bend the tows' unknowns. These are the widths, unless the edit gives its own.
_STATED_HEADING, _LEAST_STATED_HEADING = 1 * DEGREE, 0.1 * DEGREE
_STATED_CLOCK = 2e-4
# Of a `Change`: at first, and then once the fit is near enough to show one beyond doubt.
_LOOSE_CHANGE = np.array([2 * DEGREE, 0.04, 0.04, 0.04, 0.04])
_CHANGE = np.array([0.1 * DEGREE, 0.003, 0.003, 0.003, 0.003])
_FIXED, _FREE = 1e-6, 10.0


@dataclass(frozen=True)
class Stage:
    """One iteration's settings.

    `slack` is the error of position, in m, that the weights still allow for. It shrinks from one
    iteration to the next, so that the sharp near field counts only once the geometry is close.
    A `strict` iteration ties the sensors to one frame, and allows for the nuisances.
    """

    slack: float
    strict: bool


@dataclass(frozen=True)
class Belief:
    """What is taken to be wrong with a receiver, which frees some of its unknowns.

    Attributes
    ----------
    trusted : bool (2,)
        For E and H. A field that is not trusted is fitted too lightly to steer anything else.
    unequal : bool (2,)
        Whether a field's x and y may differ widely in gain.
    turned : bool
        Whether the second field has a heading of its own.
    heading, heading_error : float
        As an edit states them, or NaN.
    is_timed : bool
        Whether an edit states the clock's offset, which has then been removed from the data.
    """

    trusted: np.ndarray
    unequal: np.ndarray
    turned: bool
    heading: float
    heading_error: float
    is_timed: bool


ALONE = [Stage(slack, False) for slack in (80.0, 40.0, 20.0, 10.0, 5.0)]
TOGETHER = [Stage(slack, True) for slack in (2.0, 0.7, 0.3)]
"""The last stage of each is repeated until the fit has converged."""


def student(deviation: Array, scale: Array, degrees: float = 4.0) -> Array:
    """Return the width of the normal prior that pulls as Student's t does. Faults escape it."""
    return np.sqrt((degrees * scale**2 + deviation**2) / (degrees + 1))


def half_space(conductivity: float) -> np.ndarray:
    """Return the unknowns `Own.EARTH` of a uniform seabed."""
    return np.append(np.full(N_LAYER, np.log(conductivity)), _USUAL_ANISOTROPY)


def own_prior(
    own: np.ndarray, centre: np.ndarray, belief: Belief, stage: Stage
) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior's normal matrix and gradient at `own`.

    The earth of `centre` is the anchor of strict stages, and its gains are what the others expect.
    """
    deviation, width = own.copy(), np.full(len(own), _FREE)
    width[[Own.NORTH, Own.EAST]] = student(np.hypot(*own[[Own.NORTH, Own.EAST]]) / 2, _POSITION)
    width[Own.DEPTH] = student(own[Own.DEPTH], _DEPTH)
    width[[Own.PITCH, Own.ROLL]] = student(own[[Own.PITCH, Own.ROLL]] * stage.strict, _TILT)
    deviation[[Own.HEADING, Own.TURN]] = 0.0
    width[Own.TURN] = _FREE if belief.turned else _FIXED
    if stage.strict and np.isfinite(belief.heading):
        deviation[Own.HEADING] = angle_difference(own[Own.HEADING], belief.heading, 2 * np.pi)
        error = np.nan_to_num(belief.heading_error, nan=_STATED_HEADING)
        width[Own.HEADING] = student(deviation[Own.HEADING], max(error, _LEAST_STATED_HEADING))
    if stage.strict and belief.is_timed:
        width[Own.CLOCK] = student(own[Own.CLOCK], _STATED_CLOCK)

    tied = np.repeat(belief.trusted, 3) & stage.strict
    vertical = np.tile([False, False, True], 2)
    deviation[Own.GAIN] -= np.where(tied, 0.0, centre[Own.GAIN])
    width[Own.GAIN] = student(deviation[Own.GAIN], np.where(tied, _GAIN, _LOOSE_GAIN))
    width[Own.SKEW] = student(own[Own.SKEW], np.where(vertical, _DROOP, _SKEW))
    width[Own.DROOP] = student(own[Own.DROOP], _DROOP)
    width[Own.DELAY] = (
        student(own[Own.DELAY], _DELAY) if stage.strict and belief.trusted.all() else 0.05
    )
    width[Own.DRIFT] = student(own[Own.DRIFT], _DRIFT, degrees=1) if stage.strict else 1e-5
    changes = own[Own.CHANGES].reshape(-1, Change.COUNT)
    of_changes = student(changes, _CHANGE if stage.strict else _LOOSE_CHANGE, degrees=1)
    if not stage.strict:
        of_changes[0] = _FIXED  # the nearest passage is what the others are compared with
    width[Own.CHANGES] = of_changes.ravel()
    width[Own.EARTH] = _ANCHOR if stage.strict else np.inf
    deviation[Own.EARTH] -= centre[Own.EARTH]
    normal = np.diag(width**-2)
    gradient = deviation / width**2

    # On one tow, unequal gains pass for another heading. So a field may not have both at will.
    for kind in np.flatnonzero(belief.trusted & ~belief.unequal & (not stage.strict)):
        imbalance = np.zeros(len(own))
        imbalance[Own.GAIN][3 * kind : 3 * kind + 2] = 1 / _GAIN, -1 / _GAIN
        normal += np.outer(imbalance, imbalance)
        gradient += imbalance * (imbalance @ own)

    # A stiff earth first: a free one would fall into the nearest of its many minima.
    stiffness = max(1.0, stage.slack / 8)
    roughness = np.zeros((N_LAYER + 1, N_LAYER + 1))
    roughness[:-2, :-1] = np.diff(np.eye(N_LAYER), axis=0) * stiffness / _CONDUCTIVITY_STEP
    roughness[-2, :-1] = 1 / (N_LAYER * _CONDUCTIVITY_LEVEL)
    roughness[-1, -1] = stiffness / _ANISOTROPY
    smoothing = roughness.T @ roughness
    normal[Own.EARTH, Own.EARTH] += smoothing
    gradient[Own.EARTH] += smoothing @ (own[Own.EARTH] - half_space(1.0))
    top = Own.CONDUCTIVITY.start
    if own[top] < np.log(_MUD):
        normal[top, top] += _MUD_WIDTH**-2
        gradient[top] += (own[top] - np.log(_MUD)) / _MUD_WIDTH**2
    return normal, gradient


def shared_precision(
    of_survey: np.ndarray, common_widths: np.ndarray, own_widths: np.ndarray
) -> np.ndarray:
    """Return the prior's inverse covariance for the survey's unknowns and then each tow's.

    `own_widths` (n_tow, 8) says how far each tow may differ from what all have in common.
    """
    size = Shared.OF_SURVEY + own_widths.size
    precision = np.zeros((size, size))
    precision[: Shared.OF_SURVEY, : Shared.OF_SURVEY] = of_survey
    for kind, common in enumerate(common_widths):
        weights = own_widths[:, kind] ** -2
        # The inverse of a diagonal plus a constant, by Sherman and Morrison's formula.
        coupling = np.outer(weights, weights) * common**2 / (1 + common**2 * weights.sum())
        at = slice(Shared.OF_SURVEY + kind, size, Shared.OF_TOW)
        precision[at, at] = np.diag(weights) - coupling
    return precision


def shared_indices(tows: np.ndarray) -> np.ndarray:
    """Return where the shared unknowns of passages on these tows are: (n_passage, 13)."""
    indices = np.tile(np.arange(Shared.COUNT), (len(tows), 1))
    indices[:, Shared.OF_SURVEY :] += Shared.OF_TOW * np.asarray(tows)[:, None]
    return indices


def solve_scaled(normal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve for (n, n_right), with the diagonal scaled to 1 as the units differ so widely."""
    scale = np.diag(normal)[:, None] ** -0.5
    return scale * np.linalg.solve(scale * normal * scale.T, scale * right)
