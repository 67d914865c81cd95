"""`process` on results: the decisions that it inherits, and those that its stacks have settled."""

import logging
from dataclasses import dataclass
from typing import Any

from gpucsem.config import Settings, load_settings
from gpucsem.data.findings import Finding
from gpucsem.errors import InputError
from gpucsem.pipeline.decisions import (
    APPLY,
    EXCLUSIONS,
    ORIENT_SECTIONS,
    STACK_SECTIONS,
    WAITING,
    Keys,
    given_keys,
    is_same,
    recorded_settings,
    section_of,
    unused,
    values_of,
)
from gpucsem.pipeline.process.doubts import PASSAGE_CHECKS
from gpucsem.store.estimates import read_applied
from gpucsem.store.results import Results

log = logging.getLogger(__name__)

_SKIP = "screening.skip"
_CHECKED_AGAIN = (*PASSAGE_CHECKS, "period", "crs_scale", "channel_changes", "scatter")
_OF_SIMPLE_FIT = ("orientation.fit_min_offset", "orientation.fit_max_offset")


@dataclass(frozen=True)
class Decisions:
    """The `settings` in force, the sections to record of them, and findings of the idle ones."""

    settings: Settings
    recorded: dict[str, Any]
    findings: list[Finding]


def is_of_stacking(key: str) -> bool:
    """Tell whether a setting acts only while recordings are read."""
    return section_of(key) in STACK_SECTIONS and key not in (*EXCLUSIONS, _SKIP)


def of_survey(given: Settings, only_stacks: bool) -> Decisions:
    """Return the decisions of a run on a survey, which inherits nothing."""
    if only_stacks:
        reason = "Stacks are stored as recorded. Results that are made from these inherit them."
        findings = unused(["edits"] if given.edits else [], reason)
        return Decisions(given, given.sections(*STACK_SECTIONS), findings)
    return Decisions(
        given, given.sections(*STACK_SECTIONS, *ORIENT_SECTIONS), _idle_in_method(given)
    )


def waiting_for_orientation(given: Settings) -> Keys:
    """Return the settings that `--until stack` leaves to the results of its stacks."""
    defaults = values_of(Settings())
    return {
        key: value
        for key, value in given_keys(given).items()
        if section_of(key) in ORIENT_SECTIONS and value != defaults[key]
    }


def of_results(given: Settings, source: Results, stacks: Results, is_oriented: bool) -> Decisions:
    """Lay the given settings over those of `source`, which was made from `stacks`, or is those.

    `is_oriented` tells that the stacks are themselves results, whose fit cannot be repeated.
    """
    settled = values_of(recorded_settings(stacks))
    inherited = values_of(recorded_settings(source)) | (source.attributes.get(WAITING) or {})
    if is_oriented:
        applied = read_applied(source)
        inherited |= {"clock.apply": applied.clock, "calibration.apply": applied.of_calibration}
    anew = given_keys(given)
    values = inherited | anew
    if inherited["edits"] and any(edit not in values["edits"] for edit in inherited["edits"]):
        log.info("The edits that are given replace those of %s.", source.root)

    def keep_settled(keys: list[str], reason: str) -> list[Finding]:
        values.update({key: settled[key] for key in keys})
        return unused([key for key in keys if key in anew and anew[key] != settled[key]], reason)

    findings = keep_settled(
        [key for key in values if is_of_stacking(key)],
        "They act while recordings are stacked, and these stacks are made. Process the survey to "
        "change them.",
    )
    findings += _keep_exclusions(values, anew, settled)
    findings += _keep_overruled(values, anew, stacks)
    if is_oriented:
        of_fit = [key for key in values if section_of(key) in ORIENT_SECTIONS]
        findings += keep_settled(
            [key for key in of_fit if key not in (*APPLY, "edits")],
            "They act in the fit, which takes stacks in the receivers' frames.",
        )
        findings += _keep_edits(values, anew, settled, source)

    settings = load_settings(values | {"run": given.run.model_dump()})
    recorded = settings.sections(*STACK_SECTIONS, *ORIENT_SECTIONS)
    if "stack" not in stacks.settings:  # imported data, which were never stacked here
        recorded = _without_stacking(recorded)
    if is_oriented and "orientation" not in stacks.settings:  # nor fitted here
        recorded = {key: section for key, section in recorded.items() if key != "orientation"}
    return Decisions(settings, recorded, findings + _idle_in_method(settings))


def _without_stacking(sections: dict[str, Any]) -> dict[str, Any]:
    kept = {name: section for name, section in sections.items() if name not in ("spectra", "stack")}
    exclusions = {k: v for k, v in sections["input"].items() if f"input.{k}" in EXCLUSIONS}
    return kept | {"input": exclusions}


def _keep_exclusions(values: Keys, anew: Keys, settled: Keys) -> list[Finding]:
    """What the stacks lack stays excluded."""
    findings = []
    for key in EXCLUSIONS:
        lacking = [name for name in settled[key] if name not in values[key]]
        values[key] = [*lacking, *values[key]]
        if lacking and key in anew:
            reason = (
                f"The stacks lack {', '.join(lacking):.200}, which only the survey can restore."
            )
            findings += unused([f"part of {key}"], reason)
    return findings


def _keep_overruled(values: Keys, anew: Keys, stacks: Results) -> list[Finding]:
    """What was overruled for the stacks stays so. Of the rest, only some checks run again."""
    new = [entry for entry in values[_SKIP] if entry not in stacks.overruled]
    is_flagged = any(f.check == "saturation" and f.flag for f in stacks.findings)
    again = _CHECKED_AGAIN if is_flagged else (*_CHECKED_AGAIN, "saturation")
    idle = [entry for entry in new if entry.partition(":")[0] not in again]
    acting = [entry for entry in new if entry not in idle]
    if "all" in idle:
        acting = list(again)
    values[_SKIP] = sorted({*stacks.overruled, *acting})
    if "all" in stacks.overruled or _SKIP not in anew:
        return []
    reason = (
        f"Once there are stacks, only {', '.join(again)} can be overruled. Give it where "
        "the survey is stacked, or the files are imported."
    )
    return unused([f'{_SKIP} "{entry}"' for entry in idle], reason)


def _keep_edits(values: Keys, anew: Keys, settled: Keys, source: Results) -> list[Finding]:
    """Results without stacks hold their own edits for good, and take only further mutes."""
    added = [edit for edit in values["edits"] if edit not in settled["edits"]]
    if any(edit.overrides for edit in load_settings({"edits": added}).edits):
        raise InputError(
            f"{source.root} keeps no stacks in the receivers' frames, so no heading or clock can "
            "be set. Give the edits to gpucsem process with the survey or the imported data that "
            "it was made from."
        )
    is_taken_back = any(edit not in values["edits"] for edit in settled["edits"])
    values["edits"] = [*settled["edits"], *added]
    reason = "The input's own edits stay, as it keeps no stacks without them."
    return unused(["part of edits"] if is_taken_back and "edits" in anew else [], reason)


def _idle_in_method(settings: Settings) -> list[Finding]:
    values, defaults = values_of(settings), values_of(Settings())
    is_gamma = settings.orientation.method == "gamma"
    idle = [key for key in _OF_SIMPLE_FIT if is_gamma and values[key] != defaults[key]]
    return unused(idle, 'orientation.method = "gamma" has no fit.')


def has_same_fit(settings: Settings, earlier: Settings) -> bool:
    """Tell whether two sets of decisions give the same estimates from the same stacks."""

    def of_fit(decided: Settings) -> Keys:
        edits = [e.model_dump(exclude={"reason"}) for e in decided.edits if not e.is_mask]
        return values_of(decided) | {"edits": edits}

    now, before = of_fit(settings), of_fit(earlier)
    return all(is_same(key, now[key], before[key]) for key in now if key not in APPLY)
