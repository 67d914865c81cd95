"""The simulator's noises and amplifiers, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import welch

from gpucsem.simulate.amplifier import Amplifier
from gpucsem.simulate.noise import unit_noise
from gpucsem.simulate.scenario import LoggerModel, NoiseModel

pytestmark = pytest.mark.quick
RATE, SIZES = 2.0, [70000, 50000]
EX, EY, HX = 0, 1, 3


def added(channel=EX, **model):
    """Return what these keys add to white noise."""
    plain, own = (
        np.concatenate(
            list(unit_noise(NoiseModel(red_corner=0, **keys), RATE, SIZES, [1], channel))
        )
        for keys in ({}, model)
    )
    return own - plain


def test_a_peak_has_its_frequency_width_and_size():
    frequency, power = welch(
        added(peaks=[{"frequency": 0.3, "width": 0.02, "size": 7}]), RATE, nperseg=2048
    )
    mean = np.average(frequency, weights=power)
    width = np.sqrt(np.average((frequency - mean) ** 2, weights=power))
    assert_allclose([mean, width, np.sqrt(power.sum() * frequency[1])], [0.3, 0.02, 7], rtol=0.04)


@pytest.mark.parametrize("polarised", [False, True])
def test_bursts_are_on_for_their_share_and_may_be_polarised(polarised):
    peak = {"frequency": 0.3, "width": 0.1, "size": 5, "share": 0.1, "polarised": polarised}
    x, y = (added(channel, peaks=[peak]) for channel in (EX, EY))
    assert np.mean(x != 0) == pytest.approx(1 - 0.9**2, abs=0.05)  # with their ramps
    assert abs(np.corrcoef(x, y)[0, 1]) == pytest.approx(float(polarised), abs=0.05)


def test_only_electrodes_step():
    steps = np.diff(added(steps_per_hour=12, step_size=50))
    steps = steps[np.abs(steps) > 1e-6]
    assert (len(steps), steps.std()) == pytest.approx((200, 50), rel=0.2)
    assert not added(HX, steps_per_hour=12).any()


def test_amplifiers():
    time = np.arange(4000) / 100
    wave = np.where(time < 10, 3.0, 0.1) * np.sin(2 * np.pi * time)

    def recorded(**model):
        amplifier = Amplifier(LoggerModel(**model), 1.0, 0.01, 100.0, [0])
        return np.concatenate(
            [amplifier(time[at], wave[at]) for at in (slice(1500), slice(1500, None))]
        )

    hard = recorded()
    assert_allclose(hard, np.clip(wave, -1, 1))
    assert_allclose(recorded(limit="soft"), np.tanh(wave))
    assert np.std(recorded(converter_noise=2) - hard) == pytest.approx(0.02, rel=0.05)
    ringing = recorded(anti_alias=8)
    assert 0.01 < np.abs(ringing - hard)[:900].max() < 0.3
    assert_allclose(ringing[1100:], wave[1100:])
    assert recorded(recovery=10)[2025] == pytest.approx(0.1 * (1 - 0.5 * np.exp(-1.031)), rel=1e-3)
