"""The small parts of the mode "line": which side is which, and what goes into its errors."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.earth.geometry import geometry_of
from gpucsem.wavefield.line.fit import LineFit, LineGather
from gpucsem.wavefield.line.model import N_COLUMN
from gpucsem.wavefield.line.reciprocity import make_reciprocal
from gpucsem.wavefield.line.response import ReflectionProfile, profile_of
from tests.data.gathers import PLACE, track

pytestmark = pytest.mark.quick


def test_the_first_side_is_behind_the_receiver_in_the_fit_and_in_the_response():
    along = np.array([-2000.0, -1000.0, 300.0, 1500.0])
    geometry, ones = geometry_of(track(along), PLACE, frame=90), np.ones((4, 2, 2))
    behind, ahead = LineGather(geometry, ones, ones, np.ones(4), 0.5, 1000.0).sides(cover=1.0)
    assert (along[behind].tolist(), along[ahead].tolist()) == ([-2000, -1000], [1500])

    by_side = np.ones((2, 2, 2, len(ReflectionProfile.radii()))) * np.array([3, 7])[:, None, None]
    for values in ReflectionProfile(by_side, by_side).at(np.array([-1000.0, 1000.0]), scale=1.0):
        assert_allclose(values[0, 0], [3, 7])


def test_errors_grow_with_a_misfit_above_one():
    fit = LineFit(
        np.zeros((2, N_COLUMN), complex), np.array([1e-4 * np.eye(N_COLUMN)] * 2), 1, True
    )
    usual, good, poor = (profile_of(replace(fit, misfit=m), 1.0).variance for m in (1.0, 0.5, 3.0))
    assert_allclose(good, usual)
    assert_allclose(poor, 9 * usual)


@pytest.mark.parametrize(
    ("is_sound", "responses"), [([True, True], [3, 3]), ([True, False], [2, 4])]
)
def test_only_sound_partners_are_averaged(is_sound, responses):
    value = np.ones((2, 2, 1, 1)) * np.array([[1.0, 2.0], [4.0, 1.0]]) + 0j
    paired = make_reciprocal(value, np.full(value.shape, 1e-10), np.array(is_sound))
    assert_allclose(paired.response[0, [0, 1], [1, 0]], responses)
