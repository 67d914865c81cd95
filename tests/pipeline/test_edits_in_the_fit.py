"""A stated heading or clock constrains the fit, a mask changes nothing else, and no mute clears."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import gpucsem
from gpucsem.flags import DataFlag, ReceiverFlag
from tests.pipeline.small_line import (
    B_CLOCK,
    B_HEADING,
    RATE,
    Runs,
    findings,
    is_doubted,
    on_l1,
    simulate,
)

E, H = ["Ex", "Ey"], ["Hx", "Hy"]


@pytest.fixture(scope="module")
def process(tmp_path_factory):
    return Runs(tmp_path_factory.mktemp("fit"))


@pytest.fixture(scope="module")
def sound(process):
    return process(simulate(process.new_path()))


@pytest.fixture(scope="module")
def corrected(process, sound):
    return process(sound, correct=True)


def inline_ratio(tree, twin):
    """Return the median of B's Ex and Hy over those of its twin: (frequency, component)."""
    where = {"receiver": "B", "component": ["Ex", "Hy"]}
    ratio = on_l1(tree, **where) / on_l1(twin, **where)
    return np.nanmedian(ratio.real, axis=0) + 1j * np.nanmedian(ratio.imag, axis=0)


@pytest.mark.parametrize(("faulty", "other"), [(E, H), (H, E)])
def test_a_compass_tells_which_field_is_reversed(process, corrected, faulty, other):
    edits = [{"receiver": "B", "heading": B_HEADING}]
    tree = process(simulate(process.new_path(), reversed=faulty), {"edits": edits})
    assert tree["receivers/flags"].sel(receiver="B") & int(ReceiverFlag.MISWIRED)
    assert is_doubted(tree, receiver="B", component=faulty).all()
    assert not is_doubted(tree, receiver="B", component=other).any()
    mended = process(tree, correct=True)
    assert not is_doubted(mended).any()
    assert_allclose(inline_ratio(mended, corrected), 1, atol=0.02)


def test_a_stated_clock_is_removed_once(process, sound, corrected):
    edits = [{"receiver": "B", "clock_offset": B_CLOCK}]
    tree = process(sound, {"edits": edits})
    assert not findings(tree, "edited_clock")
    for results in (tree, process(tree, correct=True)):  # the offset is 13° at 0.75 Hz
        assert_allclose(np.angle(inline_ratio(results, corrected), deg=True), 0, atol=1)


def test_a_wrong_clock_widens_errors_and_a_very_wrong_one_flags(process, sound, corrected):
    def edited(offset):
        return process(corrected, {"edits": [{"receiver": "B", "clock_offset": offset}]})

    wrong = edited(B_CLOCK + 0.04)  # 11° at 0.75 Hz
    assert "widens its exported errors" in findings(wrong, "edited_clock")[0]
    options = {"receivers": ["B"], "components": ["Ex"], "frequencies": [0.75], "max_offset": 2000}
    rows = process.exported(wrong, **options).values()
    shares = [float(r["error"]) / np.hypot(float(r["real"]), float(r["imag"])) for r in rows]
    assert np.median(shares) == pytest.approx(np.radians(10.8) / np.sqrt(2), rel=0.1)
    assert not is_doubted(wrong).any()
    assert is_doubted(edited(B_CLOCK + 0.2), receiver="B").all()


def test_a_mask_changes_no_other_value_error_or_verdict(process):
    found = process(simulate(process.new_path(), gains={"Hx": 2, "Hy": 2}))
    assert is_doubted(found, receiver="B", component=H).all()
    masked = process(found, {"edits": [{"component": ["Ex", "Hx"], "side": "in-tow"}]})
    for name in ("field", "sigma", "flags"):
        kept = {"name": name, "component": ["Ey", "Hy"]}
        assert_array_equal(on_l1(masked, **kept), on_l1(found, **kept))
    assert masked["receivers"].to_dataset().equals(found["receivers"].to_dataset())
    assert_array_equal(np.isnan(on_l1(masked, component="Ex"))[..., 0], on_l1(found, "offset") < 0)
    for options in ({}, {"spacing": 400}):
        options |= {"components": ["Ey", "Hy"], "heading_error": 2}
        assert process.exported(masked, **options) == process.exported(found, **options)


def test_muting_the_evidence_keeps_the_doubt(process):
    edits = [{"receiver": "B", "max_offset": 2600}]
    tree = process(simulate(process.new_path(), gains={"Hx": 2, "Hy": 2}), {"edits": edits})
    is_left = np.isfinite(on_l1(tree, receiver="B", component="Hy"))
    assert is_left.any()
    assert is_doubted(tree, receiver="B", component="Hy")[is_left].all()
    assert not is_doubted(tree, receiver=["A", "C"]).any()


def test_muting_a_sound_receiver_says_what_was_not_checked(process, sound):
    tree = process(sound, {"edits": [{"receiver": "B", "max_offset": 2600}]})
    assert "too little near the antenna" in findings(tree, "unchecked")[0]


@pytest.mark.parametrize("lasts", [False, True])
def test_a_muted_fault_casts_doubt_only_if_it_lasts(process, lasts):
    """B's polarity flips as the antenna leaves, for five minutes or for good."""
    survey = simulate(process.new_path())
    recorded = zarr.open_group(survey / "receivers/B", mode="r+")
    start, minute = np.datetime64(recorded.attrs["start_time"][:19]), 60
    first, last = 36 * minute, 41 * minute
    for channel in (*E, *H):
        recorded[channel][first * RATE : None if lasts else last * RATE] *= -1
    unedited = process(survey)
    assert is_doubted(unedited, receiver="B").any()
    edit = {"receiver": "B", "start": str(start + first - 30), "end": str(start + last + 30)}
    tree = process(unedited, {"edits": [edit]})
    is_later = tree["tows/L1/time"].values > start + last + 2 * minute
    is_timed_wrong = on_l1(tree, "flags", receiver="B") & int(DataFlag.DOUBTFUL_TIMING) > 0
    assert is_timed_wrong[is_later].all() == is_timed_wrong[is_later].any() == lasts
    assert bool(findings(tree, "phase_steps")) == lasts
    assert findings(gpucsem.open_results(process.last / "stacks"), "phase_steps")
