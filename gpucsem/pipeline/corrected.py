"""The notes of corrections that were applied, and are large enough for a client to ask about."""

from collections.abc import Iterator

import numpy as np

from gpucsem.conventions import COMPONENTS
from gpucsem.data.estimates import Corrections, ReceiverEstimate, SurveyEstimates, TowEstimate
from gpucsem.data.findings import NOTE, Finding, about_receiver, about_tow

CORRECTED = "corrected"
"""Their `check`."""

# Judgements, each of which changes a near field by about 5 %.
_LARGE_PHASE = 3.0  # degrees at the highest frequency
_LARGE_SHIFT, _LARGE_DEPTH = 20.0, 5.0  # m, level and down
_LARGE_ANGLE = 3.0  # degrees
_LARGE_GAIN = 0.05


def large_corrections(estimates: SurveyEstimates, highest_frequency: float) -> Iterator[Finding]:
    """Yield a note for each such receiver and tow."""
    seconds, applied = _LARGE_PHASE / 360 / highest_frequency, estimates.applied
    told = {
        about_receiver(name): _of_receiver(receiver, applied, seconds)
        for name, receiver in estimates.receivers.items()
    }
    told |= {
        about_tow(name): _of_tow(tow, applied, seconds) for name, tow in estimates.tows.items()
    }
    for subject, parts in told.items():
        if listed := ", ".join(parts):
            yield Finding(NOTE, CORRECTED, subject, f"corrected for {listed}.")


def _of_receiver(receiver: ReceiverEstimate, applied: Corrections, seconds: float) -> Iterator[str]:
    offset = receiver.unstated_clock_offset
    if applied.clock and abs(offset) > seconds:
        yield f"a clock {1e3 * abs(offset):.0f} ms {'ahead' if offset > 0 else 'behind'}"
    fit = receiver.calibration
    if fit is None:
        return
    shift = fit.shift()
    if applied.geometry:
        yield from _of_place(float(np.hypot(shift.easting, shift.northing)), shift.depth)
    if applied.tilt and (tilt := np.hypot(shift.pitch, shift.roll)) > _LARGE_ANGLE:
        yield f"a tilt of {tilt:.0f}°"
    for name, wiring, gain in zip(COMPONENTS, fit.wiring, fit.applied_gain, strict=True):
        if applied.wiring and wiring in ("reversed", "swapped"):
            yield f"a {wiring} {name}"
        if applied.gains and abs(gain - 1) > _LARGE_GAIN:
            yield f"a gain of {gain:.3g} in {name}"
    for kind, (x, y, _) in zip("EH", fit.applied_skew.reshape(2, 3), strict=True):
        if applied.gains and abs(y - x) > _LARGE_ANGLE:
            yield f"{kind}x and {kind}y that are {90 + y - x:.0f}° apart"
        if applied.gains and abs(x + y) / 2 > _LARGE_ANGLE:
            yield f"{kind} turned by {(x + y) / 2:+.0f}° against the heading"


def _of_tow(tow: TowEstimate, applied: Corrections, seconds: float) -> Iterator[str]:
    if applied.clock and abs(tow.lag.value) > seconds:
        yield f"a lag of {1e3 * tow.lag.value:+.0f} ms"
    if applied.geometry:
        shift = tow.shift()
        yield from _of_place(float(np.hypot(shift.layback, shift.crossline)), shift.depth)
        for name, degrees in (("heading", shift.heading), ("dip", shift.dip)):
            if abs(degrees) > _LARGE_ANGLE:
                yield f"{degrees:+.0f}° in the antenna's {name}"
    if applied.gains and abs(tow.source_gain.value - 1) > _LARGE_GAIN:
        yield f"a source {tow.source_gain.value:.3g} times as strong as logged"


def _of_place(distance: float, deeper: float) -> Iterator[str]:
    if distance > _LARGE_SHIFT:
        yield f"a place {distance:.0f} m from the stated one"
    if abs(deeper) > _LARGE_DEPTH:
        yield f"a depth {abs(deeper):.0f} m {'greater' if deeper > 0 else 'less'} than stated"
