"""Self-calibration of all receivers, in rounds of units that each hold a batch of them.

The first round reads the batch's stacks and fits each receiver alone. Every round ends with what
the batch says of the shared unknowns; the command sums that, solves, and starts the next round.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.data.estimates import HeadingEvidence, ReceiverEstimate, SurveyEstimates
from gpucsem.data.gather import usable
from gpucsem.execution.runner import Runner, Work
from gpucsem.orientation.estimate import gamma_evidence
from gpucsem.orientation.passage import Passage
from gpucsem.pipeline.process.stacked import Stacked
from gpucsem.self_calibration import passages, together
from gpucsem.self_calibration.alone import fit_alone
from gpucsem.self_calibration.estimates import estimate_receiver, estimate_tow, estimate_water
from gpucsem.self_calibration.judgement import Judgement, is_explained, judge
from gpucsem.self_calibration.misfit import Misfits, measure_misfits
from gpucsem.self_calibration.passages import Passages
from gpucsem.self_calibration.start import blank_fit
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.together import Eliminated, SurveySystem
from gpucsem.self_calibration.unknowns import TOGETHER
from gpucsem.store.estimates import as_outcome, from_outcome
from gpucsem.store.journal import Journal, Outcome, pack, unpack

HOST_BATCH, DEVICE_BATCH = 4, 32
"""Receivers in a unit. It never depends on the number of workers, so results do not either."""

_SECONDS_A_RECEIVER, _SERIAL = 0.2, 0.7  # of one core, and the share that holds the GIL
_FITTED_ARRAYS = ("field", "sigma", "flags")


@dataclass(frozen=True)
class SurveyCalibration:
    """Of the receivers that could be calibrated. `stray` covers the others too."""

    estimates: SurveyEstimates
    evidence: dict[str, HeadingEvidence]


def calibrate(
    stacked: Stacked, settings: Settings, runner: Runner, variant: str = ""
) -> SurveyCalibration | None:
    """Fit the survey, or return None if no receiver can be fitted.

    `variant` tells the units of a second fit in one run from those of the first.
    """
    backend, rounds = runner.backend, _Rounds(runner.journal, variant)
    batches = stacked.batches(DEVICE_BATCH if backend.on_device else HOST_BATCH)
    n_tow = len(stacked.tows)
    reader = _Reader(stacked, settings, *passages.plan_passages(*_closest_approaches(stacked)))
    runner.expect(Work(_SECONDS_A_RECEIVER * len(stacked.ids), _SERIAL))
    runner.run(rounds.first, partial(_fit, reader, backend), batches, stacked.name_batch)

    def states(number: int) -> Iterator[dict[str, Any]]:
        for batch in batches:
            yield from rounds.states(number, batch)

    by_passage = [
        passage
        for state in states(0)
        for passage in zip(state["tows"], state["gains"], strict=True)
    ]
    if not by_passage:
        return None
    gross_gains = together.source_gains(by_passage, n_tow)
    for number in range(len(TOGETHER)):
        system = SurveySystem(n_tow)
        for state in states(number):
            system.add(state["tows"], state["shared"], _of(Eliminated, state))
        shared, covariance = system.solve(gross_gains)
        if number + 1 < len(TOGETHER):
            units = [(number + 1, *batch) for batch in batches]
            refine = partial(_refine, shared, rounds, backend)
            runner.run(
                rounds.later,
                refine,
                units,
                lambda n, *batch: f"{stacked.name_batch(*batch)}, round {n}",
            )

    receivers: dict[str, ReceiverEstimate] = {}
    evidence: dict[str, HeadingEvidence] = {}
    witnesses = _Witnesses(stacked)
    for batch in batches:
        first = runner.outcome(rounds.first, *batch)
        last = rounds.states(number, batch)
        for record in unpack(first["failures"]):
            stacked.failures.setdefault(record["name"], record["cause"])
        for state, data in zip(last, unpack(first["data"]), strict=True):
            fit, eliminated = _restored(state, data), _of(Eliminated, state)
            together.follow(fit, eliminated, shared)
            misfits = _of(Misfits, state)
            if is_explained(fit, misfits):
                name = stacked.ids[data["number"]]
                judged = judge(fit, eliminated, covariance, misfits)
                place, given = stacked.places[name], stacked.given[name]
                estimate = estimate_receiver(judged, place, given, settings.orientation)
                stated = stacked.edits.stated(name).imposed_on(estimate)
                receivers[name] = from_outcome(as_outcome(stated))  # rounded as when it is stored
                evidence[name] = _of(HeadingEvidence, data)
                witnesses.hear(data["number"], judged)
    if not receivers:
        return None
    tows = {tow.name: estimate_tow(shared, covariance, n) for n, tow in enumerate(stacked.tows)}
    water = estimate_water(shared, covariance, stacked.store.water_conductivity)
    estimates = SurveyEstimates(receivers, tows, water, stacked.components, witnesses.stray())
    return SurveyCalibration(estimates, evidence)


class _Witnesses:
    """Collects what each receiver says of the tows that it has fitted."""

    def __init__(self, stacked: Stacked) -> None:
        self.ids = stacked.ids
        self.tows = [tow.name for tow in stacked.tows]
        self.is_stray = np.zeros((len(self.ids), len(self.tows), 2), bool)
        self.votes = np.zeros(len(self.tows))

    def hear(self, number: int, judged: Judgement) -> None:
        tows, stray = judged.fit.passages.tow, judged.stray
        self.is_stray[number, tows] = stray
        wholly = stray.any(axis=1) & (stray | ~judged.sound).all(axis=1)
        self.votes[tows] += np.where(wholly, -1, 1)

    def stray(self) -> frozenset[tuple[str, str, str]]:
        """A tow that most of its witnesses contradict is in doubt for the other receivers too."""
        is_stray = self.is_stray | (self.votes < 0)[:, None]
        return frozenset((self.ids[r], self.tows[t], "EH"[k]) for r, t, k in np.argwhere(is_stray))


def _closest_approaches(stacked: Stacked) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances (n_receiver, n_tow) in m, and the tows' courses."""
    distance = np.full((len(stacked.ids), len(stacked.tows)), np.inf)
    for column, tow in enumerate(stacked.tows):
        for row, name in enumerate(stacked.ids):
            if name in tow.rows and name not in stacked.failures:
                offset = tow.track_at(name).distance_from(stacked.places[name])
                distance[row, column] = np.fmin.reduce(offset, initial=np.inf)
    return distance, np.array([tow.course for tow in stacked.tows])


@dataclass(frozen=True)
class _Reader:
    """Reads the few passages of a receiver that `plan_passages` has chosen."""

    stacked: Stacked
    settings: Settings
    candidates: list[np.ndarray]
    duties: np.ndarray

    def read(
        self, number: int, failures: dict[str, str]
    ) -> tuple[ReceiverFit, HeadingEvidence] | None:
        """Return a blank fit, and the Γ sums' evidence from the same passages."""
        name = self.stacked.ids[number]
        place = self.stacked.places[name]
        water = self.stacked.store.water_conductivity
        chosen: list[Passages] = []
        whole: list[Passage] = []
        reach = np.nan
        for index in self.candidates[number].tolist():
            if len(chosen) >= passages.PASSAGES and not self.duties[number, index]:
                continue
            tow = self.stacked.tows[index]
            offset = tow.track_at(name).distance_from(place)
            if np.nanmin(offset) > reach:
                continue
            (gather,) = self.stacked.read(tow, [name], failures, _FITTED_ARRAYS)
            has_data = np.isfinite(usable(gather.field, gather.flags)).any(axis=(1, 2))
            nearest = offset[gather.track.known & has_data].min(initial=np.inf)
            if nearest > passages.FARTHEST_TOW:
                continue
            own_reach = reach if chosen else passages.reach_for(nearest)
            thinned = passages.choose_stacks(index, gather, own_reach, len(chosen))
            if thinned:
                chosen.append(thinned)
                reach = own_reach
                if len(whole) < passages.PASSAGES:
                    whole.append(Passage.of(gather))
        chosen.sort(key=lambda passage: passage.offset.min())
        stated = self.stacked.edits.stated(name)
        fit = blank_fit(Passages.joined(chosen), place.depth, water, stated) if chosen else None
        if fit is None:
            return None
        return fit, gamma_evidence([p for p in whole if len(p.field)], self.settings)


def _fit(reader: _Reader, backend: Backend, start: int, stop: int) -> Outcome:
    failures: dict[str, str] = {}
    blanks, data = [], []
    for number in range(start, stop):
        read = reader.read(number, failures)
        if read:
            blank, evidence = read
            blanks.append(blank)
            data.append({"number": number, **vars(blank.passages), **vars(evidence)})
    fits = fit_alone(blanks, backend.xp) if blanks else []
    return {
        "states": _states(fits, 0, backend),
        "data": pack(data),
        "failures": pack([{"name": name, "cause": cause} for name, cause in failures.items()]),
    }


def _refine(
    shared: np.ndarray, rounds: "_Rounds", backend: Backend, number: int, start: int, stop: int
) -> Outcome:
    data = rounds.data((start, stop))
    fits = []
    for state, observed in zip(rounds.states(number - 1, (start, stop)), data, strict=True):
        fits.append(_restored(state, observed))
        together.follow(fits[-1], _of(Eliminated, state), shared)
    return {"states": _states(fits, number, backend)}


def _states(fits: list[ReceiverFit], number: int, backend: Backend) -> np.ndarray:
    """Linearise for one round, and return all that the command and the next round need."""
    if not fits:
        return pack([])
    eliminated = together.eliminate(fits, TOGETHER[number], backend.xp)
    states = [
        {key: value for key, value in vars(fit).items() if key != "passages"}
        | vars(reduced)
        | {"tows": fit.passages.tow, "gains": together.field_gains(fit)}
        for fit, reduced in zip(fits, eliminated, strict=True)
    ]
    if number + 1 == len(TOGETHER):
        for state, misfits in zip(states, measure_misfits(fits, backend.xp), strict=True):
            state |= vars(misfits)
    return pack(states)


class _Rounds:
    """The verbs of the first round and of the later ones, and what their units have recorded."""

    def __init__(self, journal: Journal, variant: str) -> None:
        self.journal = journal
        self.first, self.later = f"Fitted{variant}", f"Refined{variant}"

    def states(self, number: int, batch: tuple[int, int]) -> list[dict[str, Any]]:
        key = (self.later, number, *batch) if number else (self.first, *batch)
        return unpack(self.journal.load(self.journal.entry(*key), ["states"])["states"])

    def data(self, batch: tuple[int, int]) -> list[dict[str, Any]]:
        return unpack(self.journal.load(self.journal.entry(self.first, *batch), ["data"])["data"])


def _of(kind: Any, record: dict[str, Any]) -> Any:
    """Build a dataclass from its entries in a record."""
    return kind(**{field.name: record[field.name] for field in fields(kind)})


def _restored(state: dict[str, Any], data: dict[str, Any]) -> ReceiverFit:
    return _of(ReceiverFit, state | {"passages": _of(Passages, data)})
