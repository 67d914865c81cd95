"""The antenna at each source of a tow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from gpucsem.conventions import angle_difference, signed_offset, to_frame

COLUMNS = ("time", "easting", "northing", "depth", "altitude", "heading", "dip", "length", "window")
"""The fields of a `Track` that are arrays."""

_INDEPENDENT = 0.6  # of a Hann window's length, at which two of them correlate by 7 %


class Place(NamedTuple):
    """Of a receiver, in m."""

    easting: float
    northing: float
    depth: float


class DipReference(StrEnum):
    """What an antenna's dip is measured from."""

    LEVEL = "level"
    """The horizontal: the dip was logged, or is stated in an imported file."""
    SEABED = "seabed"
    """The seabed: the dip was fitted, or the antenna is taken to follow the slope."""


@dataclass(frozen=True, kw_only=True)
class Track:
    """The antenna's midpoint, attitude and size. What is unknown is NaN.

    The arrays are over sources. Those of a whole imported tow are over (receiver, source), as each
    receiver has windows of its own.

    Attributes
    ----------
    time : array
        The centre of each stack, in Unix seconds.
    easting, northing, depth, length : arrays
        In m.
    altitude : array
        Above the seabed in m, where that was sounded.
    heading, dip : arrays
        In degrees. The dip is positive with the front end down.
    window : array
        The length in s of the Hann window behind an imported value, or else 0.
    course : float
        Over ground, in degrees: the x axis of the tow's frame.
    windows_per_stack : int
        Of gpucsem's own stacks, or else 0.
    is_mean : bool
        Whether those stacks are plain means, which keep the bias of the field's curvature.
    """

    time: np.ndarray
    easting: np.ndarray
    northing: np.ndarray
    depth: np.ndarray
    altitude: np.ndarray
    heading: np.ndarray
    dip: np.ndarray
    length: np.ndarray
    window: np.ndarray
    course: float
    dip_is_from: DipReference = DipReference.SEABED
    windows_per_stack: int = 0
    is_mean: bool = False

    def with_columns(self, change: Callable[[np.ndarray], np.ndarray]) -> "Track":
        """Return the track with one change, such as a choice of sources, made to every array."""
        columns = {name: change(getattr(self, name)) for name in COLUMNS}
        return replace(self, **columns)  # type: ignore[arg-type]

    def of_receiver(self, row: int) -> "Track":
        """Return a whole tow's track as the receiver in one of its rows has it."""
        return self if self.time.ndim == 1 else self.with_columns(lambda column: column[row])

    @property
    def known(self) -> np.ndarray:
        """Tell where the antenna can be modelled."""
        return np.isfinite(self.easting + self.northing + self.depth + self.heading + self.length)

    @property
    def seabed(self) -> np.ndarray:
        """The seabed's depth under the antenna, in m."""
        return self.depth + self.altitude

    def distance_from(self, place: Place) -> np.ndarray:
        """Return the horizontal distance from a receiver, in m."""
        return np.hypot(self.northing - place.northing, self.easting - place.easting)

    def offset_from(self, place: Place) -> np.ndarray:
        """Return that distance with a sign: negative while the antenna approaches."""
        north = self.northing - place.northing
        east = self.easting - place.easting
        return signed_offset(north, east, self.course)

    def along_and_aside(self, place: Place) -> tuple[np.ndarray, np.ndarray]:
        """Return the antenna's m from a receiver along the course, and to starboard of it."""
        return to_frame(self.northing - place.northing, self.easting - place.easting, self.course)

    def crossline_from(self, place: Place) -> float:
        """Return how far to starboard of a receiver the antenna passes in m, or NaN without any.

        If the tow stops short of it, that is where its line would pass.
        """
        distance = self.distance_from(place)
        if np.isnan(distance).all():
            return np.nan
        _, aside = self.along_and_aside(place)
        return float(aside.flat[np.nanargmin(distance)])

    def azimuth_of(self, place: Place) -> np.ndarray:
        """Return the degrees from the antenna's axis to a receiver: 0 inline, and 90 broadside."""
        bearing = np.arctan2(place.easting - self.easting, place.northing - self.northing)
        return np.abs(angle_difference(np.degrees(bearing), self.heading, turn=180))

    def motion(self) -> tuple[float, np.ndarray]:
        """Return the usual seconds between sources, and the velocity to north and east in m/s.

        Both are zero for a track without times.
        """
        steps = np.diff(np.column_stack([self.time, self.northing, self.easting]), axis=0)
        steps = steps[np.isfinite(steps).all(axis=1) & (steps[:, 0] != 0)]
        if not len(steps):
            return 0.0, np.zeros(2)
        seconds = steps[:, :1]
        return float(np.median(np.abs(seconds))), np.median(steps[:, 1:] / seconds, axis=0)

    def independent_stride(self) -> int:
        """Return every how many sources the noise is new. Imported windows may overlap."""
        window = np.fmax.reduce(self.window, initial=0.0)
        interval = self.motion()[0] if window else 0.0
        return int(np.ceil(_INDEPENDENT * window / interval)) if interval else 1

    @property
    def stack_length(self) -> float:
        """How far the antenna moves during a stack, in m; 0 for point values and known windows."""
        if not self.windows_per_stack:
            return 0.0
        interval, velocity = self.motion()
        return float(interval * np.hypot(*velocity))

    @property
    def duration(self) -> np.ndarray:
        """The seconds of recording that went into each value."""
        interval, _ = self.motion()
        if self.windows_per_stack:  # the first and the last window reach half a step out
            interval *= 1 + 1 / self.windows_per_stack
        return np.maximum(self.window, interval)
