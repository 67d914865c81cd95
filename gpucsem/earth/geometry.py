"""A track as the forward model takes it: from a receiver, and over a seabed that is flat.

A geometry is an array (..., 9) with the columns of `gpucsem.earth.wire`, and NaN where unknown.
"""

import numpy as np

from gpucsem.conventions import Array, to_frame
from gpucsem.data.track import DipReference, Place, Track
from gpucsem.earth import wire

LEAST_HEIGHT = 2.0
"""In m. An antenna that seems to fly lower is taken to be this far above the seabed."""

_BOXCAR_TO_HANN = 1.6  # a mean blurs the field as much as a Hann window this many times as long
_SLOPE_REACH = 1500.0  # m from the receiver, over which the seabed's slope is taken
_SLOPE_SPAN = 500.0  # m of tow that it takes to show a slope
_LEVEL_SLOPE = 0.003  # below which a trend in the antenna's height is taken to be real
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


def over_flat_seabed(track: Track, place: Place, frame: float = 0.0) -> np.ndarray:
    """Return one receiver's geometry (n_source, 9), in the plane of the seabed at it.

    A layered model holds there. A deep tow follows the seabed, so a trend in its height above the
    receiver is the slope. That is taken out of the heights, and out of a dip from the level.
    """
    geometry = geometry_of(track, place, frame)
    known = is_known(geometry)
    if not known.any():
        return geometry
    depth = place.depth
    offset = offset_of(geometry)
    along, _ = to_frame(geometry[:, wire.NORTH], geometry[:, wire.EAST], track.course - frame)
    height = geometry[:, wire.HEIGHT]
    nearest = np.where(known, offset, np.inf).argmin()

    near = known & (offset < max(_SLOPE_REACH, offset[nearest] + _SLOPE_SPAN))
    spread = along[near] - along[near].mean()
    is_deep_tow = height[nearest] < depth / 2
    if is_deep_tow and np.ptp(spread) > _SLOPE_SPAN:
        rise = spread @ height[near] / (spread @ spread)
        if abs(rise) > _LEVEL_SLOPE:
            height = height - rise * along
            if track.dip_is_from is DipReference.LEVEL:
                geometry[:, wire.DIP] += np.arctan(rise)

    least = max(LEAST_HEIGHT, min(_ROUGHNESS * offset[nearest], _USUAL_ALTITUDE))
    closest = min(max(height[nearest], least), max(depth, LEAST_HEIGHT))
    geometry[:, wire.HEIGHT] = within_factor_two(height, closest, depth)
    return geometry


def with_windows(geometry: np.ndarray, track: Track) -> np.ndarray:
    """Add to a geometry in the map's frame how far the antenna moved during each value."""
    interval, velocity = track.motion()
    seconds = np.where(track.window > 0, track.window, _BOXCAR_TO_HANN * interval * track.is_mean)
    blurred = geometry.copy()
    blurred[:, [wire.WINDOW_NORTH, wire.WINDOW_EAST]] = np.outer(seconds, velocity)
    return blurred
