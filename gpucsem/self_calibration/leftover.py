"""How wrong data may still be, for all that self-calibration knows: a part of exported errors."""

import numpy as np

from gpucsem.data.estimates import EVERYTHING, SurveyEstimates
from gpucsem.data.gather import Gather, missing_arrays
from gpucsem.earth import wire
from gpucsem.earth.geometry import offset_of, over_flat_seabed
from gpucsem.earth.layered import Seabed
from gpucsem.flags import UNUSABLE, DataFlag
from gpucsem.self_calibration.corrections import (
    FittedPassage,
    correct,
    modelled_fields,
    remove_delays,
)
from gpucsem.self_calibration.vertical import model_trust

USUAL_SEABED = Seabed((1.0,))
"""Stands in where no earth was fitted. It is good enough for the size of an error."""

_CONTRADICTING_ERRORS = 3.0  # beyond which the data's clock counts against a stated one
_OWN_NOISE = 0.01  # of a component: what the fit would change in a faultless survey
_SENSITIVITY_REACH = 5000.0  # m, beyond which fields are taken to react to geometry as they do here
_LARGEST_CHANGE = 2.0  # times the field, which is that of a reversal
# How far an antenna wanders about its log: judgements, in degrees and m.
_HEADING_WANDER, _DIP_WANDER, _CROSSLINE_WANDER = 0.5, 0.3, 3.0
_VERTICAL_MODEL_ERROR = 0.3  # of a modelled vertical field, where the model holds


def leftover_error(gather: Gather, estimates: SurveyEstimates) -> np.ndarray:
    """Return the error of a gather in the tow's frame, in the manner of `sigma`.

    It joins what is found and not applied, the antenna's uncertainty, and what the tilt mixes of
    vertical and horizontal. The model gives shares of the field, and the data give its size.
    """
    error, has_data = np.zeros(gather.field.shape), np.isfinite(gather.field).any(axis=(1, 2))
    if has_data.any():
        error[has_data] = _leftover_error(gather.select(has_data), estimates)
    return error


def _leftover_error(gather: Gather, estimates: SurveyEstimates) -> np.ndarray:
    known = np.nan_to_num(gather.field)
    vectors = gather.on_all_components(known, 0.0).reshape(*known.shape[:2], 2, 3)
    power = np.abs(vectors) ** 2
    fitted = FittedPassage.of(estimates, gather.receiver, gather.tow)
    modelled = None
    unapplied, uncertain = np.zeros((2, *power.shape))
    if fitted:
        is_moved, course = estimates.applied.geometry, gather.track.course
        stated = fitted.flattened(gather.track, is_moved)
        true = fitted.moved(stated, course, is_moved, shrunk=False)
        near = _pulled_in(stated, estimates.scale)
        wandered = _wandered(near, course, fitted.tow.heading_bias.error, fitted.tow.dip.error)
        geometries = [true, near, near + (true - stated), *wandered]
        modelled, at_stated, at_true, *at_wandered = fitted.modelled(
            geometries, [course] * len(geometries), gather.frequency
        )
        unapplied = _scaled(np.abs(at_true - at_stated) ** 2, at_true, power)
        uncertain = _scaled(_spread(at_wandered, at_stated), at_stated, power)
        vertical = _scaled(np.abs(at_true) ** 2, at_true, power, most=np.inf)[..., 2]
        uncertain += _of_tilt(gather, fitted, vectors, modelled, vertical)
    elif power[..., 2].any():
        uncertain[..., 2] = _of_unfitted_antenna(gather, power)[..., 2]

    def of_gather(values: np.ndarray) -> np.ndarray:
        return values.reshape(*known.shape[:2], 6)[..., gather.columns]

    squares = _by_correcting(gather, estimates, fitted, modelled) + of_gather(unapplied)
    squares = np.maximum(squares - np.abs(_OWN_NOISE * known) ** 2, 0) + of_gather(uncertain)
    return np.sqrt(squares / 2)


def _by_correcting(
    gather: Gather,
    estimates: SurveyEstimates,
    fitted: FittedPassage | None,
    modelled: np.ndarray | None,
) -> np.ndarray:
    """Return the squared change that the whole estimates of sensors and clock would make."""
    known = np.nan_to_num(gather.field)
    corrected = gather.with_arrays(
        missing_arrays(known.shape, DataFlag(0)) | {"field": known.copy()}
    )
    receiver = estimates.receivers[gather.receiver]
    correct(corrected, receiver, fitted, estimates.applied, EVERYTHING, modelled, shrunk=False)
    beyond_stated = receiver.clock.beyond_stated
    if beyond_stated.exceeds(0.0, _CONTRADICTING_ERRORS):
        remove_delays(corrected, np.full((len(known), 2), beyond_stated.value))
    return np.nan_to_num(np.abs(corrected.field - known) ** 2)


def _pulled_in(geometry: np.ndarray, scale: float) -> np.ndarray:
    near = geometry.copy()
    beyond = np.maximum(offset_of(geometry) / (_SENSITIVITY_REACH * scale), 1.0)
    near[:, [wire.NORTH, wire.EAST]] /= beyond[:, None]
    return near


def _wandered(
    geometry: np.ndarray, course: float, heading_error: float, dip_error: float
) -> list[np.ndarray]:
    """Return the geometry moved by one error of its heading, of its dip, and to starboard."""
    turned, dipped, aside = np.array([geometry] * 3)
    turned[:, wire.HEADING] += np.radians(np.hypot(heading_error, _HEADING_WANDER))
    dipped[:, wire.DIP] += np.radians(np.hypot(dip_error, _DIP_WANDER))
    aside[:, wire.NORTH] -= _CROSSLINE_WANDER * np.sin(np.radians(course))
    aside[:, wire.EAST] += _CROSSLINE_WANDER * np.cos(np.radians(course))
    return [turned, dipped, aside]


def _spread(wandered: list[np.ndarray], stated: np.ndarray) -> np.ndarray:
    return (np.abs(np.array(wandered) - stated) ** 2).sum(axis=0)


def _scaled(
    squares: np.ndarray, modelled: np.ndarray, power: np.ndarray, most: float = _LARGEST_CHANGE
) -> np.ndarray:
    """Bring a model's squares to the size of the data, whose `power` is 0 where not recorded.

    All are over (source, frequency, E or H, axis). `most` limits them, as a multiple of the field.
    """
    size = (np.abs(modelled) ** 2 * (power > 0)).sum(axis=-1, keepdims=True)
    share = np.minimum(squares / np.where(size > 0, size, np.inf), most**2)
    return share * power.sum(axis=-1, keepdims=True)


def _of_tilt(
    gather: Gather,
    fitted: FittedPassage,
    vectors: np.ndarray,
    modelled: np.ndarray,
    vertical: np.ndarray,
) -> np.ndarray:
    """Return the squares (source, frequency, E or H, axis) that the tilt leaves.

    Its error mixes z with x and y. Where z is not measured, its modelled power `vertical` also
    enters by the tilt itself, for as much of it as the model cannot be trusted with.
    """
    calibration = fitted.calibration
    variance = np.radians([calibration.pitch.error, calibration.roll.error]) ** 2
    is_sound = gather.on_all_components(gather.flags & int(UNUSABLE) == 0, False)[..., 2::3]
    is_measured = is_sound & (vectors[..., 2] != 0) & np.isfinite(calibration.gain.value[2::3])
    vertical = np.where(is_measured, np.abs(vectors[..., 2]) ** 2, vertical)
    offset = np.abs(gather.offset) / fitted.survey.scale
    squares = np.empty(vectors.shape)
    for kind, sensors in enumerate(fitted.sensors(EVERYTHING, gather.track.course, shrunk=False)):
        horizontal = vectors[:, :, kind, :2]
        trust = model_trust(modelled[:, :, kind], horizontal, offset, fitted.is_layered)
        unknown = np.where(is_measured[..., kind], 0.0, 1 - (1 - _VERTICAL_MODEL_ERROR) * trust)
        leak = np.linalg.solve(sensors[:2, :2], sensors[:2, 2]) * unknown[..., None]
        squares[:, :, kind, :2] = (leak**2 + variance.mean()) * vertical[..., kind, None]
        squares[:, :, kind, 2] = variance.mean() * (np.abs(horizontal) ** 2).sum(axis=-1)
    return squares


def _of_unfitted_antenna(gather: Gather, power: np.ndarray) -> np.ndarray:
    """Return the squares that the antenna's wander gives, over the `USUAL_SEABED`."""
    course = gather.track.course
    near = _pulled_in(over_flat_seabed(gather.track, gather.place), 1.0)
    geometries = [near, *_wandered(near, course, 0.0, 0.0)]
    sea = (gather.water, gather.place.depth)
    stated, *wandered = modelled_fields(
        USUAL_SEABED, sea, geometries, [course] * len(geometries), gather.frequency
    )
    return _scaled(_spread(wandered, stated), stated, power)
