"""How well a model explains a receiver's data, in terms that a geophysicist would quote."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucsem.self_calibration.model import predict, seen_by
from gpucsem.self_calibration.sensors import NOMINAL_AZIMUTH
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.unknowns import Own

SIGNAL_TO_NOISE = 4.0
NEAR = 1000.0
"""In m beyond the nearest stack, over which a misfit is taken."""
_AS_NEAR, _UNDER_ANTENNA = 400.0, 200.0  # m likewise, for a passage to count and for the phase


def has_signal(field: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Tell where x and y together stand clear of their noise. The last axis is x, y and z."""
    power = (np.abs(field[..., :2]) ** 2).sum(axis=-1)
    noise = 2 * (sigma[..., :2] ** 2).sum(-1)
    return power > SIGNAL_TO_NOISE**2 * noise


class Comparison:
    """A receiver's horizontal channels beside a model's `fields`, as `predict` gives them."""

    def __init__(self, fit: ReceiverFit, fields: np.ndarray) -> None:
        data, sigma = fit.data()
        self.offset = fit.passages.offset
        self.opposed = fit.opposed
        self.strong = has_signal(data, sigma) & fit.used[:, 0]
        self.model = seen_by(fit, fields)[..., :2]
        self.data = data[..., :2]
        size = 0.5 * ((np.abs(fields) ** 2).sum(axis=-1) + (np.abs(self.data) ** 2).sum(axis=-1))
        size = np.where(self.strong, size, np.nan)
        self.relative = (np.abs(self.model - self.data) ** 2).sum(axis=-1) / size
        self.noise = 2 * (sigma[..., :2] ** 2).sum(axis=-1) / size

    def _nearest(self, kind: int, beyond: float) -> np.ndarray:
        """Return the strong data (passage, stack, frequency) up to `beyond` the nearest of them."""
        strong = self.strong[..., kind] & ~self.opposed[:, None, None]
        nearest = self.offset[strong.any(axis=-1)].min(initial=np.inf)
        return strong & (self.offset < nearest + beyond)[..., None]

    def by_passage(self) -> np.ndarray:
        """Return the median residual over the field's size, less the noise's part: (n_passage, 2).

        A fault that spoils only a part of a tow escapes the median. So the misfit is at least a
        third of the residual that four data in five stay under.
        """
        found = np.full((len(self.offset), 2), np.nan)
        for passage, kind in np.argwhere(self.strong.any(axis=(1, 2))).tolist():
            strong = self.strong[passage, ..., kind]
            offset = self.offset[passage]
            chosen = strong & (offset < offset[strong.any(axis=1)].min() + NEAR)[:, None]
            relative = np.sort(self.relative[passage, ..., kind][chosen])
            noise = np.sort(self.noise[passage, ..., kind][chosen])
            middle, high = len(noise) // 2, len(noise) * 4 // 5
            squares = relative[middle] - noise[middle], relative[high] / 9 - noise[high]
            found[passage, kind] = np.sqrt(max(*squares, 0.0))
        return found

    def misfit(self) -> np.ndarray:
        """Return, for E and H, the median misfit of the passages about as near as the nearest."""
        found = np.full(2, np.nan)
        by_passage = self.by_passage()
        for kind in range(2):
            near = self._nearest(kind, _AS_NEAR).any(axis=(1, 2))
            if near.any():
                found[kind] = np.sort(by_passage[near, kind])[(near.sum() - 1) // 2]
        return found

    def phase_misfit(self) -> np.ndarray:
        """Return, for E and H, the RMS over frequency of the nearest stacks' phase, in degrees."""
        found = np.full(2, np.nan)
        products = (self.data * self.model.conj()).sum(axis=-1)
        for kind in range(2):
            chosen = self._nearest(kind, _UNDER_ANTENNA)
            if chosen.any():
                sums = (products[..., kind] * chosen).sum(axis=(0, 1))[chosen.any(axis=(0, 1))]
                found[kind] = np.sqrt(np.mean(np.angle(sums, deg=True) ** 2))
        return found


@dataclass(frozen=True)
class Misfits:
    """Of E and H: as in `Comparison`, with the calibration and without it, and for each passage."""

    after: np.ndarray
    before: np.ndarray
    phase: np.ndarray
    by_passage: np.ndarray


def uncorrected(fit: ReceiverFit) -> ReceiverFit:
    """Return a fit with its earth, heading and clock alone."""
    bare = fit.copy(azimuth=NOMINAL_AZIMUTH, shared=0 * fit.shared)
    bare.own[[Own.NORTH, Own.EAST, Own.DEPTH, Own.DELAY]] = 0.0
    bare.own[Own.PITCH :] = 0.0
    return bare


def measure_misfits(
    fits: Sequence[ReceiverFit], fields: Sequence[np.ndarray], xp: Any
) -> list[Misfits]:
    """Compare the data with the fitted model's `fields`, and with the `uncorrected` one."""
    bare = [uncorrected(fit) for fit in fits]
    stated = [Comparison(*pair).misfit() for pair in zip(bare, predict(bare, xp), strict=True)]
    misfits = []
    for fit, modelled, before in zip(fits, fields, stated, strict=True):
        fitted = Comparison(fit, modelled)
        misfits.append(Misfits(fitted.misfit(), before, fitted.phase_misfit(), fitted.by_passage()))
    return misfits
