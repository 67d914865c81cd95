import errno
import logging
import os
import subprocess
import sys

import h5py
import numba
import pytest

import gpucsem
from gpucsem import local_files
from gpucsem.backend import choice, compiled, select_backend
from gpucsem.errors import GpucsemError, IncompleteError
from gpucsem.progress import Progress, report_progress
from gpucsem.service.jobs import Jobs, Request
from gpucsem.service.worker import _ProgressRecorder
from tests.rig.processes import QUICK, contents


@pytest.mark.parametrize(
    ("fault", "ending"),
    [
        (MemoryError(), "B/Ey/c/0"),
        (OSError(errno.EMFILE, "Too many open files"), "B/Ey/zarr.json"),
        (OSError(errno.ESTALE, "Stale file handle"), "field/c.1.0.0.0"),
    ],
)
def test_a_fault_of_the_machine_ends_the_run_and_blames_no_receiver(
    fault, ending, wide_survey, wide_results, tmp_path, monkeypatch
):
    def read(path, real=local_files.read):
        if path.endswith(ending):
            raise fault
        return real(path)

    with monkeypatch.context() as patch:
        patch.setattr(local_files, "read", read)
        with pytest.raises(GpucsemError, match="again") as stop:
            gpucsem.process(wide_survey, tmp_path / "r", QUICK)
    assert not isinstance(stop.value, IncompleteError)
    gpucsem.process(wide_survey, tmp_path / "r", QUICK)
    assert contents(tmp_path / "r") == contents(wide_results)


def test_a_home_that_cannot_be_written_is_no_obstacle(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    environment = {key: v for key, v in os.environ.items() if key != "CUPY_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path / "file/home"), "TMPDIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", "import gpucsem, cupy"], env=environment)
    assert done.returncode == 0

    def fail(name):
        raise OSError("Read-only file system")

    monkeypatch.setattr(choice, "_import", fail)
    assert select_backend("auto").name == "numpy"


def test_cached_kernels_are_named_after_the_files_that_they_draw_on(tmp_path):
    from gpucsem.spectra.stack_cpu import stack_on_cpu

    digest = compiled.sources_digest(compiled.SHARED_SOURCES)
    assert digest in stack_on_cpu._cache._impl.filename_base
    assert {"vectors.py", "flags.py"} <= {path.name for path in compiled.SHARED_SOURCES}
    (edited := tmp_path / "vectors.py").write_text("# edited")
    assert compiled.sources_digest([*compiled.SHARED_SOURCES, edited]) != digest


STORED_KERNEL = """
import sys
import numpy as np
from gpucsem.backend.compiled import cpu_kernel

@cpu_kernel
def twice(values):
    doubled = np.empty(len(values))
    for n in range(len(values)):
        doubled[n] = 2 * values[n]
    return doubled

print(twice(np.ones(2)).sum(), len(twice.stats.cache_hits), "numba.np.linalg" in sys.modules)
if sys.argv[1:]:
    print(twice(np.ones(3, np.int32)).sum())
"""


@pytest.fixture
def start(tmp_path):
    """Starts a program with one kernel, which is kept in the folder "kernels"."""
    (script := tmp_path / "kernel.py").write_text(STORED_KERNEL)
    folders = {"NUMBA_CACHE_DIR": tmp_path / "kernels", "XDG_CACHE_HOME": tmp_path / "user"}
    options = {"env": os.environ | folders, "stdout": subprocess.PIPE, "text": True}
    return lambda *arguments: subprocess.Popen([sys.executable, script, *arguments], **options)


def printed(program):
    return program.communicate()[0].split()


def test_a_stored_kernel_runs_without_the_compiler_and_a_new_one_still_compiles(start):
    assert printed(start()) == ["4.0", "0", "True"]
    needs_compiler = numba.version_info.short > compiled._LAST_CHECKED_NUMBA
    assert printed(start("another type")) == ["4.0", "1", str(needs_compiler), "6.0"]


def test_of_workers_that_start_together_one_compiles_and_damage_is_mended(start, tmp_path):
    hits = [printed(program)[1] for program in [start() for _ in range(3)]]
    assert sorted(hits) == ["0", "1", "1"]
    for file in (tmp_path / "kernels").rglob("*.nb?"):
        file.write_bytes(b"")
    assert [printed(start())[:2] for _ in range(2)] == [["4.0", "0"], ["4.0", "1"]]


def test_the_kernels_of_a_read_only_image_are_used(start, tmp_path):
    printed(start())
    script = tmp_path / "kernel.py"
    read_only = "import gpucsem.caches as c\nc._can_write = lambda f: not f.endswith('kernels')\n"
    # Numba names a cache by its source's path and time, so that file stays as it is.
    (tmp_path / "image.py").write_text(
        f"{read_only}import runpy\nrunpy.run_path(r'{script}', run_name='__main__')"
    )
    folders = {"NUMBA_CACHE_DIR": tmp_path / "kernels", "XDG_CACHE_HOME": tmp_path / "user"}
    command = [sys.executable, tmp_path / "image.py"]
    found = subprocess.check_output(command, env=os.environ | folders, text=True).split()
    assert found[:2] == ["4.0", "1"]
    assert list((tmp_path / "user").rglob("*.nbc"))


def test_only_getting_further_than_before_resets_a_jobs_crashes(tmp_path):
    jobs = Jobs(tmp_path)
    jobs.create()
    job = jobs.add(Request(input="in", output="out"), 9).id

    def crashes_after(done):
        jobs.update(job, state="running", crashes=2)
        recorder = _ProgressRecorder(jobs, job)
        for count in (0, done):
            recorder.recorded = 0.0
            recorder.emit(logging.makeLogRecord({"progress": Progress("Stacked", count, 9)}))
        return jobs.unsettled()[0]["crashes"]

    assert [crashes_after(done) for done in (5, 5, 4, 6)] == [0, 2, 2, 0]


def test_a_large_stage_logs_a_line_for_each_tenth(caplog):
    with caplog.at_level("INFO", "gpucsem"):
        for done in range(1, 1001):
            report_progress("Stacked", "A", done, 1000)
    assert caplog.messages == [f"Stacked A ({n} of 1000)" for n in range(100, 1001, 100)]


def test_a_report_from_a_notebook_of_another_environment(pristine_survey, tmp_path):
    command = [sys.executable, "-m", "gpucsem", "report", pristine_survey, tmp_path / "page.html"]
    subprocess.run(command, env=os.environ | {"MPLBACKEND": "inline of another"}, check=True)
    assert "</html>" in (tmp_path / "page.html").read_text()


def test_an_export_locks_no_file(wide_results, tmp_path, monkeypatch):
    opened, File = [], h5py.File

    class Watched(File):
        def __init__(self, name, *arguments, **options):
            opened.append(name)
            super().__init__(name, *arguments, **options)

    monkeypatch.setattr(h5py, "File", Watched)
    gpucsem.export("netcdf", wide_results, tmp_path / "all.nc")
    assert hasattr(opened[0], "write")  # HDF5 locks only the files that it opens by name
