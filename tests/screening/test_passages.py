"""The checks of stacks, on real ones: quiet as they are, and right about faults that are put in."""

from dataclasses import replace

import numpy as np
import pytest

from gpucsem.formats.emgs import read_emgs
from gpucsem.location import Location
from gpucsem.screening.passage import Kind, StackedPassage, find_symptoms


@pytest.fixture(scope="module")
def passages(field_data):
    found = []
    for file in sorted(field_data.glob("emgs/*.nc")):
        gather, _ = read_emgs(Location(file))
        track = gather.track
        from_receiver = (
            track.northing - gather.place.northing + 1j * (track.easting - gather.place.easting)
        )
        place = from_receiver * np.exp(-1j * np.radians(gather.heading))
        field, sigma = (a.reshape(*a.shape[:2], 2, 2) for a in (gather.field, gather.sigma))
        axes = (gather.frequency, track.time, place.real, place.imag)
        found.append(StackedPassage(field, sigma, *axes, 8.96, 270))
    return found


def delayed(passage, seconds):
    turn = np.exp(2j * np.pi * np.outer(seconds, passage.frequency))
    return replace(passage, field=passage.field * turn[..., None, None])


def test_real_passages_are_steady(passages):
    assert [[own.kind for own in find_symptoms(p)] for p in passages] == [[Kind.STEADY]] * 8


@pytest.mark.parametrize("offset", [-2500, -700, 50, 1200])
def test_a_step_is_found_and_measured(passages, offset):
    for passage in passages:
        (found,) = find_symptoms(delayed(passage, 0.2 * (passage.along > offset)))
        assert found.kind == Kind.STEP
        assert found.size == pytest.approx(0.2, abs=0.04)
        assert found.start <= passage.time[passage.along > offset][0] <= found.stop + 80


def test_a_null_that_the_two_sides_pass_in_opposite_senses_is_no_ramp():
    """As H has in shallow water, at 900 m. Its phase turns by +180° on one side, and by −180°."""
    along = np.arange(-1620.0, 1621, 72)
    smooth = np.exp(1j * np.abs(along) / 2000) / along**2
    field = np.zeros((len(along), 1, 2, 2), complex)
    field[:, 0, 1, 1] = smooth * (np.abs(along) - 900 + 60j * np.sign(along))
    axes = np.array([0.25]), along / 1.2, along, 0 * along
    passage = StackedPassage(field, np.full(field.shape, 1e-12), *axes, 4.0, 250)
    assert Kind.RAMP not in [symptom.kind for symptom in find_symptoms(passage)]


def test_one_stack_without_e_does_not_leave_the_verdict_to_h():
    """H turns in opposite senses on the two sides as it nears a null, and E shows no ramp."""
    along = np.arange(-1620.0, 1621, 72)
    smooth = np.exp(1j * np.abs(along) / 2000) / along**2
    field = np.zeros((len(along), 1, 2, 2), complex)
    field[:, 0, 0, 0] = smooth
    field[:, 0, 1, 1] = smooth * np.exp(1j * along / 4000)
    field[along == 540, :, 0] = np.nan
    axes = np.array([0.25]), along / 1.2, along, 0 * along
    passage = StackedPassage(field, np.full(field.shape, 1e-12), *axes, 4.0, 250)
    assert [symptom.kind for symptom in find_symptoms(passage)] == [Kind.STEADY]


def test_a_ramp_is_found_and_measured(passages):
    for passage in passages:
        (found,) = find_symptoms(delayed(passage, 2e-4 * (passage.time - passage.time[0])))
        assert (found.kind, found.size) == (Kind.RAMP, pytest.approx(2e-4, rel=0.15))
