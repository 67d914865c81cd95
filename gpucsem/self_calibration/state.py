"""What is known of one receiver while it is being fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucsem.data.estimates import Plane
from gpucsem.data.water import Water
from gpucsem.earth import wire
from gpucsem.self_calibration.passages import Passages
from gpucsem.self_calibration.scene import Scene
from gpucsem.self_calibration.sensors import channel_directions, frame_axes, tilt_at
from gpucsem.self_calibration.unknowns import (
    ALONE,
    TOGETHER,
    Belief,
    Change,
    E,
    H,
    Own,
    Shared,
    Stage,
    shared_indices,
)

_LEAST_HEIGHT = 1.5
_LONGEST_STEPS = ((Own.EARTH, 1.0), (Own.GAIN, 1.0), (Own.SKEW, 0.3), (Own.DROOP, 0.2))
_STAGES = [*ALONE, *TOGETHER]
# The longest step of log conductivity grows while the earth keeps its way, and falls if it swings.
_ONWARD, _BACK, _GROWTH, _FALL = 0.5, -0.3, 1.5, 0.5


@dataclass
class ReceiverFit:
    """One receiver's data, unknowns, and the choices that no derivative can make.

    Attributes
    ----------
    plane : Plane
        Of the seabed. The passages' geometry and the model's fields are in its axes.
    depth : float
        As stated, in m.
    clock_time : float
        The Unix time to which the clock's offset refers.
    own, centre : (Own.COUNT + 5 n_passage,)
        The unknowns, and what `own_prior` expects of them.
    shared : (5 + 8 n_passage,)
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
    progress : int
        Which of the stages of `ALONE`, and then of `TOGETHER`, it has reached.
    earth_step, last_step : float, and (11,)
        About the longest step in log conductivity, and the last that was taken. Thin layers trade
        along a curved valley, across which undamped steps would swing ever wider.
    """

    scene: Scene
    passages: Passages
    plane: Plane
    depth: float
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
    progress: int
    earth_step: float
    last_step: np.ndarray

    def copy(self, **changes: Any) -> "ReceiverFit":
        arrays: dict[str, Any] = {
            name: value.copy()
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays | changes)

    def on(self, passages: Passages, shared: np.ndarray) -> "ReceiverFit":
        """Return the same receiver, without any changes, on other passages with these unknowns."""
        n_passage = len(passages.tow)
        return self.copy(
            passages=passages,
            own=np.append(self.own[: Own.COUNT], np.zeros(Change.COUNT * n_passage)),
            shared=shared,
            opposed=np.zeros(n_passage, bool),
            robust=np.ones(passages.field.shape[:-1]),
        )

    @property
    def stage(self) -> Stage:
        return _STAGES[self.progress]

    @property
    def is_at_last_stage(self) -> bool:
        """Of the fit alone, or of that together."""
        return self.stage in (ALONE[-1], TOGETHER[-1])

    @property
    def damping(self) -> np.ndarray:
        """What Levenberg's method adds to the normal matrix of the own unknowns."""
        diagonal = np.zeros(len(self.own))
        diagonal[Own.EARTH] = self.earth_step**-2
        return np.diag(diagonal)

    @property
    def water(self) -> Water:
        return self.scene.fitted_water(self.shared)

    @property
    def changes(self) -> np.ndarray:
        """A view of the unknowns of `Change`, (n_passage, 5)."""
        return self.own[Own.CHANGES].reshape(-1, Change.COUNT)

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
        """The shared unknowns as (n_passage, 13)."""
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
        """Add a step to the own unknowns, shortened where the model is far from linear.

        The fit then goes on to its next stage, unless this is the last.
        """
        step = step.copy()
        for part, longest in _LONGEST_STEPS:
            step[part] *= longest / max(longest, np.abs(step[part]).max())
        self.own = self.own + step

        onward = step[Own.EARTH] @ self.last_step
        lengths = np.linalg.norm(step[Own.EARTH]) * np.linalg.norm(self.last_step)
        if onward > _ONWARD * lengths:
            self.earth_step = min(_GROWTH * self.earth_step, 1.0)
        elif onward < _BACK * lengths and (self.is_at_last_stage or self.stage.strict):
            self.earth_step *= _FALL
        self.last_step = step[Own.EARTH]
        self.progress += not self.is_at_last_stage

    @property
    def shifts(self) -> np.ndarray:
        """How far north, east and up from the receiver the antenna's ends move, (3, n_passage)."""
        shared = self.by_passage.T
        cos, sin = np.cos(self.passages.course), np.sin(self.passages.course)
        forward, starboard = shared[Shared.LAYBACK], shared[Shared.CROSSLINE]
        north = forward * cos - starboard * sin - self.own[Own.NORTH]
        east = forward * sin + starboard * cos - self.own[Own.EAST]
        over_slope = self.plane.north * north + self.plane.east * east
        return np.array([north, east, self.depth_shift - shared[Shared.DEPTH] + over_slope])

    def geometry(self) -> np.ndarray:
        """Return the antenna's fitted geometry, (n_passage, n_stack, 9)."""
        geometry = self.passages.geometry.copy()
        shared = self.by_passage.T[..., None]
        north, east, up = self.shifts[..., None]
        geometry[..., wire.NORTH] += north
        geometry[..., wire.EAST] += east
        height = geometry[..., wire.HEIGHT] + up - wire.MEAN_SAG * shared[Shared.SAG]
        geometry[..., wire.HEIGHT] = np.maximum(height, _LEAST_HEIGHT)
        geometry[..., wire.SAG] = shared[Shared.SAG]
        geometry[..., wire.HEADING] += shared[Shared.HEADING]
        geometry[..., wire.DIP] += shared[Shared.DIP]
        return geometry

    @property
    def to_plane(self) -> np.ndarray:
        """The matrices (n_passage, 3, 3) that turn `directions`, and take them to the plane."""
        return frame_axes(self.changes[:, Change.TURN], 0.0, 0.0) @ self.plane.axes.T

    def directions(self, own: np.ndarray | None = None) -> np.ndarray:
        """Return the channels' unit vectors (..., 6, 3) in level axes, for these unknowns."""
        own = self.own if own is None else own
        frame = frame_axes(own[..., Own.HEADING], own[..., Own.PITCH], own[..., Own.ROLL])
        skew = own[..., Own.SKEW].copy()
        skew[..., 3 * self.follower : 3 * self.follower + 2] += own[..., Own.TURN, None]
        return channel_directions(frame, self.azimuth, skew, own[..., Own.DROOP])

    def tilt_at(self, heading: float) -> tuple[float, float]:
        """Return the pitch and roll of its frame, as it is described from another heading."""
        _, _, down = frame_axes(*self.own[[Own.HEADING, Own.PITCH, Own.ROLL]])
        return tilt_at(heading, down)

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the passages' `field` and `sigma`, less the fitted gains and delays."""
        shared = self.by_passage
        log_gain = self.own[Own.GAIN] + shared[:, [Shared.GAIN]]
        log_gain[:, Change.CHANNELS] += self.changes[:, Change.GAINS]
        gain = np.exp(log_gain).reshape(-1, 1, 1, 2, 3)
        delay = self.own[Own.CLOCK] + self.own[Own.DRIFT] * self.elapsed + shared[:, [Shared.LAG]]
        by_field = delay[..., None] + self.own[Own.DELAY] * (np.arange(2) == self.follower)
        cycles = self.passages.frequency[:, None, :, None] * by_field[:, :, None]
        field = self.passages.field * np.exp(-2j * np.pi * cycles)[..., None] / gain
        return field, self.passages.sigma / gain
