"""Faultless instruments in seas that are not plain, and the tests that a correction must pass."""

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.store.water import read_water
from tests.self_calibration.surveys import (
    ALL,
    EAST,
    NORTH,
    doubted,
    flags_of,
    receivers,
    write_stacks,
)
from tests.support import turn_between

PROFILE = {"depth": [0, 50, 50, 130, 130], "conductivity": [5.2, 5.2, 4.3, 4.3, 3.5]}
WARM = {"water_depth": 250, "water_profile": PROFILE}
HARD = {"conductivities": [1.0, 1 / 30, 0.2], "thicknesses": [8.0, 400.0]}


def corrected(folder, *arguments, **options):
    stacks = write_stacks(folder / "in", *arguments, **options)
    return gpucsem.process(stacks, folder / "r", correct=True)


def assert_sensors_are_left_alone(tree):
    fitted = tree["calibration"].ds
    assert_allclose(fitted["applied_gain"], 1, atol=0.006)
    assert_allclose([fitted["applied_pitch"], fitted["applied_roll"]], 0, atol=0.1)
    assert not any(flags_of(tree))


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    """A thermocline that is not stated, a sagging antenna, and depths that are stated 4 m short."""
    folder = tmp_path_factory.mktemp("warm")
    shallow = receivers(*[{"shift": [0, 0, 4]}] * 2)
    return folder, corrected(folder, shallow, [EAST | {"sag": 9}], earth=WARM | HARD)


def test_a_thermocline_over_hard_ground_and_a_sag_are_no_faults(warm):
    _, tree = warm
    assert_sensors_are_left_alone(tree)
    assert tree["calibration/sag"].item() == pytest.approx(9, abs=0.7)
    # An inversion models a straight wire, which is best put at the sagging one's mean depth.
    heights = tree["receivers/depth"].values - tree["tows/east/source_depth"].values[0]
    assert_allclose(heights, 40 - 6, atol=0.4)
    conductivity, thickness = read_water(tree.attrs).column(np.array([250.0]))
    assert (conductivity * thickness).sum() == pytest.approx(260 + 344 + 420, rel=0.01)


def test_the_water_goes_with_the_depths(warm, tmp_path):
    folder, tree = warm
    assert tree.attrs["given_water_conductivity"] == 3.5
    gpucsem.export("netcdf", tree, tmp_path / "e.nc", max_offset=500)
    exported = xr.load_dataset(tmp_path / "e.nc").attrs
    assert "go with the fitted water" in exported["comment"]
    assert_allclose(
        exported["water_profile_conductivity"], tree.attrs["water_profile"]["conductivity"]
    )

    back = gpucsem.process(folder / "r", tmp_path / "back", {"calibration.apply": ["gains"]})
    assert {key: value for key, value in back.attrs.items() if "water" in key} == {
        "water_conductivity": 3.5
    }
    assert_allclose(back["receivers/depth"], 246)
    xr.testing.assert_identical(back["calibration"].to_dataset(), tree["calibration"].to_dataset())


def test_a_cast_in_the_store_is_the_fits_water_and_a_rival_value_is_named(tmp_path, caplog):
    stacks = write_stacks(tmp_path / "in", receivers({}), earth=WARM, water_profile_is_stated=True)
    zarr.open_group(stacks).attrs["water_conductivity"] = 4.0
    tree = gpucsem.process(stacks, tmp_path / "r", correct=True)
    assert read_water(tree.attrs) == read_water({"water_profile": PROFILE})
    assert "water_profile gives 3.5 S/m at the seabed, and is used" in caplog.text
    assert_sensors_are_left_alone(tree)


def test_high_frequencies_from_a_short_antenna(tmp_path):
    source = {
        "period": 0.2,
        "dipole_length": 50,
        "height": 20,
        "highest_harmonic": 7,
        "sample_rate": 200,
    }
    tow = EAST | {"start": [-900, 0], "end": [900, 0], "speed": 0.25}
    own = [{"id": "A", "position": [0, 3], "heading": 50, "sample_rate": 200}]
    earth = {"conductivities": [1.0, 0.2, 0.8], "thicknesses": [30.0, 50.0]}
    tree = corrected(tmp_path, own, [tow], source=source, earth=earth)
    assert tree["calibration"].attrs["length_scale"] == pytest.approx(0.224)
    assert_sensors_are_left_alone(tree)
    assert tree["receivers/unseen_misfit_after_e"].item() < 0.005


def test_fields_on_a_slope_are_levelled(tmp_path):
    """The seabed falls by 6° to the north-east, and the receiver lies on it, heading downhill."""
    tows = [tow | {"altitude_is_logged": True} for tow in (EAST, NORTH)]
    own = receivers({"position": [90, 10], "heading": 45})
    tree = corrected(tmp_path, own, tows, ALL, slope={"angle": 6, "heading": 45})
    fitted = tree["calibration"].ds.squeeze()
    assert_allclose([fitted["applied_pitch"], fitted["applied_roll"]], [-6, 0], atol=0.2)
    assert_allclose(fitted["applied_gain"], 1, atol=0.006)
    along_a_tow = np.degrees(np.arctan(np.tan(np.radians(6)) / np.sqrt(2)))
    assert_allclose(tree["tows/east/source_dip"], along_a_tow, atol=0.1)
    assert tree["tows/east"].attrs["source_dip_from"] == "level"
    assert not any(flags_of(tree))


def test_a_receiver_that_changes_is_doubted_from_then_on(tmp_path, caplog):
    """Five tows pass near, which is one more than is fitted, and the last passes far away."""

    def tow(name, northing):
        return EAST | {"id": name, "start": [-2000, northing], "end": [2000, northing]}

    tows = [tow("a", 0), NORTH, tow("b", 300), tow("c", -400), tow("d", 900), tow("far", 6000)]
    own = receivers(
        {"changes": [{"tow": "c", "turn": 7}]},
        {"changes": [{"tow": "d", "gains": {"Hx": 0.8, "Hy": 0.8}}]},
    )
    tree = corrected(tmp_path, own, tows)
    both, h = "Ex Ey Hx Hy", "Hx Hy"
    expected = [{}, {}, {}, {"R0": both}, {"R0": both, "R1": h}, {"R0": both, "R1": h}]
    assert [doubted(tree, each["id"]) for each in tows] == expected
    assert turn_between(tree["receivers/heading"], [25, 129]).max() < 0.2
    assert_allclose(tree["calibration/turn_change"].sel(receiver="R0", tow=["c", "d"]), 7, atol=0.5)
    assert "Receiver R1: on tow d, H is turned by" in caplog.text
    gain = tree["calibration/gain_change"].sel(receiver="R1", tow="d", kind="H")
    assert gain.item() == pytest.approx(0.8, abs=0.02)


def test_wiring_is_chosen_again_once_the_antennas_bias_is_known(tmp_path):
    own = receivers({"reversed": ["Ex"]}, {}, {})
    tree = corrected(tmp_path, own, [EAST | {"heading_bias": 8}])
    assert tree["receivers/wiring"].values[0].tolist() == ["reversed", "", "", ""]
    assert turn_between(tree["receivers/heading"], [r["heading"] for r in own]).max() < 1
    assert not doubted(tree)
