"""Run units in processes on this machine, each with its own GIL, event loop and share of a GPU.

A process is a new interpreter that runs `worker`, and talks in pickles through its pipes. It never
imports the caller's main module, so a script needs no guard and a notebook works too.
"""

import logging
import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from typing import Any

import fsspec

from gpucsem.backend import Backend
from gpucsem.errors import GpucsemError, stopped
from gpucsem.execution.tasks import Done, Task, Unit

log = logging.getLogger(__name__)

_ATTEMPTS = 3


def device_environment(number: int, n_device: int) -> dict[str, str]:
    """Return the variable that gives this worker the next of the devices that may be used."""
    if not n_device:
        return {}
    listed = os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(n_device)))
    return {"CUDA_VISIBLE_DEVICES": listed.split(",")[number % n_device]}


def _environment(number: int, n_device: int) -> dict[str, str]:
    """Return a worker's environment: this one's modules, one thread, and one of the devices."""
    environment = dict(os.environ, PYTHONPATH=os.pathsep.join(map(os.path.abspath, sys.path)))
    environment |= dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
    return environment | device_environment(number, n_device)


class _Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        self.environment = environment
        self.start()

    def start(self) -> None:
        command = [sys.executable, "-P", "-m", "gpucsem.execution.worker"]
        # Answers have a pipe of their own, as a site's Python may print while it starts.
        ours, theirs = os.pipe()
        self.answers = os.fdopen(ours, "rb")
        try:
            self.process = subprocess.Popen(
                [*command, str(theirs)],
                env=self.environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs],
            )
        finally:
            os.close(theirs)
        self.task: bytes | None = None

    def ask(self, task: bytes, units: Sequence[Unit]) -> Any:
        """Return the worker's answer. It is sent each stage's task only once."""
        assert self.process.stdin
        is_new, self.task = task is not self.task, task
        pickle.dump((task if is_new else None, units, fsspec.config.conf), self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.answers)

    def stop(self) -> None:
        self.process.kill()  # outputs are safe against that at any moment
        self.process.wait()
        for pipe in (self.process.stdin, self.answers):
            with suppress(OSError, ValueError):
                pipe.close()  # type: ignore[union-attr]


class ProcessPool:
    """`width` processes, which take the node's devices in turn. One that dies is replaced."""

    def __init__(self, width: int, backend: Backend) -> None:
        self.width, self.closed = width, False
        self.workers = [_Worker(_environment(n, backend.n_device)) for n in range(width)]
        self.idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        for worker in self.workers:
            self.idle.put(worker)

    def close(self) -> None:
        self.closed = True
        for worker in self.workers:
            worker.process.kill()
        for worker in self.workers:
            worker.stop()

    def run(
        self, task: Task, chains: Sequence[tuple[Unit, ...]]
    ) -> Iterator[tuple[tuple[Unit, ...], dict[Unit, Done]]]:
        """Yield each chain of units and what `task` returns for it, as they finish."""
        pickled = pickle.dumps(task)
        threads = ThreadPoolExecutor(self.width)
        try:
            futures = {threads.submit(self._do, pickled, chain): chain for chain in chains}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BaseException:
            threads.shutdown(wait=False, cancel_futures=True)
            self.close()
            raise
        finally:
            threads.shutdown()

    @contextmanager
    def calling(self, task: Task) -> Iterator[Callable[..., dict[Unit, Done]]]:
        """Lend a function that does what `task` does, on a worker. Many threads may call it."""
        pickled = pickle.dumps(task)
        yield lambda *units: self._do(pickled, units)

    def _do(self, task: bytes, units: Sequence[Unit]) -> dict[Unit, Done]:
        worker = self.idle.get()
        try:
            for _ in range(_ATTEMPTS):
                try:
                    answer = worker.ask(task, units)
                except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                    if self.closed:
                        break
                    worker.stop()
                    worker.start()
                    continue
                if isinstance(answer, BaseException):
                    raise answer
                done, lines = answer
                for level, line in lines:
                    log.log(level, "%s", line)
                return done
            raise GpucsemError(stopped("Processes keep dying, perhaps for lack of memory"))
        finally:
            self.idle.put(worker)
