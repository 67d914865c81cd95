"""Weigh the evidence of all tows into one heading and one clock, with flags."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucsem.config import OrientationSettings, Settings
from gpucsem.conventions import angle_difference, wrap_heading
from gpucsem.data.estimates import (
    UNKNOWN,
    HeadingEstimate,
    HeadingEvidence,
    Measure,
    ReceiverEstimate,
    Stated,
)
from gpucsem.data.track import Place
from gpucsem.earth.layered import Seabed
from gpucsem.flags import ReceiverFlag
from gpucsem.orientation.clock import estimate_clock
from gpucsem.orientation.fit import Fit, fit_heading
from gpucsem.orientation.gamma import GammaHeading, gamma_heading
from gpucsem.orientation.passage import Passage
from gpucsem.orientation.zero_offset import compare_with_table, navigation_shift

_ON_LINE = 500.0  # m to one side, up to which Γ sums hold
_POLARITY_OFFSET = 600.0  # m, up to which the seabed cannot turn the phase by 90°
_SHORT_TOW_EDGES = np.arange(600.0, 2001.0, 200.0)
_CONTRADICTION = 30.0  # degrees: twice what feathering costs the Γ sums on the real line
_WORST_FIT = 0.4  # a median relative residual beyond which the model explains nothing


@dataclass
class Heading:
    """What one field, E or H, says. `delays` are by passage number."""

    gamma: GammaHeading
    value: float
    error: float
    delays: dict[int, float]
    flags: ReceiverFlag
    fit: Fit | None = None


def bin_edges(options: OrientationSettings) -> np.ndarray:
    count = max(1, round((options.max_offset - options.min_offset) / options.bin_width))
    return np.linspace(options.min_offset, options.max_offset, count + 1)


def estimate_receiver(
    passages: Sequence[Passage],
    place: Place,
    given: float,
    stated: Stated,
    settings: Settings,
    xp: Any = np,
) -> tuple[ReceiverEstimate, HeadingEvidence]:
    """Estimate from every tow that passes. `given` is the input's heading, or NaN."""
    options = settings.orientation
    seabed = Seabed((settings.earth.seabed_conductivity or 1.0,))
    layered = settings.clock.table == "layered"
    by_field = {}
    for kind in "EH":
        by_field[kind] = _from_gamma(passages, kind, options, seabed, layered, xp)
        if options.method != "gamma":
            _refine_by_fit(by_field[kind], passages, kind, options)
    e, h = by_field.values()
    used = h if np.isnan(e.value) and not np.isnan(h.value) else e
    heading = used.value
    error = used.error
    flags = used.flags
    if used is h:
        flags |= ReceiverFlag.HEADING_FROM_H
    apart = abs(angle_difference(e.value, h.value))
    if apart > options.tolerance + 2 * np.nan_to_num(np.hypot(e.error, h.error)):
        flags |= ReceiverFlag.E_H_DISAGREE
    if apart > 90:
        flags |= ReceiverFlag.DOUBTFUL_POLARITY
    has_h = any(np.isfinite(passage.field[..., 2:]).any() for passage in passages)
    of_h_alone = h.flags & ~e.flags & (ReceiverFlag.FIT_FAILED | ReceiverFlag.DOUBTFUL_POLARITY)
    if used is e and has_h and of_h_alone:
        flags |= ReceiverFlag.H_HEADING_DOUBTFUL
    if abs(angle_difference(heading, given)) > options.tolerance:
        flags |= ReceiverFlag.GIVEN_HEADING_DISAGREES
    estimated = Measure(heading, error) if stated.heading else UNKNOWN
    if stated.heading or options.method == "given":
        heading = stated.heading.value if stated.heading else wrap_heading(given)
        error = np.nan
        flags &= ~(ReceiverFlag.HEADING_FROM_H | ReceiverFlag.FIT_FAILED)
        disagree = ReceiverFlag.E_H_DISAGREE in flags
        if _is_against(e, heading, disagree):
            flags |= ReceiverFlag.E_AGAINST_HEADING
        if _is_against(h, heading, disagree):
            flags |= ReceiverFlag.H_AGAINST_HEADING
    if np.isnan(heading):
        flags = ReceiverFlag.NO_HEADING
    if error > 3.0:
        flags |= ReceiverFlag.UNCERTAIN_HEADING

    table = (used.fit.seabed if used.fit else seabed) if layered else None
    field_headings = {
        kind: heading if np.isnan(found.value) else found.value for kind, found in by_field.items()
    }
    clock, clock_flags = estimate_clock(passages, field_headings, table, used.fit)
    shifts = [
        navigation_shift(passage, field_headings["E"], np.nan_to_num(clock.offset.value), table)
        for passage in passages
    ]
    shift = max((value for value in shifts if not np.isnan(value)), key=abs, default=np.nan)
    if abs(shift) > options.navigation_tolerance:
        flags |= ReceiverFlag.NAVIGATION_DISAGREES
    estimate = ReceiverEstimate(
        place=place,
        heading=HeadingEstimate(
            Measure(heading, error),
            Measure(e.value, e.error),
            Measure(h.value, h.error),
            given,
            estimated,
        ),
        clock=clock,
        navigation_shift=Measure(shift),
        misfit_e=e.fit.misfit if e.fit else np.nan,
        misfit_h=h.fit.misfit if h.fit else np.nan,
        flags=flags | clock_flags,
    )
    return stated.imposed_on(estimate), _evidence([e.gamma, h.gamma])


def _is_against(field: Heading, stated: float, fields_disagree: bool) -> bool:
    """Tell whether a field contradicts a stated heading, by more than feathering could.

    An estimate that is itself in doubt counts only where it also contradicts the other field.
    """
    apart = Measure(angle_difference(field.value, stated), np.nan_to_num(field.error))
    return bool(apart.exceeds(_CONTRADICTION) and (fields_disagree or not field.flags))


def _evidence(by_field: Sequence[GammaHeading]) -> HeadingEvidence:
    bin_heading = np.array([gamma.by_bin for gamma in by_field])
    return HeadingEvidence(bin_heading, np.array([gamma.misfit for gamma in by_field]))


def gamma_evidence(passages: Sequence[Passage], settings: Settings) -> HeadingEvidence:
    """Return what the Γ sums of E and H show, for a receiver whose heading is found otherwise."""
    options = settings.orientation
    used = list(_over_receiver(passages)[0].values())
    seabed = Seabed((settings.earth.seabed_conductivity or 1.0,))
    model = seabed if options.weights == "inverse-square" else None
    return _evidence([gamma_heading(used, kind, bin_edges(options), model) for kind in "EH"])


def _over_receiver(passages: Sequence[Passage]) -> tuple[dict[int, Passage], ReceiverFlag]:
    """Return, by number, the passages for which Γ sums hold, or else the nearest and a flag."""
    numbers = sorted(range(len(passages)), key=lambda n: passages[n].crossline_distance)
    on_line = [n for n in numbers if passages[n].crossline_distance <= _ON_LINE]
    flags = ReceiverFlag(0) if on_line else ReceiverFlag.OFF_LINE
    return {n: passages[n] for n in on_line or numbers[:1]}, flags


def _from_gamma(
    passages: Sequence[Passage],
    kind: str,
    options: OrientationSettings,
    seabed: Seabed,
    layered: bool,
    xp: Any,
) -> Heading:
    used, flags = _over_receiver(passages)
    model = seabed if options.weights == "inverse-square" else None
    gamma = best = gamma_heading(list(used.values()), kind, bin_edges(options), model, xp)
    if np.isnan(gamma.heading):
        best = gamma_heading(list(used.values()), kind, _SHORT_TOW_EDGES, model, xp)
    table = seabed if layered else None
    compared = {
        name: compare_with_table(passage, kind, best.heading, table)
        for name, passage in used.items()
    }
    checks = {name: check for name, check in compared.items() if check}
    if not checks:
        return Heading(gamma, np.nan, np.nan, {}, flags)
    nearest = min(checks.values(), key=lambda check: check.distance)
    if nearest.distance > _POLARITY_OFFSET or nearest.misfit > 30:
        flags |= ReceiverFlag.DOUBTFUL_POLARITY
    delays = {n: check.delay for n, check in checks.items() if check.flipped == nearest.flipped}
    return Heading(
        gamma, float(wrap_heading(best.heading + 180 * nearest.flipped)), best.error, delays, flags
    )


def _refine_by_fit(
    found: Heading, passages: Sequence[Passage], kind: str, options: OrientationSettings
) -> None:
    trusted = not found.flags and not np.isnan(found.value)
    offsets = (options.fit_min_offset, options.fit_max_offset)
    fit = fit_heading(passages, kind, offsets, (found.value, found.delays) if trusted else None)
    if fit is None or fit.misfit > _WORST_FIT:
        found.flags |= ReceiverFlag.FIT_FAILED
        return
    found.flags = ReceiverFlag.DOUBTFUL_POLARITY if fit.doubtful else ReceiverFlag(0)
    if trusted:
        feathering = max(
            np.abs(angle_difference(p.antenna_heading, p.course)).mean() for p in passages
        )
        if (
            abs(angle_difference(fit.heading, found.value, 180))
            > options.tolerance + 2 * feathering
        ):
            found.flags |= ReceiverFlag.GAMMA_DISAGREES
        if abs(angle_difference(fit.heading, found.value)) > 90:
            found.flags |= ReceiverFlag.DOUBTFUL_POLARITY
    found.value = fit.heading
    found.error = fit.error
    found.fit = fit
