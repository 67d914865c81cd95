"""Why a datum is missing or doubtful, and what is wrong with a receiver. The bits are stored."""

from enum import IntFlag
from typing import Any


class DataFlag(IntFlag):
    """Bits of `flags` in a tow. The first eight say why windows of a stack were dropped."""

    NOT_RECORDED = 1
    NOT_FINITE = 2
    CLIPPED = 4
    DEAD = 8
    GAIN_CHANGE = 16
    SOURCE_OFF = 32
    NAVIGATION_GAP = 64
    OUTLIERS = 128
    TOO_FEW_WINDOWS = 256
    UNREADABLE = 512
    UNORIENTED = 1024
    DOUBTFUL_HEADING = 2048
    SHORT_OFFSET = 4096
    GRID_EDGE = 8192
    DERIVED = 16384
    NOT_SEPARATED = 32768
    DOUBTFUL_CALIBRATION = 2**16
    OUT_OF_RANGE = 2**17
    DROPPED_FIX = 2**18
    DOUBTFUL_NAVIGATION = 2**19
    DOUBTFUL_TIMING = 2**20
    DOUBTFUL_SIGNAL = 2**21
    NO_SENSOR_RESPONSE = 2**22
    MOSTLY_ERROR = 2**23
    MUTED = 2**24
    EDITED = 2**25


NEVER_STACKED = DataFlag.NOT_RECORDED | DataFlag.OUT_OF_RANGE
"""The flags of data that nobody expects."""
DOUBTED_BY_SCREENING = (
    DataFlag.DOUBTFUL_NAVIGATION | DataFlag.DOUBTFUL_TIMING | DataFlag.DOUBTFUL_SIGNAL
)
"""The doubts that stacks have before they are fitted, and that no correction lifts."""
DOUBTED_BY_FIT = DataFlag.DOUBTFUL_HEADING | DataFlag.DOUBTFUL_CALIBRATION
DOUBTFUL = DOUBTED_BY_FIT | DOUBTED_BY_SCREENING
"""The flags of data that may be wrong."""
UNUSABLE = DOUBTFUL | DataFlag.CLIPPED
"""The flags of data that nothing may rest on. What is left of a clipped stack is biased."""
MOSTLY_ERROR_SHARE = 0.5
"""A value has the flag `MOSTLY_ERROR` if √2 times its error exceeds this share of its size."""


class ReceiverFlag(IntFlag):
    """Bits of `flags` in the receiver table."""

    UNREADABLE = 1
    NO_HEADING = 2
    HEADING_FROM_H = 4
    FIT_FAILED = 8
    E_H_DISAGREE = 16
    GAMMA_DISAGREES = 32
    GIVEN_HEADING_DISAGREES = 64
    DOUBTFUL_POLARITY = 128
    OFF_LINE = 256
    NO_CLOCK = 512
    CLOCK_FROM_FIT = 1024
    PHASE_UNEXPLAINED = 2048
    NAVIGATION_DISAGREES = 4096
    UNCERTAIN_HEADING = 8192
    NOT_CALIBRATED = 2**14
    MISWIRED = 2**15
    E_GAIN = 2**16
    H_GAIN = 2**17
    FAR_GAIN = 2**18
    E_UNEXPLAINED = 2**19
    H_UNEXPLAINED = 2**20
    VERTICAL_FAULT = 2**21
    NOT_LAYERED = 2**22
    TOWS_DISAGREE = 2**23
    H_HEADING_DOUBTFUL = 2**24
    EDITED_HEADING = 2**25
    EDITED_CLOCK = 2**26
    E_AGAINST_HEADING = 2**27
    H_AGAINST_HEADING = 2**28
    NOT_CONVERGED = 2**29


SETTLED_BY_HEADING = (
    ReceiverFlag.NO_HEADING
    | ReceiverFlag.HEADING_FROM_H
    | ReceiverFlag.DOUBTFUL_POLARITY
    | ReceiverFlag.OFF_LINE
    | ReceiverFlag.UNCERTAIN_HEADING
    | ReceiverFlag.GIVEN_HEADING_DISAGREES
)
"""The flags that an edit of the heading answers. The others say something of the data, and stay."""
SETTLED_BY_CLOCK = ReceiverFlag.NO_CLOCK | ReceiverFlag.CLOCK_FROM_FIT


RECEIVER_FLAG_MEANINGS = {
    ReceiverFlag.UNREADABLE: "its recording could not be read",
    ReceiverFlag.NO_HEADING: "no heading could be found, so horizontal fields are missing",
    ReceiverFlag.HEADING_FROM_H: "the heading comes from H, because E gave none or is in doubt",
    ReceiverFlag.FIT_FAILED: "the layered fit failed, so the heading comes from Γ sums",
    ReceiverFlag.E_H_DISAGREE: "E and H do not agree on a heading",
    ReceiverFlag.GAMMA_DISAGREES: "Γ sums and the fit differ by more than feathering explains",
    ReceiverFlag.GIVEN_HEADING_DISAGREES: "the heading in the input differs from the data's",
    ReceiverFlag.DOUBTFUL_POLARITY: "the heading may be wrong by 180°",
    ReceiverFlag.OFF_LINE: "no tow passes over it, which Γ sums assume",
    ReceiverFlag.NO_CLOCK: "no clock offset could be found",
    ReceiverFlag.CLOCK_FROM_FIT: "the clock offset comes from the fit, not from zero offset",
    ReceiverFlag.PHASE_UNEXPLAINED: "no delay explains a zero-offset phase; check calibration",
    ReceiverFlag.NAVIGATION_DISAGREES: "the antenna passed elsewhere than navigation says",
    ReceiverFlag.UNCERTAIN_HEADING: "the heading's error exceeds 3°",
    ReceiverFlag.NOT_CALIBRATED: "self-calibration could not run, so a simpler fit stands in",
    ReceiverFlag.MISWIRED: "channels are reversed or swapped",
    ReceiverFlag.E_GAIN: "E has an unusual gain or skew, from the instrument or the seabed",
    ReceiverFlag.H_GAIN: "a magnetic sensor has a faulty gain or skew",
    ReceiverFlag.FAR_GAIN: "a gain is far from 1; check the channel's scale and units",
    ReceiverFlag.E_UNEXPLAINED: "no calibration explains E, for a fault of instrument or seabed",
    ReceiverFlag.H_UNEXPLAINED: "no calibration explains H",
    ReceiverFlag.VERTICAL_FAULT: "a vertical channel has a faulty gain, or is unexplained",
    ReceiverFlag.NOT_LAYERED: "the seabed nearby is not layered, so small gains are not applied",
    ReceiverFlag.TOWS_DISAGREE: "one tow contradicts the others; check its polarity and timing",
    ReceiverFlag.H_HEADING_DOUBTFUL: "H fits no heading, or may be reversed",
    ReceiverFlag.EDITED_HEADING: "an edit sets its heading",
    ReceiverFlag.EDITED_CLOCK: "an edit sets its clock offset, which is removed from the phases",
    ReceiverFlag.E_AGAINST_HEADING: "E is reversed or turned against the stated heading",
    ReceiverFlag.H_AGAINST_HEADING: "H is reversed or turned against the stated heading",
    ReceiverFlag.NOT_CONVERGED: "self-calibration did not converge, so its estimates are rough",
}


def flag_names(flags: IntFlag) -> list[str]:
    """Return the lower-case names of the bits that are set."""
    return [str(flag.name).lower() for flag in flags]


def flag_attributes(kind: type[IntFlag]) -> dict[str, Any]:
    """Describe a flag array in the manner of the CF conventions."""
    return {
        "flag_masks": [int(flag) for flag in kind],
        "flag_meanings": " ".join(str(flag.name).lower() for flag in kind),
    }
