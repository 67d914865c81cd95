"""A track as the forward model takes it: from a receiver, and over a seabed that is flat.

A geometry is an array (..., 9) with the columns of `gpucsem.earth.wire`, and NaN where unknown.
"""

import numpy as np

from gpucsem.conventions import Array, to_frame
from gpucsem.data.estimates import Plane
from gpucsem.data.track import DipReference, Place, Track
from gpucsem.earth import wire
from gpucsem.earth.plane import (
    LEVEL,
    LEVEL_SLOPE,
    SLOPE_REACH,
    SLOPE_SPAN,
    is_deep_tow,
    is_sounded,
    seabed_plane,
)

LEAST_HEIGHT = 2.0
"""In m. An antenna that seems to fly lower is taken to be this far above the seabed."""

_BOXCAR_TO_HANN = 1.6  # a mean blurs the field as much as a Hann window this many times as long
# In antenna lengths, or as many hundred m if that is more: from here on, the field travels through
# the seabed, and so depends on the antenna's altitude and not on its height above the receiver.
_THROUGH_SEABED, _SHORTEST = 1.5, 100.0
# Beside a line, the seabed under the antenna is not the receiver's. The antenna is then taken to
# fly at least this share of the distance above it, up to a usual altitude in m.
_ROUGHNESS, _USUAL_ALTITUDE = 1 / 30, 30.0


def geometry_of(track: Track, place: tuple[Array, Array, Array], frame: float = 0.0) -> np.ndarray:
    """Return the antenna as a receiver sees it, in a frame whose north has the heading `frame`.

    `place` is an easting, a northing and a depth. Arrays (n_receiver, 1) give many receivers.
    """
    easting, northing, depth = place
    north, east = to_frame(track.northing - northing, track.easting - easting, frame)
    geometry = np.zeros((*north.shape, wire.N_COLUMN))
    geometry[..., wire.NORTH] = north
    geometry[..., wire.EAST] = east
    geometry[..., wire.HEIGHT] = depth - track.depth
    geometry[..., wire.HEADING] = np.radians(track.heading - frame)
    geometry[..., wire.DIP] = np.radians(track.dip)
    geometry[..., wire.LENGTH] = track.length
    return geometry


def offset_of(geometry: np.ndarray) -> np.ndarray:
    """Return the horizontal distance from receiver to antenna, in m."""
    return np.hypot(geometry[..., wire.NORTH], geometry[..., wire.EAST])


def is_known(geometry: np.ndarray) -> np.ndarray:
    return np.asarray(np.isfinite(geometry).all(axis=-1))


def within_factor_two(height: np.ndarray, usual: float, highest: float) -> np.ndarray:
    """Limit heights in m, which over rough ground say little of the antenna's altitude."""
    return np.clip(height, usual / 2, max(min(2 * usual, highest), usual))


def over_flat_seabed(
    track: Track, place: Place, frame: float = 0.0, plane: Plane | None = None
) -> np.ndarray:
    """Return one receiver's geometry (n_source, 9), in the plane of the seabed at it.

    A layered model holds there. Without a `plane`, the track's own soundings give it.
    """
    geometry = geometry_of(track, place, frame)
    known = is_known(geometry)
    if not known.any():
        return geometry
    is_deep, has_soundings = is_deep_tow(track, place), is_sounded(track)
    plane = plane or (seabed_plane(place, [track]) if has_soundings else LEVEL)
    if plane.north or plane.east:
        turned = Plane(*to_frame(plane.north, plane.east, frame))
        _tip(geometry, turned, keeps_dip=is_deep and track.dip_is_from is DipReference.SEABED)
    offset = offset_of(geometry)
    nearest = np.where(known, offset, np.inf).argmin()

    least = LEAST_HEIGHT
    if is_deep and has_soundings:
        _go_by_altitude(geometry, track.altitude - np.nan_to_num(plane.deeper.value))
    else:
        least = max(LEAST_HEIGHT, min(_ROUGHNESS * offset[nearest], _USUAL_ALTITUDE))
        if is_deep:
            near = known & (offset < max(SLOPE_REACH, offset[nearest] + SLOPE_SPAN))
            _remove_trend(geometry, near, track, frame)
    height = geometry[:, wire.HEIGHT]
    closest = min(max(height[nearest], least), max(place.depth, LEAST_HEIGHT))
    geometry[:, wire.HEIGHT] = within_factor_two(height, closest, place.depth)
    return geometry


def _tip(geometry: np.ndarray, plane: Plane, keeps_dip: bool) -> None:
    """Take a geometry from level axes to those of a plane, in place."""
    up = np.array([1, 1, -1])
    columns = [wire.NORTH, wire.EAST, wire.HEIGHT]
    geometry[:, columns] = (geometry[:, columns] * up) @ plane.axes.T * up
    if not keeps_dip:
        heading, dip = geometry[:, [wire.HEADING, wire.DIP]].T
        pointing = [np.cos(dip) * np.cos(heading), np.cos(dip) * np.sin(heading), np.sin(dip)]
        north, east, down = plane.axes @ pointing
        geometry[:, wire.HEADING] = np.arctan2(east, north)
        geometry[:, wire.DIP] = np.arcsin(down)


def _go_by_altitude(geometry: np.ndarray, altitude: np.ndarray) -> None:
    """Let heights pass from those above the receiver to altitudes, with distance, in place."""
    has_altitude = altitude > 0
    if has_altitude.any():
        sources = np.arange(len(altitude))
        bridged = np.interp(sources, sources[has_altitude], altitude[has_altitude])
        reach = _THROUGH_SEABED * np.maximum(geometry[:, wire.LENGTH], _SHORTEST)
        share = 1 - 1 / (1 + (offset_of(geometry) / reach) ** 4)
        geometry[:, wire.HEIGHT] += share * (bridged - geometry[:, wire.HEIGHT])


def _remove_trend(geometry: np.ndarray, near: np.ndarray, track: Track, frame: float) -> None:
    """Take the trend of a deep tow's `near` heights as the seabed's slope, in place.

    It comes out of the heights, and out of a dip from the level.
    """
    along, _ = to_frame(geometry[:, wire.NORTH], geometry[:, wire.EAST], track.course - frame)
    spread = along[near] - along[near].mean()
    if np.ptp(spread) > SLOPE_SPAN:
        rise = spread @ geometry[near, wire.HEIGHT] / (spread @ spread)
        if abs(rise) > LEVEL_SLOPE:
            geometry[:, wire.HEIGHT] -= rise * along
            if track.dip_is_from is DipReference.LEVEL:
                geometry[:, wire.DIP] += np.arctan(rise)


def with_windows(geometry: np.ndarray, track: Track) -> np.ndarray:
    """Add to a geometry in the map's frame how far the antenna moved during each value."""
    interval, velocity = track.motion()
    seconds = np.where(track.window > 0, track.window, _BOXCAR_TO_HANN * interval * track.is_mean)
    blurred = geometry.copy()
    blurred[:, [wire.WINDOW_NORTH, wire.WINDOW_EAST]] = np.outer(seconds, velocity)
    return blurred
