"""What a reader of the report should look at first."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gpucsem.data.findings import NOTE, Finding, about_receiver
from gpucsem.flags import ReceiverFlag, flag_names
from gpucsem.pipeline.findings import CLOCK_IN_PHASES, EDITS, UNAPPLIED
from gpucsem.report.receivers import ReceiverCard

_SERIOUS = (
    ReceiverFlag.UNREADABLE
    | ReceiverFlag.NO_HEADING
    | ReceiverFlag.DOUBTFUL_POLARITY
    | ReceiverFlag.E_H_DISAGREE
    | ReceiverFlag.UNCERTAIN_HEADING
    | ReceiverFlag.MISWIRED
    | ReceiverFlag.H_GAIN
    | ReceiverFlag.FAR_GAIN
    | ReceiverFlag.E_UNEXPLAINED
    | ReceiverFlag.H_UNEXPLAINED
    | ReceiverFlag.VERTICAL_FAULT
    | ReceiverFlag.TOWS_DISAGREE
    | ReceiverFlag.FIT_FAILED
    | ReceiverFlag.H_HEADING_DOUBTFUL
    | ReceiverFlag.E_AGAINST_HEADING
    | ReceiverFlag.H_AGAINST_HEADING
    | ReceiverFlag.EDITED_HEADING
    | ReceiverFlag.EDITED_CLOCK
)
_MILD = ("input", "saturation", *flag_names(~_SERIOUS))
"""The checks whose warnings are shown as notes."""
_ATTENDED = (EDITS, UNAPPLIED, CLOCK_IN_PHASES)
"""The checks whose notes are shown with the warnings."""
_LISTED_APART = 4  # findings of one check, beyond which they share an entry
_LOSS_WORTH_NOTING = 0.05


@dataclass(frozen=True)
class Concern:
    """`receivers` maps each receiver's number to a detail, which may be empty."""

    serious: bool
    text: str
    receivers: dict[int, str] = field(default_factory=dict)


def needs_attention(finding: Finding) -> bool:
    return finding.level != NOTE or finding.check in _ATTENDED


def concerns(
    findings: Sequence[Finding], cards: Sequence[ReceiverCard], has_tows: bool, is_oriented: bool
) -> list[Concern]:
    """Return a store's findings, and what the page could not draw. The serious ones come first."""
    numbers = {about_receiver(card.name): number for number, card in enumerate(cards)}
    by_check: dict[tuple[bool, str], list[Finding]] = {}
    for finding in filter(needs_attention, findings):
        is_serious = finding.level != NOTE and finding.check not in _MILD
        by_check.setdefault((is_serious, finding.check), []).append(finding)
    listed = []
    for (is_serious, check), alike in by_check.items():
        texts = {numbers[f.subject]: f.text for f in alike if f.subject in numbers}
        if len(texts) == len(alike) > _LISTED_APART:
            listed.append(Concern(is_serious, f"Findings of the check {check}.", texts))
            continue
        for finding in alike:
            links = {numbers[finding.subject]: ""} if finding.subject in numbers else {}
            listed.append(Concern(is_serious, str(finding), links))

    listed += [Concern(True, card.error) for card in cards if card.error]
    if not is_oriented:
        listed.append(
            Concern(True, "Fields are in each receiver's own frame: process orients them.")
        )
    empty = {n: "" for n, card in enumerate(cards) if has_tows and not card.plots["gathers"]}
    listed += [Concern(True, "No data on any tow.", empty)] if empty else []
    lossy = {
        n: f"{card.lost:.0%}" for n, card in enumerate(cards) if card.lost > _LOSS_WORTH_NOTING
    }
    if lossy:
        text = "Stacks are missing because too few of their windows were usable."
        listed.append(Concern(False, text, lossy))
    return sorted(listed, key=lambda concern: not concern.serious)
