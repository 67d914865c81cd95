import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.earth.layered import Seabed
from gpucsem.earth.profile import HankelGrid, Profile
from gpucsem.flags import ReceiverFlag
from tests.support import scenario, turn_between


@pytest.fixture(params=["joint", "fit"])
def method(request):
    return {"orientation.method": request.param}


def oriented(model, folder, settings=None):
    gpucsem.simulate_survey(model, folder / "s")
    return gpucsem.process(folder / "s", folder / "r", settings)["receivers"].ds


def test_profile_matches_empymod_with_anisotropy_and_changing_height():
    import empymod

    separation = np.array([[800, 100, 30], [-2000, 900, 37], [3000, -2500, 50.0]])
    frequency = np.array([0.25, 1.75])
    profile = Profile(HankelGrid(500, 5000), separation, 250, frequency, (3.3, 200))
    admittance = profile.admittance(Seabed((1.0, 0.1), (400.0,), 1.5))
    for kind in "EH":
        truth = [
            [
                empymod.bipole(
                    [-125, 125, 0, 0, 200 - h, 200 - h], [x, y, 200, axis, 0], [0, 200, 600],
                    [2e14, 1 / 3.3, 1, 10], frequency, aniso=[1, 1, 1.5, 1.5], mrec=kind == "H",
                    srcpts=7, verb=0,
                )
                for axis in (0, 90)
            ]
            for x, y, h in separation
        ]  # fmt: skip
        assert_allclose(profile.field(admittance, kind), np.conj(truth).swapaxes(1, 2), rtol=2e-3)


@pytest.mark.parametrize(("depth", "feathering"), [(100, 15), (400, -15), (2000, 15)])
def test_feathering_in_any_water_depth(depth, feathering, tmp_path, method):
    earth = {
        "water_depth": depth,
        "conductivities": [1.2, 0.6, 0.02, 0.5],
        "thicknesses": [90, 830, 70],
    }
    model = scenario(200, (77, 301), (0.12, -0.3), reach=5200, earth=earth)
    model["tows"][0]["feathering"] = feathering
    table = oriented(model, tmp_path, method)
    for key in ("heading", "heading_h"):
        assert turn_between(table[key], [77, 301]).max() < 1
    assert (turn_between(table["heading"], [77, 301]) < 4 * table["heading_error"]).all()
    assert_allclose(table["clock_offset"], [0.12, -0.3], atol=0.002)
    assert not table["flags"].any()


def test_receivers_beside_the_line(tmp_path, method):
    model = scenario(90, (20, 140, 260), (0.0, 0.4, -0.05), reach=5200)
    model["tows"][0]["feathering"] = 15
    for receiver, north in zip(model["receivers"], (400, -1200, 2500), strict=True):
        receiver["position"] = [300, north]
    table = oriented(model, tmp_path, method)
    assert turn_between(table["heading"], [20, 140, 260]).max() < 1
    assert (abs(table["clock_offset"] - [0, 0.4, -0.05]) < table["clock_offset_error"]).all()
    assert (table["flags"] == ReceiverFlag.CLOCK_FROM_FIT).all()


@pytest.mark.parametrize(
    "settings", [{"orientation.weights": "inverse-square"}, {"clock.table": "whole-space"}]
)
def test_the_papers_options(settings, pristine_survey, tmp_path):
    table = gpucsem.process(
        pristine_survey, tmp_path / "r", settings | {"orientation.method": "gamma"}
    )["receivers"]
    assert turn_between(table["heading"], [10, 250]).max() < 0.5
    assert_allclose(table["clock_offset"], [0, 0.03], atol=0.004)


def test_drift_from_two_passes_is_found_and_corrected(tmp_path, method):
    model = scenario(headings=[33], clocks=[0.01])
    there = model["tows"][0]
    model["tows"].append({"id": "back", "start": there["end"], "end": there["start"]})
    gpucsem.simulate_survey(model, tmp_path / "s")
    expected = gpucsem.process(tmp_path / "s", tmp_path / "true", method | {"clock.apply": True})
    zarr.open_group(tmp_path / "s/receivers/A").attrs["sample_rate"] = 62.5 / (1 + 3e-6)
    tree = gpucsem.process(tmp_path / "s", tmp_path / "r", method | {"clock.apply": True})
    assert tree["receivers/clock_drift"].item() == pytest.approx(3e-6, rel=0.05)
    for tow in ("L1", "back"):
        ratio = (tree[f"tows/{tow}/field"] / expected[f"tows/{tow}/field"]).sel(component="Ex")
        assert np.abs(ratio - 1).median() < 0.003


def test_shifted_navigation_is_flagged(survey, tmp_path, method):
    times = zarr.open_array(survey / "tows/L1/time")
    times[:] += 120  # so the antenna was 120 m further on than navigation says
    table = gpucsem.process(survey, tmp_path / "r", method)["receivers"].ds
    assert_allclose(table["navigation_shift"], -120, atol=25)
    assert (table["flags"] & int(ReceiverFlag.NAVIGATION_DISAGREES)).all()


def test_reversed_magnetic_sensors_are_flagged(survey, tmp_path, method):
    for channel in ("Hx", "Hy"):
        zarr.open_array(survey / "receivers/A" / channel).attrs["scale"] *= -1
    table = gpucsem.process(survey, tmp_path / "r", method)["receivers"].ds
    assert turn_between(table["heading"], [10, 250]).max() < 0.5
    assert table["flags"].values.tolist() == [
        ReceiverFlag.E_H_DISAGREE | ReceiverFlag.DOUBTFUL_POLARITY,
        0,
    ]


def test_a_phase_error_in_h_is_not_reported_as_a_clock_error(survey, tmp_path, method):
    response = {"frequency": [0.1, 10], "amplitude": [1, 1], "phase": [20, 20]}
    for channel in ("Hx", "Hy"):
        zarr.open_array(survey / "receivers/B" / channel).attrs["response"] = response
    table = gpucsem.process(survey, tmp_path / "r", method)["receivers"].ds.sel(receiver="B")
    assert int(table["flags"]) & ReceiverFlag.PHASE_UNEXPLAINED
    assert table["clock_offset"] == pytest.approx(0.03, abs=0.003)


def test_clipping_under_the_antenna_costs_only_those_stacks(survey, tmp_path, method):
    expected = gpucsem.process(survey, tmp_path / "clean", until="stack")["tows/L1/field"][1]
    for channel in ("Ex", "Ey", "Hx", "Hy"):
        array = zarr.open_array(survey / "receivers/B" / channel)
        rail = np.abs(array[:]).max() // 100
        array[:] = np.clip(array[:], -rail, rail)
    tow = gpucsem.process(survey, tmp_path / "r", until="stack")["tows/L1"]
    assert 5 < tow["field"][1, :, 0, 0].isnull().sum() < 20
    assert np.abs(tow["field"][1] / expected - 1).max() < 0.02
    table = gpucsem.process(survey, tmp_path / "r", method)["receivers"].ds.sel(receiver="B")
    assert turn_between(table["heading"], 250) < 0.5
    assert table["flags"] == ReceiverFlag.CLOCK_FROM_FIT
    assert table["clock_offset"] == pytest.approx(0.03, abs=0.002)


def test_a_receiver_with_only_e(tmp_path, method):
    model = scenario(headings=[123], clocks=[-0.04])
    model["receivers"][0]["channels"] = ["Ex", "Ey"]
    table = oriented(model, tmp_path, method)
    assert turn_between(table["heading"], 123) < 0.5
    assert table["clock_offset"] == pytest.approx(-0.04, abs=0.002)
    assert not table["flags"].any()


def test_a_receiver_that_points_north_over_one_siemens(tmp_path, method):
    """All of the fit's unknowns then start near zero."""
    tows = [{"id": f"L{y}", "start": [-5000, y], "end": [5000, y]} for y in (0, 3000)]
    survey = {"tows": tows, "receivers": [{"id": "A", "position": [0, 9], "heading": 0.02}]}
    gpucsem.simulate_survey(survey, tmp_path / "s")
    table = gpucsem.process(tmp_path / "s", tmp_path / "r", method)["receivers"]
    assert table["flags"].item() == 0
    assert table["fit_misfit_e"].item() < 0.03
