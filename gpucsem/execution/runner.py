"""Run independent units of work, on threads or on a cluster, and skip the finished ones."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from gpucsem.backend import select_backend
from gpucsem.config import Settings
from gpucsem.errors import GpucsemError, InputError, SettingsError, StorageError, UnreachableError
from gpucsem.location import Location
from gpucsem.progress import report_progress
from gpucsem.store.journal import Journal, Outcome

if TYPE_CHECKING:
    from gpucsem.execution.cluster import Cluster

T = TypeVar("T")
Unit = tuple[Any, ...]
"""The arguments that tell a unit from the others of its stage: ids and whole numbers."""

UNREADABLE = (InputError, StorageError)
"""What reading one receiver may raise without stopping the others; see `cause_of`."""

_DEVICE_THREADS, _LARGE_DEVICE_THREADS = 16, 4  # whose batches share one device's memory


def cause_of(error: Exception) -> str:
    """Return why a receiver is unreadable. An outage is no fault of its own, and ends the run."""
    if isinstance(error, UnreachableError):
        raise error
    return str(error)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Task:
    """What threads and workers alike call for each unit of a stage."""

    verb: str
    function: Callable[..., Outcome | None]
    journal: Journal

    def __call__(self, *unit: Any) -> str:
        """Do a unit and record it. Returns the cause of its failure, if any."""
        entry = self.journal.entry(self.verb, *unit)
        if self.journal.has(entry):  # a cluster repeats the units of a worker that it has lost
            return ""
        threadpool_limits(1)  # units fill the cores, and sums must not depend on their number
        try:
            outcome = self.function(*unit) or {}
        except MemoryError as error:  # CuPy's is one too
            raise GpucsemError(
                f"Out of memory ({error}). Run the command again with a lower run.threads."
            ) from None
        self.journal.check()
        self.journal.save(entry, outcome)
        return str(outcome.get("failure", ""))


class Runner:
    """Runs the stages of one command. Outside `started` it uses threads, and keeps no record."""

    def __init__(self, settings: Settings, backend: str = "numpy") -> None:
        self.options, self.wanted = settings.run, backend
        self.backend = select_backend("numpy" if self.options.scheduler else backend)
        self.cluster: Cluster | None = None
        self.journal: Journal = _ScratchJournal()

    @contextmanager
    def started(self, journal: Journal, *inputs: Location) -> Iterator[None]:
        """Record units in a journal, and start or join the cluster that the settings name."""
        self.journal = journal
        if not (self.options.workers or self.options.scheduler):
            yield
            return
        if any(place.is_private for place in (journal.folder, *inputs)):
            raise SettingsError("Workers cannot see this process's memory:// stores. Use files.")
        from gpucsem.execution.cluster import open_cluster

        with open_cluster(self.options, self.backend, cores()) as self.cluster:
            if self.options.scheduler:
                self.backend = self.cluster.backend(self.wanted)
            yield

    def run(
        self, verb: str, function: Callable[..., Outcome | None], units: Sequence[Unit],
        label: str | Callable[..., str] = "{}", large: bool = False,
    ) -> dict[Unit, str]:  # fmt: skip
        """Do the units that are not finished, and return the causes of those that failed.

        `function` must pickle. `label` formats a unit. `large` ones take much device memory.
        """
        finished, task = self.journal.finished(), Task(verb, function, self.journal)
        todo = [unit for unit in units if self.journal.entry(verb, *unit) not in finished]
        done = len(units) - len(todo)
        report_progress(verb, None, done, len(units))
        threads = self.options.threads or cores()
        if self.backend.on_device and not self.options.threads:
            threads = min(threads, _LARGE_DEVICE_THREADS if large else _DEVICE_THREADS)
        if self.cluster:
            outcomes = self.cluster.run(task, todo)
        else:
            outcomes = _on_threads({unit: partial(task, *unit) for unit in todo}, threads)
        failures, name = {}, label.format if isinstance(label, str) else label
        with closing(outcomes):  # type: ignore[type-var]
            for count, (unit, failure) in enumerate(outcomes, done + 1):
                failures[unit] = failure
                report_progress(verb, name(*unit), count, len(units))
        return {unit: failures[unit] for unit in todo if failures[unit]}

    def outcome(self, verb: str, *unit: Any) -> dict[str, np.ndarray]:
        return self.journal.load(self.journal.entry(verb, *unit))


class _ScratchJournal(Journal):
    """Holds outcomes in memory, for stages that run without an output to resume."""

    def __init__(self) -> None:
        self.outcomes: dict[str, Outcome] = {}

    def check(self) -> None:
        pass

    def finished(self) -> set[str]:
        return set()

    def has(self, entry: str) -> bool:
        return False

    def save(self, entry: str, outcome: Outcome) -> None:
        self.outcomes[entry] = outcome

    def load(self, entry: str, keys: Sequence[str] | None = None) -> dict[str, np.ndarray]:
        return {key: np.asarray(values) for key, values in self.outcomes[entry].items()}


def _on_threads(units: Mapping[Any, Callable[[], T]], threads: int) -> Iterator[tuple[Any, T]]:
    pool = ThreadPoolExecutor(threads)
    with threadpool_limits(1):  # which restores the caller's limits
        try:
            futures = {pool.submit(unit): name for name, unit in units.items()}
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def run_units(stage: str, units: Mapping[str, Callable[[], T]], settings: Settings) -> dict[str, T]:
    """Run callables on this process's threads, and return their outcomes in the order given."""
    outcomes: dict[str, T] = {}
    for name, outcome in _on_threads(units, settings.run.threads or cores()):
        outcomes[name] = outcome
        report_progress(stage, name, len(outcomes), len(units))
    return {name: outcomes[name] for name in units}
