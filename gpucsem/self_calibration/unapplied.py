"""Which of the corrections that are found and not applied are worth telling."""

from collections.abc import Iterable

import numpy as np

from gpucsem.data.estimates import Corrections, Measure, SurveyEstimates

# An estimate is worth telling beyond three errors and these, each about 1 % of the field.
_NOTABLE_ERRORS = 3.0
_NOTABLE_METRES = 3.0
_NOTABLE_DEGREES = 1.0  # of direction, and of phase
_NOTABLE_GAIN = 0.02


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
    shifts += [
        shift for tow in tows for shift in (tow.layback, tow.crossline_shift, tow.depth_shift)
    ]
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
