"""Run independent units of work, on threads, processes or a cluster, and skip the finished ones."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from gpucsem.backend import select_backend
from gpucsem.config import Settings
from gpucsem.errors import InputError, SettingsError, StorageError, UnreachableError
from gpucsem.execution.tasks import Call, Chain, Done, Task, Unit
from gpucsem.location import Location, ahead, concurrently
from gpucsem.progress import FEW_UNITS, report_progress
from gpucsem.store.journal import Journal, Outcome

if TYPE_CHECKING:
    from gpucsem.execution.cluster import Cluster
    from gpucsem.execution.processes import ProcessPool

log = logging.getLogger(__name__)

T = TypeVar("T")

UNREADABLE = (InputError, StorageError)
"""What reading one receiver may raise without stopping the others; see `cause_of`."""

_DEVICE_THREADS = 4  # whose batches share one device's memory
_PROCESSES_PER_DEVICE = 4
_START_SECONDS = 2.0  # that a process takes to import and to load its kernels
_PROCESS_BYTES = 2**29
_REMOTE_SERIAL, _DEVICE_SERIAL = 0.6, 0.8  # as `Work.serial`: one event loop; little left to share


@dataclass(frozen=True)
class Work:
    """A guess at the work to come: its CPU seconds, and the share of them that holds the GIL."""

    seconds: float
    serial: float


def cause_of(error: Exception) -> str:
    """Return why a receiver is unreadable. An outage is no fault of its own, and ends the run."""
    if isinstance(error, UnreachableError):
        raise error
    return str(error)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processes_for(work: Work, n_core: int, n_device: int, is_remote: bool) -> int:
    """Return how many processes to start for this work, or 1 if threads will be done sooner."""
    count = n_core
    serial = max(work.serial, _REMOTE_SERIAL * is_remote)
    if n_device:
        count = max(min(n_core, _PROCESSES_PER_DEVICE * n_device), n_device)
        serial = _DEVICE_SERIAL
    on_threads = work.seconds * max(1 / n_core, serial)
    return count if work.seconds / count + _START_SECONDS < on_threads else 1


class Runner:
    """Runs the stages of one command. Outside `started` it uses threads, and keeps no record."""

    def __init__(self, settings: Settings, backend: str = "numpy") -> None:
        self.options, self.wanted = settings.run, backend
        self.backend = select_backend("numpy" if self.options.scheduler else backend)
        self.cluster: Cluster | ProcessPool | None = None
        self.journal: Journal = _ScratchJournal()
        self._closing: ExitStack | None = None
        self._places: Sequence[Location] = ()

    @contextmanager
    def started(self, journal: Journal | None, *inputs: Location) -> Iterator[None]:
        """Record units in a journal, and start or join the cluster that the settings name."""
        self.journal = journal or self.journal
        self._places = (journal.folder, *inputs) if journal else inputs
        options = self.options
        apart = options.workers or options.scheduler or (options.processes or 1) > 1
        if apart and any(place.is_private for place in self._places):
            raise SettingsError("Workers cannot see this process's memory:// stores. Use files.")
        # Units fill the cores, and sums must not depend on their number.
        with threadpool_limits(1), ExitStack() as self._closing:
            if options.workers or options.scheduler:
                from gpucsem.execution.cluster import open_cluster

                cluster = self._closing.enter_context(open_cluster(options, self.backend, cores()))
                self.cluster = cluster
                if options.scheduler:
                    self.backend = cluster.backend(self.wanted)
            elif apart:
                self._start_processes(options.processes or 1)
            yield

    def expect(self, work: Work) -> None:
        """Start processes for all further stages, if threads would wait on one another."""
        chosen = self.options.threads or self.options.processes
        if self.cluster or chosen or not self._closing:
            return
        if all(place.is_shareable for place in self._places):
            is_remote = not all(place.is_local for place in self._places)
            count = processes_for(work, cores(), self.backend.n_device, is_remote)
            count = min(count, _processes_that_fit())
            if count > 1:
                self._start_processes(count)

    def _start_processes(self, count: int) -> None:
        from gpucsem.execution.processes import ProcessPool

        assert self._closing
        self.cluster = self._closing.enter_context(closing(ProcessPool(count, self.backend)))
        log.info("Working in %d processes.", count)

    @property
    def width(self) -> int:
        """About how many units run at once."""
        return self.cluster.width if self.cluster else self._threads

    @property
    def _threads(self) -> int:
        if self.options.threads or not self.backend.on_device:
            return self.options.threads or cores()
        return min(cores(), _DEVICE_THREADS)

    def run(
        self,
        verb: str,
        function: Callable[..., Outcome | None],
        units: Sequence[Unit],
        label: str | Callable[..., str] = "{}",
    ) -> dict[Unit, str]:
        """Do the units that are not finished, and return the causes of those that failed.

        `function` must pickle. `label` formats a unit.
        """
        task = Task(verb, function, self.journal)
        done = self._run(task, [[unit] for unit in units], label)
        return {unit: outcome.failure for unit, outcome in done.items() if outcome.failure}

    def run_chains(
        self,
        verb: str,
        function: Callable[[Sequence[Unit]], Iterator[tuple[Unit, Outcome]]],
        chains: Sequence[Sequence[Unit]],
        label: str | Callable[..., str],
    ) -> dict[Unit, Done]:
        """Do what `run` does, for chains of units that are cheaper together than apart.

        `function` takes a chain's unfinished units, and yields each with its outcome. Those of an
        earlier run are returned too.
        """
        done = self._run(Chain(verb, function, self.journal), chains, label)
        earlier = [unit for chain in chains for unit in chain if unit not in done]
        if earlier:
            found = concurrently(lambda u: self.outcome(verb, *u), earlier, self.journal.folder)
            done |= dict(zip(earlier, map(Done.of, found), strict=True))
        return {unit: done[unit] for chain in chains for unit in chain}

    def map(
        self, function: Callable[[Any], T], items: Sequence[Any], verb: str = ""
    ) -> Iterator[T]:
        """Yield a function's values in order, and hold few of them. Nothing is recorded.

        The function, the items and the values must pickle. With a `verb`, progress is told.
        """
        task = Call(verb, function, _ScratchJournal())
        depth = 0 if self.width == 1 or len(items) < 2 else self.width + self.width // 2
        with self.cluster.calling(task) if self.cluster else nullcontext(task) as call:
            outcomes = ahead(call, [(item,) for item in items], depth)
            with closing(outcomes):  # type: ignore[type-var]
                for count, done in enumerate(outcomes, 1):
                    if verb and len(items) > FEW_UNITS:
                        report_progress(verb, "a part", count, len(items))
                    yield done[()].value

    def _run(
        self,
        task: Task,
        chains: Sequence[Sequence[Unit]],
        label: str | Callable[..., str],
    ) -> dict[Unit, Done]:
        finished, verb = self.journal.finished(), task.verb
        left = [
            [u for u in chain if self.journal.entry(verb, *u) not in finished] for chain in chains
        ]
        todo = [tuple(chain) for chain in left if chain]
        total = sum(map(len, chains))
        count = total - sum(map(len, todo))
        report_progress(verb, None, count, total)
        if self.cluster:
            outcomes = self.cluster.run(task, todo)
        else:
            outcomes = _on_threads({chain: partial(task, *chain) for chain in todo}, self._threads)
        found = {}
        name = label.format if isinstance(label, str) else label
        with closing(outcomes):  # type: ignore[type-var]
            for chain, results in outcomes:
                for unit in chain:
                    found[unit], count = results[unit], count + 1
                    report_progress(verb, name(*unit), count, total)
        return {unit: found[unit] for chain in todo for unit in chain}

    def outcome(self, verb: str, *unit: Any) -> dict[str, np.ndarray]:
        return self.journal.load(self.journal.entry(verb, *unit))


def _processes_that_fit() -> int:
    """Return how many processes the machine's memory, or a container's share of it, can hold."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return cores()
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            memory = min(memory, int(limit.read()))
    except (OSError, ValueError):  # there is no such limit
        pass
    return memory // _PROCESS_BYTES - 1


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

    def among(self, entries: Sequence[str]) -> set[str]:
        return set()

    def save(self, entry: str, outcome: Outcome) -> None:
        self.outcomes[entry] = outcome

    def load(self, entry: str, keys: Sequence[str] | None = None) -> dict[str, np.ndarray]:
        return {key: np.asarray(values) for key, values in self.outcomes[entry].items()}


def _on_threads(units: Mapping[Any, Callable[[], T]], threads: int) -> Iterator[tuple[Any, T]]:
    pool = ThreadPoolExecutor(threads)
    with threadpool_limits(1):  # again, for the libraries that this stage has imported
        if threads == 1:  # on this one, where a profiler or a debugger sees them
            yield from ((name, unit()) for name, unit in units.items())
            return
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
