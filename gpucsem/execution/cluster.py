"""Run units on Dask workers, which read and write the stores themselves."""

import logging
import pickle
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import gpucsem
from gpucsem.backend import Backend, select_backend
from gpucsem.config import RunSettings
from gpucsem.errors import BackendError, GpucsemError
from gpucsem.location import redact

try:
    import distributed
except ImportError:
    raise BackendError("Workers need Dask. Install the extra [dask], or [all].") from None

log = logging.getLogger(__name__)

_ATTEMPTS = 3  # for each of which the scheduler has already tried several workers
_CONNECT_SECONDS, _DEVICE_THREADS = 20, 8
_LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


@contextmanager
def open_cluster(options: RunSettings, backend: Backend, cores: int) -> Iterator["Cluster"]:
    """Join the settings' scheduler, or start a local cluster: on GPUs, one worker a device."""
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
    sizes = {"n_workers": workers, "threads_per_worker": threads}
    if not backend.on_device:
        return distributed.LocalCluster(**sizes, **_LOCAL, processes=True)
    sizes["threads_per_worker"] = min(threads, _DEVICE_THREADS)
    if workers > (devices := backend.xp.cuda.runtime.getDeviceCount()):
        raise BackendError(f"Each worker needs a GPU of its own, and there are {devices}.")
    try:
        from dask_cuda import LocalCUDACluster
    except ImportError:
        raise BackendError(
            "Workers on GPUs need the extra [dask-cuda]. Install it, or give --backend numpy."
        ) from None
    return LocalCUDACluster(**sizes, **_LOCAL)


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client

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
        if others := {version for version, _ in found.values()} - {gpucsem.__version__}:
            raise BackendError(f"Workers run gpucsem {min(others)}. Install the same everywhere.")
        name = "cupy" if {name for _, name in found.values()} == {"cupy"} else "numpy"
        log.info("Backend: %s, on %d workers", name, len(found))
        return Backend(name)

    def run(self, task: Callable[..., str], units: Sequence[tuple]) -> Iterator[tuple[tuple, str]]:
        """Yield each unit and what `task` returns, as they finish."""
        if not units:
            return
        # As a task of its own it is sent once, and survives the loss of any worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = self.client.submit(pickle.loads, pickle.dumps(task), pure=False)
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

        submit(units)
        try:
            for future in queue:
                unit = running.pop(future)
                try:
                    result, lines = future.result()
                except distributed.KilledWorker:
                    if attempts[unit] >= _ATTEMPTS:
                        raise _stopped("Workers keep dying, perhaps for lack of memory") from None
                    submit([unit])
                    continue
                except (distributed.CancelledError, OSError) as error:
                    raise _stopped(f"The cluster failed ({redact(str(error)):.200})") from None
                finally:
                    future.release()  # or it would be repeated when its worker is lost
                for level, line in lines:
                    log.log(level, "%s", line)
                yield unit, result
        finally:
            for future in (*running, shared):
                future.release()


def _stopped(cause: str) -> GpucsemError:
    return GpucsemError(f"{cause}. Finished work is kept: run the same command again.")


def _describe_worker(backend: str) -> tuple[str, str]:
    return gpucsem.__version__, select_backend(backend).name


class _Lines(logging.Handler):
    """Collects what the creating thread logs."""

    def __init__(self) -> None:
        super().__init__()
        self.thread = threading.get_ident()
        self.lines: list[tuple[int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread:
            self.lines.append((record.levelno, record.getMessage()))


def _on_worker(unit: bytes, task: Callable[..., str]) -> tuple[str, list[tuple[int, str]]]:
    logger, handler = logging.getLogger("gpucsem"), _Lines()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        return task(*pickle.loads(unit)), handler.lines
    finally:
        logger.removeHandler(handler)
