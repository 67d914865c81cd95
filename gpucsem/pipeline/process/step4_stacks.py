"""The first stage: from a survey to stacks in each receiver's own frame."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.conventions import COMPONENTS
from gpucsem.errors import InputError, SettingsError
from gpucsem.execution.runner import UNREADABLE, Runner, cause_of
from gpucsem.flags import DataFlag, ReceiverFlag, flag_names
from gpucsem.location import Location, concurrently
from gpucsem.pipeline.process.step1_source import Source, TowPlan, measure_source, plan_tow
from gpucsem.pipeline.process.step2_recording import receiver_timing
from gpucsem.pipeline.process.step3_windows import stack_in_slabs
from gpucsem.store import results
from gpucsem.store.journal import Journal, Outcome
from gpucsem.store.survey import Receiver, Survey

log = logging.getLogger(__name__)

_MEASURED, _STORED_WINDOWS = "Measured", 2**15


def without(ids: Sequence[str], excluded: Sequence[str], kind: str) -> list[str]:
    """Apply `input.exclude_receivers` or `input.exclude_tows`."""
    if unknown := sorted(set(excluded) - set(ids)):
        raise SettingsError(f"input.exclude_{kind} lists {unknown[0]}, which is not in the input.")
    if not (kept := [name for name in ids if name not in excluded]):
        raise InputError(f"The input has no {kind} to process.")
    return kept


class StackingStage:
    """Checks a survey when created, so that bad input is refused before anything is written.

    `failures` maps each unreadable receiver to the cause.
    """

    def __init__(self, survey: Survey, settings: Settings) -> None:
        self.settings = settings
        self.ids = without(survey.receiver_ids, settings.input.exclude_receivers, "receivers")
        self.receivers: dict[str, Receiver] = {}
        self.failures: dict[str, str] = {}

        def read(name: str) -> Receiver | str:
            try:
                receiver_timing(receiver := survey.receiver(name))
                return receiver
            except UNREADABLE as error:
                return cause_of(error)

        for name, found in zip(self.ids, concurrently(read, self.ids, survey.root), strict=True):
            if isinstance(found, str):
                self.failures[name] = found
            else:
                self.receivers[name] = found
        if not self.receivers:
            raise InputError(" ".join(self.failures.values()))
        readable = list(self.receivers.values())
        self.components = [c for c in COMPONENTS if any(c in r.channels for r in readable)]
        tows = without(survey.tow_ids, settings.input.exclude_tows, "tows")
        self.plans = concurrently(
            lambda name: plan_tow(survey.tow(name), readable, settings), tows, survey.root
        )

    @property
    def layout(self) -> list[Any]:
        """What decides the shape of the results, besides the input's files and the settings."""
        return [self.components, [plan.harmonics for plan in self.plans]]

    def run(self, root: Location, backend: Backend, runner: Runner | None = None) -> None:
        """Write the stacks and the receiver table."""
        runner, tows = runner or Runner(self.settings), [plan.tow.id for plan in self.plans]
        runner.run(_MEASURED, partial(self._measure, root, runner.journal), [(t,) for t in tows])
        units = [(name, tow) for tow in tows for name in self.ids]
        stack = partial(self._stack, root, runner.journal, backend)
        for (name, _), cause in runner.run("Stacked", stack, units, "{} on {}").items():
            self.failures.setdefault(name, cause)

        def column(key: str) -> np.ndarray:
            known = {name: getattr(r.attributes, key) for name, r in self.receivers.items()}
            return np.array([known.get(name) for name in self.ids], float)

        table = {key: column(key) for key in ("easting", "northing", "depth")}
        table |= {key: np.full(len(self.ids), np.nan) for key in ("heading", "clock_offset")}
        table |= {"given_heading": column("heading"), "receiver": np.array(self.ids)}
        unreadable = [ReceiverFlag.UNREADABLE * (name in self.failures) for name in self.ids]
        table["flags"] = np.array(unreadable, np.uint32)
        results.write_table(
            root / "receivers", {k: (["receiver"], v) for k, v in table.items()}, {}
        )

    def _plan(self, tow: str) -> TowPlan:
        return next(plan for plan in self.plans if plan.tow.id == tow)

    def _measure(self, root: Location, journal: Journal, tow: str) -> Outcome:
        plan = self._plan(tow)
        source = measure_source(plan, self.settings)
        labels = {
            "receiver": (["receiver"], self.ids),
            "component": (["component"], self.components),
        }
        attributes = {
            "heading": source.course,
            "dipole_length": plan.tow.attributes.dipole_length,
            "frame": "receiver",
            "period": plan.tow.attributes.period,
            "windows_per_stack": plan.size,
        }
        journal.check()
        results.create_tow(root, tow, {**source.variables, **labels}, attributes)
        moment, step = source.inverse_moment, _STORED_WINDOWS
        for start in range(0, len(moment), step):
            journal.save(
                journal.entry("Moment", tow, start), {"values": moment[start : start + step]}
            )
        return {"flags": source.flags}

    def _stack(
        self, root: Location, journal: Journal, backend: Backend, name: str, tow: str
    ) -> Outcome:
        plan, cause = self._plan(tow), self.failures.get(name)
        shape = (len(self.ids), plan.n_stack, len(plan.harmonics), len(self.components))
        step = results.chunk_sources(shape)
        dropped: list[np.ndarray] = []

        def write(blocks: Iterable[dict[str, np.ndarray]]) -> None:
            dropped.clear()
            for number, block in enumerate(blocks):
                journal.check()
                results.write_block_chunk(root, tow, self.ids.index(name), number, step, block)
                dropped.append(block["flags"][:, :1].copy())

        def stacked(receiver: Receiver, source: Source) -> Iterator[dict[str, np.ndarray]]:
            nonlocal cause
            try:  # which covers the reading, and not the writing
                yield from stack_in_slabs(
                    receiver, plan, source, self.components, self.settings, backend, step
                )
            except UNREADABLE as error:
                cause = cause_of(error)

        if receiver := self.receivers.get(name):
            flags = journal.load(journal.entry(_MEASURED, tow))["flags"]
            moment: Any = _StoredMoment(journal, tow)
            with closing(stacked(receiver, Source(moment, flags, {}, np.nan))) as blocks:  # type: ignore[type-var]
                write(blocks)
        if cause:
            sizes = (min(step, plan.n_stack - start) for start in range(0, plan.n_stack, step))
            write(results.empty_block((n, *shape[2:]), DataFlag.UNREADABLE) for n in sizes)
        log_dropped(f"Receiver {name} on {tow}", np.concatenate(dropped))
        return {"failure": cause} if cause else {}


def log_dropped(label: str, flags: np.ndarray) -> None:
    """Count the stacks of `flags` (source, frequency, component) that lost windows, by cause."""
    by_stack = np.bitwise_or.reduce(flags[:, 0], axis=-1)
    causes = [flag for flag in DataFlag if DataFlag.NOT_RECORDED < flag <= DataFlag.OUTLIERS]
    counts = {flag_names(flag)[0]: np.count_nonzero(by_stack & int(flag)) for flag in causes}
    if listed := ", ".join(f"{name} in {count}" for name, count in counts.items() if count):
        log.info("%s: windows dropped as %s of %d stacks.", label, listed, len(by_stack))


class _StoredMoment:
    """Slices of a source's `inverse_moment`, read from the journal as they are needed."""

    def __init__(self, journal: Journal, tow: str) -> None:
        self.part = lru_cache(maxsize=1)(
            lambda at: journal.load(journal.entry("Moment", tow, at))["values"]
        )

    def __getitem__(self, windows: slice) -> np.ndarray:
        start, stop, step = windows.start, windows.stop, _STORED_WINDOWS
        parts = range(start // step * step, stop, step)
        return np.concatenate([self.part(at)[max(start - at, 0) : stop - at] for at in parts])


def stack_receiver(
    receiver: Receiver, plan: TowPlan, source: Source, components: Sequence[str],
    settings: Settings, backend: Backend,
) -> dict[str, np.ndarray]:  # fmt: skip
    """Return one receiver's arrays on one tow whole, over (source, frequency, component)."""
    (block,) = stack_in_slabs(receiver, plan, source, components, settings, backend, plan.n_stack)
    return block
