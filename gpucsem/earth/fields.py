"""Total and upgoing fields of whole layered earths, for any number of antenna positions."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpucsem.conventions import Array
from gpucsem.data.water import Water
from gpucsem.earth import wire
from gpucsem.earth.admittance import seabed_admittance
from gpucsem.earth.hankel import RadialGrid, radial_grid
from gpucsem.earth.layered import Seabed
from gpucsem.earth.sea import Sea
from gpucsem.earth.tables import FUNCTIONS, Tables, dipole_tables, table_heights

_FINENESS = 2
_POINT_LENGTH, _POINT_BEYOND = (
    10.0,
    100.0,
)  # a wire this short in m, so many lengths off, is a point


@dataclass(frozen=True)
class Earth:
    """A layered seabed under a sea of this depth in m. A number stands for uniform water."""

    seabed: Seabed
    water: Water | float
    water_depth: float

    @property
    def water_conductivity(self) -> float:
        """At the seabed, in S/m."""
        return Water.of(self.water).at(self.water_depth)

    def sea(self, kappa: np.ndarray, frequency: float, heights: np.ndarray) -> Sea:
        return Sea.of(Water.of(self.water), self.water_depth, kappa, np.array([frequency]), heights)


def admittance_of(seabed: Seabed, kappa: np.ndarray, frequency: float) -> np.ndarray:
    """Return one seabed's admittance (1, mode, n_kappa, 1) in S."""
    return seabed_admittance(seabed.layers(), kappa, np.array([[frequency]])).value


@dataclass(frozen=True)
class Extent:
    """The least and greatest height of the antenna and the largest distance, in m."""

    lowest: float
    highest: float
    reach: float

    @classmethod
    def of(cls, geometry: np.ndarray) -> "Extent":
        """Span antennas (..., 9), rounded outward so that like surveys share their tables."""
        rows = geometry.reshape(-1, wire.N_COLUMN)
        antennas = wire.Antennas(rows[np.isfinite(rows).all(axis=1)], np.empty(0))
        lower, upper = antennas.height_range()
        if not lower.size:
            return cls(10.0, 10.0, 1000.0)
        lowest, highest = float(lower.min()), float(upper.max())
        if highest > lowest:
            lowest = _rounded(lowest, np.floor, 8)
            highest = _rounded(highest, np.ceil, 8)
        return cls(lowest, highest, _rounded(antennas.reach(), np.ceil, 2))

    def heights(self) -> np.ndarray:
        if self.lowest == self.highest:
            return np.array([self.lowest])
        return table_heights(np.array([self.lowest]), np.array([self.highest]), 1.2)[0]

    def grid(self, frequency: float) -> RadialGrid:
        return radial_grid(self.lowest, self.reach, frequency, _FINENESS)


def _rounded(length: float, direction: Any, steps_an_octave: int) -> float:
    return float(2 ** (direction(steps_an_octave * np.log2(length)) / steps_an_octave))


@lru_cache(maxsize=64)
def _tables(earth: Earth, frequency: float, extent: Extent, split_in: float | None) -> Tables:
    grid = extent.grid(frequency)
    sea = earth.sea(grid.kappa, frequency, extent.heights())
    admittance = admittance_of(earth.seabed, grid.kappa, frequency)
    total = dipole_tables(grid, sea, *sea.spectra(admittance))
    if split_in is None:
        return total
    medium = admittance_of(Seabed((split_in,)), grid.kappa, frequency)
    up = dipole_tables(grid, sea, *sea.upgoing(admittance, medium))
    for name in ("Ez", "Ez of a vertical dipole"):  # which the tables give for the water
        up.values[:, :, :, FUNCTIONS.index(name)] *= earth.water_conductivity / split_in
    return replace(total, values=np.concatenate([total.values, up.values], axis=4))


def layered_fields(
    earths: list[Earth],
    geometry: np.ndarray,
    frequency: float,
    split_in: float | None = None,
    xp: Any = np,
) -> Array:
    """Return north, east and down of E and H per unit moment, good to about 10⁻⁴.

    Parameters
    ----------
    geometry : (..., 9)
        With the columns of `gpucsem.earth.wire`. A row with NaN gets zeros.
    split_in : float, optional
        The conductivity, in S/m, of a medium in which the upgoing field is wanted too.

    Returns
    -------
    complex array on `xp`, (..., n_earth, n_part, 6)
        The parts are the total field in the water, and then the upgoing one if it is wanted.
    """
    extent = Extent.of(geometry)
    rows = geometry.reshape(-1, wire.N_COLUMN)
    known = np.isfinite(rows).all(axis=1)
    placeholder = np.zeros(wire.N_COLUMN)
    placeholder[[wire.NORTH, wire.HEIGHT]] = extent.reach / 2, extent.lowest
    rows = np.where(known[:, None], rows, placeholder)
    antennas = wire.Antennas.planned(rows, np.zeros(1))
    length = rows[:, wire.LENGTH]
    distance = np.hypot(rows[:, wire.NORTH], rows[:, wire.EAST])
    antennas.plan[(length < _POINT_LENGTH) & (distance > _POINT_BEYOND * length), wire.POINTS] = 1

    parts = [_tables(earth, float(frequency), extent, split_in) for earth in earths]
    values = xp.asarray(np.concatenate([tables.values for tables in parts], axis=4))
    fields = wire.wire_response(
        Tables(values, xp.asarray(parts[0].heights), parts[0].grid), antennas
    )
    if not known.all():
        fields = fields * xp.asarray(known)[:, None, None, None]
    return fields.reshape(*geometry.shape[:-1], len(earths), -1, 6)
