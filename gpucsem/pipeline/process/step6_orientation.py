"""Find every receiver's heading, clock and calibration, or read those that were found before."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.data.estimates import HeadingEvidence, SurveyEstimates
from gpucsem.data.findings import NOTE, Finding
from gpucsem.execution.runner import Runner
from gpucsem.flags import ReceiverFlag
from gpucsem.location import concurrently
from gpucsem.orientation.estimate import bin_edges, estimate_receiver
from gpucsem.orientation.gamma import ANGLES
from gpucsem.orientation.passage import Passage
from gpucsem.pipeline.process.doubts import UNCHECKED
from gpucsem.pipeline.process.stacked import Stacked
from gpucsem.pipeline.process.step5_calibration import calibrate
from gpucsem.pipeline.process.unchecked import unchecked_findings
from gpucsem.store import groups, results
from gpucsem.store.estimates import as_outcome, from_outcome, read_estimates
from gpucsem.store.journal import Outcome

_ESTIMATED = "Estimated"


@dataclass(frozen=True)
class Orientation:
    """The estimates, the table `orientation` or None, and findings of what was not checked."""

    estimates: SurveyEstimates
    evidence: results.Variables | None
    unchecked: list[Finding]


def stored_orientation(store: results.Results) -> Orientation:
    """Return what an earlier run has found."""
    evidence = groups.read_optional(store, "orientation")
    unchecked = [finding for finding in store.findings if finding.check == UNCHECKED]
    return Orientation(read_estimates(store), evidence.variables if evidence else None, unchecked)


def find_orientation(stacked: Stacked, settings: Settings, runner: Runner) -> Orientation:
    """Self-calibrate the survey if the method is "joint", and fit the other receivers alone."""
    method = settings.orientation.method
    calibration = calibrate(stacked, settings, runner) if method == "joint" else None
    estimates = calibration.estimates if calibration else SurveyEstimates({})
    receivers = dict(estimates.receivers)
    evidence = dict(calibration.evidence) if calibration else {}

    others = [name for name in stacked.ids if name not in receivers]
    if others:
        import_module("scipy.optimize")  # now, so that the limit on threads covers its BLAS
        estimate = partial(_estimate, stacked, settings, runner.backend)
        for (name,), cause in runner.run(_ESTIMATED, estimate, [(n,) for n in others]).items():
            stacked.failures.setdefault(name, cause)
        outcomes = concurrently(partial(runner.outcome, _ESTIMATED), others, runner.journal.folder)
        for name, outcome in zip(others, outcomes, strict=True):
            receivers[name] = from_outcome(outcome)
            evidence[name] = HeadingEvidence(outcome["bin_heading"], outcome["misfit"])
            if method == "joint" and np.isfinite(receivers[name].heading.used.value):
                receivers[name] = receivers[name].flagged(ReceiverFlag.NOT_CALIBRATED)
    estimates = replace(estimates, receivers={name: receivers[name] for name in stacked.ids})

    if method != "joint":
        text = f'Gains, wiring and geometry are not checked, as orientation.method is "{method}".'
        unchecked = [Finding(NOTE, UNCHECKED, "", text)]
    elif stacked.has_mutes:
        unchecked = list(unchecked_findings(stacked, estimates, settings, runner))
    else:
        unchecked = []
    table = _evidence_table({name: evidence[name] for name in stacked.ids}, settings)
    return Orientation(estimates, table, unchecked)


def _estimate(stacked: Stacked, settings: Settings, backend: Backend, name: str) -> Outcome:
    """Estimate one receiver by itself, with `fit` and then `gamma`."""
    failures = {name: stacked.failures[name]} if name in stacked.failures else {}
    gathers = (gather for tow in stacked.tows for gather in stacked.read(tow, [name], failures))
    heard = [passage for passage in map(Passage.of, gathers) if len(passage.field)]
    known = stacked.places[name], stacked.given[name], stacked.edits.stated(name)
    estimate, evidence = estimate_receiver(heard, *known, settings, backend.xp)
    failure = {"failure": failures[name]} if failures else {}
    return {**as_outcome(estimate), **vars(evidence), **failure}


def _evidence_table(
    evidence: Mapping[str, HeadingEvidence], settings: Settings
) -> results.Variables:
    edges = bin_edges(settings.orientation)
    axes = {
        "receiver": list(evidence),
        "kind": ["E", "H"],
        "angle": ANGLES,
        "offset": (edges[1:] + edges[:-1]) / 2,
    }
    by_bin = np.array([sums.bin_heading for sums in evidence.values()])
    by_angle = np.array([sums.misfit for sums in evidence.values()])
    return {key: ([key], np.array(values)) for key, values in axes.items()} | {
        "bin_heading": (["receiver", "kind", "offset"], by_bin),
        "misfit": (["receiver", "kind", "angle"], by_angle),
    }
