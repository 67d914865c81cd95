"""The second half of `process`: from stacks and decisions to results and their findings."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpucsem.config import Settings
from gpucsem.conventions import HORIZONTAL_PAIRS
from gpucsem.data.estimates import EVERYTHING, Corrections, SurveyEstimates
from gpucsem.data.findings import NOTE, WARNING, Finding, about_receiver
from gpucsem.data.labels import Subset, is_among
from gpucsem.data.water import Water
from gpucsem.errors import InputError
from gpucsem.execution.runner import Runner
from gpucsem.flags import ReceiverFlag
from gpucsem.location import Location
from gpucsem.pipeline.decisions import SETTINGS, unused
from gpucsem.pipeline.findings import (
    FROM_ESTIMATES,
    contradicted_edits,
    findings_in,
    unreadable_findings,
    water_findings,
)
from gpucsem.pipeline.process.doubts import UNCHECKED
from gpucsem.pipeline.process.rescreening import screened_findings
from gpucsem.pipeline.process.stacked import Stacked
from gpucsem.pipeline.process.step6_orientation import find_orientation, stored_orientation
from gpucsem.pipeline.process.step7_corrections import Tally, Writer
from gpucsem.pipeline.screen_results import findings_of
from gpucsem.store import results
from gpucsem.store.estimates import write_estimates

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Oriented:
    """What was written. `failures` has the cause for each unreadable receiver.

    `has_lost_all` tells that there were horizontal data, and that all of them lacked a partner.
    `fitted_water` is that which goes with corrected depths, whose median is `seabed_depth`.
    """

    findings: list[Finding]
    failures: dict[str, str]
    has_calibration: bool
    has_lost_all: bool
    fitted_water: Water | None
    seabed_depth: float


def orient(
    root: Location,
    stacked: Stacked,
    settings: Settings,
    subset: Subset,
    fitted: results.Results | None,
    runner: Runner,
) -> Oriented:
    """Write all groups of results but their stacks.

    `fitted` are results whose estimates these settings would give again, so that no fit is needed.
    """
    not_passed_on = (*FROM_ESTIMATES, SETTINGS)
    stored = [f for f in findings_of(stacked.store) if f.check not in not_passed_on]
    findings = screened_findings(stacked, stored, settings.screening.skip, runner)
    found = stored_orientation(fitted) if fitted else find_orientation(stacked, settings, runner)

    ids = [name for name in stacked.ids if is_among([name], subset.receivers)]
    tows = [tow.name for tow in stacked.tows if is_among([tow.name], subset.tows)]
    if not (ids and tows):
        raise InputError("The exclusions leave nothing of the selection that the input holds.")
    estimates = found.estimates.of(ids, tows)
    findings += _of_impossible_parts(estimates, settings)
    parts = settings.calibration.parts if estimates.water else []
    estimates = estimates.applying(replace(Corrections.named(parts), clock=settings.clock.apply))

    top, is_given = stacked.highest_frequency, settings.orientation.method == "given"
    marks = [*found.unchecked]
    marks += [
        f for n, known in estimates.receivers.items() for f in contradicted_edits(n, known, top)
    ]
    marks = [finding for finding in marks if finding.flag]
    writer = Writer(root, stacked, subset, estimates, marks, is_given, runner.journal)
    tallies = writer.run(runner)

    failures = {name: stacked.failures[name] for name in sorted(stacked.failures.keys() & set(ids))}
    receivers = dict(estimates.receivers)
    receivers |= {name: receivers[name].flagged(ReceiverFlag.UNREADABLE) for name in failures}
    estimates = replace(estimates, receivers=receivers)
    write_estimates(root, estimates)
    if found.evidence:
        kept = {"receiver": is_among(found.evidence["receiver"][1], ids)}
        results.write_table(root / "orientation", results.selected(found.evidence, kept), {})
    stacked.store.copy_table("noise", root, ids)

    findings += unreadable_findings(failures.values())
    findings += findings_in(estimates, stacked.store.water, top, is_given)
    lost = list(_of_lost_data(tallies, estimates))
    findings += [*found.unchecked, *lost, *stacked.edits.findings()]
    findings += water_findings(stacked.store, estimates)
    findings += _of_fixed_estimates(stacked)
    _log_gain(estimates)
    left_out = set(stacked.ids) - set(ids), {tow.name for tow in stacked.tows} - set(tows)
    findings = [finding for finding in findings if not finding.is_about(*left_out)]
    has_lost_all = bool(lost) and not any(tally.after.any() for tally in tallies.values())
    water = estimates.water.applied if estimates.water and estimates.applied.geometry else None
    depth = float(np.nanmedian([receiver.place.depth for receiver in receivers.values()]))
    return Oriented(findings, failures, estimates.water is not None, has_lost_all, water, depth)


def _of_impossible_parts(estimates: SurveyEstimates, settings: Settings) -> list[Finding]:
    is_impossible = settings.calibration.parts and not estimates.water
    reason = (
        "There is no self-calibration to apply, so only clocks can be corrected. It takes "
        'orientation.method = "joint", stacks in the receivers\' frames, and a near tow.'
    )
    return unused(["calibration.apply"] if is_impossible else [], reason)


def _of_lost_data(tallies: Mapping[str, Tally], estimates: SurveyEstimates) -> Iterator[Finding]:
    """Warn of each field that has a heading, but could not be turned for lack of a channel."""
    for name, tally in tallies.items():
        has_heading = np.isfinite(estimates.receivers[name].heading.used.value)
        for (x, y), before, after in zip(
            HORIZONTAL_PAIRS.values(), *vars(tally).values(), strict=True
        ):
            if before and not after and has_heading:
                text = (
                    f"it has only one of {x} and {y}, which cannot be turned into the tow's frame, "
                    "so both are missing. The stacks keep it."
                )
                yield Finding(WARNING, "unpaired", about_receiver(name), text, components=(x, y))


def _of_fixed_estimates(stacked: Stacked) -> Sequence[Finding]:
    if not stacked.is_oriented:
        return []
    text = (
        "The input kept no stacks in the receivers' frames, so its headings, clocks and doubts "
        "are taken as they were, whatever has been muted, excluded or changed since."
    )
    return [Finding(NOTE, UNCHECKED, "", text)]


def _log_gain(estimates: SurveyEstimates) -> None:
    fitted = [(r, r.calibration) for r in estimates.receivers.values() if r.calibration]
    if not fitted:
        return
    near = [[[c.misfit_before_e, c.misfit_before_h], [r.misfit_e, r.misfit_h]] for r, c in fitted]
    before, after = 100 * np.nanmedian(near, axis=(0, 2))
    if after >= before:
        text = f"The near field fits within {before:.1f} % without self-calibration"
    else:
        text = f"Self-calibration takes the near field's misfit from {before:.1f} to {after:.1f} %"
    if unseen := estimates.unseen_misfit():
        text += (
            ". That of farther data, which it has not seen, is {:.1f} % before and {:.1f} % after"
        )
        text = text.format(*(100 * misfit for misfit in unseen))
    is_applied = estimates.applied == EVERYTHING
    log.info("%s. %s", text, "It is applied." if is_applied else "--correct applies it.")
