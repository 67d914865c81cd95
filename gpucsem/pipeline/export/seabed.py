"""A seabed that passes through the receivers, from the depths under the tows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from gpucsem.conventions import to_frame
from gpucsem.data.track import Place, Track
from gpucsem.earth.plane import SLOPE_REACH, SOUNDING_REACH, is_deep_tow, is_sounded, seabed_plane
from gpucsem.earth.wire import LOWEST_HEIGHT

SPACING = 50.0
"""In m. Depths are thinned to one in each square of this size."""
_SPIKE_FILTER = 5  # depths in a running median, which keeps any steady slope
_LEVEL, _DEPTH = slice(0, 2), 2  # columns of a point: easting and northing, and depth
_TIED_POINTS = 3  # nearest to a receiver, whose median is tied to it


@dataclass(frozen=True)
class Profile:
    """The seabed under one tow.

    Attributes
    ----------
    easting, northing, depth : (n_point,)
        In m, in order along the tow.
    shallowest : (n_point,)
        The least depth that leaves the antenna's middle in the water.
    is_sounded : bool
        If not, the antenna is taken to have kept its height between and beyond the receivers.
    ties : tuple of float
        The m that were added to the depths at each receiver under the tow.
    """

    easting: np.ndarray
    northing: np.ndarray
    depth: np.ndarray
    shallowest: np.ndarray
    is_sounded: bool
    ties: tuple[float, ...] = ()

    def where(self, kept: np.ndarray) -> "Profile":
        columns = ("easting", "northing", "depth", "shallowest")
        return replace(self, **{name: getattr(self, name)[kept] for name in columns})

    def distance_from(self, place: Place) -> np.ndarray:
        return np.hypot(self.easting - place.easting, self.northing - place.northing)


def seabed_profiles(
    tracks: Mapping[str, Track], places: Sequence[Place], scale: float = 1.0
) -> dict[str, Profile]:
    """Return the seabed under each tow that shows it, moved to pass through the receivers.

    Depth sensors, altimeters and tides differ by metres, and the data depend on the antenna's
    height over a receiver. So the difference at each receiver is added to the tow's depths, and
    interpolated between receivers. A sounded tow that passes none gets the others' median.
    `scale` multiplies every distance.
    """
    joined = {name: track.with_columns(np.ravel) for name, track in tracks.items()}
    slopes = {}
    for place in places:
        near = [t for t in joined.values() if (t.distance_from(place) < SLOPE_REACH * scale).any()]
        slopes[place] = seabed_plane(place, near, [p for p in places if p != place], scale)

    profiles = {}
    for name, track in tracks.items():
        profile = _thinned(track, is_sounded(joined[name]), SPACING * scale)
        along = to_frame(profile.northing, profile.easting, track.course)[0]
        ties = []
        for place, plane in slopes.items():
            distance = profile.distance_from(place)
            if not (distance < SOUNDING_REACH * scale).any():
                continue
            if not (profile.is_sounded or is_deep_tow(joined[name], place)):
                continue
            nearest = profile.where(np.argsort(distance)[:_TIED_POINTS])
            expected = place.depth + plane.north * (nearest.northing - place.northing)
            expected += plane.east * (nearest.easting - place.easting)
            at = to_frame(place.northing, place.easting, track.course)[0]
            ties.append((at, float(np.median(expected - nearest.depth))))
        if ties:
            at, added = zip(*sorted(ties), strict=True)
            profile = replace(
                profile, depth=profile.depth + np.interp(along, at, added), ties=added
            )
        if len(along) and (ties or profile.is_sounded):
            profiles[name] = profile

    sounded_ties = [
        tie for profile in profiles.values() if profile.is_sounded for tie in profile.ties
    ]
    usual = float(np.median(sounded_ties or [0.0]))
    return {
        name: _clear_of(places, replace(p, depth=p.depth + (0.0 if p.ties else usual)), scale)
        for name, p in profiles.items()
    }


def _thinned(track: Track, has_soundings: bool, spacing: float) -> Profile:
    """Return the mean of the points in each square, without an altimeter's spikes.

    Without soundings, the depths are the antenna's. An imported tow has a row for each receiver.
    """
    depth = np.where(track.altitude > 0, track.seabed, np.nan) if has_soundings else track.depth
    shallowest = track.depth + LOWEST_HEIGHT
    columns = np.stack(np.atleast_2d(track.easting, track.northing, depth, shallowest), axis=-1)
    rows = [row[np.isfinite(row).all(axis=1)] for row in columns]
    for row in rows:
        row[:, _DEPTH] = median_filter(row[:, _DEPTH], _SPIKE_FILTER, mode="nearest")
    points = np.concatenate(rows)
    _, square = np.unique(np.floor(points[:, _LEVEL] / spacing), axis=0, return_inverse=True)
    easting, northing, depth, shallowest = (
        np.bincount(square, column) / np.bincount(square) for column in points.T
    )
    profile = Profile(easting, northing, depth, shallowest, has_soundings)
    return profile.where(np.argsort(to_frame(northing, easting, track.course)[0]))


def _clear_of(places: Sequence[Place], profile: Profile, scale: float) -> Profile:
    """Leave out the points beside a receiver, which would make a cliff of a small difference."""
    is_clear = np.ones(len(profile.depth), bool)
    for place in places:
        is_clear &= profile.distance_from(place) > SPACING * scale / 2
    return profile.where(is_clear)
