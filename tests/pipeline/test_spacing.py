"""`--spacing` on a gather made by hand: what goes through the weights, and what is left out."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.flags import DataFlag
from gpucsem.pipeline.export.spacing import SharedTransmitters
from tests.data.gathers import gather, track

pytestmark = pytest.mark.quick

ALONG = np.arange(1000.0, 3001.0, 50.0)


def resampled(data, tow=None):
    """Return the values at 1200, 1600 … 2800 m."""
    new = SharedTransmitters(tow or data.track, (0.0, 0.0), 400.0).resampled(data)
    return new.select(np.abs(new.offset - 2000) < 900)


def test_a_cubic_and_a_systematic_error_pass_unchanged():
    data = gather(((ALONG / 1e3) ** 3)[:, None, None], track(ALONG))
    new = resampled(replace(data, error=np.full(data.field.shape, 0.3)))
    assert_allclose(new.field[:, 0, 0], np.arange(1.2, 2.9, 0.4) ** 3)
    assert_allclose(new.error, 0.3)


def test_a_rough_crossline_field_is_kept_with_its_roughness_in_its_error():
    swing = np.radians(np.random.default_rng(0).normal(0, 1, len(ALONG)))
    fields = np.stack([np.cos(swing), np.sin(swing)], axis=-1)[:, None]
    data = gather(fields, track(ALONG), ["Ex", "Ey"])
    data.sigma[:] = 1e-6
    leak = np.radians(0.7)  # of the heading's error, and the antenna's
    new = resampled(replace(data, error=leak * np.abs(data.field[..., ::-1])))
    assert np.isfinite(new.field).all()
    assert 1.01 * leak < new.error[..., 1].mean() < 1.5 * leak


def test_a_field_that_bends_too_sharply_is_left_out():
    spike = np.where(ALONG == 2000, 2.0, 1.0)[:, None, None]
    new = resampled(gather(spike * [1.0, 0.1], track(ALONG), ["Ex", "Ey"]))
    assert np.isnan(new.field).all(axis=(1, 2)).tolist() == [False, False, True, False, False]


def test_a_flag_goes_to_the_value_that_its_stack_enters():
    data = gather(1.0, track(ALONG))
    data.flags[ALONG == 2050, :, 1] = DataFlag.DOUBTFUL_SIGNAL
    flags = resampled(data).flags[:, 0]
    assert np.argwhere(flags).tolist() == [[2, 1]]
    assert flags[2, 1] == DataFlag.DOUBTFUL_SIGNAL


def test_windows_that_overlap_average_less_noise_away():
    """Each value is the mean of 200 s of white noise, and they are 50 s apart."""
    white = np.random.default_rng(0).normal(size=(len(ALONG) + 3, 4000))
    noise = 0.01 * sum(white[n : n + len(ALONG)] for n in range(4)) / 2
    draws = np.arange(1.0, 4001.0)  # which stand in the place of frequencies
    data = gather(1 + noise[..., None], track(ALONG, window=200), ["Ex"], draws)
    new = resampled(data)
    assert_allclose(new.sigma[1:-1].mean(), new.field[1:-1].real.std(), rtol=0.04)


@pytest.mark.parametrize(
    "elsewhere",
    [{"northing": 11}, {"depth": 962.5}, {"heading": 92.5}, {"dip": 2.5}, {"length": 256}],
)
def test_a_receiver_whose_antenna_was_elsewhere_gets_no_value(elsewhere):
    assert np.isnan(resampled(gather(1.0, track(ALONG, **elsewhere)), track(ALONG)).field).all()
    assert np.isfinite(resampled(gather(1.0, track(ALONG, northing=9)), track(ALONG)).field).all()
