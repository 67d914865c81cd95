"""The figures behind each flag, in words that the log and the report share."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpucsem.conventions import COMPONENTS, EX, EY, EZ, HX, HY, HZ
from gpucsem.data.estimates import ReceiverCalibration, ReceiverEstimate, SurveyEstimates
from gpucsem.flags import ReceiverFlag
from gpucsem.self_calibration.together import GROSS_TOW_GAIN
from gpucsem.self_calibration.verdicts import FAR_GAIN

_CHANNELS = {
    ReceiverFlag.E_GAIN: [EX, EY],
    ReceiverFlag.H_GAIN: [HX, HY],
    ReceiverFlag.VERTICAL_FAULT: [EZ, HZ],
}
_ODD_WATER = 0.1  # a share of the stated conductivity
_ODD_HEADING = 5.0  # degrees
_ODD_CLOCK = 0.25  # s, which no drift explains


def flag_detail(flag: ReceiverFlag, receiver: ReceiverEstimate) -> str:
    """Return the numbers for which a receiver has a flag, or "" if there are none to give."""
    heading = receiver.heading
    details = {
        ReceiverFlag.E_H_DISAGREE: f"E {heading.of_e.value:.1f}°, H {heading.of_h.value:.1f}°",
        ReceiverFlag.GIVEN_HEADING_DISAGREES: (
            f"given {heading.given:.1f}°, found {heading.of_e.value:.1f}°"
        ),
        ReceiverFlag.NAVIGATION_DISAGREES: f"{receiver.navigation_shift.value:+.0f} m",
        ReceiverFlag.UNCERTAIN_HEADING: f"± {heading.used.error:.1f}°",
        ReceiverFlag.E_UNEXPLAINED: f"misfit {receiver.misfit_e:.0%}",
        ReceiverFlag.H_UNEXPLAINED: f"misfit {receiver.misfit_h:.0%}",
    }
    if flag in details:
        return "" if "nan" in details[flag] else details[flag]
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
    return _gains(gain, _CHANNELS.get(flag, []))


def _gains(gain: np.ndarray, channels: Sequence[int]) -> str:
    known = [channel for channel in channels if np.isfinite(gain[channel])]
    return ", ".join(f"{COMPONENTS[channel]} gain {gain[channel]:.3g}" for channel in known)


def survey_doubts(estimates: SurveyEstimates, water: float) -> Iterator[str]:
    """Yield a sentence for each gross fault of clocks, a tow, or the water's conductivity."""
    receivers = estimates.receivers
    late = [name for name in receivers if abs(receivers[name].clock.offset.value) > _ODD_CLOCK]
    if late:
        yield (
            f"The clocks of {', '.join(late):.200} are over {_ODD_CLOCK:g} s off, give or take "
            "whole periods. Check start times, the units of clock checks, and the transmitter's "
            "timing."
        )
    for name, tow in estimates.tows.items():
        if all(
            (receiver, name, kind) in estimates.stray for receiver in receivers for kind in "EH"
        ):
            yield f"Tow {name} contradicts the others. Check its polarity, timing and navigation."
            continue
        gain = tow.source_gain.value
        if abs(np.log(gain)) > GROSS_TOW_GAIN:
            yield (
                f"Tow {name}: its receivers agree on a gain of {gain:.3g}, so the source was that "
                "many times as strong as stated. Check the current's units and dipole_length."
            )
        if tow.heading_bias.exceeds(_ODD_HEADING):
            yield (
                f"Tow {name}: the data put the antenna {tow.heading_bias.value:+.1f}° from its "
                "logged heading. Is that magnetic, or the ship's?"
            )
    if estimates.water:
        fitted = estimates.water.conductivity
        if abs(fitted.value - water) > _ODD_WATER * water + 2 * fitted.error:
            yield (
                f"The data give the water {fitted.value:.3g} ± {fitted.error:.2f} S/m, and not the "
                f"stated {water:.3g}. Check water_conductivity."
            )
