"""After the tow, the receivers record a half-space's magnetotelluric field through their faults."""

import shutil

import numpy as np
import pyproj
import pytest
import zarr
from mth5.mth5 import MTH5
from numpy.testing import assert_allclose
from scipy import signal
from scipy.spatial.transform import Rotation

import gpucsem
from gpucsem.errors import InputError
from gpucsem.pipeline.export import recordings

pytestmark = pytest.mark.filterwarnings("ignore:Creating a dataset", "ignore:Consolidated")
MU_0, OHM_METRES, RATE = 4e-7 * np.pi, 2.0, 5.0
ORIGIN, START = (680000.0, 6700000.0), np.datetime64("2026-01-01T00:00:00")
QUIET = 30000  # samples
RECEIVERS = [
    {"id": "A-1", "position": [-500, 10], "heading": 302, "reversed": ["Ey"], "pitch": 6},
    {"id": "B", "position": [400, -10], "heading": 131, "clock_offset": 0.33},
]
FREQUENCY = np.geomspace(1e-3, 2.5, 200)
CORNERS = {"Hx": 0.02, "Hy": 0.03}  # Hz, of B's coils


def coil(frequency, corner):
    """With exp(+iωt), as NumPy's transform has it."""
    return 1j * frequency / (corner + 1j * frequency)


def natural_fields(start):
    """Return the spectra of E and H along true north and east, for samples from a time in s."""
    frequency = np.fft.rfftfreq(QUIET, 1 / RATE)
    h = 1e-3 * np.fft.rfft(np.random.default_rng(1).normal(size=(2, QUIET))) * (frequency < 1.8)
    h = h * np.exp(2j * np.pi * frequency * start)
    impedance = np.sqrt(2j * np.pi * frequency * MU_0 * OHM_METRES)
    return frequency, {"E": impedance * [h[1], -h[0]], "H": h}


def add_quiet_hours(survey, receiver):
    group = zarr.open_group(survey / "receivers" / receiver["id"])
    projection = pyproj.Proj("EPSG:32631")
    longitude, latitude = projection(*ORIGIN, inverse=True)
    east, north = np.subtract(projection(longitude, latitude + 1e-3), ORIGIN)
    heading = receiver["heading"] - np.degrees(np.arctan2(east, north))
    axes = (
        Rotation.from_euler("ZY", [heading, receiver.get("pitch", 0)], degrees=True).as_matrix().T
    )
    first = (np.datetime64(group.attrs["start_time"].rstrip("Z")) - START) / np.timedelta64(1, "s")
    towed = group["Ex"].shape[0]
    _, fields = natural_fields(first - receiver.get("clock_offset", 0) + towed / RATE)
    for name in ("Ex", "Ey", "Hx", "Hy"):
        spectrum = axes["xy".index(name[1]), :2] @ fields[name[0]]
        spectrum *= -1 if name in receiver.get("reversed", []) else 1
        values = np.append(group[name].attrs["scale"] * group[name][:], np.fft.irfft(spectrum))
        attributes = {"scale": 1.0}
        if receiver["id"] == "B" and name in CORNERS:
            response = coil(np.fft.rfftfreq(len(values), 1 / RATE), CORNERS[name])
            values = np.fft.irfft(np.fft.rfft(values) * response, len(values))
            table = coil(FREQUENCY, CORNERS[name])
            columns = FREQUENCY, abs(table), np.angle(table, deg=True)
            keys = ("frequency", "amplitude", "phase")
            attributes["response"] = dict(zip(keys, np.array(columns).tolist(), strict=True))
        group.create_array(name, data=values, attributes=attributes, overwrite=True)


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mt")
    scenario = {
        "origin": ORIGIN,
        "source": {"highest_harmonic": 5, "sample_rate": RATE},
        "tows": [{"id": "L1", "start": [-3000, 0], "end": [3000, 0], "speed": 2}],
        "receivers": [receiver | {"sample_rate": RATE} for receiver in RECEIVERS],
    }
    gpucsem.simulate_survey(scenario, folder / "survey")
    for receiver in RECEIVERS:
        add_quiet_hours(folder / "survey", receiver)
    zarr.consolidate_metadata(folder / "survey")
    gpucsem.process(folder / "survey", folder / "results", correct=True)
    return folder


@pytest.fixture(scope="module")
def written(deployment):
    with pytest.MonkeyPatch.context() as patch:  # so that a run takes several blocks
        patch.setattr(recordings, "_BLOCK", 9000)
        patch.setattr(recordings, "_MARGIN", 3000)
        gpucsem.export("mth5", deployment / "results", deployment / "mt.h5")
    file = MTH5()
    file.open_mth5(deployment / "mt.h5", "r")
    yield file
    file.close_mth5()


def spectra(file, station):
    """Return the frequencies and the windows' spectra of the last run, in mV/km and nT."""
    run, windows = file.get_run(station, "quiet_001", survey="simulated"), {}
    for name in ("ex", "ey", "hx", "hy"):
        channel = run.get_channel(name)
        frequency, _, values = signal.stft(channel.hdf5_dataset[1000:-1000], RATE, nperseg=2000)
        band = (frequency > 0.02) & (frequency < 1.5)
        windows[name] = values[band, 2:-2]
        for one in channel.channel_response.filters_list:
            windows[name] /= one.complex_response(frequency[band])[:, None]
    return frequency[band], windows


@pytest.mark.parametrize("station", ["A_1", "B"])
def test_a_plain_estimate_recovers_the_half_space(written, station):
    frequency, windows = spectra(written, station)
    e, h = (np.stack([windows[kind + axis] for axis in "xy"], axis=1) for kind in "eh")
    impedance = e @ np.linalg.pinv(h)
    expected = np.sqrt(5 * frequency * OHM_METRES * 1j)  # ρ = |Z|² / 5f, at 45°
    relative = impedance / expected[:, None, None]
    assert_allclose(relative, np.broadcast_to([[0, 1], [-1, 0]], relative.shape), atol=0.03)


@pytest.mark.parametrize("station", ["A_1", "B"])
def test_x_is_true_north_and_the_clock_is_true(written, station):
    """A half-space would not show either. The convergence is 2.9°, and B's clock 0.33 s ahead."""
    channel = written.get_channel(station, "quiet_001", "ex", survey="simulated")
    start = (np.datetime64(str(channel.start)[:-6]) - START) / np.timedelta64(1, "s")
    expected = 1e6 * np.fft.irfft(natural_fields(start)[1]["E"][0])[1000:20000]
    assert start * RATE == pytest.approx(round(start * RATE), abs=1e-4)
    assert np.std(channel.hdf5_dataset[1000:20000] - expected) < 0.025 * np.std(expected)


def test_the_hours_of_transmission_are_marked_and_the_place_is_given(written):
    summary = written.channel_summary.to_dataframe().query("station == 'B' and component == 'ex'")
    runs = summary.set_index("run")
    assert sorted(runs.index) == ["quiet_001", "transmitting_001"]
    towed = (runs["end"]["transmitting_001"].to_datetime64() - START) / np.timedelta64(1, "s")
    assert towed == pytest.approx(3060, abs=2)
    assert (runs["start"]["quiet_001"] - runs["end"]["transmitting_001"]).total_seconds() == 0.2
    place = pyproj.Proj("EPSG:32631")(summary["longitude"].iloc[0], summary["latitude"].iloc[0])
    assert_allclose(place, np.add(ORIGIN, [400, -10]), atol=10, rtol=0)
    assert summary["elevation"].iloc[0] == pytest.approx(-1000, abs=3)
    assert "Kept 2 of 2 receivers" in written.get_survey("simulated").metadata.summary


def test_a_moved_survey_is_asked_for_and_another_is_refused(deployment, pristine_survey, tmp_path):
    shutil.copytree(deployment / "survey", tmp_path / "survey")
    gpucsem.process(tmp_path / "survey", tmp_path / "results")
    moved = (tmp_path / "survey").rename(tmp_path / "moved")
    arguments = "mth5", tmp_path / "results", tmp_path / "mt.h5"
    with pytest.raises(InputError, match="Give it with --survey"):
        gpucsem.export(*arguments)
    with pytest.raises(InputError, match="come from another survey"):
        gpucsem.export(*arguments, survey=pristine_survey)
    for _ in range(2):
        gpucsem.export(*arguments, survey=moved, receivers=["A-1"])
    assert b"found and not applied: tilt, wiring" in (tmp_path / "mt.h5").read_bytes()
    assert gpucsem.info(tmp_path / "mt.h5")["receivers"]["A_1"]["runs"]
