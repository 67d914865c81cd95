"""Run independent units of work on threads, and collect the ones that fail."""

import logging
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar

from threadpoolctl import threadpool_limits

from gpucsem.config import Settings
from gpucsem.errors import InputError, StorageError

log = logging.getLogger(__name__)
T = TypeVar("T")


def run_units(stage: str, units: Mapping[str, Callable[[], T]], settings: Settings) -> dict[str, T]:
    """Return each unit's outcome, in the order given. An error ends the run."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(settings.run.threads or cores)
    try:
        with threadpool_limits(1):  # the units fill the cores already
            futures = {pool.submit(unit): name for name, unit in units.items()}
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                log.info("%s %s (%d of %d)", stage, futures[future], done, len(futures))
    finally:
        pool.shutdown(cancel_futures=True)
    return {name: future.result() for future, name in futures.items()}


UNREADABLE = (InputError, StorageError)
"""What reading one receiver may raise without stopping the others."""
