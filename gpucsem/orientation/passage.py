"""A gather as the fits of a single receiver take it."""

from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import to_frame
from gpucsem.data.gather import Gather
from gpucsem.data.water import Water
from gpucsem.earth import wire
from gpucsem.earth.geometry import is_known, over_flat_seabed
from gpucsem.earth.layered import HORIZONTAL, WaterColumn, antenna_geometry

_SIGNAL_TO_NOISE = 4.0


@dataclass(frozen=True)
class Passage:
    """Horizontal responses in the receiver's frame, and the antenna's place for each.

    Attributes
    ----------
    field, sigma : arrays, (n_source, n_frequency, 4)
        Ex, Ey, Hx and Hy, with NaN where missing.
    north, east, height : arrays, (n_source,)
        Of the antenna's midpoint from the receiver, in m, over a flat seabed.
    antenna_heading, time : arrays, (n_source,)
    water : WaterColumn
    dip : array (n_source,)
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
    water: WaterColumn
    dip: np.ndarray

    @classmethod
    def of(
        cls,
        gather: Gather,
        geometry: np.ndarray | None = None,
        water: WaterColumn | None = None,
    ) -> "Passage":
        """Take the usable data with a known source. Geometry and water default to the stated."""
        if geometry is None:
            geometry = over_flat_seabed(gather.track, gather.place)
        field, sigma = (array[..., HORIZONTAL] for array in gather.usable_fields())
        heard = is_known(geometry) & np.isfinite(field).any(axis=(1, 2))
        geometry = geometry[heard]
        return cls(
            field=field[heard],
            sigma=sigma[heard],
            frequency=gather.frequency,
            north=geometry[:, wire.NORTH],
            east=geometry[:, wire.EAST],
            height=geometry[:, wire.HEIGHT],
            antenna_heading=np.degrees(geometry[:, wire.HEADING]),
            time=gather.track.time[heard],
            course=gather.track.course,
            dipole_length=float(np.median(geometry[:, wire.LENGTH])) if heard.any() else np.nan,
            water=water or (gather.water, gather.place.depth),
            dip=np.degrees(geometry[:, wire.DIP]),
        )

    @property
    def conductivity(self) -> float:
        """Of the water at the seabed, in S/m."""
        water, depth = self.water
        return Water.of(water).at(depth)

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
        """Return the vectors (n_source, 3) from antenna to receiver, in the antenna's frame."""
        along, across = to_frame(-self.north, -self.east, self.antenna_heading)
        return np.stack([along, across, self.height], axis=1)

    def geometry(self) -> np.ndarray:
        """Return the layered model's geometry (n_source, 9), in the antenna's frame."""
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
