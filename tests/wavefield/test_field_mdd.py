"""Interferometry on surveys as they are really shot."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.earth.fields import Earth
from gpucsem.earth.layered import Seabed
from gpucsem.errors import InputError
from gpucsem.examples import CONFIGS
from gpucsem.flags import DOUBTFUL, DataFlag
from gpucsem.pipeline.mdd.quality import FitQuality
from gpucsem.wavefield import reference
from tests.wavefield.field_survey import field_survey, inline_response
from tests.wavefield.interferometry import grid_survey, response_2d, sinh
from tests.wavefield.truth import HUNZIKER

SEABED = {"earth.seabed_conductivity": 1.0}
ROW = 1000.0 * np.arange(-3, 4) + 0j


def line_errors(tree, model=HUNZIKER):
    """Return the lowest frequency's RMS error at 2-6 km: relative, and over its sigma."""
    found, x = tree["reflection"].ds.isel(frequency=0), tree["receivers/easting"].values
    offset = np.abs(x - x[:, None])
    band = (offset > 1900) & (offset < 6100) & found["response"].notnull().values
    truth = inline_response(offset[band], model, float(found["frequency"]))
    miss = np.abs(found["response"].values[band] - truth)
    return rms(miss / np.abs(truth)), rms(miss / found["response_sigma"].values[band]) / 2**0.5


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


@pytest.fixture(scope="module")
def one_line(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    field_survey(folder / "in", ROW, [0], 12000, dead=[2])
    return folder, gpucsem.mdd(folder / "in", folder / "out", SEABED, mode="line")


def test_one_tow_gives_the_response_and_errors_that_hold(one_line):
    _, tree = one_line
    error, over_sigma = line_errors(tree)
    assert error < 0.05
    assert 0.2 < over_sigma < 1.5
    found = tree["reflection"].ds.isel(frequency=0)
    assert found["reciprocity"] < 0.05
    assert found["min_offset"] <= 2250
    assert found["max_offset"] >= 6000
    assert found["response"][2].isnull().all()
    assert (found["flags"].values[found["response"].isnull().values] > 0).all()
    assert "R002" in found.attrs["warnings"][0]


def test_the_cover_need_not_be_the_seabeds(one_line):
    folder, _ = one_line
    tree = gpucsem.mdd(folder / "in", folder / "c", {"earth.seabed_conductivity": 1.2}, mode="line")
    under_cover = ([3.0, 1.2, *HUNZIKER[0][1:]], [200, 0, *HUNZIKER[1][1:]])
    assert line_errors(tree, under_cover)[0] < 0.06
    assert tree["reflection/seabed_conductivity"].median() == pytest.approx(1.0, rel=0.1)


def test_a_line_is_exported_and_reported(one_line, tmp_path):
    folder, tree = one_line
    for kind in ("csv", "netcdf"):
        gpucsem.export(kind, folder / "out", tmp_path / kind)
    table = pd.read_csv(tmp_path / "csv")
    assert_allclose(table["real"].dropna(), tree["reflection/response"].real.to_series().dropna())
    written = xr.load_dataset(tmp_path / "netcdf", engine="h5netcdf")
    assert_allclose(written["imag"], tree["reflection/response"].imag)
    gpucsem.write_report(folder / "out", tmp_path / "page.html")
    assert "data:image/png" in (tmp_path / "page.html").read_text()


def test_an_exported_response_obeys_the_options_and_has_its_places(one_line, tmp_path):
    folder, tree = one_line
    options = {"min_offset": 1500, "max_offset": 4500, "error_floor": 0.1}
    counts = gpucsem.export("csv", folder / "out", tmp_path / "r.csv", **options)["count"]
    table = pd.read_csv(tmp_path / "r.csv").dropna(subset="real")
    assert counts.sum() == tree["reflection/response"].size
    assert counts.sel(outcome="kept") == len(table) > 0
    easting = tree["receivers/easting"].to_series()
    assert_allclose(table["source_easting"], easting[table["virtual_source"]])
    assert_allclose(table["offset"], abs(table["receiver_easting"] - table["source_easting"]), 1e-3)
    assert pd.read_csv(tmp_path / "r.csv")["offset"].between(1500, 4500).all()
    size = np.hypot(table["real"], table["imag"])
    assert_allclose(table["error"], np.maximum(table["sigma"], 0.1 * size))
    assert set(table["units"]) == {tree["reflection/response"].attrs["units"]}
    assert "min_offset 1500" in (tmp_path / "r.csv.notes.txt").read_text()


def test_a_selection_of_a_response_is_what_is_exported(one_line, tmp_path):
    _, tree = one_line
    gpucsem.export("csv", tree.sel(receiver=["R001"]), tmp_path / "one.csv")
    assert set(pd.read_csv(tmp_path / "one.csv")["receiver"]) == {"R001"}


def test_a_poor_fit_is_doubted_alone_and_widened_among_others():
    gain = np.array([0.0, 0.3, 0.0, 0.0, 0.0, 0.2, 0.25, 0.2, 0.9])[:, None]
    fits = FitQuality(np.ones(gain.shape), gain, np.ones(gain.shape, bool))
    apart = np.abs(np.arange(9)[:, None] - np.arange(9))
    assert np.flatnonzero(~fits.is_sound((apart > 0) & (apart < 3))).tolist() == [1, 8]
    variance = fits.widened(np.full((9, 1, 2), 1e-4), np.full((9, 1, 2), 2.0))
    assert_allclose(variance[4:6, 0, 0], [1e-4, 1e-4 + 0.4**2])
    assert fits.described(gain == 0.3) == "a gain is up to 30 % off"


def test_each_row_of_a_grid_is_a_line(tmp_path):
    places = np.concatenate([3 * ROW[3:5], 3 * ROW[3:5] + 2000j])
    field_survey(tmp_path / "in", places, [0, 2000], 10000, step=150)
    found = gpucsem.mdd(tmp_path / "in", tmp_path / "out", SEABED, mode="line")["reflection"]
    assert found["passage_line"].values.tolist() == ["T00", "T00", "T01", "T01"]
    response = found["response"].values[0]
    assert_allclose(response[[0, 2], [1, 3]], inline_response(np.array([3000.0] * 2)), rtol=0.1)
    assert (found["flags"][0, :2, 2:] == DataFlag.OUT_OF_RANGE).all()


@pytest.mark.parametrize("flag", DOUBTFUL, ids=lambda flag: flag.name)
def test_doubtful_data_stay_out_of_a_line(tmp_path, flag):
    field_survey(store := tmp_path / "in", 3 * ROW[3:5], [0], 9000, step=200)
    field = zarr.open_array(store / "tows/T00/field", mode="r+")
    flags = np.zeros(field.shape, np.uint32)
    flags[0, 20:28], field[0, 20:28] = flag, -5 * field[0, 20:28]
    names = field.metadata.dimension_names
    zarr.create_array(store / "tows/T00/flags", data=flags, dimension_names=names)
    assert line_errors(gpucsem.mdd(store, tmp_path / "out", SEABED, mode="line"))[0] < 0.1


@pytest.mark.parametrize(
    ("mode", "places", "message"),
    [
        ("2d", 640 * np.arange(9) + 0j, r"single one.*--mode line"),
        ("2d", 640 * np.arange(9) ** 1.5 + 0j, r"evenly spaced.*--mode line"),
        ("3d", 640 * np.arange(9) + 0j, r"needs a grid.*--mode line"),
        ("line", ROW + 900j, r"m aside.*mdd\.max_crossline"),
    ],
)
def test_a_layout_is_refused_with_the_mode_that_would_work(tmp_path, mode, places, message):
    field_survey(tmp_path / "in", places, [0], 3000, step=500)
    with pytest.raises(InputError, match=message):
        gpucsem.mdd(tmp_path / "in", tmp_path / "out", SEABED, mode=mode)


def test_the_summed_mode_takes_field_data_and_finds_the_seabed(tmp_path):
    x = 640.0 * np.arange(-16, 17)
    field_survey(tmp_path / "in", x + 0j, sinh(), 16500, step=120, dead=[3])
    tree = gpucsem.mdd(tmp_path / "in", tmp_path / "out", {"earth.seabed_conductivity": 1.15})
    found, band = tree["reflection"].ds.isel(frequency=0), np.abs(np.abs(x) - 4000) <= 2000
    assert found.attrs["reference"] == "half-space"
    assert found.attrs["cover_conductivity"] == pytest.approx(1, abs=0.01)
    truth = response_2d(x[band])
    miss = found["response"].values[band, 16] - truth
    assert rms(miss / truth) < 0.25
    assert rms(miss / found["response_sigma"].values[band, 16]) / 2**0.5 < 2
    assert found["relative_error"] > rms(miss / truth) / 2


def test_a_result_that_is_mostly_error_says_so(tmp_path):
    field_survey(tmp_path / "in", 640.0 * np.arange(-8, 9) + 0j, [-900, 0, 700], 11000, step=200)
    found = gpucsem.mdd(tmp_path / "in", tmp_path / "out", SEABED)["reflection"]
    assert found["relative_error"] > 0.5
    assert "mostly error" in found.attrs["warnings"][-1]
    assert (found["flags"][0, 2:5, 8] & int(DataFlag.MOSTLY_ERROR)).all()


def test_the_exact_fields_and_responses_of_a_reference(tmp_path):
    seabed = Seabed(tuple(HUNZIKER[0][1:]), tuple(HUNZIKER[1][1:]))
    x = np.array([0.0, 2000, 5000])
    assert_allclose(reference.line_response(seabed, 0.5, x), response_2d(x), rtol=1e-3)

    store, response, _ = grid_survey(tmp_path / "r", 9)
    lags = 640.0 * (np.indices((9, 9)).reshape(2, -1).T - 4)
    found = reference.area_response(seabed, 0.5, lags)
    assert_allclose(found, response, atol=0.01 * np.abs(response).max())
    tow = xr.open_zarr(store, group="tows/T00", consolidated=False)
    ex, ey, hx, hy = tow["field"].values[:, 40, 0].T
    fields = reference.area_source_fields(Earth(seabed, 3.0, 200.0), 0.5, 50.0, 998.4, lags)
    for own, truth in zip(fields[..., 0], ([ex, ey], [hy, -hx]), strict=True):
        assert_allclose(own.T, truth, atol=1e-3 * np.abs(truth).max())


def test_the_shipped_line_from_time_series_to_a_response(tmp_path):
    gpucsem.simulate_survey(CONFIGS / "shallow-line.toml", tmp_path / "s")
    tree = gpucsem.process(tmp_path / "s", tmp_path / "r", {"spectra.harmonics": [1]}, correct=True)
    assert (tree["tows/L1/flags"] & int(DataFlag.CLIPPED) > 0).any(["source", "component"]).all()
    gpucsem.separate(tmp_path / "r", tmp_path / "u")
    tree = gpucsem.mdd(tmp_path / "u", tmp_path / "m", SEABED, mode="line")
    error, over_sigma = line_errors(tree, ([3.2, 1.0, 0.7, 0.02, 0.7], [200, 400, 600, 50]))
    assert error < 0.05
    assert over_sigma < 1.5


def test_the_real_line_goes_through_to_a_report(real_line, tmp_path):
    results = gpucsem.open_results(real_line)
    gpucsem.separate(results.isel(frequency=[0, 2, 5]), tmp_path / "u")
    tree = gpucsem.mdd(tmp_path / "u", tmp_path / "m", SEABED, mode="line")
    found = tree["reflection"]
    assert found["reciprocity"].median() < 0.15
    assert found["misfit"].median() < 1.5
    of_mdd = " ".join(entry["text"] for entry in tree.attrs["findings"] if entry["check"] == "mdd")
    assert all(name in of_mdd for name in ("01Rx014a", "01Rx027a"))
    gpucsem.write_report(tmp_path / "m", tmp_path / "page.html")
    assert "data:image/png" in (tmp_path / "page.html").read_text()
