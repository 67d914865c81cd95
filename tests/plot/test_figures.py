"""Figures show what is in the data, and where it is."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import zarr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.errors import InputError
from gpucsem.plot.binning import OFFSETS, at_even_offsets
from gpucsem.plot.summaries import summarise_channel
from gpucsem.store.survey import Survey
from tests.plot.anomalous import CENTRE, FACTOR, LAYERS, anomalous_survey


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def areal(tmp_path_factory):
    return gpucsem.open_results(anomalous_survey(tmp_path_factory.mktemp("areal") / "r"))


def peak_of(mesh):
    """Return x and y of the middle of a mesh's highest cells, and their value."""
    values, corners = mesh.get_array(), mesh.get_coordinates()
    middles = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return middles[(values > 0.97 * values.max()).filled(False)].mean(axis=0), values.max()


@pytest.mark.parametrize("reference", ["median", "R000", LAYERS], ids=str)
def test_the_map_shows_an_anomaly_where_it_is(areal, reference):
    amplitude, phase, noise = gpucsem.plot.map(areal, offset=3000, reference=reference).axes[:3]
    place, ratio = peak_of(amplitude.collections[0])
    assert_allclose(place, [CENTRE.real / 1e3, -CENTRE.imag / 1e3], atol=0.3)
    assert ratio == pytest.approx(abs(FACTOR), rel=0.08)
    assert phase.collections[0].get_array().min() == pytest.approx(np.angle(FACTOR, True), abs=3)
    assert_allclose(noise.collections[0].get_array(), 1e-17)


def test_sections_and_profiles_lie_at_the_midpoint(areal):
    ax = Figure().subplots()
    assert gpucsem.plot.section(areal, "T02", reference=LAYERS, ax=ax) is ax.figure
    assert peak_of(ax.collections[0])[0][0] == pytest.approx(CENTRE.real / 1e3, abs=0.3)
    *curves, _ = gpucsem.plot.profiles(areal, "T02", offset=2000, reference=LAYERS).axes[0].lines
    assert [curve.get_label() for curve in curves] == ["2 km, in-tow", "2 km, out-tow"]
    assert [curve.get_xdata()[0] for curve in curves] == [-5, -3]  # the tow sails east
    for midpoint, ratio in (curve.get_data() for curve in curves):
        assert_allclose(ratio[midpoint < -2], 1, atol=0.03)
        assert midpoint[ratio.argmax()] == pytest.approx(CENTRE.real / 1e3, abs=0.55)


def test_a_model_that_looks_like_resistivities_or_begins_with_the_sea_is_doubted(areal, caplog):
    gpucsem.plot.section(areal, reference=LAYERS)
    assert "The model" not in caplog.text
    gpucsem.plot.section(areal, reference=LAYERS | {"water_conductivity": 0.3})
    assert "Are its values resistivities?" in caplog.text


def test_binning_keeps_a_steep_field_at_uneven_stacks():
    def field(offset):
        return np.exp((1j - 1) * np.abs(offset) / 600) / np.abs(offset) ** 3

    offset = np.cumsum(np.random.default_rng(0).uniform(30, 170, 120)) - 6000
    values = np.where(np.abs(offset - 3000) < 500, np.nan, field(offset))[:, None]
    found = at_even_offsets(offset, values, 0 * values.real)[:, 0]
    known = np.isfinite(found)
    assert_allclose(found[known], field(OFFSETS[known]), rtol=0.03)
    assert known.sum() > 30
    assert not known[np.abs(OFFSETS - 3000) < 400].any()


def test_responses_are_the_stored_ones(wide_results):
    tree = gpucsem.open_results(wide_results)
    figure = gpucsem.plot.responses(tree, "B", "L2", component="Hy", frequency=0.75)
    stored = tree["tows/L2/field"].sel(receiver="B", component="Hy", frequency=0.75)
    assert_allclose(figure.axes[0].lines[0].get_data(), [stored["offset"] / 1e3, abs(stored)])
    for wrong, message in (
        ({"receiver": "Z"}, "no receiver Z"),
        ({"frequency": 9}, "no data at 9"),
    ):
        with pytest.raises(InputError, match=message):
            gpucsem.plot.responses(tree, **wrong)


def test_navigation_marks_dropped_fixes(survey, tmp_path):
    zarr.open_array(survey / "tows/L1/depth", mode="r+")[100:103] = 9999
    tree = gpucsem.process(survey, tmp_path / "r", {"spectra.harmonics": [1]}, until="stack")
    for source in (survey, tree):
        depth, altitude, speed, feathering, current = gpucsem.plot.navigation(source).axes
        for ax, expected in ((depth, 960), (altitude, 40), (speed, 1), (feathering, 0)):
            assert np.nanmax(np.abs(ax.lines[0].get_ydata() - expected)) < 0.01
        assert np.nanmin(current.lines[0].get_ydata()) > 300
        assert 1 <= len(depth.collections[0].get_segments()) <= 3


def test_recordings_are_drawn_from_results(wide_survey, wide_results):
    tree, receiver = gpucsem.open_results(wide_results), zarr.open_group(wide_survey)["receivers/A"]
    start = np.datetime64(receiver.attrs["start_time"].rstrip("Z")) + np.timedelta64(800, "s")
    figure = gpucsem.plot.time_series(
        tree, "A", "Ey", start=start, end=start + np.timedelta64(8, "s")
    )
    expected = receiver["Ey"][50000:50500] * receiver["Ey"].attrs["scale"]
    assert_allclose(figure.axes[0].lines[0].get_ydata(), expected)
    assert len(gpucsem.plot.time_series(tree, "A").axes) == 4
    assert gpucsem.plot.spectrogram(tree, "A", "Hx").axes[0].get_yscale() == "log"
    with pytest.raises(InputError, match="recorded from 2025"):
        gpucsem.plot.time_series(tree, "A", start="2030-01-01")


def test_a_summary_has_the_level_of_known_noise_and_of_a_known_sine(tmp_path):
    rate, time = 50.0, np.arange(3_000_000) / 50
    counts = 1e6 + np.random.default_rng(0).normal(0, 100, len(time))
    counts += 1e4 * np.sin(2 * np.pi * 2 * time) * (time > 40000)
    counts[:100_000] = np.nan
    with gpucsem.build_survey(tmp_path / "s", water_conductivity=3.3) as survey:
        place = {"easting": 0, "northing": 0, "depth": 900, "start_time": "2026-01-01T00:00:00"}
        survey.add_receiver("A", {"Ex": counts}, {"Ex": 1e-9}, sample_rate=rate, **place)
    found = summarise_channel(Survey(tmp_path / "s").receiver("A"), "Ex", (40, 60))
    assert np.isnan(found.rms[0])
    assert_allclose(found.rms[[10, -2]], [1e-7, 1e-5 / 2**0.5], rtol=0.02)
    assert found.peak[-2] == pytest.approx(1e-5, rel=0.05)
    assert np.median(found.density[:, 5:30]) == pytest.approx(1e-7 * (2 / rate) ** 0.5, rel=0.03)
    band = found.density[:, -2].argmax()
    assert found.frequency[band] <= 2 <= found.frequency[band + 1]
