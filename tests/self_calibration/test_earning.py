"""What a correction must pass before it is applied, on numbers made by hand."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.data.estimates import Corrections, Measure, ReceiverShift
from gpucsem.flags import ReceiverFlag
from gpucsem.self_calibration import evidence, verdicts
from gpucsem.self_calibration.doubts import receiver_doubts
from gpucsem.self_calibration.earned import Shrinking, earned_fit
from gpucsem.self_calibration.leftover import leftover_error
from gpucsem.self_calibration.scene import length_scale
from gpucsem.self_calibration.strays import beside_a_change
from gpucsem.self_calibration.unknowns import DEGREE, Own
from gpucsem.self_calibration.vertical import model_trust, vertical_field
from tests.data.gathers import calibration, estimates, gather, receiver, track
from tests.self_calibration.fits import finished_fit, judgement_of

pytestmark = pytest.mark.quick


def earned_pitch(pitch, error, chi_square=0.1, droop_of_ex=0.0):
    """Return how far up Ex and Hx are taken to point, in degrees."""
    fit = finished_fit()
    fit.own[Own.PITCH], fit.own[Own.DROOP][0] = pitch * DEGREE, droop_of_ex * DEGREE
    errors = np.full(len(fit.own), 1e-3 * error * DEGREE)
    errors[[Own.PITCH, Own.ROLL]] = error * DEGREE
    errors[Own.DROOP] = 0.3 * DEGREE * bool(droop_of_ex) + 1e-5
    earned = earned_fit(judgement_of(fit, chi_square, error=errors), fit.shared)
    return -np.degrees(np.arcsin(earned.directions()[[0, 3], 2]))


def test_a_tilt_is_shrunk_by_its_error_and_more_where_the_model_fits_badly():
    assert_allclose(earned_pitch(10, 0.1), 10, atol=0.01)
    assert_allclose(earned_pitch(10, 5), 7.5, atol=0.01)
    assert_allclose(earned_pitch(10, 2.5, chi_square=1.0), 0, atol=0.01)


def test_a_tilt_of_e_alone_is_the_seabeds():
    assert_allclose(earned_pitch(0, 0.3, droop_of_ex=-6), 0, atol=0.01)


def test_what_trades_off_is_dropped_together():
    """Only the sum of the two is known, and it is 0."""
    covariance = np.array([[1, -0.999], [-0.999, 1]])
    pair = Shrinking(np.array([0.9, -0.9]), covariance)
    pair.shrink(pair.unit[:1], 1.0)
    assert_allclose(pair.values, 0, atol=1e-3)


def test_halves_that_disagree_widen_the_error_of_their_part():
    """Each half measures every unknown to 0.001, and they are 0.02 apart in pitch alone."""
    fit = finished_fit()
    n_own = len(fit.own)
    halves = np.array([[1e6 * np.eye(n_own + 1)] * 2])
    halves[0, :, Own.PITCH, -1] = 1e4, -1e4
    ratios = evidence.disagreements(fit, halves)
    assert ratios[0, Own.PITCH] == pytest.approx(0.02**2 / 2e-6, rel=1e-3)
    factors = evidence.error_factors(ratios, chi_square=0.1)
    assert_allclose(factors[[Own.ROLL, Own.NORTH]], np.sqrt([200 / 2, 200 / 9]), rtol=1e-3)
    assert_allclose(evidence.error_factors(0 * ratios, chi_square=1.0), 2)


@pytest.mark.parametrize(("values", "factor"), [([0.0, 0.5, -0.5], 1.0), ([0.0, 6.0, -6.0], 6.0)])
def test_receivers_that_disagree_widen_the_error_of_what_they_share(values, factor):
    """Three measurements with errors of 1, whose own scatter gives the error of their mean."""
    left_out = evidence.LeftOut(np.array([[1 / 3]]))
    for value in values:
        left_out.add(np.array([0]), np.eye(1), np.array([-value]))
    assert_allclose(left_out.factors, factor)


def test_a_modelled_vertical_field_is_trusted_only_where_the_model_holds():
    modelled = np.array([[[1.0, 0, 0.5]]] * 3, complex)
    measured = np.array([[[1.1, 0]], [[8.0, 0]], [[1.1, 0]]])
    offset = np.array([2000.0, 2000.0, 100.0])
    assert model_trust(modelled, measured, offset, True).ravel().tolist() == [1, 0, 1]
    assert model_trust(modelled, measured, offset, False).ravel().tolist() == [0, 0, 1]
    assert not model_trust(0 * modelled, measured, offset, True).any()
    assert vertical_field(modelled, measured)[0] == pytest.approx(0.54)


def test_a_leak_that_is_not_subtracted_is_in_the_error():
    """Beside the tow, Hz is nearly all of H, and a roll of 10° leaks it into Hy."""
    rolled = calibration(roll=Measure(10.0, 0.0), applied=ReceiverShift(0, 0, 0, 0, 10.0))
    known = estimates(
        receiver(calibration=rolled, flags=ReceiverFlag.NOT_LAYERED), applied=Corrections(tilt=True)
    )
    beside = gather([1e-7, 1e-7], track([-400], northing=-500), ["Hx", "Hy"], frequency=[0.01])
    level = estimates(applied=Corrections(tilt=True))
    assert (leftover_error(beside, known) / leftover_error(beside, level))[0, 0, 1] > 10


def test_the_error_of_hz_at_its_null_is_that_of_the_antennas_heading():
    """At a low frequency H is Biot and Savart's: at x along and h below, Hz / Hy = x δ / h."""
    uniform = receiver(
        calibration=calibration(
            seabed_conductivity=np.full(10, 3.3), pitch=Measure(0, 0), roll=Measure(0, 0)
        )
    )
    inline = gather(
        [1e-20, 1.0, 1e-20], track([-400], length=1), ["Hx", "Hy", "Hz"], frequency=[0.001]
    )
    sideways = np.hypot(400 * np.radians(np.hypot(0.1, 0.5)), 3.0)
    error = leftover_error(inline, estimates(uniform))[0, 0, 2]
    assert error == pytest.approx(sideways / 40 / np.sqrt(2), rel=0.25)


def test_a_fit_that_has_not_converged_says_so():
    near, far = (judgement_of(finished_fit(), promise=promise).flags for promise in (5.0, 50.0))
    assert (near, far) == (0, ReceiverFlag.NOT_CONVERGED)


def test_a_change_needs_to_be_large_and_to_explain_the_passage():
    change, rest, offset = np.array(
        [[0.1, 0.01, 0], [0.1, 0.06, 0], [0.02, 0, 0], [0.05, 0.02, 1000]]
    ).T
    assert verdicts.has_changed(change, rest, offset).tolist() == [True, False, False, False]


def test_a_distant_tow_is_doubted_only_beside_a_change():
    states = np.array(list("?=?=?X?"))[::-1]
    doubted = beside_a_change(states == "X", states != "?", times=-np.arange(7.0))
    assert doubted[::-1].tolist() == [False] * 4 + [True] * 3


def test_a_fallback_that_cannot_blame_one_field_doubts_both():
    simple = receiver(calibration=None, flags=ReceiverFlag.E_H_DISAGREE)
    fallback = replace(simple, flags=simple.flags | ReceiverFlag.NOT_CALIBRATED)
    assert np.flatnonzero(receiver_doubts(fallback, False, False)).tolist() == [0, 1, 3, 4]


@pytest.mark.parametrize(
    ("frequency", "length", "scale"),
    [
        (0.25, 250, 1),
        (0.05, 800, 2.236),
        (0.05, 250, 1),
        (5, 50, 0.224),
        (5, 300, 0.6),
        (0.25, 0, 1),
    ],
)
def test_the_scale_goes_with_the_skin_depth_and_the_antenna(frequency, length, scale):
    assert length_scale(frequency, length, height=20, step=15) == scale
