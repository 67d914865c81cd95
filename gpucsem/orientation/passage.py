"""One receiver's view of one tow."""

from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import to_frame
from gpucsem.earth.layered import antenna_geometry

_SIGNAL_TO_NOISE = 4.0


@dataclass(frozen=True)
class Passage:
    """Horizontal responses in the receiver's frame, and the antenna's place for each.

    Attributes
    ----------
    field, sigma : arrays, (n_source, n_frequency, 4)
        Ex, Ey, Hx and Hy, with NaN where missing.
    north, east, height : arrays, (n_source,)
        Of the antenna's midpoint from the receiver, in m.
    antenna_heading, time : arrays, (n_source,)
    water : (float, float)
        The sea's conductivity and depth.
    dip : array (n_source,), or 0
        Of the antenna, in degrees, with its front end down.
    """

    field: np.ndarray
    sigma: np.ndarray
    frequency: np.ndarray
    north: np.ndarray
    east: np.ndarray
    height: np.ndarray
    antenna_heading: np.ndarray
    time: np.ndarray
    course: float
    dipole_length: float
    water: tuple[float, float]
    dip: np.ndarray | float = 0.0

    @property
    def offset(self) -> np.ndarray:
        return np.hypot(self.north, self.east)

    @property
    def crossline_distance(self) -> float:
        """How far to one side of the receiver the tow's line runs."""
        return float(abs(np.median(to_frame(self.north, self.east, self.course)[1])))

    @property
    def closest_time(self) -> float:
        return float(self.time[self.offset.argmin()])

    def separation(self) -> np.ndarray:
        """Return the vectors (n_source, 3) from antenna to receiver, in the antenna's frame.

        Over a slope the depths say little of the altitude, so heights stay within a factor of two
        of the one at closest approach.
        """
        closest = np.clip(self.height[self.offset.argmin()], 2.0, self.water[1])
        height = np.clip(self.height, closest / 2, min(2 * closest, self.water[1]))
        return np.stack([*to_frame(-self.north, -self.east, self.antenna_heading), height], axis=1)

    def geometry(self) -> np.ndarray:
        """Return the layered model's geometry (n_source, 8), in the antenna's frame."""
        return antenna_geometry(self.separation(), self.dipole_length, self.dip)

    def has_signal(self, kind: str, bins: np.ndarray) -> np.ndarray:
        """Tell which data (n_source, n_frequency) stand clear of the noise.

        A lone strong datum among the weak ones of its bin is a noise spike.
        """
        _, power, noise = self.pair(kind)
        strong = (power > _SIGNAL_TO_NOISE**2 * noise) & np.isfinite(power)
        _, label = np.unique(bins, return_inverse=True)
        for column, known in zip(strong.T, np.isfinite(power).T, strict=True):
            column &= (np.bincount(label, column) >= 0.4 * np.bincount(label, known))[label]
        return strong

    def pair(self, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the x and y of "E" or "H", their squared length, and its expected noise."""
        columns = pair_columns(kind)
        field = self.field[..., columns]
        noise = 2 * (np.nan_to_num(self.sigma[..., columns]) ** 2).sum(axis=-1)
        return field, (np.abs(field) ** 2).sum(axis=-1), noise


def pair_columns(kind: str) -> slice:
    return slice(0, 2) if kind == "E" else slice(2, 4)
