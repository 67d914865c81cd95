"""The findings that follow from estimates: each flag, with the figures behind it."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gpucsem.config import Edit
from gpucsem.conventions import COMPONENTS, EX, EY, EZ, HX, HY, HZ, angle_difference
from gpucsem.data.estimates import Measure, ReceiverCalibration, ReceiverEstimate, SurveyEstimates
from gpucsem.data.findings import NO_FLAG, NOTE, WARNING, Finding, about_receiver, about_tow
from gpucsem.data.water import Water
from gpucsem.flags import RECEIVER_FLAG_MEANINGS, DataFlag, ReceiverFlag, flag_names
from gpucsem.pipeline.corrected import CORRECTED, large_corrections
from gpucsem.rounding import error_text, heading_text, percent
from gpucsem.self_calibration.doubts import receiver_doubts
from gpucsem.self_calibration.together import GROSS_TOW_GAIN
from gpucsem.self_calibration.unapplied import notable_unapplied
from gpucsem.self_calibration.verdicts import FAR_GAIN, ODD_SKEW
from gpucsem.spelling import counted
from gpucsem.store.results import Results

EDITS, UNAPPLIED, CLOCK_IN_PHASES = "edits", "unapplied", "clock_in_phases"
FROM_ESTIMATES = {
    *flag_names(~ReceiverFlag(0)),
    *("clocks", "stray_tow", "source_gain", "antenna_heading", "water", "receiver_changed"),
    *(UNAPPLIED, CLOCK_IN_PHASES, CORRECTED),
}
"""The `check`s of `findings_in`."""

# The fields that a flag is about. Any other is about all.
_FIELDS = {
    "E": ReceiverFlag.E_GAIN | ReceiverFlag.E_UNEXPLAINED | ReceiverFlag.E_AGAINST_HEADING,
    "H": ReceiverFlag.H_GAIN
    | ReceiverFlag.H_UNEXPLAINED
    | ReceiverFlag.H_AGAINST_HEADING
    | ReceiverFlag.H_HEADING_DOUBTFUL,
}
_HARMLESS = (
    ReceiverFlag.HEADING_FROM_H
    | ReceiverFlag.GAMMA_DISAGREES
    | ReceiverFlag.GIVEN_HEADING_DISAGREES
    | ReceiverFlag.NO_CLOCK
    | ReceiverFlag.CLOCK_FROM_FIT
    | ReceiverFlag.NAVIGATION_DISAGREES
    | ReceiverFlag.NOT_CALIBRATED
    | ReceiverFlag.NOT_LAYERED
    | ReceiverFlag.NOT_CONVERGED
    | ReceiverFlag.TOWS_DISAGREE
)
"""Flags that put none of a receiver's data in doubt on all tows."""
_EDITED = ReceiverFlag.EDITED_HEADING | ReceiverFlag.EDITED_CLOCK  # which their edits tell of
_CHANNELS = {
    ReceiverFlag.E_GAIN: [EX, EY],
    ReceiverFlag.H_GAIN: [HX, HY],
    ReceiverFlag.VERTICAL_FAULT: [EZ, HZ],
}
_ODD_WATER = 0.1  # a share of the stated conductivity
_OTHER_WATER = 0.03  # likewise, between a profile and water_conductivity
_ODD_HEADING = 5.0  # degrees
_ODD_CLOCK = 0.25  # s, which no drift explains
# The data contradict an edit beyond three errors and these, in degrees and s.
_CONTRADICTING_ERRORS = 3.0
_HEADING_TOLERANCE = 3.0
_CLOCK_TOLERANCE = 0.002
_USELESS_PHASE = 30.0  # degrees, beyond which a wider error no longer stands for a wrong clock
_PHASE_WORTH_NOTING = 3.0  # degrees


def findings_in(
    estimates: SurveyEstimates, water: Water, highest_frequency: float, headings_are_given: bool
) -> Iterator[Finding]:
    """Yield all that the tables say. `water` is the stated one."""
    for name, receiver in estimates.receivers.items():
        doubts = receiver_doubts(receiver, estimates.applied.wiring, headings_are_given)
        # A change says more than that tows disagree.
        has_changed = any(key[0] == name for key in estimates.changes)
        told_elsewhere = _EDITED | ReceiverFlag.CLOCK_FROM_FIT
        told_elsewhere |= ReceiverFlag(has_changed * ReceiverFlag.TOWS_DISAGREE)
        for flag in receiver.flags & ~told_elsewhere:
            yield _of_flag(flag, name, receiver, doubts)
        yield from contradicted_edits(name, receiver, highest_frequency)
    yield from _of_fitted_clocks(estimates)
    yield from large_corrections(estimates, highest_frequency)
    yield from _of_changes(estimates)
    yield from _of_tows(estimates)
    yield from _of_survey(estimates, water)
    yield from _of_unapplied(estimates, highest_frequency)


def describe_edit(edit: Edit) -> str:
    """Return an edit's keys as one line of text."""
    parts = []
    for key, value in edit.model_dump(mode="json", exclude_defaults=True).items():
        values = value if isinstance(value, list) else [value]
        words = [f"{word:g}" if isinstance(word, float) else word for word in values]
        if key != "reason":
            parts.append(" ".join([key, *words]))
    return ", ".join(parts)


def edit_finding(edit: Edit) -> Finding:
    verb = "Set" if edit.overrides else "Muted"
    text = f"{verb} by an edit: {describe_edit(edit)}. {edit.reason}"
    return Finding(NOTE, EDITS, "", text.strip())


def unreadable_findings(causes: Iterable[str]) -> list[Finding]:
    """Return a finding for each cause of an unreadable receiver, which names it."""
    return [Finding(WARNING, "unreadable", "", str(cause)) for cause in causes]


def _of_flag(
    flag: ReceiverFlag, name: str, receiver: ReceiverEstimate, doubts: np.ndarray
) -> Finding:
    """`doubts` are the `DataFlag` bits of the receiver's Ex … Hz."""
    kinds = [kind for kind, flags in _FIELDS.items() if flag in flags] or list(_FIELDS)
    doubted = {
        component: int(bits)
        for component, bits in zip(COMPONENTS, doubts, strict=True)
        if bits and component[0] in kinds and flag not in _HARMLESS
    }
    detail = _detail(flag, receiver)
    text = RECEIVER_FLAG_MEANINGS[flag] + (f" ({detail})." if detail else ".")
    raised = DataFlag(int(np.bitwise_or.reduce([0, *doubted.values()])))
    (check,) = flag_names(flag)
    return Finding(WARNING, check, about_receiver(name), text, raised, components=tuple(doubted))


def contradicted_edits(
    name: str, receiver: ReceiverEstimate, highest_frequency: float
) -> Iterator[Finding]:
    """Yield a warning of a stated heading, and of a stated clock, that the data contradict."""
    heading, clock, subject = receiver.heading, receiver.clock, about_receiver(name)
    apart = angle_difference(heading.estimated.value, heading.used.value)
    turn = Measure(apart, np.nan_to_num(heading.estimated.error))
    if turn.exceeds(_HEADING_TOLERANCE, _CONTRADICTING_ERRORS):
        text = (
            f"an edit sets its heading to {heading_text(heading.used.value)}°, but the data give "
            f"{heading_text(heading.estimated.value)} ± {error_text(turn.error, 1)}°."
        )
        yield Finding(WARNING, "edited_heading", subject, text)
    if clock.beyond_stated.exceeds(_CLOCK_TOLERANCE, _CONTRADICTING_ERRORS):
        is_useless = 360 * highest_frequency * abs(clock.beyond_stated.value) > _USELESS_PHASE
        text = (
            f"an edit sets its clock offset to {clock.offset.value:.4f} s, but the data give "
            f"{clock.estimated.value:.4f} s. "
            + ("Its data are flagged." if is_useless else "That widens its exported errors.")
        )
        flag = DataFlag.DOUBTFUL_TIMING if is_useless else NO_FLAG
        yield Finding(WARNING, "edited_clock", subject, text, flag)


def _detail(flag: ReceiverFlag, receiver: ReceiverEstimate) -> str:
    """Return the numbers for which a receiver has a flag, or "" if there are none to give."""
    heading = receiver.heading
    of_data = heading.estimated if np.isfinite(heading.estimated.value) else heading.used
    of_e, of_h, used, given, found = (
        f"{heading_text(degrees)}°"
        for degrees in (
            *(measure.value for measure in (heading.of_e, heading.of_h, heading.used)),
            heading.given,
            of_data.value,
        )
    )
    details = {
        ReceiverFlag.E_H_DISAGREE: f"E {of_e}, H {of_h}",
        ReceiverFlag.GIVEN_HEADING_DISAGREES: f"given {given}, found {found}",
        ReceiverFlag.E_AGAINST_HEADING: f"stated {used}, E {of_e}",
        ReceiverFlag.H_AGAINST_HEADING: f"stated {used}, H {of_h}",
        ReceiverFlag.NAVIGATION_DISAGREES: f"{receiver.navigation_shift.value:+.0f} m",
        ReceiverFlag.UNCERTAIN_HEADING: f"± {heading.used.error:.1f}°",
        ReceiverFlag.PHASE_UNEXPLAINED: f"misfit {receiver.clock.phase_misfit:.0f}°",
        ReceiverFlag.E_UNEXPLAINED: f"misfit {percent(receiver.misfit_e)}",
        ReceiverFlag.H_UNEXPLAINED: f"misfit {percent(receiver.misfit_h)}",
    }
    if flag == ReceiverFlag.E_H_DISAGREE and np.isnan(heading.of_e.value + heading.of_h.value):
        return f"{'E' if np.isnan(heading.of_e.value) else 'H'} gives none"
    if flag in details:
        return "" if "nan" in details[flag] or "unknown" in details[flag] else details[flag]
    return _of_calibration(flag, receiver.calibration) if receiver.calibration else ""


def _of_calibration(flag: ReceiverFlag, calibration: ReceiverCalibration) -> str:
    gain = calibration.gain.value
    if flag == ReceiverFlag.NOT_LAYERED:
        return f"χ² {calibration.chi_square:.1f}"
    if flag == ReceiverFlag.MISWIRED:
        faults = zip(COMPONENTS, calibration.wiring, strict=True)
        return ", ".join(f"{name} {fault}" for name, fault in faults if fault)
    if flag == ReceiverFlag.FAR_GAIN:
        return _gains(gain, np.flatnonzero(np.abs(np.log(gain)) > FAR_GAIN).tolist())
    gains = _gains(gain, _CHANNELS.get(flag, []))
    kind = {ReceiverFlag.E_GAIN: "E", ReceiverFlag.H_GAIN: "H"}.get(flag)
    if kind and is_askew(calibration, kind):
        angle = 90 + calibration.skew_between(kind)
        return f"{kind}x and {kind}y are {angle:.0f}° apart, and not 90°; {gains}"
    return gains


def is_askew(calibration: ReceiverCalibration, kind: str) -> bool:
    """Tell whether the x and y of "E" or "H" are far from a right angle."""
    return abs(calibration.skew_between(kind)) > ODD_SKEW


def _of_fitted_clocks(estimates: SurveyEstimates) -> Iterator[Finding]:
    """Yield one note for all, as any receiver that clips or lies beside the line has this flag."""
    flag = ReceiverFlag.CLOCK_FROM_FIT
    names = [name for name, receiver in estimates.receivers.items() if flag in receiver.flags]
    if names:
        text = (
            f"No stack lies right under the antenna at {counted(len(names), 'receiver')}, whose "
            "clock offsets come from farther ones. Their errors allow for that."
        )
        yield Finding(NOTE, flag_names(flag)[0], "", text)


def _gains(gain: np.ndarray, channels: Sequence[int]) -> str:
    known = [channel for channel in channels if np.isfinite(gain[channel])]
    return ", ".join(f"{COMPONENTS[channel]} gain {gain[channel]:.3g}" for channel in known)


def _of_changes(estimates: SurveyEstimates) -> Iterator[Finding]:
    """Yield a warning for each receiver and tow on which it had turned, or changed a gain."""
    changes = estimates.changes
    for name, tow in sorted({key[:2] for key in changes}):
        seen = {kind: changes[name, tow, kind] for kind in "EH" if (name, tow, kind) in changes}
        figures = ", and ".join(
            f"{kind} is turned by {change.turn:+.1f}° and {change.gain:.2f} times as large"
            for kind, change in seen.items()
        )
        text = (
            f"on tow {tow}, {figures} as on its other tows. Those data are flagged, and so are "
            "those of distant tows just before and after. To use them, process those tows apart."
        )
        components = tuple(component for component in COMPONENTS if component[0] in seen)
        flag = DataFlag.DOUBTFUL_CALIBRATION
        yield Finding(
            WARNING,
            "receiver_changed",
            about_receiver(name),
            text,
            flag,
            tow,
            components=components,
        )


def _of_tows(estimates: SurveyEstimates) -> Iterator[Finding]:
    receivers, doubtful = estimates.receivers, DataFlag.DOUBTFUL_CALIBRATION
    for name, tow in estimates.tows.items():
        subject = about_tow(name)
        if all(
            (receiver, name, kind) in estimates.stray for receiver in receivers for kind in "EH"
        ):
            text = "it contradicts the others. Check its polarity, timing and navigation."
            yield Finding(WARNING, "stray_tow", subject, text, doubtful)
            continue
        gain = tow.source_gain.value
        if abs(np.log(gain)) > GROSS_TOW_GAIN:
            text = (
                f"its receivers agree on a gain of {gain:.3g}, so the source was that many times "
                "as strong as stated. Check the current's units and dipole_length."
            )
            flag = NO_FLAG if estimates.applied.gains else doubtful
            yield Finding(WARNING, "source_gain", subject, text, flag)
        if tow.heading_bias.exceeds(_ODD_HEADING):
            text = (
                f"the data put the antenna {tow.heading_bias.value:+.1f}° from its logged heading. "
                "Is that magnetic, or the ship's?"
            )
            yield Finding(WARNING, "antenna_heading", subject, text)


def _of_survey(estimates: SurveyEstimates, water: Water) -> Iterator[Finding]:
    receivers = estimates.receivers
    late = [name for name in receivers if abs(receivers[name].clock.offset.value) > _ODD_CLOCK]
    if late:
        text = (
            f"The clocks of {', '.join(late):.200} are over {_ODD_CLOCK:g} s off, give or take "
            "whole periods. Check start times, the units of clock checks, and the transmitter's "
            "timing."
        )
        yield Finding(WARNING, "clocks", "", text)
    if estimates.water:
        fitted, stated = estimates.water.conductivity, water.at(_seabed_depth(estimates))
        # One value may have been measured at any depth, as at a surface tow's antenna.
        column = (
            estimates.water.applied.conductivities
            if estimates.water.applied and water.is_uniform
            else ()
        )
        nearest = np.clip(stated, min(fitted.value, *column, np.inf), max(fitted.value, *column, 0))
        if Measure(nearest - stated, fitted.error).exceeds(_ODD_WATER * stated):
            text = (
                f"The data give the water {fitted.value:.3g} ± {fitted.error:.2f} S/m, and not the "
                f"stated {stated:.3g}. Check water_conductivity."
            )
            yield Finding(WARNING, "water", "", text)


def _seabed_depth(estimates: SurveyEstimates) -> float:
    return float(np.nanmedian([r.stated_place.depth for r in estimates.receivers.values()]))


def water_findings(stacks: Results, estimates: SurveyEstimates) -> Iterator[Finding]:
    """Yield what is to be said of the stated water of some stacks, and of what takes its place."""
    depth, stated = _seabed_depth(estimates), stacks.water_conductivity
    depths = [receiver.stated_place.depth for receiver in estimates.receivers.values()]
    at_receivers = np.array([stacks.water.at(depth) for depth in depths])
    if (np.abs(at_receivers / stated - 1) > _OTHER_WATER).all():
        text = (
            f"water_profile gives {stacks.water.at(depth):.3g} S/m at the seabed, and is used. "
            f"water_conductivity says {stated:.3g}. Correct one of them."
        )
        yield Finding(WARNING, "water", "", text)
    applied = estimates.water.applied if estimates.water and estimates.applied.geometry else None
    if applied and applied != stacks.water:
        text = (
            "The corrected depths go with the fitted water, and not the stated. "
            f"In S/m: {applied.described}."
        )
        yield Finding(NOTE, "water", "", text)


def _of_unapplied(estimates: SurveyEstimates, highest_frequency: float) -> Iterator[Finding]:
    parts = notable_unapplied(estimates, highest_frequency)
    if parts:
        text = (
            f"Corrections were found and are not in the data: {', '.join(parts)}. They widen "
            "exported errors; --correct applies them."
        )
        yield Finding(NOTE, UNAPPLIED, "", text)
    for name, receiver in estimates.receivers.items():
        degrees = 360 * highest_frequency * receiver.unstated_clock_offset
        error = 360 * highest_frequency * receiver.clock.offset.error
        if not estimates.applied.clock and abs(degrees) > np.fmax(_PHASE_WORTH_NOTING, 2 * error):
            text = (
                f"a clock offset is still in the phases ({degrees:+.0f}° at "
                f"{highest_frequency:.3g} Hz). The setting clock.apply removes it."
            )
            yield Finding(NOTE, CLOCK_IN_PHASES, about_receiver(name), text)
