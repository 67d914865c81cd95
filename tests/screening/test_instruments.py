"""Saturation, changes of channels and false errors, each on one modelled passage."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.flags import DataFlag
from gpucsem.screening.channels import ChannelChange, change_findings, find_changes
from gpucsem.screening.saturation import Peaks, find_saturation, saturation_finding
from gpucsem.screening.scatter import error_factors, scatter_findings
from tests.data import gathers
from tests.screening.passages import ALONG, HORIZONTAL, passage, passages_to_one_side, time_at

pytestmark = pytest.mark.quick


def gain_from(along, channels, factor):
    return np.where((along < ALONG)[:, None, None] & np.isin(HORIZONTAL, channels), factor, 1.0)


@pytest.mark.parametrize("seed", range(5))
def test_a_sound_passage_shows_nothing(seed):
    gather = passage(turn=70.0 * seed, seed=seed)
    assert find_changes(gather) == find_saturation(gather) == []
    assert (error_factors(gather) == 1).all()


@pytest.mark.parametrize("aside", [75, 400, 900, 2650])
def test_the_nulls_and_the_wide_top_of_a_passage_to_one_side_are_no_fault(aside):
    for gather in passages_to_one_side(aside):
        assert find_changes(gather) == find_saturation(gather) == []


@pytest.mark.parametrize("along", [-2500, 1500])
@pytest.mark.parametrize(
    ("channels", "factor", "kind"),
    [
        (["Ey"], 0.7, "gain"),
        (["Hx", "Hy"], 1.3, "gain"),
        (["Hy"], 0, "death"),
        (HORIZONTAL, 0.5, "all"),
    ],
)
def test_a_change_of_gain_is_named_with_its_time(along, channels, factor, kind):
    (change,) = find_changes(passage(gain=gain_from(along, channels, factor)))
    assert (change.kind, change.channels.split()) == (kind, channels)
    assert change.size == pytest.approx(factor, abs=0.02)
    assert time_at(along - 130) < change.start < time_at(along) < change.stop


@pytest.mark.parametrize("along", [-2000, 100, 1200])
@pytest.mark.parametrize("turn", [8, -25])
def test_a_turn_has_its_sense_even_under_the_antenna(along, turn):
    (change,) = find_changes(passage(turn=30 + turn * (along < ALONG)))
    assert (change.kind, change.size) == ("turn", pytest.approx(turn, abs=0.5))
    assert change.start < time_at(along) < change.stop


def test_geology_and_a_swinging_antenna_are_no_change():
    assert find_changes(passage(gain=1 + 0.3 * np.tanh((ALONG[:, None, None] - 2000) / 400))) == []
    swing = 10.0 * (ALONG > 1500)
    swung = passage(turn=30 + swing)
    swung.track.heading[:] += swing
    assert find_changes(swung) == []


def test_what_two_receivers_show_at_once_is_the_tows():
    change = ChannelChange("all", "Ex Ey Hx Hy", 0.5, time_at(0), time_at(120))
    (alone,) = change_findings({("A", "L"): [change]})
    (shared,) = change_findings({("A", "L"): [change], ("B", "L"): [change]})
    assert (alone.subject, shared.subject) == ("Receiver A", "Tow L")
    assert alone.flag == shared.flag == DataFlag.DOUBTFUL_SIGNAL
    assert alone.covers("A", "later", time_at(np.array([-60, 60, 1e6]))).tolist() == [
        False,
        True,
        True,
    ]


def peaks_of_ex(limit, seed=0):
    """Return the peaks of each period, and the level that they reach 400 m from the antenna."""
    along = np.arange(-3000.0, 3000.0, 4.0)
    swing = 1e15 * np.exp(np.interp(along, ALONG, np.log(np.abs(passage().field[:, 0, 0]))))
    level = np.interp(400, along, swing)
    noise = np.random.default_rng(seed).normal(0, 3, (2, len(along)))
    low, high = 500 + noise + np.array([[-1], [1]]) * level * limit(swing / level)
    return Peaks(time_at(along), {"Ex": low}, {"Ex": high}), level


def test_a_rail_under_noise_gives_its_level_and_offset():
    assert find_saturation(passage(), peaks_of_ex(lambda share: share)[0]) == []
    peaks, level = peaks_of_ex(lambda share: np.minimum(share, 1))
    gather = passage()
    (found,) = find_saturation(gather, peaks)
    assert (found.channel, found.sign) == ("Ex", "rail")
    assert abs(found.level - 500) == pytest.approx(level, rel=1e-3)
    assert found.offset == pytest.approx(400, abs=10)
    saturation_finding(found, "A", "L", gather.track).mark(gather)
    is_flagged = gather.flags[:, 0] & int(DataFlag.CLIPPED) > 0
    assert is_flagged.any(axis=0).tolist() == [True, True, False, False]
    assert_allclose(ALONG[is_flagged[:, 0]][[0, -1]], [-400, 400 + 180], atol=40)


def test_a_soft_limit_is_flagged_until_it_is_linear():
    of_e, of_h = find_saturation(passage(), peaks_of_ex(np.tanh)[0])
    assert (of_e.sign, of_h.sign) == ("soft", "partner")
    assert 550 < of_e.offset < 750


def test_saturation_shows_in_responses_alone():
    gather = passage()
    size = np.abs(gather.field[:, :1, :2])
    level = size[np.abs(ALONG - 390).argmin()]
    gather.field[..., :2] *= np.minimum(level / size, 1)
    found = find_saturation(gather)[0]
    assert (found.kind, found.sign) == ("E", "stacks")
    assert found.offset > 390


def test_errors_that_are_too_small_are_found_by_field():
    real, imaginary = np.random.default_rng(1).standard_normal((2, 400, 2, 4))
    far = gathers.track(8000 + 60.0 * np.arange(400))
    gather = gathers.gather(real + 1j * imaginary, far, HORIZONTAL)
    gather.sigma[:] = [1 / 3, 1 / 3, 1.5, 1.5]
    factors = error_factors(gather)
    assert_allclose(factors, [[3, 3, 1, 1]] * 2, rtol=0.1)
    (finding,) = scatter_findings("A", {"L": factors})
    assert f"scatter by {factors.max():.1f} times" in finding.text
