"""The first stage: from a survey to stacks in each receiver's own frame."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.data.descriptions import attributes_of
from gpucsem.data.findings import WARNING, Finding, about_receiver, about_tow
from gpucsem.execution.runner import Runner, Work
from gpucsem.execution.tasks import Unit
from gpucsem.flags import DataFlag, ReceiverFlag, flag_names
from gpucsem.location import Location, concurrently
from gpucsem.pipeline.process.doubts import Diagnosis, Symptoms, from_numbers, report_dead
from gpucsem.pipeline.process.instruments import Faults, fault_findings
from gpucsem.pipeline.process.passages import stack_together
from gpucsem.pipeline.process.stacker import CHAINED_TOWS, DROPPED_AS, MEASURED, Report, Stacker
from gpucsem.pipeline.process.step0_checks import TIME_COORDINATE, CheckedSurvey, screening_for
from gpucsem.pipeline.process.step1_source import Source, TowPlan, report_silent
from gpucsem.pipeline.process.step2_recording import OpenReceiver, period_near, receiver_timing
from gpucsem.screening import Screening, period
from gpucsem.screening.passage import Kind
from gpucsem.spectra.noise_spectrum import BANDS
from gpucsem.store import nodes, results
from gpucsem.store.journal import unpack
from gpucsem.store.survey import Receiver, Survey
from gpucsem.store.tows import NEIGHBOUR_CORRELATION

log = logging.getLogger(__name__)

_STACKED, _DEVICE_RECEIVERS = "Stacked", 8
_SECONDS_A_SAMPLE, _SECONDS_A_UNIT = 3e-9, 0.005  # of one core; the unit's share holds the GIL
_STORED_WINDOWS = 2**15  # of a source, in one entry of the journal
_LISTED_UNITS = 16
_GROSS_RAMP = 1e-3  # beyond which the phases of stacks may alias, and the samples are asked
_USUAL_OUTLIERS = 0.4  # of stacks; Gaussian noise alone costs up to a third of them a window

Reports = Mapping[tuple[str, str], Report]
"""By receiver and tow."""


class StackingStage(CheckedSurvey):
    """Checks a survey when created, so that bad input is refused before anything is written.

    What the stacks show goes to `of_stacks`, which logs nothing, as edits may yet lift some of it.
    """

    def __init__(self, survey: Survey, settings: Settings) -> None:
        super().__init__(survey, settings, screening_for(survey, settings))
        self.screening.conclude()
        self.of_stacks = self.screening.aside()

    @property
    def layout(self) -> list[Any]:
        """What decides the shape of the results, besides the input's files and the settings."""
        return [self.components, [plan.harmonics for plan in self.plans]]

    def run(self, root: Location, backend: Backend, runner: Runner | None = None) -> None:
        """Write the stacks and the receiver table."""
        runner = runner or Runner(self.settings)
        runner.expect(self._work())
        # A batch is screened alike, so with a receiver overruled by name each goes alone.
        alike = not any(entry.startswith("made_up_samples:") for entry in self.screening.skip)
        together = _DEVICE_RECEIVERS if backend.on_device and alike else 1
        stacker = Stacker(self, root, runner.journal, backend, together, _STORED_WINDOWS)
        runner.run(MEASURED, stacker.measure, [(plan.tow.id,) for plan in self.plans])
        tows = [plan.tow.id for plan in self.plans]
        silent = concurrently(partial(_silent_harmonics, runner), tows, root)
        for tow, harmonics in zip(tows, silent, strict=True):
            report_silent(tow, harmonics, self.screening)
        chains = self._chains(stacker, runner.width)
        done = runner.run_chains(_STACKED, stacker.stack_chain, chains, stacker.name_unit)
        reports = {
            (record["receiver"], tow): Report(**record)
            for start, tow in sorted(done, key=lambda unit: (tows.index(unit[1]), unit[0]))
            for record in done[start, tow].records
        }
        for report in reports.values():
            if report.failure:
                self.failures.setdefault(report.receiver, report.failure)
        _log_dropped(reports)
        self._flag_doubts(reports, stacker, runner)
        self._write_receivers(root)
        self._write_noise(root, reports)

    def _flag_doubts(self, reports: Reports, stacker: Stacker, runner: Runner) -> None:
        column = DROPPED_AS.index(DataFlag.DEAD)
        sound = {pair: report for pair, report in reports.items() if not report.failure}
        dead = {pair: int(report.counts[column]) for pair, report in sound.items()}
        symptoms = {
            pair: from_numbers(report.symptoms.tolist())
            for pair, report in sound.items()
            if report.symptoms.size
        }
        faults = {
            pair: Faults.from_records(unpack(report.faults)) for pair, report in sound.items()
        }
        diagnose(self, symptoms, faults, dead, self.of_stacks)
        doubts = [finding for finding in self.of_stacks.findings if finding.flag]
        doubts += [f for f in self.screening.findings if f.flag and f.check == TIME_COORDINATE]
        # The check `seabed` has told of these.
        doubts += [
            Finding(WARNING, "seabed", about_receiver(name), "", DataFlag.DOUBTFUL_NAVIGATION)
            for name in sorted(self.misplaced)
        ]
        by_subject: dict[str, list[Finding]] = {}
        for doubt in doubts:
            by_subject.setdefault(doubt.subject, []).append(doubt)
        starts = {name: row - row % stacker.shard for row, name in enumerate(self.ids)}
        units = {
            (starts[name], tow): None
            for name, tow in reports
            for doubt in by_subject.get(about_receiver(name), [])
            + by_subject.get(about_tow(tow), [])
            if doubt.covers(name, tow, stacker.plans[tow].antenna.time).any()
        }
        if units:
            runner.run("Flagged", partial(stacker.flag, doubts), list(units), stacker.name_unit)

    def _write_receivers(self, root: Location) -> None:
        def column(key: str) -> np.ndarray:
            known = {name: getattr(r.attributes, key) for name, r in self.receivers.items()}
            return np.array([known.get(name) for name in self.ids], float)

        table = {key: column(key) for key in ("easting", "northing", "depth", "sample_rate")}
        table |= {key: np.full(len(self.ids), np.nan) for key in ("heading", "clock_offset")}
        table |= {"given_heading": column("heading"), "receiver": np.array(self.ids)}
        unreadable = [ReceiverFlag.UNREADABLE * (name in self.failures) for name in self.ids]
        table["flags"] = np.array(unreadable, np.uint32)
        results.write_table(
            root / "receivers", {k: (["receiver"], v) for k, v in table.items()}, {}
        )

    def _write_noise(self, root: Location, reports: Reports) -> None:
        """Store each receiver's spectrum, as the median over its tows, and any correlations."""
        rows = {name: row for row, name in enumerate(self.ids)}
        densities: dict[str, list[np.ndarray]] = {}
        correlations: dict[str, np.ndarray] = {}
        for (name, tow), report in reports.items():
            if report.density.size:
                densities.setdefault(name, []).append(report.density)
            if (values := report.neighbour_correlation).size:
                if tow not in correlations:
                    correlations[tow] = np.zeros((len(rows), *values.shape), np.float32)
                correlations[tow][rows[name]] = values

        def write_correlation(tow: str) -> None:
            node, described = root / "tows" / tow, attributes_of(NEIGHBOUR_CORRELATION)
            axes = ["receiver", "frequency", "component"]
            nodes.write_array(node / NEIGHBOUR_CORRELATION, axes, correlations[tow], **described)

        concurrently(write_correlation, correlations, root)
        density = np.full((len(rows), len(self.components), len(BANDS)), np.nan, np.float32)
        for name, samples in densities.items():
            density[rows[name]] = np.ma.median(np.ma.masked_invalid(samples), axis=0).filled(np.nan)
        labels = {"receiver": self.ids, "channel": self.components, "band": BANDS}
        variables: dict[str, Any] = {key: ([key], values) for key, values in labels.items()}
        results.write_table(root / "noise", variables | {"density": (list(labels), density)}, {})

    def _work(self) -> Work:
        seconds = sum(plan.n_stack * plan.size * plan.step for plan in self.plans)
        rate = sum(len(r.channels) * r.attributes.sample_rate for r in self.receivers.values())
        serial = _SECONDS_A_UNIT * len(self.ids) * len(self.plans)
        total = _SECONDS_A_SAMPLE * seconds * rate + serial
        return Work(total, serial / total)

    def _chains(self, stacker: Stacker, width: int) -> list[list[Unit]]:
        """Return units in chains: a batch of receivers, through consecutive tows.

        Chains are shortened until there are enough of them to keep `width` workers busy.
        """
        starts, size = range(0, len(self.ids), stacker.shard), -(-stacker.together // stacker.shard)
        tows = [plan.tow.id for plan in sorted(self.plans, key=lambda plan: plan.start)]
        by_batch = [
            [
                units
                for tow in tows
                if (units := [(at, tow) for at in starts[n : n + size] if stacker.rows_of(at, tow)])
            ]
            for n in range(0, len(starts), size)
        ]
        length = int(np.clip(sum(map(len, by_batch)) // (2 * width), 1, CHAINED_TOWS))
        return [
            list(chain(*by_tow[start : start + length]))
            for start in range(0, len(tows), length)
            for by_tow in by_batch
            if start < len(by_tow)
        ]


def _silent_harmonics(runner: Runner, tow: str) -> list[int]:
    journal = runner.journal
    return journal.load(journal.entry(MEASURED, tow), ["silent"])["silent"].tolist()


def diagnose(
    survey: CheckedSurvey,
    symptoms: Symptoms,
    faults: Mapping[tuple[str, str], Faults],
    dead: Mapping[tuple[str, str], int],
    screening: Screening,
) -> None:
    """Report what the stacks show. `dead` counts those with dead windows, by receiver and tow."""
    report_dead(dead, screening)
    mistimed = _wrong_rates(survey, symptoms, screening)
    rates = {name: receiver.attributes.sample_rate for name, receiver in survey.receivers.items()}
    periods = {plan.tow.id: plan.tow.attributes.period for plan in survey.plans}
    Diagnosis(symptoms, rates, periods, mistimed, screening).report()
    places = {name: receiver.place for name, receiver in survey.receivers.items()}
    tracks = {(name, plan.tow.id): plan.antenna for name in places for plan in survey.plans}
    for finding in fault_findings(faults, places, tracks):
        screening.add(finding)


def _wrong_rates(survey: CheckedSurvey, symptoms: Symptoms, screening: Screening) -> set[str]:
    """Measure the source's period in the samples of receivers whose stacks are unsteady."""
    periods = {plan.tow.id: plan.tow.attributes.period for plan in survey.plans}
    unsteady: dict[str, tuple[str, float]] = {}
    for (name, tow), seen in symptoms.items():
        for symptom in seen:
            is_gross_ramp = symptom.kind == Kind.RAMP and abs(symptom.size) >= _GROSS_RAMP
            if symptom.kind == Kind.BLURRED or is_gross_ramp:
                unsteady.setdefault(name, (tow, symptom.start))
    wrong = set()
    for name, (tow, time) in unsteady.items():
        receiver, stated = survey.receivers[name], periods[tow]
        timing = receiver_timing(receiver)
        samples = receiver.samples(min(receiver.channels))
        expected = stated * timing.rate
        ratio = period_near(samples, (time - timing.start) * timing.rate, expected) / expected
        if abs(ratio - 1) > period.TOLERANCE:
            rate = receiver.attributes.sample_rate
            text = (
                f"it hears the source repeat every {ratio * stated:.4g} s, not {stated:g}. "
                f"Either its sample_rate is about {ratio * rate:.3g} Hz, not {rate:g}, or "
                f"the period of tow {tow} is wrong. Its data are flagged."
            )
            flag = DataFlag.DOUBTFUL_TIMING
            screening.add(Finding(WARNING, "period", about_receiver(name), text, flag))
            wrong.add(name)
    return wrong


def _log_dropped(reports: Reports) -> None:
    """Count the stacks that lost windows, by cause: for each unit, or of many for all together."""
    counts: dict[str, Any] = {
        "Receiver {} on {}".format(*pair): report.counts
        for pair, report in reports.items()
        if not report.failure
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
    (stacked,) = stack_together(
        [OpenReceiver(receiver)], plan, source, components, settings, backend
    )
    return stacked.block
