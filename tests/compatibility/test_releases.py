"""What earlier releases stored and offered, as `record.py` found it when run with each of them."""

import json
import runpy
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpucsem
from tests.compatibility import record
from tests.compatibility.program import SETTINGS
from tests.service.test_service import ended, service
from tests.support import offsets, turn_between

HERE = Path(__file__).parent
RELEASES = ["0.1.0", "0.2.0", "0.3.0", "0.4.0"]
RECORDED_IN = "/tmp/survey/data"


def results_of(version):
    derived = record.DERIVED_STORES if version not in ("0.1.0", "0.2.0") else []
    return [name for name in record.STORES + derived if name != "survey"]


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with zipfile.ZipFile(HERE / f"release-{request.param}.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="module")
def offered(release):
    return json.loads((release / "offered.json").read_text())


def test_a_program_of_the_first_release_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(HERE / "program.py"), run_name="__main__")
    assert (tmp_path / "table.csv").read_text().startswith("receiver,tow,component,frequency,")


def recorded_names(version):
    with zipfile.ZipFile(HERE / f"release-{version}.zip") as archive:
        return json.loads(archive.read("offered.json"))["names"]


def public_names(version):
    """Return a release's public names, with their parameters.

    They are those of the API reference. 0.1.0 had none, so all that its tests import counts. The
    record of 0.2.0 lists its tests' imports too, of which the first reference kept some.
    """
    names = recorded_names(version)
    if version == "0.2.0":
        return {path: names[path] for path in names.keys() & recorded_names("0.3.0").keys()}
    return names


@pytest.mark.parametrize("version", RELEASES)
def test_its_public_names_take_the_same_arguments(version):
    names = public_names(version)
    assert len(names) > 25
    broken = []
    for path, before in names.items():
        now = record.parameters(record.find(path))
        names, required = ({p[0] for p in now}, {p[0] for p in now if p[2]})
        positional_before, positional = ([p[0] for p in found if p[1]] for found in (before, now))
        if not (
            names >= {p[0] for p in before}
            and required <= {p[0] for p in before if p[2]}
            and positional[: len(positional_before)] == positional_before
        ):
            broken.append((path, before, now))
    assert not broken


def test_its_commands_flags_and_settings_remain(offered):
    assert set(offered["flags"]) <= set(record.flags())
    assert set(offered["settings"]) <= set(record.setting_keys())


@pytest.mark.parametrize(
    ("release", "name"),
    [(version, name) for version in RELEASES for name in results_of(version)],
    indirect=["release"],
    scope="module",
)
def test_its_results_open_whole_and_give_a_report(release, name, tmp_path):
    store = release / f"data/{name}.zarr"
    opened = gpucsem.open_results(store).copy()
    if (store / "stacks").exists():  # a store of its own
        opened["stacks"] = gpucsem.open_results(store / "stacks")
    for group in xr.open_datatree(store, engine="zarr", chunks=None).subtree:
        assert group.attrs.items() <= opened[group.path].attrs.items()
        for key, stored in group.variables.items():
            assert opened[group.path].variables[key].equals(stored), (group.path, key)
    gpucsem.write_report(store, tmp_path / "report.html")
    assert "</html>" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", ["survey", "stacks"])
def test_its_survey_and_its_stacks_give_its_results_again(release, name, tmp_path):
    before = gpucsem.open_results(release / "data/results.zarr")
    now = gpucsem.process(release / f"data/{name}.zarr", tmp_path / "again", SETTINGS)
    assert turn_between(now["receivers/heading"], before["receivers/heading"].values).max() < 0.5
    near = offsets(before, "L1", "B") < 2000
    ex = [tree["tows/L1/field"].sel(receiver="B", component="Ex")[near] for tree in (now, before)]
    assert_allclose(*ex, rtol=0.01)


def test_its_results_go_through_the_later_commands(release, tmp_path):
    before = gpucsem.open_results(release / "data/separated.zarr")
    counts = gpucsem.export("netcdf", before, tmp_path / "up.nc", part="up")
    assert counts["count"].sel(outcome="kept") == np.isfinite(before["tows/L1/up"]).sum() > 0
    now = gpucsem.separate(
        release / "data/results.zarr", tmp_path / "separated", method="plane-wave"
    )
    assert_allclose(now["tows/L1/up"], before["tows/L1/up"], rtol=1e-9)


@pytest.mark.parametrize("release", ["0.3.0"], indirect=True)
def test_its_results_are_corrected_once_and_edited_as_new_ones_are(release, tmp_path):
    def field(name):
        return gpucsem.open_results(release / f"data/{name}.zarr")["tows/L1/field"]

    def process(name, settings):
        source = release / f"data/{name}.zarr"
        return gpucsem.process(source, tmp_path / name, settings, correct=True)

    assert_allclose(process("tilted", {})["tows/L1/field"], field("corrected"), rtol=1e-4)
    # These keep their stacks and are fitted anew, so a weak component is judged by its field.
    refitted, earlier = (
        values.values.reshape(-1, 2)
        for values in (process("results", {})["tows/L1/field"], field("corrected"))
    )
    difference, size = np.linalg.norm([refitted - earlier, earlier], axis=-1)
    assert (difference < 0.005 * size).all()
    mute = {"receiver": "A", "component": "Ex"}
    muted = process("corrected", {"edits": [mute]})["tows/L1/field"]
    assert muted.sel(mute).isnull().all()
    assert_allclose(muted.sel(receiver="B"), field("corrected").sel(receiver="B"), rtol=1e-12)
    edited = process("edited", {})
    assert edited["receivers/heading"].sel(receiver="B") == 215
    assert_array_equal(edited["tows/L1/field"].isnull(), field("edited").isnull())


def test_its_queue_is_served_and_its_unfinished_job_resumed(release, offered):
    with closing(sqlite3.connect(release / "state/jobs.sqlite")) as queue, queue:
        # Requests hold whole paths, and the stores now lie elsewhere.
        moved = [RECORDED_IN, str(release / "data")]
        queue.execute("UPDATE jobs SET request = replace(request, ?, ?)", moved)
    with service(release) as (client, _):
        paths = client.get("/openapi.json").json()["paths"]
        assert set(offered["routes"]) <= {
            f"{verb} {path}" for path in paths for verb in paths[path]
        }
        listed = client.get("/jobs").json()
        jobs = {Path(job["request"]["output"]).name: f"/jobs/{job['id']}" for job in listed}
        assert {output: ended(client, job)["state"] for output, job in jobs.items()} == {
            "done.zarr": "succeeded",
            "failed.zarr": "failed",
            "cancelled.zarr": "cancelled",
            "unfinished.zarr": "succeeded",
        }
        assert client.get(f"{jobs['done.zarr']}/summary").json()["format"] == "results"
        assert "</html>" in client.get(f"{jobs['done.zarr']}/report").text
        assert "absent.zarr" in client.get(f"{jobs['failed.zarr']}/log").text
    assert "up" in gpucsem.open_results(release / "data/unfinished.zarr")["tows/L1"]
