"""The layered model for one seabed, on the host."""

import copy
from dataclasses import dataclass

import numpy as np

from gpucsem.data.water import Water
from gpucsem.earth import admittance, wire
from gpucsem.earth.hankel import radial_grid
from gpucsem.earth.sea import Sea
from gpucsem.earth.tables import dipole_tables, table_heights
from gpucsem.earth.wire import Antennas, wire_response

HORIZONTAL = [0, 1, 3, 4]
"""Where Ex, Ey, Hx and Hy are among the six components."""
WaterColumn = tuple[float | Water, float]
"""The sea, or its one conductivity in S/m, and its depth in m."""


@dataclass(frozen=True)
class Seabed:
    """Horizontal conductivities in S/m and thicknesses in m. The last layer has no bottom.

    `anisotropy` is the square root of horizontal over vertical conductivity.
    """

    conductivities: tuple[float, ...]
    thicknesses: tuple[float, ...] = ()
    anisotropy: float = 1.0

    def __hash__(self) -> int:
        return hash((*self.conductivities, *self.thicknesses, self.anisotropy))  # lists will do too

    def layers(self) -> admittance.Layers:
        """Return it as a batch of one."""
        return admittance.Layers(
            np.array([self.conductivities], float),
            np.array([self.thicknesses], float),
            np.array([self.anisotropy], float),
        )


def antenna_geometry(
    separation: np.ndarray, length: float, dip: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return the geometry (n, 9) of wires along x, dipping by `dip` degrees.

    `separation` (n, 3) leads from each wire's midpoint down to the receiver, in m.
    """
    geometry = np.zeros((len(separation), wire.N_COLUMN))
    geometry[:, [wire.NORTH, wire.EAST, wire.HEIGHT]] = separation * [-1, -1, 1]
    geometry[:, wire.DIP] = np.radians(dip)
    geometry[:, wire.LENGTH] = length
    return geometry


class SeabedModel:
    """Fixed antenna positions in one sea, whose fields can be had for any seabed.

    Parameters
    ----------
    geometry : (n, 9)
        With the columns of `gpucsem.earth.wire`.
    frequency : (n_frequency,)
    water : WaterColumn
    fineness : int
        At 1, fields are good to about 10⁻³ within five skin depths of the seabed, and at 2 to 10⁻⁴.
    """

    def __init__(
        self,
        geometry: np.ndarray,
        frequency: np.ndarray,
        water: WaterColumn,
        fineness: int = 2,
    ) -> None:
        self.antennas = Antennas.planned(geometry, np.zeros(1), fineness)
        self.frequency = np.asarray(frequency, float)[None]
        lower, upper = self.antennas.height_range()
        self.grid = radial_grid(lower.min(), self.antennas.reach(), self.frequency.max(), fineness)
        heights = table_heights(lower.min(keepdims=True), upper.max(keepdims=True), fineness**0.5)
        if upper.max() == lower.min():
            heights = lower[None, :1]
        self.depth, self.heights = water[1], heights[0]
        self.sea = self._sea(Water.of(water[0]))

    def _sea(self, water: Water) -> Sea:
        return Sea.of(water, self.depth, self.grid.kappa, self.frequency[0], self.heights)

    def under(self, water: Water) -> "SeabedModel":
        """Return the model of the same antennas in other water."""
        other = copy.copy(self)
        other.sea = self._sea(water)
        return other

    def admittance(self, seabed: Seabed) -> np.ndarray:
        return admittance.seabed_admittance(seabed.layers(), self.grid.kappa, self.frequency).value

    def fields_from(self, seabed_admittance: np.ndarray) -> np.ndarray:
        tables = dipole_tables(self.grid, self.sea, *self.sea.spectra(seabed_admittance))
        return wire_response(tables, self.antennas)[:, 0]

    def fields(self, seabed: Seabed) -> np.ndarray:
        """Return north, east and down of E and H per unit moment: (n, n_frequency, 6)."""
        return self.fields_from(self.admittance(seabed))

    def derivatives(self, seabed: Seabed) -> np.ndarray:
        """Return (n, n_unknown, n_frequency, 6): by log conductivities, anisotropy, thicknesses."""
        found = admittance.seabed_admittance(
            seabed.layers(), self.grid.kappa, self.frequency, derivatives=True
        )
        spectra = self.sea.derivatives(found.value, found.changes)
        return wire_response(dipole_tables(self.grid, self.sea, *spectra), self.antennas)


def seabed_fields(
    water: WaterColumn,
    seabed: Seabed,
    separation: np.ndarray,
    length: float,
    frequency: np.ndarray,
) -> np.ndarray:
    """Return Ex, Ey, Hx and Hy (n_frequency, 4), per unit moment, of a level wire along x.

    `separation` (3,) leads from the wire's midpoint down to a receiver on the seabed.
    """
    model = SeabedModel(antenna_geometry(np.asarray(separation)[None], length), frequency, water)
    return model.fields(seabed)[0][:, HORIZONTAL]
