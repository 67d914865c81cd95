"""Where a receiver's channels point."""

import numpy as np

from gpucsem.conventions import Array

NOMINAL_AZIMUTH = np.radians([0.0, 90.0, 0.0, 0.0, 90.0, 0.0])
"""Of soundly wired channels, clockwise from the frame's x axis. For z, 0 is down and π is up."""

_VERTICAL = np.tile([False, False, True], 2)[:, None, None]


def frame_axes(heading: Array, pitch: Array, roll: Array) -> np.ndarray:
    """Return a frame's x, y and z as rows of north, east and down: (..., 3, 3).

    It is turned by the heading, pitch then raises x, and roll then lowers y. All are in radians.
    """
    angles = np.array(np.broadcast_arrays(heading, pitch, roll), float)
    (ch, cp, cr), (sh, sp, sr) = np.cos(angles), np.sin(angles)
    rows = [
        [cp * ch, cp * sh, -sp],
        [sr * sp * ch - cr * sh, sr * sp * sh + cr * ch, sr * cp],
        [cr * sp * ch + sr * sh, cr * sp * sh - sr * ch, cr * cp],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def tilt_at(heading: float, down_axis: np.ndarray) -> tuple[float, float]:
    """Return the pitch and roll of the frame that has this heading and this z axis."""
    forward, starboard, down = frame_axes(heading, 0.0, 0.0) @ down_axis
    return float(np.arctan2(forward, down)), float(-np.arcsin(starboard))


def _triads(azimuth: np.ndarray) -> np.ndarray:
    """Return each channel's axis, and the ways that skew and droop turn it: (..., 6, 3, 3)."""
    level = frame_axes(azimuth, 0.0, 0.0)
    upright = np.zeros(level.shape)
    upright[..., 0, 2] = np.where(np.cos(azimuth) < 0, -1.0, 1.0)
    upright[..., 1, 0] = upright[..., 2, 1] = 1.0
    return np.where(_VERTICAL, upright, level)


def channel_directions(
    frame: np.ndarray, azimuth: np.ndarray, skew: np.ndarray, droop: np.ndarray
) -> np.ndarray:
    """Return the six channels' unit vectors (..., 6, 3), as north, east and down.

    `frame` is from `frame_axes`, and the others are (..., 6), in radians. Skew turns a horizontal
    channel clockwise and droop lowers it. They lean a vertical one toward x and toward y.
    """
    shares = np.stack(
        [np.cos(droop) * np.cos(skew), np.cos(droop) * np.sin(skew), np.sin(droop)], axis=-1
    )
    return (shares[..., None] * _triads(azimuth)).sum(axis=-2) @ frame


def skew_and_droop(
    directions: np.ndarray, frame: np.ndarray, azimuth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Undo `channel_directions` for one receiver."""
    along, aside, below = np.einsum("cij,cj->ic", _triads(azimuth), directions @ frame.T)
    return np.arctan2(aside, along), np.arcsin(np.clip(below, -1, 1))
