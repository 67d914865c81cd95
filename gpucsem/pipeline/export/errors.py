"""The error that an export gives each datum: the equation under "Errors" in docs/export.md."""

import numpy as np

from gpucsem.conventions import HORIZONTAL_PAIRS, angle_difference
from gpucsem.data.estimates import ReceiverEstimate
from gpucsem.data.gather import Gather

_LARGEST_LEAK = 1.0  # of the partner, which is all of it


def heading_leak(gather: Gather, receiver: ReceiverEstimate, heading_error: float) -> np.ndarray:
    """Return what a heading that is wrong by its error, in degrees, leaks in from the partner."""
    size = np.nan_to_num(np.abs(gather.field))
    leak = np.zeros(size.shape)
    for kind, pair in HORIZONTAL_PAIRS.items():
        if not set(pair) <= set(gather.components):
            continue
        # H is turned by E's heading, so its own estimate shows how wrong that may be.
        # Self-calibration counts that among its corrections.
        apart = 0.0
        if kind == "H" and receiver.calibration is None:
            apart = angle_difference(receiver.heading.of_h.value, receiver.heading.used.value)
        angle = np.radians(np.hypot(*np.nan_to_num([heading_error, apart])))
        x, y = (gather.components.index(name) for name in pair)
        leak[..., [x, y]] = min(angle, _LARGEST_LEAK) * size[..., [y, x]]
    return leak


def whole_error(
    gather: Gather, leak: np.ndarray, error_floor: float, noise_floors: tuple[float, float]
) -> np.ndarray:
    """Raise sigma to a share of the field, joined with the leak and the gather's own `error`.

    `noise_floors` are the least errors of E and of H.
    """
    noise = [noise_floors["EH".index(name[0])] for name in gather.components]
    floor = error_floor * np.abs(gather.field)
    systematic = np.sqrt(floor**2 + leak**2 + gather.whole_error**2)
    return np.fmax(np.fmax(gather.sigma, noise), systematic)
