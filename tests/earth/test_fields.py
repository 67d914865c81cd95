import empymod
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucsem.earth.layered import Seabed, seabed_fields
from gpucsem.earth.wholespace import wire_fields


@pytest.mark.parametrize(
    ("length", "ex", "hy"),
    [
        (220, [174.91, 166.18, 159.31], [-179.51, -178.77, -178.08]),
        (270, [171.80, 158.78, 149.91], [-179.45, -178.64, -177.90]),
    ],
)
def test_zero_offset_phases_over_mittets_model(length, ex, hy):
    earth = Seabed((1.0, 1 / 3), (1000.0,))
    field = seabed_fields(
        (1 / 0.27, 500), earth, np.array([0, 0, 30.0]), length, np.array([0.25, 0.75, 1.25])
    )
    assert_allclose(np.angle(field[:, [0, 3]].T, deg=True), [ex, hy], atol=0.015)


def test_zero_offset_phase_in_a_whole_space():
    field = wire_fields(np.array([[0, 0, 10.0]]), 270, np.array([0.25]), 3.33)
    assert np.angle(field[0, 0, 0], deg=True) == pytest.approx(162.6, abs=0.05)


def modelled(receiver, depths, resistivities, axes):
    return np.array([
        empymod.bipole(
            [-135, 135, 0, 0, 20, 20], [*receiver, 120, *axis], depths, resistivities, [0.25, 2],
            mrec=magnetic, srcpts=31, xdirect=True, verb=0,
        )
        for magnetic in (False, True) for axis in axes
    ]).T.conj()  # fmt: skip


@pytest.mark.parametrize("receiver", [(20.0, 15.0), (-150.0, 60.0), (1800.0, -900.0)])
def test_fields_match_empymod(receiver):
    separation, frequency = np.array([*receiver, 100]), np.array([0.25, 2])
    layered = seabed_fields((3.3, 120), Seabed((1.0, 0.2), (500.0,)), separation, 270, frequency)
    truth = modelled(receiver, [0, 120, 620], [2e14, 1 / 3.3, 1, 5], [(0, 0), (90, 0)])
    assert_allclose(layered, truth, rtol=1e-3)
    whole = wire_fields(separation[None], 270, frequency, 3.3)[0]
    truth = modelled(receiver, [], [1 / 3.3], [(0, 0), (90, 0), (0, 90)])
    assert_allclose(whole, truth, rtol=1e-3, atol=1e-20)
