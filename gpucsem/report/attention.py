"""What a reader of the report should look at first."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from gpucsem.config import load_settings
from gpucsem.data.estimates import SurveyEstimates
from gpucsem.flags import RECEIVER_FLAG_MEANINGS, ReceiverFlag
from gpucsem.pipeline.process.edits import describe, recorded_edits
from gpucsem.pipeline.wording import flag_detail, survey_doubts
from gpucsem.report.receivers import ReceiverCard
from gpucsem.screening.findings import NOTE, stored_findings
from gpucsem.self_calibration.unapplied import notable_unapplied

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
)
_PHASE_WORTH_NOTING = 3.0  # degrees
_LOSS_WORTH_NOTING = 0.05


@dataclass(frozen=True)
class Concern:
    """`receivers` maps each receiver's number to a detail, which may be empty."""

    serious: bool
    text: str
    receivers: dict[int, str] = field(default_factory=dict)


def findings(
    tree: xr.DataTree,
    tows: dict[str, xr.Dataset],
    receivers: list[ReceiverCard],
    estimates: SurveyEstimates,
) -> list[Concern]:
    """Return the findings, the serious ones first."""
    screened = stored_findings(tree.attrs)
    numbers = {f"Receiver {receiver.name}": number for number, receiver in enumerate(receivers)}
    found = [
        Concern(
            finding.check != "input",
            str(finding),
            {numbers[finding.subject]: ""} if finding.subject in numbers else {},
        )
        for finding in screened
        if finding.level != NOTE
    ]
    found += [Concern(True, str(cause)) for cause in (tree.attrs.get("unreadable") or {}).values()]
    found += [Concern(True, receiver.error) for receiver in receivers if receiver.error]
    if any(tow.attrs["frame"] != "tow" for tow in tows.values()):
        found.append(
            Concern(True, "Fields are in each receiver's own frame: process orients them.")
        )
    if "reflection" in tree:
        found += [Concern(True, text) for text in tree["reflection"].attrs.get("warnings", [])]
    water = tree.attrs["water_conductivity"]
    found += [Concern(True, text) for text in survey_doubts(estimates, water)]

    for edit in load_settings({"edits": recorded_edits(tree.attrs)}).edits:
        text = f"{'Set by an edit' if edit.overrides else 'Muted by an edit'}: {describe(edit)}."
        found.append(Concern(False, f"{text} {edit.reason}".strip()))

    def add(serious: bool, text: str, details: list[str | None]) -> None:
        listed = {n: detail for n, detail in enumerate(details) if detail is not None}
        if listed:
            found.append(Concern(serious, text, listed))

    for flag, meaning in RECEIVER_FLAG_MEANINGS.items():
        if flag in (ReceiverFlag.EDITED_HEADING, ReceiverFlag.EDITED_CLOCK):
            continue  # the edits are listed above
        details = [
            flag_detail(flag, receiver.estimate) if receiver.estimate.flags & flag else None
            for receiver in receivers
        ]
        add(bool(flag & _SERIOUS), f"{meaning[0].upper()}{meaning[1:]}.", details)
    if tows:
        add(
            True,
            "No data on any tow.",
            [None if receiver.plots["gathers"] else "" for receiver in receivers],
        )
    add(
        False,
        "Stacks are missing because too few of their windows were usable.",
        [
            f"{receiver.lost:.0%}" if receiver.lost > _LOSS_WORTH_NOTING else None
            for receiver in receivers
        ],
    )
    top = max((float(tow["frequency"].max()) for tow in tows.values()), default=1.0)
    parts = [part for part in notable_unapplied(estimates, top) if part != "clock"]
    if parts:
        text = f"Corrections were found and not applied: {', '.join(parts)}."
        found.append(Concern(False, f"{text} They widen exported errors; --correct applies them."))
    if tows and not estimates.applied.clock:
        known = estimates.receivers.values()
        phases = 360 * top * np.array([receiver.unstated_clock_offset for receiver in known])
        errors = 360 * top * np.array([receiver.clock.offset.error for receiver in known])
        late = abs(phases) > np.fmax(_PHASE_WORTH_NOTING, 2 * errors)
        add(
            False,
            f"A clock offset is still in the phases, shown here at {top:.3g} Hz. "
            "The setting clock.apply removes it.",
            [f"{x:+.0f}°" if bad else None for x, bad in zip(phases, late, strict=True)],
        )
    return sorted(found, key=lambda finding: not finding.serious)
