"""What a client gets: data, the tables to build a model from, and notes that account for both."""

import re

import empymod
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.data.track import Place
from gpucsem.errors import InputError
from gpucsem.flags import NEVER_STACKED
from gpucsem.pipeline.export.seabed import seabed_profiles
from tests.data.gathers import track
from tests.formats.exported import read_csemx_rows, read_emdata_rows

SEA = {"depth": [0, 150, 150, 400, 400], "conductivity": [4.6, 4.6, 3.9, 3.9, 3.2]}
FAR = "=far"
EDIT = {"receiver": "C", "side": "in-tow", "min_offset": 2000, "reason": "a trawler"}
SETTINGS = {"edits": [EDIT], "screening.skip": ["speed"], "input.exclude_receivers": ["X"]}


@pytest.fixture(scope="module")
def delivered(tmp_path_factory):
    """Two lines under an unstated thermocline, with errors of place, clock, tilt and gain."""
    folder = tmp_path_factory.mktemp("delivery")
    every = ["Ex", "Ey", "Ez", "Hx", "Hy", "Hz"]
    receivers = [
        {"id": "A", "position": [-900, 10], "heading": 302, "roll": 4, "channels": every},
        {"id": "B", "position": [0, -20], "heading": 131, "clock_offset": -0.05},
        {"id": "C", "position": [900, 0], "heading": 48, "gains": {"Hx": 1.3, "Hy": 1.3}},
        {"id": FAR, "position": [0, 1500], "heading": 200},
        {"id": "X", "position": [400, 0]},
    ]
    receivers[1]["shift"] = [25, -10, 6]
    tows = [
        {"id": "L1", "start": [-3500, 0], "end": [3500, 0], "layback": 30, "depth_shift": -3},
        {"id": "L2", "start": [3500, 1500], "end": [-3500, 1500], "feathering": 5},
    ]
    scenario = {
        "earth": {"water_depth": 700, "water_profile": SEA, "stated_water_conductivity": 3.2}
        | {"conductivities": [0.7, 0.3], "thicknesses": [800]},
        "source": {"highest_harmonic": 5, "sample_rate": 5},
        "tows": [tow | {"speed": 1.5, "altitude_is_logged": True} for tow in tows],
        "receivers": [receiver | {"sample_rate": 5} for receiver in receivers],
    }
    gpucsem.simulate_survey(scenario, folder / "survey")
    gpucsem.process(folder / "survey", folder / "plain", SETTINGS)
    gpucsem.process(folder / "plain", folder / "corrected", correct=True)
    return folder


def exported(kind, results, folder, **options):
    """Return a table and its notes."""
    gpucsem.export(kind, results, folder / f"{kind}.csv", **options)
    notes = (folder / f"{kind}.csv.notes.txt").read_text(encoding="utf-8")
    return pd.read_csv(folder / f"{kind}.csv"), notes


@pytest.mark.parametrize("kind", ["mare2dem", "csemx"])
def test_a_model_from_the_files_alone_fits_within_the_errors(delivered, tmp_path, kind):
    results = delivered / "corrected"
    seabed, water = (exported(name, results, tmp_path)[0] for name in ("seabed", "water"))
    gpucsem.export(kind, results, tmp_path / "data", min_offset=700, max_offset=3500)
    rows = {"mare2dem": read_emdata_rows, "csemx": read_csemx_rows}[kind](tmp_path / "data")
    vertical_e = [row for row in rows if abs(row.axis[2]) > 0.9 and not row.magnetic]
    rng, misfits = np.random.default_rng(0), []
    for row in [*rng.choice(rows, 60), *rng.choice(vertical_e, 10)]:
        distance = np.hypot(seabed["northing"] - row.place[0], seabed["easting"] - row.place[1])
        floor = seabed["depth"][distance.argmin()]
        layers = water[::2][water["depth"][::2] < floor]
        north, east, down = row.axis
        angles = np.degrees([np.arctan2(east, north), np.arcsin(down)])
        modelled = empymod.bipole(
            (row.wire - [*row.place[:2], 0]).T.ravel(),
            [0, 0, min(row.place[2], floor) if abs(down) < 0.9 else row.place[2], *angles],
            [*layers["depth"], floor, floor + 800],
            [2e14, *1 / layers["conductivity"], 1 / 0.7, 1 / 0.3],
            row.frequency, mrec=row.magnetic, srcpts=5, verb=0,
        ).conj()  # fmt: skip
        misfits.append(abs(row.value - modelled) / row.error / np.sqrt(2))
    assert 0.1 < np.sqrt(np.mean(np.square(misfits))) < 1
    assert max(misfits) < 3


@pytest.mark.parametrize("name", ["plain", "corrected"])
def test_the_tables_agree_with_the_data_whatever_was_applied(delivered, tmp_path, name):
    data, receivers, seabed, water = (
        exported(kind, delivered / name, tmp_path)[0]
        for kind in ("csv", "receivers", "seabed", "water")
    )
    keys = ["easting", "northing", "depth"]
    in_data = data.groupby("receiver", sort=False)[[f"receiver_{key}" for key in keys]].first()
    assert receivers["receiver"].tolist() == [f"'{FAR}", "A", "B", "C"]
    assert_allclose(receivers[keys], in_data.loc[receivers["receiver"]], rtol=0, atol=1e-3)
    assert_allclose(seabed[seabed["found_by"] == "receiver"][keys], receivers[keys], rtol=0)
    b = receivers.set_index("receiver").loc["B"]
    depth = pytest.approx(700, abs=2 * b["depth_shift_error"]) if name == "corrected" else 694
    assert b["depth"] == depth
    assert b["heading"] == pytest.approx(131, abs=3 * b["heading_error"])
    assert b["clock_offset"] == pytest.approx(-0.05, abs=0.002)
    c = receivers.set_index("receiver").loc["C"]
    assert c["gain_Hx"] == pytest.approx(1.3, abs=2 * c["gain_error_Hx"])
    assert "h_gain" in c["flags"]
    beside_b = np.hypot(seabed["easting"] - b["easting"], seabed["northing"] - b["northing"]) < 120
    assert beside_b.sum() > 1
    assert_allclose(seabed["depth"][beside_b], b["depth"], atol=1)
    assert water["depth"].iloc[-1] >= seabed["depth"].max()
    assert set(water["stated_or_fitted"]) == {"fitted" if name == "corrected" else "stated"}
    assert (water["conductivity"].iloc[0] > 3.6) == (name == "corrected")


def test_stated_water_that_the_data_contradict_is_warned_of(delivered, tmp_path):
    warning = "Warning: This is the stated water. The data give"
    assert warning in exported("water", delivered / "plain", tmp_path)[1]
    assert warning not in exported("water", delivered / "corrected", tmp_path)[1]


@pytest.mark.parametrize("kind", ["csv", "netcdf", "mare2dem", "csemx", "emg3d", "seabed"])
def test_every_export_says_what_was_done(delivered, tmp_path, kind):
    out = tmp_path / "out.json"
    gpucsem.export(kind, delivered / "corrected", out, tows=["L1"])
    if kind == "netcdf":
        notes = xr.load_dataset(out, engine="h5netcdf").attrs["comment"]
    else:
        files = {"csemx": out / "notes.md", "mare2dem": out, "emg3d": out}
        notes = files.get(kind, tmp_path / "out.json.notes.txt").read_text(encoding="utf-8")
    for said in (
        "Corrections applied: clock, geometry, tilt, wiring, gains. Not applied: none.",
        "Checks that were overruled: speed.",
        "Receivers that were excluded from processing: X.",
        "Options of this export: tows L1.",
        "1 of 2 tows",
        "a trawler",
    ):
        assert said in notes


@pytest.mark.parametrize("spacing", [None, 300])
def test_the_counts_add_up(delivered, tmp_path, spacing):
    options = {"min_offset": 800, "max_crossline": 200, "max_azimuth": 30, "min_snr": 10}
    table, notes = exported("csv", delivered / "plain", tmp_path, spacing=spacing, **options)
    tows = gpucsem.open_results(delivered / "plain")["tows"].children.values()
    stored = sum(
        int((t["field"].notnull() | (t["flags"] & int(NEVER_STACKED) == 0)).sum()) for t in tows
    )
    stages = re.findall(
        r"(?:Kept|Resampled) ([\d,]+) of ([\d,]+) data, and left out (.*?)\.", notes
    )
    assert len(stages) == (2 if spacing else 1)
    numbers = []
    for rest, total, causes in stages:
        left_out = re.findall(r"(?:^|, )([\d,]*\d) ", causes)
        numbers.append([int(text.replace(",", "")) for text in (total, rest, *left_out)])
        assert numbers[-1][0] == sum(numbers[-1][1:])
    assert (numbers[0][0], numbers[-1][1]) == (stored, len(table))
    assert all(cause in notes for cause in ("muted", "off the line", "at other offsets"))


def test_a_line_is_chosen_for_a_2d_model_and_an_area_is_warned_of(delivered, tmp_path):
    results, out = delivered / "corrected", tmp_path / "line.emdata"
    for options in ({}, {"tows": ["L1"]}, {"max_crossline": 99}):
        gpucsem.export("mare2dem", results, out, **options)
        assert re.search(r"spread over 15\d\d m", out.read_text())
    line = {"tows": ["L1"], "max_crossline": 99}
    gpucsem.export("mare2dem", results, out, **line)
    assert "spread over" not in out.read_text()
    assert exported("receivers", results, tmp_path, **line)[0]["receiver"].tolist() == [*"ABC"]
    with pytest.raises(InputError, match="No receiver lies within"):
        exported("seabed", results, tmp_path, receivers=[FAR], **line)


def test_the_azimuth_is_from_the_antennas_axis(delivered, tmp_path):
    def azimuths(**options):
        data = exported("csv", delivered / "plain", tmp_path, tows=["L2"], **options)[0]
        east, north = (data[f"receiver_{k}"] - data[f"source_{k}"] for k in ("easting", "northing"))
        axis = np.radians(data["source_heading"])
        along = abs(east * np.sin(axis) + north * np.cos(axis))
        return np.degrees(np.arccos(along / np.hypot(east, north)))

    every = azimuths()
    assert_allclose(azimuths(max_azimuth=30), every[every <= 30])


def test_a_users_own_table_is_not_replaced_and_an_earlier_export_is(delivered, tmp_path):
    (tmp_path / "water.csv").write_text("depth,conductivity\n0,4\n")
    with pytest.raises(InputError, match="is not gpucsem's"):
        exported("water", delivered / "plain", tmp_path)
    for kind in 2 * ("receivers", "seabed"):
        assert "Not used: spacing" in exported(kind, delivered / "plain", tmp_path, spacing=99)[1]


ALONG = np.arange(-3000.0, 3001.0, 20.0)
HILLS = 1000 + 0.03 * ALONG + 20 * np.sin(ALONG / 700)
PLACES = [Place(east, 10.0, float(np.interp(east, ALONG, HILLS))) for east in (-1000.0, 1000.0)]


@pytest.mark.parametrize("altitude", [34.0, np.nan])
def test_the_seabed_follows_the_tow_and_is_tied_to_the_receivers(altitude):
    """The altimeter reads 6 m short, and has a spike."""
    altitudes = np.where(ALONG == 2000, 10 * altitude, altitude)
    tow = track(ALONG, depth=HILLS - 40, altitude=altitudes)
    profile = seabed_profiles({"L": tow}, PLACES)["L"]
    assert_allclose(profile.depth, np.interp(profile.easting, ALONG, HILLS), atol=1.5)
    assert_allclose(profile.ties, 6 if profile.is_sounded else 40, atol=1)
    assert profile.is_sounded == (altitude == 34)
    assert np.diff(profile.easting).max() < 130


def test_a_surface_tow_without_soundings_shows_no_seabed():
    assert seabed_profiles({"L": track(ALONG, depth=10)}, PLACES) == {}
