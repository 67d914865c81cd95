"""One receiver's view of one tow."""

from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import to_frame


@dataclass(frozen=True)
class Passage:
    """Horizontal responses in the receiver's frame, and the antenna's place for each.

    Attributes
    ----------
    field, sigma : arrays, (n_source, n_frequency, 4)
        Ex, Ey, Hx and Hy, with NaN where missing.
    north, east, height : arrays, (n_source,)
        Of the antenna's midpoint from the receiver, in m.
    antenna_heading : array, (n_source,)
    """

    field: np.ndarray
    sigma: np.ndarray
    frequency: np.ndarray
    north: np.ndarray
    east: np.ndarray
    height: np.ndarray
    antenna_heading: np.ndarray
    course: float
    dipole_length: float
    water_depth: float
    water_conductivity: float

    @property
    def offset(self) -> np.ndarray:
        return np.hypot(self.north, self.east)

    @property
    def crossline_distance(self) -> float:
        """How far to one side of the receiver the tow's line runs."""
        return float(abs(np.median(to_frame(self.north, self.east, self.course)[1])))

    def pair(self, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the x and y of "E" or "H", their squared length, and its expected noise."""
        columns = pair_columns(kind)
        field = self.field[..., columns]
        noise = 2 * (np.nan_to_num(self.sigma[..., columns]) ** 2).sum(axis=-1)
        return field, (np.abs(field) ** 2).sum(axis=-1), noise


def pair_columns(kind: str) -> slice:
    return slice(0, 2) if kind == "E" else slice(2, 4)
