import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.orientation.gamma import axial_median
from gpucsem.orientation.rotation import rotate_block
from gpucsem.orientation.zero_offset import fit_delay
from gpucsem.store.results import empty_block
from tests.support import offsets, scenario, true_response, turn_between


@pytest.mark.parametrize(
    ("course", "headings", "clocks"),
    [(0, (0, 90), (0.0, -0.9)), (135, (315, 44), (0.7, -0.013)), (270, (359.9, 181), (-0.2, 0.05))],
)
def test_any_course_heading_and_clock_gives_the_true_fields(course, headings, clocks, tmp_path):
    gpucsem.simulate_survey(scenario(course, headings, clocks), tmp_path / "s")
    tree = gpucsem.process(tmp_path / "s", tmp_path / "r", {"clock.apply": True})
    table = tree["receivers"].ds
    for key in ("heading", "heading_e", "heading_h"):
        assert turn_between(table[key], headings).max() < 0.5
    assert_allclose(table["clock_offset"], clocks, atol=0.002)
    assert not table["flags"].any()
    assert (
        turn_between(2 * tree["orientation/misfit"].idxmin("angle").T, 2 * np.array(headings)) < 3
    ).all()
    for receiver in "AB":
        sources = np.flatnonzero(np.abs(offsets(tree, "L1", receiver) - 1500) < 500)[::4]
        for component in ("Ex", "Hy"):
            found = (
                tree["tows/L1/field"].sel(receiver=receiver, component=component).values[sources]
            )
            error = np.abs(found / true_response(tree, "L1", receiver, sources, component) - 1)
            assert np.median(error, axis=0).max() < 0.01


def test_many_tows_rates_and_channels(tmp_path):
    model = scenario(headings=(10, 250, 100), clocks=(0, 0, 0))
    first = model["tows"][0]
    model["tows"].append({"id": "back", "start": first["end"], "end": first["start"], "speed": 1.3})
    model["receivers"][0] |= {"channels": ["Ex", "Ey", "Ez", "Hx", "Hy", "Hz"], "position": [0, 60]}
    model["receivers"][1] |= {"channels": ["Hx", "Hy"], "sample_rate": 31.1}
    model["receivers"][2] |= {"channels": ["Ex"]}
    gpucsem.simulate_survey(model, tmp_path / "s")
    tree = gpucsem.process(tmp_path / "s", tmp_path / "r")
    table = tree["receivers"].ds
    assert turn_between(table["heading"][:2], [10, 250]).max() < 0.5
    assert table["flags"][1] == ReceiverFlag.HEADING_FROM_H
    assert int(table["flags"][2]) & ReceiverFlag.NO_HEADING
    assert tree["tows/back/field"].sel(receiver="C").isnull().all()
    assert (
        tree["tows/back/flags"].sel(receiver="C", component="Ex") & int(DataFlag.UNORIENTED)
    ).all()
    sources = np.flatnonzero(np.abs(offsets(tree, "back", "A") - 700) < 150)
    for component in ("Ex", "Ez", "Hy", "Hz"):
        found = tree["tows/back/field"].sel(receiver="A", component=component).values[sources]
        assert_allclose(found, true_response(tree, "back", "A", sources, component), rtol=0.005)


def test_median_is_taken_on_the_circle():
    assert axial_median(np.array([178.0, 179.0, 1.0, 2.0, 3.0])) == pytest.approx(1.0)


def test_a_constant_phase_error_is_no_delay():
    frequency = np.array([1, 3, 5, 7]) / 4
    flipped, delay, _, misfit = fit_delay(np.pi + 2 * np.pi * frequency * -0.8, frequency)
    assert flipped
    assert (delay, misfit) == pytest.approx((-0.8, 0), abs=1e-9)
    assert fit_delay(np.full(4, np.radians(20)), frequency)[3] > 4


def test_noise_along_one_direction_stays_there_after_rotation():
    block = empty_block((2,), DataFlag(0))
    block["field"][:], block["sigma"][:], block["xy_correlation"][:] = [1, 1], [1, 1], 0.98
    rotate_block(block, ["Ex", "Ey"], 45)
    assert_allclose(block["field"], [2**0.5, 0], atol=1e-12)
    assert_allclose(block["sigma"], [1.98**0.5, 0.02**0.5], rtol=1e-5)
