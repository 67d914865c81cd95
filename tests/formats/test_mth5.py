"""The files come from the mth5 package, and so does the truth for their filters."""

import contextlib
import threading

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from mt_metadata.timeseries import AppliedFilter, Electric, Magnetic, filters
from mth5.mth5 import MTH5
from numpy.testing import assert_allclose, assert_array_equal

import gpucsem
from gpucsem.errors import InputError
from gpucsem.formats.mth5 import read_stations
from gpucsem.pipeline.process.step2_recording import channel_trace
from gpucsem.store.survey import Survey
from tests.support import in_memory

pytestmark = pytest.mark.filterwarnings("ignore:Creating a dataset without")
BOOK = {"water_conductivity": 3.3, "crs": "EPSG:32631"}
VOLTS = {"units_in": "Volt", "units_out": "Volt"}
CHAIN = [
    filters.CoefficientFilter(
        name="gain", gain=10, units_in="milliVolt per kilometer", units_out="Volt"
    ),
    filters.FrequencyResponseTableFilter(
        name="table",
        frequencies=[0.01, 0.5, 2, 100],
        amplitudes=[1, 2, 2.5, 3],
        phases=[0.1, 0.2, -0.4, 0.3],
        gain=2,
        **VOLTS,
    ),
    filters.PoleZeroFilter(
        name="pz", poles=[-6 + 1j, -6 - 1j], zeros=[0j], normalization_factor=3, gain=5, **VOLTS
    ),
    filters.TimeDelayFilter(name="delay", delay=-0.01, **VOLTS),
    filters.FIRFilter(
        name="fir",
        coefficients=[0.25, 0.5, 0.25],
        decimation_input_sample_rate=125,
        units_in="Volt",
        units_out="digital counts",
    ),
]


def write(path, version="0.2.0", runs=(("a", "00"), ("b", "04"))):
    """Each run has 125 samples of ex from its start, and of hy from 2.25 samples later."""
    file = MTH5(file_version=version)
    file.open_mth5(path, "w")
    survey = file.add_survey("s") if version == "0.2.0" else file.survey_group
    for one in CHAIN:
        survey.filters_group.add_filter(one)
    station = survey.stations_group.add_station("A")
    place = station.metadata.location
    place.latitude, place.longitude, place.elevation = 0.0, 3.0, -1000.0
    station.write_metadata()
    for name, second in runs:
        ex = Electric(
            component="ex", sample_rate=62.5, measurement_azimuth=30, units="digital counts"
        )
        hy = Magnetic(component="hy", sample_rate=62.5, measurement_azimuth=125, units="nT")
        ex.time_period.start = f"2026-01-01T00:00:{second}"
        hy.time_period.start = f"2026-01-01T00:00:{second}.036"
        for stage, one in enumerate(CHAIN, 1):
            ex.add_filter(AppliedFilter(name=one.name, applied=True, stage=stage))
        run = station.add_run(name)
        run.add_channel("ex", "electric", np.arange(125, dtype=np.int32), channel_metadata=ex)
        run.add_channel("hy", "magnetic", np.arange(125.0), channel_dtype="f8", channel_metadata=hy)
    file.close_mth5()
    return path


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    return write(tmp_path_factory.mktemp("mth5") / "f.h5").read_bytes()


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_runs_are_joined_and_calibrated(tmp_path, version):
    gpucsem.ingest_mth5(write(tmp_path / "f.h5", version), tmp_path / "s", BOOK)
    assert gpucsem.info(tmp_path / "f.h5")["receivers"]["A"]["runs"] == ["a", "b"]
    receiver = Survey(tmp_path / "s").receiver("A")
    found = receiver.attributes
    assert_allclose(
        [found.easting, found.depth, found.sample_rate, found.heading], [5e5, 1e3, 62.5, 30]
    )
    assert receiver.channels["Hy"].azimuth == 95
    joined = np.concatenate([np.arange(125), np.full(125, np.nan), np.arange(125)])
    group = zarr.open_group(tmp_path / "s/receivers/A")
    assert_array_equal(group["Ex"][:], joined)
    assert_array_equal(group["Hy"][:], [np.nan, np.nan, *joined])

    f = np.array([0.5, 2.0])
    counts_per_volt_per_metre = 1e6 * np.prod([one.complex_response(f) for one in CHAIN], axis=0)
    assert_allclose(
        channel_trace(receiver, "Ex", f).gain, 1 / counts_per_volt_per_metre.conj(), rtol=1e-5
    )
    # Hy's samples sit 4 ms before their true times, which lowers their phase in exp(-iωt).
    expected = 1e-9 / (4e-7 * np.pi) * np.exp(2j * np.pi * f * 0.004)
    assert_allclose(channel_trace(receiver, "Hy", f).gain, expected, rtol=1e-5)


def test_runs_on_other_sampling_instants_stay_apart(tmp_path):
    file = write(tmp_path / "f.h5", runs=[("a", "00"), ("b", "05")])
    table = gpucsem.ingest_mth5([file], tmp_path / "s", BOOK)
    assert table["receiver"].values.tolist() == ["A_a", "A_b"]


@pytest.mark.parametrize(
    ("node", "key", "value", "message"),
    [
        ("A/a/ex", "filters", "[]", "no calibration"),
        ("A/a/ex", "sample_rate", 0, "sample_rate"),
        ("A", "location.elevation", 12, "no place on the seabed"),
        ("A/a/ex", "units", "mV/km", "integers"),
    ],
)
def test_what_is_missing_is_named(sample, tmp_path, node, key, value, message):
    (tmp_path / "f.h5").write_bytes(sample)
    with h5py.File(tmp_path / "f.h5", "r+") as file:
        file[f"Experiment/Surveys/s/Stations/{node}"].attrs[key] = value
    with pytest.raises(InputError, match=message) as kept:
        gpucsem.ingest_mth5([tmp_path / "f.h5"], tmp_path / "s", BOOK)
    assert not (tmp_path / "s").exists()
    # A notebook keeps the traceback, which must not keep h5py's lock from other threads.
    other = threading.Thread(target=lambda: h5py.File(tmp_path / "f.h5").close(), daemon=True)
    other.start()
    other.join(30)
    assert kept.tb
    assert not other.is_alive()


@settings(max_examples=25)
@given(st.floats(0, 1.2))
def test_a_cut_or_padded_file_gives_a_message_or_everything(sample, share):
    with contextlib.suppress(InputError):
        channels = read_stations(in_memory((2 * sample)[: int(share * len(sample))]))[0].channels
        assert [sum(map(np.sum, channel.blocks())) for channel in channels] == [7750] * 4


def test_headings_from_true_north_are_brought_to_the_grid(sample, tmp_path):
    """East of the central meridian, grid north lies east of true north by Δλ sin φ."""
    (tmp_path / "f.h5").write_bytes(sample)
    with h5py.File(tmp_path / "f.h5", "r+") as file:
        station = file["Experiment/Surveys/s/Stations/A"]
        station.attrs.update({"location.latitude": 60.0, "location.longitude": 5.5})
        station.create_group("empty").create_dataset("ex", (100,), "f8")
    gpucsem.ingest_mth5([tmp_path / "f.h5"], tmp_path / "s", BOOK)
    heading = Survey(tmp_path / "s").receiver("A").attributes.heading
    assert heading == pytest.approx(30 - 2.5 * np.sin(np.radians(60)), abs=0.01)


def test_a_channel_that_is_not_read_or_not_there_is_named(tmp_path):
    write(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["Experiment/Surveys/s/Stations/A/a/temperature"] = np.ones(9)
    gpucsem.ingest_mth5(tmp_path / "a.h5", tmp_path / "s", BOOK)
    assert "ignored the channels temperature" in str(Survey(tmp_path / "s").findings)
    with pytest.raises(InputError, match="has e7, and no file has that channel"):
        gpucsem.ingest_mth5(tmp_path / "a.h5", tmp_path / "t", BOOK | {"channels.e7": "Ey"})
