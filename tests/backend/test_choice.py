"""When `auto` takes a device, and for what."""

import pytest

from gpucsem.backend import Backend, choice, select_backend
from gpucsem.backend.verdicts import Stage, record_gains
from gpucsem.config import RunSettings
from gpucsem.errors import BackendError
from gpucsem.execution import runner
from gpucsem.execution.runner import Runner, Work

N_CORE = 32


@pytest.fixture
def device(stand_in, monkeypatch):
    """The properties of one GPU of 40 GiB, on a large node."""
    monkeypatch.setattr(runner, "cores", lambda: N_CORE)
    monkeypatch.setattr(runner, "memory", lambda: 2**38)
    properties = choice.cuda_module().cuda.runtime.getDeviceProperties(0)
    properties["totalGlobalMem"] = 40 * 2**30
    return properties


def backends(wanted="auto"):
    chosen = Runner(RunSettings(), wanted)
    return [chosen.backend_for(stage).name for stage in (Stage.STACKING, Stage.MODELLING)]


def processes(wanted, monkeypatch):
    started, chosen = [], Runner(RunSettings(), wanted)
    monkeypatch.setattr(chosen, "_start_processes", started.append)
    with chosen.started(None):
        chosen.expect(Work(seconds=1e4, serial=0.5))
    return started


def test_a_device_is_used_where_it_was_measured_to_pay(device, monkeypatch):
    assert backends() == ["numpy", "numpy"]
    assert backends("cupy") == ["cupy", "cupy"]
    record_gains(Backend("cupy"), N_CORE, {Stage.STACKING: 0.7, Stage.MODELLING: 3.0})
    assert backends() == ["numpy", "cupy"]
    assert processes("auto", monkeypatch) == [N_CORE]

    device["totalGlobalMem"] = 4 * 2**30  # which could serve only a few of the cores
    assert backends() == ["numpy", "numpy"]
    assert processes("auto", monkeypatch) == [N_CORE]


def test_a_device_beside_few_cores_needs_no_measurement(device, monkeypatch):
    monkeypatch.setattr(runner, "cores", lambda: 4)
    assert backends() == ["cupy", "cupy"]


def test_an_exclusive_device_is_fed_by_threads(device, monkeypatch):
    device["computeMode"] = 3
    assert processes("cupy", monkeypatch) == []


def test_a_cupy_without_its_libraries_is_not_chosen(device, monkeypatch):
    def solve(*_):
        raise ImportError("libcusolver.so.11: cannot open shared object file")

    monkeypatch.setattr(choice.cuda_module().linalg, "solve", solve)
    assert select_backend("auto").name == "numpy"
    with pytest.raises(BackendError, match="libcusolver"):
        select_backend("cupy")
