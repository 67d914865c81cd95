"""The flags of the fits of a single receiver, each from the fault that earns it."""

from dataclasses import replace

import numpy as np
import pytest

from gpucsem.config import load_settings
from gpucsem.data.estimates import Measure, Stated
from gpucsem.earth.geometry import geometry_of
from gpucsem.earth.wholespace import wire_fields
from gpucsem.flags import ReceiverFlag as F
from gpucsem.orientation import estimate
from gpucsem.orientation.fit import Fit
from gpucsem.orientation.passage import Passage
from tests.data.gathers import PLACE, gather, track

pytestmark = pytest.mark.quick

GAMMA = {"orientation.method": "gamma", "clock.table": "whole-space"}


def flags_of(signs=1, aside=5.0, stated=None, settings=GAMMA):
    """Estimate a receiver that heads east, in a whole space of seawater."""
    antenna = track(np.arange(-2970.0, 3000.0, 60.0), northing=aside)
    separation = geometry_of(antenna, PLACE, frame=90)[:, :3] * [-1, -1, 1]
    field = wire_fields(separation, 250.0, np.array([0.25, 0.75]), 3.3)
    passage = Passage.of(gather(field * signs, antenna, frequency=(0.25, 0.75)))
    known = PLACE, np.nan, Stated(stated and Measure(stated))
    return estimate.estimate_receiver([passage], *known, load_settings(settings))[0].flags


def test_a_sound_receiver_has_none():
    assert flags_of() == 0


def test_a_tow_far_to_one_side_gives_no_sure_heading_and_no_clock():
    assert F.OFF_LINE | F.NO_CLOCK in flags_of(aside=900)


@pytest.mark.parametrize(
    ("signs", "stated", "against"),
    [
        ([-1, -1, 1, 1, 1, 1], 90, F.E_AGAINST_HEADING),
        ([1, 1, 1, -1, -1, 1], 90, F.H_AGAINST_HEADING),
        (1, 270, F.E_AGAINST_HEADING | F.H_AGAINST_HEADING),
        (1, 95, 0),
    ],
)
def test_a_stated_heading_shows_which_field_is_reversed(signs, stated, against):
    flags = flags_of(np.array(signs), stated=stated)
    assert flags & (F.E_AGAINST_HEADING | F.H_AGAINST_HEADING) == against


def test_a_fit_far_from_the_gamma_sums_is_told(monkeypatch):
    elsewhere = Fit(90.0, 0.2, {}, None, 0.01, 1.0)
    for heading, expected in ((93.0, 0), (100.0, F.GAMMA_DISAGREES)):
        fit = replace(elsewhere, heading=heading)
        monkeypatch.setattr(estimate, "fit_heading", lambda *_, fit=fit: fit)
        assert flags_of(settings=GAMMA | {"orientation.method": "fit"}) == expected
