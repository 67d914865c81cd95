import json
import subprocess

import psutil
import pytest

import gpucsem
from gpucsem.errors import BackendError, IncompleteError, SettingsError
from gpucsem.execution import cluster
from tests.rig.processes import (
    QUICK,
    QUICK_FLAGS,
    contents,
    listening,
    read_until,
    running,
    wait_for,
)
from tests.wavefield.interferometry import grid_survey

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """A scheduler and two workers, started as on a real cluster."""
    file = tmp_path_factory.mktemp("dask") / "scheduler.json"
    own = [*LOOPBACK, "--scheduler-file", file]
    quiet = {"module": "dask", "stderr": subprocess.DEVNULL}
    with (
        running("scheduler", "--port", 0, *own, **quiet),
        running("worker", "--nworkers", 2, "--nthreads", 2, *own, **quiet),
    ):
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        yield json.loads(file.read_text())["address"]


def test_local_workers_give_the_same_bytes_though_one_is_killed(
    wide_survey, wide_results, tmp_path
):
    command = ["process", wide_survey, tmp_path / "r", *QUICK_FLAGS, "--workers", 2]
    with running(*command, stdout=subprocess.DEVNULL) as child:
        read_until(child, r"Stacked .*\(2 of")
        assert listening(child.pid) == {"127.0.0.1"}
        workers = [one for one in psutil.Process(child.pid).children() if one.net_connections()]
        assert len(workers) == 2
        workers[0].kill()
        assert "Oriented" in child.stderr.read()
        assert child.wait() == 0
    assert contents(tmp_path / "r") == contents(wide_results)


def test_a_joined_cluster_gives_the_same_bytes(scheduler, pristine_survey, tmp_path):
    grid, settings = (
        grid_survey(tmp_path / "grid", 9)[0],
        {"earth.seabed_conductivity": 1, "mdd.aperture": 0},
    )
    commands = {
        "process": lambda out, **where: gpucsem.process(pristine_survey, out, **where),
        "separate": lambda out, **where: gpucsem.separate(
            grid, out, {"separate.noise_draws": 2}, **where
        ),
        "mdd": lambda out, **where: gpucsem.mdd(grid, out, settings, mode="3d", **where),
    }
    for name, command in commands.items():
        command(tmp_path / name / "alone")
        command(tmp_path / name / "joined", scheduler=scheduler)
        assert contents(tmp_path / name / "joined") == contents(tmp_path / name / "alone")


def test_workers_report_what_they_meet(scheduler, survey, tmp_path, caplog):
    (survey / "receivers/A/Ey/c/0").unlink()
    with pytest.raises(IncompleteError, match="channel Ey: chunk 0 is absent"):
        gpucsem.process(survey, tmp_path / "r", QUICK, scheduler=scheduler)
    assert "Receiver A: its recording could not be read" in caplog.text


def test_a_cluster_that_cannot_work_is_refused(pristine_survey, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    with pytest.raises(BackendError, match="Cannot reach"):
        gpucsem.process(pristine_survey, tmp_path / "r", scheduler="nonsense://127.0.0.1")
    assert not (tmp_path / "r").exists()
    with pytest.raises(SettingsError, match="memory://"):
        gpucsem.process(pristine_survey, "memory://private", workers=2)
    with pytest.raises(SettingsError, match="either"):
        gpucsem.process(pristine_survey, tmp_path / "r", workers=2, scheduler="tcp://127.0.0.1:1")
