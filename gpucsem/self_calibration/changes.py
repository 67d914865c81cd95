"""How a receiver differs on each passage from the state that was fitted."""

from dataclasses import dataclass

import numpy as np

from gpucsem.earth import wire
from gpucsem.self_calibration import verdicts
from gpucsem.self_calibration.misfit import NEAR, Comparison
from gpucsem.self_calibration.passages import FEWEST_DATA
from gpucsem.self_calibration.state import ReceiverFit

_FLOOR, _WANDER = 0.02, 4.0  # a datum's error: a share of the field, and m of the antenna's place
_RIDGE = 1e-3  # of the model's power, which settles a direction that a passage does not show
_REWEIGHTINGS = 2


@dataclass(frozen=True)
class Changes:
    """Over (passage, E or H), and NaN where a field could not be compared.

    `turn` is the receiver's, clockwise in degrees, and `gain` is recorded over expected.
    """

    turn: np.ndarray
    gain: np.ndarray
    is_changed: np.ndarray


def passage_changes(fit: ReceiverFit, fields: np.ndarray) -> Changes:
    """Regress each passage's x and y on those of the model's `fields`, by a real matrix."""
    compared = Comparison(fit, fields)
    geometry = fit.geometry()
    beyond = (
        np.hypot(geometry[..., wire.NORTH], geometry[..., wire.EAST])
        - geometry[..., wire.LENGTH] / 2
    )
    gap = np.hypot(geometry[..., wire.HEIGHT], np.maximum(beyond, 0))
    found = np.full((5, len(gap), 2), np.nan)
    for passage, kind in np.ndindex(found.shape[1:]):
        strong, offset = compared.strong[passage, ..., kind], compared.offset[passage]
        nearest = offset[strong.any(axis=1)].min(initial=np.inf)
        chosen = strong & (offset < nearest + NEAR)[:, None]
        if chosen.sum() < FEWEST_DATA or not fit.trusted[kind]:
            continue
        size = np.linalg.norm(fields[passage, ..., kind, :][chosen], axis=-1, keepdims=True)
        model, data = (
            a[passage, ..., kind, :][chosen] / size for a in (compared.model, compared.data)
        )
        error = np.hypot(_FLOOR, _WANDER / gap[passage, np.nonzero(chosen)[0]])
        changed = _by_real_matrix(
            model, data, np.hypot(error, np.sqrt(compared.noise[passage, ..., kind][chosen]))
        )
        # A channel's own direction, as wiring may have mirrored the pair.
        x, y = fit.directions()[3 * kind : 3 * kind + 2]
        crossed = (model[:, 1].conj() * changed[:, 0] - model[:, 0].conj() * changed[:, 1]).real
        turn = np.arctan2(np.sign(np.cross(x, y)[2]) * crossed.sum(), np.vdot(model, changed).real)
        gain = np.linalg.norm(changed) / np.linalg.norm(model)
        sizes = np.median(np.linalg.norm([changed - model, data - changed, model], axis=-1), axis=1)
        change, rest = sizes[:2] / sizes[2]
        found[:, passage, kind] = np.degrees(turn), gain, change, rest, nearest
    return Changes(found[0], found[1], verdicts.has_changed(*found[2:]))


def _by_real_matrix(model: np.ndarray, data: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the model (n, 2) times the real matrix that best gives the data, robustly."""
    weights = error**-2
    for _ in range(_REWEIGHTINGS):
        weighted = model.conj().T * weights
        power = (weighted @ model).real
        ridge = _RIDGE * np.trace(power) * np.eye(2)
        changed = model + model @ np.linalg.solve(power + ridge, (weighted @ (data - model)).real)
        weights = 1 / (error**2 + np.linalg.norm(data - changed, axis=1) ** 2)
    return changed
