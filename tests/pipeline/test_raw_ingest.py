"""A simulated survey, written as logger files and tables, must come out right."""

import re
import shutil
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyproj
import pytest
import zarr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.cli import main
from gpucsem.errors import InputError
from gpucsem.location import Location
from gpucsem.pipeline.process.step2_recording import receiver_timing
from gpucsem.store.survey import Survey
from tests.formats.exported import MU_0, assert_physical, read_csemx_rows, read_emdata_rows
from tests.formats.raw_files import D_TIMING, logger_bytes, suesi_groups
from tests.rig.processes import contents
from tests.support import scenario, turn_between

# The simulator starts receivers 30.37 s before this: 0.3 s after the loggers' whole minute.
TOW_START = datetime(2026, 1, 1, 0, 0, 30, 670000, tzinfo=UTC)
LOGGERS = {"A": ("V1.2", 2.5 / 6291455, -0.03 / 62.5), "B": ("9.08", 9 / 10485759, -0.008)}
BOOK = """crs = "EPSG:32631"
water_conductivity = 3.3
receivers = "tables/receivers.csv"
[[calibrations]]
files = "coil*"
units = "mV/nT"
[transmitter]
navigation = "tables/navigation.csv"
dipole_length = 250
"""
NOMINAL = "waveform_start = 2026-01-01T00:00:30.670Z\n"
SOURCES = {
    "recorded": 'period = 4\ncurrent = "current.csv"',
    "logged current": 'period = 4\ncurrent = "tx.bin"\ncurrent_channel = 1\n'
    "amperes_per_count = 1e-3\nlag = 30.67",
    "nominal": NOMINAL + 'period = 4\nwaveform = "d"\namplitude = 1000',
    "flipped": "waveform_start = 2026-01-01T00:00:32Z\nlag = 0.67\nflip = true\nperiod = 4\n"
    "transitions = [0.05, 0.15]\namplitude = 1000",
    "suesi": NOMINAL
    + 'suesi = "suesi.log"\nsync = [{counter = 530, time = "1 Jan 2026 00:00:30"}]',
}


def coil(frequency):
    """V/nT, in exp(+iωt)."""
    return 0.3 * 1j * frequency / (0.2 + 1j * frequency)


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    (folder / "tables").mkdir()
    gpucsem.simulate_survey(scenario(clocks=(0, 0), start_time=TOW_START), folder / "truth")
    truth, rows = zarr.open_group(folder / "truth"), []
    for name, (firmware, volts, shift) in LOGGERS.items():
        receiver, counts = truth[f"receivers/{name}"], []
        row = {"Station": name, "File": f"..\\{name}.bin", "Channels": "By, Ex, -, Bx, Ey"}
        for channel in ("Hy", "Ex", "Hx", "Ey"):
            field = receiver[channel][:] * receiver[channel].attrs["scale"]
            sensed = field * 10
            if channel[0] == "H":
                response = coil(np.fft.rfftfreq(len(field), 1 / 62.5)) * MU_0 * 1e9
                sensed = np.fft.irfft(np.fft.rfft(field) * response, len(field))
            row[f"{channel} gain"] = gain = 8e6 * volts / np.abs(sensed).max()
            counts.append(np.round(sensed * gain / volts))
        counts.insert(2, 0 * counts[0])
        (folder / f"{name}.bin").write_bytes(logger_bytes(np.array(counts), firmware=firmware))
        place = receiver.attrs["easting"], receiver.attrs["northing"]
        row["Lon"], row["Lat"] = pyproj.Proj("EPSG:32631")(*place, inverse=True)
        row |= {"Depth (m)": 1000, "E length": 10, "H calibration": "coil.csv"}
        row |= {"Sync time": "31.12.2025 20:00", "End time": "02.01.2026 08:00"}
        rows.append(row | {"Sync tag (ms)": 300 - 1e3 * shift, "End tag": 0.3 - shift})
    pd.DataFrame(rows).to_csv(
        folder / "tables/receivers.csv", sep=";", decimal=",", index=False, encoding="utf-16"
    )
    f = np.geomspace(0.01, 30, 120)
    table = {"frequency": f, "real": 1e3 * coil(f).real, "imaginary": 1e3 * coil(f).imag}
    pd.DataFrame(table).to_csv(folder / "tables/coil.csv", index=False)
    tow = truth["tows/L1"]
    fixes = pd.DataFrame(
        {key: tow[key][:] for key in ("time", "easting", "northing", "depth", "heading")}
    )
    fixes["time"], fixes["line"] = pd.to_datetime(fixes["time"], unit="s").dt.round("ms"), "L1"
    fixes.to_csv(folder / "tables/navigation.csv", sep="\t", index=False)
    current = tow["current"][:]
    times = TOW_START.timestamp() + np.arange(len(current)) / 50
    pd.DataFrame({"time": times, "current": current}).drop(range(9000, 9100)).to_csv(
        folder / "current.csv", index=False
    )
    (folder / "tx.bin").write_bytes(logger_bytes(np.round(1e3 * current[None]), 50, firmware="9"))
    synced = [suesi_groups(range(*span, 3)) for span in ((500, 1000), (1200, 7600))]
    (folder / "suesi.log").write_text(D_TIMING + "GPS sync OK\n" + "".join(synced))
    return folder


@pytest.fixture
def raw(pristine, tmp_path):
    folder = shutil.copytree(pristine, tmp_path / "raw", ignore=shutil.ignore_patterns("truth"))
    (folder / "book.toml").write_text(BOOK + SOURCES["nominal"])
    return folder


@pytest.mark.parametrize("source", SOURCES)
def test_from_logger_files_to_inversion_files(raw, tmp_path, source):
    (raw / "book.toml").write_text(BOOK + SOURCES[source])
    chosen = [
        "--min-offset",
        "700",
        "--max-offset",
        "1800",
        "--error-floor",
        "0",
        "--component",
        "Ex,Hy",
    ]
    for command in (
        ["ingest", "scripps", raw / "book.toml", tmp_path / "s"],
        ["process", tmp_path / "s", tmp_path / "r", "--set", "spectra.harmonics=[1,3,7]"],
        ["export", "mare2dem", tmp_path / "r", tmp_path / "m", *chosen],
        ["export", "csemx", tmp_path / "r", tmp_path / "c", *chosen],
    ):
        with pytest.raises(SystemExit, match="0"):
            main(list(map(str, command)))
    tree = gpucsem.open_results(tmp_path / "r")
    assert turn_between(tree["receivers/heading"], [10, 250]).max() < 0.2
    assert_allclose(tree["receivers/clock_offset"], 0, atol=1e-3)
    assert_physical(read_emdata_rows(tmp_path / "m"), count=20)
    assert_physical(read_csemx_rows(tmp_path / "c"), count=20)
    # The log is silent for 200 s, and no current may be made up there.
    assert bool(tree["tows/L1/field"][:, 9].isnull().all()) == (source == "suesi")


@pytest.mark.parametrize(
    ("year", "tags", "wrap", "start", "drift"),
    [
        (2026, (0.0, 0.0864), "", 0.0432, -5e-7),
        (2026, (0.9, 0.9), "", -0.1, 0),
        (2026, (0.9, 0.9), "no", 0.9, 0),
        (2017, (0.0, 0.0), "", 0, 0),
        (2017, (0.0, -1.0), "", 0, 0),
    ],
)
def test_clock_tags(tmp_path, year, tags, wrap, start, drift):
    """2016 ended with a leap second, half a day after this logger woke."""
    wake = datetime(year - 1, 12, 31, 12)
    (tmp_path / "a").write_bytes(logger_bytes(np.ones((1, 900)), 250, firmware="9", start=wake))
    (tmp_path / "t").write_text(
        "id,file,easting,northing,depth,channels,gain,e_length,sync_time,sync_tag,end_time,end_tag,wrap_tags\n"
        f"A,a,0,0,900,Ex,1,1,{year - 1}-12-30 12:00,{tags[0]},{year}-01-01 12:00,{tags[1]},{wrap}"
    )
    gpucsem.ingest_scripps({"water_conductivity": 3, "receivers": tmp_path / "t"}, tmp_path / "s")
    timing = receiver_timing(Survey(tmp_path / "s").receiver("A"))
    leaps = 12 if year == 2017 else 13
    assert timing.start - leaps - wake.replace(tzinfo=UTC).timestamp() == pytest.approx(
        start, abs=1e-5
    )
    assert timing.rate / 250 - 1 == pytest.approx(drift, abs=1e-10)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("book.toml", "waveform_start", "#", "needs waveform_start"),
        ("book.toml", 'units = "mV/nT"', "", "names no unit"),
        ("book.toml", 'crs = "EPSG:32631"', "", "--crs"),
        ("book.toml", "amplitude = 1000", 'suesi = "suesi.log"', "needs sync.*S= 500 to 7599"),
        (
            "book.toml",
            "amplitude = 1000",
            "amplitude = 1000\n[tows.L9]",
            "Tow L9 has under two fixes",
        ),
        ("tables/receivers.csv", "-, ", "", "line 2: channels must name the 5"),
        ("tables/receivers.csv", "coil.csv", "", "Hy needs hy_sensitivity"),
        ("tables/receivers.csv", "Ex gain", "Ex gian", "Ex needs ex_gain"),
        ("tables/receivers.csv", "B.bin", "C.bin", "C.bin does not exist"),
        ("tables/receivers.csv", "B.bin", "current.csv", "no Scripps logger file"),
        ("tables/receivers.csv", "\nB;", "\na;", "line 3.*id of its own"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(raw, tmp_path, file, old, new, message):
    encoding = "utf-16" if file.endswith("csv") else "utf-8"
    (raw / file).write_text((raw / file).read_text(encoding).replace(old, new), encoding)
    with pytest.raises(InputError, match=message):
        gpucsem.ingest_scripps(raw / "book.toml", tmp_path / "s")
    assert not (tmp_path / "s").exists()


def test_running_again(raw, tmp_path):
    for _ in range(2):
        assert gpucsem.ingest_scripps(raw / "book.toml", tmp_path / "s").sizes["receiver"] == 2
    with pytest.raises(InputError, match="--overwrite"):
        gpucsem.ingest_scripps(raw / "book.toml", tmp_path / "s", overrides=["transmitter.lag=1"])


def test_a_logbook_at_a_url_names_files_beside_it(raw, tmp_path):
    for name, data in contents(raw).items():
        (Location("memory://cruise") / name).write(data)
    for book, out in ((raw / "book.toml", "a"), ("memory://cruise/book.toml", "b")):
        gpucsem.ingest_scripps(book, tmp_path / out)
    assert contents(tmp_path / "a/receivers") == contents(tmp_path / "b/receivers")


def edit_navigation(raw, change):
    fixes = pd.read_csv(raw / "tables/navigation.csv", sep="\t")
    change(fixes).to_csv(raw / "tables/navigation.csv", sep="\t", index=False)


def test_a_logbook_as_people_type_it(raw, tmp_path, caplog):
    gpucsem.ingest_scripps(raw / "book.toml", tmp_path / "plain")
    edit_navigation(raw, lambda f: f.assign(Tiefe=-f.pop("depth") / 0.3048, amplitude=800))
    book = BOOK.replace('"EPSG:32631"', "32631").replace("tables/nav", "tables\\nav")
    mapping = '\n[columns.navigation]\ndepth = {name = "Tiefe", unit = "ft", sign = -1}'
    (raw / "book.toml").write_text(book + SOURCES["nominal"] + mapping)
    assert gpucsem.ingest_scripps(raw / "book.toml", tmp_path / "s").attrs["crs"] == "EPSG:32631"
    found, plain = (Survey(tmp_path / name).tow("L1").navigation for name in ("s", "plain"))
    assert_allclose(found["depth"], plain["depth"])
    assert (found["amplitude"] == 800).all()
    assert "and not the logbook's 1000 A" in caplog.text


def test_check_lists_all_the_faults_of_a_logbook(raw):
    (raw / "book.toml").write_text(BOOK + SOURCES["recorded"].replace("4", "2"))
    edit_navigation(
        raw, lambda f: f.assign(depth=f["depth"].mask(f.index == 7, 9999), heading=1.22)
    )
    (raw / "B.bin").unlink()
    coil = pd.read_csv(raw / "tables/coil.csv")
    coil[coil["frequency"] > 1].to_csv(raw / "tables/coil.csv", index=False)
    found = gpucsem.check(raw / "book.toml")
    text = "\n".join(
        f"{level} {text}"
        for level, text in zip(found["level"].values, found["text"].values, strict=True)
    )
    for words in (
        "refusal .*radians",
        "refusal .*B.bin does not exist",
        "refusal its current repeats every 4 s",
        r"warning dropped 1 of \d+ fixes \(line 9\)",
        "warning its response covers 1.0.* but not 0.5 Hz",
    ):
        assert re.search(words, text)
    with pytest.raises(InputError, match=r"(?s)radians.*B\.bin"):
        gpucsem.ingest_scripps(raw / "book.toml", raw / "s")


def test_a_suesi_log_gives_depth_altitude_and_conductivity(raw, tmp_path):
    """At 60° N, 960 m of the standard ocean weigh 970.9 dbar."""
    log = (raw / "suesi.log").read_text().replace("A= ????", "A= 40.5\nV= 1480.1 981.0 3.9 32.5")
    (raw / "suesi.log").write_text(log)
    (raw / "book.toml").write_text(BOOK.replace("water_conductivity = 3.3", "") + SOURCES["suesi"])
    edit_navigation(raw, lambda fixes: fixes.drop(columns="depth"))
    gpucsem.ingest_scripps(raw / "book.toml", tmp_path / "s")
    survey = Survey(tmp_path / "s")
    assert survey.attributes.water_conductivity == 3.25
    assert_allclose(survey.tow("L1").navigation["depth"], 960, atol=1)
    assert_allclose(survey.tow("L1").navigation["altitude"], 40.5)


def test_the_conventions_of_wave(tmp_path):
    (tmp_path / "a").write_bytes(logger_bytes(np.ones((4, 900))))
    (tmp_path / "r").write_text(
        "id,file,x,y,z,gain,h_sensitivity,compass,pitch,roll\nA,a,0,0,900,1,1,10,3,5"
    )
    (tmp_path / "n").write_text("time,x,y,z,heading\n1767225610,0,0,850,0\n1767225910,0,300,850,0")
    source = {"navigation": tmp_path / "n", "dipole_length": 1, "period": 4, "waveform": "D"}
    book = {"water_conductivity": 3, "receivers": tmp_path / "r", "convention": "wave"}
    gpucsem.ingest_scripps(
        book | {"transmitter": source | {"amplitude": 1, "lag": 0.25}}, tmp_path / "s"
    )
    found = Survey(tmp_path / "s").receiver("A")
    assert (found.attributes.heading, found.attributes.pitch, found.attributes.roll) == (100, -5, 3)
    assert [found.channels[c].azimuth for c in ("Ex", "Ey")] == [87 - 90, 87.4]
    assert found.channels["Ex"].scale == pytest.approx(2.5 / 6291455 / 10.07)
    assert (
        Survey(tmp_path / "s").tow("1").attributes.waveform_start.timestamp() == 1767225600 - 0.25
    )


def test_sound_loggers_are_read_once_and_hidden_damage_is_still_found(raw, tmp_path, monkeypatch):
    whole, read, fetched = bytearray((raw / "A.bin").read_bytes()), Location.read, []

    def counting(file, *span):
        data = read(file, *span)
        fetched.append(len(data) if file.name == "B.bin" else 0)
        return data

    middle = len(whole) // 1024 * 512
    whole[middle : middle + 5120] = bytes(5120)
    (raw / "A.bin").write_bytes(whole)
    monkeypatch.setattr(Location, "read", counting)
    gpucsem.ingest_scripps(raw / "book.toml", tmp_path / "s")
    assert 0.99 < sum(fetched) / len(whole) < 1.1
    stored = zarr.open_group(tmp_path / "s")
    assert 2 * 166 <= np.isnan(stored["receivers/A/Ex"][:]).sum() <= 3 * 166
    assert any("A.bin: it has damaged" in finding["text"] for finding in stored.attrs["findings"])
