"""Which data the estimates put in doubt: the column "Its data" of docs/flags.md."""

import numpy as np

from gpucsem.conventions import EX, EY, HX, HY
from gpucsem.data.estimates import ReceiverCalibration, ReceiverEstimate, SurveyEstimates
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.self_calibration.together import GROSS_TOW_GAIN

USELESS_HEADING = 20.0
"""A fitted heading's error goes into the exported errors, which holds up to this many degrees."""

_UNSURE_HEADING = ReceiverFlag.OFF_LINE | ReceiverFlag.UNCERTAIN_HEADING | ReceiverFlag.FIT_FAILED
_HEADING = np.uint32(DataFlag.DOUBTFUL_HEADING)
_CALIBRATION = np.uint32(DataFlag.DOUBTFUL_CALIBRATION)


def receiver_doubts(receiver: ReceiverEstimate, rewired: bool, is_given: bool) -> np.ndarray:
    """Return the `DataFlag` bits of Ex … Hz on all tows.

    `rewired` tells whether the wiring is corrected, and `is_given` whether the method is "given".
    """
    doubts = np.zeros(6, np.uint32)
    is_stated = is_given or ReceiverFlag.EDITED_HEADING in receiver.flags
    if not is_stated and heading_is_doubtful(receiver, rewired):
        doubts |= _HEADING
    if receiver.calibration:
        doubts |= receiver.calibration.doubts
        if not rewired:
            doubts |= wiring_doubts(receiver.calibration)
    else:
        doubts |= _simple_fit_doubts(receiver.flags)
    return doubts


def _simple_fit_doubts(flags: ReceiverFlag) -> np.ndarray:
    """Return the bits of Ex … Hz for fields that a simple fit may have turned wrongly."""
    e_is_against = ReceiverFlag.E_AGAINST_HEADING in flags
    # Where the two disagree, the heading is E's, unless a stated one has shown E to be at fault.
    h_disagrees = ReceiverFlag.E_H_DISAGREE in flags and not e_is_against
    h_is_unsure = bool(flags & (ReceiverFlag.H_AGAINST_HEADING | ReceiverFlag.H_HEADING_DOUBTFUL))
    # Self-calibration has then failed to blame either, which a miswired E would explain as well.
    is_either = h_disagrees and ReceiverFlag.NOT_CALIBRATED in flags
    doubts = np.zeros(6, np.uint32)
    doubts[[EX, EY]] = (e_is_against or is_either) * _HEADING
    doubts[[HX, HY]] = (h_disagrees or h_is_unsure) * _HEADING
    return doubts


def heading_is_doubtful(receiver: ReceiverEstimate, rewired: bool) -> bool:
    flags = receiver.flags
    if receiver.calibration is None:
        return bool(flags & (ReceiverFlag.DOUBTFUL_POLARITY | _UNSURE_HEADING))
    # With the fitted wiring undone, the data are right whichever sensor was at fault.
    is_settled = rewired and ReceiverFlag.TOWS_DISAGREE not in flags
    may_be_reversed = ReceiverFlag.DOUBTFUL_POLARITY in flags and not is_settled
    return bool(may_be_reversed or receiver.heading.used.error > USELESS_HEADING)


def wiring_doubts(calibration: ReceiverCalibration) -> np.ndarray:
    """Return the bits of Ex … Hz while the wiring is as recorded. An x or y spoils its partner."""
    miswired = calibration.wiring != ""
    for pair in ([EX, EY], [HX, HY]):
        miswired[pair] = miswired[pair].any()
    return miswired * _CALIBRATION | (calibration.wiring == "turned") * _HEADING


def tow_doubts(estimates: SurveyEstimates, receiver: str, tow: str) -> np.ndarray:
    """Return the further bits of Ex … Hz on one tow."""
    is_stray = np.repeat([(receiver, tow, kind) in estimates.stray for kind in "EH"], 3)
    gain = estimates.tows[tow].source_gain.value if tow in estimates.tows else 1.0
    is_repaired = estimates.applied.gains and estimates.receivers[receiver].calibration is not None
    has_wrong_source = abs(np.log(gain)) > GROSS_TOW_GAIN and not is_repaired
    return (is_stray | has_wrong_source) * _CALIBRATION
