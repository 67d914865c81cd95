"""The table of faults in docs/calibration.md, and that of flags in docs/flags.md, row by row."""

from dataclasses import replace

import numpy as np
import pytest

from gpucsem.config import OrientationSettings
from gpucsem.data.estimates import EVERYTHING, Measure
from gpucsem.data.water import Water
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.pipeline.findings import findings_in
from gpucsem.self_calibration import alone, verdicts
from gpucsem.self_calibration.doubts import receiver_doubts, tow_doubts
from gpucsem.self_calibration.estimates import estimate_receiver
from gpucsem.self_calibration.unknowns import DEGREE, Own
from tests.data.gathers import ALL, PLACE, calibration, estimates, receiver, tow_estimate
from tests.self_calibration.fits import finished_fit, judgement_of

pytestmark = pytest.mark.quick

F = ReceiverFlag
E, H = "Ex Ey", "Hx Hy"
EVERY = " ".join(ALL)


def field_fit(gain=1.0, skew=0.0, error=0.01, **changes):
    gains = Measure(np.log([1.0, gain]), np.full(2, error))
    return replace(verdicts.FieldFit(True, gains, Measure(skew, 0.5), 0.01, 0.5, 0.2), **changes)


@pytest.mark.parametrize(
    ("fit", "layered", "flags", "is_doubted"),
    [
        (field_fit(gain=1.13), True, 0, False),
        (field_fit(gain=1.2), True, F.E_GAIN, False),
        (field_fit(gain=1.2, error=0.05), True, 0, False),
        (field_fit(skew=-10), True, F.E_GAIN, False),
        (field_fit(gain=0.7), True, F.E_GAIN, True),
        (field_fit(gain=0.7), False, F.E_GAIN, False),
        (field_fit(gain=2), False, F.E_GAIN | F.FAR_GAIN, True),
        (field_fit(is_trusted=False, misfit=0.25), False, F.E_UNEXPLAINED, False),
        (field_fit(is_trusted=False, misfit=0.35), False, F.E_UNEXPLAINED, True),
        (field_fit(is_trusted=False, misfit=np.nan), False, F.E_UNEXPLAINED, True),
        (
            field_fit(is_trusted=False, misfit=0.25, phase_misfit=8),
            False,
            F.E_UNEXPLAINED | F.PHASE_UNEXPLAINED,
            True,
        ),
    ],
)
def test_e_is_doubted_only_where_the_seabed_cannot_be_the_cause(fit, layered, flags, is_doubted):
    verdict = verdicts.judge_electric(fit, layered)
    assert (verdict.flags, verdict.doubts_horizontal) == (flags, is_doubted)


@pytest.mark.parametrize(
    ("fit", "layered", "flags", "is_doubted"),
    [
        (field_fit(gain=1.13), True, 0, False),
        (field_fit(gain=0.83), True, F.H_GAIN, True),
        (field_fit(skew=10), True, F.H_GAIN, True),
        (field_fit(gain=0.83), False, 0, False),
        (field_fit(gain=0.83, chi_square=2.5), False, F.H_GAIN, True),
        (field_fit(gain=0.5), False, F.H_GAIN | F.FAR_GAIN, True),
        (field_fit(is_trusted=False, misfit=0.2), True, F.H_UNEXPLAINED, True),
        (field_fit(is_trusted=False, misfit=0.2), False, F.H_UNEXPLAINED, False),
        (field_fit(misfit=0.5), False, F.H_UNEXPLAINED, True),
    ],
)
def test_h_is_doubted_unless_geology_spoils_e_as_much(fit, layered, flags, is_doubted):
    verdict = verdicts.judge_magnetic(fit, layered, electric_chi_square=1.0)
    assert (verdict.flags, verdict.doubts_horizontal) == (flags, is_doubted)


def estimate_of(fit, **options):
    return estimate_receiver(
        judgement_of(fit, **options), fit, PLACE, np.nan, OrientationSettings()
    )


def test_a_faultless_fit_has_no_flag():
    estimate = estimate_of(finished_fit())
    assert (estimate.flags, estimate.heading.used.value) == (0, pytest.approx(90))
    assert not estimate.calibration.doubts.any()


def test_errors_grow_with_the_misfit_and_the_seabed_is_then_not_layered():
    quiet, rough = (estimate_of(finished_fit(), chi_square=chi, misfit=0.1) for chi in (0.25, 2.25))
    assert quiet.calibration.easting_shift.error == pytest.approx(1e-3)
    assert rough.calibration.easting_shift.error == pytest.approx(3e-3)
    assert (quiet.flags, rough.flags) == (0, F.NOT_LAYERED)


@pytest.mark.parametrize(
    ("turn", "flags"), [(2, 0), (5, F.E_H_DISAGREE), (8, F.E_H_DISAGREE | F.UNCERTAIN_HEADING)]
)
def test_the_headings_error_covers_both_fields(turn, flags):
    fit = finished_fit()
    fit.own[Own.TURN] = turn * DEGREE
    estimate = estimate_of(fit, error=1e-5)
    assert estimate.heading.used.error == pytest.approx(turn / 2, rel=0.01)
    assert estimate.heading.of_h.value - estimate.heading.of_e.value == pytest.approx(turn)
    assert estimate.flags == flags


def test_a_faulty_vertical_a_reversed_channel_and_a_stray_tow():
    fit = finished_fit(n_passage=2)
    fit.own[Own.GAIN][2] = np.log(1.5)
    fit.azimuth[3] += np.pi
    estimate = estimate_of(fit, by_passage=np.array([[0.01, 0.01], [0.01, 0.35]]))
    assert estimate.flags == F.VERTICAL_FAULT | F.MISWIRED | F.TOWS_DISAGREE
    assert np.flatnonzero(estimate.calibration.doubts).tolist() == [2]
    assert estimate.calibration.wiring.tolist() == ["", "", "", "reversed", "", ""]


@pytest.mark.parametrize(("other_misfit", "is_ambiguous"), [(0.0105, True), (0.05, False)])
def test_a_wiring_is_ambiguous_if_another_heading_fits_as_well(other_misfit, is_ambiguous):
    def rival(heading, misfit):
        fit = finished_fit()
        fit.own[Own.HEADING] = heading * DEGREE
        return alone._Rival(fit, fit.shared, np.ones(8), misfit=np.full(2, misfit))

    best = alone._best([rival(140, other_misfit), rival(40, 0.01)]).fit
    assert (best.own[Own.HEADING], best.ambiguous) == (40 * DEGREE, is_ambiguous)
    assert (F.DOUBTFUL_POLARITY in estimate_of(best).flags) == is_ambiguous


def names(doubts):
    return " ".join(np.array(ALL)[doubts > 0])


SIMPLE_FIT = {
    F.FIT_FAILED: EVERY,
    F.OFF_LINE: EVERY,
    F.UNCERTAIN_HEADING: EVERY,
    F.DOUBTFUL_POLARITY: EVERY,
    F.E_H_DISAGREE: H,
    F.H_HEADING_DOUBTFUL: H,
    F.H_AGAINST_HEADING: H,
    F.E_AGAINST_HEADING: E,
}


@pytest.mark.parametrize("flag", F, ids=lambda flag: flag.name)
def test_each_flag_of_a_simple_fit_has_its_doubts_and_its_finding(flag):
    flagged = receiver(flags=flag, calibration=None)
    assert names(receiver_doubts(flagged, False, False)) == SIMPLE_FIT.get(flag, "")
    told = [
        (f.check, " ".join(f.components))
        for f in findings_in(estimates(flagged), Water((3.3,)), 1, False)
    ]
    is_edit = flag in (F.EDITED_HEADING, F.EDITED_CLOCK)
    assert told == ([] if is_edit else [(flag.name.lower(), SIMPLE_FIT.get(flag, ""))])


@pytest.mark.parametrize(("error", "doubted"), [(19, ""), (21, EVERY)])
def test_a_useless_heading_is_flagged(error, doubted):
    doubts = receiver_doubts(receiver(heading_error=error, flags=F.UNCERTAIN_HEADING), True, False)
    assert names(doubts & DataFlag.DOUBTFUL_HEADING) == doubted


def test_wiring_is_in_doubt_until_it_is_corrected():
    miswired = receiver(calibration=calibration(wiring=np.array(["", "reversed", "", "", "", ""])))
    assert names(receiver_doubts(miswired, False, False)) == E
    assert names(receiver_doubts(miswired, True, False)) == ""


def test_a_tow_is_in_doubt_for_its_gain_until_corrected_and_for_straying_always():
    strong = estimates(of_l=tow_estimate(source_gain=Measure(1.3, 0.01)))
    assert names(tow_doubts(strong, "A", "L")) == EVERY
    stray = replace(strong.applying(EVERYTHING), stray=frozenset([("A", "L", "H")]))
    assert names(tow_doubts(stray, "A", "L")) == "Hx Hy Hz"
