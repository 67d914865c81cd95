"""What a reader of the report should look at first."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from gpucsem.flags import RECEIVER_FLAG_MEANINGS, ReceiverFlag
from gpucsem.report.receivers import Receiver

_SERIOUS = (
    ReceiverFlag.UNREADABLE | ReceiverFlag.NO_HEADING | ReceiverFlag.DOUBTFUL_POLARITY
    | ReceiverFlag.E_H_DISAGREE | ReceiverFlag.UNCERTAIN_HEADING
)  # fmt: skip
_PHASE_WORTH_NOTING = 3.0  # degrees
_LOSS_WORTH_NOTING = 0.05


@dataclass(frozen=True)
class Finding:
    """`receivers` maps each receiver's number to a detail, which may be empty."""

    serious: bool
    text: str
    receivers: dict[int, str] = field(default_factory=dict)


def findings(
    tree: xr.DataTree, tows: dict[str, xr.Dataset], receivers: list[Receiver]
) -> list[Finding]:
    """Return the findings, the serious ones first."""
    found = [Finding(True, str(cause)) for cause in (tree.attrs.get("unreadable") or {}).values()]
    found += [Finding(True, own.error) for own in receivers if own.error]
    if any(tow.attrs["frame"] != "tow" for tow in tows.values()):
        found.append(
            Finding(True, "Fields are in each receiver's own frame: process orients them.")
        )
    if "reflection" in tree:
        found += [Finding(True, text) for text in tree["reflection"].attrs.get("warnings", [])]

    def add(serious: bool, text: str, details: list[str | None]) -> None:
        if listed := {n: detail for n, detail in enumerate(details) if detail is not None}:
            found.append(Finding(serious, text, listed))

    for flag, meaning in RECEIVER_FLAG_MEANINGS.items():
        details = [_detail(own, flag) if own.flags & flag else None for own in receivers]
        add(bool(flag & _SERIOUS), f"{meaning[0].upper()}{meaning[1:]}.", details)
    if tows:
        add(
            True, "No data on any tow.", [None if own.plots["gathers"] else "" for own in receivers]
        )
    add(
        False, "Stacks are missing because too few of their windows were usable.",
        [f"{own.lost:.0%}" if own.lost > _LOSS_WORTH_NOTING else None for own in receivers],
    )  # fmt: skip
    if tows and not tree["receivers"].attrs.get("clock_applied"):
        top = max(float(tow["frequency"].max()) for tow in tows.values())
        phases, errors = (
            360 * top * np.array([own.values.get(key, np.nan) for own in receivers])
            for key in ("clock_offset", "clock_offset_error")
        )
        late = abs(phases) > np.fmax(_PHASE_WORTH_NOTING, 2 * errors)
        add(
            False, f"A clock offset is still in the phases, shown here at {top:.3g} Hz. "
            "The setting clock.apply removes it.",
            [f"{x:+.0f}°" if bad else None for x, bad in zip(phases, late, strict=True)],
        )  # fmt: skip
    return sorted(found, key=lambda finding: not finding.serious)


def _detail(own: Receiver, flag: ReceiverFlag) -> str:
    templates = {
        ReceiverFlag.E_H_DISAGREE: "E {heading_e:.1f}°, H {heading_h:.1f}°",
        ReceiverFlag.GIVEN_HEADING_DISAGREES: "given {given_heading:.1f}°, found {heading_e:.1f}°",
        ReceiverFlag.NAVIGATION_DISAGREES: "{navigation_shift:+.0f} m",
        ReceiverFlag.UNCERTAIN_HEADING: "± {heading_error:.1f}°",
    }
    try:
        return templates[flag].format_map(own.values)
    except KeyError:
        return ""
