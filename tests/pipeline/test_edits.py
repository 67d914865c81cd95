"""Edits mute and override, are kept out of the fit, and never force a restack."""

import shutil

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import gpucsem
from gpucsem.config import load_settings
from gpucsem.errors import InputError
from gpucsem.flags import DOUBTFUL, DataFlag, ReceiverFlag
from gpucsem.pipeline.process.stacker import Stacker
from tests.support import offsets, true_response, turn_between

LOWEST = {"spectra.harmonics": [1, 3]}
GAMMA = LOWEST | {"orientation.method": "gamma"}


@pytest.fixture(scope="module")
def unedited(pristine_survey, tmp_path_factory):
    path = tmp_path_factory.mktemp("edits") / "r"
    return path, gpucsem.process(pristine_survey, path, GAMMA).load()


def minute(tree, source):
    return str(tree["tows/L1/time"].values[source].astype("datetime64[s]"))


def test_each_key_mutes_what_it_names_and_nothing_else(unedited, tmp_path):
    path, before = unedited
    edits = [
        {"receiver": "A", "start": minute(before, 3), "end": minute(before, 5), "reason": "a ship"},
        {"tow": ["L1"], "frequency": 0.75, "component": "ey"},
        {"receiver": "B", "channel": "Bx", "min_offset": 3000},
        {"max_offset": 100},
    ]
    tree = gpucsem.process(path, tmp_path / "r", GAMMA | {"edits": edits})
    expected, distance = np.zeros(tree["tows/L1/field"].shape, bool), abs(tree["tows/L1/offset"])
    expected[0, 3:6] = expected[:, :, 1, 1] = expected[distance <= 100] = True
    expected[1, distance[1] >= 3000, :, 2:] = True
    assert_array_equal(tree["tows/L1/flags"] & int(DataFlag.MUTED) > 0, expected)
    assert_array_equal(tree["tows/L1/field"].isnull(), expected)
    assert tree.attrs["settings"]["edits"][0]["reason"] == "a ship"
    counts = gpucsem.export("mare2dem", tree, tmp_path / "m")["count"]
    assert counts.sel(outcome="muted") == expected.sum()
    gpucsem.write_report(tree, tmp_path / "page.html")
    assert "a ship" in (tmp_path / "page.html").read_text()


def test_edits_never_restack_and_can_be_taken_back(
    pristine_survey, unedited, tmp_path, monkeypatch
):
    path, before = unedited
    out = shutil.copytree(path, tmp_path / "r")
    monkeypatch.delattr(Stacker, "stack_chain")
    edited = GAMMA | {"edits": [{"receiver": "A"}]}
    with pytest.raises(InputError, match="--overwrite"):
        gpucsem.process(pristine_survey, out, edited)
    tree = gpucsem.process(pristine_survey, out, edited, overwrite=True)
    assert tree["tows/L1/field"][0].isnull().all()
    tree = gpucsem.process(pristine_survey, out, GAMMA, overwrite=True)
    assert_array_equal(tree["tows/L1/field"], before["tows/L1/field"])


def test_muted_data_stay_out_of_the_fit(survey, tmp_path):
    """B's electrodes are swapped while the antenna is near, which is where headings come from."""
    x, y = (zarr.open_array(survey / "receivers/B" / name, mode="r+") for name in ("Ex", "Ey"))
    rate, start = (
        62.5,
        np.datetime64(zarr.open_group(survey / "receivers/B").attrs["start_time"][:19]),
    )
    middle = slice(int(2500 * rate), int(4100 * rate))
    x[middle], y[middle] = y[middle], x[middle]
    times = {"start": str(start + 2500), "end": str(start + 4100)}
    settings = LOWEST | {"screening.skip": ["all"]}
    spoiled = gpucsem.process(survey, tmp_path / "a", settings)
    assert spoiled["receivers/flags"][1] > 0
    edit = {"receiver": "B", "channel": "Ex", **times}
    tree = gpucsem.process(spoiled, tmp_path / "b", settings | {"edits": [edit]})
    assert turn_between(tree["receivers/heading_e"][1], 250) < 0.5
    assert not (tree["tows/L1/flags"] & int(DOUBTFUL)).any()


@pytest.mark.parametrize("correct", [False, True])
def test_a_stated_heading_and_clock_are_applied_once(unedited, tmp_path, caplog, correct):
    edits = [
        {"receiver": "A", "heading": -170, "heading_error": 1},  # which is wrong by 180°
        {"receiver": "B", "clock_offset": 0.03},
    ]
    tree = gpucsem.process(unedited[0], tmp_path / "r", {"edits": edits}, correct=correct)
    table = tree["receivers"].ds
    assert (table["heading"][0], table["clock_offset"][1]) == (190, 0.03)
    assert turn_between(table["estimated_heading"][0], 10) < 0.5
    assert "sets its heading to 190.0°, but the data give" in caplog.text
    assert "its clock offset to" not in caplog.text
    assert table["flags"].values.tolist() == [
        ReceiverFlag.EDITED_HEADING
        | ReceiverFlag.E_AGAINST_HEADING
        | ReceiverFlag.H_AGAINST_HEADING,
        ReceiverFlag.EDITED_CLOCK,
    ]
    assert (tree["tows/L1/flags"] & int(DataFlag.EDITED)).all()
    assert (tree["tows/L1/flags"].sel(receiver="A") & int(DOUBTFUL)).all()
    later = gpucsem.process(tree, tmp_path / "c", correct=True)
    for results in (tree, later):
        for receiver, sign in (("A", -1), ("B", 1)):
            near = np.abs(offsets(results, "L1", receiver) - 1200) < 100
            found = results["tows/L1/field"].sel(receiver=receiver, component="Hy")[near]
            assert_allclose(found, sign * true_response(results, "L1", receiver, near, "Hy"), 0.02)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"receiver": ["A", "Z"]}, "no receiver Z. Choose from A, B"),
        ({"receiver": "Z", "heading": 3}, "no receiver Z"),
        ({"tow": "L2"}, "no tow L2"),
        ({"component": "Ez"}, "no component Ez"),
        ({"frequency": [0.25, 0.5]}, "no frequency 0.5. Choose from 0.25, 0.75"),
        ({"min_offset": 9000}, "matches no data"),
        ({"start": "2025-01-01 10:00", "end": "2025-01-01 11:00"}, "The tows run from 2026"),
        ({"start": 3600}, "a date and a time"),
        ({"receiver": []}, "empty list"),
        ({"reason": "bad"}, "say what to mute"),
        ({"receiver": "A", "tow": "L1", "heading": 3}, "one receiver, on all of its data"),
        ({"receivers": "A"}, "Did you mean edits.receiver"),
    ],
)
def test_an_edit_that_matches_nothing_is_an_error(
    pristine_survey, unedited, tmp_path, edit, message
):
    for source in (pristine_survey, unedited[0]):
        with pytest.raises(InputError, match=message):
            gpucsem.process(source, tmp_path / "r", GAMMA | {"edits": [edit]})
        assert not (tmp_path / "r").exists()


def test_later_commands_do_not_pass_over_edits(unedited, tmp_path):
    with pytest.raises(InputError, match="does not apply edits"):
        gpucsem.separate(unedited[0], tmp_path / "u", {"edits": [{"receiver": "A"}]})


def test_edits_as_they_are_typed(tmp_path):
    (tmp_path / "c.toml").write_text("[[edits]]\nreceiver = 12\nstart = 2026-01-01T03:00:00+02:00")
    (edit,) = load_settings(load_settings(tmp_path / "c.toml").model_dump()).edits
    assert (edit.receiver, edit.start.timestamp()) == (["12"], 1767229200)
    assert load_settings(None, ['edits=[{tow="L1"}]']).edits[0].tow == ["L1"]


def test_imported_data_are_edited_by_their_own_times(real_line, tmp_path):
    edit = {"receiver": "01Rx012a", "max_offset": 1000}
    settings = {"edits": [edit], "orientation.method": "gamma"}
    tow = gpucsem.process(real_line, tmp_path / "r", settings)["tows/01Tx002a"].ds
    muted = (tow["flags"] & int(DataFlag.MUTED) > 0).all(["frequency", "component"])
    assert_array_equal(muted, (abs(tow["offset"]) <= 1000) & (tow["receiver"] == "01Rx012a"))
