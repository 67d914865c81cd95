"""Find every receiver's heading, clock and calibration, and have them applied."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import InputSettings, Settings
from gpucsem.data.estimates import HeadingEvidence, SurveyEstimates
from gpucsem.errors import InputError
from gpucsem.execution.runner import Runner
from gpucsem.flags import ReceiverFlag
from gpucsem.location import Location, concurrently
from gpucsem.orientation.estimate import bin_edges, estimate_receiver
from gpucsem.orientation.gamma import ANGLES
from gpucsem.orientation.passage import Passage
from gpucsem.pipeline.findings import possible_parts
from gpucsem.pipeline.process.edits import describe
from gpucsem.pipeline.process.stacked import Stacked
from gpucsem.pipeline.process.step5_calibration import calibrate
from gpucsem.pipeline.process.step7_corrections import write_corrected
from gpucsem.pipeline.process.summary import log_findings
from gpucsem.store import results
from gpucsem.store.estimates import as_outcome, from_outcome
from gpucsem.store.journal import Outcome

log = logging.getLogger(__name__)


class OrientingStage:
    """Checks stacked or imported results when created. `failures` names unreadable receivers."""

    def __init__(self, stacks: results.Results | Stacked, settings: Settings, select: bool) -> None:
        if not isinstance(stacks, Stacked):
            stacks = Stacked(stacks, settings.input if select else InputSettings(), settings.edits)
        self.settings, self.stacked = settings, stacks
        self.ids, self.failures = stacks.ids, stacks.failures
        for tow in stacks.tows:
            if tow.is_oriented:
                raise InputError(
                    f"Tow {tow.name} of {stacks.store.root} is in the tow frame: nothing to do. "
                    "--correct applies the corrections that were found for it."
                )
        if settings.orientation.method == "given":
            edited = {name: edit.heading for name, edit in stacks.edits.headings.items()}
            require_headings(stacks.given | edited, self.failures)

    def run(self, root: Location, backend: Backend, runner: Runner) -> None:
        """Write the tows in their own frames, the tables and the evidence for the headings."""
        stacked = self.stacked
        joint = self.settings.orientation.method == "joint"
        calibration = calibrate(stacked, self.settings, backend, runner) if joint else None
        estimates = calibration.estimates if calibration else SurveyEstimates({})
        receivers = dict(estimates.receivers)
        evidence = dict(calibration.evidence) if calibration else {}

        others = [name for name in self.ids if name not in receivers]
        if others:
            import_module("scipy.optimize")  # now, so that the limit on threads covers its BLAS
            estimate = partial(self._estimate, backend)
            for (name,), cause in runner.run("Estimated", estimate, [(n,) for n in others]).items():
                self.failures.setdefault(name, cause)
            outcomes = concurrently(partial(runner.outcome, "Estimated"), others, root)
            for name, outcome in zip(others, outcomes, strict=True):
                receivers[name] = from_outcome(outcome)
                evidence[name] = HeadingEvidence(outcome["bin_heading"], outcome["misfit"])
                if joint and np.isfinite(receivers[name].heading.used.value):
                    receivers[name] = receivers[name].flagged(ReceiverFlag.NOT_CALIBRATED)
        self._write_evidence(root, [evidence[name] for name in self.ids])

        receivers = {name: stacked.edits.override(name, receivers[name]) for name in self.ids}
        estimates = replace(estimates, receivers=receivers)
        estimates = estimates.applying(possible_parts(estimates, self.settings))
        given = self.settings.orientation.method == "given"
        estimates = write_corrected(root, stacked, estimates, given, runner)
        log_findings(estimates, stacked.store.water_conductivity)
        for edit in stacked.edits.edits:
            log.info("%s: %s.", "Set by an edit" if edit.overrides else "Muted", describe(edit))

    def _estimate(self, backend: Backend, name: str) -> Outcome:
        """Estimate one receiver by itself, with `fit` and then `gamma`."""
        stacked = self.stacked
        failures = {name: self.failures[name]} if name in self.failures else {}
        gathers = (gather for tow in stacked.tows for gather in stacked.read(tow, [name], failures))
        heard = [passage for passage in map(Passage.of, gathers) if len(passage.field)]
        place, given = stacked.places[name], stacked.given[name]
        estimate, evidence = estimate_receiver(heard, place, given, self.settings, backend.xp)
        failure = {"failure": failures[name]} if failures else {}
        return {**as_outcome(estimate), **vars(evidence), **failure}

    def _write_evidence(self, root: Location, evidence: Sequence[HeadingEvidence]) -> None:
        edges = bin_edges(self.settings.orientation)
        axes = {
            "receiver": self.ids,
            "kind": ["E", "H"],
            "angle": ANGLES,
            "offset": (edges[1:] + edges[:-1]) / 2,
        }
        table: dict[str, Any] = {key: ([key], values) for key, values in axes.items()}
        table["bin_heading"] = (["receiver", "kind", "offset"], [e.bin_heading for e in evidence])
        table["misfit"] = (["receiver", "kind", "angle"], [e.misfit for e in evidence])
        results.write_table(root / "orientation", table, {})


def require_headings(given: dict[str, Any], unreadable: dict[str, str]) -> None:
    """Refuse `orientation.method = "given"` unless every readable receiver has a heading."""
    lacking = [n for n, h in given.items() if (h is None or np.isnan(h)) and n not in unreadable]
    if lacking:
        raise InputError(
            f'orientation.method is "given", but receiver {", ".join(lacking)} has no heading in '
            "the input. Add one, or choose another method."
        )
