import empymod
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.data.water import Water
from gpucsem.earth import wire
from gpucsem.earth.layered import Seabed, SeabedModel

SEABED = Seabed((1.2, 0.5, 0.05, 0.7), (60.0, 400.0, 90.0), 1.3)
UNIFORM = Water((3.3,))
FREQUENCY = np.array([0.25, 1.75])
# North, east, height, heading and dip of a 270 m antenna.
PLACES = np.array([
    [3.0, 0.0, 30, 0, 0], [20, -15, 26, 40, 4], [-130, 5, 33, 5, -3], [400, 250, 35, 200, 2],
    [-900, 1300, 28, 310, -5], [1900, 100, 31, 7, 1],
])  # fmt: skip


def geometry_of(places):
    geometry = np.zeros((len(places), wire.N_COLUMN))
    geometry[:, :3], geometry[:, 3:5] = places[:, :3], np.radians(places[:, 3:])
    geometry[:, wire.LENGTH] = 270
    return geometry


def modelled(place, depth, water=UNIFORM, sag=0.0):
    """Sum dipoles: empymod rounds the points of its own wires to 1 mm, which shows overhead."""
    north, east, height, heading, dip = place
    nodes, weights = np.polynomial.legendre.leggauss(40 if abs(north) < 300 else 6)
    level, down = 135 * nodes * np.cos(np.radians(dip)), 135 * nodes * np.sin(np.radians(dip))
    points = [
        north + level * np.cos(np.radians(heading)),
        east + level * np.sin(np.radians(heading)),
        depth - height + down + sag * (1 / 3 - nodes**2),
    ]
    tangent = np.cos(np.radians(dip)) + 1j * (np.sin(np.radians(dip)) - 2 * sag * nodes / 135)
    return np.array([
        empymod.bipole(
            [*points, heading + 0 * nodes, np.angle(tangent, deg=True)], [0, 0, depth, *axis],
            [*water.tops, *np.cumsum([depth, *SEABED.thicknesses])],
            [2e14, *1 / np.array([*water.conductivities, *SEABED.conductivities])], FREQUENCY,
            aniso=[1] * (1 + len(water.tops)) + [1.3] * 4, mrec=magnetic, xdirect=True, verb=0,
        ) @ (abs(tangent) * weights / 2)
        for magnetic in (False, True) for axis in ((0, 0), (90, 0), (0, 90))
    ]).T.conj()  # fmt: skip


def relative_error(found, truth):
    by_field = (*truth.shape[:-1], 2, 3)
    sizes = [np.linalg.norm(a.reshape(by_field), axis=-1) for a in (found - truth, truth)]
    return (sizes[0] / sizes[1]).max()


@pytest.mark.parametrize("depth", [110.0, 1500.0])
def test_a_dipping_wire_matches_empymod_in_all_six_components(depth):
    truth = np.array([modelled(place, depth) for place in PLACES])
    for fineness, tolerance in ((1, 2e-3), (2, 2e-4)):
        model = SeabedModel(geometry_of(PLACES), FREQUENCY, (3.3, depth), fineness)
        assert relative_error(model.fields(SEABED), truth) < tolerance


@pytest.mark.parametrize("tops", [(0, 40, 100), (0, 100, 190)], ids=["lowest", "middle"])
def test_a_sagging_wire_in_any_layer_of_the_water_matches_empymod(tops):
    water, places = Water((5.2, 4.4, 3.3), tops), PLACES[[1, 3, 4]]
    truth = np.array([modelled(place, 200.0, water, sag=9.0) for place in places])
    geometry = geometry_of(places)
    straight = SeabedModel(geometry, FREQUENCY, (water, 200.0)).fields(SEABED)
    geometry[:, wire.SAG] = 9.0
    uniform = SeabedModel(geometry, FREQUENCY, (3.3, 200.0)).fields(SEABED)
    assert min(relative_error(straight, truth), relative_error(uniform, truth)) > 0.05
    # Layers under the seabed must change nothing.
    deeper = Water((*water.conductivities, 9.0), (*tops, 250.0))
    assert (
        relative_error(SeabedModel(geometry, FREQUENCY, (deeper, 200.0)).fields(SEABED), truth)
        < 3e-4
    )


def test_derivatives_through_the_layers_match_differences():
    model = SeabedModel(geometry_of(PLACES), FREQUENCY, (3.3, 200.0), 1)
    logs = np.log([*SEABED.conductivities, SEABED.anisotropy, *SEABED.thicknesses])

    def fields(logs):
        values = np.exp(logs)
        return model.fields(Seabed(tuple(values[:4]), tuple(values[5:]), values[4]))

    found, size = model.derivatives(SEABED), np.abs(fields(logs)).max(axis=-1, keepdims=True)
    scale = size * np.repeat([1e-3, 1], 3)
    for number, step in enumerate(1e-4 * np.eye(len(logs))):
        difference = (fields(logs + step) - fields(logs - step)) / 2e-4
        assert np.abs(difference / scale).max() > 0.01
        assert_allclose(found[:, number] / scale, difference / scale, atol=1e-5)


def test_a_hann_window_averages_the_field_along_the_way():
    geometry = geometry_of(PLACES[:4])
    shares = np.linspace(-0.5, 0.5, 101)
    passing = np.repeat(geometry, len(shares), axis=0)
    passing[:, :2] += np.tile(shares, 4)[:, None] * [150, 60]
    points = SeabedModel(passing, FREQUENCY, (3.3, 300.0)).fields(SEABED).reshape(4, 101, 2, 6)
    truth = np.average(points, axis=1, weights=np.cos(np.pi * shares) ** 2)
    geometry[:, [wire.WINDOW_NORTH, wire.WINDOW_EAST]] = 150, 60
    found = SeabedModel(geometry, FREQUENCY, (3.3, 300.0)).fields(SEABED)
    assert relative_error(points[:, 50], truth) > 0.2
    assert relative_error(found, truth) < 0.01
