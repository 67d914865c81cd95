import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpucsem
from gpucsem.backend.kernels import SAMPLE_TYPES, kernel_source
from tests.rig import KERNELS, nvrtc, require
from tests.rig.cases import CASES, check_against_twin
from tests.rig.emulator import SANITIZERS, emulate, sanitizer_environment


@pytest.mark.parametrize("path", KERNELS, ids=lambda path: path.stem)
def test_kernel_compiles_for_devices_without_spills(path):
    for sample_type in SAMPLE_TYPES.values() if "sample_t" in path.read_text() else ["int"]:
        for architecture in nvrtc.ARCHITECTURES:
            log = nvrtc.compile_for(kernel_source(path, sample_type), architecture)
            spills = [line for line in log.splitlines() if "spill" in line]
            assert spills
            assert all(" 0 bytes spill stores" in line for line in spills), log


@pytest.mark.parametrize("name", CASES)
def test_emulated_kernel_matches_its_twin(name, stand_in):
    check_against_twin(name)
    assert stand_in.kernels


@pytest.mark.gpu
@pytest.mark.parametrize("name", CASES)
def test_kernel_on_a_device_matches_its_twin(name):
    check_against_twin(name)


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


OPTIONS = [
    {},
    {"spectra.method": "first-difference", "stack.method": "median"},
    {"stack.method": "mean"},
]


def check_pipeline(survey, folder, settings):
    found, expected = (
        gpucsem.process(survey, folder / backend, settings, backend=backend)
        for backend in ("cupy", "numpy")
    )
    for name in ("field", "sigma", "flags", "windows"):
        np.testing.assert_allclose(found["tows/L1"][name], expected["tows/L1"][name], rtol=1e-5)
    for name in ("receivers/heading", "receivers/clock_offset", "orientation/misfit"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-8)


@pytest.mark.parametrize("settings", OPTIONS)
def test_pipeline_through_the_stand_in_matches_numpy(settings, pristine_survey, tmp_path, stand_in):
    check_pipeline(pristine_survey, tmp_path, settings)
    if not settings:
        assert stand_in.kernels == {"period_sums", "triangle", "stack", "gamma_grid"}
        stacks = gpucsem.info(tmp_path / "cupy")["tows"]["L1"]["sources"]
        assert {dtype for dtype, _ in stand_in.streamed} == {np.dtype(np.int32)}
        assert sum(size for _, size in stand_in.streamed) == 2 * 4 * (stacks * 15 + 1) * 250


@pytest.mark.gpu
@pytest.mark.parametrize("settings", OPTIONS)
def test_pipeline_on_a_device_matches_numpy(settings, pristine_survey, tmp_path):
    check_pipeline(pristine_survey, tmp_path, settings)
