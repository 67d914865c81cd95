import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

import gpucsem
from gpucsem.backend import choice
from gpucsem.backend.kernels import SAMPLE_TYPES, kernel_source
from gpucsem.checks.kernels import KERNEL_CASES
from gpucsem.checks.selftest import CASES, DEVICE_SCALE, case_error, run_selftest, tolerance
from gpucsem.cli import main
from tests.rig import KERNELS, nvrtc, require
from tests.rig.emulator import SANITIZERS, emulate, emulate_in_both_orders, sanitizer_environment


@pytest.mark.parametrize("path", KERNELS, ids=lambda path: path.stem)
def test_kernel_compiles_for_devices_without_spills(path):
    for sample_type in SAMPLE_TYPES.values() if "sample_t" in path.read_text() else ["int"]:
        for architecture in nvrtc.ARCHITECTURES:
            log = nvrtc.compile_for(kernel_source(path, sample_type), architecture)
            spills = [line for line in log.splitlines() if "spill" in line]
            assert spills
            assert all(" 0 bytes spill stores" in line for line in spills), log


@pytest.mark.parametrize("name", CASES)
def test_emulated_case_matches_the_cpu(name, stand_in):
    if name in KERNEL_CASES:
        stand_in.emulate = emulate_in_both_orders
    assert case_error(name) <= tolerance(name)
    assert stand_in.downloads


@pytest.mark.gpu
@pytest.mark.parametrize("name", CASES)
def test_case_on_a_device_matches_the_cpu(name):
    assert case_error(name, DEVICE_SCALE) <= tolerance(name)


def test_selftest_passes_fails_and_needs_a_device(stand_in, monkeypatch, capsys):
    def selftest():
        with pytest.raises(SystemExit) as stop:
            main(["selftest"])
        return stop.value.code, "".join(capsys.readouterr())

    def off_by_a_millionth(source, name, blocks, threads, arguments):
        emulate(source, name, blocks, threads, arguments)
        arguments[-1][...] *= 1 + 1e-6 * (name == "stencil")

    monkeypatch.setattr(run_selftest, "__defaults__", (["stencil", "gamma"], 2))
    status, printed = selftest()
    assert status == 0
    assert all(word in printed for word in ("stand-in", "cupy: 14", "device samples per second"))
    stand_in.emulate = off_by_a_millionth
    status, printed = selftest()
    assert (status, printed.count("FAILED"), printed.count("passed")) == (1, 1, 1)
    monkeypatch.setattr(choice, "_device_problem", lambda: "CUDA finds no device")
    status, printed = selftest()
    assert (status, "usable CUDA device" in printed) == (1, True)


@pytest.mark.parametrize("sanitizer", SANITIZERS)
def test_sanitizer_passes_the_kernels_and_catches_a_seeded_bug(sanitizer):
    require(shutil.which("g++"), "g++")

    def run(*bug):
        return subprocess.run(
            ["setarch", "-R", sys.executable, "-m", "tests.rig.sanitized", *bug],
            env=sanitizer_environment(sanitizer), cwd=Path(__file__).parents[2],
            capture_output=True, text=True,
        )  # fmt: skip

    clean, seeded = run(), run(sanitizer)
    assert clean.returncode == 0, clean.stderr
    assert seeded.returncode != 0
    assert {"address": "heap-buffer-overflow", "thread": "data race"}[sanitizer] in seeded.stderr


def test_rig_refuses_what_a_device_would_get_wrong(stand_in):
    from tests.rig.strict_cupy import StrictCupy

    xp = StrictCupy()
    with pytest.raises(TypeError):
        xp.zeros(3) + np.zeros(3)
    with pytest.raises(TypeError):
        np.asarray(xp.zeros(3))
    with pytest.raises(AttributeError):
        xp.nanquantile  # noqa: B018
    source = 'extern "C" __global__ void k(int n) { if (threadIdx.x < n) __syncthreads(); }'
    with pytest.raises(TypeError):
        emulate(source, "k", 1, 4, [np.int64(2)])
    with pytest.raises(RuntimeError, match="barrier"):
        emulate(source, "k", 1, 4, [np.int32(2)])
    racing = 'extern "C" __global__ void r(int* x) { x[blockIdx.x + 1] = x[blockIdx.x]; }'
    with pytest.raises(RuntimeError, match="order of the blocks"):
        emulate_in_both_orders(racing, "r", 2, 1, [np.arange(3, dtype=np.int32)])


@pytest.mark.parametrize("dtype", ["int32", "int16", "float32"])
def test_samples_go_up_once_as_stored_and_only_stacks_come_back(dtype, survey, tmp_path, stand_in):
    for channel in ("Ex", "Ey", "Hx", "Hy"):
        old = zarr.open_array(path := survey / "receivers/A" / channel)
        counts = old[:] // 2**16 if dtype == "int16" else old[:]
        with zarr.config.set({"array.write_empty_chunks": True}):
            zarr.create_array(
                path, data=counts.astype(dtype), attributes=dict(old.attrs), overwrite=True
            )
    settings = {"input.exclude_receivers": ["B"]}
    tree = gpucsem.process(survey, tmp_path / "r", settings, backend="cupy", until="stack")
    _, n_stack, n_harmonic, n_channel = tree["tows/L1/field"].shape
    assert stand_in.kernels == {"period_sums", "screening", "triangle", "stack", "prewhitening"}
    assert {kind for kind, _ in stand_in.streamed} == {np.dtype(dtype)}
    n_sample = n_channel * (n_stack * 15 + 1) * 250
    assert sum(size for _, size in stand_in.streamed) == n_sample
    assert sum(stand_in.uploads) < 0.2 * n_sample  # bytes of weights, times and source moments

    probe, stacks, extremes = stand_in.downloads
    assert probe == 8
    assert stacks == n_stack * n_channel * (n_harmonic * (16 + 3 * 8) + 2 * 4)
    assert 0 < extremes <= n_stack * 15 * n_channel * 2 * 8  # of each period near the receiver
    # The host waits only for a free buffer, and where the unit begins and ends.
    assert len(stand_in.streamed) > 5
    assert stand_in.waits.count("event") == len(stand_in.streamed)
    assert stand_in.waits.count("stream") == 3
