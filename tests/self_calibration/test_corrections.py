"""Each correction, with a fault that is large and lopsided, put in by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.data.estimates import NOTHING, ClockEstimate, Corrections, Measure
from gpucsem.flags import ReceiverFlag
from gpucsem.pipeline.process.step7_corrections import moved_sources, stated_sources, turned_dips
from gpucsem.self_calibration.corrections import FittedPassage, correct
from gpucsem.self_calibration.leftover import leftover_error
from tests.data.gathers import calibration, estimates, gather, receiver, tow_estimate

pytestmark = pytest.mark.quick

TRUE = np.array([5.0, 1.0, -2.0, 0.5, -3.0, 0.7])
OMEGA = 2 * np.pi * np.array([[0.25], [1.25]])


def corrected(recorded, known, parts, held=None):
    data = gather(recorded)
    correct(data, known.receivers["A"], FittedPassage.of(known, "A", "L"), held, parts)
    return data


def test_a_late_h_is_brought_back():
    delays = np.repeat([0.0, 0.004], 3)
    known = estimates(receiver(calibration=calibration(applied_delay=delays)))
    recorded = TRUE * np.exp(1j * OMEGA * delays)  # with exp(-iωt), a delay adds phase
    assert_allclose(corrected(recorded, known, Corrections(gains=True)).field[0], [TRUE] * 2)


def test_the_receivers_clock_and_the_tows_lag_add_up():
    late = receiver(clock=ClockEstimate(Measure(0.03, 1e-4)))
    known = estimates(late, tow_estimate(lag=Measure(-0.01, 1e-4)))
    recorded = TRUE * np.exp(1j * OMEGA * 0.02)
    assert_allclose(corrected(recorded, known, Corrections(clock=True)).field[0], [TRUE] * 2)


def test_a_gain_leaves_the_noise_as_it_leaves_the_value():
    gains = np.array([1.1, 0.9, 2.0, 1.2, 0.8, 0.25])
    known = estimates(receiver(calibration=calibration(applied_gain=gains)))
    data = corrected(TRUE * gains, known, Corrections(gains=True))
    assert_allclose(data.field[0, 0], TRUE)
    assert_allclose(data.sigma[0, 0], 0.01 * abs(TRUE))


def test_a_pitch_is_undone_and_can_be_taken_back():
    """The x axis is raised by 30°, so it records less of a field that points down."""
    cos, sin = np.sqrt(3) / 2, 0.5
    x, y, z = TRUE.reshape(2, 3).T
    recorded = np.column_stack([cos * x - sin * z, y, sin * x + cos * z]).ravel()
    known = estimates(receiver(calibration=calibration(pitch=Measure(30.0, 0.1))))
    tilt = Corrections(tilt=True)
    assert_allclose(corrected(recorded, known, tilt).field[0, 0], TRUE)
    assert_allclose(corrected(TRUE, known, NOTHING, held=tilt).field[0, 0], recorded)


def test_sources_move_to_where_they_truly_were_and_back():
    """On a course to the east, forward is east and starboard is south."""
    stated = {"easting": 100.0, "northing": 200.0, "depth": 960.0, "heading": 358.0}
    variables = {f"source_{key}": (["source"], np.array([v])) for key, v in stated.items()}
    shifts = {"layback": 30, "crossline_shift": 7, "depth_shift": 4, "heading_bias": 5, "dip": -2}
    tow = tow_estimate(**{key: Measure(float(shift), 0.1) for key, shift in shifts.items()})
    moved = moved_sources(variables, tow.shift(), course=90.0)
    true = [moved[f"source_{key}"][1].item() for key in (*stated, "dip")]
    assert_allclose(true, [130, 193, 964, 3, -2])
    assert stated_sources(moved) == variables


def test_the_tilt_of_imported_axes_turns_with_them():
    assert_allclose(turned_dips(np.array(10.0), np.array(0.0), np.array(90.0)), [0, -10], atol=1e-9)


def test_a_stated_clock_that_the_data_contradict_widens_the_error():
    clock = ClockEstimate(Measure(0.01), estimated=Measure(0.03, 1e-4))
    edited = receiver(clock=clock, flags=ReceiverFlag.EDITED_CLOCK, calibration=None)
    error = leftover_error(gather(components=["Ex", "Ey"]), estimates(edited))
    change = np.abs(np.exp(1j * OMEGA * 0.02) - 1)
    assert_allclose(error[0, :, :1], np.sqrt((change**2 - 0.01**2) / 2))
