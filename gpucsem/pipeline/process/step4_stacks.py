"""The first stage: from a survey to stacks in each receiver's own frame."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.execution.runner import Runner, Work
from gpucsem.execution.tasks import Done, Unit
from gpucsem.flags import DataFlag, ReceiverFlag, flag_names
from gpucsem.location import Location, concurrently
from gpucsem.pipeline.process.doubts import Diagnosis, Doubt, from_numbers
from gpucsem.pipeline.process.stacker import CHAINED_TOWS, DROPPED_AS, MEASURED, Stacker
from gpucsem.pipeline.process.step0_checks import CheckedSurvey, screening_for
from gpucsem.pipeline.process.step1_source import Source, TowPlan
from gpucsem.pipeline.process.step3_windows import stack_in_slabs
from gpucsem.screening import Screening
from gpucsem.store import results
from gpucsem.store.survey import Receiver, Survey

log = logging.getLogger(__name__)

_STACKED, _DEVICE_RECEIVERS = "Stacked", 8
_SECONDS_A_SAMPLE, _SECONDS_A_UNIT = 3e-9, 0.005  # of one core; the unit's share holds the GIL
_STORED_WINDOWS = 2**15  # of a source, in one entry of the journal
_LISTED_UNITS = 16
_USUAL_OUTLIERS = 0.4  # of stacks; Gaussian noise alone costs up to a third of them a window


class StackingStage(CheckedSurvey):
    """Checks a survey when created, so that bad input is refused before anything is written.

    `separator` is that of the chunks' names.
    """

    def __init__(self, survey: Survey, settings: Settings) -> None:
        super().__init__(survey, settings, screening_for(survey, settings))
        self.screening.conclude()
        self.separator = "."  # which makes far fewer folders than "/"

    @property
    def layout(self) -> list[Any]:
        """What decides the shape of the results, besides the input's files and the settings."""
        return [self.components, [plan.harmonics for plan in self.plans]]

    def run(self, root: Location, backend: Backend, runner: Runner | None = None) -> None:
        """Write the stacks and the receiver table."""
        runner = runner or Runner(self.settings)
        runner.expect(self._work())
        stacker = Stacker(self, root, runner.journal, backend, self.separator, _STORED_WINDOWS)
        runner.run(MEASURED, stacker.measure, [(plan.tow.id,) for plan in self.plans])
        # A batch is screened alike, so with a receiver overruled by name each goes alone.
        alike = not any(entry.startswith("made_up_samples:") for entry in self.screening.skip)
        chains = self._chains(_DEVICE_RECEIVERS if backend.on_device and alike else 1, runner.width)
        fresh = runner.run_chains(_STACKED, stacker.stack_chain, chains, "{} on {}")

        def outcome(unit: Unit) -> Done:
            return fresh.get(unit) or Done.of(runner.outcome(_STACKED, *unit))

        units = [(name, plan.tow.id) for plan in self.plans for name in self.ids]
        done = dict(zip(units, concurrently(outcome, units, root), strict=True))
        for (name, _), stacked in done.items():
            if stacked.failure:
                self.failures.setdefault(name, stacked.failure)
        _log_dropped(done)
        self._flag_doubts(done, stacker, runner)
        self._write_receivers(root)

    def _flag_doubts(self, done: Mapping[Any, Done], stacker: Stacker, runner: Runner) -> None:
        column = DROPPED_AS.index(DataFlag.DEAD)
        dead = {unit: outcome.counts[column] for unit, outcome in done.items() if outcome.counts}
        report_dead(dead, self.screening)
        symptoms = {
            unit: from_numbers(outcome.remarks) for unit, outcome in done.items() if outcome.remarks
        }
        doubts = Diagnosis(symptoms, self.receivers, self.plans, self.screening).doubts
        doubts += [Doubt(DataFlag.DOUBTFUL_NAVIGATION, name) for name in sorted(self.misplaced)]
        units = [
            (name, plan.tow.id)
            for plan in self.plans
            for name in self.ids
            if any(doubt.stacks(name, plan).any() for doubt in doubts)
        ]
        if units:
            runner.run("Flagged", partial(stacker.flag, doubts), units, "{} on {}")

    def _write_receivers(self, root: Location) -> None:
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
        length = int(np.clip(len(tows) * len(batches) // (2 * width), 1, CHAINED_TOWS))
        return [
            [(name, tow) for tow in tows[start : start + length] for name in batch]
            for start in range(0, len(tows), length)
            for batch in batches
        ]


def report_dead(counts: Mapping[tuple[str, str], int], screening: Screening) -> None:
    """Warn of each receiver that has stacks with dead windows, given by receiver and tow."""
    by_receiver: dict[str, dict[str, int]] = {}
    for (name, tow), count in counts.items():
        if count:
            by_receiver.setdefault(name, {})[tow] = int(count)
    for name, entries in by_receiver.items():
        text = (
            f"in {sum(entries.values())} stacks, first on tow {next(iter(entries))}, samples "
            "are constant or smoother than any noise: a dead channel, or a gap that was filled in. "
            "Those windows are dropped."
        )
        screening.warn("made_up_samples", f"Receiver {name}", text)


def _log_dropped(done: Mapping[Unit, Done]) -> None:
    """Count the stacks that lost windows, by cause: for each unit, or of many for all together."""
    counts: dict[str, Any] = {
        "Receiver {} on {}".format(*unit): outcome.counts
        for unit, outcome in done.items()
        if outcome.counts
    }
    if len(counts) > _LISTED_UNITS:
        counts = {"All receivers": np.sum(list(counts.values()), axis=0)}
    for label, (*dropped, n_stack) in counts.items():
        causes = dict(zip(DROPPED_AS, dropped, strict=True))
        if causes[DataFlag.OUTLIERS] < _USUAL_OUTLIERS * n_stack:
            del causes[DataFlag.OUTLIERS]
        listed = ", ".join(f"{flag_names(flag)[0]} in {n}" for flag, n in causes.items() if n)
        if listed:
            log.info("%s: windows dropped as %s of %d stacks.", label, listed, n_stack)


def stack_receiver(
    receiver: Receiver,
    plan: TowPlan,
    source: Source,
    components: Sequence[str],
    settings: Settings,
    backend: Backend,
) -> dict[str, np.ndarray]:
    """Return one receiver's arrays on one tow whole, over (source, frequency, component)."""
    (block,) = stack_in_slabs(receiver, plan, source, components, settings, backend, plan.n_stack)
    return block
