"""The units of the stacking stage: measure a tow's source, and stack receivers on it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, groupby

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
from gpucsem.store.journal import Journal, Outcome, outcome_of, pack
from gpucsem.store.layout import TowLayout, shard_rows
from gpucsem.store.results import Block
from gpucsem.store.tows import DIP_REFERENCE, INSTRUMENTS_CHECKED

MEASURED, CHAINED_TOWS = "Measured", 16
DROPPED_AS = [flag for flag in DataFlag if DataFlag.NOT_RECORDED < flag <= DataFlag.OUTLIERS]
"""The causes by which a unit counts the stacks that lost windows."""
_NOISE_SAMPLES = 3  # of each receiver, on the tows that pass nearest


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True)
class Report:
    """What the command hears of one receiver on one tow. Arrays that do not apply are empty.

    Attributes
    ----------
    counts
        Of the stacks that lost windows, by `DROPPED_AS`, and then of all.
    symptoms, faults
        From `as_numbers`, and the packed `Faults.records`.
    """

    receiver: str
    failure: str = ""
    counts: np.ndarray = field(default_factory=_nothing)
    symptoms: np.ndarray = field(default_factory=_nothing)
    faults: np.ndarray = field(default_factory=lambda: pack([]))
    neighbour_correlation: np.ndarray = field(default_factory=_nothing)
    density: np.ndarray = field(default_factory=_nothing)


class Stacker:
    """Stacks chains of units and stores them. A process keeps it for the stage.

    A unit is a tow, and the receivers that share its files: `shard` of them, from some row on.
    `together` receivers of one kind are streamed at a time.
    """

    def __init__(
        self,
        survey: CheckedSurvey,
        root: Location,
        journal: Journal,
        backend: Backend,
        together: int,
        stored_windows: int,
    ) -> None:
        self.together, self.stored_windows = together, stored_windows
        self.survey, self.root, self.journal, self.backend = survey, root, journal, backend
        self.plans = {plan.tow.id: plan for plan in survey.plans}
        self.shard = shard_rows(len(survey.ids) * len(survey.plans))
        self.layouts = {plan.tow.id: self._layout(plan) for plan in survey.plans}
        self.sources: dict[str, Source] = {}
        self.noise_tows: dict[str, list[str]] = {}

    def _layout(self, plan: TowPlan) -> TowLayout:
        survey, limit = self.survey, self.survey.settings.input.max_offset

        def has_data(name: str) -> bool:
            if name not in survey.receivers:
                return True  # its flags say that it is unreadable
            if limit is None:
                return bool(plan.stacks_within(survey.receivers[name]))
            return not plan.out_of_range(survey.receivers[name], limit).all()

        shape = (plan.n_stack, len(plan.harmonics), len(survey.components))
        absent_as = DataFlag.NOT_RECORDED if limit is None else DataFlag.OUT_OF_RANGE
        is_stored = np.array([has_data(name) for name in survey.ids])
        return TowLayout(plan.tow.id, shape, self.shard, is_stored, absent_as)

    def rows_of(self, start: int, tow: str) -> Sequence[int]:
        """Return those of a unit's receivers that have data. A unit without any is never run."""
        return self.layouts[tow].stored_among(range(start, start + self.shard))

    def name_unit(self, start: int, tow: str) -> str:
        rows, ids = self.rows_of(start, tow), self.survey.ids
        return f"{' to '.join(dict.fromkeys([ids[rows[0]], ids[rows[-1]]]))} on {tow}"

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
        self.layouts[tow].create(self.root, variables, attributes)
        moment, step = source.inverse_moment, self.stored_windows
        for start in range(0, len(source.flags), step):
            journal.save(
                journal.entry("Moment", tow, start), {"values": moment[start : start + step]}
            )
        return {"flags": source.flags, "silent": np.array(source.silent, int)}

    def flag(self, doubts: Sequence[Finding], start: int, tow: str) -> None:
        """Add doubts to the flags that a unit has stored. Doing it twice is harmless."""
        survey, time, rows = self.survey, self.plans[tow].antenna.time, self.rows_of(start, tow)
        stored = open_stored(self.root / "tows" / tow / "flags").read(rows)
        for row, flags in zip(rows, stored, strict=True):
            for doubt in doubts:
                flags |= doubt.bits(survey.ids[row], tow, time, survey.components)
        self._write(tow, {row: {"flags": flags} for row, flags in zip(rows, stored, strict=True)})

    def stack_chain(self, units: Sequence[Unit]) -> Iterator[tuple[Unit, Outcome]]:
        opened: dict[str, OpenReceiver] = {}
        ids = self.survey.ids
        for tow, on_tow in groupby(units, lambda unit: unit[1]):
            rows = {unit: self.rows_of(*unit) for unit in on_tow}
            stacked: dict[str, tuple[Block, Report]] = {}
            for names in self._alike([ids[row] for row in chain(*rows.values())]):
                stacked |= self._stack(names, self.plans[tow], opened)
            self._write(tow, {row: stacked[ids[row]][0] for row in chain(*rows.values())})
            for unit, own in rows.items():
                yield unit, outcome_of([vars(stacked[ids[row]][1]) for row in own])

    def _alike(self, names: list[str]) -> Iterator[list[str]]:
        """Yield batches of receivers that have equally many channels."""
        receivers = self.survey.receivers

        def n_channel(name: str) -> int:
            return len(receivers[name].channels) if name in receivers else 0

        for count, group in groupby(sorted(names, key=n_channel), n_channel):
            alike, size = list(group), self.together if count else 1
            yield from (alike[start : start + size] for start in range(0, len(alike), size))

    def _stack(
        self, names: list[str], plan: TowPlan, opened: dict[str, OpenReceiver]
    ) -> dict[str, tuple[Block, Report]]:
        survey, source = self.survey, self._source(plan)
        cause = None if names[0] in survey.receivers else survey.failures[names[0]]
        if not cause:
            try:
                for name in set(names) - opened.keys():
                    opened[name] = OpenReceiver(survey.receivers[name])
                receivers = [opened[name] for name in names]
                samples = [self._noise_sample(receiver, plan) for receiver in receivers]
                options = survey.components, survey.settings, self.backend
                stacked = stack_together(receivers, plan, source, *options)
            except UNREADABLE as error:
                cause = cause_of(error)
        if not cause:
            return {
                name: (own.block, self._checked(plan, opened[name], own, sample))
                for name, own, sample in zip(names, stacked, samples, strict=True)
            }
        if len(names) > 1:  # to find out whose fault it is
            return {name: self._stack([name], plan, opened)[name] for name in names}
        block = results.empty_block(self.layouts[plan.tow.id].block_shape, DataFlag.UNREADABLE)
        return {names[0]: (block, Report(names[0], cause))}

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

    def _checked(
        self,
        plan: TowPlan,
        opened: OpenReceiver,
        stacked: StackedReceiver,
        noise: NoiseSample | None,
    ) -> Report:
        """Check one passage, and flag what is saturated of it."""
        survey = self.survey
        by_stack = np.bitwise_or.reduce(stacked.block["flags"][:, 0], axis=-1)
        counts = np.count_nonzero(by_stack[:, None] & np.array(DROPPED_AS), axis=0)
        gather = stacked.gather(opened, plan, survey.components, survey.water)
        records = Faults.of(gather, Screening(survey.screening.skip), stacked.peaks).records()
        symptoms = find_symptoms(passage_of(gather, plan.tow.attributes.period))
        neighbours = stacked.neighbour_correlation
        return Report(
            gather.receiver,
            counts=np.append(counts, plan.n_stack),
            symptoms=np.array(as_numbers(symptoms), float),
            faults=pack(records),
            neighbour_correlation=neighbours if neighbours.any() else _nothing(),
            density=noise.density(survey.components).astype(np.float32) if noise else _nothing(),
        )

    def _write(self, tow: str, blocks: dict[int, Block]) -> None:
        self.journal.check()
        self.layouts[tow].write(self.root, blocks)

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
