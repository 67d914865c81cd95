"""Fit each receiver by itself, with its own copy of the tows' unknowns.

This brings the geometry within a few metres, and settles what no derivative can: how the channels
are wired, and whether a field is beyond explaining. A faulty receiver cannot mislead the others.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpucsem.conventions import angle_difference
from gpucsem.self_calibration.misfit import Comparison
from gpucsem.self_calibration.model import predict
from gpucsem.self_calibration.normal_equations import Linearised, linearise
from gpucsem.self_calibration.passages import FEWEST_DATA, TELLING_OFFSET
from gpucsem.self_calibration.sensors import frame_axes
from gpucsem.self_calibration.start import Match, first_guess
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.unknowns import (
    ALONE,
    DEGREE,
    Change,
    E,
    H,
    Own,
    Shared,
    own_prior,
    shared_precision,
    solve_scaled,
    student,
)

WIRINGS = {
    "sound": np.radians([0.0, 90.0]),
    "x reversed": np.radians([180.0, 90.0]),
    "y reversed": np.radians([0.0, 270.0]),
    "swapped": np.radians([90.0, 0.0]),
}
"""Where the channels called x and y then point."""

_FURTHER_STEPS = 10
_CONVERGED, _CONVERGED_SHARE = 2.0, 0.03
"""A step that promises to lower χ² by less than the first, plus this share of it, is the last."""
_HOPELESS = (
    25.0  # by which a rival's cost may exceed the best one's, once both are near their minima
)
_FIRST_STRICT_STEP = 0.6  # in log conductivity
_CHANGED = np.array([3 * DEGREE, 0.08, 0.08, 0.08, 0.08])  # a `Change` that is no small matter
_TURNED = 10 * DEGREE  # between E and H, beyond which each keeps a heading of its own
_UNEXPLAINED, _WORSE = 0.08, 2.5  # a field's misfit, and its ratio to the other's
_SUSPECT_MISFIT, _SUSPECT_TURN, _SUSPECT_BIAS = 0.06, 7 * DEGREE, 7 * DEGREE
_ALIGNED = 30 * DEGREE  # between the start headings of E and H, for a wiring to be worth a fit
# Rivals are compared by a cost like χ², in which a field counts as this many independent data.
_INDEPENDENT_DATA = 10.0
_BEST_MISFIT = 0.015  # below which a better fit is no argument
_FAULT_COST = 8.0
"""Added to a rival's χ² for each faulty field: a judgement, worth odds of e⁴, or 55 to 1."""
_TURNED_COST = 14.0
"""Added for E and H in frames of their own, which is rarer: odds of a thousand to 1."""
_CLEAR_LEAD = 3.0
"""By which the best rival must beat those of another heading: odds of 4.5 to 1."""


@dataclass
class _Rival:
    """One account of a receiver, as far as it is fitted.

    Attributes
    ----------
    expected : array
        The shared unknowns from which it started.
    common : array
        The prior of what its tows have in common.
    fields, misfit : arrays
        The model's, and that of E and H.
    """

    fit: ReceiverFit
    expected: np.ndarray
    common: np.ndarray
    fields: np.ndarray = field(default_factory=lambda: np.empty(0))
    misfit: np.ndarray = field(default_factory=lambda: np.full(2, np.nan))
    is_finished: bool = False

    @property
    def of_tow(self) -> np.ndarray:
        """How far it has moved the nearest tow's unknowns."""
        return (self.fit.shared - self.expected)[Shared.OF_SURVEY : Shared.COUNT]


def fit_alone(fits: Sequence[ReceiverFit], xp: Any, knows_tows: bool = False) -> list[ReceiverFit]:
    """Return the best account of each receiver, ready for the strict stages.

    If it `knows_tows`, their geometry is held close to the `shared` of these blank fits.
    """
    matches = first_guess(fits, xp)
    descent = _Descent(xp, knows_tows)
    plain = descent.finished(descent.annealed([_plain_account(fit) for fit in fits]))
    chosen = []
    for start, match, rival in zip(fits, matches, plain, strict=True):
        if _is_suspect(rival):
            rivals = [rival, *descent.annealed(list(_other_accounts(start, match)))]
            costs = _costs(rivals)
            hopeful = [rivals[n] for n in np.flatnonzero(costs <= costs.min() + _HOPELESS)]
            rival = _best(descent.finished(hopeful))
        fit = rival.fit
        _take_usual_state(fit)
        if fit.has_stated_heading:
            _wire_by_stated_heading(fit)
        _join_headings(fit)
        _add_vertical_channels(fit, rival.fields)
        fit.centre[Own.EARTH] = fit.own[Own.EARTH]
        chosen.append(fit.copy(progress=len(ALONE), earth_step=_FIRST_STRICT_STEP))
    return chosen


def may_be_miswired(fit: ReceiverFit, antenna_bias: float) -> bool:
    """Tell whether to choose a wiring again, now that the nearest antenna's bias is known.

    Alone, a receiver cannot tell its own mirror image from that of the antenna's feathering.
    """
    is_plain = np.array_equal(fit.azimuth[[0, 1, 3, 4]], np.tile(WIRINGS["sound"], 2))
    is_plain &= not (fit.turned or fit.ambiguous or fit.unequal.any())
    is_plain &= np.array_equal(fit.trusted, fit.used[:, 0])
    own_bias = fit.shared[Shared.HEADING]
    is_biased = max(abs(antenna_bias), abs(own_bias)) > _SUSPECT_BIAS / 2
    return bool(is_biased and (not is_plain or abs(own_bias - antenna_bias) > _SUSPECT_BIAS / 2))


def _take_usual_state(fit: ReceiverFit) -> None:
    """Count the changes from the passage that is most like the rest, and not from the nearest."""
    changes = fit.changes
    n_unlike = (np.abs(changes[:, None] - changes) > _CHANGED).any(axis=2).sum(axis=1)
    usual = changes[n_unlike.argmin()].copy()
    fit.own[Own.HEADING] += usual[Change.TURN]
    fit.own[Own.GAIN][list(Change.CHANNELS)] += usual[Change.GAINS]
    changes -= usual


def _plain_account(start: ReceiverFit) -> ReceiverFit:
    """Return the start with E and H in one frame, if their first headings allow it."""
    fit = start.copy()
    turn = _turn(fit)
    if abs(turn) < _TURNED:
        fit.own[Own.HEADING] += turn / 2
        fit.own[Own.TURN], fit.turned = 0.0, False
    return fit


@dataclass(frozen=True)
class _Descent:
    xp: Any
    knows_tows: bool

    def annealed(self, fits: list[ReceiverFit]) -> list[_Rival]:
        """Take one step at each stage."""
        common, _ = fits[0].scene.tow_priors
        rivals = [_Rival(fit, fit.shared.copy(), common * (not self.knows_tows)) for fit in fits]
        self._descend(rivals, len(ALONE))
        return rivals

    def finished(self, rivals: list[_Rival]) -> list[_Rival]:
        """Go on until each has converged, or is not going to."""
        self._descend([rival for rival in rivals if not rival.is_finished], _FURTHER_STEPS)
        for rival in rivals:
            rival.is_finished = True
        return rivals

    def _descend(self, rivals: list[_Rival], n_step: int) -> None:
        for _ in range(n_step):
            if active := [rival for rival in rivals if not rival.is_finished]:
                linearised = linearise([rival.fit for rival in active], self.xp)
                for rival, data in zip(active, linearised, strict=True):
                    rival.is_finished = _step(rival, data)
        fits = [rival.fit for rival in rivals]
        for rival, fields in zip(rivals, predict(fits, self.xp) if fits else [], strict=True):
            rival.fields, rival.misfit = fields, Comparison(rival.fit, fields).misfit()


def _step(rival: _Rival, data: Linearised) -> bool:
    """Take one step of Gauss and Newton, and tell whether the fit has converged."""
    fit = rival.fit
    normal, gradient = data.normal, data.gradient
    own, shared = slice(0, len(fit.own)), slice(len(fit.own), None)
    prior_normal, prior_gradient = own_prior(fit.own, fit.centre, fit.belief, fit.stage)
    normal[own, own] += prior_normal + fit.damping
    gradient[own] += prior_gradient
    precision = shared_precision(fit.scene.survey_precision, rival.common, _private_widths(fit))
    normal[shared, shared] += precision
    gradient[shared] += precision @ (fit.shared - rival.expected)
    step = -solve_scaled(normal, gradient[:, None])[:, 0]
    is_small = -step @ gradient < _CONVERGED + _CONVERGED_SHARE * data.squares
    has_converged = fit.is_at_last_stage and is_small
    fit.move(step[own])
    fit.shared = fit.shared + step[shared]
    return bool(has_converged)


def _private_widths(fit: ReceiverFit) -> np.ndarray:
    """The nearest passage defines the clock and the gains; the others may differ from it widely."""
    widths = np.tile(fit.scene.tow_priors[1], (len(fit.passages.tow), 1))
    lag_and_gain = np.array([Shared.LAG, Shared.GAIN]) - Shared.OF_SURVEY
    widths[:, lag_and_gain] = 0.02, 0.5
    widths[0, lag_and_gain] = 1e-6, 1e-4
    return widths


def _turn(fit: ReceiverFit) -> float:
    return float(angle_difference(fit.own[Own.TURN], 0.0, 2 * np.pi))


def _apart(fit: ReceiverFit) -> float:
    """Return H's heading less E's, with their channels' skews."""
    skews = fit.own[Own.SKEW].reshape(2, 3)[:, :2].mean(axis=1)
    return float(_turn(fit) + skews[H] - skews[E])


def _is_suspect(rival: _Rival) -> bool:
    """Tell whether a receiver fits so oddly that other wirings should be tried.

    With its y channels reversed, a receiver can still fit well if the antenna's feathering is
    mirrored too. That shows as a large bias of the antenna's heading, so this also counts.
    """
    return bool(
        rival.fit.turned
        or np.nanmax(rival.misfit, initial=0) > _SUSPECT_MISFIT
        or abs(_apart(rival.fit)) > _SUSPECT_TURN
        or abs(rival.of_tow[Shared.HEADING - Shared.OF_SURVEY]) > _SUSPECT_BIAS
        or _contradicts_stated(rival.fit)
    )


def _contradicts_stated(fit: ReceiverFit) -> bool:
    """Tell whether no trusted field has the stated heading, even with both channels reversed."""
    apart = angle_difference(fit.field_headings[fit.trusted], fit.stated_heading, np.pi)
    return bool((np.abs(apart) > _TURNED).all())


def _wire_by_stated_heading(fit: ReceiverFit) -> None:
    """Take a field that points away from the stated heading as one with both channels reversed.

    The data cannot tell that from a half turn of the receiver, so nothing that is modelled changes.
    """
    headings = fit.field_headings
    from_opposite = angle_difference(headings, fit.stated_heading + np.pi, 2 * np.pi)
    is_reversed = fit.used[:, 0] & (np.abs(from_opposite) < _ALIGNED)
    for kind in np.flatnonzero(is_reversed):
        fit.azimuth[3 * kind : 3 * kind + 2] += np.pi
        headings[kind] += np.pi
    leader = 1 - fit.follower
    if is_reversed[leader]:
        fit.own[[Own.PITCH, Own.ROLL]] *= -1
    fit.own[Own.HEADING] = headings[leader]
    if fit.used[fit.follower, 0]:
        fit.own[Own.TURN] = angle_difference(headings[fit.follower], headings[leader], 2 * np.pi)
        fit.turned |= bool(is_reversed[E] != is_reversed[H])


def _other_accounts(start: ReceiverFit, match: Match) -> Iterator[ReceiverFit]:
    """Yield starts with all y channels reversed, and with one field weak, miswired or broken."""
    mirrored = start.copy()
    mirrored.azimuth[[0, 1, 3, 4]] = np.tile(WIRINGS["y reversed"], 2)
    headings = [match.heading(kind, WIRINGS["y reversed"]) for kind in (E, H)]
    mirrored.own[Own.HEADING] = headings[1 - start.follower]
    mirrored.own[Own.TURN] = start.turned * (headings[H] - headings[E])
    yield mirrored
    if not start.trusted.all():
        yield start.copy(unequal=start.trusted)
        return
    if _plain_account(start).turned:
        yield start.copy(
            turned=False, own=np.where(np.arange(len(start.own)) == Own.TURN, 0, start.own)
        )
    for kind in (E, H):
        pair = slice(3 * kind, 3 * kind + 2)
        heading = match.heading(1 - kind, WIRINGS["sound"])
        for name, azimuth in WIRINGS.items():
            apart = angle_difference(match.heading(kind, azimuth), heading, 2 * np.pi)
            if name == "sound" or abs(apart) < _ALIGNED:
                fit = start.copy(turned=False)
                fit.azimuth[pair] = azimuth
                fit.own[[Own.HEADING, Own.TURN]] = (heading, 0.0)
                if name == "sound":
                    gains = match.gains(kind, heading + azimuth)
                    fit.own[Own.GAIN][pair] = fit.centre[Own.GAIN][pair] = gains
                    fit.unequal[kind] = True
                yield fit
        fit = start.copy()
        fit.trusted[kind] = False
        fit.own[Own.HEADING] = heading
        fit.own[Own.TURN] = match.heading(kind, WIRINGS["sound"]) - heading
        yield fit


def _cost(rival: _Rival, least_misfit: np.ndarray) -> float:
    """`least_misfit` is the best that any rival does for E and for H."""
    fit = rival.fit
    misfit = np.nan_to_num(rival.misfit, nan=1.0)
    broken = fit.used[:, 0] & ~fit.trusted
    if (least_misfit[broken] < max(_SUSPECT_MISFIT, _WORSE * misfit[fit.trusted].max())).any():
        return np.inf  # it does not stand out, so there is no cause to distrust it
    misfit = np.where(broken, _UNEXPLAINED, misfit)[fit.used[:, 0]]
    cost = _INDEPENDENT_DATA * np.log(misfit**2 + _BEST_MISFIT**2).sum()
    cost += ((rival.of_tow / np.hypot(rival.common, fit.scene.tow_priors[1])) ** 2).sum()
    sound = np.isclose(fit.azimuth.reshape(2, 3)[:, :2], WIRINGS["sound"]).all(axis=1)
    cost += _FAULT_COST * ((~sound | fit.unequal) & fit.trusted).sum()
    cost += _TURNED_COST * _contradicts_stated(fit)
    if fit.trusted.all():
        apart = _apart(fit)
        cost += min((apart / student(apart, 3 * DEGREE)) ** 2 * _TURNED_COST / 5, _TURNED_COST)
    return float(cost)


def _costs(rivals: list[_Rival]) -> np.ndarray:
    least_misfit = np.fmin.reduce([rival.misfit for rival in rivals])
    return np.array([_cost(rival, least_misfit) for rival in rivals])


def _best(rivals: list[_Rival]) -> _Rival:
    costs = _costs(rivals)
    best = rivals[int(costs.argmin())]
    headings = np.array([rival.fit.own[Own.HEADING] for rival in rivals])
    elsewhere = np.abs(angle_difference(headings, best.fit.own[Own.HEADING], 2 * np.pi)) > _TURNED
    best.fit.ambiguous = bool((costs[elsewhere] < costs.min() + _CLEAR_LEAD).any())
    return best


def _join_headings(fit: ReceiverFit) -> None:
    """Put E and H in one frame, unless they are too far apart for skews to explain."""
    turn = _turn(fit)
    if fit.trusted.all() and abs(turn) < _TURNED:
        fit.own[Own.HEADING] += turn / 2
        fit.own[Own.SKEW] += turn / 2 * np.array([-1, -1, 0, 1, 1, 0])
        fit.own[Own.TURN], fit.turned = 0.0, False
    else:
        fit.own[Own.TURN] = turn


def _add_vertical_channels(fit: ReceiverFit, fields: np.ndarray) -> None:
    """Take Ez and Hz into the fit, with their sign and gain, if the model explains them.

    Each is regressed on the model's three components, weighted as the whole field's size.
    """
    data, sigma = fit.data()
    frame = frame_axes(*fit.own[[Own.HEADING, Own.PITCH, Own.ROLL]]) @ fit.plane.axes.T
    is_near = fit.passages.offset < TELLING_OFFSET
    for kind in np.flatnonzero(fit.trusted):
        chosen = np.isfinite(sigma[..., kind, 2]) & is_near[..., None]
        if chosen.sum() < FEWEST_DATA:
            continue
        model = fields[..., kind, :][chosen] @ frame.T
        size = np.linalg.norm(model, axis=1)
        design = model / size[:, None]
        values = data[..., kind, 2][chosen] / size
        inverse = np.linalg.inv((design.conj().T @ design).real + 1e-6 * np.eye(3))
        vector = inverse @ (design.conj().T @ values).real
        left = np.mean(np.abs(values - design @ vector) ** 2)
        # Neighbouring stacks and frequencies share their errors, so about one in eight counts.
        is_clear = abs(vector[2]) > 3 * np.sqrt(8 * left * inverse[2, 2])
        if is_clear:
            fit.azimuth[3 * kind + 2] = np.pi * (vector[2] < 0)
            fit.own[Own.GAIN][3 * kind + 2] += np.log(abs(vector[2]))
        sound = np.mean(np.abs(values - design[:, 2]) ** 2) < (2 * _UNEXPLAINED) ** 2
        fit.used[kind, 2] = is_clear or sound
