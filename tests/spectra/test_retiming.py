import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.spectra.retiming import at_positions, filtered

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("cycles", [0.001, 0.1, 0.4])
def test_a_sine_is_found_between_the_samples_of_a_drifting_clock(cycles):
    positions = 20.3 + 1.0001 * np.arange(20000)
    samples = np.sin(2 * np.pi * cycles * np.arange(20100))
    error = at_positions(samples, positions) - np.sin(2 * np.pi * cycles * positions)
    assert np.abs(error).max() < 1e-4 + cycles * np.pi / 1024


def test_a_gap_spreads_no_further_than_the_taps_and_not_at_all_on_whole_samples():
    samples = np.where(np.arange(200) == 100, np.nan, 1.0)
    assert np.isnan(at_positions(samples, np.arange(20.0, 180))).sum() == 1
    assert np.isnan(at_positions(samples, np.arange(20.5, 180))).sum() == 32


def test_a_response_that_adds_phase_delays_and_a_gap_stays():
    time = np.arange(4000) / 10
    samples = np.sin(time) + 5 + 0.01 * time
    samples[1000] = np.nan
    late = filtered(samples, 10.0, lambda f: 2 * np.exp(2j * np.pi * f * 0.2))
    assert np.flatnonzero(np.isnan(late)).tolist() == [1000]
    assert_allclose(late[1100:3900], 2 * samples[1098:3898], atol=0.01)
