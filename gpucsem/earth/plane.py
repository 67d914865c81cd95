"""The plane of the seabed at a receiver, from the depths around it."""

from collections.abc import Sequence

import numpy as np

from gpucsem.conventions import to_frame
from gpucsem.data.estimates import UNKNOWN, Measure, Plane
from gpucsem.data.track import Place, Track

SLOPE_REACH = 1500.0
"""In m from the receiver, over which the seabed's slope is taken."""
SLOPE_SPAN = 500.0
"""The m that depths must span, in some direction, to show a slope along it."""
LEVEL_SLOPE = 0.003
"""A slope below which errors of depth, and not the seabed, are taken to be its cause."""
SOUNDING_REACH = 200.0
"""In m from the receiver, within which soundings tell its own depth."""

_HALF_WEIGHT = 500.0  # m from the receiver, at which a depth counts half
_SOUNDING_ERROR, _ROUGHNESS = 1.0, 0.03  # in m, and more for each m from the receiver
_REWEIGHTINGS, _TREND_POINTS = 3, 31
LEVEL = Plane()


def is_deep_tow(track: Track, place: Place) -> bool:
    """Tell whether the antenna passes in the lower half of the water, and so follows the seabed."""
    distance = np.where(track.known, track.distance_from(place), np.inf)
    return bool(track.depth[distance.argmin()] > place.depth / 2)


def is_sounded(track: Track) -> bool:
    return bool(2 * (track.known & (track.altitude > 0)).sum() > track.known.sum())


def seabed_plane(
    place: Place, tracks: Sequence[Track], others: Sequence[Place] = (), scale: float = 1.0
) -> Plane:
    """Fit a plane to the soundings under some tows, and to the depths of `others` receivers.

    A deep tow without soundings stands in for them. Each source of depths has a level of its own,
    so only their slopes must agree. Under surface tows alone the plane is level, as the sea's
    surface then shapes the field more than the seabed does. `scale` multiplies every distance.
    """
    soundings, groups = [np.empty((0, 3))], []
    for track in tracks:
        is_bed = is_sounded(track)
        depth = np.where(track.altitude > 0, track.seabed, np.nan) if is_bed else track.depth
        points = _around(place, track.northing, track.easting, depth, scale)
        if is_bed:
            soundings.append(points)
        elif is_deep_tow(track, place):
            groups.append(points)
    sounded = np.concatenate(soundings)
    easting, northing, depth = np.array([place, *others]).T
    slope = _slope([*groups, sounded, _around(place, northing, easting, depth, scale)], scale)

    deeper = UNKNOWN
    distance = np.hypot(*sounded[:, :2].T)
    if (distance < SOUNDING_REACH * scale).any():
        nearest = sounded[distance < SOUNDING_REACH * scale]
        error = np.hypot(_SOUNDING_ERROR, _ROUGHNESS * distance.min())
        deeper = Measure(float(np.median(nearest[:, 2] - nearest[:, :2] @ slope)), float(error))
    if np.hypot(*slope) < LEVEL_SLOPE or not any(is_deep_tow(track, place) for track in tracks):
        slope = np.zeros(2)
    return Plane(float(slope[0]), float(slope[1]), deeper)


def seabed_fall(track: Track, receivers: Sequence[Place], scale: float = 1.0) -> np.ndarray:
    """Return the slope in degrees (n_source,) down which a deep tow goes, and 0 for a surface tow.

    It is the trend of the soundings, or else of the antenna's own depth, around each source.
    """
    depth = np.where(track.altitude > 0, track.seabed, np.nan) if is_sounded(track) else track.depth
    along, _ = to_frame(track.northing, track.easting, track.course)
    known = np.flatnonzero(np.isfinite(along + depth))
    fall = np.zeros(len(along))
    if len(known) < 2 or not any(is_deep_tow(track, place) for place in receivers):
        return fall
    known = known[np.argsort(along[known])]
    offsets = SLOPE_REACH * scale * np.linspace(-1, 1, _TREND_POINTS)
    nearby = np.clip(np.nan_to_num(along)[:, None] + offsets, along[known[0]], along[known[-1]])
    depths = np.interp(nearby, along[known], depth[known])
    nearby -= nearby.mean(axis=1, keepdims=True)
    spans = np.ptp(nearby, axis=1) > SLOPE_SPAN * scale
    fall[spans] = (nearby * depths).sum(axis=1)[spans] / (nearby**2).sum(axis=1)[spans]
    return np.degrees(np.arctan(np.where(np.abs(fall) > LEVEL_SLOPE, fall, 0.0)))


def _around(
    place: Place, northing: np.ndarray, easting: np.ndarray, depth: np.ndarray, scale: float
) -> np.ndarray:
    """Return north, east and down (n, 3) from a receiver, of the points within reach."""
    points = np.column_stack([northing, easting, depth])
    points -= [place.northing, place.easting, place.depth]
    is_near = np.hypot(*points[:, :2].T) < SLOPE_REACH * scale
    return points[is_near & np.isfinite(points[:, 2])]


def _slope(groups: list[np.ndarray], scale: float) -> np.ndarray:
    """Return the fall to north and east that groups of points share, in the directions they span.

    Cauchy's weights keep an altimeter's spikes out of it.
    """
    groups = [group for group in groups if len(group) > 1]
    if not groups:
        return np.zeros(2)
    points = np.concatenate(groups)
    is_in = np.repeat(np.eye(len(groups)), [len(group) for group in groups], axis=1)
    nearness = 1 / (1 + (points[:, :2] ** 2).sum(axis=1) / (_HALF_WEIGHT * scale) ** 2)
    weights = nearness
    for _ in range(_REWEIGHTINGS):
        centred = points - is_in.T @ (is_in * weights @ points / (is_in @ weights)[:, None])
        across, down = centred[:, :2], centred[:, 2]
        spreads, axes = np.linalg.eigh(across.T * weights @ across)
        spans = np.ptp(across @ axes, axis=0) > SLOPE_SPAN * scale
        slope = axes[:, spans] @ ((weights * down) @ across @ axes[:, spans] / spreads[spans])
        misfit = np.abs(down - across @ slope)
        weights = nearness / (1 + (misfit / (3 * max(np.median(misfit), _SOUNDING_ERROR))) ** 2)
    return slope
