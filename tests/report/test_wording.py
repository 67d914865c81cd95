"""The numbers and verdicts that a client reads."""

from dataclasses import replace

import numpy as np
import pytest

from gpucsem.data.estimates import EVERYTHING, ClockEstimate, HeadingEstimate, Measure
from gpucsem.data.water import Water
from gpucsem.flags import ReceiverFlag
from gpucsem.pipeline.findings import findings_in
from gpucsem.rounding import decimals_for, error_text, heading_text, percent
from tests.data.gathers import calibration, estimates, receiver, tow_estimate

pytestmark = pytest.mark.quick


def lines(survey):
    return [finding.line for finding in findings_in(survey, Water((3.3,)), 1.25, False)]


def test_digits_follow_the_error():
    assert [decimals_for(error, 3) for error in (30, 2.5, 1.5, 0.3, 0.012, 1e-6)] == [
        0,
        0,
        1,
        1,
        3,
        3,
    ]
    assert error_text(1e-5, 3) == "0.001"
    assert [heading_text(degrees) for degrees in (359.97, -0.01, 52.34)] == ["0.0", "0.0", "52.3"]
    shares = (130, 1.234, 0.43, 0.0234, 0.00051, np.nan)
    written = ["over 999 %", "123 %", "43 %", "2.3 %", "0.051 %", "unknown"]
    assert [percent(share) for share in shares] == written


def test_a_skew_is_named_as_the_cause():
    skew = Measure(np.array([0, 0, 0, -4.0, 6.0, 0]), np.full(6, 0.5))
    askew = receiver(calibration=calibration(skew=skew), flags=ReceiverFlag.H_GAIN)
    assert "(Hx and Hy are 100° apart, and not 90°; Hx gain 1," in lines(estimates(askew))[0]


def test_a_warning_has_the_heading_of_the_table():
    heading = HeadingEstimate(Measure(52.9, 0.3), Measure(52.3, 0.4), Measure(53.5, 0.4), 10.0)
    turned = replace(receiver(flags=ReceiverFlag.GIVEN_HEADING_DISAGREES), heading=heading)
    assert "(given 10.0°, found 52.9°)" in lines(estimates(turned))[0]


def test_a_clock_from_the_fit_needs_no_action():
    (line,) = lines(estimates(receiver(flags=ReceiverFlag.CLOCK_FROM_FIT)))
    assert line.startswith("Note: No stack lies right under the antenna at 1 receiver,")


def test_large_corrections_are_told_once_they_are_applied_and_small_ones_are_not():
    moved = calibration(easting_shift=Measure(-30.0, 2), depth_shift=Measure(-6.0, 1))
    late = receiver(clock=ClockEstimate(Measure(-0.013, 1e-3)), calibration=moved)
    survey = estimates(late, tow_estimate(heading_bias=Measure(4.0, 0.5)))
    assert lines(survey.applying(EVERYTHING)) == [
        "Note: Receiver A: corrected for a clock 13 ms behind, a place 30 m from the stated one, "
        "a depth 6 m less than stated.",
        "Note: Tow L: corrected for +4° in the antenna's heading.",
    ]
    assert not [line for line in lines(survey) if "corrected for" in line]
    assert lines(estimates().applying(EVERYTHING)) == []
