import errno
import logging
import os
import pty
import resource
import shutil
import signal
import subprocess
import threading

import numpy as np
import pytest

import gpucsem
from gpucsem.errors import InputError, StorageError
from gpucsem.location import Location
from gpucsem.store.journal import _arrays_in
from gpucsem.store.output import open_output
from tests.rig.processes import QUICK, QUICK_FLAGS, contents, read_until, running, wait_for
from tests.wavefield.interferometry import line_survey

ONE_THREAD = {"run.threads": 1}


def states_of(command, out, folder, monkeypatch):
    """Copy `out` as it would be if the command died before each change to a file."""
    states, attempt, lock = [], Location._attempt, threading.Lock()

    def recording(self, verb, *arguments, **options):
        if verb not in ("write", "delete"):
            return attempt(self, verb, *arguments, **options)
        with lock:
            states.append(shutil.copytree(out, folder / str(len(states))))
            if (
                verb == "write"
                and (torn := states[-1] / os.path.relpath(self.path, out)).parent.is_dir()
            ):
                torn.with_name(".torn.partial").write_bytes(b"half")
            return attempt(self, verb, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "_attempt", recording)
        command(out)
    return states


def units_logged(caplog):
    return sum(hasattr(r, "progress") and r.levelno == logging.INFO for r in caplog.records)


@pytest.mark.parametrize("case", ["new", "joint", "extending", "overwriting", "separate", "mdd"])
def test_death_at_any_change_ends_in_the_same_files(
    case, pristine_survey, tmp_path, monkeypatch, caplog
):
    def command(out):
        if case == "separate":
            return gpucsem.separate(tmp_path / "in", out, ONE_THREAD, method="plane-wave")
        if case == "joint":
            return gpucsem.process(pristine_survey, out, ONE_THREAD, correct=True)
        if case == "mdd":
            return gpucsem.mdd(tmp_path / "in", out, ONE_THREAD | {"earth.seabed_conductivity": 1})
        return gpucsem.process(
            pristine_survey, out, QUICK | ONE_THREAD, overwrite=case == "overwriting"
        )

    out = tmp_path / "out"
    if case in ("extending", "overwriting"):
        seconds = {"stack.seconds": 120} if case == "overwriting" else {}
        gpucsem.process(pristine_survey, out, seconds, until="stack")
    elif case == "separate":
        gpucsem.process(pristine_survey, tmp_path / "in", QUICK)
    elif case == "mdd":
        line_survey(tmp_path / "in", [-50, 50], count=9, step=200, tail=1000, noise=0.01)
    before = contents(out)
    caplog.set_level(logging.INFO, "gpucsem")
    caplog.clear()
    states = states_of(command, out, tmp_path / "states", monkeypatch)
    expected, units = contents(out), units_logged(caplog)
    assert not any("/." in f"/{name}" for name in expected)

    middle = np.random.default_rng(0).choice(states, 3).tolist()
    for state in dict.fromkeys([*states[2:9:2], *middle, *states[-8:]]):
        visible = {name: data for name, data in contents(state).items() if "/." not in f"/{name}"}
        if visible not in (before, expected):
            with pytest.raises(InputError, match=r"unfinished|not a Zarr"):
                gpucsem.open_results(state)
        entries = [
            entry
            for entry in state.glob(".work/journal/[!.]*")
            if not {"variance", "values"}
            & _arrays_in(entry.read_bytes())[0].keys()  # input to units, not units
        ]
        caplog.clear()
        command(state)
        assert contents(state) == expected
        if case != "overwriting" or visible != expected:  # --overwrite redoes a finished store
            assert units_logged(caplog) <= (0 if visible == expected else units - len(entries))


def test_sigkill(wide_survey, wide_results, tmp_path):
    command = ["process", wide_survey, tmp_path / "r", *QUICK_FLAGS, "--set", "run.threads=1"]
    with running(*command):
        wait_for((tmp_path / "r").exists)
    with running(*command) as child:
        read_until(child, r"Stacked .*\(3 of")
        child.send_signal(signal.SIGSTOP)
        with pytest.raises(InputError, match="Another run"):
            gpucsem.process(wide_survey, tmp_path / "r", QUICK)
    with pytest.raises(InputError, match="unfinished"):
        gpucsem.info(tmp_path / "r")
    with running(*command, stdout=subprocess.DEVNULL) as child:
        done = int(read_until(child, r"Resuming: stacked (\d+) of 12")[1])
        assert done >= 3
        assert child.stderr.read().count("Stacked") == 12 - done
        assert child.wait() == 0
    assert contents(tmp_path / "r") == contents(wide_results)


def test_changed_input_is_not_mixed_into_resumed_work(survey, tmp_path, monkeypatch):
    def command(out):
        return gpucsem.process(survey, out, ONE_THREAD, until="stack")["tows/L1/field"].values

    late = states_of(command, tmp_path / "a", tmp_path / "states", monkeypatch)[-9]
    for name in ("zarr.json", "c/0"):
        shutil.copyfile(survey / "receivers/A/Ey" / name, survey / "receivers/A/Ex" / name)
    np.testing.assert_array_equal(command(late), command(tmp_path / "b"))


def test_a_full_disk_loses_nothing(wide_survey, wide_results, tmp_path, monkeypatch, caplog):
    out = shutil.copytree(wide_results, tmp_path / "r")

    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))

    with running(
        "process", wide_survey, out, *QUICK_FLAGS, "--overwrite", preexec_fn=small_files_only
    ) as child:
        assert "Free some space" in child.stderr.read().splitlines()[-1]
        assert child.wait() == 1
    write = Location._write

    def filling(self, data):
        if "replacement/tows/L2/sigma/c" in self.path:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, data)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "_write", filling)
        with pytest.raises(StorageError, match=r"No space left on device\. Free some space"):
            gpucsem.process(wide_survey, out, QUICK, overwrite=True)
    assert contents(wide_results).items() <= contents(out).items()
    caplog.set_level(logging.INFO, "gpucsem")
    gpucsem.process(wide_survey, out, QUICK, overwrite=True)
    assert "stacked 12 of 12" in caplog.text
    assert contents(out) == contents(wide_results)


def test_workers_of_a_superseded_run_may_not_write(tmp_path):
    journals = []
    for job in "ab":
        with open_output(tmp_path / "r") as output:
            output.start("results", job, overwrite=True)
            journals.append(output.journal)
    journals[1].check()
    with pytest.raises(StorageError, match="no longer owns"):
        journals[0].check()


def test_a_terminal_gets_bars(pristine_survey, tmp_path):
    screen, terminal = pty.openpty()
    command = ["process", pristine_survey, tmp_path / "r", "--until", "stack"]
    with running(*command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as child:
        os.close(terminal)
        shown = b""
        while True:
            try:
                shown += os.read(screen, 4096)
            except OSError:
                break
        assert child.wait() == 0
    os.close(screen)
    assert all(part in shown.decode() for part in ("Stacked", "━", "2/2", "left"))
    assert b"(1 of 2)" not in shown
