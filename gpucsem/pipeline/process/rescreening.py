"""Screen stored stacks again, once edits, exclusions or `screening.skip` have changed the question.

Imported stacks are checked here for the first time.
The stacks keep the flags and findings of all that was recorded, so that a decision can be taken
back. What is found here goes into the results alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpucsem.data.findings import Finding, about_receiver, about_tow
from gpucsem.execution.runner import Runner
from gpucsem.flags import DataFlag
from gpucsem.location import concurrently
from gpucsem.orientation.zero_offset import fundamental
from gpucsem.pipeline.process.doubts import (
    PASSAGE_CHECKS,
    UNCHECKED,
    Diagnosis,
    as_numbers,
    from_numbers,
    report_dead,
    report_standing,
    screen_gather,
)
from gpucsem.pipeline.process.edits import Labels
from gpucsem.pipeline.process.instruments import Faults, fault_findings
from gpucsem.pipeline.process.stacked import Stacked, lift_passage_doubts
from gpucsem.pipeline.process.step0_checks import TIME_COORDINATE
from gpucsem.screening import Screening, channels, scatter
from gpucsem.store.journal import Outcome, pack, unpack
from gpucsem.store.tows import INSTRUMENTS_CHECKED, StoredTow

_SCREENED, _CHECKED = "Screened", "Checked"
_LASTING = (channels.CHECK, TIME_COORDINATE)


def screened_findings(
    stacked: Stacked, stored: Sequence[Finding], skip: Sequence[str], runner: Runner
) -> list[Finding]:
    """Return the stacks' `stored` findings as they now stand, and set `stacked.rescreened`."""
    screening = Screening(skip, quiet=True)
    of_stacks = [finding for finding in stored if _is_of_stacks(finding)]
    excluded = stacked.excluded.exclude_receivers, stacked.excluded.exclude_tows
    is_changed = (
        stacked.has_mutes
        or len(stacked.ids) < len(stacked.estimates.receivers)
        or len(stacked.tows) < len(stacked.store.tow_ids)
        or set(skip) != set(stacked.store.overruled)
    )
    stored = [
        finding
        for finding in stored
        if not finding.is_about(*excluded)
        if finding.check != "crs_scale" or screening.applies(finding.check)
    ]
    if stacked.is_oriented:
        return stored
    stored += _of_unchecked_tows(stacked, screening.aside(), runner)
    if not (of_stacks and is_changed):
        return stored

    # A change or a gap lasts, whatever is muted or excluded of the stacks that showed it.
    for finding in of_stacks:
        if finding.check in _LASTING and finding.subject in _subjects(stacked):
            screening.add(finding)

    # A wrong sample rate was measured in the samples, which no mute changes.
    wrong_rates = [
        finding for finding in stored if _is_of_stacks(finding) and finding.check == "period"
    ]
    for finding in wrong_rates:
        screening.add(replace(finding, flag=DataFlag.DOUBTFUL_TIMING))
    subjects = {finding.subject for finding in wrong_rates}
    mistimed = [name for name in stacked.ids if about_receiver(name) in subjects]
    _screen(stacked, mistimed, screening, runner)

    flagging = [f for f in screening.findings if f.flag and _covers_unmuted(f, stacked)]
    stacked.rescreened = flagging
    others = [
        finding
        for finding in screening.findings
        if not finding.flag and (finding.check != UNCHECKED or flagging)
    ]
    return [*(finding for finding in stored if not _is_of_stacks(finding)), *flagging, *others]


def _is_of_stacks(finding: Finding) -> bool:
    is_wrong_rate = finding.check == "period" and finding.subject.startswith(about_receiver(""))
    return is_wrong_rate or finding.check in (*PASSAGE_CHECKS, "made_up_samples", *_LASTING)


def _subjects(stacked: Stacked) -> set[str]:
    return {*map(about_receiver, stacked.ids), *(about_tow(tow.name) for tow in stacked.tows)}


def _of_unchecked_tows(stacked: Stacked, screening: Screening, runner: Runner) -> list[Finding]:
    """Check the instruments and the errors of stacks that another program or release has made.

    What is found goes into `stacked.marks` and `stacked.error_factors`.
    """
    tows = [tow for tow in stacked.tows if INSTRUMENTS_CHECKED not in tow.group.attributes]
    names = [name for name in stacked.ids if name not in stacked.failures]
    if not (tows and names):
        return []
    check = partial(_check_receiver, stacked, [tow.name for tow in tows], screening.skip)
    runner.run(_CHECKED, check, [(name,) for name in names])
    outcomes = concurrently(partial(runner.outcome, _CHECKED), names, runner.journal.folder)
    faults, of_scatter = {}, list[Finding]()
    for name, outcome in zip(names, outcomes, strict=True):
        factors = {}
        for passage in unpack(outcome["tows"]):
            faults[name, passage["tow"]] = Faults.from_records(unpack(passage["faults"]))
            factors[passage["tow"]] = passage["factors"]
        stacked.error_factors |= {(name, tow): by for tow, by in factors.items() if (by > 1).any()}
        of_scatter += scatter.scatter_findings(name, factors)
    tracks = {(n, tow.name): tow.track_at(n) for tow in tows for n in names if n in tow.rows}
    for finding in [*fault_findings(faults, stacked.places, tracks), *of_scatter]:
        screening.add(finding)
    stacked.marks = [finding for finding in screening.findings if finding.flag]
    return screening.findings


def _check_receiver(stacked: Stacked, tows: list[str], skip: list[str], name: str) -> Outcome:
    screening, records = Screening(skip), []
    for tow in (tow for tow in stacked.tows if tow.name in tows):
        for gather in stacked.read_as_stored(tow, [name], {}, ("field", "sigma", "flags")):
            faults = Faults.of(gather, screening)
            factors = np.ones(0)
            if screening.applies(scatter.CHECK, about_receiver(name)):
                stacked.edits.mute(gather)
                factors = scatter.error_factors(gather)
            records.append({"tow": tow.name, "faults": pack(faults.records()), "factors": factors})
    return {"tows": pack(records)}


def _screen(stacked: Stacked, mistimed: list[str], screening: Screening, runner: Runner) -> None:
    names = [name for name in stacked.ids if name not in stacked.failures]
    runner.run(_SCREENED, partial(_screen_receiver, stacked), [(name,) for name in names])
    outcomes = concurrently(partial(runner.outcome, _SCREENED), names, runner.journal.folder)
    by_receiver = dict(zip(names, (unpack(outcome["tows"]) for outcome in outcomes), strict=True))
    # By tow and then by receiver, as they are when the stacks are made.
    passages = {
        (name, record["tow"]): record for name, records in by_receiver.items() for record in records
    }
    units = [(name, tow.name) for tow in stacked.tows for name in names if name in tow.rows]
    standing = {unit: from_numbers(passages[unit]["standing"]) for unit in units}
    symptoms = {unit: from_numbers(passages[unit]["seen"]) + standing[unit] for unit in units}

    table = stacked.table
    rates = table["sample_rate"] if "sample_rate" in table else np.nan * table["depth"]
    periods = {tow.name: _period(tow) for tow in stacked.tows}
    by_name = dict(zip(table["receiver"].tolist(), rates.tolist(), strict=True))
    report_dead({unit: passages[unit]["n_dead"] for unit in units}, screening)
    Diagnosis(symptoms, by_name, periods, mistimed, screening).report()
    report_standing(standing, screening)


def _period(tow: StoredTow) -> float:
    return float(tow.group.attributes.get("period") or 1 / fundamental(tow.frequency))


def _screen_receiver(stacked: Stacked, name: str) -> Outcome:
    records = []
    for tow in stacked.tows:
        # What cannot be read is named when the results are written.
        for gather in stacked.read_as_stored(tow, [name], {}, ("field", "sigma", "flags")):
            lift_passage_doubts(gather)
            is_muted = stacked.edits.out_of_fit(Labels.of(gather))
            seen, standing, n_dead = screen_gather(gather, is_muted, _period(tow))
            numbers = {"seen": as_numbers(seen), "standing": as_numbers(standing)}
            records.append({"tow": tow.name, "n_dead": n_dead, **numbers})
    return {"tows": pack(records)}


def _covers_unmuted(finding: Finding, stacked: Stacked) -> bool:
    for tow in stacked.tows:
        for name in stacked.receivers_on(tow):
            labels = stacked.labels(tow, name)
            covered = finding.covers(name, tow.name, labels.track.time)
            if covered.any() and not stacked.edits.out_of_fit(labels)[covered].all():
                return True
    return False
