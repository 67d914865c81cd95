"""Results that are made from results inherit decisions, and name those that cannot act."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpucsem
from gpucsem.errors import InputError
from gpucsem.pipeline.process import step6_orientation
from tests.pipeline.small_line import GAMMA, Runs, findings, on_l1, simulate

MUTE = {"receiver": "A", "min_offset": 3000}


@pytest.fixture(scope="module")
def process(tmp_path_factory):
    return Runs(tmp_path_factory.mktemp("inheritance"))


@pytest.fixture(scope="module")
def survey(process):
    return simulate(process.new_path())


@pytest.fixture(scope="module")
def found(process, survey):
    return process(survey)


def test_corrections_outlast_an_edit_and_can_be_taken_back(process, found):
    corrected = process(found, correct=True)
    edited = process(corrected, {"edits": [MUTE]})
    assert edited["receivers"].attrs == corrected["receivers"].attrs != found["receivers"].attrs
    back = process(edited, {"edits": [], "clock.apply": False, "calibration.apply": False})
    assert_array_equal(on_l1(back), on_l1(found))
    assert "given_easting" not in back["receivers"]


def test_corrections_and_masks_need_no_new_fit(process, found, monkeypatch):
    monkeypatch.delattr(step6_orientation, "calibrate")
    masked = process(found, {"edits": [{"component": "Ey"}]}, correct=True)
    assert masked["receivers"].attrs["clock_applied"]
    with pytest.raises(NameError):
        process(found, {"edits": [MUTE]})


@pytest.mark.parametrize(
    ("key", "value"),
    [("stack.seconds", 200), ("spectra.harmonics", [1]), ("input.max_offset", 1000)],
)
def test_a_setting_of_the_stacking_is_named_and_not_recorded(process, found, caplog, key, value):
    tree = process(found, {key: value})
    (named,) = findings(tree, "settings")
    assert named.startswith(f"Not used: {key}.")
    assert named in caplog.text
    assert tree.attrs["settings"] == found.attrs["settings"]
    assert not findings(process(tree, correct=True), "settings")


def test_one_file_of_settings_serves_every_step(process, survey):
    settings = GAMMA | {"stack.seconds": 100, "input.exclude_receivers": ["C"], "edits": [MUTE]}
    tree = process(process(process(survey, settings, until="stack"), settings), settings)
    separated = gpucsem.separate(tree, process.new_path(), settings, method="plane-wave")
    assert not findings(tree, "settings") + findings(separated, "settings")
    assert separated.attrs["settings"]["stack"]["seconds"] == 100


def test_what_is_given_with_the_stacks_waits_for_their_results(process, survey):
    stacks = process(survey, GAMMA | {"edits": [MUTE]}, until="stack")
    assert "edits" not in stacks.attrs["settings"]
    assert np.isfinite(on_l1(stacks)).all()
    assert_array_equal(on_l1(process(stacks)), on_l1(process(survey, GAMMA | {"edits": [MUTE]})))


def test_a_receiver_that_the_stacks_lack_stays_excluded(process, survey):
    first = process(survey, GAMMA | {"input.exclude_receivers": ["C"]})
    tree = process(first, {"input.exclude_receivers": ["A"]})
    assert tree["receivers/receiver"].values.tolist() == ["B"]
    assert "only the survey can restore" in findings(tree, "settings")[0]


def test_parts_that_no_fit_has_found_are_not_recorded_as_applied(process, survey):
    tree = process(survey, GAMMA, correct=True)
    assert tree.attrs["settings"]["calibration"]["apply"] is False
    assert findings(tree, "settings")[0].startswith("Not used: calibration.apply.")
    fitted = process(tree, {"orientation.method": "joint"})
    assert "gains" in fitted["receivers"].attrs["calibration_applied"]


def test_separate_names_a_setting_that_only_process_can_use(process, found):
    settings = {"clock.apply": True}
    separated = gpucsem.separate(found, process.new_path(), settings, method="plane-wave")
    assert findings(separated, "settings")[0].startswith("Not used: clock.apply.")
    assert separated.attrs["settings"]["clock"]["apply"] is False


def test_finished_results_are_not_taken_for_stacks(process, survey):
    process(survey, GAMMA)
    with pytest.raises(InputError, match="--overwrite"):
        gpucsem.process(survey, process.last, GAMMA, until="stack")


def test_results_without_stacks_take_mutes_but_no_heading(process, found):
    changed = found.copy()
    changed["tows/L1/field"] = 2 * found["tows/L1/field"]
    muted = process(changed, {"edits": [MUTE]})
    is_muted = np.isnan(on_l1(muted))
    assert is_muted[0].any()
    assert not is_muted[1:].any()
    assert_array_equal(on_l1(muted)[~is_muted], 2 * on_l1(found)[~is_muted])
    assert "taken as they were" in findings(muted, "unchecked")[0]
    with pytest.raises(InputError, match="keeps no stacks"):
        process(changed, {"edits": [{"receiver": "A", "heading": 300}]})
