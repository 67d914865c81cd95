"""Self-calibration of all receivers, in rounds of units that each hold a batch of them.

The first round reads the batch's stacks and fits each receiver alone. Every round ends with what
the batch says of the shared unknowns; the command sums that, solves, and starts the next round,
until no receiver has cause to move. The last round tests the fits, and gives the estimates.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.data.estimates import HeadingEvidence, ReceiverEstimate, SurveyEstimates
from gpucsem.execution.runner import Runner, Work
from gpucsem.flags import ReceiverFlag
from gpucsem.location import ahead, concurrently
from gpucsem.pipeline.process.near_stacks import NearStacks
from gpucsem.pipeline.process.stacked import Stacked
from gpucsem.self_calibration import together
from gpucsem.self_calibration.alone import fit_alone, may_be_miswired
from gpucsem.self_calibration.earned import earned_shared
from gpucsem.self_calibration.estimates import estimate_receiver, estimate_tow, estimate_water
from gpucsem.self_calibration.normal_equations import linearise
from gpucsem.self_calibration.passages import Passages
from gpucsem.self_calibration.review import Review, review
from gpucsem.self_calibration.start import blank_fit
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.strays import Testimony, doubted_passages
from gpucsem.self_calibration.together import Eliminated, Solution, SurveySystem, Witness
from gpucsem.self_calibration.unknowns import Shared
from gpucsem.store.estimates import as_outcome, from_outcome
from gpucsem.store.journal import Journal, Outcome, pack, unpack

HOST_BATCH, DEVICE_BATCH = 4, 8
"""Receivers in a unit. It never depends on the number of workers, so results do not either."""

_SECONDS_A_RECEIVER, _SERIAL = 0.3, 0.7  # of one core, and the share that holds the GIL
_NOT_OF_STATE = ("scene", "passages", "plane")

Batch = tuple[int, int]
Record = dict[str, Any]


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
    if stacked.failures.keys() >= set(stacked.ids):
        return None
    batches = stacked.batches(DEVICE_BATCH if runner.backend.on_device else HOST_BATCH)
    runner.expect(Work(_SECONDS_A_RECEIVER * len(stacked.ids), _SERIAL))
    rounds = _Rounds(NearStacks.of(stacked), settings, runner.backend, runner.journal, variant)
    runner.run(rounds.first, rounds.fit, batches, stacked.name_batch)
    solved = _solve(rounds, batches, runner)
    if solved is None:
        return None
    number, solution = solved
    earned = earned_shared(solution)
    runner.run(
        rounds.last, partial(rounds.test, number, solution, earned), batches, stacked.name_batch
    )

    receivers: dict[str, ReceiverEstimate] = {}
    evidence: dict[str, HeadingEvidence] = {}
    testimonies: dict[str, Testimony] = {}

    def outcomes(batch: Batch) -> tuple[list[Record], list[Record]]:
        failures = rounds.records("failures", rounds.first, *batch)
        return failures, rounds.records("reviews", rounds.last, *batch)

    for failures, reviews in concurrently(outcomes, batches, runner.journal.folder):
        for record in failures:
            stacked.failures.setdefault(record["name"], record["cause"])
        for record in reviews:
            name = stacked.ids[record["number"]]
            receivers[name] = from_outcome({k[1:]: v[0] for k, v in record.items() if k[0] == "/"})
            evidence[name], testimonies[name] = _of(HeadingEvidence, record), _of(Testimony, record)
    if not receivers:
        return None

    names, scene = [tow.name for tow in stacked.tows], rounds.near.scene
    times = np.array([np.fmin.reduce(tow.track.time, axis=None) for tow in stacked.tows])
    stray, changes = doubted_passages(testimonies, stacked.ids, names, times)
    for name, _, _ in changes:
        receivers[name] = receivers[name].flagged(ReceiverFlag.TOWS_DISAGREE)
    estimates = SurveyEstimates(
        receivers,
        {name: estimate_tow(solution, earned, n) for n, name in enumerate(names)},
        estimate_water(scene, solution, earned),
        stacked.components,
        stray,
        changes=changes,
        thicknesses=tuple(scene.thicknesses.round(6).tolist()),
        scale=scene.scale,
    )
    return SurveyCalibration(estimates, evidence)


def _solve(rounds: "_Rounds", batches: list[Batch], runner: Runner) -> tuple[int, Solution] | None:
    """Run rounds until the fit has converged. Return the number of the last, and its solution."""
    stacked, depth = rounds.near.stacked, rounds.journal.folder.reads_ahead

    def states(number: int) -> Iterator[Record]:
        for own in ahead(partial(rounds.states, number), batches, depth):
            yield from own

    by_passage = [
        pair for state in states(0) for pair in zip(state["tows"], state["gains"], strict=True)
    ]
    if not by_passage:
        return None
    gross_gains = together.source_gains(by_passage, len(stacked.tows))
    for number in range(together.MOST_ROUNDS):
        latest = [(_witness(state), state["is_at_last_stage"]) for state in states(number)]
        system = SurveySystem(rounds.near.scene, len(stacked.tows))
        for witness, _ in latest:
            system.add(witness)
        shared, covariance = system.solve(gross_gains)
        is_done = all(is_last and witness.is_settled(shared) for witness, is_last in latest)
        if is_done or number + 1 == together.MOST_ROUNDS:
            break
        runner.run(
            rounds.later,
            partial(rounds.refine, shared, len(latest) > 1),
            [(number + 1, *batch) for batch in batches],
            lambda n, *batch: f"{stacked.name_batch(*batch)}, round {n}",
        )
    return number, together.tested(shared, covariance, [witness for witness, _ in latest])


class _Rounds:
    """The units of the first round, of the later ones and of the last, and what they record."""

    def __init__(
        self, near: NearStacks, settings: Settings, backend: Backend, journal: Journal, variant: str
    ) -> None:
        self.near, self.settings, self.backend, self.journal = near, settings, backend, journal
        self.first, self.later, self.last = (
            verb + variant for verb in ("Fitted", "Refined", "Tested")
        )

    def records(self, name: str, *key: Any) -> list[Record]:
        return unpack(self.journal.load(self.journal.entry(*key), [name])[name])

    def states(self, number: int, batch: Batch) -> list[Record]:
        key = (self.later, number, *batch) if number else (self.first, *batch)
        return self.records("states", *key)

    def fit(self, start: int, stop: int) -> Outcome:
        failures: dict[str, str] = {}
        blanks, data = [], []
        for number in range(start, stop):
            read = self.near.to_fit(number, self.settings, failures)
            blank = self._blank(number, read[0]) if read else None
            if read and blank:
                blanks.append(blank)
                data.append({"number": number, **vars(read[0]), **vars(read[1])})
        return {
            "states": pack(self._states(fit_alone(blanks, self.backend.xp) if blanks else [])),
            "data": pack(data),
            "failures": pack([{"name": name, "cause": cause} for name, cause in failures.items()]),
        }

    def refine(
        self, shared: np.ndarray, has_witnesses: bool, number: int, start: int, stop: int
    ) -> Outcome:
        """Take a step with those receivers that have not settled.

        If there are other receivers as `has_witnesses`, the first step also tells each one of its
        tows, and one that may have mistaken its wiring starts again.
        """
        states = self.states(number - 1, (start, stop))
        moving = {}
        for row, data in enumerate(self.records("data", self.first, start, stop)):
            witness = _witness(states[row])
            if states[row]["is_at_last_stage"] and witness.is_settled(shared):
                continue
            fit = moving[row] = self._restored(states[row], data)
            of_tows = shared[together.places_in_survey(witness.tows)]
            if number == 1 and has_witnesses and may_be_miswired(fit, of_tows[Shared.HEADING]):
                moving[row] = self._refitted(data["number"], fit.passages, of_tows)
            else:
                together.follow(fit, witness.eliminated, shared)
        for row, state in zip(moving, self._states(list(moving.values())), strict=True):
            states[row] = state
        return {"states": pack(states)}

    def test(
        self, number: int, solution: Solution, earned: np.ndarray, start: int, stop: int
    ) -> Outcome:
        records = self.records("data", self.first, start, stop)
        fits = []
        for state, data in zip(self.states(number, (start, stop)), records, strict=True):
            fits.append(self._restored(state, data))
            together.follow(fits[-1], _of(Eliminated, state), solution.values)
        pairs = [(data["number"], fit) for data, fit in zip(records, fits, strict=True)]
        others = [self.near.others(*pair) for pair in pairs]
        unseen = [self.near.unseen(*pair) for pair in pairs]
        reviews = review(fits, others, unseen, solution, earned, self.backend.xp) if fits else []
        found = zip(records, reviews, strict=True)
        return {"reviews": pack([self._record(data, review) for data, review in found if review])}

    def _record(self, data: Record, review: Review) -> Record:
        """The receiver's row has keys that start with "/", and an axis that keeps their types."""
        stacked = self.near.stacked
        name = stacked.ids[data["number"]]
        known = stacked.places[name], stacked.given[name], self.settings.orientation
        estimate = estimate_receiver(review.judged, review.earned, *known)
        assert estimate.calibration
        estimate = replace(
            estimate, calibration=replace(estimate.calibration, unseen=review.unseen)
        )
        row = as_outcome(stacked.edits.stated(name).imposed_on(estimate))
        return {
            "number": data["number"],
            **vars(_of(HeadingEvidence, data)),
            **vars(Testimony.of(review, len(stacked.tows))),
            **{f"/{key}": np.asarray(value)[None] for key, value in row.items()},
        }

    def _blank(self, number: int, passages: Passages) -> ReceiverFit | None:
        near = self.near
        name = near.stacked.ids[number]
        depth, stated = near.stacked.places[name].depth, near.stacked.edits.stated(name)
        return blank_fit(near.scene, passages, near.plane(number), depth, stated)

    def _refitted(self, number: int, passages: Passages, of_tows: np.ndarray) -> ReceiverFit:
        blank = self._blank(number, passages)
        assert blank
        blank.shared = of_tows.copy()
        for kind in (Shared.LAG, Shared.GAIN):  # which a receiver alone has for itself
            blank.shared[kind :: Shared.OF_TOW] = 0.0
        (fit,) = fit_alone([blank], self.backend.xp, knows_tows=True)
        return fit

    def _restored(self, state: Record, data: Record) -> ReceiverFit:
        fixed = (self.near.scene, _of(Passages, data), self.near.plane(data["number"]))
        return _of(ReceiverFit, state | dict(zip(_NOT_OF_STATE, fixed, strict=True)))

    def _states(self, fits: list[ReceiverFit]) -> list[Record]:
        """Linearise for one round, and return all that the command and the next round need."""
        linearised = linearise(fits, self.backend.xp) if fits else []
        return [
            {key: value for key, value in vars(fit).items() if key not in _NOT_OF_STATE}
            | vars(together.eliminate(fit, data))
            | {"tows": fit.passages.tow, "gains": together.field_gains(fit)}
            | {"is_at_last_stage": fit.is_at_last_stage}
            for fit, data in zip(fits, linearised, strict=True)
        ]


def _of(kind: Any, record: Record) -> Any:
    """Build a dataclass from its entries in a record."""
    return kind(**{field.name: record[field.name] for field in fields(kind)})


def _witness(state: Record) -> Witness:
    return Witness(state["tows"], state["shared"], _of(Eliminated, state))
