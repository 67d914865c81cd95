"""Start, adopt, restart and stop the processes of jobs.

A job's process holds a lock on a file for as long as it lives. So a restarted server can tell
which jobs still run, and never signals a process number that has been reused.
"""

import fcntl
import json
import logging
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from gpucsem.errors import StorageError
from gpucsem.service.jobs import Jobs

log = logging.getLogger(__name__)

TOKEN_VARIABLE = "GPUCSEM_TOKEN"
_POLL_SECONDS, _MOST_CRASHES = 0.2, 3


def try_lock(path: Path) -> IO[bytes] | None:
    """Return an open file that holds the lock; None if a process has it."""
    file = path.open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    except OSError as error:
        file.close()
        raise StorageError(
            f"{path.parent} is on a file system without locks ({error.strerror}), which the "
            "service's queue needs. Put --state on a local disk."
        ) from None
    return file


class Dispatcher:
    """`context` is what each job's process is told: the roots, and the settings under `run`."""

    def __init__(self, jobs: Jobs, slots: int, context: dict[str, Any]) -> None:
        self.jobs, self.slots, self.context = jobs, slots, context
        self.children: dict[str, subprocess.Popen] = {}
        self.stopping = threading.Event()
        self.thread = threading.Thread(target=self._loop, daemon=True)

    def stop(self) -> None:
        """End the running jobs, which resume when the service starts again."""
        self.stopping.set()
        self.thread.join()
        for row in self.jobs.unsettled():
            self.jobs.update(row["id"], "running", state="queued")
            if self._lives(row["id"]):
                _kill(row["pid"])

    def _loop(self) -> None:
        while not self.stopping.is_set():
            try:
                self._dispatch()
            except (StorageError, OSError) as error:  # a full disk must not end the queue
                log.warning("Cannot start jobs: %s", error)
                self.stopping.wait(5)
            self.stopping.wait(_POLL_SECONDS)

    def _lives(self, job: str) -> bool:
        self.jobs.files(job).mkdir(exist_ok=True)
        lock = try_lock(self.jobs.files(job) / "lock")
        if lock:
            lock.close()
        return lock is None

    def _dispatch(self) -> None:
        self.children = {job: child for job, child in self.children.items() if child.poll() is None}
        rows = self.jobs.unsettled()
        living = {row["id"] for row in rows if row["id"] in self.children or self._lives(row["id"])}
        read: set[str] = set()
        written: set[str] = set()
        for row in rows:
            job, request = row["id"], json.loads(row["request"])
            inputs = {request["input"], *request.get("files", [])}
            waits = bool(inputs & written) or request["output"] in read | written
            read |= inputs
            written.add(request["output"])
            if job in living:
                if row["state"] in ("cancelled", "queued") and self._lives(job):
                    _kill(row["pid"])
            elif row["state"] != "queued":
                self._settle(job, row["crashes"] + 1)
            elif len(living) < self.slots and not waits:
                self._start(job)
                living.add(job)

    def _settle(self, job: str, crashes: int) -> None:
        """Take note that a process has ended. If its job still counts as running, it crashed."""
        if crashes < _MOST_CRASHES:
            self.jobs.update(job, "running", state="queued", crashes=crashes)
        else:
            error = f"The job's process died {crashes} times, perhaps for lack of memory."
            self.jobs.update(job, "running", state="failed", error=error)
        self.jobs.update(job, pid=None)

    def _start(self, job: str) -> None:
        folder = self.jobs.files(job)
        lock = try_lock(folder / "lock")
        if not lock:
            return
        environment = {key: value for key, value in os.environ.items() if key != TOKEN_VARIABLE}
        command = [sys.executable, "-P", "-m", "gpucsem.service.worker", str(self.jobs.folder), job]
        with lock, (folder / "log").open("ab") as lines:
            if not self.jobs.update(job, "queued", state="running", pid=None):
                return
            child = self.children[job] = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=lines,
                stderr=lines,
                env=environment,
                pass_fds=[lock.fileno()],
                start_new_session=True,
            )
        assert child.stdin
        with child.stdin:  # the process waits for this, so none works without a recorded number
            self.jobs.update(job, pid=child.pid)
            child.stdin.write(json.dumps(self.context).encode())


def _kill(pid: int | None) -> None:
    """Kill a job's process and its workers. Outputs are safe against that at any moment."""
    if pid:
        with suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)
