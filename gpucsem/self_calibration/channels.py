"""A receiver's fitted channels, within the frame that is reported, and how much to correct."""

from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import angle_difference, wrap_heading
from gpucsem.data.estimates import Measure
from gpucsem.self_calibration import verdicts
from gpucsem.self_calibration.judgement import Judgement
from gpucsem.self_calibration.sensors import NOMINAL_AZIMUTH, frame_axes, skew_and_droop
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.unknowns import DEGREE, E, H, Own


@dataclass(frozen=True)
class Channels:
    """Arrays over Ex … Hz, as `ReceiverCalibration` describes them."""

    gain: Measure
    skew: Measure
    delay: Measure
    wiring: np.ndarray
    azimuth: np.ndarray
    droop: np.ndarray
    applied_gain: np.ndarray
    applied_skew: np.ndarray
    applied_delay: np.ndarray


def describe_channels(
    judged: Judgement, earned: ReceiverFit, heading: float, heading_weights: np.ndarray
) -> Channels:
    """Describe the channels as fitted and as `earned`, in frames of this heading in radians.

    A field's turn from that frame is a skew of both its channels, or if large a fault of wiring.
    """
    fit, posterior = judged.fit, judged.posterior
    azimuth = fit.azimuth.copy()
    wiring = _wiring_names(fit.azimuth)
    turns = angle_difference(posterior.of(posterior.headings).value, heading, 2 * np.pi)
    # No seabed excuses a turn from a heading that is known.
    largest_turn = verdicts.largest_turn(judged.layered or fit.has_stated_heading)
    skew_weights = posterior.skews.copy()
    for kind in (E, H):
        pair = slice(3 * kind, 3 * kind + 2)
        skew_weights[kind, :2] -= posterior.skews[kind, :2].mean(axis=0)
        if fit.trusted[kind] and abs(turns[kind]) > largest_turn * DEGREE:
            azimuth[pair] += turns[kind]
            wiring[pair] = "turned"
        else:
            skew_weights[kind, :2] += posterior.headings[kind] - heading_weights
    (skew, _), (earned_skew, droop) = (
        skew_and_droop(one.directions(), frame_axes(heading, *one.tilt_at(heading)), azimuth)
        for one in (fit, earned)
    )
    log_gain = posterior.of(posterior.gains.reshape(6, -1))
    delay = posterior.of(
        np.repeat(posterior.clocks - posterior.clocks[judged.timekeeper], 3, axis=0)
    )

    correctable = fit.used & fit.trusted[:, None]
    is_follower = np.arange(2) == fit.follower
    earned_delay = earned.own[Own.DELAY] * (1.0 * is_follower - is_follower[judged.timekeeper])

    def where_fitted(value: np.ndarray, error: np.ndarray) -> Measure:
        return Measure(*np.where(correctable.ravel(), [value, error], np.nan))

    gain = np.exp(log_gain.value)
    return Channels(
        gain=where_fitted(gain, gain * log_gain.error),
        skew=where_fitted(skew / DEGREE, posterior.of(skew_weights, DEGREE).error.ravel()),
        delay=where_fitted(delay.value, delay.error),
        wiring=wiring,
        azimuth=wrap_heading(azimuth / DEGREE),
        droop=np.where(correctable.ravel(), droop, 0.0) / DEGREE,
        applied_gain=np.exp(np.where(judged.correctable.ravel(), earned.own[Own.GAIN], 0.0)),
        applied_skew=np.where(judged.correctable.ravel(), earned_skew, 0.0) / DEGREE,
        applied_delay=np.repeat(fit.trusted * earned_delay, 3),
    )


def _wiring_names(azimuth: np.ndarray) -> np.ndarray:
    apart = np.abs(angle_difference(azimuth, NOMINAL_AZIMUTH, 2 * np.pi))
    return np.array(["", "swapped", "reversed"], "U8")[np.round(apart / (np.pi / 2)).astype(int)]
