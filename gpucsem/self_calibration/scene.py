"""What all fits of a survey share and never change: its scale, and the water that is stated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import skin_depth
from gpucsem.data.track import Track
from gpucsem.data.water import Water
from gpucsem.self_calibration.unknowns import COMMON_TOW_PRIOR, OWN_TOW_PRIOR, Shared

_THICKNESSES = np.array([3.5, 9.5, 24.0, 55.0, 105.0, 160.0, 250.0, 380.0, 600.0])

# The survey that has a scale of 1: in Hz, and in m.
_FREQUENCY, _LENGTH = 0.25, 250.0
# At the least, the fitted offsets hold so many antenna lengths, heights, and steps between stacks.
_REACH, _LENGTHS, _HEIGHTS, _STEPS = 1500.0, 3.0, 8.0, 12.0

# The water steps at these shares of the depth of these quantiles of the receivers.
_STEP_SHARES, _STEP_QUANTILES = np.array([0.25, 0.5, 0.8]), (0.1, 0.3, 0.6)
# Priors of log conductivity. Seas differ most near the surface, and hardly below the thermocline.
_WATER, _SURFACE_STEP, _DEEP_STEP, _THERMOCLINE = 0.05, 0.25, 0.02, 300.0
_LIKE_STEPS = 0.7  # the correlation of the steps, as a profile mostly runs one way
_AFTER_CAST = 0.25  # on those priors, as a cast is of another day and place
_SEABED = 5.0  # m, of all receivers' depths


@dataclass(frozen=True)
class Scene:
    """
    Attributes
    ----------
    scale : float
        Multiplies every length of the fit, which this package states for a scale of 1.
    water : Water
    seabed : float
        The receivers' median depth, in m.
    steps : (3,)
        The depths in m at which the fitted water may change.
    length, height : float
        Of the antenna, and its usual height above the seabed, in m.
    """

    scale: float
    water: Water
    seabed: float
    steps: np.ndarray
    length: float
    height: float

    @classmethod
    def of(
        cls, water: Water, depths: np.ndarray, tracks: Sequence[Track], lowest: Sequence[float]
    ) -> "Scene":
        """Take the receivers' `depths` in m, and each tow's track and `lowest` frequency in Hz."""
        seabed = float(np.median(depths))
        length = float(np.nanmedian([np.nanmedian(track.length) for track in tracks]))
        height = seabed - np.nanmedian([np.nanmedian(track.depth) for track in tracks])
        motions = [track.of_receiver(0).motion() for track in tracks]
        step = np.median([seconds * np.hypot(*velocity) for seconds, velocity in motions])
        scale = length_scale(float(np.median(lowest)), length, height, step)
        steps = _STEP_SHARES * np.quantile(depths, _STEP_QUANTILES)
        return cls(scale, water, seabed, steps.round(1), length, float(height))

    @property
    def thicknesses(self) -> np.ndarray:
        """Of the seabed's layers, in m. A half-space lies below."""
        return self.scale * _THICKNESSES

    def fitted_water(self, shared: np.ndarray) -> Water:
        """Return the water for some values of the shared unknowns."""
        stepped = self.water.stepped(self.steps, np.exp(shared[Shared.STEPS]))
        return stepped.times(float(np.exp(shared[Shared.WATER])))

    @property
    def survey_precision(self) -> np.ndarray:
        """The prior's inverse covariance, of the unknowns before `Shared.OF_SURVEY`.

        The stated conductivity may have been measured at the antenna or at the seabed. So it is
        expected of the mean between them.
        """
        trust = 1.0 if self.water.is_uniform else _AFTER_CAST
        steps = trust * (_DEEP_STEP + _SURFACE_STEP * np.exp(-self.steps / _THERMOCLINE))
        correlation = _LIKE_STEPS + (1 - _LIKE_STEPS) * np.eye(len(steps))
        precision = np.zeros((Shared.OF_SURVEY, Shared.OF_SURVEY))
        precision[Shared.STEPS, Shared.STEPS] = np.linalg.inv(np.outer(steps, steps) * correlation)
        precision[Shared.SEABED, Shared.SEABED] = _SEABED**-2
        above_steps = np.clip(1 - (self.seabed - self.steps) / np.fmax(self.height, 1.0), 0, 1)
        mean = np.append(1.0, above_steps) / (trust * _WATER)
        precision[Shared.SEA, Shared.SEA] += np.outer(mean, mean)
        return precision

    @property
    def tow_priors(self) -> tuple[np.ndarray, np.ndarray]:
        """`COMMON_TOW_PRIOR` and `OWN_TOW_PRIOR`, with the sag in m."""
        is_sag = np.arange(Shared.OF_SURVEY, Shared.COUNT) == Shared.SAG
        units = np.where(is_sag, max(self.length, 1.0), 1.0)
        return units * COMMON_TOW_PRIOR, units * OWN_TOW_PRIOR


def length_scale(frequency: float, length: float, height: float, step: float) -> float:
    """Return a survey's scale, from its lowest frequency in Hz and its antenna's sizes in m.

    It goes with the skin depth. But it grows past 1 only with the antenna, as geology does not
    recede when the frequency falls. And it leaves room for the antenna, its height above the
    seabed, and the `step` from one stack to the next.
    """
    of_field = skin_depth(frequency, 1.0) / skin_depth(_FREQUENCY, 1.0)
    for_track = min(np.nanmax([_HEIGHTS * height, _STEPS * step, 0.0]) / _REACH, 1.0)
    least = np.fmax(_LENGTHS * length / _REACH, for_track)
    return round(float(np.clip(of_field, least, np.fmax(length / _LENGTH, 1.0))), 3)
