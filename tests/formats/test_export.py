import csv
import itertools
import os
import shutil

import csemx
import emg3d
import empymod
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import gpucsem
from gpucsem.cli import main
from gpucsem.errors import InputError
from tests.formats.exported import (
    Row,
    assert_physical,
    direction,
    read_csemx_rows,
    read_emdata_rows,
)
from tests.support import scenario

NEAR = {"min_offset": 700, "max_offset": 1500}
ODD_NAME = '=cmd|"x" %!'


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Two feathered tows, one crossing, far from the zone's meridian, with all six components."""
    folder = tmp_path_factory.mktemp("export")
    tows = [
        {"id": "L1", "start": [-2000, -1500], "end": [2000, 1500], "feathering": 12},
        {"id": "-2", "start": [500, 2500], "end": [-300, -2500], "feathering": -8},
    ]
    survey = scenario(tows=tows, origin=(680000, 6700000), name='A: "b"\n# c')
    survey["receivers"][0] |= {"channels": ["Ex", "Ey", "Ez", "Hx", "Hy", "Hz"], "id": ODD_NAME}
    gpucsem.simulate_survey(survey, folder / "s")
    gpucsem.process(folder / "s", folder / "r", {"clock.apply": True})
    return folder / "r"


def table(results, tmp_path, **options):
    gpucsem.export("csv", results, tmp_path / "t.csv", **options)
    return pd.read_csv(tmp_path / "t.csv", dtype={"tow": str})


@pytest.mark.parametrize("form", ["log-amplitude", "amplitude", "real-imaginary"])
def test_mare2dem_matches_empymod(results, tmp_path, form):
    gpucsem.export("mare2dem", results, tmp_path / "f", form=form, error_floor=0, **NEAR)
    assert_physical(read_emdata_rows(tmp_path / "f"))


@pytest.mark.parametrize("name", ["bundle", "my bundle.zip"])
def test_csemx_matches_empymod(results, tmp_path, name):
    for _ in range(2):
        gpucsem.export("csemx", results, tmp_path / name, error_floor=0, **NEAR)
    assert_physical(read_csemx_rows(tmp_path / name), count=60)


def test_the_formats_agree_on_values_and_errors(results, tmp_path):
    expected = table(results, tmp_path, min_snr=4)
    for kind, read in (("csemx", read_csemx_rows), ("mare2dem", read_emdata_rows)):
        gpucsem.export(kind, results, tmp_path / kind, min_snr=4)
        found = [(abs(row.value), row.error) for row in read(tmp_path / kind)]
        assert_allclose(found, expected[["amplitude", "error"]], rtol=1e-5)


def test_resampled_data_match_empymod_with_smaller_errors(results, tmp_path):
    options = {"spacing": 250, "error_floor": 0, "heading_error": 0, "components": ["Ex", "Hy"]}
    gpucsem.export("csemx", results, tmp_path / "b", max_offset=1500, **options)
    assert_physical(read_csemx_rows(tmp_path / "b"))
    data = table(results, tmp_path, tows=["L1"], **options | {"spacing": 500})
    east, north = (data[f"source_{k}"] - data[f"receiver_{k}"][0] for k in ("easting", "northing"))
    assert_allclose((0.8 * east + 0.6 * north + 250) % 500, 250, atol=0.01)
    plain = table(results, tmp_path, tows=["L1"], components=["Ex"], min_offset=1400)
    far = data[(data["component"] == "Ex") & (data["offset"].abs() > 1400)]
    assert 0.35 < far["sigma"].median() / plain["sigma"].median() < 0.7


def test_netcdf_holds_the_store(results, tmp_path):
    gpucsem.export("netcdf", results, tmp_path / "f.nc")
    data, tow = xr.load_dataset(tmp_path / "f.nc"), gpucsem.open_results(results)["tows/L1"].ds
    own = data.isel(record=(data["receiver"] == ODD_NAME) & (data["tow"] == "L1"))
    assert_allclose(own["real"] + 1j * own["imag"], tow["field"].sel(receiver=ODD_NAME), rtol=0)
    assert abs(own["time"].values - tow["time"].values).max() < np.timedelta64(1, "ms")


def test_selection(results, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "export",
                "csv",
                str(results),
                str(tmp_path / "t.csv"),
                "--component",
                "ex,By",
                "--frequency",
                "0.25,1.75",
                "--receiver",
                "B",
                "--tow",
                "L1",
                "--min-offset",
                "900",
                "--set",
                "max_offset=2400",
                "--min-snr",
                "300",
                "--drop-flag",
                "outliers",
            ]
        )
    data, every = pd.read_csv(tmp_path / "t.csv"), table(results, tmp_path)
    wanted = every.query(
        "component in ['Ex', 'Hy'] and frequency in [0.25, 1.75] and receiver == 'B' and "
        "tow == 'L1' and 900 <= abs(offset) <= 2400 and amplitude >= 300 * sigma"
    )
    wanted = wanted[~wanted["flags"].fillna("").astype(str).str.contains("outliers")]
    assert len(wanted) > 20
    assert data["real"].tolist() == wanted["real"].tolist()
    for options, message in (
        ({"frequencies": [0.3]}, "no data at 0.3 Hz"), ({"tows": ["x"]}, "no tow x"),
        ({"min_offset": 1e6}, "at other offsets"), ({"part": "up"}, "separate first"),
        ({"error_floor": 5}, "error_floor"), ({"crs": "EPSG:32632"}, "is in EPSG:32631"),
    ):  # fmt: skip
        with pytest.raises(InputError, match=message):
            table(results, tmp_path, **options)
    assert len(pd.read_csv(tmp_path / "t.csv")) == len(every)


def test_the_floor_covers_a_wrong_heading(results, tmp_path):
    def added(**options):
        """Return Ex, Ey, and the squares that the options add to the error of Ey."""
        with_them, without = (
            table(results, tmp_path, receivers=["B"], **NEAR, **chosen)
            for chosen in (options, {"heading_error": 0, "error_floor": 0})
        )
        x, y = (with_them[with_them["component"] == c].reset_index() for c in ("Ex", "Ey"))
        rest = without[without["component"] == "Ey"].reset_index()
        assert (rest["error"] > rest["sigma"]).all()
        return x, y, y["error"] ** 2 - rest["error"] ** 2

    x, y, squares = added(heading_error=3, error_floor=0.01)
    assert_allclose(squares, (0.01 * y["amplitude"]) ** 2 + (np.radians(3) * x["amplitude"]) ** 2)
    x, _, squares = added(error_floor=0)
    degrees = gpucsem.open_results(results)["receivers/heading_error"].sel(receiver="B").item()
    assert_allclose(squares, (np.radians(degrees) * x["amplitude"]) ** 2, rtol=1e-6)


def test_text_is_no_formula(results, tmp_path):
    table(results, tmp_path)
    with (tmp_path / "t.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["receiver"] for row in rows} == {f"'{ODD_NAME}", "B"}
    assert {row["tow"] for row in rows} == {"L1", "'-2"}


def test_a_missing_crs_is_asked_for(results, tmp_path):
    copy = shutil.copytree(results, tmp_path / "r")
    del zarr.open_group(copy).attrs["crs"]
    with pytest.raises(InputError, match="--crs"):
        gpucsem.export("csemx", copy, tmp_path / "b")
    gpucsem.export("csemx", copy, tmp_path / "b", crs="EPSG:32631", **NEAR)
    assert read_csemx_rows(tmp_path / "b")


def test_other_files_are_never_replaced_unasked(results, tmp_path):
    (tmp_path / "mine").write_text("notes")
    for kind, out, options in (("csv", "mine", {}), ("csemx", "", {"overwrite": True})):
        with pytest.raises(InputError, match=r"--overwrite|other files"):
            gpucsem.export(kind, results, tmp_path / out, **options)
    assert (tmp_path / "mine").read_text() == "notes"
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="a pipe"):
        gpucsem.export("csv", results, tmp_path / "pipe", overwrite=True)
    with pytest.raises(InputError, match="overlaps"):
        gpucsem.export("csv", results, results / "zarr.json", overwrite=True)


def test_the_real_line_reaches_both_formats(real_line, tmp_path):
    for kind, read in (("csemx", read_csemx_rows), ("mare2dem", read_emdata_rows)):
        gpucsem.export(kind, real_line, tmp_path / kind, receivers=["01Rx012a"], max_offset=1000)
        at = [5627964.5, 1641831.125, 10.494]
        rows = [r for r in read(tmp_path / kind) if np.abs(r.wire.mean(axis=0) - at).max() < 0.01]
        # Resolved along the contractor's x, which lies within a degree of the heading found.
        line = np.array([np.cos(np.radians(44.26)), np.sin(np.radians(44.26)), 0])
        inline = sum(
            r.value * (r.axis @ line) for r in rows if not r.magnetic and r.frequency < 0.2
        )
        assert inline == pytest.approx(2.969223e-10 + 5.422599e-11j, rel=3e-3, abs=0)


def counted(path, block):
    return int(path.read_text().partition(f"# {block}:")[2].split()[0])


@pytest.mark.parametrize(
    "options",
    [
        {"reciprocal": True, "tows": ["L1"]},
        {"strike": 20},
        {"strike": -36.87, "reciprocal": True, "spacing": 150},
    ],
    ids=str,
)
def test_reciprocal_files_and_strikes_match_empymod(results, tmp_path, options):
    gpucsem.export("mare2dem", results, tmp_path / "f", error_floor=0, **NEAR | options)
    assert_physical(read_emdata_rows(tmp_path / "f"))
    stated = float((tmp_path / "f").read_text().partition("strike):")[2].split()[4])
    assert stated == pytest.approx(options.get("strike", 53.13 - 90) % 360, abs=0.01)


def test_a_dipping_antenna_as_a_receiver_and_back(tmp_path):
    tow = {"id": "L", "start": [-1700, 0], "end": [1700, 0], "dip": 12, "dip_is_logged": True}
    gpucsem.simulate_survey(scenario(headings=[10], clocks=[0], tows=[tow]), tmp_path / "s")
    tree = gpucsem.process(tmp_path / "s", tmp_path / "r", {"spectra.harmonics": [3]})
    options = {"error_floor": 0, "reciprocal": True, "components": ["Ex", "Hy"], **NEAR}
    gpucsem.export("mare2dem", tree, tmp_path / "f", **options)
    assert_physical(rows := read_emdata_rows(tmp_path / "f"))
    assert counted(tmp_path / "f", "Transmitters") == 2
    back = gpucsem.ingest_mare2dem(tmp_path / "f", tmp_path / "b", water_conductivity=3.3)
    gpucsem.export("mare2dem", back, tmp_path / "g", error_floor=0, min_snr=0)
    again = read_emdata_rows(tmp_path / "g")
    assert len(again) == len(rows)
    assert_physical(again)


def test_a_reciprocal_bundle_has_the_volts_that_its_sensors_would_send(results, tmp_path):
    options = {"receivers": ["B"], "components": ["Ex", "Hy"], "frequencies": [0.75], **NEAR}
    gpucsem.export("csemx", results, tmp_path / "b", reciprocal=True, tows=["L1"], **options)
    assert csemx.validate(tmp_path / "b", full=True) == ([], [])
    tables = {
        n: pd.read_csv(tmp_path / f"b/{n}.csv") for n in ("data", "tx_vertices", "rx_vertices")
    }

    def vertices(side, row):
        own = tables[f"{side}_vertices"].set_index([f"{side}_station_id", f"{side}_component_id"])
        key = (row[f"{side}_station_id"], row[f"{side}_component_id"])
        return own.loc[[key], ["northing", "easting", "elev"]].to_numpy() * [1, 1, -1]

    earth = ([0, 1000, 1800], [2e14, 1 / 3.3, 1 / 0.7, 1 / 0.3], 0.75)
    for _, row in tables["data"][tables["data"]["tx_station_id"] == "B"].iloc[::9].iterrows():
        sender, antenna = vertices("tx", row), vertices("rx", row)
        sender, antenna = (own - [*sender[0, :2], 0] for own in (sender, antenna))
        if len(sender) == 1:  # a square of 1 m², around the axis of Hy on the first tow
            along, down = direction(53.13, 0), np.array([0, 0, 1.0])
            corners = [(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]
            sender = sender + [(a * down + b * along) / 2 - 0.51 * down for a, b in corners]
        volts = sum(
            empymod.bipole(
                np.array(ends).T.ravel(), antenna.T.ravel(), *earth, strength=1, recpts=5, verb=0
            )
            for ends in itertools.pairwise(sender)
        )
        assert complex(row["real"], row["imag"]) == pytest.approx(volts.conj(), rel=0.02, abs=0)


@pytest.mark.parametrize("suffix", [".h5", ".npz", ".json"])
def test_emg3d_loads_the_survey_with_its_own_conventions(results, tmp_path, suffix):
    for _ in range(2):  # the second replaces the first
        gpucsem.export(
            "emg3d", results, tmp_path / f"s{suffix}", error_floor=0, spacing=200, **NEAR
        )
    survey, rows = emg3d.load(str(tmp_path / f"s{suffix}"), verb=0)["survey"], []
    for index in np.argwhere(np.isfinite(survey.data.observed.values)):
        source, receiver, frequency = (
            list(own.values())[n]
            for own, n in zip(
                (survey.sources, survey.receivers, survey.frequencies), index, strict=True
            )
        )
        x, y, z, azimuth, elevation = receiver.coordinates
        value, error = (
            survey.data[k].values[tuple(index)] for k in ("observed", "standard_deviation")
        )
        wire, axis = source.points[:, [1, 0, 2]] * [1, 1, -1], direction(90 - azimuth, -elevation)
        is_magnetic = receiver.xtype == "magnetic"
        value = -value if is_magnetic else value  # as the next test shows emg3d to have it
        rows.append(
            Row(wire, np.array([y, x, -z]), axis, is_magnetic, frequency, value.conj(), error)
        )
    assert_physical(rows, count=20)


def test_emg3d_models_the_survey(results, tmp_path):
    options = {"tows": ["L1"], "receivers": ["B"], "frequencies": [0.25], "spacing": 200}
    gpucsem.export("emg3d", results, tmp_path / "s.h5", min_offset=1150, max_offset=1350, **options)
    survey = emg3d.load(str(tmp_path / "s.h5"), verb=0)["survey"]
    survey = survey.select(sources=[next(iter(survey.sources))])
    centre = (survey.source_coordinates()[:, 0] + next(iter(survey.receivers.values())).center) / 2
    stretched = 100 * 1.4 ** np.arange(1, 9)
    across = np.concatenate([stretched[::-1], np.full(16, 100.0), stretched])
    up = np.concatenate([stretched[::-1], [80, 50, 30], np.full(10, 20.0), [30, 50, 80], stretched])
    origin = [*(centre[:2] - across.sum() / 2), -1000 - up[:16].sum()]
    grid = emg3d.TensorMesh([across, across, up], origin)
    z = grid.cell_centers_z
    sigma = np.select([z > -1000, z > -1800], [3.3, 0.7], 0.3) * np.ones(grid.shape_cells)
    model = emg3d.Model(grid, sigma, mapping="Conductivity")
    plain = {"tol": 1e-4, "semicoarsening": False, "linerelaxation": False}  # less to compile
    simulation = emg3d.Simulation(
        survey, model, max_workers=1, gridding="same", tqdm_opts=False, solver_opts=plain
    )
    simulation.compute()
    modelled, observed = (simulation.data[key].values.ravel() for key in ("synthetic", "observed"))
    for pair in (slice(0, 2), slice(2, 4)):
        miss = np.linalg.norm(modelled[pair] - observed[pair])
        assert miss < 0.08 * np.linalg.norm(observed[pair])


def test_emg3d_reads_ez_on_the_waters_side_of_the_seabed(tmp_path):
    receiver = {"id": "A", "position": [0, 5], "heading": 0, "channels": ["Ex", "Ey", "Ez"]}
    gpucsem.simulate_survey(scenario(reach=1500, receivers=[receiver]), tmp_path / "survey")
    given = {"orientation.method": "gamma", "edits": [{"receiver": "A", "heading": 0}]}
    results = gpucsem.process(tmp_path / "survey", tmp_path / "results", given)
    gpucsem.export("emg3d", results, tmp_path / "s.h5", components=["Ez"], min_offset=1000)
    survey = emg3d.load(str(tmp_path / "s.h5"), verb=0)["survey"]
    (sensor,) = survey.receivers.values()
    heights = [40, 20, 10, 4, 2, 2, 4, 10, 20, 40]
    corner = [*(sensor.center[:2] - 400), -1000 - sum(heights) / 2]
    grid = emg3d.TensorMesh([[100] * 8, [100] * 8, heights], corner)
    field = emg3d.Field(grid, frequency=1.0)
    field.fz[...] = np.where(grid.cell_centers_z > -1000, 1, 3.3 / 0.7)  # as the current is steady
    assert_allclose(abs(field.get_receiver(sensor)), 1, rtol=1e-3)
    assert "at most 2 m above it" in survey.info


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("csv", {"strike": 10}, "has none"),
        ("netcdf", {"reciprocal": True}, "has both ends"),
        ("emg3d", {"reciprocal": True}, "receivers are points"),
        ("emg3d", {}, r"End it in \.h5"),
    ],
)
def test_an_option_that_a_format_would_pass_over_is_refused(
    results, tmp_path, kind, options, message
):
    with pytest.raises(InputError, match=message):
        gpucsem.export(kind, results, tmp_path / "f", **options)


def test_imported_receivers_share_their_transmitters(real_line, tmp_path):
    options = {"spacing": 200, "frequencies": [0.3348]}
    counts = gpucsem.export("mare2dem", real_line, tmp_path / "f", **options)["count"]
    rows = read_emdata_rows(tmp_path / "f")
    places = np.unique([row.wire.mean(axis=0)[:2].round() for row in rows], axis=0)
    assert len(places) == counted(tmp_path / "f", "Transmitters")
    assert np.linalg.norm(np.diff(places, axis=0), axis=1).min() > 195
    assert counts.sel(outcome="kept") > 1500
    gpucsem.export("mare2dem", real_line, tmp_path / "g", reciprocal=True, **options)
    assert counted(tmp_path / "g", "Transmitters") == 4 * 8 - 4  # two receivers' H is in doubt
    assert counted(tmp_path / "g", "CSEM Receivers") == len(places)
