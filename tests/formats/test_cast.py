import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.data.water import Water
from gpucsem.errors import InputError
from gpucsem.formats.cast import read_cast
from gpucsem.store.water import read_water
from tests.support import in_memory

pytestmark = pytest.mark.quick


def cast(text):
    return read_cast(in_memory(text.encode()))


@pytest.mark.parametrize(
    "text",
    [
        "depth,conductivity\n0,5\n99,4\n297,3.2\n",
        "Pressure (dbar);Temp;Cond (mS/cm)\n0;20;50\n100;12;40\n300;4;32,0\n",
        "Depth [m]\tResistivity [Ohm m]\n297\t0.3125\n99\t0.25\n0\t0.2\n",
        "z,sigma (S/m)\n0,5\n-99,4\n-297,3.2\n",
    ],
    ids=["plain", "ctd", "upcast", "elevations"],
)
def test_a_cast_is_read_however_it_is_given(text):
    found = cast(text)
    assert_allclose([found.depth, found.conductivity], [[0, 99, 297], [5, 4, 3.2]])


def test_a_step_survives_an_upcast():
    found = cast("depth,conductivity\n300,3\n80,3\n80,5\n0,5\n")
    assert found.water(300, None) == Water((5.0, 3.0), (0.0, 80.0))


def test_millisiemens_without_a_unit_are_refused():
    with pytest.raises(InputError, match="mS/cm"):
        cast("depth,conductivity\n0,50\n100,40\n")


def test_what_is_not_used_is_named(caplog):
    found = cast("depth,conductivity\n0,0.001\n1,5\n50,-999\n100,4\n")
    assert "lines 2, 4" in caplog.text
    assert found.water(110, 3.3).at(110) == pytest.approx(4, rel=0.02)
    assert "in place of the stated 3.3" in caplog.text
    assert found.water(1000, 3.3).at(1000) == pytest.approx(3.3, rel=0.02)
    assert "ends at 100 m" in caplog.text


@pytest.mark.parametrize(
    "profile",
    [
        {"depth": [100, 0], "conductivity": [3, 4]},
        {"depth": [0, 100], "conductivity": [3]},
        {"depth": [0], "conductivity": [np.nan]},
        {"depth": [0], "resistivity": [0.3]},
    ],
)
def test_a_stored_profile_is_checked(profile):
    with pytest.raises(InputError, match="water_profile"):
        read_water({"water_conductivity": 3.3, "water_profile": profile})
