"""Navigation as it is really logged. The truth is a straight tow at 1 m/s on course 63°."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gpucsem.data.track import Place
from gpucsem.errors import InputError, ScreeningError
from gpucsem.screening import Screening
from gpucsem.screening.layout import screen_crs, screen_places
from gpucsem.screening.track import screen_navigation

pytestmark = pytest.mark.quick

START = 1.78e9


def tow(count=600, step=10.0, course=63.0, scatter=0.0, seed=0, origin=(5e5, 6.7e6), start=START):
    random, seconds = np.random.default_rng(seed), step * np.arange(count)
    east, north = np.sin(np.radians(course)), np.cos(np.radians(course))
    return {
        "time": start + seconds,
        "easting": origin[0] + east * seconds + random.normal(0, scatter, count),
        "northing": origin[1] + north * seconds + random.normal(0, scatter, count),
        "depth": 960 + 30 * np.sin(seconds / 700) + random.normal(0, scatter / 5, count),
        "heading": (course + 6 * np.sin(seconds / 900) + random.normal(0, scatter / 3, count))
        % 360,
    }


def then(first, pause=200, shift=(0, 0), **options):
    """Go on with a second line under the same name."""
    end = first["easting"][-1] + shift[0], first["northing"][-1] + shift[1]
    second = tow(origin=end, start=first["time"][-1] + pause, **options)
    return {key: np.append(first[key], second[key]) for key in first}


def screened(fixes, skip=()):
    screening = Screening(skip, quiet=True)
    sifted = screen_navigation(fixes, "Tow L", screening)
    return sifted, [own for own in screening.findings if own.level != "note"]


@settings(max_examples=60)
@given(
    st.sampled_from([1.0, 10.0, 60.0, 300.0]),
    st.floats(0, 360),
    st.floats(0, 12),
    st.integers(0, 99),
    st.booleans(),
)
def test_sound_navigation_raises_no_alarm(step, course, scatter, seed, rounded):
    fixes = tow(int(8000 / step), step, course, scatter, seed)
    present = np.ones(len(fixes["time"]), bool)
    present[len(present) // 2 :][: seed // 4] = False  # a gap
    fixes = {key: (v.round() if rounded else v)[present] for key, v in fixes.items()}
    assert screened(fixes)[1] == []


def test_positions_that_come_less_often_than_rows_keep_their_own_times():
    truth = tow(3000, 1.0)
    held = truth | {k: np.repeat(truth[k][::10], 10) for k in ("easting", "northing")}
    sifted, found = screened(held)
    assert found == []
    assert_array_equal(sifted.fixes["easting"], truth["easting"][sifted.rows])


def test_a_real_halt_is_no_frozen_fix():
    fixes = tow()
    for key in ("easting", "northing"):
        fixes[key] = np.concatenate(
            [fixes[key][:200], np.full(30, fixes[key][199]), fixes[key][200:570]]
        )
    sifted, found = screened(fixes)
    assert (len(sifted.rows), found) == (600, [])


def spoiled(fixes, rows, **changes):
    for key, change in changes.items():
        fixes[key][rows] = change(fixes[key][rows]) if callable(change) else change
    return fixes


@pytest.mark.parametrize("scatter", [0, 4])
@pytest.mark.parametrize(
    ("rows", "changes", "check"),
    [
        (slice(50, 80), {"depth": 9999}, "impossible_values"),
        (slice(0, 3), {"depth": -999.25}, "impossible_values"),
        (slice(300, 330), {"heading": 511}, "impossible_values"),
        (slice(70, 71), {"depth": 0, "heading": 0}, "impossible_values"),
        (slice(70, 75), {"easting": 0, "northing": 0}, "impossible_values"),
        (slice(90, 92), {"northing": np.nan}, "missing_values"),
        (slice(100, 101), {"time": 0}, "stray_times"),
        (slice(100, 104), {"time": lambda t: t + 365 * 86400}, "stray_times"),
        (slice(100, 101), {"time": lambda t: t + 1805}, "jumps"),
        (slice(100, 101), {"easting": lambda e: e + 280}, "jumps"),
        (slice(100, 102), {"northing": lambda n: n - 90}, "jumps"),
        (slice(599, 600), {"northing": lambda n: n + 500}, "jumps"),
        (slice(200, 260), {"easting": lambda e: e - 400}, "jumps"),
        (slice(200, 240), {"depth": lambda d: d + 540}, "jumps"),
        (slice(200, 220), {"heading": lambda h: h + 180}, "jumps"),
    ],
)
def test_isolated_bad_fixes_are_dropped_and_counted(rows, changes, check, scatter):
    sifted, (found,) = screened(spoiled(tow(scatter=scatter), rows, **changes))
    assert_array_equal(sifted.rows, np.delete(np.arange(600), rows))
    assert (found.level, found.check) == ("warning", check)
    assert f"dropped {rows.stop - rows.start} of 600" in found.text


@pytest.mark.parametrize("keys", [("easting", "northing"), ("depth",)])
def test_a_frozen_stretch_is_dropped(keys):
    fixes = tow(scatter=1)
    for key in keys:
        fixes[key][200:230] = fixes[key][199]
    sifted, (found,) = screened(fixes)
    assert_array_equal(sifted.dropped_times, START + 10 * np.arange(200, 230))
    assert "frozen" in found.text


def test_two_fixes_at_one_time():
    fixes = {key: np.insert(values, 51, values[50]) for key, values in tow().items()}
    sifted, found = screened(spoiled(fixes, 51, easting=lambda e: e + 0.3))
    assert (len(sifted.rows), found) == (600, [])
    sifted, (found,) = screened(spoiled(fixes, 51, easting=lambda e: e + 200))
    assert (len(sifted.rows), found.check) == (599, "repeated_times")


def test_a_lasting_jump_puts_the_shorter_side_in_doubt():
    sifted, (found,) = screened(spoiled(tow(), slice(400, None), depth=lambda d: d - 120))
    assert_allclose(sifted.doubtful_spans, [[START + 4000, START + 5990]])
    assert "stays there" in found.text


EVERY = slice(None)


@pytest.mark.parametrize(
    ("fixes", "level", "words"),
    [
        (spoiled(tow(), EVERY, heading=np.radians), "refusal", "radians"),
        (spoiled(tow(course=345), EVERY, heading=np.radians), "refusal", "radians"),
        (spoiled(tow(course=10), EVERY, heading=np.radians), "warning", "radians"),
        (spoiled(tow(course=160), EVERY, heading=lambda h: 90 - h), "refusal", "from east"),
        (spoiled(tow(), EVERY, heading=lambda h: h + 180), "refusal", "aft"),
        (spoiled(tow(), EVERY, heading=lambda h: h + 24), "warning", "magnetic"),
        (spoiled(tow(), EVERY, depth=np.negative), "refusal", "sign"),
        (spoiled(tow(), EVERY, time=lambda t: t // 60 * 60), "refusal", "seconds"),
        (spoiled(tow(), EVERY, time=lambda t: t * 1000), "refusal", "in ms"),
        (spoiled(tow(), slice(300, None), time=lambda t: t - 86400), "refusal", "midnight"),
        (spoiled(tow(), slice(300, None), time=lambda t: t + 1e7), "refusal", "day and month"),
        (
            spoiled(tow(), EVERY, easting=lambda e: e / 1e3, northing=lambda n: n / 1e3),
            "refusal",
            "km",
        ),
        (
            spoiled(tow(), EVERY, easting=lambda e: e * 3.28, northing=lambda n: n * 3.28),
            "warning",
            "feet",
        ),
        (spoiled(tow(), EVERY, easting=5e5, northing=6e6), "warning", "stands still"),
        (then(tow(), course=243), "refusal", "turns by up to 180°.*split"),
        (then(tow(), course=153, pause=10), "refusal", "turns by up to 90°"),
        (then(tow(), shift=(-900, 1800), pause=3000), "refusal", "two lines"),
        (then(tow(), shift=(-5340, -2720), pause=9000), "refusal", "two passes"),
        (then(tow(), course=83, pause=10), "warning", "bends by (19|20)°"),
    ],
)
def test_a_wrong_column_is_named_with_its_cause_and_can_be_overruled(fixes, level, words):
    found = screened(fixes)[1][-1]
    assert found.level == level
    assert re.search(words, found.text)
    for skip in (found.check, f"{found.check}:L", "all"):
        assert found.check not in {own.check for own in screened(fixes, [skip])[1]}
    assert screened(fixes, [f"{found.check}:other"])[1][-1] == found


def test_a_run_out_is_flagged_and_the_line_is_kept():
    fixes = then(tow(), course=140, pause=10, count=90)
    fixes["heading"] = np.convolve(np.pad(fixes["heading"], 15, "edge"), np.ones(31) / 31, "valid")
    sifted, found = screened(fixes)
    assert "turns up to 7" in found[0].text
    start, stop = sifted.doubtful_spans[0] - START
    assert (5400 < start < 6100, stop, found[0].level) == (True, 6890, "warning")


def test_all_refusals_come_at_once():
    screening = Screening()
    screen_navigation(spoiled(tow(), EVERY, heading=np.radians, depth=np.negative), "A", screening)
    screen_navigation(then(tow(), course=243), "B", screening)
    with pytest.raises(ScreeningError, match=r"(?s)A.*depth.*A.*radians.*B.*turns") as raised:
        screening.conclude()
    assert len(raised.value.findings) == 3


@given(
    st.lists(
        st.tuples(*[st.sampled_from([0.0, 1, 63, 511, 960, 9999, 5e5, START, np.nan])] * 5),
        max_size=12,
    )
)
@pytest.mark.filterwarnings("error")
def test_any_rubbish_gives_findings_or_a_message(rows):
    columns = dict(zip(tow(), np.reshape(rows, (-1, 5)).T, strict=True))
    try:
        sifted, _ = screened(columns)
    except InputError:
        return
    assert sifted.refused or (np.diff(sifted.fixes["time"]) > 0).all()


def layout(depths, antenna=lambda depth: depth):
    fixes = spoiled(tow(), EVERY, depth=antenna)
    receivers = {
        f"R{n}": Place(fixes["easting"][100 * n] + 5, fixes["northing"][100 * n], depth)
        for n, depth in enumerate(depths)
    }
    screening = Screening(quiet=True)
    misplaced = screen_places("EPSG:32631", receivers, {"L": screened(fixes)[0]}, screening)
    return misplaced, [(own.level, str(own)) for own in screening.findings]


def test_depths_against_the_seabed():
    assert layout([1000, 1020, 1030]) == (set(), [])
    assert layout([300, 300], lambda depth: 10.0) == (set(), [])  # towed at the surface
    misplaced, ((level, text),) = layout([1000, 100, 1030])
    assert (misplaced, level, text[:11]) == ({"R1"}, "warning", "Receiver R1")
    _, ((level, text),) = layout([1000, 1020], lambda depth: depth / 0.3048)
    assert (level, "in feet" in text) == ("refusal", True)
    _, ((level, text),) = layout([1000, 1020], lambda depth: 35.0)
    assert (level, "altitude" in text) == ("warning", True)


@pytest.mark.parametrize(
    ("crs", "easting", "northing", "words"),
    [
        ("EPSG:32631", 7e5, 6.7e6, None),
        ("EPSG:2193", 1641174, 5627264, None),
        (23031, 5e5, 6.7e6, None),
        ("EPSG:3857", 3e5, 8399738, "measures 1.998 m"),  # 1/cos 60°, on the ellipsoid
        ("EPSG:32631", 6.7e6, 5e5, "swapped"),
        ("EPSG:4326", 5e5, 6.7e6, "metres"),
        ("EPSG:2263", 1e6, 2e5, "metres"),
    ],
)
def test_the_scale_of_the_grid(crs, easting, northing, words):
    screening = Screening(quiet=True)
    screen_crs(crs, np.array([easting]), np.array([northing]), screening)
    assert [words in own.text for own in screening.refusals] == [True] * bool(words)
    assert screening.findings == screening.refusals


@pytest.mark.parametrize(("turn", "words"), [(7, "7.0° to starboard"), (-4, "4.0° to port")])
def test_an_antenna_that_points_clockwise_of_its_course_feathers_to_starboard(turn, words):
    screening = Screening(quiet=True)
    screen_navigation(tow() | {"heading": np.full(600, 63.0 + turn)}, "Tow L", screening)
    assert [finding.text for finding in screening.findings] == [f"the antenna feathers {words}."]


def test_an_antenna_that_swings_is_given_its_range():
    screening = Screening(quiet=True)
    swinging = 63.0 + 5 + 12 * np.sin(np.linspace(0, 4 * np.pi, 600))
    screen_navigation(tow() | {"heading": swinging}, "Tow L", screening)
    assert "swings from -7° to +17°" in screening.findings[0].text
