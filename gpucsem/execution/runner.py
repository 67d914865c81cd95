"""Run independent units of work, on threads, processes or a cluster, and skip the finished ones."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from gpucsem.backend import Backend, select_backend
from gpucsem.backend.verdicts import Stage, paying_stages
from gpucsem.config import RunSettings, Settings
from gpucsem.errors import InputError, SettingsError, StorageError, UnreachableError
from gpucsem.execution.limits import cores, memory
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

_WHILE_WAITING = 2  # workers for each core, where half of their time goes to remote requests
_START_SECONDS = 2.0  # that a process takes to import and to load its kernels
_PROCESS_BYTES, _THREAD_BYTES = 2**29, 2**28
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


def processes_for(work: Work, n_core: int, n_device: int, is_remote: bool) -> int:
    """Return how many processes to start for this work, or 1 if threads will be done sooner."""
    count = max(n_core, n_device)
    serial = max(work.serial, _REMOTE_SERIAL * is_remote, _DEVICE_SERIAL * bool(n_device))
    on_threads = work.seconds * max(1 / n_core, serial)
    return count if work.seconds / count + _START_SECONDS < on_threads else 1


class Runner:
    """Runs the stages of one command. Outside `started` it uses threads, and keeps no record.

    `backend` is that of the forward model and all later work. Stacking has its own.
    """

    def __init__(self, settings: Settings | RunSettings, backend: str = "numpy") -> None:
        self.options = settings if isinstance(settings, RunSettings) else settings.run
        self.wanted = backend
        self.device = select_backend("numpy" if self.options.scheduler else backend)
        self.on_device = set(Stage)
        if backend == "auto" and self.device.on_device:
            self._keep_what_pays()
        self.cluster: Cluster | ProcessPool | None = None
        self.journal: Journal = _ScratchJournal()
        self._closing: ExitStack | None = None
        self._places: Sequence[Location] = ()

    def _keep_what_pays(self) -> None:
        self.on_device = paying_stages(self.device, cores())
        if 1 < (self.device.most_processes or 1) < cores():
            self.on_device = set()
            log.info(
                "All work stays on the CPU, as the GPUs have no room for a process on each core."
            )
        elif left := sorted(set(Stage) - self.on_device):
            log.info(
                "The CPU does the %s, as `gpucsem selftest` has not found the GPU quicker here.",
                " and the ".join(left),
            )
        if not self.on_device:
            self.device = Backend("numpy")

    def backend_for(self, stage: Stage) -> Backend:
        return self.device if stage in self.on_device else Backend("numpy")

    @property
    def backend(self) -> Backend:
        return self.backend_for(Stage.MODELLING)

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

                cluster = self._closing.enter_context(open_cluster(options, self.device, cores()))
                self.cluster = cluster
                if options.scheduler:
                    self.device = cluster.backend(self.wanted)
            elif apart:
                self._start_processes(options.processes or 1)
            yield

    def expect(self, work: Work) -> None:
        """Start processes for all further stages, if threads would wait on one another."""
        chosen = self.options.threads or self.options.processes
        if self.cluster or chosen or not self._closing:
            return
        if all(place.is_shareable for place in self._places):
            count = processes_for(work, cores(), self.device.n_device, self._is_remote)
            if count > 1 and self._is_remote:
                count *= _WHILE_WAITING
            that_fit = memory() // _PROCESS_BYTES - 1, self.device.most_processes or count
            count = int(min(count, *that_fit))
            if count > 1:
                self._start_processes(count)

    def _start_processes(self, count: int) -> None:
        from gpucsem.execution.processes import ProcessPool

        assert self._closing
        self.cluster = self._closing.enter_context(closing(ProcessPool(count, self.device)))
        log.info("Working in %d processes.", count)

    @property
    def width(self) -> int:
        """About how many units run at once."""
        return self.cluster.width if self.cluster else self._threads

    @property
    def _threads(self) -> int:
        usual = cores() * (_WHILE_WAITING if self._is_remote else 1)
        return self.options.threads or int(max(min(usual, memory() // _THREAD_BYTES), 1))

    @property
    def _is_remote(self) -> bool:
        return not all(place.is_local or place.is_private for place in self._places)

    def _next_device(self) -> Callable[[], None] | None:
        """Return what gives each new thread the next of several devices."""
        if self.device.n_device < 2:
            return None
        numbers = cycle(range(self.device.n_device))
        return lambda: self.device.xp.cuda.Device(next(numbers)).use()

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
        # Workers get some in reserve, so that none is idle while the caller is busy.
        depth = 2 * self.width if self.cluster else self.width * (self.width > 1 and len(items) > 1)
        with self.cluster.calling(task) if self.cluster else nullcontext(task) as call:
            outcomes = ahead(call, [(item,) for item in items], depth)
            with closing(outcomes):  # type: ignore[type-var]
                for count, done in enumerate(outcomes, 1):
                    if verb and len(items) > FEW_UNITS:
                        report_progress(verb, "a part", count, len(items))
                    yield done[()].value

    def map_requests(
        self, function: Callable[[Any], T], items: Sequence[Any], at: Location
    ) -> list[T]:
        """Do what `map` does for work that mostly waits for storage, with many items at once."""
        size = -(-len(items) // self.width) if self.cluster else len(items)
        parts = [items[start : start + size] for start in range(0, len(items), size or 1)]
        return [
            one for part in self.map(partial(concurrently, function, at=at), parts) for one in part
        ]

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
            calls = {chain: partial(task, *chain) for chain in todo}
            outcomes = _on_threads(calls, self._threads, self._next_device())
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


def _on_threads(
    units: Mapping[Any, Callable[[], T]], threads: int, start: Callable[[], None] | None = None
) -> Iterator[tuple[Any, T]]:
    pool = ThreadPoolExecutor(threads, initializer=start)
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
