import gc
import os
import shutil
from pathlib import Path

import hypothesis
import pytest

import gpucsem
from gpucsem.backend import choice
from gpucsem.errors import BackendError
from tests.rig import require
from tests.rig.processes import QUICK
from tests.support import scenario

os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(20_000)  # opening a store makes many small objects, and little cyclic garbage
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail without a CUDA device")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        try:
            choice.select_backend("cupy")
        except BackendError as error:
            (pytest.fail if item.config.getoption("--require-gpu") else pytest.skip)(str(error))


@pytest.fixture
def stand_in(monkeypatch, tmp_path):
    """Put the strict stand-in in CuPy's place, and return the record of its transfers."""
    require(shutil.which("g++"), "g++")
    from tests.rig.strict_cupy import StrictCupy, traffic

    module = StrictCupy(free_memory=2**22)  # little, so that there are many blocks
    monkeypatch.setattr(choice, "_import", lambda name: module)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))  # for what `selftest` records
    traffic.reset()
    return traffic


@pytest.fixture(scope="session")
def field_data():
    if "GPUCSEM_FIELD_DATA" not in os.environ:
        pytest.skip("GPUCSEM_FIELD_DATA is not set")
    return Path(os.environ["GPUCSEM_FIELD_DATA"])


@pytest.fixture(scope="session")
def real_line(field_data, tmp_path_factory):
    """The EMGS receivers, oriented."""
    folder = tmp_path_factory.mktemp("real")
    gpucsem.ingest_emgs(sorted(field_data.glob("emgs/*.nc")), folder / "in", crs="EPSG:2193")
    gpucsem.process(folder / "in", folder / "results")
    return folder / "results"


@pytest.fixture(scope="session")
def pristine_survey(tmp_path_factory):
    path = tmp_path_factory.mktemp("pristine") / "survey.zarr"
    gpucsem.simulate_survey(scenario(), path)
    return path


@pytest.fixture
def survey(pristine_survey, tmp_path):
    """A small survey that the test may damage."""
    return Path(shutil.copytree(pristine_survey, tmp_path / "survey.zarr"))


@pytest.fixture(scope="session")
def wide_survey(tmp_path_factory):
    """Four receivers and three tows: enough units of work to interrupt."""
    path = tmp_path_factory.mktemp("wide") / "survey.zarr"
    tows = [{"id": f"L{n}", "start": [-1500, n], "end": [1500, n]} for n in (1, 2, 3)]
    gpucsem.simulate_survey(scenario(90, (10, 250, 90, 300), (0,) * 4, tows=tows), path)
    return path


@pytest.fixture(scope="session")
def wide_results(wide_survey):
    """Of an unbroken run in one process."""
    gpucsem.process(wide_survey, wide_survey.with_name("results.zarr"), QUICK)
    return wide_survey.with_name("results.zarr")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    require(chromium := shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)
