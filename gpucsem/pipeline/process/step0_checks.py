"""Screen a survey's metadata and navigation, and plan the stacks. No recording is read yet."""

from collections.abc import Iterator

import numpy as np

from gpucsem.config import ScreeningSettings, Settings
from gpucsem.conventions import COMPONENTS
from gpucsem.data.findings import INPUT, WARNING, Finding, about_receiver, about_tow
from gpucsem.data.track import Place
from gpucsem.errors import InputError
from gpucsem.execution.runner import UNREADABLE, cause_of
from gpucsem.flags import DataFlag
from gpucsem.location import Location, concurrently
from gpucsem.pipeline.decisions import without
from gpucsem.pipeline.process.edits import Edits, Labels
from gpucsem.pipeline.process.step1_source import TowPlan, plan_tow
from gpucsem.pipeline.process.step2_recording import (
    period_near,
    receiver_timing,
    timing_of,
)
from gpucsem.screening import Screening, period
from gpucsem.screening.clocks import screen_clock_checks
from gpucsem.screening.fixes import SiftedFixes
from gpucsem.screening.layout import screen_places
from gpucsem.screening.recordings import screen_overlap, screen_response
from gpucsem.store.arrays import open_stored
from gpucsem.store.coordinates import departures
from gpucsem.store.extras import extra_findings
from gpucsem.store.survey import Receiver, SeriesAttributes, Survey, Tow
from gpucsem.store.water import read_water
from gpucsem.timescale import iso_time, to_continuous, unix_seconds

_CURRENT_PROBES = (0.25, 0.5, 0.75)  # of the way through a tow
TIME_COORDINATE = "time_coordinate"


def screening_for(survey: Survey, settings: Settings, quiet: bool = False) -> Screening:
    """Start with what was overruled, and what was found in the raw files, when it was built."""
    screening = Screening(
        [*(survey.attributes.screening_skip or ()), *settings.screening.skip], quiet
    )
    screening.keep(finding for finding in survey.findings if finding.check == INPUT)
    return screening


class CheckedSurvey:
    """What is left to stack of a survey. What is wrong with it goes to the `screening`.

    Attributes
    ----------
    ids : list
        All receivers that are not excluded. `receivers` has the readable ones, and `failures`
        says why the others are not.
    misplaced : set
        The receivers whose depth cannot be right.
    uncovered : list of str
        A sentence for each channel whose response does not reach all the frequencies.
    """

    def __init__(self, survey: Survey, settings: Settings, screening: Screening) -> None:
        in_force = ScreeningSettings(skip=screening.skip)
        self.settings = settings.model_copy(update={"screening": in_force})
        self.screening = screening
        self.water = read_water(survey.attributes.model_dump())
        self.ids = without(survey.receiver_ids, settings.input.exclude_receivers, "receivers")
        self.receivers: dict[str, Receiver] = {}
        self.failures: dict[str, str] = {}
        self._read_receivers(survey)
        readable = list(self.receivers.values())
        self.components = [c for c in COMPONENTS if any(c in r.channels for r in readable)]

        self.plans: list[TowPlan] = []
        tracks: dict[str, SiftedFixes] = {}
        names = without(survey.tow_ids, settings.input.exclude_tows, "tows")
        for found, tow, plan in concurrently(lambda n: self._tow(survey, n), names, survey.root):
            screening.join(found)
            self.plans += [plan] if plan else []
            tracks |= {tow.id: tow.sifted} if tow and tow.sifted else {}
        places = {name: receiver.place for name, receiver in self.receivers.items()}
        self.misplaced = screen_places(survey.attributes.crs, places, tracks, screening)
        self.uncovered: list[str] = []
        for receiver in readable:
            self._check_receiver(receiver)
        self._account(survey)
        self.edits = Edits()
        if settings.edits and len(self.plans) == len(names):
            with screening.attempt():  # now, and not after hours of stacking
                frequency = np.concatenate([plan.frequency for plan in self.plans])
                edits = Edits(settings.edits, self.ids, names, frequency, settings.input)
                edits.require_matches(self._labels())
                self.edits = edits

    def _account(self, survey: Survey) -> None:
        """Tell of what the store holds beside the items that are read."""
        receivers, tows = self.receivers.values(), [plan.tow for plan in self.plans]
        findings = [
            *extra_findings("The survey", {"": survey.extras}),
            *extra_findings("Receiver", {receiver.id: receiver.extras for receiver in receivers}),
            *extra_findings("Tow", {tow.id: tow.extras for tow in tows}),
        ]
        timed: list[tuple[str, Location, SeriesAttributes]] = [
            (about_receiver(r.id), r.node / r.coordinate, r.attributes)
            for r in receivers
            if r.coordinate
        ]
        timed += [
            (about_tow(tow.id), tow.node / tow.coordinate, tow.current)
            for tow in tows
            if tow.coordinate and tow.current
        ]
        stack_seconds = max((plan.size * plan.step for plan in self.plans), default=0.0)
        for found in concurrently(
            lambda own: list(_of_coordinate(stack_seconds, *own)), timed, survey.root
        ):
            findings += found
        for finding in findings:
            self.screening.add(finding)

    def _labels(self) -> Iterator[Labels]:
        nowhere = Place(np.nan, np.nan, np.nan)
        for plan in self.plans:
            for name in self.ids:
                place = self.receivers[name].place if name in self.receivers else nowhere
                yield Labels(
                    name, plan.tow.id, place, plan.antenna, plan.frequency, self.components
                )

    def _read_receivers(self, survey: Survey) -> None:
        def read(name: str) -> Receiver | str:
            try:
                receiver = survey.receiver(name)
                receiver_timing(receiver)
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

    def _tow(self, survey: Survey, name: str) -> tuple[Screening, Tow | None, TowPlan | None]:
        found, tow, plan = self.screening.aside(), None, None
        with found.attempt():
            tow = survey.tow(name, found)
            check_current(tow, found)
            if tow.sifted and not tow.sifted.refused:
                plan = plan_tow(tow, list(self.receivers.values()), self.settings, found)
        return found, tow, plan

    def _check_receiver(self, receiver: Receiver) -> None:
        subject = f"Receiver {receiver.id}"
        series = receiver.attributes
        span = series.span(receiver.n_sample)
        screen_clock_checks(*series.continuous_checks(), span, subject, self.screening)
        tows = [plan.tow.navigation["time"][[0, -1]] for plan in self.plans]
        screen_overlap(span, tows, subject, self.screening)
        for channel, described in receiver.channels.items():
            if described.response:
                heard = [plan.frequency for plan in self.plans if plan.stacks_within(receiver)]
                frequency = np.unique(np.concatenate([[], *heard]))
                where = f"{subject}, channel {channel}"
                text = screen_response(
                    described.response.frequency, frequency, where, self.screening
                )
                self.uncovered += [text] if text else []


def _of_coordinate(
    stack_seconds: float, subject: str, node: Location, series: SeriesAttributes
) -> Iterator[Finding]:
    """Yield what a recording's coordinate of time says against its start and its rate."""
    start, rate, name = unix_seconds(series.start_time), series.sample_rate, node.name
    try:
        found = departures(open_stored(node), start, rate, f"its coordinate {name}")
    except UNREADABLE as error:
        text = f"{cause_of(error)} So it is not checked for gaps."
        yield Finding(WARNING, TIME_COORDINATE, subject, text)
        return
    if found.gap:
        sample, seconds = found.gap
        time = start + sample / rate
        text = (
            f"its coordinate {name} shows a {'gap' if seconds > 0 else 'step back'} of "
            f"{abs(seconds):.6g} s at {iso_time(time)}, but samples must be evenly spaced. All "
            "later data are flagged. Store it on even times, with NaN in its gaps."
        )
        span = (round(time - stack_seconds, 3), np.inf)
        yield Finding(WARNING, TIME_COORDINATE, subject, text, DataFlag.DOUBTFUL_TIMING, span=span)
    if found.start:
        text = (
            f"its coordinate {name} begins at {iso_time(found.start)}, and its start_time, which "
            f"is used, is {iso_time(start)}. Correct the one that is wrong."
        )
        yield Finding(WARNING, TIME_COORDINATE, subject, text)
    if found.rate:
        text = (
            f"its coordinate {name} gives {found.rate:.9g} Hz, and its sample_rate, which is used, "
            f"is {rate:.9g} Hz. Correct the one that is wrong."
        )
        yield Finding(WARNING, TIME_COORDINATE, subject, text)


def check_current(tow: Tow, screening: Screening) -> None:
    """Measure the recorded current's period at a few places in the tow."""
    series = tow.current
    if series is None:
        return
    subject = f"Tow {tow.id}"
    stated = tow.attributes.period
    samples = tow.samples()
    screen_clock_checks(*series.continuous_checks(), series.span(samples.size), subject, screening)
    timing = timing_of(series, subject)
    ends = (to_continuous(tow.navigation["time"][[0, -1]]) - timing.start) * timing.rate
    first, last = np.clip(ends, 0, samples.size)
    if last - first < 8 * stated * timing.rate or not screening.applies("period", subject):
        return
    middles = first + (last - first) * np.array(_CURRENT_PROBES)
    found = np.array([period_near(samples, at, stated * timing.rate) for at in middles])
    found = found[np.isfinite(found)] / timing.rate
    wrong = found[np.abs(found / stated - 1) > period.TOLERANCE]
    if not found.size:
        text = (
            f"its current does not repeat with a period of {stated:g} s. Check the period and the "
            "current's sample_rate, unless the source was off."
        )
        screening.warn("period", subject, text)
    elif wrong.size:
        where = "" if wrong.size == found.size else "part of "
        text = (
            f"{where}its current repeats every {wrong[0]:.4g} s, and not at the stated period of "
            f"{stated:g} s. Correct the period or the current's sample_rate, or split the tow "
            "where its waveform changes."
        )
        screening.refuse("period", subject, text)
