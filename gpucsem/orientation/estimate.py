"""Weigh the evidence of all tows into one heading and one clock offset, with flags."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpucsem.config import OrientationSettings, Settings
from gpucsem.conventions import angle_difference, wrap_heading
from gpucsem.flags import ReceiverFlag
from gpucsem.orientation.gamma import GammaHeading, gamma_heading
from gpucsem.orientation.passage import Passage
from gpucsem.orientation.zero_offset import ZeroOffset, compare_with_table

_ON_LINE = 500.0  # m to one side, up to which Γ sums hold
_ZERO_OFFSET = 200.0  # m, up to which the table hardly depends on the seabed
_POLARITY_OFFSET = 600.0  # m, up to which the seabed cannot turn the phase by 90°
_PHASE_MISFIT = 4.0  # degrees
_SHORT_TOW_EDGES = np.arange(600.0, 2001.0, 200.0)


@dataclass
class Estimate:
    """What is known of one receiver. Each number is NaN until it has been found."""

    heading: float = np.nan
    heading_error: float = np.nan
    heading_e: float = np.nan
    heading_h: float = np.nan
    clock_offset: float = np.nan
    clock_offset_error: float = np.nan
    phase_misfit: float = np.nan
    flags: ReceiverFlag = field(default_factory=lambda: ReceiverFlag(0))
    gamma: dict[str, GammaHeading] = field(default_factory=dict)


def bin_edges(options: OrientationSettings) -> np.ndarray:
    count = max(1, round((options.max_offset - options.min_offset) / options.bin_width))
    return np.linspace(options.min_offset, options.max_offset, count + 1)


def estimate_receiver(
    passages: Sequence[Passage], given: float, settings: Settings, xp: Any = np
) -> Estimate:
    """Estimate from every tow that passes. `given` is the input's heading, or NaN."""
    options, found = settings.orientation, Estimate()
    seabed = settings.earth.seabed_conductivity or 1.0
    table = seabed if settings.clock.table == "layered" else None
    _heading_from_gamma(found, passages, options, table, xp)

    if abs(angle_difference(found.heading_e, found.heading_h)) > options.tolerance:
        found.flags |= ReceiverFlag.E_H_DISAGREE
    if abs(angle_difference(found.heading, given)) > options.tolerance:
        found.flags |= ReceiverFlag.GIVEN_HEADING_DISAGREES
    _clock_from_zero_offset(found, passages, table)
    if options.method == "given":
        found.heading, found.heading_error = wrap_heading(given), np.nan
        found.flags &= ~(ReceiverFlag.HEADING_FROM_H | ReceiverFlag.DOUBTFUL_POLARITY)
    if np.isnan(found.heading):
        found.flags |= ReceiverFlag.NO_HEADING
    if found.heading_error > 3.0:
        found.flags |= ReceiverFlag.UNCERTAIN_HEADING
    if np.isnan(found.clock_offset):
        found.flags |= ReceiverFlag.NO_CLOCK
    return found


def _heading_from_gamma(
    found: Estimate,
    passages: Sequence[Passage],
    options: OrientationSettings,
    table: float | None,
    xp: Any,
) -> None:
    by_distance = sorted(passages, key=lambda passage: passage.crossline_distance)
    on_line = [passage for passage in by_distance if passage.crossline_distance <= _ON_LINE]
    used = on_line or by_distance[:1]
    if used and not on_line:
        found.flags |= ReceiverFlag.OFF_LINE
    for kind in "HE":  # E last, as it is the better one
        gamma = found.gamma[kind] = gamma_heading(used, kind, bin_edges(options), xp)
        if np.isnan(gamma.heading):
            gamma = gamma_heading(used, kind, _SHORT_TOW_EDGES, xp)
        checks = _compare(used, kind, gamma.heading, table)
        if not checks:
            continue
        nearest = min(checks, key=lambda check: check.distance)
        found.heading = float(wrap_heading(gamma.heading + 180 * nearest.flipped))
        found.heading_error = gamma.error
        setattr(found, f"heading_{kind.lower()}", found.heading)
        found.flags &= ~(ReceiverFlag.HEADING_FROM_H | ReceiverFlag.DOUBTFUL_POLARITY)
        if kind == "H":
            found.flags |= ReceiverFlag.HEADING_FROM_H
        opposed = abs(angle_difference(found.heading, found.heading_h)) > 90
        if opposed or nearest.distance > _POLARITY_OFFSET or nearest.misfit > 30:
            found.flags |= ReceiverFlag.DOUBTFUL_POLARITY


def _compare(
    passages: Sequence[Passage], kind: str, heading: float, table: float | None
) -> list[ZeroOffset]:
    if np.isnan(heading):
        return []
    checks = (compare_with_table(passage, kind, heading, table) for passage in passages)
    return [check for check in checks if check]


def _clock_from_zero_offset(
    found: Estimate, passages: Sequence[Passage], table: float | None
) -> None:
    close = [passage for passage in passages if passage.offset.min() <= _ZERO_OFFSET]
    for kind in "HE":  # H first, as it depends less on the model
        own = getattr(found, f"heading_{kind.lower()}")
        checks = _compare(close, kind, own, table)
        checks = [check for check in checks if check.distance <= _ZERO_OFFSET]
        explained = [check for check in checks if check.misfit <= _PHASE_MISFIT]
        if len(explained) < len(checks):
            found.flags |= ReceiverFlag.PHASE_UNEXPLAINED
        if not explained:
            continue
        delays = np.array([check.delay for check in explained])
        errors = np.array([check.delay_error for check in explained])
        found.clock_offset = float(np.average(delays, weights=errors**-2))
        error = errors.mean() * (1 if kind == "H" else 6)  # E's table is good to about 3°
        found.clock_offset_error = float(np.hypot(error, delays.std()))
        found.phase_misfit = max(check.misfit for check in explained)
        return
