"""What is found and not applied: which parts are worth telling, and how wrong they leave data."""

from collections.abc import Iterable

import numpy as np

from gpucsem.data.estimates import EVERYTHING, Corrections, Measure, SurveyEstimates
from gpucsem.data.gather import Gather, missing_arrays
from gpucsem.earth import wire
from gpucsem.earth.geometry import offset_of, over_flat_seabed
from gpucsem.flags import DataFlag
from gpucsem.self_calibration.corrections import (
    FittedPassage,
    correct,
    modelled_fields,
    remove_delays,
)

# An estimate is worth telling beyond three errors and these, each about 1 % of the field.
_NOTABLE_ERRORS = 3.0
_NOTABLE_METRES = 3.0
_NOTABLE_DEGREES = 1.0  # of direction, and of phase
_NOTABLE_GAIN = 0.02

_OWN_NOISE = 0.01  # of the field: what the fit would change in a faultless survey
_SENSITIVITY_REACH = 5000.0  # m, beyond which fields are taken to react to geometry as they do here
_LARGEST_CHANGE = 2.0  # times the field, which is that of a reversal


def notable_unapplied(estimates: SurveyEstimates, highest_frequency: float) -> list[str]:
    """Name the corrections that the data lack, and that would change them noticeably."""

    def notable(measures: Iterable[Measure], least: float, usual: float = 0.0) -> bool:
        return any(
            np.any(np.abs(measure.value - usual) > np.fmax(least, _NOTABLE_ERRORS * measure.error))
            for measure in measures
        )

    receivers, tows = estimates.receivers.values(), estimates.tows.values()
    fitted = [receiver.calibration for receiver in receivers if receiver.calibration]
    clocks = [Measure(r.unstated_clock_offset, r.clock.offset.error) for r in receivers]
    shifts = [shift for c in fitted for shift in (c.easting_shift, c.northing_shift, c.depth_shift)]
    shifts += [shift for tow in tows for shift in (tow.layback, tow.crossline_shift)]
    shifts += [receiver.navigation_shift for receiver in receivers if receiver.calibration]
    turns = [angle for tow in tows for angle in (tow.heading_bias, tow.dip)]
    gains = [*(c.gain for c in fitted), *(tow.source_gain for tow in tows)]
    seconds = _NOTABLE_DEGREES / 360 / highest_frequency
    worth_applying = Corrections(
        clock=notable([*clocks, *(tow.lag for tow in tows)], seconds),
        geometry=notable(shifts, _NOTABLE_METRES) or notable(turns, _NOTABLE_DEGREES),
        tilt=notable([angle for c in fitted for angle in (c.pitch, c.roll)], _NOTABLE_DEGREES),
        wiring=any((c.wiring != "").any() for c in fitted),
        gains=notable(gains, _NOTABLE_GAIN, usual=1.0)
        or notable([c.skew for c in fitted], _NOTABLE_DEGREES)
        or notable([c.delay for c in fitted], seconds),
    )
    return [name for name in worth_applying.names if name not in estimates.applied.names]


def unapplied_error(gather: Gather, estimates: SurveyEstimates) -> np.ndarray:
    """Return the error that stands for what is found and not applied, in the manner of `sigma`.

    The sensors' and clocks' share is the change that correcting would make. The geometry's is the
    model's relative change between the stated and the fitted antenna, times the data's size.
    The gather is in the tow's frame.
    """
    shape = gather.field.shape
    known = np.nan_to_num(gather.field)
    power = gather.on_all_components(np.abs(known) ** 2, 0.0).reshape(*shape[:2], 2, 3)
    fitted = FittedPassage.of(estimates, gather.receiver, gather.tow)
    modelled, share = None, np.zeros(power.shape)  # of each field's power
    if fitted:
        modelled, share = _by_geometry(gather, fitted, estimates.applied, is_recorded=power > 0)

    corrected = gather.with_arrays(missing_arrays(shape, DataFlag(0)) | {"field": known.copy()})
    receiver = estimates.receivers[gather.receiver]
    correct(corrected, receiver, fitted, estimates.applied, EVERYTHING, modelled, shrunk=False)
    beyond_stated = receiver.clock.beyond_stated
    if beyond_stated.exceeds(0.0, _NOTABLE_ERRORS):
        remove_delays(corrected, np.full((shape[0], 2), beyond_stated.value))
    squares = np.nan_to_num(np.abs(corrected.field - known) ** 2)
    others = (share - _OWN_NOISE**2) * power.sum(axis=-1, keepdims=True)
    squares += others.reshape(*shape[:2], 6)[..., gather.columns]
    return np.sqrt(np.maximum(squares, 0) / 2)


def _by_geometry(
    gather: Gather, fitted: FittedPassage, applied: Corrections, is_recorded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the model at the true antenna, and its squared change from the stated one.

    The change is a share of the power in the axes that are recorded. All arrays are over
    (source, frequency, E or H, axis).
    """
    course = gather.track.course
    stated = over_flat_seabed(gather.track, gather.place)
    true = stated if applied.geometry else fitted.moved(stated, course)
    pulled_in = stated.copy()
    beyond = np.maximum(offset_of(stated) / _SENSITIVITY_REACH, 1.0)
    pulled_in[:, [wire.NORTH, wire.EAST]] /= beyond[:, None]
    geometries = [true, pulled_in, pulled_in + (true - stated)]
    modelled, at_stated, at_true = modelled_fields(
        fitted.seabed, fitted.sea, geometries, [course] * len(geometries), gather.frequency
    )
    size = (np.abs(at_true) ** 2 * is_recorded).sum(axis=-1, keepdims=True)
    share = np.abs(at_true - at_stated) ** 2 / np.where(size > 0, size, np.inf)
    return modelled, np.minimum(share, _LARGEST_CHANGE**2)
