"""What threads, processes and Dask workers alike call for the units of a stage."""

import logging
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gpucsem.errors import GpucsemError, UnreachableError, is_machine_fault, stopped
from gpucsem.store.journal import Journal, Outcome, unpack

Unit = tuple[Any, ...]
"""The arguments that tell a unit from the others of its stage: ids and whole numbers."""
Lines = list[tuple[int, str]]
"""What a unit has logged: levels and messages."""


@dataclass(frozen=True)
class Done:
    """What the command hears of a unit: the cause of its failure, and packed records.

    `value` is what a `Call` has returned.
    """

    failure: str = ""
    packed: bytes = b""
    value: Any = None

    @classmethod
    def of(cls, outcome: Outcome) -> "Done":
        return cls(str(outcome.get("failure", "")), bytes(outcome.get("packed", b"")))

    @property
    def records(self) -> list[dict[str, Any]]:
        return unpack(np.frombuffer(self.packed, np.uint8)) if self.packed else []


@dataclass(frozen=True)
class Task:
    """Calls `function` with each unit's arguments, and records what it returns."""

    verb: str
    function: Callable[..., Any]
    journal: Journal

    def __call__(self, *units: Unit) -> dict[Unit, Done]:
        # A cluster repeats the units of a worker that it has lost.
        recorded = self.journal.among([self.journal.entry(self.verb, *unit) for unit in units])
        left = [unit for unit in units if self.journal.entry(self.verb, *unit) not in recorded]
        done = {
            unit: Done.of(self.journal.load(self.journal.entry(self.verb, *unit)))
            for unit in units
            if unit not in left
        }
        with _naming_machine_faults():
            for unit, outcome in self._outcomes(left):
                self.journal.check()
                self.journal.save(self.journal.entry(self.verb, *unit), outcome)
                done[unit] = Done.of(outcome)
        return done

    def _outcomes(self, units: Sequence[Unit]) -> Iterator[tuple[Unit, Outcome]]:
        return ((unit, self.function(*unit) or {}) for unit in units)


class Chain(Task):
    """A task whose `function` takes all the units, and yields each with its outcome."""

    def _outcomes(self, units: Sequence[Unit]) -> Iterator[tuple[Unit, Outcome]]:
        return self.function(units) if units else iter(())


class Call(Task):
    """A task that records nothing. It takes one unit, which holds `function`'s argument."""

    def __call__(self, *units: Unit) -> dict[Unit, Done]:
        ((item,),) = units
        with _naming_machine_faults():
            return {(): Done(value=self.function(item))}


@contextmanager
def _naming_machine_faults() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:  # CuPy's is one too
        raise GpucsemError(
            f"Out of memory ({error}). Run the command again with a lower run.threads."
        ) from None
    except (OSError, RuntimeError) as error:
        if not is_machine_fault(error):
            raise
        raise UnreachableError(stopped(f"This machine failed ({error!r})")) from None


def load_task(pickled: bytes) -> Task:
    """Take up a stage in a worker, and hold the libraries that it imports to one thread."""
    task = pickle.loads(pickled)
    threadpool_limits(1)
    return task


class _LineCollector(logging.Handler):
    """Collects what the creating thread logs."""

    def __init__(self) -> None:
        super().__init__()
        self.thread = threading.get_ident()
        self.lines: Lines = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread:
            self.lines.append((record.levelno, record.getMessage()))


def run_for_command(task: Task, units: Sequence[Unit]) -> tuple[dict[Unit, Done], Lines]:
    """Do some units in a worker, and return also what they logged, for the command to show."""
    logger = logging.getLogger("gpucsem")
    handler = _LineCollector()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        return task(*units), handler.lines
    finally:
        logger.removeHandler(handler)
