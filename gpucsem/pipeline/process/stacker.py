"""The units of the stacking stage: measure a tow's source, and stack receivers on it."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby

import numpy as np

from gpucsem.backend import Backend
from gpucsem.data.findings import Finding
from gpucsem.execution.runner import UNREADABLE, cause_of
from gpucsem.execution.tasks import Unit
from gpucsem.flags import DataFlag
from gpucsem.location import Location
from gpucsem.pipeline.process.doubts import as_numbers, passage_of
from gpucsem.pipeline.process.instruments import Faults
from gpucsem.pipeline.process.passages import NoiseSample, StackedReceiver, share_of, stack_together
from gpucsem.pipeline.process.step0_checks import CheckedSurvey
from gpucsem.pipeline.process.step1_source import Source, TowPlan, measure_source
from gpucsem.pipeline.process.step2_recording import OpenReceiver
from gpucsem.screening import Screening
from gpucsem.screening.passage import find_symptoms
from gpucsem.store import results
from gpucsem.store.arrays import open_stored
from gpucsem.store.journal import Journal, Outcome, pack
from gpucsem.store.results import Block
from gpucsem.store.tows import DIP_REFERENCE, INSTRUMENTS_CHECKED, NEIGHBOUR_CORRELATION

MEASURED, CHAINED_TOWS = "Measured", 16
DROPPED_AS = [flag for flag in DataFlag if DataFlag.NOT_RECORDED < flag <= DataFlag.OUTLIERS]
"""The causes by which a unit counts the stacks that lost windows."""
_NOISE_SAMPLES = 3  # of each receiver, on the tows that pass nearest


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
        self.noise_tows: dict[str, list[str]] = {}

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
            INSTRUMENTS_CHECKED: True,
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
        (flags,) = open_stored(self.root / "tows" / tow / "flags").read([row])
        for doubt in doubts:
            flags |= doubt.bits(name, tow, plan.antenna.time, self.survey.components)
        self._write(name, plan, {"flags": flags})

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
        cause = None if names[0] in survey.receivers else survey.failures[names[0]]
        if not cause:
            try:  # which covers the reading, and not the writing
                for name in set(names) - opened.keys():
                    opened[name] = OpenReceiver(survey.receivers[name])
                receivers = [opened[name] for name in names]
                samples = [self._noise_sample(receiver, plan) for receiver in receivers]
                options = survey.components, survey.settings, self.backend
                stacked = stack_together(receivers, plan, source, *options)
            except UNREADABLE as error:
                cause = cause_of(error)
        if not cause:
            each = zip(names, receivers, stacked, samples, strict=True)
            return {name: self._finish(plan, *own) for name, *own in each}  # type: ignore[arg-type]
        if len(names) > 1:  # to find out whose fault it is
            return {name: self._stack([name], plan, opened)[name] for name in names}
        shape = (plan.n_stack, len(plan.harmonics), len(survey.components))
        self._write(names[0], plan, results.empty_block(shape, DataFlag.UNREADABLE))
        return {names[0]: {"failure": cause}}

    def _noise_sample(self, opened: OpenReceiver, plan: TowPlan) -> NoiseSample | None:
        receiver = opened.receiver
        if receiver.id not in self.noise_tows:
            heard = [other for other in self.survey.plans if other.stacks_within(receiver)]
            heard.sort(key=lambda other: other.antenna.distance_from(receiver.place).min())
            self.noise_tows[receiver.id] = [other.tow.id for other in heard[:_NOISE_SAMPLES]]
        if plan.tow.id not in self.noise_tows[receiver.id]:
            return None
        share = share_of(opened, plan, self.survey.settings.input.max_offset)
        return NoiseSample(share, plan) if share.stacks else None

    def _finish(
        self,
        plan: TowPlan,
        opened: OpenReceiver,
        stacked: StackedReceiver,
        noise: NoiseSample | None,
    ) -> Outcome:
        """Check and store one passage. It counts the stacks that lost windows, and then all."""
        survey = self.survey
        by_stack = np.bitwise_or.reduce(stacked.block["flags"][:, 0], axis=-1)
        counts = np.count_nonzero(by_stack[:, None] & np.array(DROPPED_AS), axis=0)
        gather = stacked.gather(opened, plan, survey.components, survey.water)
        records = Faults.of(gather, Screening(survey.screening.skip), stacked.peaks).records()
        symptoms = find_symptoms(passage_of(gather, plan.tow.attributes.period))
        self._write(gather.receiver, plan, stacked.block)
        if stacked.neighbour_correlation.any():
            records.append({NEIGHBOUR_CORRELATION: stacked.neighbour_correlation})
        if noise:
            records.append({"density": noise.density(survey.components).astype(np.float32)})
        outcome = {"counts": [*counts, plan.n_stack], "remarks": as_numbers(symptoms)}
        return outcome | ({"packed": pack(records)} if records else {})

    def _write(self, name: str, plan: TowPlan, block: Block) -> None:
        self.journal.check()
        sources = self._chunk_sources(plan)
        results.write_block(self.root, plan.tow.id, self.rows[name], block, sources, self.separator)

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
