"""Whether a poor fit of the mode "line" is the receiver's doing, or the earth's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpucsem.rounding import percent

NEIGHBOURS = 4
"""The receivers of its line that a poor one is compared with."""
_POOR_MISFIT, _POOR_GAIN = 1.5, 0.1  # judgements: the real line stays within 1.2 and 0.08
_HOPELESS = 4.0  # times those, beyond which no wider error makes up for a fit
_SHARING = 2  # neighbours, as two faulty receivers may lie side by side


@dataclass(frozen=True)
class FitQuality:
    """Arrays over (passage, frequency). `gain` is the further of E's and H's from 1, less 1."""

    misfit: np.ndarray
    gain: np.ndarray
    converged: np.ndarray

    @classmethod
    def of(cls, found: Mapping[str, np.ndarray]) -> Self:
        gain = np.maximum(np.abs(found["gain_e"] - 1), np.abs(found["gain_h"] - 1))
        return cls(found["passage_misfit"], gain, found["converged"])

    @property
    def _badness(self) -> np.ndarray:
        return np.maximum(self.misfit / _POOR_MISFIT, self.gain / _POOR_GAIN)

    @property
    def is_poor(self) -> np.ndarray:
        return self._badness > 1

    def is_sound(self, neighbours: np.ndarray) -> np.ndarray:
        """Tell which fits are good, or as poor as those of their `neighbours` (passage, passage).

        An instrument fails alone. A body that the layered model cannot follow spoils the fits of
        all receivers over it, and their gains take up a part of it.
        """
        is_shared = neighbours.astype(int) @ self.is_poor >= _SHARING
        return self.converged & (self._badness <= np.where(is_shared, _HOPELESS, 1))

    def widened(self, variance: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Return the variance (passage, frequency, ...) of values, with what a poor fit adds."""
        axes = (..., *[None] * (variance.ndim - 2))
        poor = variance * np.maximum(self.misfit, 1)[axes] ** 2
        poor += (self.gain[axes] * np.abs(value)) ** 2
        return np.where(self.is_poor[axes], poor, variance)

    def described(self, where: np.ndarray) -> str:
        """Give the numbers for which some fits are not good."""
        misfit, gain = self.misfit[where].max(), self.gain[where].max()
        causes = {
            f"the misfit is up to {misfit:.1f}": misfit > _POOR_MISFIT,
            f"a gain is up to {percent(gain)} off": gain > _POOR_GAIN,
            "the fit did not converge": not self.converged[where].all(),
        }
        return ", or ".join(cause for cause, holds in causes.items() if holds)
