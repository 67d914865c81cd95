"""A doubt follows its data from `process` to every file that is made of them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.cli import main
from gpucsem.errors import InputError
from gpucsem.flags import DOUBTFUL, DataFlag, ReceiverFlag, flag_names
from gpucsem.orientation import estimate
from gpucsem.orientation.rotation import rotate_block
from gpucsem.store.results import empty_block
from tests.formats.exported import read_csemx_rows, read_emdata_rows
from tests.screening.test_surveys import bridged, line, restate, rewrite_receiver
from tests.self_calibration.surveys import doubted, flags_of, receivers, write_stacks
from tests.wavefield.truth import grid, layered, write_results

LOWEST = {"spectra.harmonics": [1, 3]}


def noise_in_the_gap(*known):
    return line(*known) + np.random.default_rng(0).normal(0, 5, len(line(*known)))


def scale(factor, *channels):
    def change(survey):
        for channel in channels:
            zarr.open_array(survey / "receivers/B" / channel, mode="r+").attrs["scale"] *= factor

    return change


def lose_samples(survey):
    rewrite_receiver(survey, lambda x: np.delete(x, np.s_[330000:330010]), "B")


def shift_the_last_fixes(survey):
    depth = zarr.open_array(survey / "tows/L1/depth", mode="r+")
    depth[480:] = depth[480:] - 200


FAULTS = {
    DataFlag.DOUBTFUL_HEADING: scale(-1, "Hx", "Hy"),
    DataFlag.DOUBTFUL_CALIBRATION: scale(4, "Ex", "Ey"),
    DataFlag.DOUBTFUL_TIMING: lose_samples,
    DataFlag.DOUBTFUL_NAVIGATION: shift_the_last_fixes,
    DataFlag.DOUBTFUL_SIGNAL: lambda survey: rewrite_receiver(
        survey, bridged(noise_in_the_gap), "B"
    ),
}


@pytest.mark.parametrize("flag", DOUBTFUL, ids=lambda flag: flag.name)
def test_a_doubt_travels(survey, tmp_path, caplog, flag):
    caplog.set_level("INFO")
    FAULTS[flag](survey)
    (name,) = flag_names(flag)
    tow = gpucsem.process(survey, tmp_path / "r", LOWEST)["tows/L1"].to_dataset().load()
    present = np.isfinite(tow["field"].values)
    in_doubt = present & (tow["flags"].values & flag > 0)
    sound = present & (tow["flags"].values & DOUBTFUL == 0)
    assert in_doubt.any()
    assert sound.any()

    everything = {"min_snr": 0, "form": "real-imaginary"}
    for kind, rows in (("mare2dem", read_emdata_rows), ("csemx", read_csemx_rows)):
        counts = gpucsem.export(kind, tmp_path / "r", tmp_path / kind, **everything)
        assert counts["count"].sel(outcome=f"flagged {name}") == in_doubt.sum()
        assert len(rows(tmp_path / kind)) == sound.sum()
        assert f"{in_doubt.sum()} flagged {name}" in caplog.messages[-1]
    for kind in ("csv", "netcdf"):
        gpucsem.export(kind, tmp_path / "r", tmp_path / kind)
        assert "are flagged as doubtful" in caplog.messages[-2]
    assert pd.read_csv(tmp_path / "csv")["flags"].str.contains(name).sum() == in_doubt.sum()
    written = xr.load_dataset(tmp_path / "netcdf", engine="h5netcdf")
    assert (written["real"].notnull() & (written["flags"] & int(flag) > 0)).sum() == in_doubt.sum()

    # E and H mix, so a doubted stack has no upgoing field. The total ones keep their own flags.
    up = gpucsem.separate(tmp_path / "r", tmp_path / "u", method="plane-wave")["tows/L1"]
    assert "flagged as doubtful" in caplog.text.rpartition("Wrote")[2]
    assert np.isnan(up["up"].values[in_doubt.any(axis=-1)]).all()
    assert (up["flags"].values & flag == tow["flags"].values & flag).all()
    counts = gpucsem.export("mare2dem", tmp_path / "u", tmp_path / "up", part="up", **everything)
    assert counts["count"].sel(outcome=f"flagged {name}") >= in_doubt.sum()

    corrected = gpucsem.process(tmp_path / "r", tmp_path / "c", correct=True)["tows/L1"]
    if flag != DataFlag.DOUBTFUL_HEADING:  # which the correction of the wiring lifts
        assert (corrected["flags"].values[in_doubt] & flag).all()


def with_flags(store, flags):
    dimensions = ("receiver", "source", "frequency", "component")
    zarr.create_array(store / "tows/L/flags", data=flags, dimension_names=dimensions)


@pytest.mark.parametrize("how", [*DOUBTFUL, "excluded"], ids=str)
def test_a_bad_receiver_stays_out_of_its_neighbours_stencils(tmp_path, how):
    x, y = grid(13)
    x, bad = x + 7000, 84
    field, flags = layered(x, y)[:, None], np.zeros((169, 1, 1, 6), np.uint32)
    field[bad] *= -1
    flags[bad] = 0 if how == "excluded" else how
    with_flags(store := write_results(tmp_path / "r", x, y, field), flags)
    settings = {"separate.noise_draws": 1, "input.exclude_receivers": ["R84"] * (how == "excluded")}
    tree = gpucsem.separate(store, tmp_path / "u", settings, method="gradient2")
    near = [83, 85, 71, 97]
    up = tree["tows/L/up"].sel(receiver=[f"R{n}" for n in near], component="Ex").squeeze()
    assert_allclose(up, layered(x[near], y[near], part="above")[:, 0], rtol=0.02)
    assert ("R84" in tree["receivers/receiver"]) == (how != "excluded")


def test_rotation_gives_both_axes_the_flags_of_either():
    block = empty_block((2, 2), DataFlag(0))
    block["flags"][:] = [[DataFlag.CLIPPED, 0], [0, DataFlag.DEAD]]
    rotate_block(block, ["Ex", "Ey"], 30.0)
    assert block["flags"].tolist() == [[DataFlag.CLIPPED] * 2, [DataFlag.DEAD] * 2]


@pytest.mark.parametrize(("failing", "components"), [("EH", "Ex Ey Hx Hy"), ("H", "Hx Hy")])
def test_a_failed_fit_flags_the_data(tmp_path, monkeypatch, failing, components):
    fit = estimate.fit_heading
    monkeypatch.setattr(
        estimate, "fit_heading", lambda p, kind, *a: None if kind in failing else fit(p, kind, *a)
    )
    tows = [{"id": "east", "start": [-4000, 0], "end": [4000, 0]}]
    write_stacks(tmp_path / "s", receivers({}), tows)
    tree = gpucsem.process(tmp_path / "s", tmp_path / "r", {"orientation.method": "fit"})
    assert doubted(tree) == {"R0": components}
    assert flags_of(tree)[0] == (
        ReceiverFlag.H_HEADING_DOUBTFUL if failing == "H" else ReceiverFlag.FIT_FAILED
    )


def test_the_manual_says_what_to_do_about_every_flag():
    manual = (Path(__file__).parents[2] / "docs/flags.md").read_text()
    assert [
        name
        for kind in (DataFlag, ReceiverFlag)
        for name in flag_names(~kind(0))
        if f"`{name}`" not in manual
    ] == []


def test_exports_count_what_resampling_drops_and_take_lists_of_ids(wide_results, tmp_path):
    chosen = {"receivers": ["A,C"], "tows": ["L1"], "components": ["Ex"]}
    whole = gpucsem.export("csv", wide_results, tmp_path / "a", **chosen)["count"].sum()
    counts = gpucsem.export("csv", wide_results, tmp_path / "b", spacing=60, **chosen)["count"]
    assert counts.sel(outcome="that could not be resampled") > 0.25 * whole
    assert int(counts.sum()) == pytest.approx(int(whole), rel=0.05)
    assert set(pd.read_csv(tmp_path / "b")["receiver"]) == {"A", "C"}


def test_an_export_checks_the_crs_that_it_is_given(wide_results, tmp_path):
    store = shutil.copytree(wide_results, tmp_path / "r")
    restate(store, "", crs=None)
    with pytest.raises(InputError, match="scales every offset"):
        gpucsem.export("csemx", store, tmp_path / "c", crs="EPSG:3857")


@pytest.mark.parametrize(
    "command",
    [
        ["plan-lines", "--set", "reach=3000"],
        ["waveform", "show", "D", "--figure"],
        ["separate", "{results}", "{out}", "--method", "plane-wave", "--figure"],
    ],
)
def test_no_command_replaces_a_file_that_it_did_not_write(wide_results, tmp_path, command):
    def run(*more):
        words = [word.format(results=wide_results, out=tmp_path / "o") for word in command]
        with pytest.raises(SystemExit) as stop:
            main([*words, str(tmp_path / "mine"), *more])
        return stop.value.code

    (tmp_path / "mine").write_text("height = 40")
    assert (run(), (tmp_path / "mine").read_text()) == (1, "height = 40")
    assert not (tmp_path / "o").exists()
    assert (run("--overwrite"), run()) == (0, 0)
