"""Turn responses, with their errors and flags, about the vertical."""

from collections.abc import Sequence

import numpy as np

from gpucsem.conventions import COMPLEX_NAN, HORIZONTAL_PAIRS, to_frame
from gpucsem.flags import DataFlag


def rotate_block(block: dict[str, np.ndarray], components: Sequence[str], angle: float) -> None:
    """Resolve arrays (..., n_component) along axes turned clockwise by `angle`, in place.

    Horizontal components become missing if the angle is NaN, or if one of a pair is.
    """
    field, sigma, flags = block["field"], block["sigma"], block["flags"]
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    for pair in HORIZONTAL_PAIRS.values():
        at = [components.index(name) for name in pair if name in components]
        if len(at) < 2 or np.isnan(angle):
            field[..., at], sigma[..., at] = COMPLEX_NAN, np.nan
            flags[..., at] |= int(DataFlag.UNORIENTED)
            continue
        x, y = at
        field[..., x], field[..., y] = to_frame(field[..., x], field[..., y], angle)
        xx, yy = sigma[..., x] ** 2, sigma[..., y] ** 2
        xy = np.clip(block["xy_correlation"][..., x], -0.999999, 0.999999) * np.sqrt(xx * yy)
        sigma[..., x] = np.sqrt(cos**2 * xx + sin**2 * yy + 2 * cos * sin * xy)
        sigma[..., y] = np.sqrt(sin**2 * xx + cos**2 * yy - 2 * cos * sin * xy)
        turned = cos * sin * (yy - xx) + (cos**2 - sin**2) * xy
        norm = sigma[..., x] * sigma[..., y]
        correlation = np.divide(turned, norm, out=np.zeros_like(norm), where=norm > 0)
        block["xy_correlation"][..., at] = correlation[..., None]
        flags[..., at] = (flags[..., x] | flags[..., y])[..., None]
        block["windows"][..., at] = block["windows"][..., at].min(axis=-1, keepdims=True)
