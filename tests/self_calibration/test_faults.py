import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.flags import DataFlag, ReceiverFlag
from tests.self_calibration.surveys import (
    ALL,
    EAST,
    NORTH,
    doubted,
    field_errors,
    flags_of,
    receivers,
    write_stacks,
)
from tests.support import turn_between

E, H = "Ex Ey", "Hx Hy"
WEST = EAST | {"id": "west", "start": EAST["end"], "end": EAST["start"]}


def processed(folder, *arguments, **options):
    return gpucsem.process(write_stacks(folder / "in", *arguments, **options), folder / "r")


def test_wiring_is_named_flagged_and_undone(tmp_path):
    faulty = receivers(
        {"reversed": ["Ex"]}, {"reversed": ["Hy"]}, {"swapped": ["E"]}, {"reversed": ["Ez"]}, {}
    )
    tree = processed(tmp_path, faulty, [EAST | {"layback": 25}], ALL)
    named = tree["receivers/wiring"].to_series()
    assert named[named != ""].to_dict() == {
        ("R0", "Ex"): "reversed",
        ("R1", "Hy"): "reversed",
        ("R2", "Ex"): "swapped",
        ("R2", "Ey"): "swapped",
        ("R3", "Ez"): "reversed",
    }
    assert turn_between(tree["receivers/heading"], [own["heading"] for own in faulty]).max() < 0.5
    assert doubted(tree) == {"R0": E, "R1": H, "R2": E, "R3": "Ez"}
    corrected = gpucsem.process(tmp_path / "r", tmp_path / "c", correct=True)
    assert not doubted(corrected)
    for name in ("R0", "R1", "R2", "R3"):
        assert field_errors(corrected, "east", name, [1500]).max() < 0.015


def test_the_faulty_field_is_blamed_and_the_sound_one_stays(tmp_path, caplog):
    faulty = receivers(
        {"gains": {"Ex": 0.7}},
        {"gains": {"Hy": 0.75}},
        {"gains": {"Ex": 1e6, "Ey": 1e6}},
        {"gains": {"Hx": 2, "Hy": 2}},
        {"gains": {"Ex": 1.18}},  # as a shallow body might make it
        {},
    )
    tree = processed(tmp_path, faulty)
    assert doubted(tree, bits=DataFlag.DOUBTFUL_CALIBRATION) == {"R0": E, "R1": H, "R2": E, "R3": H}
    assert not doubted(tree, bits=DataFlag.DOUBTFUL_HEADING)
    gain = tree["receivers/gain"]
    for own in faulty:
        for channel, true in own.get("gains", {}).items():
            assert gain.sel(receiver=own["id"], component=channel) == pytest.approx(true, rel=0.04)
    far = [bool(flags & ReceiverFlag.FAR_GAIN) for flags in flags_of(tree)]
    assert far == [False, False, True, True, False, False]
    assert flags_of(tree)[4:] == [ReceiverFlag.E_GAIN, 0]
    assert "from the instrument or the seabed" in caplog.text
    counts = gpucsem.export("mare2dem", tmp_path / "r", tmp_path / "m", receivers=["R0"], min_snr=0)
    kept, flagged = counts["count"].sel(outcome=["kept", "flagged doubtful_calibration"]).values
    assert kept == flagged
    up = gpucsem.separate(tmp_path / "r", tmp_path / "up", method="plane-wave")
    assert doubted(up) == doubted(tree)
    (tow,) = up["tows"].values()
    has_up = tow["up"].notnull().any(["source", "frequency", "component"])
    assert has_up.values.tolist() == [False] * 4 + [True] * 2


@pytest.mark.parametrize(("columns", "blamed"), [(slice(0, 2), E), (slice(2, 4), H)])
def test_the_clock_never_rests_on_a_doubted_field(columns, blamed, tmp_path):
    def spoil_the_phase(tow, arrays):
        arrays["field"][1, ..., columns] *= np.exp(0.4j)

    tree = processed(tmp_path, own := receivers({}, {}, {}), edit=spoil_the_phase)
    assert doubted(tree) == {"R1": blamed}
    assert flags_of(tree)[1] & ReceiverFlag.PHASE_UNEXPLAINED
    assert_allclose(tree["receivers/clock_offset"], [r["clock_offset"] for r in own], atol=5e-4)


def test_a_sensor_that_fails_halfway_is_flagged(tmp_path):
    def fade(tow, arrays):
        arrays["field"][0, arrays["source_easting"] > 5e5 - 200, :, 2:] *= 0.1

    assert doubted(processed(tmp_path, receivers({}, {}), edit=fade)) == {"R0": H}


@pytest.mark.parametrize("gain", [0.5, 1e3])
def test_a_gain_on_which_all_receivers_agree_is_the_tows(gain, tmp_path, caplog):
    tree = processed(tmp_path, receivers({}, {}, {}), [EAST, NORTH | {"gain": gain}])
    assert_allclose(tree["calibration/source_gain"], [1, gain], rtol=0.02)
    assert_allclose(tree["receivers/gain"], 1, atol=0.02)
    assert not any(flags_of(tree))
    assert "Tow north: its receivers agree on a gain of" in caplog.text
    assert (len(doubted(tree, "east")), len(doubted(tree, "north"))) == (0, 3)
    corrected = gpucsem.process(tmp_path / "r", tmp_path / "c", correct=True)
    assert field_errors(corrected, "north", "R2", [1500]).max() < 0.02


def test_a_tow_of_the_wrong_polarity_is_flagged(tmp_path, caplog):
    def flip(tow, arrays):
        arrays["field"] *= -1 if tow == "north" else 1

    tree = processed(tmp_path, own := receivers({}, {}), [EAST, WEST, NORTH], edit=flip)
    assert turn_between(tree["receivers/heading"], [r["heading"] for r in own]).max() < 1
    assert [len(doubted(tree, tow)) for tow in ("east", "west", "north")] == [0, 0, 2]
    assert "Tow north: it contradicts the others" in caplog.text


def test_a_sensor_that_is_dead_on_one_tow_is_flagged(tmp_path):
    def kill(tow, arrays):
        arrays["field"][1, ..., 2:] *= 0.01 if tow == "north" else 1

    line = receivers({"position": [90, 400]}, {"position": [105, 5]}, {"position": [600, 0]})
    tree = processed(tmp_path, line, [EAST, WEST, NORTH], edit=kill)
    assert doubted(tree, "north") == {"R1": H}


def test_galvanic_distortion_drops_no_data(tmp_path):
    def distort(tow, arrays):
        arrays["field"][0, ..., :2] = arrays["field"][0, ..., :2] @ [[1.17, 0.12], [-0.05, 0.9]]

    tree = processed(tmp_path, own := receivers({}, {}), [EAST, NORTH], edit=distort)
    assert flags_of(tree)[0] & ReceiverFlag.E_GAIN
    assert not doubted(tree)
    assert turn_between(tree["receivers/heading"], [r["heading"] for r in own]).max() < 0.5
