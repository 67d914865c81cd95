"""A first guess for each receiver, from half-spaces at the stated geometry."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucsem.data.estimates import UNKNOWN, Plane, Stated
from gpucsem.orientation.zero_offset import fundamental
from gpucsem.self_calibration.misfit import has_signal
from gpucsem.self_calibration.model import predict
from gpucsem.self_calibration.passages import FEWEST_DATA, Passages
from gpucsem.self_calibration.scene import Scene
from gpucsem.self_calibration.sensors import NOMINAL_AZIMUTH
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.unknowns import Change, E, H, Own, Shared, half_space, shared_indices

_HALF_SPACES = (2.0, 0.8, 0.25, 0.05)  # S/m
_OPPOSED = -0.5  # the correlation with all passages below which one has the wrong polarity
_MATCHED = 1200.0  # m beyond the nearest stack, over which data are matched with a half-space
_COMPARED = 400.0  # m likewise, over which their amplitudes are compared with its
_NEAR_TOW = 600.0  # m, within which a half-space gives amplitudes to well within a factor of two
_GROSS, _GROSS_FROM_AFAR = 1.8, 10.0  # factors of amplitude that are taken for a gain at once


def blank_fit(
    scene: Scene, passages: Passages, plane: Plane, depth: float, stated: Stated
) -> ReceiverFit | None:
    """Return a fit with nothing known yet, or None if neither field has signal in x and y."""
    usable = has_signal(passages.field, passages.sigma).sum(axis=(0, 1, 2)) >= FEWEST_DATA
    if not usable.any():
        return None
    times = passages.time[np.arange(len(passages.tow)), passages.offset.argmin(axis=1)]
    times = times[np.isfinite(times)]
    heading = stated.heading or UNKNOWN
    unknowns = np.zeros(Own.COUNT + Change.COUNT * len(passages.tow))
    return ReceiverFit(
        scene=scene,
        passages=passages,
        plane=plane,
        depth=depth,
        clock_time=float(times.min() + times.max()) / 2 if times.size else np.nan,
        own=unknowns,
        centre=unknowns.copy(),
        shared=np.zeros(Shared.OF_SURVEY + Shared.OF_TOW * len(passages.tow)),
        azimuth=NOMINAL_AZIMUTH.copy(),
        used=usable[:, None] & np.array([True, True, False]),
        trusted=usable,
        unequal=np.zeros(2, bool),
        turned=bool(usable.all()),
        ambiguous=False,
        opposed=np.zeros(len(passages.tow), bool),
        robust=np.ones(passages.field.shape[:-1]),
        stated_heading=np.radians(heading.value),
        stated_heading_error=np.radians(heading.error),
        is_timed=stated.clock_offset is not None,
        progress=0,
        earth_step=1.0,
        last_step=np.zeros(Own.EARTH.stop),
    )


@dataclass(frozen=True)
class Match:
    """Sums over a receiver's near data, each scaled to unit size, by (field, x or y, axis).

    `cross` is of the channels times the model's north and east, and `power` (field, axis, axis) is
    of those two times each other.
    """

    cross: np.ndarray
    power: np.ndarray

    def heading(self, kind: int, azimuth: np.ndarray) -> float:
        """Return the heading that best suits a field whose x and y are wired to these azimuths."""
        pointing = self.cross[kind] @ [1, 1j]
        return float(np.angle((pointing * np.exp(-1j * azimuth)).sum()))

    def gains(self, kind: int, azimuth: np.ndarray) -> np.ndarray:
        """Return the log gains of channels that point to these azimuths from north.

        A channel that lies across the field tells little, and is given 0, as is a gain near 1.
        """
        directions = np.stack([np.cos(azimuth), np.sin(azimuth)], axis=1)
        power = ((directions @ self.power[kind]) * directions).sum(axis=1)
        gain = np.abs((self.cross[kind] * directions).sum(axis=1)) / np.maximum(power, 1e-300)
        log_gain = np.log(np.maximum(gain, 1e-300))
        telling = (power > 0.02 * np.trace(self.power[kind])) | (gain > 10)
        return np.where(telling & (np.abs(log_gain) > np.log(_GROSS)), log_gain, 0.0)


def first_guess(fits: Sequence[ReceiverFit], xp: Any) -> list[Match]:
    """Set each receiver's earth, clock, headings and gross gains, as if it were soundly wired."""
    trials = []
    for fit in fits:
        for conductivity in _HALF_SPACES:
            trials.append(fit.copy())
            trials[-1].own[Own.EARTH] = half_space(conductivity)
    fields = predict(trials, xp, n_layer=1)
    count = len(_HALF_SPACES)
    return [_guess(fit, fields[count * n : count * (n + 1)]) for n, fit in enumerate(fits)]


def _guess(fit: ReceiverFit, by_half_space: list[np.ndarray]) -> Match:
    passages = fit.passages
    data, offset = passages.field[..., :2], passages.offset
    strong = has_signal(passages.field, passages.sigma) & fit.trusted
    matched = _nearest_data(strong, offset, _MATCHED)

    # With odd harmonics a flip looks like half a period, so the clock is within a quarter.
    base = min(fundamental(frequency) for frequency in passages.frequency)
    count = min(32 * round(passages.frequency.max() / base), 2000) + 1
    delays = np.linspace(-0.25, 0.25, count) / base
    undelay = np.exp(-2j * np.pi * passages.frequency[..., None] * delays)
    # p is the passage, s the stack, f the frequency, k is E or H, and c the channel or the axis.
    unit_data = np.einsum("psfkc->pfkcs", _unit(data, matched))
    scores, crosses = [], []
    for fields in by_half_space:
        cross = unit_data @ np.einsum("psfkc->pfksc", _unit(fields[..., :2], matched).conj())
        crosses.append(cross)
        by_delay = (undelay.reshape(-1, count).T @ cross.reshape(-1, 8)).real
        # The size of each field's matrix does not depend on its heading or its wiring.
        scores.append(np.linalg.norm(by_delay.reshape(count, 2, 4), axis=-1).sum(axis=-1))
    best, at = np.unravel_index(np.argmax(scores), np.shape(scores))
    fit.own[Own.EARTH] = half_space(_HALF_SPACES[best])
    fit.own[Own.CLOCK] = delays[at]

    by_passage = np.einsum("pf,pfkca->pkca", undelay[..., at], crosses[best]).real
    by_passage, whole = by_passage.reshape(-1, 8), by_passage.sum(axis=0).ravel()
    lengths = np.linalg.norm(by_passage, axis=1) * np.linalg.norm(whole)
    fit.opposed = by_passage @ whole < _OPPOSED * lengths
    matched[fit.opposed] = False

    fields = by_half_space[best][..., :2]
    _guess_gains(fit, fields, strong)
    size = np.linalg.norm(fields, axis=-1, keepdims=True)
    scaled = fit.data()[0][..., :2] * np.exp(fit.own[Own.GAIN].reshape(2, 3)[:, :2])
    scaled = np.divide(
        scaled, size, out=np.zeros_like(scaled), where=matched[..., None] & (size > 0)
    )
    # No one stack, such as that under an electrode, may outweigh the rest.
    length = np.linalg.norm(scaled, axis=-1, keepdims=True) / np.exp(fit.own[Own.GAIN][::3, None])
    unit_model = _unit(fields, matched)
    weighted = (unit_model / np.maximum(length / 3, 1)).conj()
    match = Match(
        np.einsum("psfkc,psfka->kca", scaled, weighted).real,
        np.einsum("psfkc,psfka->kca", unit_model, weighted).real,
    )
    headings = [match.heading(kind, NOMINAL_AZIMUTH[:2]) for kind in (E, H)]
    fit.own[Own.HEADING] = headings[1 - fit.follower]
    fit.own[Own.TURN] = fit.turned * (headings[H] - headings[E])
    fit.centre = fit.own.copy()
    return match


def _nearest_data(strong: np.ndarray, offset: np.ndarray, reach: float) -> np.ndarray:
    """Keep the `strong` data (..., frequency, E or H) within `reach` m of the nearest one.

    A field that has none there, as when it is muted near the antenna, gets its own nearest.
    """
    distance = np.where(strong, offset[..., None, None], np.inf)
    by_field = distance.reshape(-1, 2).min(axis=0)
    nearest = np.where(by_field < by_field.min() + reach, by_field.min(), by_field)
    return distance < nearest + reach


def _unit(vectors: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.divide(
        vectors, size, out=np.zeros_like(vectors), where=wanted[..., None] & (size > 0)
    )


def _guess_gains(fit: ReceiverFit, fields: np.ndarray, strong: np.ndarray) -> None:
    """Take amplitudes far from the model's for gains: the nearest passage's are the channels'."""
    passages = fit.passages
    ratios, limits = np.full((2, len(passages.tow), 2), np.nan)
    sizes = [np.linalg.norm(values[..., :2], axis=-1) for values in (passages.field, fields)]
    for passage, offset in enumerate(passages.offset):
        compared = _nearest_data(strong[passage], offset, _COMPARED)
        for kind in (E, H):
            chosen = compared[..., kind]
            if chosen.any():
                is_near = offset[chosen.any(axis=1)].min() < _NEAR_TOW
                limits[passage, kind] = np.log(_GROSS if is_near else _GROSS_FROM_AFAR)
                data, model = (size[passage, ..., kind][chosen] for size in sizes)
                ratios[passage, kind] = np.log(np.median(data / model))

    gains = np.zeros(2)
    for kind in np.flatnonzero(fit.trusted).tolist():
        first = np.isfinite(ratios[:, kind]).argmax()
        if abs(ratios[first, kind]) > limits[first, kind]:
            gains[kind] = ratios[first, kind]
    fit.own[Own.GAIN] = np.repeat(gains, 3)
    at = shared_indices(np.arange(len(ratios)))[:, Shared.GAIN]
    for passage, left in enumerate(ratios[1:] - gains, 1):
        if np.isfinite(left).any() and not (np.abs(left) <= limits[passage]).any():
            fit.shared[at[passage]] = np.nanmean(left)
