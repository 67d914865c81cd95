import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.data.water import MOST_LAYERS, Water

pytestmark = pytest.mark.quick

STEPS = Water((5.2, 4.6, 3.5), (0.0, 40.0, 200.0))


def test_layers_are_stored_as_a_cast_and_come_back():
    for water in (STEPS, Water((3.3,))):
        assert Water.from_cast(*map(np.array, water.as_cast().values())) == water


def test_a_fine_cast_keeps_its_conductance_and_its_shape():
    depth = np.linspace(2, 800, 5000)
    cast = 3.2 + 1.6 * np.exp(-depth / 150)
    water = Water.from_cast(depth, cast)
    assert len(water.tops) == MOST_LAYERS
    conductivity, thickness = water.column(np.array([800.0]))
    assert (conductivity * thickness).sum() == pytest.approx(3.2 * 800 + 1.6 * 150, rel=1e-3)
    assert_allclose([water.at(z) for z in depth[::50]], cast[::50], rtol=0.025)


def test_a_seabed_on_a_step_has_the_water_above_it():
    assert [STEPS.at(depth) for depth in (0, 40, 41, 5000)] == [5.2, 5.2, 4.6, 3.5]
    conductivity, thickness = STEPS.column(np.array([100.0, 300.0]))
    assert conductivity.tolist() == [[5.2, 4.6, 4.6], [5.2, 4.6, 3.5]]
    assert thickness.tolist() == [[40, 60, 0], [40, 160, 100]]


def test_steps_multiply_the_water_above_them():
    changed = STEPS.stepped(np.array([20.0, 200.0]), np.array([2.0, 0.5]))
    assert changed == Water((5.2, 2.6, 2.3, 3.5), (0.0, 20.0, 40.0, 200.0))
