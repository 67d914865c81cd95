import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.errors import InputError, SettingsError
from gpucsem.flags import ReceiverFlag
from gpucsem.pipeline.process import step5_calibration
from gpucsem.self_calibration import passages
from gpucsem.self_calibration.earned import significant_part
from tests.self_calibration.surveys import (
    ALL,
    EARTH,
    EAST,
    NORTH,
    doubted,
    field_errors,
    flags_of,
    modelled,
    receivers,
    write_stacks,
)
from tests.support import turn_between

RECEIVERS = receivers(
    {"shift": [12, -9, 0.8], "pitch": 6, "roll": -3, "gains": {"Ex": 1.05, "Hy": 0.96}},
    {"shift": [-20, 6, -0.5], "pitch": -2, "roll": 7, "skews": {"Ex": -2, "Ey": 2}},
    {"shift": [3, 14, 0], "pitch": 4, "gains": {"Ey": 0.95, "Hx": 1.04}},
    {"shift": [5, -11, 0], "roll": -5, "skews": {"Hx": 1.5, "Hy": -1.5}},
    {},
)
TOW_FAULTS = {"layback": 32, "crossline_shift": 6, "heading_bias": 2.5, "dip": 3}
TOWS = [EAST | TOW_FAULTS | {"lag": 0.002}, NORTH | TOW_FAULTS | {"lag": -0.002}]
HEADINGS = [own["heading"] for own in RECEIVERS]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A survey with every ordinary error, processed with and without corrections."""
    folder = tmp_path_factory.mktemp("faulty")
    earth = EARTH | {"stated_water_conductivity": 3.15}
    write_stacks(folder / "in", RECEIVERS, TOWS, earth=earth)
    gpucsem.process(folder / "in", folder / "found")
    gpucsem.process(folder / "in", folder / "corrected", correct=True)
    return folder


def test_every_error_is_found_within_its_stated_error(folder):
    tree = gpucsem.open_results(folder / "found")
    table, tows = tree["receivers"].ds, tree["calibration"].ds

    def column(key, default=0.0):
        return np.array([own.get(key, default) for own in RECEIVERS])

    def by_channel(key, default):
        components = table["component"].values
        return np.array([[r.get(key, {}).get(c, default) for c in components] for r in RECEIVERS])

    shifts = column("shift", [0, 0, 0]).T
    for found, key, truth, largest_error in [
        *((table, key, column(key), 1.0) for key in ("pitch", "roll")),
        (table, "heading", HEADINGS, 0.5),
        (table, "clock_offset", column("clock_offset"), 1e-3),
        (table, "easting_shift", shifts[0], 8),
        (table, "northing_shift", shifts[1], 8),
        (table, "depth_shift", shifts[2], 3),
        (table, "gain", by_channel("gains", 1.0), 0.015),
        (table, "skew", by_channel("skews", 0.0), 0.6),
        *((tows, key, TOW_FAULTS[key], 8) for key in ("layback", "crossline_shift")),
        *((tows, key, TOW_FAULTS[key], 0.5) for key in ("heading_bias", "dip")),
        (tows, "lag", [0.002, -0.002], 5e-4),
    ]:
        error = found[f"{key}_error"].values
        assert (np.abs(found[key].values - truth) < 2.5 * error).all(), key
        assert error.max() < largest_error, key
    assert tows.attrs["water_conductivity"] == pytest.approx(3.3, rel=0.015)
    assert (table["misfit_before_e"] > 10 * table["fit_misfit_e"]).all()
    assert not any(flags & ~ReceiverFlag.NAVIGATION_DISAGREES for flags in flags_of(tree))


def test_corrected_fields_are_what_an_inversion_would_model(folder):
    found, corrected = (gpucsem.open_results(folder / name) for name in ("found", "corrected"))
    for tow, receiver in (("east", "R0"), ("north", "R1"), ("east", "R3")):
        assert field_errors(found, tow, receiver).min() > 0.05
        assert field_errors(corrected, tow, receiver).max() < 0.015
    for key in ("source_easting", "source_heading"):
        assert_allclose(corrected[f"tows/east/given_{key}"], found[f"tows/east/{key}"])
    assert_allclose(corrected["receivers/given_easting"], found["receivers/easting"])
    assert_allclose(corrected["tows/north/source_dip"], 3, atol=0.2)


@pytest.mark.parametrize("first", [[], ["tilt"], ["geometry", "gains"]])
def test_finished_results_are_corrected_without_a_refit(first, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(step5_calibration, "fit_alone", None)
    start = folder / "found"
    if first:
        tree = gpucsem.process(start, start := tmp_path / "part", {"calibration.apply": first})
        assert tree["receivers"].attrs["calibration_applied"] == first
    late = gpucsem.process(start, tmp_path / "late", correct=True)
    direct = gpucsem.open_results(folder / "corrected")
    xr.testing.assert_identical(late["receivers"].to_dataset(), direct["receivers"].to_dataset())
    for tow in ("east", "north"):
        a, b = (tree[f"tows/{tow}"].to_dataset() for tree in (late, direct))
        pairs = [values.reshape(-1, 2) for values in (a["field"].values, b["field"].values)]
        apart = np.linalg.norm(pairs[0] - pairs[1], axis=1) / np.linalg.norm(pairs[1], axis=1)
        assert np.quantile(apart, 0.99) < 2e-3
        rest = ["field", "xy_correlation"]
        xr.testing.assert_allclose(a.drop_vars(rest), b.drop_vars(rest), rtol=1e-3, atol=0)


def test_what_is_not_applied_widens_exported_errors(folder, tmp_path, caplog):
    options = {"tows": ["east"], "receivers": ["R0"], "min_offset": 900, "max_offset": 3500}
    gpucsem.export("netcdf", folder / "corrected", tmp_path / "a.nc", **options)
    assert "not applied" not in caplog.text
    gpucsem.export("netcdf", folder / "found", tmp_path / "b.nc", **options)
    assert "not applied: clock, geometry, tilt, gains" in caplog.text
    assert "gpucsem process RESULTS OUT --correct" in caplog.text
    for name, widest in (("a.nc", 0.025), ("b.nc", 0.25)):
        data = xr.load_dataset(tmp_path / name).isel(record=slice(None, None, 20))
        field, ratios = data["real"] + 1j * data["imag"], []
        for number in range(data.sizes["record"]):
            own = data.isel(record=number)
            places = (
                [float(own[f"{end}_{k}"]) for k in ("easting", "northing", "depth")]
                for end in ("receiver", "source")
            )
            angles = (float(own[key]) for key in ("source_heading", "source_dip", "x_heading"))
            truth = modelled(*places, *angles, data["frequency"].values)
            ratios.append(abs(field[number] - truth) / own["error"] / np.sqrt(2))
        assert np.max(ratios) < 3
        assert (data["error"] / abs(field)).sel(component=["Ex", "Hy"]).median() < widest
    caplog.clear()
    gpucsem.separate(folder / "found", tmp_path / "up", method="plane-wave")
    assert "not applied: clock, geometry" in caplog.text
    with pytest.raises(InputError, match="is separated"):
        gpucsem.process(tmp_path / "up", tmp_path / "x", correct=True)


def test_a_faultless_survey_is_left_alone(tmp_path, caplog):
    write_stacks(tmp_path / "in", sound := receivers(*[{"clock_offset": 0}] * 3))
    tree = gpucsem.process(tmp_path / "in", tmp_path / "r")
    assert turn_between(tree["receivers/heading"], [own["heading"] for own in sound]).max() < 0.3
    assert_allclose(tree["calibration/applied_gain"], 1, atol=0.002)
    gpucsem.export("netcdf", tmp_path / "r", tmp_path / "e.nc", min_offset=500, max_offset=3000)
    data = xr.load_dataset(tmp_path / "e.nc").sel(component="Ex")
    assert (data["error"] / np.hypot(data["real"], data["imag"])).max() < 0.022
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(
    ("components", "flag"),
    [(["Ex", "Ey"], 0), (["Hx", "Hy"], ReceiverFlag.HEADING_FROM_H), (ALL, 0)],
)
def test_one_receiver_with_any_channels(components, flag, tmp_path):
    own = receivers({"pitch": 5, "roll": -4})
    write_stacks(
        tmp_path / "in", own, [EAST | {"layback": 30}, NORTH | {"layback": 30}], components
    )
    tree = gpucsem.process(tmp_path / "in", tmp_path / "r", correct=True)
    table = tree["receivers"].ds.squeeze()
    assert_allclose([table[key] for key in ("heading", "pitch", "roll")], [25, 5, -4], atol=0.4)
    assert flags_of(tree) == [flag]
    if components == ALL:
        assert field_errors(tree, "east", "R0").max() < 0.01


def test_a_sloping_seabed(tmp_path):
    def tilt_the_depths(tow, arrays):
        arrays["source_depth"] += 0.03 * (arrays["source_easting"] - 5e5)
        arrays["table"]["depth"] += 0.03 * (arrays["table"]["easting"] - 5e5)

    write_stacks(tmp_path / "in", receivers({}, {}, {}), edit=tilt_the_depths)
    tree = gpucsem.process(tmp_path / "in", tmp_path / "r")
    assert turn_between(tree["receivers/heading"], HEADINGS[:3]).max() < 0.3
    assert_allclose(tree["receivers/gain"], 1, atol=0.01)
    assert not any(flags_of(tree))


def test_the_work_of_a_receiver_is_bounded_and_every_tow_is_checked():
    random = np.random.default_rng(0)
    distance, course = random.uniform(0, 3000, (30, 56)), 90.0 * (np.arange(56) % 4)
    candidates, duties = passages.plan_passages(distance, course)
    assert duties.any(axis=0).all()
    assert duties.sum() == 56
    for own, order in zip(distance, candidates, strict=True):
        assert order[0] == own.argmin()
        assert (course[order[1]] - course[order[0]]) % 180 == 90


def test_a_simpler_fit_stands_in_where_no_tow_comes_near(tmp_path):
    far = receivers({}, {"position": [0, 4300], "heading": 140})
    tree = gpucsem.process(write_stacks(tmp_path / "in", far), tmp_path / "r", correct=True)
    assert [bool(flags & ReceiverFlag.NOT_CALIBRATED) for flags in flags_of(tree)] == [False, True]
    assert turn_between(tree["receivers/heading"], [25, 140]).max() < 3
    assert np.isnan(tree["receivers/gain"][1]).all()
    gpucsem.write_report(tmp_path / "r", tmp_path / "r.html")
    assert gpucsem.export("csv", tmp_path / "r", tmp_path / "r.csv")["count"][0] > 0


def test_other_methods_correct_only_the_clock(pristine_survey, tmp_path, caplog):
    plain = gpucsem.process(pristine_survey, tmp_path / "a", {"orientation.method": "gamma"})
    late = gpucsem.process(tmp_path / "a", tmp_path / "b", correct=True)
    assert "only clocks can be corrected" in caplog.text
    phase = -2j * np.pi * plain["tows/L1/frequency"] * plain["receivers/clock_offset"]
    assert_allclose(late["tows/L1/field"], plain["tows/L1/field"] * np.exp(phase))
    assert not doubted(late, "L1")
    with pytest.raises(SettingsError, match="geometry, tilt, wiring, gains"):
        gpucsem.process(tmp_path / "a", tmp_path / "c", {"calibration.apply": ["tilts"]})


def test_only_what_is_insignificant_shrinks():
    axes = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    covariance = (
        axes @ np.diag([0.001**2, 0.02**2]) @ axes.T
    )  # the sum is known, the difference not
    assert_allclose(significant_part(np.array([0.06, 0.04]), covariance), [0.05, 0.05], atol=1e-4)
