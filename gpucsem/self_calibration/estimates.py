"""From a finished fit to the estimates that are stored, with their errors and flags."""

from dataclasses import dataclass

import numpy as np

from gpucsem.config import OrientationSettings
from gpucsem.conventions import angle_difference, to_frame, wrap_heading
from gpucsem.data.estimates import (
    UNKNOWN,
    AntennaShift,
    ClockEstimate,
    HeadingEstimate,
    Measure,
    ReceiverCalibration,
    ReceiverEstimate,
    ReceiverShift,
    TowEstimate,
    WaterEstimate,
)
from gpucsem.data.track import Place
from gpucsem.data.water import Water
from gpucsem.earth.wire import MEAN_SAG
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.orientation.zero_offset import ZERO_OFFSET
from gpucsem.self_calibration import verdicts
from gpucsem.self_calibration.channels import describe_channels
from gpucsem.self_calibration.judgement import Judgement
from gpucsem.self_calibration.scene import Scene
from gpucsem.self_calibration.sensors import NOMINAL_AZIMUTH
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.together import TOW_ANGLE_FLOOR, Solution
from gpucsem.self_calibration.unknowns import DEGREE, E, H, Own, Shared, shared_indices

_WATER_ERROR_FLOOR = 0.005  # as the formal error is too small, by simulations


@dataclass(frozen=True)
class _Heading:
    """In radians. `weights` are those of `Posterior`."""

    value: float
    error: float
    weights: np.ndarray
    flags: ReceiverFlag


def estimate_receiver(
    judged: Judgement,
    earned: ReceiverFit,
    place: Place,
    given_heading: float,
    options: OrientationSettings,
) -> ReceiverEstimate:
    """Return a receiver's row of the tables. `given_heading` is the input's, or NaN."""
    fit, posterior = judged.fit, judged.posterior
    heading = _heading(judged)
    used = Measure(wrap_heading(heading.value / DEGREE), heading.error / DEGREE)
    estimated = UNKNOWN
    if fit.has_stated_heading:
        estimated = Measure(wrap_heading(used.value + _reversal(judged)), used.error)
        heading = _Heading(fit.stated_heading, np.nan, 0 * heading.weights, heading.flags)
    of_e, of_h = (_field_heading(judged, kind) for kind in (E, H))
    calibration = _calibration(judged, earned, heading)
    course = np.degrees(fit.passages.course[0])
    forward, _ = to_frame(posterior.unit[Own.NORTH], posterior.unit[Own.EAST], course)
    navigation_shift = posterior.of(forward - posterior.shared[Shared.LAYBACK])

    heard = np.isfinite(fit.passages.sigma[..., judged.leader, 0]).any(axis=-1)
    raised = {
        ReceiverFlag.UNCERTAIN_HEADING: used.error > verdicts.UNCERTAIN_HEADING,
        ReceiverFlag.GIVEN_HEADING_DISAGREES: (
            abs(angle_difference(used.value, given_heading)) > options.tolerance
        ),
        ReceiverFlag.NAVIGATION_DISAGREES: (
            abs(navigation_shift.value) > options.navigation_tolerance
        ),
        ReceiverFlag.TOWS_DISAGREE: judged.stray.any(),
        ReceiverFlag.CLOCK_FROM_FIT: fit.passages.offset[heard].min() > ZERO_OFFSET,
        ReceiverFlag.MISWIRED: np.isin(calibration.wiring, ["reversed", "swapped"]).any(),
    }
    flags = ReceiverFlag(sum(flag for flag, is_raised in raised.items() if is_raised))
    return ReceiverEstimate(
        place=place,
        heading=HeadingEstimate(used, of_e, of_h, given_heading, estimated),
        clock=_clock(judged),
        navigation_shift=navigation_shift,
        misfit_e=judged.misfits.after[E],
        misfit_h=judged.misfits.after[H],
        flags=judged.flags | heading.flags | flags,
        calibration=calibration,
    )


def _reversal(judged: Judgement) -> float:
    """Return 180° if a stated heading has made every trusted field a reversed one, and else 0."""
    azimuth = judged.fit.azimuth.reshape(2, 3)[judged.fit.trusted, :2]
    return 180.0 * np.allclose(np.cos(azimuth - NOMINAL_AZIMUTH[:2]), -1)


def _field_heading(judged: Judgement, kind: int) -> Measure:
    if not judged.fit.trusted[kind]:
        return UNKNOWN
    heading = judged.posterior.of(judged.posterior.headings[kind], DEGREE)
    return Measure(wrap_heading(heading.value), heading.error)


def mean_heading_error(formal_error: float, turn: float) -> float:
    """Return the error of the mean of E's and H's headings, which are `turn` apart.

    Either may be the true one, as a shallow body turns E and a loose mount turns H.
    """
    return float(np.hypot(formal_error, turn / 2))


def _heading(judged: Judgement) -> _Heading:
    """Take the mean of E's and H's headings.

    One field gives it alone if the other is faulty, or E if H was mounted at another heading.
    """
    fit, posterior = judged.fit, judged.posterior
    apart = posterior.headings[H] - posterior.headings[E]
    difference = posterior.of(apart, DEGREE)
    turn = abs(angle_difference(difference.value, 0.0))
    both_trusted = fit.trusted.all()
    disagree = both_trusted and Measure(turn, difference.error).exceeds(verdicts.ODD_TURN)
    one_is_lost = judged.present.all() and not both_trusted

    flags = ReceiverFlag(0)
    if (disagree and not judged.doubted[:, 0].any()) or one_is_lost:
        flags |= ReceiverFlag.E_H_DISAGREE
    if verdicts.polarity_is_doubtful(fit.ambiguous, fit.opposed, turn * judged.sound.all()):
        flags |= ReceiverFlag.DOUBTFUL_POLARITY

    has_odd_e = judged.layered and ReceiverFlag.E_GAIN in judged.flags
    e_is_distorted = disagree and has_odd_e and judged.sound[H]
    share_a_frame = both_trusted and turn < verdicts.largest_turn(judged.layered)
    if share_a_frame and judged.sound[H] and not e_is_distorted:
        variances = posterior.of(posterior.headings).error ** 2
        share_of_h = variances[E] / variances.sum() if judged.layered else 0.5
        weights = posterior.headings[E] + share_of_h * apart
        mean = posterior.of(weights)
        return _Heading(mean.value, mean_heading_error(mean.error, turn * DEGREE), weights, flags)
    kind = H if e_is_distorted else judged.leader
    if kind == H:
        flags |= ReceiverFlag.HEADING_FROM_H
    alone = posterior.of(posterior.headings[kind])
    return _Heading(alone.value, alone.error, posterior.headings[kind], flags)


def _clock(judged: Judgement) -> ClockEstimate:
    """Fields that differ by more than electronics explain leave the clock in doubt by that."""
    fit, posterior = judged.fit, judged.posterior
    offset = posterior.of(posterior.clocks[judged.timekeeper])
    if judged.sound.all() and ReceiverFlag.PHASE_UNEXPLAINED in judged.flags and not fit.is_timed:
        offset = Measure(offset.value, np.hypot(offset.error, fit.own[Own.DELAY]))
    drift = posterior.of(posterior.unit[Own.DRIFT])
    span = np.ptp(fit.passage_times)
    is_clear = abs(drift.value) * span > verdicts.ODD_DELAY
    return ClockEstimate(
        offset=offset,
        drift=drift if span > 0 else UNKNOWN,
        time=fit.clock_time,
        reach=np.inf if is_clear else span,
        phase_misfit=judged.misfits.phase[judged.leader],
    )


def _tilt(judged: Judgement, heading: float) -> tuple[Measure, Measure]:
    """Return pitch and roll in radians, of the frame that has the reported heading."""
    posterior = judged.posterior
    pitch, roll = judged.fit.tilt_at(heading)
    turn = (heading - posterior.values[Own.HEADING]) / DEGREE
    by_pitch, by_roll = to_frame(posterior.unit[Own.PITCH], -posterior.unit[Own.ROLL], turn)
    errors = np.hypot(posterior.of(np.array([by_pitch, by_roll])).error, posterior.tilts_apart / 2)
    return Measure(pitch, errors[0]), Measure(roll, errors[1])


def _calibration(judged: Judgement, earned: ReceiverFit, heading: _Heading) -> ReceiverCalibration:
    posterior, unit = judged.posterior, judged.posterior.unit
    pitch, roll = _tilt(judged, heading.value)
    channels = describe_channels(judged, earned, heading.value, heading.weights)
    earth = np.exp(judged.fit.own[Own.EARTH])
    place = earned.own[Own.EAST], earned.own[Own.NORTH], earned.depth_shift
    doubts = np.where(judged.doubted.ravel(), int(DataFlag.DOUBTFUL_CALIBRATION), 0)
    return ReceiverCalibration(
        easting_shift=posterior.of(unit[Own.EAST]),
        northing_shift=posterior.of(unit[Own.NORTH]),
        depth_shift=posterior.of(unit[Own.DEPTH] + posterior.shared[Shared.SEABED]),
        pitch=Measure(pitch.value / DEGREE, pitch.error / DEGREE),
        roll=Measure(roll.value / DEGREE, roll.error / DEGREE),
        misfit_before_e=judged.misfits.before[E],
        misfit_before_h=judged.misfits.before[H],
        chi_square=posterior.chi_square,
        doubts=doubts.astype(np.uint32),
        seabed_conductivity=earth[Own.CONDUCTIVITY],
        anisotropy=earth[Own.ANISOTROPY],
        applied=ReceiverShift(*place, *np.degrees(earned.tilt_at(heading.value))),
        plane=judged.fit.plane,
        **vars(channels),
    )


def estimate_tow(solution: Solution, earned: np.ndarray, number: int) -> TowEstimate:
    """Return one tow's estimates, from all the survey's shared unknowns and the `earned` ones."""
    (at,) = shared_indices(np.array([number]))
    values, covariance, unit = solution.values[at], solution.widened(at), np.eye(len(at))

    def measure(weights: np.ndarray, least_error: float = 0.0) -> Measure:
        return Measure(weights @ values, max(np.sqrt(weights @ covariance @ weights), least_error))

    layback, crossline, sag = unit[[Shared.LAYBACK, Shared.CROSSLINE, Shared.SAG]]
    depth = unit[Shared.DEPTH] + MEAN_SAG * sag
    heading, dip = unit[[Shared.HEADING, Shared.DIP]] / DEGREE
    log_gain = measure(unit[Shared.GAIN])
    gain = np.exp(log_gain.value)
    return TowEstimate(
        layback=measure(layback),
        crossline_shift=measure(crossline),
        depth_shift=measure(depth),
        heading_bias=measure(heading, TOW_ANGLE_FLOOR / DEGREE),
        dip=measure(dip, TOW_ANGLE_FLOOR / DEGREE),
        lag=measure(unit[Shared.LAG]),
        source_gain=Measure(gain, gain * log_gain.error),
        sag=measure(sag),
        applied=AntennaShift(
            *np.array([layback, crossline, depth, heading, dip, sag]) @ earned[at]
        ),
    )


def estimate_water(scene: Scene, solution: Solution, earned: np.ndarray) -> WaterEstimate:
    """Return the water's estimate, from the survey's shared unknowns and the `earned` ones."""
    at_seabed = np.append(1.0, scene.steps >= scene.seabed)
    variance = at_seabed @ solution.widened(np.arange(Shared.SEA.stop)) @ at_seabed
    fitted = scene.fitted_water(solution.values).at(scene.seabed)
    error = fitted * max(np.sqrt(variance), _WATER_ERROR_FLOOR)
    cast = scene.fitted_water(earned.round(6)).as_cast()  # which drops the steps of no size
    return WaterEstimate(Measure(fitted, error), Water.from_cast(*map(np.array, cast.values())))
