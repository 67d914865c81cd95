"""A receiver's fitted channels, within the frame that is reported, and how much to correct."""

from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import angle_difference, wrap_heading
from gpucsem.data.estimates import Measure
from gpucsem.self_calibration import verdicts
from gpucsem.self_calibration.judgement import Judgement
from gpucsem.self_calibration.posterior import Posterior, significant_part
from gpucsem.self_calibration.sensors import NOMINAL_AZIMUTH, frame_axes, skew_and_droop
from gpucsem.self_calibration.unknowns import DEGREE, E, H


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
    judged: Judgement, heading: float, heading_weights: np.ndarray, pitch: float, roll: float
) -> Channels:
    """Describe the channels in the frame with these angles, which are in radians.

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
    skew, droop = skew_and_droop(fit.directions(), frame_axes(heading, pitch, roll), azimuth)
    log_gain = posterior.of(posterior.gains.reshape(6, -1))
    delay = posterior.of(
        np.repeat(posterior.clocks - posterior.clocks[judged.timekeeper], 3, axis=0)
    )

    correctable = fit.used & fit.trusted[:, None]
    # Over a seabed that is not layered, only gross faults are surely the instrument's.
    sure = correctable & (judged.layered | judged.doubted)
    applied_log_gain, applied_skew = _significant(posterior, skew, sure)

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
        applied_gain=np.exp(applied_log_gain),
        applied_skew=applied_skew / DEGREE,
        applied_delay=np.repeat(fit.trusted, 3) * delay.value,
    )


def _significant(
    posterior: Posterior, skew: np.ndarray, channels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log gains and the skews (6,) to apply to these channels (E or H, axis).

    On one tow, unequal gains trade with a field's heading. So as they shrink, the field turns by
    what that implies, which keeps its well-known response to the inline field.
    """
    skew = skew.reshape(2, 3)
    new_gain, new_skew = np.zeros((2, 2, 3))
    for kind in (E, H):
        if channels[kind, 0]:
            opening = (posterior.skews[kind, 1] - posterior.skews[kind, 0]) / 2
            weights = np.array([*posterior.gains[kind, :2], opening])
            values = posterior.of(weights).value
            covariance = posterior.between(weights, weights)
            change = significant_part(values, covariance) - values
            with_heading = posterior.between(weights, posterior.headings[kind])
            turn = with_heading @ np.linalg.solve(covariance, change)
            new_gain[kind, :2] = (values + change)[:2]
            new_skew[kind, :2] = skew[kind, :2] + turn + change[2] * np.array([-1, 1])
        if channels[kind, 2]:
            vertical = posterior.gains[kind, 2:]
            variance = posterior.between(vertical, vertical)
            new_gain[kind, 2:] = significant_part(posterior.of(vertical).value, variance)
            new_skew[kind, 2] = skew[kind, 2]
    return new_gain.ravel(), new_skew.ravel()


def _wiring_names(azimuth: np.ndarray) -> np.ndarray:
    apart = np.abs(angle_difference(azimuth, NOMINAL_AZIMUTH, 2 * np.pi))
    return np.array(["", "swapped", "reversed"], "U8")[np.round(apart / (np.pi / 2)).astype(int)]
