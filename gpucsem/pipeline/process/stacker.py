"""The units of the stacking stage: measure a tow's source, and stack receivers on it."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import lru_cache
from itertools import groupby

import numpy as np

from gpucsem.backend import Backend
from gpucsem.data.findings import Finding
from gpucsem.execution.runner import UNREADABLE, cause_of
from gpucsem.execution.tasks import Unit
from gpucsem.flags import DataFlag
from gpucsem.location import Location
from gpucsem.pipeline.process.doubts import PassageWatch, as_numbers
from gpucsem.pipeline.process.step0_checks import CheckedSurvey
from gpucsem.pipeline.process.step1_source import Source, TowPlan, measure_source
from gpucsem.pipeline.process.step3_windows import OpenReceiver, stack_together
from gpucsem.screening.passage import find_symptoms
from gpucsem.store import results
from gpucsem.store.arrays import open_stored
from gpucsem.store.journal import Journal, Outcome
from gpucsem.store.results import Block
from gpucsem.store.tows import DIP_REFERENCE

MEASURED, CHAINED_TOWS = "Measured", 16
DROPPED_AS = [flag for flag in DataFlag if DataFlag.NOT_RECORDED < flag <= DataFlag.OUTLIERS]
"""The causes by which a unit counts the stacks that lost windows."""


class Stacker:
    """Stacks chains of (receiver, tow) units and stores them. A process keeps it for the stage."""

    def __init__(
        self,
        survey: CheckedSurvey,
        root: Location,
        journal: Journal,
        backend: Backend,
        separator: str,
        stored_windows: int,
    ) -> None:
        self.separator, self.stored_windows = separator, stored_windows
        self.survey, self.root, self.journal, self.backend = survey, root, journal, backend
        self.rows = {name: row for row, name in enumerate(survey.ids)}
        self.plans = {plan.tow.id: plan for plan in survey.plans}
        self.sources: dict[str, Source] = {}

    def measure(self, tow: str) -> Outcome:
        """Create a tow's arrays, and keep its source for the units that stack it."""
        plan = self.plans[tow]
        survey = self.survey
        journal = self.journal
        source = measure_source(plan, survey.settings)
        labels = {
            "receiver": (["receiver"], survey.ids),
            "component": (["component"], survey.components),
        }
        attributes = {
            "heading": source.course,
            "dipole_length": plan.tow.attributes.dipole_length,
            "frame": "receiver",
            "period": plan.tow.attributes.period,
            "windows_per_stack": plan.size,
            DIP_REFERENCE: plan.antenna.dip_is_from.value,
        }
        journal.check()
        variables = {**source.variables, **labels}
        results.create_tow(self.root, tow, variables, attributes, self.separator)
        moment, step = source.inverse_moment, self.stored_windows
        for start in range(0, len(source.flags), step):
            journal.save(
                journal.entry("Moment", tow, start), {"values": moment[start : start + step]}
            )
        return {"flags": source.flags, "silent": np.array(source.silent, int)}

    def flag(self, doubts: Sequence[Finding], name: str, tow: str) -> None:
        """Add doubts to the flags that a unit has stored. Doing it twice is harmless."""
        plan = self.plans[tow]
        row = self.rows[name]
        step = self._chunk_sources(plan)
        (flags,) = open_stored(self.root / "tows" / tow / "flags").read([row])
        for doubt in doubts:
            flags[doubt.covers(name, tow, plan.antenna.time)] |= int(doubt.flag)
        self.journal.check()
        for number, start in enumerate(range(0, plan.n_stack, step)):
            part = {"flags": flags[start : start + step]}
            results.write_block_chunk(self.root, tow, row, number, step, part, self.separator)

    def _chunk_sources(self, plan: TowPlan) -> int:
        ids, components = self.survey.ids, self.survey.components
        return results.chunk_sources((len(ids), plan.n_stack, len(plan.harmonics), len(components)))

    def stack_chain(self, units: Sequence[Unit]) -> Iterator[tuple[Unit, Outcome]]:
        opened: dict[str, OpenReceiver] = {}
        for tow, on_tow in groupby(units, lambda unit: unit[1]):
            outcomes = self._stack([name for name, _ in on_tow], self.plans[tow], opened)
            yield from (((name, tow), outcome) for name, outcome in outcomes.items())

    def _stack(
        self, names: list[str], plan: TowPlan, opened: dict[str, OpenReceiver]
    ) -> dict[str, Outcome]:
        survey, source = self.survey, self._source(plan)
        step = self._chunk_sources(plan)
        watches = list[PassageWatch]()
        cause = None if names[0] in survey.receivers else survey.failures[names[0]]

        def stacked() -> Iterator[list[Block]]:
            nonlocal cause
            try:  # which covers the reading, and not the writing
                for name in set(names) - opened.keys():
                    opened[name] = OpenReceiver(survey.receivers[name])
                receivers = [opened[name] for name in names]
                labels = plan.frequency, survey.components
                watches[:] = [
                    PassageWatch(plan.antenna, r.receiver.place, *labels) for r in receivers
                ]
                for blocks in stack_together(
                    receivers, plan, source, survey.components, survey.settings, self.backend, step
                ):
                    for watch, block in zip(watches, blocks, strict=True):
                        watch.take(block)
                    yield blocks
            except UNREADABLE as error:
                cause = cause_of(error)

        if not cause:
            with closing(stacked()) as slabs:  # type: ignore[type-var]
                counts = self._write(names, plan, step, slabs)
        if not cause:
            passages = [watch.passage(plan.tow.attributes.period) for watch in watches]
            return {
                name: {"counts": count, "remarks": as_numbers(find_symptoms(passage))}
                for name, count, passage in zip(names, counts, passages, strict=True)
            }
        if len(names) > 1:  # to find out whose fault it is
            return {name: self._stack([name], plan, opened)[name] for name in names}
        sizes = (min(step, plan.n_stack - start) for start in range(0, plan.n_stack, step))
        shape = (len(plan.harmonics), len(survey.components))
        blanks = ([results.empty_block((n, *shape), DataFlag.UNREADABLE)] for n in sizes)
        self._write(names, plan, step, blanks)
        return {names[0]: {"failure": cause}}

    def _write(
        self, names: list[str], plan: TowPlan, step: int, slabs: Iterator[list[Block]]
    ) -> list[list[int]]:
        """Return each receiver's stacks that lost windows, by cause, and then all its stacks."""
        counts = np.zeros((len(names), len(DROPPED_AS)), int)
        for number, blocks in enumerate(slabs):
            self.journal.check()
            for name, block, count in zip(names, blocks, counts, strict=True):
                results.write_block_chunk(
                    self.root,
                    plan.tow.id,
                    self.rows[name],
                    number,
                    step,
                    block,
                    self.separator,
                )
                by_stack = np.bitwise_or.reduce(block["flags"][:, 0], axis=-1)
                count += np.count_nonzero(by_stack[:, None] & np.array(DROPPED_AS), axis=0)
        return [[*count, plan.n_stack] for count in counts.tolist()]

    def _source(self, plan: TowPlan) -> Source:
        """Load a tow's source. Those of short tows are kept, for the chains that follow."""
        tow = plan.tow.id
        journal = self.journal
        n_window = plan.n_stack * plan.size
        source = self.sources.get(tow)
        if source:
            return source
        flags = journal.load(journal.entry(MEASURED, tow))["flags"]
        moment = _StoredMoment(journal, tow, self.stored_windows)
        if n_window > self.stored_windows:
            return Source(moment, flags, {}, np.nan)
        if len(self.sources) >= 2 * CHAINED_TOWS:
            self.sources = {}
        source = self.sources[tow] = Source(moment[0:n_window], flags, {}, np.nan)
        return source


class _StoredMoment:
    """Slices of a source's `inverse_moment`, read from the journal as they are needed."""

    def __init__(self, journal: Journal, tow: str, step: int) -> None:
        self.step = step
        self.part = lru_cache(maxsize=1)(
            lambda at: journal.load(journal.entry("Moment", tow, at))["values"]
        )

    def __getitem__(self, windows: slice) -> np.ndarray:
        start = windows.start
        stop = windows.stop
        step = self.step
        parts = range(start // step * step, stop, step)
        return np.concatenate([self.part(at)[max(start - at, 0) : stop - at] for at in parts])
