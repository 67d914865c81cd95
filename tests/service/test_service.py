"""A real server on 127.0.0.1, and a real client."""

import contextlib
import os
import shutil
import signal
import sqlite3

import httpx
import psutil
import pytest

import gpucsem
from gpucsem.errors import SettingsError, StorageError
from gpucsem.service.roots import OutsideRootsError, Roots
from tests.rig.processes import QUICK, contents, listening, read_until, running, wait_for

JOB = {"input": "survey", "output": "results", "settings": QUICK}


@contextlib.contextmanager
def service(folder, *flags, **options):
    flags = ["--root", folder / "data", "--state", folder / "state", "--port", 0, *flags]
    with running("serve", *flags, **options) as server:
        url = read_until(server, r"http://[\d.:]+")[0]
        with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
            yield client, server


@pytest.fixture
def folder(tmp_path, wide_survey):
    shutil.copytree(wide_survey, tmp_path / "data/survey")
    return tmp_path


def submit(client, **changes):
    response = client.post("/jobs", json=JOB | changes)
    assert response.status_code == 201, response.text
    return f"/jobs/{response.json()['id']}"


def ended(client, job):
    return wait_for(lambda: (found := client.get(job).json())["ended"] and found)


def busy(client, folder, job):
    """Return the job's process, frozen once it has finished some units."""
    wait_for(lambda: "Stacked" in client.get(f"{job}/log").text)
    with contextlib.closing(sqlite3.connect(folder / "state/jobs.sqlite")) as database:
        database.execute("BEGIN EXCLUSIVE")  # so that it is not frozen holding the database
        pid = database.execute("SELECT pid FROM jobs WHERE id = ?", [job[6:]]).fetchone()[0]
        (process := psutil.Process(pid)).suspend()
    return process


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == "zombie"
    return True


def test_jobs_run_in_order_and_give_their_products(folder):
    with service(folder, "--concurrent-jobs", 2) as (client, server):
        job = submit(client)
        later = submit(
            client, command="separate", input="results", output="up", method="plane-wave"
        )
        wrong = submit(client, input="absent", output="other")
        assert client.get(f"{job}/report").status_code == 409
        assert listening(server.pid) == {"127.0.0.1"}
        found = ended(client, job)
        progress = [found[key] for key in ("state", "stage", "done", "total")]
        assert progress == ["succeeded", "Oriented", 1, 1]  # its four receivers are one batch
        assert client.get(f"{job}/summary").json() == gpucsem.info(folder / "data/results")
        assert "Needs attention" in client.get(f"{job}/report").text
        log = client.get(f"{job}/log")
        assert "Stacked D on L3" in log.text
        assert client.get(f"{job}/log", params={"start": log.headers["x-next-start"]}).text == ""
        assert ended(client, later)["state"] == "succeeded"
        assert "absent does not exist" in ended(client, wrong)["error"]
        assert client.post(f"{job}/cancel").status_code == 409
        assert [f"/jobs/{one['id']}" for one in client.get("/jobs").json()] == [wrong, later, job]
        assert "/jobs/{job_id}/cancel" in client.get("/openapi.json").json()["paths"]


def test_a_job_resumes_after_everything_is_killed(folder, wide_results):
    with service(folder) as (client, server):
        job = submit(client)
        process = busy(client, folder, job)
        server.kill()
    with service(folder) as (client, server):  # which adopts the living job
        assert client.get(job).json()["state"] == "running"
        assert client.get(f"{job}/log").text.count("Backend") == 1
        server.kill()
        process.kill()
    with service(folder) as (client, _):
        assert ended(client, job)["state"] == "succeeded"
        assert "Resuming: stacked" in client.get(f"{job}/log").text
    found = contents(folder / "data/results")
    naming_the_input = {"zarr.json": b"", "stacks/zarr.json": b""}
    assert found | naming_the_input == contents(wide_results) | naming_the_input


def test_cancelling_and_the_length_of_the_queue(folder):
    with service(folder, "--max-queue", 2) as (client, server):
        job, waiting = submit(client), submit(client, output="second")
        assert client.post("/jobs", json=JOB).status_code == 429
        process = busy(client, folder, job)
        for one in (waiting, job):
            assert client.post(f"{one}/cancel").json()["state"] == "cancelled"
        wait_for(lambda: is_gone(process))
        assert not (folder / "data/second").exists()
        process = busy(client, folder, submit(client, output="third"))
        server.send_signal(signal.SIGTERM)
        wait_for(lambda: is_gone(process))


def test_bad_requests_are_refused(folder):
    with service(folder) as (client, _):
        for changes, status in (
            ({"output": "../elsewhere"}, 403),
            ({"input": "s3://me:secret@bucket/s"}, 403),
            ({"settings": "settings.toml"}, 422),
            ({"settings": {"stack.second": 1}}, 422),
            ({"settings": {"run.threads": 9}}, 422),
            ({"mode": "2d"}, 422),
            ({"command": "serve"}, 422),
            ({"settings": {"a." * 9000: 1}}, 422),
            ({"input": "x" * 70000}, 413),
        ):
            response = client.post("/jobs", json=JOB | changes)
            assert response.status_code == status
            assert "secret" not in response.text
        assert client.post("/jobs", content=iter([b" " * 40000] * 2)).status_code == 413
        for header in ({"Host": "other.example"}, {"Origin": "http://other.example"}):
            assert client.post("/jobs", json=JOB, headers=header).status_code == 403
        assert client.get("/jobs/nothing/log").status_code == 404
        assert client.get("/jobs").json() == []
        with pytest.raises(SettingsError, match="Another service"):
            gpucsem.serve([folder], state=folder / "state", port=0)


def test_the_token(folder):
    with pytest.raises(SettingsError, match="needs a token"):
        gpucsem.serve([], state=folder / "state", host="0.0.0.0")  # refused before any socket
    with service(folder, env=os.environ | {"GPUCSEM_TOKEN": "dummy"}) as (client, _):
        for given, status in (("", 401), ("Bearer wrong", 401), ("Bearer dummy", 200)):
            assert client.get("/jobs", headers={"Authorization": given}).status_code == status
        assert client.post("/jobs", json=JOB).status_code == 401


def test_roots(tmp_path):
    for name in ("data/store/inner", "data/clean", "data-other"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "data/link").symlink_to(tmp_path / "data-other")
    (tmp_path / "data/store/inner/link").symlink_to(tmp_path / "data-other")
    data = tmp_path / "data"
    roots = Roots([str(data), "memory://bucket/surveys/"])
    for name in ("clean", "store/../clean", f"file://{data}/clean"):
        assert roots.admit(name).path == str(data / "clean")
    assert str(roots.admit("memory://bucket/surveys/a.zarr/")) == "memory://bucket/surveys/a.zarr"
    for name in (
        "",
        "..",
        "../data-other",
        f"{data}-other",
        "link/new",
        "store",
        f"file://{data}/../x",
        "a\0",
        f"zip://a::file://{data}/a.zip",
        f"simplecache::{data}",
        "memory://bucket/surveys-other",
        "memory://bucket/surveys/../x",
        "memory://bucket/surveys/%2e%2e/x",
        "memory://bucket/surveys/*",
        "memory://bucket/surveys/a::memory://x",
        "memory://bucket/surveys/a?b",
        "memory://bucket",
    ):
        with pytest.raises(OutsideRootsError):
            roots.admit(name)
    admitted = roots.admit("clean")
    (data / "clean/late").symlink_to(tmp_path / "data-other")
    with pytest.raises(StorageError, match="leads outside"):
        (admitted / "late/file").write(b"")
    assert not list((tmp_path / "data-other").iterdir())
