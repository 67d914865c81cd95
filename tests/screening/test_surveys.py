"""Surveys with one fault each: whatever comes out without a flag must be as from the sound one."""

import json
import re
import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import gpucsem
from gpucsem.cli import main
from gpucsem.errors import ScreeningError, SettingsError
from gpucsem.flags import DataFlag
from tests.support import files_of, offsets, scenario

CHANNELS, RATE = ("Ex", "Ey", "Hx", "Hy"), 62.5
HARMONICS = {"spectra.harmonics": [1, 3, 7]}


def stacks(survey, **settings):
    out = survey.with_name("stacks")
    return gpucsem.process(survey, out, HARMONICS | settings, until="stack", overwrite=True)


@pytest.fixture(scope="module")
def sound(pristine_survey, tmp_path_factory):
    return stacks(shutil.copytree(pristine_survey, tmp_path_factory.mktemp("sound") / "s"))


def warnings_of(tree):
    found = [own for own in tree.attrs["findings"] if own["level"] != "note"]
    return "\n".join("[{check}] {subject}: {text}".format(**own) for own in found)


def assert_right_or_flagged(tree, sound, least_kept):
    """`least_kept` is each receiver's share of stacks that must be left without a flag."""
    found, truth = tree["tows/L1"].ds, sound["tows/L1"].ds
    clear = (found["flags"].values & ~np.uint32(DataFlag.OUTLIERS) == 0) & np.isfinite(
        found["field"].values
    )
    size = np.abs(truth["field"].values).reshape(*clear.shape[:3], 2, 2).max(axis=-1).repeat(2, -1)
    allowed = 0.01 * size + 6 * np.hypot(truth["sigma"].values, found["sigma"].values)
    assert not (clear & (np.abs(found["field"].values - truth["field"].values) > allowed)).any()
    assert (clear.mean(axis=(1, 2, 3)) >= least_kept).all()


def rewrite(survey, path, change):
    old = zarr.open_array(survey / path)
    zarr.create_array(
        survey / path,
        data=change(old[:]),
        attributes=dict(old.attrs) | {"all_chunks_stored": False},
        overwrite=True,
        config={"write_empty_chunks": True},
    )


def rewrite_receiver(survey, change, name="A"):
    for channel in CHANNELS:
        rewrite(survey, f"receivers/{name}/{channel}", change)


def restate(survey, path, **attributes):
    zarr.open(survey / path, mode="r+").attrs.update(attributes)


def make_nominal(survey, period=4.0):
    tow = zarr.open_group(survey / "tows/L1")
    start = tow["current"].attrs["start_time"]
    del tow["current"]
    tow.create_array("amplitude", data=np.full(tow["time"].shape, 1000.0))
    tow.attrs.update(waveform="D", waveform_start=start, period=period)


def test_a_sound_survey_raises_no_alarm(sound, survey, caplog):
    caplog.set_level("INFO")
    make_nominal(survey)
    assert warnings_of(sound) == warnings_of(stacks(survey)) == ""
    assert "outliers" not in caplog.text
    assert gpucsem.check(survey)["level"].values.tolist() == ["note"]


GAP = np.arange(int(2000 * RATE), int(2300 * RATE))


def bridged(bridge, dtype=None):
    def change(counts):
        counts = counts.astype(dtype or counts.dtype)
        values = bridge(np.delete(np.arange(len(counts)), GAP), np.delete(counts, GAP))
        counts[GAP] = values if dtype else np.rint(values)
        return counts

    return change


def line(kept, values):
    return np.interp(GAP, kept, values)


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (bridged(line), "made_up_samples"),
        (bridged(line, np.float32), "made_up_samples"),
        (
            bridged(lambda kept, values: CubicSpline(kept[::97], values[::97])(GAP)),
            "made_up_samples",
        ),
        (
            bridged(lambda *known: line(*known) + np.random.default_rng(0).normal(0, 5, len(GAP))),
            "lost_signal",
        ),
    ],
)
def test_a_gap_that_was_filled_in(survey, sound, change, check):
    rewrite_receiver(survey, change)
    tree = stacks(survey)
    assert re.fullmatch(rf"\[{check}\] Receiver A: .*gap.*filled in.*", warnings_of(tree))
    assert_right_or_flagged(tree, sound, [0.9, 0.99])
    assert warnings_of(stacks(survey, **{"screening.skip": ["all"]})) == ""


@pytest.mark.parametrize(
    ("second", "count"), [(1900, 10), (3520, 25), (4100, 10), (5000, -2), (4700, 125)]
)
def test_lost_samples(survey, sound, second, count):
    at = int(second * RATE)
    rewrite_receiver(survey, lambda x: np.concatenate([x[:at], x[at + count :], x[-200:]]))
    tree = stacks(survey)
    found = re.fullmatch(r"\[phase_steps\] Receiver A: .* as if (\d+) samples.*", warnings_of(tree))
    assert abs(int(found[1]) - abs(count)) <= 1
    assert_right_or_flagged(tree, sound, [0.2, 0.99])


def test_a_step_that_all_receivers_share_is_the_transmitters(survey, sound):
    rewrite(survey, "tows/L1/current", lambda x: np.append(x[:250000], np.roll(x[250000:], 7)))
    tree = stacks(survey)
    assert re.fullmatch(
        r"\[phase_steps\] Tow L1: .* -1(39|40|41) ms .* 2 receivers.*", warnings_of(tree)
    )
    assert_right_or_flagged(tree, sound, 0.65)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (62.0, "about 62.5 Hz, not 62,"),
        (50.0, "about 62.5 Hz"),
        (62.497, r"\+48 ppm .* seems to be 62\.5 Hz"),
    ],
)
def test_a_wrong_sample_rate(survey, sound, rate, words):
    restate(survey, "receivers/A", sample_rate=rate)
    tree = stacks(survey)
    assert re.fullmatch(rf"\[\w+\] Receiver A: .*{words}.*", warnings_of(tree))
    assert_right_or_flagged(tree, sound, [0, 0.99])


def test_a_nominal_period_that_is_50_ppm_off(survey):
    make_nominal(survey, 4.0002)
    tree = stacks(survey)
    found = re.fullmatch(r"\[phase_ramps\] Tow L1: .* seems to be ([\d.]+) s.*", warnings_of(tree))
    assert float(found[1]) == pytest.approx(4, abs=2e-5)
    assert (tree["tows/L1/flags"] & int(DataFlag.DOUBTFUL_TIMING)).all()


def test_a_source_that_was_off_under_a_nominal_waveform(survey, sound):
    make_nominal(survey)
    for name in "AB":
        rewrite_receiver(
            survey,
            bridged(lambda _, x: np.random.default_rng(1).normal(x.mean(), 5, len(GAP))),
            name,
        )
    tree = stacks(survey)
    assert re.fullmatch(r"\[lost_signal\] Tow L1: .*source off.*", warnings_of(tree))
    assert (tree["tows/L1/flags"][:, 33:37] & int(DataFlag.DOUBTFUL_SIGNAL)).all()


@pytest.mark.parametrize("stated", [2.0, 6.0, 4.04, 1.0])
def test_a_current_that_does_not_repeat_at_its_period(survey, stated):
    restate(survey, "tows/L1", period=stated)
    with pytest.raises(ScreeningError, match=f"repeats every 4 s, and not .* {stated:g} s"):
        stacks(survey, **{"spectra.harmonics": [1]})
    assert not survey.with_name("stacks").exists()


def test_a_whole_multiple_of_the_period_is_right(survey):
    restate(survey, "tows/L1", period=8.0)
    assert warnings_of(stacks(survey, **{"spectra.harmonics": [2, 6]})) == ""


def checks(*pairs):
    start = datetime(2026, 1, 1, 1, tzinfo=UTC)
    return [{"time": (start + timedelta(day)).isoformat(), "offset": s} for day, s in pairs]


def test_the_clock_runs_from_each_check_to_the_next(survey, sound):
    """B is 30 ms fast at the tow. A line through the checks would say 13 ms."""
    restate(survey, "receivers/B", clock_checks=checks((-9, 0), (0, 0.03), (9, 0.01)))
    tree = stacks(survey)
    assert "miss a steady drift by 25 ms" in warnings_of(tree)
    truth = sound["tows/L1/field"] * np.exp(-2j * np.pi * sound["tows/L1/frequency"] * 0.03)
    near = (offsets(tree, "L1", "B") > 500) & (offsets(tree, "L1", "B") < 1200)
    assert_allclose(tree["tows/L1/field"][1, near, :, 0], truth[1, near, :, 0], rtol=5e-3)


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ([(-3, 0.001), (4, 0.02)], None),
        ([(-3, 0.001), (-2.999, 0.002), (4, 0.0201), (4.001, 0.0199)], None),
        ([(-3, 2.0), (4, 14.0)], "in ms"),
        ([(-368, 0.0), (4, 0.04)], "dated 368 days"),
    ],
)
def test_clock_checks_that_look_mistyped(survey, pairs, words):
    restate(survey, "receivers/B", clock_checks=checks(*pairs))
    found = gpucsem.check(survey)
    texts = found["text"].values[found["check"] == "clock_checks"]
    assert [words in text for text in texts] == [True] * bool(words)


def test_bad_fixes_flag_what_they_touch_and_move_nothing(survey, sound):
    rewrite(survey, "tows/L1/depth", lambda z: np.where(np.arange(len(z)) // 30 == 5, 9999, z))
    rewrite(survey, "tows/L1/easting", lambda e: e + 280 * (np.arange(len(e)) == 400))
    rewrite(survey, "tows/L1/time", lambda t: t * (np.arange(len(t)) != 500))
    tree = stacks(survey)
    assert len(warnings_of(tree).splitlines()) == 3
    for key in ("source_depth", "source_easting"):
        assert_allclose(tree["tows/L1"][key], sound["tows/L1"][key], rtol=0, atol=0.01)
    flags = tree["tows/L1/flags"].values[0, :, 0, 0]
    assert np.flatnonzero(flags & DataFlag.DROPPED_FIX).tolist() == [24, 25, 26, 27, 28, 29, 66]
    assert np.isnan(tree["tows/L1/field"][:, 25:29]).all()


def test_a_receiver_above_the_antenna_and_one_that_misses_every_tow(wide_survey, tmp_path):
    survey = shutil.copytree(wide_survey, tmp_path / "s")
    restate(survey, "receivers/B", depth=100)
    restate(survey, "receivers/C", start_time="2025-01-01T00:00:00Z")
    tree = stacks(survey)
    assert re.fullmatch(
        r"\[seabed\] Receiver B.*\n.*Receiver C.*misses every tow.*", warnings_of(tree)
    )
    doubted = (tree["tows/L2/flags"] & int(DataFlag.DOUBTFUL_NAVIGATION)).values.all(axis=(1, 2, 3))
    assert doubted.tolist() == [False, True, False, False]


def test_check_lists_everything_and_writes_nothing(survey, capsys):
    rewrite(survey, "tows/L1/heading", np.radians)
    rewrite(survey, "tows/L1/depth", lambda z: np.where(np.arange(len(z)) == 9, -999, z))
    rewrite_receiver(survey, bridged(line))
    restate(survey, "", crs="EPSG:3857")
    before = files_of(survey.parent)
    with pytest.raises(SystemExit, match="1"):
        main(["check", str(survey), "--json"])
    found = [(own["level"], own["check"]) for own in json.loads(capsys.readouterr().out)]
    assert found == [
        ("refusal", "feathering"),
        ("refusal", "crs_scale"),
        ("warning", "impossible_values"),
        ("warning", "made_up_samples"),
    ]
    with pytest.raises(SystemExit, match="0"):
        main(["check", str(survey), "--set", "screening.skip=[feathering:L1,crs_scale]"])
    assert capsys.readouterr().out.endswith("Found 2 warnings.\n")
    assert files_of(survey.parent) == before
    with pytest.raises(SettingsError, match=r"screening\.skip.*impossible_values"):
        gpucsem.check(survey, {"screening.skip": ["fethering"]})


def test_findings_are_kept_and_lead_the_report(survey, tmp_path):
    rewrite_receiver(survey, bridged(line), "B")
    gpucsem.process(survey, tmp_path / "r", HARMONICS, until="stack")
    gpucsem.process(survey, tmp_path / "r", HARMONICS)  # which reuses the stacks
    gpucsem.separate(tmp_path / "r", tmp_path / "u", method="plane-wave")
    gpucsem.write_report(tmp_path / "u", tmp_path / "page.html")
    first = re.search(r"Needs attention.*?<li.*?</li>", (tmp_path / "page.html").read_text(), re.S)
    assert "Receiver B: in 6 stacks" in first[0]
    gpucsem.export("mare2dem", tmp_path / "u", tmp_path / "m")
    assert "! Warning: Receiver B: in 6 stacks" in (tmp_path / "m").read_text()


def test_arrays_are_screened_as_they_are_built(tmp_path, caplog):
    seconds = np.arange(0, 2000, 10.0)
    fixes = {"time": 1767225600 + seconds, "easting": seconds, "northing": 0, "depth": 960}
    fixes |= {"heading": np.pi / 2, "amplitude": 1000}
    clock = {"start_time": "2026-01-01T00:00:00Z"}
    for name, settings in (("a", None), ("b", {"screening.skip": ["feathering"]})):
        with gpucsem.build_survey(
            tmp_path / name, water_conductivity=3, settings=settings
        ) as built:
            samples = {"Ex": np.random.default_rng(0).normal(size=40000)}
            place = {"easting": 900, "northing": 0, "depth": 1000, "sample_rate": 20}
            built.add_receiver("A", samples, {"Ex": 1.0}, **place, **clock)
            built.add_tow("L", fixes, dipole_length=250, period=4, waveform="D", **clock)
    assert caplog.text.count("in radians") == 1
    with pytest.raises(ScreeningError, match="in radians"):
        stacks(tmp_path / "a")
    assert stacks(tmp_path / "b").attrs["screening_skip"] == ["feathering"]


def test_a_current_in_kiloamperes_is_blamed_on_the_tow(survey, tmp_path, caplog):
    rewrite(survey, "tows/L1/current", lambda amperes: amperes / 1000)
    tree = gpucsem.process(survey, tmp_path / "r", HARMONICS)
    assert re.search(r"Tow L1: its receivers agree on a gain of (1e\+03|99\d)", caplog.text)
    assert (tree["tows/L1/flags"] & int(DataFlag.DOUBTFUL_CALIBRATION)).all()


def test_a_magnetic_heading_shows_in_the_data(tmp_path, caplog):
    model = scenario(reach=2000)
    model["tows"][0]["heading_bias"] = 11
    gpucsem.simulate_survey(model, tmp_path / "s")
    gpucsem.process(tmp_path / "s", tmp_path / "r")
    assert re.search(r"antenna \+1[01]\.\d° from its logged heading. Is that magnetic", caplog.text)


def test_real_data_raise_no_false_alarm(field_data, real_line):
    for store in (real_line.with_name("in"), field_data / "sample/survey.zarr"):
        assert set(gpucsem.check(store)["level"].values) == {"note"}
    found = gpucsem.check(real_line)
    warned_of = found["subject"].values[found["level"].values != "note"]
    assert set(warned_of) == {"Receiver 01Rx014a", "Receiver 01Rx027a"}  # whose H is faulty
