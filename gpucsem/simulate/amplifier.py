"""An amplifier that overloads, and the filter and converter behind it."""

import numpy as np
from scipy.signal import firwin

from gpucsem.simulate.scenario import LoggerModel

_TAPS = 31
_LOST_GAIN = 0.5  # just after an overload


class Amplifier:
    """Of one channel. `limit` and the sensor's `white` noise are in its unit, and `rate` in Hz."""

    def __init__(
        self, model: LoggerModel, limit: float, white: float, rate: float, seed: list[int]
    ) -> None:
        self.model, self.limit, self.rate = model, limit, rate
        self.noise = model.converter_noise * white
        self.random = np.random.default_rng(seed)
        self.overloaded_at = -np.inf

    def __call__(self, time: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return what is recorded of a block of samples. Blocks come in order of `time`, in s."""
        model, recorded = self.model, np.clip(values, -self.limit, self.limit)
        if model.limit == "soft" and np.isfinite(self.limit):
            recorded = self.limit * np.tanh(values / self.limit)
        if model.recovery:
            overloads = np.where(np.abs(values) > self.limit, time, self.overloaded_at)
            latest = np.maximum.accumulate(overloads)
            self.overloaded_at = latest[-1]
            recorded *= 1 - _LOST_GAIN * np.exp((latest - time) / model.recovery)
        if model.anti_alias:
            # The filter counts as calibrated, so it shows only in what the limit has cut off.
            taps = firwin(_TAPS, model.anti_alias, fs=self.rate)
            recorded = values + np.convolve(recorded - values, taps)[_TAPS // 2 :][: len(values)]
        if self.noise:
            recorded += self.noise * self.random.standard_normal(len(values))
        return recorded
