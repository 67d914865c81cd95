"""Whatever stands in a table, a workbook or a logbook is used, or is named."""

import logging
import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.cli import main
from gpucsem.errors import InputError
from gpucsem.formats.calibration import read_calibration
from gpucsem.formats.cast import read_cast
from gpucsem.formats.navigation import read_fixes
from gpucsem.formats.table import TableOptions
from gpucsem.location import Location
from tests.formats.cruise import BOOK, START, Cruise, fixes, receivers
from tests.support import in_memory

SECONDS = 10.0 * np.arange(60)
PLACE = ["easting", "northing"]


@pytest.fixture
def cruise(tmp_path):
    return Cruise(tmp_path)


def assert_true_track(track):
    assert_allclose(track["time"], START + SECONDS, rtol=0, atol=1e-3)
    assert_allclose(track["easting"], 500000 + SECONDS, rtol=0, atol=0.01)
    for key, value in {"northing": 6700000, "depth": 960, "heading": 92}.items():
        assert_allclose(track[key], value, rtol=0, atol=0.01)


def test_a_plain_cruise_raises_nothing(cruise):
    assert_true_track(cruise.track())
    assert not cruise.said["warning"]
    assert cruise.said["note"].count("\n") == 1  # its feathering


def test_unknown_items_are_stored_whatever_the_level_of_the_log(cruise, caplog):
    caplog.set_level(logging.ERROR, "gpucsem")
    cruise.write(navigation=fixes(speed=1, layback=300), receivers=receivers(serial=7, ex_gian=2))
    cruise.read()
    gpucsem.ingest_scripps(cruise.folder / "book.toml", cruise.folder / "survey")
    stored = gpucsem.check(cruise.folder / "survey")
    levels = dict(zip(stored["text"].values.tolist(), stored["level"].values, strict=True))
    expected = {"speed": "note", "serial": "note", "layback": "warning", "as ex_gain?": "warning"}
    for word, level in expected.items():
        assert [levels[text] for text in levels if word in text] == [level]


def test_the_small_tables_name_their_unknown_columns(cruise, caplog):
    caplog.set_level(logging.INFO)
    read_cast(in_memory(b"depth,conductivity,oxygen\n0,4,1\n100,3,1\n"))
    read_calibration(in_memory(b"f,amplitude (V/nT),phase (deg),coherence\n1,2,30,1\n"), "H")
    assert "columns oxygen" in caplog.text
    assert "columns coherence" in caplog.text
    cruise.write(current=pd.DataFrame({"time": START + SECONDS, "current": 1.0, "volts": 3}))
    cruise.read('current = "current.csv"')
    assert "columns volts" in cruise.said["note"]
    assert "amplitude, waveform, waveform_start cannot act" in cruise.said["note"]


@pytest.mark.parametrize(
    ("more", "level", "message"),
    [
        ("amperes_per_count = 0.1", "warning", "amperes_per_count cannot act"),
        ("transitions = [0.05, 0.15]", "warning", "waveform cannot act"),
        ("[tows.1]\nsnaps = true", "warning", "[tows.1]: snaps cannot act"),
        ('[channels]\ne1 = "Ex"', "warning", "[channels] does nothing"),
        ('[[calibrations]]\nfiles = "coil*"', "warning", "acts on no table"),
        ('[columns]\namplitude = "Strom"', "refusal", "'Strom' for amplitude, and no table has"),
        ('[columns]\nheading = "Gyro"', "refusal", "'Gyro' for heading, and no table has"),
        ("[columns.navigation]\ndip = {sign = -1}", "warning", "no column dip"),
        ("[columns.current]\ntime = {shift = 1}", "warning", "[columns.current] does nothing"),
        ('[columns.navigation]\ndepth = {zone = "+01:00"}', "warning", "gives zone for depth"),
        ("[columns]\ndepth = {shift = 2}", "warning", 'and on "depth" of the receivers'),
    ],
)
def test_what_a_logbook_says_in_vain(cruise, more, level, message):
    cruise.read(more)
    assert message in cruise.said[level]


def test_a_known_column_that_cannot_act(cruise):
    cruise.write(receivers=receivers(e_azimuth=10, hz_gain=1))
    cruise.read()
    assert "columns e_azimuth do not act" in cruise.said["warning"]
    assert "hz_gain" in cruise.said["note"]


def test_a_rule_stays_with_the_column_that_it_names(cruise):
    cruise.write(
        navigation=fixes(time=START + SECONDS + 18).rename(columns={"time": "GPS"}),
        current=pd.DataFrame({"time (UTC)": START + SECONDS, "current": 1.0}),
    )
    raw = cruise.read('current = "current.csv"\n[columns]\ntime = {name = "GPS", shift = -18}')
    assert_true_track(raw.tows["1"]["navigation"])
    assert pd.Timestamp(raw.tows["1"]["start_time"]).timestamp() == pytest.approx(START, abs=1e-3)
    assert 'its shift is not applied to "time (UTC)"' in cruise.said["warning"]


def test_as_laid_wins_over_a_fuller_plan(cruise):
    planned = receivers(easting=[500000.0, 500500.0], heading=0)
    cruise.workbook("receivers", {"Planned": planned, "As laid": receivers(), "Crew": [["Ann"]]})
    assert cruise.read().receivers["A"]["easting"] == 500100
    assert 'took the sheet "As laid", and not "Planned"' in cruise.said["warning"]
    assert "not in Crew" in cruise.said["note"]
    cruise.book = cruise.book.replace(".xlsx", ".xlsx#Planned")
    assert cruise.read().receivers["A"]["easting"] == 500000
    assert not cruise.said["warning"]


def test_a_sheet_for_each_tow_and_a_tow_over_two(cruise):
    sheets = {"L2": fixes(1000, dip=1.0), "L1": fixes(count=30), "L1 cont": fixes(300, 30)}
    cruise.workbook("navigation", sheets | {"L2 raw": fixes(1000)})
    tows = cruise.read().tows
    assert list(tows) == ["L1", "L2"]
    assert_true_track(tows["L1"]["navigation"])
    assert "dip" in tows["L2"]["navigation"].keys() - tows["L1"]["navigation"].keys()
    assert 'and not "L2 raw"' in cruise.said["warning"]
    cut = cruise.read("[tows.West]\nend = 2026-01-01T00:10:00Z").tows
    assert list(cut) == ["West"]


def ship_and_antenna():
    true = fixes()
    longitude, latitude = pyproj.Proj("EPSG:32631")(true.easting, true.northing, inverse=True)
    columns = [true.time, true.easting + 900, true.northing, latitude, longitude, true.depth]
    return [
        ["Time", "Vessel", None, "Antenna", None, None, None],
        [None, "Easting", "Northing", "Lat", "Lon", "Depth", "Heading"],
        *map(list, zip(*columns, true.heading, strict=True)),
    ]


def test_titles_in_two_rows_tell_the_antenna_from_the_ship(cruise):
    cruise.write(navigation=pd.DataFrame(ship_and_antenna()).to_csv(index=False, header=False))
    assert_true_track(cruise.track())
    assert "Vessel Easting" in cruise.said["note"]
    rows = ship_and_antenna()
    rows.insert(2, [None, "m", "m", "deg", "deg", "m", "deg"])
    cruise.workbook("navigation", {"Nav": rows}, ["A1:A3", "B1:C1", "D1:G1"])
    assert_true_track(cruise.track())
    assert not cruise.said["warning"]


def test_merged_cells_give_their_value_to_all(cruise):
    cruise.workbook("receivers", {"R": receivers(e_gain=[500.0, None], gain=1)}, ["G2:G3"])
    scales = [receiver["channels"]["Ex"]["scale"] for receiver in cruise.read().receivers.values()]
    assert_allclose(scales, 2.5 / 6291455 / 500 / 10)


@pytest.mark.parametrize(("cell", "cause"), [("=1840/2", "formula"), ("#N/A", "#N/A")])
def test_no_default_stands_in_for_a_cell_that_has_lost_its_value(cruise, cell, cause):
    cruise.workbook("navigation", {"Nav": fixes(amplitude=cell)})
    cruise.workbook("receivers", {"R": receivers(ex_gain=[5, cell], ez_gain=cell)})
    cruise.read()
    of_tow, of_receiver = cruise.said["refusal"].splitlines()
    assert "every amplitude is" in of_tow
    assert "line 3: ex_gain is" in of_receiver
    assert cause in of_tow
    assert cause in of_receiver
    cruise.workbook("navigation", {"Nav": fixes(amplitude=[920] * 59 + [cell])})
    cruise.workbook("receivers", {"R": receivers(ez_gain=cell)})
    assert np.nanmax(cruise.track()["amplitude"]) == 920
    assert "line 61: amplitude is" in cruise.said["warning"]


@pytest.mark.parametrize(("value", "is_read"), [("920", True), ("0", False)])
def test_a_formulas_stored_value_counts_unless_it_is_a_writers_zero(cruise, value, is_read):
    cruise.workbook("navigation", {"Nav": fixes(amplitude="=1840/2")})
    path = cruise.folder / "navigation.xlsx"
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in members.items():
            archive.writestr(name, xml.replace("<v />", "<v/>").replace("<v/>", f"<v>{value}</v>"))
    tows = cruise.read().tows
    assert (tows["1"]["navigation"]["amplitude"] == 920).all() if is_read else not tows


def test_remarks_above_and_below(cruise):
    notes = "\nNotes:\nGyro reset at noon, twice, as ever, alas, by the mate, again\nBy,JS\n"
    cruise.write(navigation="North lead\n" + fixes().to_csv(index=False) + notes)
    cruise.write(receivers=receivers().to_csv(index=False) + "B was dragged on recovery\n")
    assert_true_track(cruise.track())
    assert not cruise.said["warning"]
    assert "dragged" in cruise.said["note"]
    cruise.write(receivers=receivers().to_csv(index=False) + "C,C.bin\n")
    cruise.read()
    assert "line 4: needs a position" in cruise.said["refusal"]


@pytest.mark.parametrize(
    ("remark", "warning", "rule"),
    [
        ("Times local", "its time is read as UTC", 'time = {zone = "+00:00"}'),
        ("# depths in feet", "its depth is read as metres", 'depth = {unit = "m"}'),
        ("Headings are true", "from grid north", 'heading = {north = "grid"}'),
        ("ED50 / UTM zone 31N", "are read in WGS 84 / UTM zone 31N", None),
        ("Grid: UTM 32N", "are read in WGS 84 / UTM zone 31N", None),
    ],
)
def test_a_remark_that_says_how_to_read_the_table(cruise, remark, warning, rule):
    cruise.write(navigation=f"{remark}\n{fixes().to_csv(index=False)}")
    cruise.read()
    assert warning in cruise.said["warning"]
    if rule:
        cruise.read(f"[columns.navigation]\n{rule}")
        assert not cruise.said["warning"]


CLOCK = fixes().time.str[11:]
DAYS = (START + SECONDS) / 86400 + 25569


@pytest.mark.parametrize(
    "columns",
    [
        {"Year": 2026, "JDay": 1, "Time": CLOCK},
        {"YY": 26, "DOY": 1 + SECONDS / 86400},
        {"Year": 2026, "Month": 1, "Day": 1, "Hour": 0, "Min": SECONDS // 60, "Sec": SECONDS % 60},
        {"Date": "2026-01-01", "Time (s)": SECONDS},
        {"Date": 46023, "Time": SECONDS / 86400},
        {"Time": DAYS},
    ],
)
def test_times_as_loggers_and_spreadsheets_give_them(cruise, columns):
    cruise.write(navigation=fixes().drop(columns="time").assign(**columns))
    assert_true_track(cruise.track())
    assert not cruise.said["warning"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"JDay": 1, "Time": CLOCK}, "a day but no year"),
        ({"Year": 2026, "JDay": 366, "Time": CLOCK}, "the year and day are no date"),
        ({"Time": CLOCK}, "has no date"),
        ({"Time": DAYS + 15018}, "neither Unix seconds"),  # a modified Julian date
    ],
)
def test_times_that_lack_a_part(cruise, columns, message):
    cruise.write(navigation=fixes().drop(columns="time").assign(**columns))
    cruise.read()
    assert message in cruise.said["refusal"]


@pytest.mark.parametrize(("west", "sign"), [("Longitude (W)", 1), ("Lon W", 1), ("Lon (°W)", -1)])
def test_hemispheres_in_the_title(west, sign, caplog):
    text = fixes().drop(columns=PLACE).assign(**{"Lat (S)": 24.5, west: sign * 42.25})
    found = read_fixes(in_memory(text.to_csv(index=False).encode()), "EPSG:32723", TableOptions())
    expected = pyproj.Proj(proj="utm", zone=23, south=True, ellps="WGS84")(-42.25, -24.5)
    assert_allclose([found.fixes[key][0] for key in PLACE], expected)
    assert ("is negative" in caplog.text) == (sign < 0)


@pytest.mark.parametrize(
    ("crs", "x", "y", "x_axis", "easting", "warns"),
    [
        ("EPSG:2193", 5.6e6, 1.6e6, None, 1.6e6, False),
        ("EPSG:2193", 1.6e6, 5.6e6, None, 1.6e6, False),
        ("EPSG:2180", 4.4e5, 7.7e5, None, 4.4e5, True),
        ("EPSG:2180", 7.7e5, 4.4e5, "north", 4.4e5, False),
        ("EPSG:32631", 5e5, 6.7e6, None, 5e5, False),
    ],
)
def test_x_in_a_crs_whose_first_axis_is_north(crs, x, y, x_axis, easting, warns, caplog):
    text = fixes().drop(columns=PLACE).assign(X=x, Y=y).to_csv(index=False)
    found = read_fixes(in_memory(text.encode()), crs, TableOptions(x_axis=x_axis))
    assert found.fixes["easting"][0] == easting
    assert ('x_axis = "east" or "north"' in caplog.text) == warns


def test_the_antennas_head_and_tail(cruise):
    true, ends = fixes(), {}
    for end, sign in (("Head", 1), ("Tail", -1)):
        ends[f"{end} easting"] = true.easting + sign * 125 * np.sin(np.radians(92))
        ends[f"{end} northing"] = true.northing + sign * 125 * np.cos(np.radians(92))
        ends[f"{end} depth"] = 960 + sign * 5
    cruise.write(navigation=true[["time"]].assign(**ends))
    assert_true_track(track := cruise.track())
    assert_allclose(track["dip"], np.degrees(np.arctan(10 / 250)))
    assert not cruise.said["warning"]
    cruise.write(navigation=fixes(easting=true.easting + 900, heading=80, **ends))
    cruise.book = BOOK.replace("250", "200")
    assert_true_track(cruise.track())
    assert "lies 900 m from the middle" in cruise.said["warning"]
    assert "lie 250 m apart" in cruise.said["warning"]


def test_water_in_ohm_metres(cruise):
    cruise.book = BOOK.replace("3.3", "0.3")
    cruise.read()
    assert "give 3.33" in cruise.said["warning"]


def test_check_shows_how_each_table_was_read(cruise, capsys):
    in_feet = fixes(speed=1).rename(columns={"depth": "Depth (ft)"}).assign(**{"Depth (ft)": 3150})
    cruise.workbook("navigation", {"Nav": in_feet})
    cruise.read()
    with pytest.raises(SystemExit):
        main(["check", str(cruise.folder / "book.toml")])
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[0].endswith('navigation.xlsx, sheet "Nav", 60 rows')
    assert {"Depth (ft) depth ft 3150 960.12", "speed not used - 1 -"} <= set(lines)
    assert "e_length e_length m 10.0 10" in lines


def test_a_workbook_that_unpacks_past_the_limit_is_refused(tmp_path):
    with zipfile.ZipFile(
        tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("xl/workbook.xml", bytes(17 * 2**20))
    with pytest.raises(InputError, match="past the limit of 16 MiB"):
        read_calibration(Location(tmp_path / "a.xlsx"), "H")
