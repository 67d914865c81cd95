"""Sections and maps of ratios. Matplotlib and the report's page both draw from these weights."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpucsem.conventions import COMPLEX_NAN

_CELLS_A_SPACING = 8
_MOST_CELLS = 500  # across the receivers
_HALF_WIDTH = 1.5  # receiver spacings, at which a weight has fallen to 10⁻⁴
_SECTION_REACH, _MAP_REACH = 0.55, 0.75  # spacings, which close the gaps between receivers


@dataclass(frozen=True)
class Gridded:
    """Complex ratios over (`y`, `x`), which are the centres of cells in m. NaN has no data near."""

    x: np.ndarray
    y: np.ndarray
    ratio: np.ndarray


@dataclass(frozen=True)
class Gridding:
    """Cells, and the weight exp(−4 (d/s)²) of a datum in those around it, for a spacing s.

    Attributes
    ----------
    origin, step : (2,)
        The centre of cell (0, 0), and a cell's size, along x and y in m.
    weights : (n_row, n_column)
        Both are odd, and the datum lies in the middle.
    is_filled : bool, shaped like `weights`
        The cells that a datum gives a value. Farther ones only feel it beside another.
    """

    origin: np.ndarray
    step: np.ndarray
    weights: np.ndarray
    is_filled: np.ndarray

    @classmethod
    def of_section(cls, place: np.ndarray, spacing: float, offset_step: float) -> Self:
        """x is the midpoint along a line with receivers at `place`. Each offset is a row apart."""
        step = max(spacing / _CELLS_A_SPACING, np.ptp(place) / _MOST_CELLS)
        apart = np.abs(_steps(step / spacing))[None]
        return cls._made(np.zeros(2), np.array([step, offset_step]), apart, _SECTION_REACH)

    @classmethod
    def of_map(cls, places: np.ndarray, spacing: float) -> Self:
        """x and y are easting and northing, as are the receivers' `places` (n, 2)."""
        places = places[np.isfinite(places).all(axis=1)]
        step = max(spacing / _CELLS_A_SPACING, np.ptp(places, axis=0).max() / _MOST_CELLS)
        steps = _steps(step / spacing)
        apart = np.hypot(steps[:, None], steps)
        return cls._made(places[0].round(), np.array([step, step]), apart, _MAP_REACH)

    @classmethod
    def _made(cls, origin: np.ndarray, step: np.ndarray, apart: np.ndarray, reach: float) -> Self:
        return cls(origin, step, np.exp(-4 * apart**2), apart <= reach)

    def cells(self, points: np.ndarray) -> np.ndarray:
        """Return the column and the row (..., 2) of some points (..., 2)."""
        return np.round((points - self.origin) / self.step).astype(int)

    def gridded(self, points: np.ndarray, ratio: np.ndarray) -> Gridded:
        """Average the log amplitudes and the phases of ratios (n,) at points (n, 2), with n > 0."""
        cells, size = self.cells(points), np.array(self.weights.shape[::-1])
        first = cells.min(axis=0) - size // 2
        n_column, n_row = np.ptp(cells, axis=0) + size
        weight, level = np.zeros((2, n_row, n_column))
        direction = np.zeros((n_row, n_column), complex)
        is_filled = np.zeros((n_row, n_column), bool)
        for (column, row), value in zip(cells - cells.min(axis=0), ratio, strict=True):
            around = np.s_[row : row + size[1], column : column + size[0]]
            weight[around] += self.weights
            level[around] += self.weights * np.log(abs(value))
            direction[around] += self.weights * value / abs(value)
            is_filled[around] |= self.is_filled
        mean = np.exp(level / np.where(is_filled, weight, 1) + 1j * np.angle(direction))
        x, y = (
            self.origin[axis] + self.step[axis] * (first[axis] + np.arange(count))
            for axis, count in enumerate((n_column, n_row))
        )
        return Gridded(x, y, np.where(is_filled, mean, COMPLEX_NAN))


def _steps(step: float) -> np.ndarray:
    """Return the distances of cells from a datum along one axis, in spacings."""
    count = int(_HALF_WIDTH / step)
    return step * np.arange(-count, count + 1)
