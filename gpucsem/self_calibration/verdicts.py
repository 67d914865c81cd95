"""Who is to blame: one function for each rule of "Faults" in docs/calibration.md.

Each takes numbers and changes nothing. A `Measure` counts only beyond two of its errors. Gains are
logarithms, angles are in degrees, and a misfit is a share of the field.
"""

from dataclasses import dataclass

import numpy as np

from gpucsem.data.estimates import Measure
from gpucsem.flags import ReceiverFlag
from gpucsem.self_calibration.together import QUIET

ODD_GAIN = 0.12
"""A judgement: four times what calibrations usually miss by."""
ODD_SKEW = 8.0
"""Between x and y. A judgement, likewise."""
FAR_GAIN = np.log(1.8)
"""A gain this far from 1 is a mistake of scale or units, which starts at a factor of two."""
GALVANIC_GAIN = 0.25
"""A judgement of how far a body that is too small to spoil the fit may change E."""
GALVANIC_MISFIT = 0.3
"""A judgement of how far a large shallow body may spoil the fit of E."""
GALVANIC_PHASE = 7.0
"""And how far it may turn the phase under the antenna, where the field is mostly the direct one."""
GALVANIC_TURN = 20.0
"""And how far E's heading may lie from H's for such a body, over a layered seabed."""
ODD_TURN = 3.0
"""Between the headings of E and H. A judgement: they are mounted to a degree or so."""
ODD_DELAY = 0.005
"""Between E and H, in s. A judgement: ten times what their electronics usually differ by."""
ODD_PHASE = 4.0
"""The phase misfit under the antenna that is told. The zero-offset table is good to 3°."""
QUIET_MISFIT = 0.03
"""A misfit below which the seabed is as good as layered, whatever its χ²."""
WORST_MISFIT = 0.4
"""A misfit from which the model explains nothing."""
STRAY_MISFIT = 0.7
"""The same for one passage. Far from a tow, geology alone may spoil much of the fit."""
UNCERTAIN_HEADING = 3.0
"""A heading's error that is told: it leaks 5 % of the inline field."""

UNFINISHED = 20.0
"""The fall of χ² that a further step may still promise. Most of such a step is the deep earth's."""
ODD_CHANGE = 0.025
"""Of a field between tows, for one that passes over the receiver: a turn of 1.4°, or a gain."""

_CHANGE_PER_METRE = 3e-5  # more for a tow that passes to one side, as geology changes the field
_CHANGE_OVER_REST = 2.0  # times the misfit that remains, beyond which a change is the instrument's
_UNLAYERED_TURNS = 3.0  # times GALVANIC_TURN, where the seabed is not layered
_STANDS_OUT = 2.0  # times E's χ², beyond which H fits worse than geology would make it
_STRAY_RATIO = 4.0  # times a receiver's misfit, beyond which that of a passage over it is stray


@dataclass(frozen=True)
class FieldFit:
    """How E, or H, was fitted.

    Attributes
    ----------
    is_trusted : bool
        False if the fit had to give the field up.
    gains : Measure of arrays (2,)
        Of x and y.
    skew : Measure
        How far x and y are from a right angle.
    misfit, phase_misfit : float
        Near the antenna, and under it.
    chi_square : float
        For each datum.
    """

    is_trusted: bool
    gains: Measure
    skew: Measure
    misfit: float
    phase_misfit: float
    chi_square: float


@dataclass(frozen=True)
class Verdict:
    """The flags that a field earns its receiver, and whether its channels are in doubt."""

    flags: ReceiverFlag
    doubts_horizontal: bool
    doubts_vertical: bool


def is_layered(witness: FieldFit) -> bool:
    """Tell whether the seabed is as good as layered. Geology disturbs E most, so E is the witness.

    H stands in where E is not trusted.
    """
    return bool(witness.chi_square <= QUIET or witness.misfit < QUIET_MISFIT)


def is_unexplained(field: FieldFit) -> bool:
    return not (field.is_trusted and field.misfit < WORST_MISFIT)


def is_out_of_true(field: FieldFit) -> bool:
    """Tell whether a gain, or the angle between x and y, is more than usually off."""
    is_off = field.gains.exceeds(ODD_GAIN).any() or field.skew.exceeds(ODD_SKEW)
    return bool(field.is_trusted and is_off)


def has_far_gain(field: FieldFit) -> bool:
    is_far = np.abs(field.gains.value) > FAR_GAIN
    return bool((is_far & field.gains.exceeds(FAR_GAIN / 2)).any())


def gain_may_be_galvanic(electric: FieldFit, layered: bool) -> bool:
    """Tell whether a shallow body could be what gives E its gains.

    Such a body multiplies E by a real matrix, exactly as gains and skew do. One that changes E by
    more than a little also spoils the fit of a layered seabed.
    """
    is_large = np.abs(electric.gains.value) > GALVANIC_GAIN
    return not (layered and (is_large & electric.gains.exceeds(ODD_GAIN)).any())


def misfit_may_be_galvanic(electric: FieldFit) -> bool:
    """Tell whether a shallow body could be why no gains explain E.

    Its matrix is real, so it leaves the phase under the antenna alone.
    """
    return bool(electric.misfit <= GALVANIC_MISFIT and electric.phase_misfit <= GALVANIC_PHASE)


def judge_electric(electric: FieldFit, layered: bool) -> Verdict:
    """Doubt an E that is far out of true, unless the seabed may be what made it so."""
    is_odd = is_out_of_true(electric)
    has_faulty_gain = is_odd and not gain_may_be_galvanic(electric, layered)
    is_broken = is_unexplained(electric) and not misfit_may_be_galvanic(electric)
    flags = _flags(electric, is_odd, ReceiverFlag.E_GAIN, ReceiverFlag.E_UNEXPLAINED)
    return Verdict(flags, has_faulty_gain or has_far_gain(electric) or is_broken, is_broken)


def judge_magnetic(magnetic: FieldFit, layered: bool, electric_chi_square: float) -> Verdict:
    """Doubt an H that is out of true. Only a seabed that spoils E as much may excuse it."""
    is_far = has_far_gain(magnetic)
    stands_out = bool(magnetic.chi_square > _STANDS_OUT * electric_chi_square)
    is_odd = is_out_of_true(magnetic) and (layered or is_far or stands_out)
    may_be_geology = not layered and magnetic.misfit <= WORST_MISFIT
    is_broken = is_unexplained(magnetic) and not may_be_geology
    flags = _flags(magnetic, is_odd, ReceiverFlag.H_GAIN, ReceiverFlag.H_UNEXPLAINED)
    return Verdict(flags, is_odd or is_far or is_broken, is_broken)


def _flags(
    field: FieldFit, is_odd: bool, odd_flag: ReceiverFlag, unexplained_flag: ReceiverFlag
) -> ReceiverFlag:
    flags = odd_flag if is_odd else ReceiverFlag(0)
    if is_unexplained(field):
        flags |= unexplained_flag
        if field.phase_misfit > ODD_PHASE:
            flags |= ReceiverFlag.PHASE_UNEXPLAINED
    elif has_far_gain(field):
        flags |= ReceiverFlag.FAR_GAIN
    return flags


def vertical_is_faulty(gain: Measure, is_explained: bool) -> bool:
    """Judge an Ez or Hz whose horizontal channels are trusted."""
    return bool(gain.exceeds(GALVANIC_GAIN)) or not is_explained


def largest_turn(layered: bool) -> float:
    """Return the angle between E's and H's headings beyond which it is not the seabed's doing."""
    return GALVANIC_TURN if layered else _UNLAYERED_TURNS * GALVANIC_TURN


def polarity_is_doubtful(is_ambiguous: bool, opposed: np.ndarray, sound_turn: float) -> bool:
    """Tell whether the heading may be wrong by 180°.

    It may if another wiring fits as well, if half of the passages are `opposed` to the rest, or if
    two sound fields are turned against one another.
    """
    return bool(is_ambiguous or 2 * opposed.sum() >= len(opposed) or sound_turn > 90)


def stray_passages(by_passage: np.ndarray, misfit: np.ndarray, is_over: np.ndarray) -> np.ndarray:
    """Tell on which passages (n_passage, E or H) a field contradicts the others.

    `misfit` (2,) is the receiver's own, and `is_over` (n_passage,) marks the tows right over it.
    """
    stands_out = by_passage > np.maximum(GALVANIC_MISFIT, _STRAY_RATIO * misfit)
    return (by_passage > STRAY_MISFIT) | (is_over[:, None] & stands_out)


def has_converged(promise: float, chi_square: float) -> bool:
    """Tell whether a fit has ended near its minimum, from what one more step promises."""
    return promise < UNFINISHED * max(1.0, chi_square / QUIET)


def has_changed(change: np.ndarray, rest: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Tell where a receiver had turned, or changed a gain, when a tow passed `offset` m away.

    Either is one real matrix for the whole passage and all frequencies. So it explains a `change`
    of the field and leaves little as the `rest`, where geology would leave as much.
    """
    of_geology = np.minimum(_CHANGE_PER_METRE * offset, _CHANGE_OVER_REST * rest)
    return (change > ODD_CHANGE + of_geology) & (change > _CHANGE_OVER_REST * rest)
