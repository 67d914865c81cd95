"""Run units on Dask workers, which read and write the stores themselves."""

import logging
import pickle
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from gpucsem.backend import Backend, select_backend
from gpucsem.config import RunSettings
from gpucsem.errors import BackendError, GpucsemError, stopped
from gpucsem.execution.processes import device_environment
from gpucsem.execution.tasks import Done, Lines, Task, Unit, load_task, run_for_command
from gpucsem.location import redact
from gpucsem.version import __version__

try:
    import distributed
except ImportError:
    raise BackendError("Workers need Dask. Install the extra [dask], or [all].") from None

log = logging.getLogger(__name__)

_ATTEMPTS = 3  # for each of which the scheduler has already tried several workers
_CONNECT_SECONDS = 20
_LOCAL = {
    "processes": True,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,
}


@contextmanager
def open_cluster(options: RunSettings, backend: Backend, cores: int) -> Iterator["Cluster"]:
    """Join the settings' scheduler, or start a local cluster whose workers share the GPUs."""
    with ExitStack() as stack:
        address = options.scheduler
        if address is None:
            assert options.workers
            threads = options.threads or max(1, cores // options.workers)
            address = stack.enter_context(_local_cluster(backend, options.workers, threads))
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise BackendError(
                f"Cannot reach the scheduler {redact(str(address))}: {redact(str(error))}. "
                "Check its address, and that it runs."
            ) from None
        stack.enter_context(client)
        yield Cluster(client)


def _local_cluster(backend: Backend, workers: int, threads: int) -> Any:
    n_device = backend.n_device
    if not n_device:
        return distributed.LocalCluster(n_workers=workers, threads_per_worker=threads, **_LOCAL)

    class SharingDevices(distributed.LocalCluster):
        def new_worker_spec(self) -> dict[Any, Any]:
            ((number, spec),) = super().new_worker_spec().items()
            worker_options = {"env": device_environment(number, n_device)}
            return {number: spec | {"options": spec["options"] | worker_options}}

    cluster = SharingDevices(n_workers=0, threads_per_worker=threads, memory_limit=0, **_LOCAL)
    cluster.scale(workers)  # as only workers that are added get their own spec
    cluster.wait_for_workers(workers)
    return cluster


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client

    @property
    def width(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def backend(self, wanted: str) -> Backend:
        """Choose on the workers, as the machine that runs the command may have no GPU."""
        if not self.client.nthreads():
            log.info("Waiting for a worker to join the scheduler.")
            self.client.wait_for_workers(1)
        try:
            found = self.client.run(_describe_worker, wanted)
        except (ImportError, AttributeError) as error:
            raise BackendError(
                f"A worker lacks this gpucsem ({error}). Install it there."
            ) from None
        others = {version for version, _ in found.values()} - {__version__}
        if others:
            raise BackendError(f"Workers run gpucsem {min(others)}. Install the same everywhere.")
        name = "cupy" if {name for _, name in found.values()} == {"cupy"} else "numpy"
        log.info("Backend: %s, on %d workers", name, len(found))
        return Backend(name)

    def run(
        self, task: Task, chains: Sequence[tuple[Unit, ...]]
    ) -> Iterator[tuple[tuple[Unit, ...], dict[Unit, Done]]]:
        """Yield each chain of units and what `task` returns for it, as they finish."""
        if not chains:
            return
        shared = self._shared(task)
        attempts: Counter[tuple] = Counter()
        running: dict[Any, tuple] = {}
        queue = distributed.as_completed(loop=self.client.loop)

        def submit(batch: Sequence[tuple]) -> None:
            # Pickled, so that Dask never takes an id for one of its own keys.
            futures = self.client.map(
                _on_worker, list(map(pickle.dumps, batch)), task=shared, pure=False
            )
            running.update(zip(futures, batch, strict=True))
            queue.update(futures)
            attempts.update(batch)

        submit(chains)
        try:
            for future in queue:
                chain = running.pop(future)
                try:
                    result, lines = future.result()
                except distributed.KilledWorker:
                    if attempts[chain] >= _ATTEMPTS:
                        raise _stopped("Workers keep dying, perhaps for lack of memory") from None
                    submit([chain])
                    continue
                except (distributed.CancelledError, OSError) as error:
                    raise _stopped(f"The cluster failed ({redact(str(error)):.200})") from None
                finally:
                    future.release()  # or it would be repeated when its worker is lost
                for level, line in lines:
                    log.log(level, "%s", line)
                yield chain, result
        finally:
            for future in (*running, shared):
                future.release()

    @contextmanager
    def calling(self, task: Task) -> Iterator[Callable[..., dict[Unit, Done]]]:
        """Lend a function that does what `task` does, on a worker. Many threads may call it."""
        shared = self._shared(task)

        def call(*units: Unit) -> dict[Unit, Done]:
            future = self.client.submit(_on_worker, pickle.dumps(units), task=shared, pure=False)
            try:
                result, lines = future.result()
            except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
                raise _stopped(f"The cluster failed ({redact(str(error)):.200})") from None
            finally:
                future.release()
            for level, line in lines:
                log.log(level, "%s", line)
            return result

        try:
            yield call
        finally:
            shared.release()

    def _shared(self, task: Task) -> Any:
        """As a task of its own it is sent once, and survives the loss of any worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(load_task, pickle.dumps(task), pure=False)


def _stopped(cause: str) -> GpucsemError:
    return GpucsemError(stopped(cause))


def _describe_worker(backend: str) -> tuple[str, str]:
    return __version__, select_backend(backend).name


def _on_worker(chain: bytes, task: Task) -> tuple[dict[Unit, Done], Lines]:
    return run_for_command(task, pickle.loads(chain))
