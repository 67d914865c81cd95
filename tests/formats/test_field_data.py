import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import netcdf_file

import gpucsem
from gpucsem.errors import InputError
from gpucsem.flags import DOUBTFUL, ReceiverFlag
from tests.self_calibration.surveys import doubted
from tests.support import offsets, turn_between


def test_survey_that_another_program_wrote(field_data, tmp_path):
    tree = gpucsem.process(field_data / "sample/survey.zarr", tmp_path / "r", {"clock.apply": True})
    assert turn_between(tree["receivers/heading"], [201, 33]).max() < 0.5
    assert_allclose(tree["receivers/clock_offset"], [0, 0.037], atol=0.002)
    tow = tree["tows/L1"].ds
    assert_allclose(tow["frequency"], np.arange(1, 14, 2) / 4)
    assert_allclose(tow["current"][0, :2], [348.2, 881.8], rtol=1e-3)
    seconds = tow["time"].values.astype(float) / 1e9
    for (receiver, frequency), rows in pd.read_csv(field_data / "sample/truth.csv").groupby(
        ["receiver", "frequency"]
    ):
        known = [pd.Timestamp(time).timestamp() for time in rows["time"]]
        chosen = np.abs(offsets(tree, "L1", receiver) - 1500) < 500
        for c in ("Ex", "Hy"):
            truth = (rows[f"{c}_re"] + 1j * rows[f"{c}_im"]).to_numpy()
            truth = np.exp(
                np.interp(seconds, known, np.log(abs(truth)) + 1j * np.unwrap(np.angle(truth)))
            )
            found = tow["field"].sel(receiver=receiver, frequency=frequency, component=c).values
            assert np.median(np.abs(found / truth - 1)[chosen]) < 0.01


def test_emgs_spot_values(field_data, tmp_path):
    tree = gpucsem.ingest_emgs(
        sorted(field_data.glob("emgs/*.nc")), tmp_path / "r", crs="EPSG:2193"
    )
    tow = tree["tows/01Tx002a"].ds
    datum = tow.sel(receiver="01Rx012a").isel(source=200, frequency=0)
    assert_allclose(
        datum["field"][[0, 3]], [2.969223e-10 + 5.422599e-11j, -6.054956e-8 - 9.19825e-9j], 1e-6
    )
    assert_allclose(datum["sigma"][0], 7.860466e-14 / 2**0.5, 1e-6)
    assert_allclose([datum["source_easting"], datum["source_heading"]], [1641831.125, 58.324], 1e-5)
    assert tow["time"].sel(receiver="01Rx002a").notnull().sum() == 330
    assert (tow.attrs["frame"], tree.attrs["crs"]) == ("receiver", "EPSG:2193")


@pytest.mark.parametrize("seed", range(2))
def test_turned_emgs_receivers_are_found_and_none_is_flipped(field_data, tmp_path, seed):
    files = [
        shutil.copyfile(file, tmp_path / file.name) for file in sorted(field_data.glob("emgs/*.nc"))
    ]
    turns = np.random.default_rng(seed).uniform(0, 360, len(files))
    for file, turn in zip(files, np.radians(turns), strict=True):
        with netcdf_file(file, "a", mmap=False) as netcdf:
            matrix = np.kron(
                np.eye(2), [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
            )
            netcdf.variables["emf"].data[:] = netcdf.variables["emf"].data @ matrix
    gpucsem.ingest_emgs(files, tmp_path / "in")
    tree = gpucsem.process(tmp_path / "in", tmp_path / "out", {"orientation.method": "gamma"})
    assert turn_between(tree["receivers/heading"], 44.26 + turns).max() < 20
    for method in ("fit", "joint"):
        settings = {"orientation.method": method}
        tree = gpucsem.process(tmp_path / "in", tmp_path / method, settings, correct=True)
        table = tree["receivers"].ds
        errors = turn_between(table["heading"], 44.26 + turns)
        assert np.median(errors) < 0.5
        assert errors.max() < 3
        disagree = (table["flags"].values & ReceiverFlag.E_H_DISAGREE) > 0
        assert table["receiver"].values[disagree].tolist() == ["01Rx014a"]
    assert table["clock_drift"].isnull().all()  # along one tow, geology would pass for it
    assert doubted(tree, "01Tx002a") == {"01Rx014a": "Hx Hy", "01Rx027a": "Hx Hy"}
    assert np.count_nonzero(table["flags"] != ReceiverFlag.GIVEN_HEADING_DISAGREES) == 2
    assert table["fit_misfit_e"].median() < 0.4 * table["misfit_before_e"].median()
    assert np.abs(table["clock_offset"]).max() < 0.005
    given = gpucsem.process(tmp_path / "in", tmp_path / "given", {"orientation.method": "given"})
    assert_allclose(given["receivers/heading"], 44.26, atol=0.01)


def test_plane_wave_separation_of_the_real_line(field_data, tmp_path):
    gpucsem.ingest_emgs(sorted(field_data.glob("emgs/*.nc")), tmp_path / "in")
    gpucsem.process(
        tmp_path / "in",
        tmp_path / "r",
        {"orientation.method": "gamma"},
    )
    tow = gpucsem.separate(tmp_path / "r", tmp_path / "up", method="plane-wave")["tows/01Tx002a"].ds
    impedance = np.sqrt(-2j * np.pi * tow["frequency"] * 4e-7 * np.pi / 4.635)
    ex, hy = (tow["field"].sel(component=c) for c in ("Ex", "Hy"))
    assert (
        abs(tow["up"].sel(component="Ex") - (ex - impedance * hy) / 2) / abs(impedance * hy)
    ).max() < 1e-3
    is_sound = (tow["flags"] & int(DOUBTFUL) == 0).all("component")
    assert is_sound.mean() > 0.7
    assert (tow["up"].notnull() == tow["field"].notnull() & is_sound).all()
    with pytest.raises(InputError, match="Use plane-wave"):
        gpucsem.separate(tmp_path / "r", tmp_path / "x", method="gradient")


@pytest.mark.parametrize("keep", [0, 3, 100, 5000, 400000])
def test_a_cut_emgs_file_is_named(field_data, tmp_path, keep):
    (tmp_path / "cut.nc").write_bytes(next(field_data.glob("emgs/*.nc")).read_bytes()[:keep])
    with pytest.raises(InputError, match=r"cut\.nc"):
        gpucsem.ingest_emgs([tmp_path / "cut.nc"], tmp_path / "r")
    assert not (tmp_path / "r").exists()
