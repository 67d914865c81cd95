"""Turn responses, with their errors and flags, about the vertical."""

from collections.abc import Sequence

import numpy as np

from gpucsem.conventions import HORIZONTAL_PAIRS
from gpucsem.data.gather import Responses
from gpucsem.flags import DataFlag

_FULLEST_CORRELATION = 0.999999  # so that rounding cannot make a variance negative


def rotate_block(block: dict[str, np.ndarray], components: Sequence[str], angle: float) -> None:
    """Do what `rotate` does, to arrays by their stored names."""
    rotate(Responses(**block), components, angle)


def rotate(responses: Responses, components: Sequence[str], angle: float) -> None:
    """Resolve responses along axes that are turned clockwise by `angle` degrees, in place.

    Horizontal components become missing if the angle is NaN, or if one of a pair is.
    """
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    for pair in HORIZONTAL_PAIRS.values():
        columns = [components.index(name) for name in pair if name in components]
        if len(columns) < 2 or np.isnan(angle):
            responses.blank((..., columns), DataFlag.UNORIENTED)
        else:
            mix_pair(responses, columns, np.array([[cos, sin], [-sin, cos]]))


def mix_pair(responses: Responses, columns: Sequence[int], matrix: np.ndarray) -> None:
    """Multiply the x and y in two columns by a real matrix (2, 2), and their covariance likewise.

    Each result takes the flags of both, and the lesser count of windows.
    """
    field, sigma, correlation = responses.field, responses.sigma, responses.xy_correlation
    x, y = columns
    (a, b), (c, d) = matrix
    old_x, old_y = field[..., x], field[..., y]
    new_x, new_y = a * old_x + b * old_y, c * old_x + d * old_y  # both first, as the old are views
    field[..., x], field[..., y] = new_x, new_y

    xx, yy = sigma[..., x] ** 2, sigma[..., y] ** 2
    old_correlation = np.clip(correlation[..., x], -_FULLEST_CORRELATION, _FULLEST_CORRELATION)
    xy = old_correlation * np.sqrt(xx * yy)
    sigma[..., x] = np.sqrt(a * a * xx + b * b * yy + 2 * a * b * xy)
    sigma[..., y] = np.sqrt(c * c * xx + d * d * yy + 2 * c * d * xy)
    covariance = a * c * xx + b * d * yy + (a * d + b * c) * xy
    norm = sigma[..., x] * sigma[..., y]
    new_correlation = np.divide(covariance, norm, out=np.zeros_like(norm), where=norm > 0)
    correlation[..., x] = correlation[..., y] = new_correlation

    flags, windows = responses.flags, responses.windows
    flags[..., x] = flags[..., y] = flags[..., x] | flags[..., y]
    windows[..., x] = windows[..., y] = np.minimum(windows[..., x], windows[..., y])
