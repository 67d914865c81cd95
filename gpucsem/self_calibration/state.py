"""What is known of one receiver while it is being fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucsem.earth import wire
from gpucsem.self_calibration.passages import Passages
from gpucsem.self_calibration.sensors import channel_directions, frame_axes
from gpucsem.self_calibration.unknowns import Belief, E, H, Own, Shared, shared_indices

_LEAST_HEIGHT = 1.5
_LONGEST_STEPS = ((Own.EARTH, 1.0), (Own.GAIN, 1.0), (Own.SKEW, 0.3), (Own.DROOP, 0.2))


@dataclass
class ReceiverFit:
    """One receiver's data, unknowns, and the choices that no derivative can make.

    Attributes
    ----------
    depth, water : float
        The stated depth in m, and the water's stated conductivity in S/m.
    clock_time : float
        The Unix time to which the clock's offset refers.
    own, centre : (Own.COUNT,)
        The unknowns, and what `own_prior` expects of them.
    shared : (2 + 7 n_passage,)
        This receiver's copy of the survey's unknowns, and then of each passage's tow.
    azimuth : (6,)
        Where the channels point by their wiring; see `NOMINAL_AZIMUTH`.
    used : bool (2, 3)
        The channels that are fitted.
    trusted, unequal, turned
        See `Belief`.
    ambiguous : bool
        Whether another wiring, with another heading, explains the data as well.
    opposed : bool (n_passage,)
        The passages whose polarity is against the rest, which are given no weight.
    robust : (n_passage, n_stack, n_frequency, 2)
        The factors on the weights that keep outliers from counting.
    stated_heading, stated_heading_error, is_timed
        See `Belief`.
    """

    passages: Passages
    depth: float
    water: float
    clock_time: float
    own: np.ndarray
    centre: np.ndarray
    shared: np.ndarray
    azimuth: np.ndarray
    used: np.ndarray
    trusted: np.ndarray
    unequal: np.ndarray
    turned: bool
    ambiguous: bool
    opposed: np.ndarray
    robust: np.ndarray
    stated_heading: float
    stated_heading_error: float
    is_timed: bool

    def copy(self, **changes: Any) -> "ReceiverFit":
        arrays: dict[str, Any] = {
            name: value.copy()
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays | changes)

    @property
    def belief(self) -> Belief:
        stated = (self.stated_heading, self.stated_heading_error, self.is_timed)
        return Belief(self.trusted, self.unequal, self.turned, *stated)

    @property
    def has_stated_heading(self) -> bool:
        return bool(np.isfinite(self.stated_heading))

    @property
    def field_headings(self) -> np.ndarray:
        """Of E and of H, without their channels' skews."""
        return self.own[Own.HEADING] + self.own[Own.TURN] * (np.arange(2) == self.follower)

    @property
    def follower(self) -> int:
        """The field that `Own.TURN` and `Own.DELAY` belong to."""
        return H if self.trusted[E] else E

    @property
    def by_passage(self) -> np.ndarray:
        """The shared unknowns as (n_passage, 9)."""
        return self.shared[shared_indices(np.arange(len(self.passages.tow)))]

    @property
    def depth_shift(self) -> float:
        return float(self.own[Own.DEPTH] + self.shared[Shared.SEABED])

    @property
    def elapsed(self) -> np.ndarray:
        """Seconds since `clock_time`, (n_passage, n_stack)."""
        return np.nan_to_num(self.passages.time - self.clock_time)

    @property
    def passage_times(self) -> np.ndarray:
        """`elapsed` at each passage's nearest stack."""
        offset = self.passages.offset
        return self.elapsed[np.arange(len(offset)), offset.argmin(axis=1)]

    def move(self, step: np.ndarray) -> None:
        """Add a step to the own unknowns, shortened where the model is far from linear."""
        step = step.copy()
        for part, longest in _LONGEST_STEPS:
            step[part] *= longest / max(longest, np.abs(step[part]).max())
        self.own = self.own + step

    def geometry(self) -> np.ndarray:
        """Return the antenna's fitted geometry, (n_passage, n_stack, 8)."""
        geometry = self.passages.geometry.copy()
        shared = self.by_passage.T[..., None]
        cos = np.cos(self.passages.course)[:, None]
        sin = np.sin(self.passages.course)[:, None]
        forward, starboard = shared[Shared.LAYBACK], shared[Shared.CROSSLINE]
        geometry[..., wire.NORTH] += forward * cos - starboard * sin - self.own[Own.NORTH]
        geometry[..., wire.EAST] += forward * sin + starboard * cos - self.own[Own.EAST]
        height = geometry[..., wire.HEIGHT] + self.depth_shift - shared[Shared.DEPTH]
        geometry[..., wire.HEIGHT] = np.maximum(height, _LEAST_HEIGHT)
        geometry[..., wire.HEADING] += shared[Shared.HEADING]
        geometry[..., wire.DIP] += shared[Shared.DIP]
        return geometry

    def directions(self, own: np.ndarray | None = None) -> np.ndarray:
        """Return the channels' unit vectors (..., 6, 3), for these unknowns or the present ones."""
        own = self.own if own is None else own
        frame = frame_axes(own[..., Own.HEADING], own[..., Own.PITCH], own[..., Own.ROLL])
        skew = own[..., Own.SKEW].copy()
        skew[..., 3 * self.follower : 3 * self.follower + 2] += own[..., Own.TURN, None]
        return channel_directions(frame, self.azimuth, skew, own[..., Own.DROOP])

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the passages' `field` and `sigma`, less the fitted gains and delays."""
        shared = self.by_passage
        log_gain = self.own[Own.GAIN].reshape(2, 3) + shared[:, Shared.GAIN, None, None]
        gain = np.exp(log_gain)[:, None, None]
        delay = self.own[Own.CLOCK] + self.own[Own.DRIFT] * self.elapsed + shared[:, [Shared.LAG]]
        by_field = delay[..., None] + self.own[Own.DELAY] * (np.arange(2) == self.follower)
        cycles = self.passages.frequency[:, None, :, None] * by_field[:, :, None]
        field = self.passages.field * np.exp(-2j * np.pi * cycles)[..., None] / gain
        return field, self.passages.sigma / gain
