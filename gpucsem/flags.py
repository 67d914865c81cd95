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


RECEIVER_FLAG_MEANINGS = {
    ReceiverFlag.UNREADABLE: "its recording could not be read",
    ReceiverFlag.NO_HEADING: "no heading could be found, so horizontal fields are missing",
    ReceiverFlag.HEADING_FROM_H: "the heading comes from H, because E gave none",
    ReceiverFlag.FIT_FAILED: "the layered fit failed, so the heading comes from Γ sums",
    ReceiverFlag.E_H_DISAGREE: "electric and magnetic sensors give different headings",
    ReceiverFlag.GAMMA_DISAGREES: "Γ sums and the fit differ by more than feathering explains",
    ReceiverFlag.GIVEN_HEADING_DISAGREES: "the heading in the input differs from the data's",
    ReceiverFlag.DOUBTFUL_POLARITY: "the heading may be wrong by 180°",
    ReceiverFlag.OFF_LINE: "no tow passes over it, which Γ sums assume",
    ReceiverFlag.NO_CLOCK: "no clock offset could be found",
    ReceiverFlag.CLOCK_FROM_FIT: "the clock offset comes from the fit, not from zero offset",
    ReceiverFlag.PHASE_UNEXPLAINED: "no delay explains a zero-offset phase; check calibration",
    ReceiverFlag.NAVIGATION_DISAGREES: "the phase flips are not where navigation puts them",
    ReceiverFlag.UNCERTAIN_HEADING: "the heading's error exceeds 3°",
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
