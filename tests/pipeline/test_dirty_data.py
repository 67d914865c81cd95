"""Recordings as they really come. Each is of a steady field with a closed-form response."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import gpucsem
from gpucsem.errors import IncompleteError, InputError
from gpucsem.flags import DataFlag

LENGTH, SCALE = 100.0, 1e-9
RESPONSE = 1e-9 * np.array([1 + 0.5j, -0.4 + 0.2j, 0.3 - 0.6j])  # x, y, z at every harmonic


class Survey:
    """Written with zarr alone. The source is the first harmonics of a 1000 A square wave."""

    def __init__(
        self, folder, period=4.0, harmonics=(1, 3, 5), start=datetime(2026, 3, 1, tzinfo=UTC)
    ):
        self.folder, self.period, self.harmonics, self.start = folder, period, harmonics, start
        self.seconds = max(620, 20 * period)
        self.root = zarr.open_group(folder / "s", mode="w")
        self.root.attrs.update(gpucsem_format="survey", format_version=1, water_conductivity=3.3)
        self.tow = self.root.create_group(
            "tows/L", attributes={"dipole_length": LENGTH, "period": period}
        )
        self.navigate(np.arange(0, self.seconds + 1, 5.0))
        rate = 41 / period
        current = self.wave(np.arange(self.seconds * rate) / rate, 1.0)
        self.tow.create_array(
            "current",
            data=current,
            attributes={"sample_rate": rate, "start_time": start.isoformat()},
        )

    def navigate(self, seconds, **columns):
        columns = {
            "time": self.start.timestamp() + seconds,
            "easting": 0,
            "northing": seconds,
            "depth": 950,
            "heading": 0,
        } | columns
        for name, values in columns.items():
            self.tow.create_array(name, data=values + 0 * seconds, overwrite=True)

    def wave(self, seconds, response, sensor=lambda frequency: 1):
        """`sensor` is in exp(+iωt), as calibration tables are."""
        total = 0
        for n in self.harmonics:
            f, gain = n / self.period, response * np.conj(sensor(n / self.period))
            total += (
                4000 / (np.pi * n) * abs(gain) * np.sin(2 * np.pi * f * seconds - np.angle(gain))
            )
        return total

    def record(
        self,
        name="A",
        rate=62.5,
        true_time=lambda t: t,
        axes=None,
        own=None,
        sensor=lambda f: 1,
        spoil=None,
        **attributes,
    ):
        lead = 10.0073  # between samples
        stamp = (self.start - timedelta(seconds=lead)).isoformat()
        place = {
            "easting": 0,
            "northing": 0,
            "depth": 1000,
            "sample_rate": rate,
            "start_time": stamp,
        }
        group = self.root.create_group(f"receivers/{name}", attributes=place | attributes)
        seconds = true_time(np.arange((self.seconds + 2 * lead) * rate) / rate - lead)
        random = np.random.default_rng(0)
        for channel, axis in zip(
            ("Ex", "Ey", "Ez"), np.eye(3)[:2] if axes is None else axes, strict=False
        ):
            counts = self.wave(seconds, axis @ RESPONSE * LENGTH / SCALE, sensor) + random.normal(
                5000, 3, len(seconds)
            )
            if spoil and channel == "Ex":
                counts = spoil(counts)
            described = {"scale": SCALE} | (own or {}).get(channel, {})
            group.create_array(
                channel, data=counts, attributes=described, config={"write_empty_chunks": True}
            )

    def check(self, missing=0, backend="numpy", **settings):
        """Assert the known answer wherever there is a value, and return the tow."""
        tow = gpucsem.process(
            self.folder / "s", self.folder / "r", settings, until="stack", backend=backend
        )["tows/L"].ds
        field = tow["field"].values
        assert_allclose(tow["frequency"], np.array(self.harmonics) / self.period)
        assert np.nanmax(np.abs(field / RESPONSE[: field.shape[-1]] - 1)) < 3e-4
        assert np.isnan(field[:, :, 0]).sum() == missing
        assert (tow["flags"].values[np.isnan(field)] > 0).all()
        assert (tow["sigma"].values[np.isfinite(field)] > 0).all()
        return tow


def lost(tow, flag):
    """Return how many windows of Ex are gone in stacks with this flag."""
    flagged = tow["flags"].values[0, :, 0, 0] & flag > 0
    return (15 - tow["windows"].values[0, flagged, 0, 0]).sum()


@pytest.mark.parametrize("method", ["triangle", "first-difference"])
def test_rates_responses_and_delays(tmp_path, method):
    survey = Survey(tmp_path)
    frequency = np.geomspace(0.01, 10, 300)

    def coil(f):
        return 3j * f / (1 + 1j * f)

    table = {
        "frequency": frequency.tolist(),
        "amplitude": abs(coil(frequency)).tolist(),
        "phase": np.angle(coil(frequency), deg=True).tolist(),
    }
    own = {channel: {"response": table, "delay": 0.053} for channel in ("Ex", "Ey")}
    survey.record("A", 150.0, lambda t: t - 0.053, own=own, sensor=coil)
    survey.record("B", 62.5)
    survey.check(**{"spectra.method": method})


def test_a_response_is_not_extrapolated(tmp_path):
    survey = Survey(tmp_path)
    survey.record(
        own={"Ey": {"response": {"frequency": [0.1, 1], "amplitude": [1, 1], "phase": [0, 0]}}}
    )
    with pytest.raises(IncompleteError, match=r"channel Ey.*not 1.25 Hz"):
        survey.check()
    tree = gpucsem.open_results(tmp_path / "r")
    assert tree.attrs["unreadable"] == {}
    missing = tree["tows/L/field"].isnull().all("source").values[0]
    assert missing.tolist() == [[False, False], [False, False], [False, True]]
    assert (tree["tows/L/flags"][0, :, 2, 1] & int(DataFlag.NO_SENSOR_RESPONSE)).all()


@pytest.mark.parametrize("method", ["triangle", "first-difference"])
@pytest.mark.parametrize("samples", [2.5, 2.75, 3.4])
def test_few_samples_a_period(tmp_path, method, samples):
    survey = Survey(tmp_path, harmonics=(1,))
    survey.record(rate=samples / 4)
    survey.check(**{"spectra.method": method, "stack.seconds": 140})


def test_a_harmonic_that_cannot_be_told_from_its_alias_is_refused(tmp_path):
    survey = Survey(tmp_path, harmonics=(1,))
    survey.record(rate=2.07 / 4)
    with pytest.raises(InputError, match="told from its alias"):
        survey.check()


@pytest.mark.parametrize(
    "start",
    [
        datetime(2026, 3, 1, tzinfo=UTC),
        datetime(2017, 1, 2, tzinfo=UTC),
        datetime(2016, 12, 30, tzinfo=UTC),
    ],
)
def test_clock_checks_with_drift_and_a_leap_second(tmp_path, start):
    survey, drift, day = Survey(tmp_path, start=start), 2e-6, 86400
    before, after = (start + timedelta(days=days) for days in (-5, 5))
    leap = datetime(2017, 1, 1, tzinfo=UTC)
    closing = 0.1 + 10 * day * drift + (before < leap < after)
    offset = 0.1 + 5 * day * drift + (before < leap < start)
    checks = [
        {"time": before.isoformat(), "offset": 0.1},
        {"time": after.isoformat(), "offset": closing},
    ]
    survey.record(true_time=lambda t: (t - offset) / (1 + drift), clock_checks=checks)
    survey.check()


@pytest.mark.parametrize("backend", ["numpy", "cupy"])
def test_skewed_and_tilted_sensors(tmp_path, backend, stand_in):
    survey = Survey(tmp_path)
    body = np.array([[1, 0, 0], [0.5, 0.75**0.5, 0], [0, 0, 1]])
    axes = Rotation.from_euler("YX", [12, -7], degrees=True).apply(body)
    survey.record(axes=axes, own={"Ey": {"azimuth": 60}}, pitch=12, roll=-7)
    assert survey.check(backend=backend)["component"].values.tolist() == ["Ex", "Ey", "Ez"]


@pytest.mark.parametrize("backend", ["numpy", "cupy"])
def test_gain_change_nan_and_a_short_channel(tmp_path, backend, stand_in):
    def spoil(counts):
        counts[9000:] /= 4
        counts[20000] = np.nan
        return counts[: int(62.5 * 613.9)]

    survey = Survey(tmp_path)
    survey.record(own={"Ex": {"gain_changes": [[9000, 0.25]]}}, spoil=spoil)
    tow = survey.check(backend=backend, **{"stack.method": "mean"})  # which trims nothing else
    assert [
        lost(tow, flag)
        for flag in (DataFlag.GAIN_CHANGE, DataFlag.NOT_FINITE, DataFlag.NOT_RECORDED)
    ] == [2, 2, 1]
    assert (tow["windows"].sel(component="Ey") == 15).all()


def test_a_channel_that_is_mostly_zeros(tmp_path):
    survey = Survey(tmp_path)
    survey.record(spoil=lambda counts: counts * (np.arange(len(counts)) > 0.6 * len(counts)))
    assert lost(survey.check(missing=6), DataFlag.DEAD) == 94


def test_navigation_with_a_gap_and_headings_through_north(tmp_path):
    survey = Survey(tmp_path)
    seconds = np.r_[0:200:5.0, 300:625:5.0]
    survey.navigate(seconds, heading=np.resize([359.0, 1.0], len(seconds)))
    survey.record()
    tow = survey.check(missing=4)
    assert lost(tow, DataFlag.NAVIGATION_GAP) == 30
    assert (np.abs((tow["source_heading"] + 180) % 360 - 180) <= 1).all()


@pytest.mark.parametrize(
    ("period", "harmonics", "rate"),
    [(100, (1, 3), 10.0), (0.05, (1,), 62.5), (0.3, (1, 3, 5), 62.5)],
)
def test_source_frequencies_from_10_mhz_to_20_hz(tmp_path, period, harmonics, rate):
    survey = Survey(tmp_path, period, harmonics)
    survey.record(rate=rate)
    survey.check()


@pytest.mark.parametrize("method", ["triangle", "first-difference"])
@pytest.mark.parametrize("waveform", ["square", {"times": [0, 0.5], "levels": [1, -1]}])
def test_nominal_waveform_with_logged_amplitude(tmp_path, waveform, method):
    survey = Survey(tmp_path)
    del survey.tow["current"]
    survey.navigate(np.arange(1.0, 620, 3), amplitude=1000)
    earlier = survey.start - timedelta(seconds=4000)
    survey.tow.attrs.update(waveform=waveform, waveform_start=earlier.isoformat())
    survey.record()
    tow = survey.check(**{"spectra.harmonics": [1, 3, 5], "spectra.method": method})
    assert_allclose(tow["current"][0], 4000 / np.pi / np.array([1, 3, 5]))


def test_sigma_is_honest_in_real_noise_after_rotation(tmp_path, field_data):
    files = sorted(field_data.glob("mt_noise/*.BIN"))
    records = np.concatenate(
        [np.fromfile(f, np.uint8, 36000 * 21, offset=40).reshape(-1, 21) for f in files]
    )
    noise = {
        c: records[4800:, at : at + 3] @ [65536, 256, 1]
        for c, at in {"Ex": 17, "Ey": 14, "Hx": 0, "Hy": 6}.items()
    }
    survey = Survey(tmp_path, period=4.0)
    survey.seconds = 17000
    survey.navigate(np.arange(0, 17001, 50.0))
    current = survey.tow["current"]
    survey.tow.create_array(
        "current",
        data=np.resize(current[:41], 41 * 4250),
        attributes=dict(current.attrs),
        overwrite=True,
    )
    place = {
        "easting": 0,
        "northing": 0,
        "depth": 1000,
        "heading": 37,
        "start_time": survey.start.isoformat(),
    }
    group = survey.root.create_group("receivers/A", attributes=place | {"sample_rate": 10.00064})
    for channel, counts in noise.items():
        group.create_array(channel, data=counts.astype(np.int32), attributes={"scale": SCALE})
    tow = gpucsem.process(tmp_path / "s", tmp_path / "r", {"orientation.method": "given"})["tows/L"]
    ratio = np.sqrt(
        (tow["sigma"] ** 2).mean("source") / (abs(tow["field"]) ** 2 / 2).mean("source")
    )
    assert (abs(ratio - 1) < 0.15).all()
