import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

import gpucsem
from gpucsem.config import load_settings
from gpucsem.errors import SettingsError
from gpucsem.execution import cluster, runner
from gpucsem.execution.processes import device_environment
from gpucsem.execution.runner import Work, processes_for
from tests.rig.processes import QUICK, QUICK_FLAGS, contents, read_until, running, wait_for

TWO = ["--set", "run.processes=2"]


def test_a_script_without_a_main_guard_gets_the_same_bytes(pristine_survey, tmp_path):
    call = f"gpucsem.process({str(pristine_survey)!r}, 'r', {{'run.processes': 2}})"
    (tmp_path / "script.py").write_text(f"import gpucsem\nprint('ran')\n{call}\n")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout) == (0, b"ran\n"), done.stderr
    gpucsem.process(pristine_survey, tmp_path / "alone", {"run.threads": 1})
    found, expected = contents(tmp_path / "r"), contents(tmp_path / "alone")
    assert [name for name in found | expected if found.get(name) != expected.get(name)] == []


def test_workers_answer_though_python_prints_as_it_starts(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', flush=True)")
    monkeypatch.syspath_prepend(tmp_path)
    workers = runner.Runner(load_settings({"run.processes": 2}))
    with workers.started(None):
        assert list(workers.map(abs, [-1, -2])) == [1, 2]


def test_a_killed_worker_is_replaced_and_a_killed_command_resumes(
    wide_survey, wide_results, tmp_path
):
    command = ["process", wide_survey, tmp_path / "r", *QUICK_FLAGS, *TWO]
    with running(*command, stdout=subprocess.DEVNULL) as child:
        read_until(child, r"Measured .*\(2 of")
        psutil.Process(child.pid).children()[0].kill()
        read_until(child, r"Stacked .*\(12 of")
        workers = psutil.Process(child.pid).children()
        child.kill()
        wait_for(lambda: all(map(has_ended, workers)))
    gpucsem.process(wide_survey, tmp_path / "r", QUICK)
    assert contents(tmp_path / "r") == contents(wide_results)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_processes_start_unasked_where_they_pay(
    wide_survey, wide_results, tmp_path, monkeypatch, caplog
):
    light, heavy = Work(1.0, serial=0.7), Work(600.0, serial=0.7)
    assert processes_for(light, n_core=32, n_device=0, is_remote=False) == 1
    assert processes_for(heavy, n_core=32, n_device=0, is_remote=False) == 32
    assert processes_for(Work(600.0, 0.0), n_core=32, n_device=0, is_remote=False) == 1
    assert processes_for(Work(600.0, 0.0), n_core=32, n_device=0, is_remote=True) == 32
    assert processes_for(heavy, n_core=32, n_device=4, is_remote=False) == 32

    monkeypatch.setattr(runner, "processes_for", lambda *_: 2)
    with caplog.at_level("INFO", "gpucsem"):
        gpucsem.process(wide_survey, tmp_path / "r", QUICK)
    assert "Working in 2 processes" in caplog.text
    assert contents(tmp_path / "r") == contents(wide_results)
    assert not [p for p in psutil.Process().children() if "gpucsem.execution.worker" in p.cmdline()]
    with pytest.raises(SettingsError, match="memory://"):
        gpucsem.process(wide_survey, "memory://private", {"run.processes": 2})


def test_workers_take_the_visible_devices_in_turn(monkeypatch):
    def devices():
        return [device_environment(n, 2)["CUDA_VISIBLE_DEVICES"] for n in range(3)]

    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert devices() == ["0", "1", "0"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,3")
    assert devices() == ["5", "3", "5"]
    with (
        cluster._local_cluster(SimpleNamespace(n_device=2), workers=3, threads=1) as local,
        local.get_client() as client,
    ):
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["3", "5", "5"]
