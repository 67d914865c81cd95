"""The first stage: from a survey to stacks in each receiver's own frame."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from functools import lru_cache, partial
from itertools import groupby
from typing import Any

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.conventions import COMPONENTS
from gpucsem.errors import InputError, SettingsError
from gpucsem.execution.runner import UNREADABLE, Runner, Work, cause_of
from gpucsem.execution.tasks import Done, Unit
from gpucsem.flags import DataFlag, ReceiverFlag, flag_names
from gpucsem.location import Location, concurrently
from gpucsem.pipeline.process.step1_source import Source, TowPlan, measure_source, plan_tow
from gpucsem.pipeline.process.step2_recording import receiver_timing
from gpucsem.pipeline.process.step3_windows import (
    Block,
    OpenReceiver,
    stack_in_slabs,
    stack_together,
)
from gpucsem.progress import FEW_UNITS
from gpucsem.store import results
from gpucsem.store.journal import Journal, Outcome
from gpucsem.store.survey import Receiver, Survey

log = logging.getLogger(__name__)

_MEASURED, _STORED_WINDOWS = "Measured", 2**15
_CHAINED_TOWS, _DEVICE_RECEIVERS = 16, 8
_SECONDS_A_SAMPLE, _SECONDS_A_UNIT = 3e-9, 0.005  # of one core; the unit's share holds the GIL
_DROPPED_AS = [flag for flag in DataFlag if DataFlag.NOT_RECORDED < flag <= DataFlag.OUTLIERS]


def without(ids: Sequence[str], excluded: Sequence[str], kind: str) -> list[str]:
    """Apply `input.exclude_receivers` or `input.exclude_tows`."""
    if unknown := sorted(set(excluded) - set(ids)):
        raise SettingsError(f"input.exclude_{kind} lists {unknown[0]}, which is not in the input.")
    if not (kept := [name for name in ids if name not in excluded]):
        raise InputError(f"The input has no {kind} to process.")
    return kept


class StackingStage:
    """Checks a survey when created, so that bad input is refused before anything is written.

    `failures` maps each unreadable receiver to the cause. `separator` is that of the chunks' names.
    """

    def __init__(self, survey: Survey, settings: Settings) -> None:
        self.settings, self.separator = settings, "/"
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
        runner.expect(self._work())
        runner.run(_MEASURED, partial(self._measure, root, runner.journal), [(t,) for t in tows])
        stacker = _Stacker(self, root, runner.journal, backend)
        chains = self._chains(_DEVICE_RECEIVERS if backend.on_device else 1, runner.width)
        done = runner.run_chains("Stacked", stacker.stack_chain, chains, "{} on {}")
        for plan in self.plans:
            for name in self.ids:
                if cause := done.get((name, plan.tow.id), Done()).failure:
                    self.failures.setdefault(name, cause)
        _log_dropped(done)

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

    def _work(self) -> Work:
        seconds = sum(plan.n_stack * plan.size * plan.step for plan in self.plans)
        rate = sum(len(r.channels) * r.attributes.sample_rate for r in self.receivers.values())
        serial = _SECONDS_A_UNIT * len(self.ids) * len(self.plans)
        total = _SECONDS_A_SAMPLE * seconds * rate + serial
        return Work(total, serial / total)

    def _chains(self, together: int, width: int) -> list[list[Unit]]:
        """Return units in chains: up to `together` receivers of one kind, through consecutive tows.

        Chains are shortened until there are enough of them to keep `width` workers busy.
        """

        def n_channel(name: str) -> int:
            return len(self.receivers[name].channels) if name in self.receivers else 0

        kinds = [list(names) for _, names in groupby(sorted(self.ids, key=n_channel), n_channel)]
        batches = [kind[n : n + together] for kind in kinds for n in range(0, len(kind), together)]
        tows = [plan.tow.id for plan in sorted(self.plans, key=lambda plan: plan.start)]
        length = int(np.clip(len(tows) * len(batches) // (2 * width), 1, _CHAINED_TOWS))
        return [
            [(name, tow) for tow in tows[start : start + length] for name in batch]
            for start in range(0, len(tows), length)
            for batch in batches
        ]

    def _measure(self, root: Location, journal: Journal, tow: str) -> Outcome:
        plan = next(plan for plan in self.plans if plan.tow.id == tow)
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
        results.create_tow(root, tow, {**source.variables, **labels}, attributes, self.separator)
        moment, step = source.inverse_moment, _STORED_WINDOWS
        for start in range(0, len(source.flags), step):
            journal.save(
                journal.entry("Moment", tow, start), {"values": moment[start : start + step]}
            )
        return {"flags": source.flags}


class _Stacker:
    """Stacks chains of (receiver, tow) units and stores them. A process keeps it for the stage."""

    def __init__(
        self, stage: StackingStage, root: Location, journal: Journal, backend: Backend
    ) -> None:
        self.stage, self.root, self.journal, self.backend = stage, root, journal, backend
        self.rows = {name: row for row, name in enumerate(stage.ids)}
        self.plans = {plan.tow.id: plan for plan in stage.plans}
        self.sources: dict[str, Source] = {}

    def stack_chain(self, units: Sequence[Unit]) -> Iterator[tuple[Unit, Outcome]]:
        opened: dict[str, OpenReceiver] = {}
        for tow, on_tow in groupby(units, lambda unit: unit[1]):
            outcomes = self._stack([name for name, _ in on_tow], self.plans[tow], opened)
            yield from (((name, tow), outcome) for name, outcome in outcomes.items())

    def _stack(
        self, names: list[str], plan: TowPlan, opened: dict[str, OpenReceiver]
    ) -> dict[str, Outcome]:
        stage, source = self.stage, self._source(plan)
        shape = (len(stage.ids), plan.n_stack, len(plan.harmonics), len(stage.components))
        step = results.chunk_sources(shape)
        cause = None if names[0] in stage.receivers else stage.failures[names[0]]

        def stacked() -> Iterator[list[Block]]:
            nonlocal cause
            try:  # which covers the reading, and not the writing
                for name in set(names) - opened.keys():
                    opened[name] = OpenReceiver(stage.receivers[name])
                receivers = [opened[name] for name in names]
                yield from stack_together(
                    receivers, plan, source, stage.components, stage.settings, self.backend, step
                )
            except UNREADABLE as error:
                cause = cause_of(error)

        if not cause:
            with closing(stacked()) as slabs:  # type: ignore[type-var]
                counts = self._write(names, plan, step, slabs)
        if not cause:
            return {name: {"counts": own} for name, own in zip(names, counts, strict=True)}
        if len(names) > 1:  # to find out whose fault it is
            return {name: self._stack([name], plan, opened)[name] for name in names}
        sizes = (min(step, plan.n_stack - start) for start in range(0, plan.n_stack, step))
        blanks = ([results.empty_block((n, *shape[2:]), DataFlag.UNREADABLE)] for n in sizes)
        self._write(names, plan, step, blanks)
        return {names[0]: {"failure": cause}}

    def _write(
        self, names: list[str], plan: TowPlan, step: int, slabs: Iterator[list[Block]]
    ) -> list[list[int]]:
        """Return each receiver's stacks that lost windows, by cause, and then all its stacks."""
        counts = np.zeros((len(names), len(_DROPPED_AS)), int)
        for number, blocks in enumerate(slabs):
            self.journal.check()
            for name, block, own in zip(names, blocks, counts, strict=True):
                results.write_block_chunk(
                    self.root,
                    plan.tow.id,
                    self.rows[name],
                    number,
                    step,
                    block,
                    self.stage.separator,
                )
                by_stack = np.bitwise_or.reduce(block["flags"][:, 0], axis=-1)
                own += np.count_nonzero(by_stack[:, None] & np.array(_DROPPED_AS), axis=0)
        return [[*own, plan.n_stack] for own in counts.tolist()]

    def _source(self, plan: TowPlan) -> Source:
        """Load a tow's source. Those of short tows are kept, for the chains that follow."""
        tow, journal, n_window = plan.tow.id, self.journal, plan.n_stack * plan.size
        if source := self.sources.get(tow):
            return source
        flags, moment = (
            journal.load(journal.entry(_MEASURED, tow))["flags"],
            _StoredMoment(journal, tow),
        )
        if n_window > _STORED_WINDOWS:
            return Source(moment, flags, {}, np.nan)
        if len(self.sources) >= 2 * _CHAINED_TOWS:
            self.sources = {}
        source = self.sources[tow] = Source(moment[0:n_window], flags, {}, np.nan)
        return source


def _log_dropped(done: Mapping[Unit, Done]) -> None:
    """Count the stacks that lost windows, by cause: for each unit, or of many for all together."""
    counts: dict[str, Any] = {
        "Receiver {} on {}".format(*unit): own.counts for unit, own in done.items() if own.counts
    }
    if len(counts) > FEW_UNITS:
        counts = {"All receivers": np.sum(list(counts.values()), axis=0)}
    for label, (*dropped, n_stack) in counts.items():
        causes = zip(_DROPPED_AS, dropped, strict=True)
        if listed := ", ".join(f"{flag_names(flag)[0]} in {n}" for flag, n in causes if n):
            log.info("%s: windows dropped as %s of %d stacks.", label, listed, n_stack)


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
