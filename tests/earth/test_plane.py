import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.data.track import DipReference, Place
from gpucsem.earth import wire
from gpucsem.earth.geometry import over_flat_seabed
from gpucsem.earth.plane import seabed_fall, seabed_plane
from tests.data.gathers import PLACE, track

pytestmark = pytest.mark.quick

ALONG = np.arange(-2000.0, 2001.0, 100.0)


def test_soundings_give_the_slope_whatever_the_antenna_does_and_neighbours_the_rest():
    seabed, depth = 1003 + 0.04 * ALONG, 950 + 0.02 * ALONG
    seabed[23] += 150  # a spike
    sounded = track(ALONG, depth=depth, altitude=seabed - depth)
    alone = seabed_plane(PLACE, [sounded])
    assert_allclose([alone.north, alone.east, alone.deeper.value], [0, 0.04, 3], atol=2e-3)
    among = seabed_plane(PLACE, [sounded], [Place(0, 1000, 930), Place(500, -1000, 1090)])
    assert_allclose([among.north, among.east], [-0.07, 0.04], atol=1e-4)


def test_a_surface_tow_has_its_soundings_and_no_slope():
    sounded = track(ALONG, depth=10, altitude=993 + 0.04 * ALONG)
    plane = seabed_plane(PLACE, [sounded])
    assert (plane.east, plane.deeper.value) == (0, pytest.approx(3))
    assert not seabed_fall(sounded, [PLACE]).any()


def test_the_plane_is_reached_by_a_rotation():
    slope = np.radians(10)
    following = {"depth": 960 + np.tan(slope) * ALONG, "altitude": 40, "dip": 10}
    antenna = track(ALONG, dip_is_from=DipReference.LEVEL, **following)
    flat = over_flat_seabed(antenna, PLACE)[20]
    assert_allclose(flat[[wire.EAST, wire.HEIGHT]], 40 * np.array([-np.sin(slope), np.cos(slope)]))
    assert flat[wire.DIP] == pytest.approx(0, abs=1e-9)
    assert_allclose(seabed_fall(antenna, [PLACE]), 10)


def test_far_from_the_receiver_the_height_is_the_altitude():
    """The antenna keeps 40 m over a seabed that falls 30 m to both sides."""
    antenna = track(ALONG, depth=960 + 30 * (np.abs(ALONG) > 900), altitude=40)
    assert_allclose(over_flat_seabed(antenna, PLACE)[:, wire.HEIGHT], 40, atol=0.6)
