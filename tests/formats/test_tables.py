import contextlib
from datetime import UTC, datetime

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gpucsem.errors import InputError
from gpucsem.formats import cells
from gpucsem.formats.calibration import read_calibration
from gpucsem.formats.navigation import read_navigation
from gpucsem.formats.table import TableOptions
from gpucsem.location import Location
from tests.support import in_memory

CLEAN = """time,easting,northing,depth,heading,tow
2026-01-31T14:05:00Z,500000.5,6700000.25,960.125,63.5,L1
2026-01-31T14:05:10.5Z,500010.5,6700005.25,961,64,L1
"""
START = datetime(2026, 1, 31, 14, 5, tzinfo=UTC).timestamp()
EXPECTED = [
    [START, START + 10.5],
    [500000.5, 500010.5],
    [6700000.25, 6700005.25],
    [960.125, 961],
    [63.5, 64],
]


def navigation(text, encoding="utf-8", crs="EPSG:32631", **options):
    found = read_navigation(in_memory(text.encode(encoding)), crs, TableOptions(**options))
    return np.array(list(found.fixes.values()))


def dated(day):
    return CLEAN.replace("2026-01-31T", day).replace("Z", "")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.upper(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", "\r"),
        "sep=,\n" + CLEAN,
        "Depth and heading of the antenna,,,\n\n" + CLEAN.replace("\n", "\n,,,,,\n\n"),
        "# " + CLEAN + "# the end\n",
        CLEAN + CLEAN,
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("depth,heading", "Depth (m),Heading [°]").replace("time", "Time (UTC)"),
        CLEAN.replace("depth", "depth_km").replace("960.125", "0.960125").replace("961", "0.961"),
        CLEAN.replace("tow\n", "tow\nUTC,m,m,m,deg,\n"),
        CLEAN.replace("6700000.25", '"6,700,000.25"'),
        CLEAN.replace("6700000.25", "6\u202f700\u202f000.25"),
        CLEAN + "2026-01-31T14:06:00Z,,,,,L1\n",
        CLEAN.replace("tow\n", "tow,remark\n").replace("L1\n", 'L1,"two\nlines"\n'),
        dated("31.01.2026 "),
        dated("1/31/2026 "),
        dated("31-Jan-2026 "),
        dated("2026/1/31 "),
        dated("2026:031:"),
        dated("January 31st 2026 "),
        dated("2026-01-31,").replace("time", "date,time"),
        CLEAN.replace("T14", "T15").replace("Z", "+01:00"),
        CLEAN.replace("T14", " 2").replace("Z", " PM"),
        CLEAN.replace("2026-01-31T14:05:00Z", f"{START:.0f}"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_however_it_was_saved(text, encoding):
    assert_allclose(navigation(text, encoding), EXPECTED, rtol=1e-14)


def test_a_code_page_matters_only_in_what_is_kept():
    assert_allclose(
        navigation("Måling\n" + CLEAN.replace("heading", "heading (°)"), "cp1252"), EXPECTED
    )
    data = in_memory(CLEAN.replace("L1", "Ø1").encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2.*tables\.encoding"):
        read_navigation(data, None, TableOptions())
    assert read_navigation(data, None, TableOptions(encoding="cp1252")).tows[0] == "Ø1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dated("01/02/2026 "), "line 2.*ambiguous date"),
        (dated("31/01/26 "), "ambiguous date"),
        (CLEAN.replace("960.125", '"960,125"'), "line 2: depth '960,125' could be"),
        (CLEAN.replace("960.125", "960,125"), "line 2 has 7 cells"),
        (CLEAN.replace("depth", "depth (fathoms)"), "unit 'fathoms'"),
        (CLEAN.replace("time", "time (local)"), "unit 'local'"),
        (CLEAN.replace("Z", " CET"), "UTC"),
        (CLEAN.replace("2026-01-31T14:05:00Z", "46053.587"), "neither Unix seconds"),
        (CLEAN.replace("961", "-961"), "line 3: depth"),
        (CLEAN.replace(",64,", ",-999,"), "heading"),
        (CLEAN.replace(":10.5", ":00"), "seconds"),
        (CLEAN.replace("6700005.25", "0"), "too far"),
        (CLEAN.replace("northing", "y"), "lacks the column northing"),
        (CLEAN.replace("heading", "Depth"), "both depth and Depth"),
        ("", "no header"),
        (CLEAN.partition("\n")[0], "no rows"),
        ("PK\3\4\0\0a", "not a text file"),
        ("x" * 20000, "a line of over"),
        (CLEAN + '"', "never closed"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(text, message):
    with pytest.raises(InputError, match=message):
        navigation(text)


def test_options_settle_what_is_ambiguous():
    assert navigation(dated("01/02/2026 "), date_order="dmy")[0, 0] == START + 86400
    assert navigation(CLEAN.replace("960.125", '"1,250"'), decimal=".")[3, 0] == 1250


def test_latitude_longitude_and_true_north():
    text = """time;Lat;Lon;depth;true heading
    2026-01-31 14:05:00;60° 30' 00" N;005 00,000 E;900;10
    2026-01-31 14:15:00;60,51;5;900;10"""
    _, easting, northing, _, heading = navigation(text)
    expected = pyproj.Proj(proj="utm", zone=31, ellps="WGS84")([5, 5], [60.5, 60.51])
    assert_allclose([easting, northing], expected, atol=1e-3, rtol=0)
    meridian = np.degrees(np.arctan2(np.diff(easting), np.diff(northing)))[0]
    assert_allclose(heading, 10 + meridian, atol=1e-3)
    for crs, message in ((None, "--crs"), ("EPSG:2193", "far outside"), ("EPSG:4326", "projected")):
        with pytest.raises(InputError, match=message):
            navigation(text, crs=crs)


@given(
    st.floats(-1e9, 1e9), st.sampled_from(["{:.2f}", "{:,.2f}", "{:.6e}", "{!r}"]), st.booleans()
)
def test_any_number_is_read_or_refused(value, form, european):
    text = form.format(value)
    spelled = text.translate(str.maketrans(".,", ",.")) if european else text
    try:
        assert cells.number(spelled, cells.decimal_marks([spelled])) == float(text.replace(",", ""))
    except ValueError:
        assert spelled[-4] == ","


@given(
    st.datetimes(datetime(1980, 1, 1), datetime(2068, 1, 1)),
    st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%A, %B %d, %Y", "%Y-%j", "%d/%m/%Y", "%m/%d/%Y"]),
    st.sampled_from([" %H:%M:%S.%f", " %I:%M:%S.%f %p"]),
)
def test_any_time_is_read_or_refused(time, date, clock):
    text, expected = time.strftime(date + clock), time.replace(tzinfo=UTC).timestamp()
    if "/" in date and time.month != time.day <= 12:
        with pytest.raises(ValueError, match="ambiguous"):
            cells.moment(text, cells.date_order([text]), set())
    else:
        found = cells.moment(text, cells.date_order([text]), set())
        assert found == pytest.approx(expected, abs=1e-6, rel=0)


@given(
    st.integers(0, len(CLEAN)), st.integers(0, 9), st.text('",;.\n\t-e9:/ (#²٣\ufffd', max_size=6)
)
def test_a_damaged_table_gives_a_message_or_numbers(at, lost, noise):
    with contextlib.suppress(InputError):
        assert np.isfinite(navigation(CLEAN[:at] + noise + CLEAN[at + lost :])).all()
    coil = "f,amplitude (V/nT),phase (deg)\n0.1,0.142,61.8\n1,0.296,10.6\n"
    with contextlib.suppress(InputError):
        damaged = coil[: at // 3] + noise + coil[at // 3 + lost :]
        assert min(read_calibration(in_memory(damaged.encode()), "H")["amplitude"]) > 0


@pytest.mark.parametrize(
    ("name", "stated", "rows", "hertz", "value"),
    [
        ("bf4_9819.csv", ["H"], 45, 1, 0.296 * np.exp(1j * np.radians(10.6))),
        ("2254.csv", ["H", "mV/nT"], 48, 1, 0.0936493 + 0.0232553j),
        (
            "MTX893CHOPON.txt",
            ["H", "V/(nT Hz)", "amplitude degrees"],
            67,
            10,
            0.7667 * np.exp(1j * np.radians(22.474)),
        ),
        (
            "LEMI-424_N131_Bx.rsp",
            ["E", "V/V", "amplitude degrees"],
            75,
            0.5,
            0.810391 * np.exp(-1j * np.radians(6.017826)),
        ),
    ],
)
def test_spot_values_of_real_calibrations(field_data, name, stated, rows, hertz, value):
    table = read_calibration(Location(field_data / "calibration" / name), *stated)
    at = table["frequency"].index(hertz)
    assert len(table["frequency"]) == rows
    assert table["amplitude"][at] * np.exp(1j * np.radians(table["phase"][at])) == pytest.approx(
        value
    )


@pytest.mark.parametrize(
    ("text", "stated", "message"),
    [
        ("1 2 3\n4 5 6", ["V/nT"], "no header"),
        ("f,re,im\n1,2,3", [], "names no unit"),
        ("f,amp [V/nT],phase [deg]\n1,2,3", ["mV/nT"], "is in V/nT, not mV/nT"),
        ("f,amp,phase\n1,2,1.5", ["V/nT"], "degrees or radians"),
        ("f,re,im\n1,2,3", ["V/V"], "no unit of an H"),
        ("f,re,im\n1,2,3\n1,2,4", ["V/nT"], "two responses"),
    ],
)
def test_a_calibration_is_never_guessed(text, stated, message):
    with pytest.raises(InputError, match=message):
        read_calibration(in_memory(text.encode()), "H", *stated)


def test_a_table_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(2**28)
    with pytest.raises(InputError, match="limit of 128 MiB"):
        read_navigation(Location(tmp_path / "big.csv"), None, TableOptions())
