"""The fields along the tow that a batch of reflection coefficients predicts, and their derivatives.

The seabed enters the layered model of `gpucsem.earth` only through its admittance, so R gives
the total field, with every multiple between seabed and surface. Each side of each receiver is one
earth of the batch.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucsem.backend import array_module
from gpucsem.conventions import Array
from gpucsem.earth import wire
from gpucsem.earth.hankel import RadialGrid
from gpucsem.earth.layered import HORIZONTAL
from gpucsem.earth.sea import Sea
from gpucsem.earth.tables import Tables, dipole_tables
from gpucsem.wavefield.line import spectrum
from gpucsem.wavefield.line.spectrum import N_SHAPE, N_STEP, REACH, SKIN_DEPTH, HalfSpaces

AIR_KNOTS = np.arange(0.0, REACH + 1, 3 * SKIN_DEPTH)
"""The offsets between which the relative error of the modelled airwave is linear."""

# The columns of a side's coefficients. Those before SHAPES are real, and shared by both sides.
LOG_SEABED, LOG_ANISOTROPY, LOG_WATER, LOG_DEPTH = range(4)  # changes from the stated values
SHIFT = slice(4, 6)  # of the antenna, along the line and across it
DISTORTION = slice(6, 16)  # of E and then of H, in the order of DISTORTIONS
SHAPES = slice(16, 16 + N_SHAPE)
RINGS = slice(16 + N_STEP, SHAPES.stop)
AIR = slice(SHAPES.stop, SHAPES.stop + len(AIR_KNOTS))
N_COLUMN = AIR.stop

DISTORTIONS = {
    "gain": [[1, 0], [0, 1]],
    "phase": [[1j, 0], [0, 1j]],
    "rotation": [[0, -1], [1, 0]],
    "stretch": [[1, 0], [0, -1]],
    "shear": [[0, 1], [1, 0]],
}
"""What a receiver may do to the horizontal vector of E, or of H: small multiples of these."""

_LOG_STEP, _SHIFT_STEP = 1e-5, 0.01  # of finite differences
_NO_SURFACE = 1e3 * SKIN_DEPTH  # a water depth from which nothing returns
_CHEBYSHEV = 0.5 - 0.5 * np.cos(np.pi * (np.arange(3) + 0.5) / 3)


@dataclass(frozen=True)
class Sides:
    """A batch of one side of one receiver each, on the host, in the line's frame.

    Attributes
    ----------
    geometry : (n_side, n_stack, 9)
        With the columns of `gpucsem.earth.wire`, whose north is the line's direction.
    water, thickness : (n_side, n_layer)
        The sea's stated layers, in S/m and m.
    cover : float
        The declared conductivity of the seabed, in S/m.
    """

    geometry: np.ndarray
    water: np.ndarray
    thickness: np.ndarray
    cover: float

    def take(self, rows: np.ndarray) -> "Sides":
        return Sides(self.geometry[rows], self.water[rows], self.thickness[rows], self.cover)

    @property
    def depth(self) -> np.ndarray:
        return self.thickness.sum(axis=1)

    @property
    def offset(self) -> np.ndarray:
        return np.hypot(self.geometry[..., wire.NORTH], self.geometry[..., wire.EAST])


def half_spaces(cover: float, coefficients: np.ndarray, xp: Any) -> HalfSpaces:
    """Return the reference seabeds of some sides' coefficients (n_side, N_COLUMN)."""
    seabed, anisotropy = np.exp(coefficients[:, [LOG_SEABED, LOG_ANISOTROPY]].real.T)
    frequency = spectrum.scaled_frequency(cover)
    return HalfSpaces(xp.asarray(cover * seabed), xp.asarray(anisotropy), frequency)


class LineModel:
    """Fields are over (side, stack, E or H, x or y), with arrays on `xp`."""

    def __init__(self, sides: Sides, xp: Any) -> None:
        self.sides, self.xp = sides, xp
        n_side, self.n_stack, _ = sides.geometry.shape
        earth = np.repeat(np.arange(n_side), self.n_stack)
        self.antennas = wire.Antennas.planned(sides.geometry.reshape(-1, wire.N_COLUMN), earth)
        lower, upper = (ends.reshape(n_side, -1) for ends in self.antennas.height_range())
        lowest = lower.min(axis=1)[:, None]
        highest = 1.02 * upper.max(axis=1)[:, None]
        self.heights = lowest * (highest / lowest) ** _CHEBYSHEV
        # A derivative only steers the fit, and one height gives it to a few per cent.
        self.middle = np.median((lower + upper) / 2, axis=1)[:, None]

    def airwave_columns(self) -> Array:
        """Return the stated half-space's airwave, times a hat at each knot: (..., n_knot)."""
        start = np.zeros((len(self.heights), N_COLUMN), complex)
        without_air = start.copy()
        without_air[:, LOG_DEPTH] = np.log(_NO_SURFACE / self.sides.depth)
        with_air, direct = (
            self._look_up(self._tables(model, self.middle), start) for model in (start, without_air)
        )
        distance = np.abs(self.sides.offset[..., None] - AIR_KNOTS) / AIR_KNOTS[1]
        hats = self.xp.asarray(np.maximum(1 - distance, 0))
        return (with_air - direct) * hats[:, :, None, None]

    def linearized(self, coefficients: np.ndarray, airwave: Array) -> tuple[Array, Array]:
        """Return the recorded fields, and their derivatives by each coefficient (..., N_COLUMN).

        `airwave` is from `airwave_columns`.
        """
        xp = self.xp
        tables = self._tables(coefficients, self.heights)
        total = self._look_up(tables, coefficients)

        def changed(column: int, step: float) -> np.ndarray:
            return coefficients + step * (np.arange(N_COLUMN) == column)

        # Differences of tables, so that all derivatives by the earth share one look-up.
        of_earth = (LOG_SEABED, LOG_ANISOTROPY, LOG_WATER, LOG_DEPTH)
        variants = np.concatenate([coefficients, *(changed(n, _LOG_STEP) for n in of_earth)])
        varied = self._tables(variants, self.middle).values
        varied = varied.reshape(1 + len(of_earth), len(coefficients), *varied.shape[1:])
        by_earth = [(varied[1 + n] - varied[0]) / _LOG_STEP for n in range(len(of_earth))]
        by_shape = self._shape_tables(coefficients)
        earth_tables = replace(by_shape, values=xp.concatenate([*by_earth, by_shape.values], 4))
        earth_columns = self._look_up(earth_tables, coefficients)
        by_shift = [
            (self._look_up(tables, changed(column, _SHIFT_STEP)) - total) / _SHIFT_STEP
            for column in range(SHIFT.start, SHIFT.stop)
        ]
        air_error = xp.asarray(coefficients[:, None, None, None, AIR])
        total = total + (airwave * air_error).sum(axis=-1, keepdims=True)

        matrices = np.array(list(DISTORTIONS.values()))
        amounts = coefficients[:, DISTORTION].real.reshape(-1, 1, 2, len(matrices))
        receiver = xp.asarray(np.eye(2) + np.tensordot(amounts, matrices, 1))
        by_distortion = xp.zeros((*total.shape[:-1], 2 * len(matrices)), complex)
        for kind in range(2):
            for number, matrix in enumerate(matrices):
                distorted = _mixed(xp.asarray(matrix), total[:, :, kind])
                by_distortion[:, :, kind, :, kind * len(matrices) + number] = distorted[..., 0]

        columns = [earth_columns[..., : SHIFT.start], *by_shift, by_distortion]
        columns += [earth_columns[..., SHIFT.start :], airwave]
        # The receiver's matrix is within a few per cent of 1, and is left out of the derivatives.
        return _mixed(receiver, total)[..., 0], xp.concatenate(columns, axis=-1)

    def _sea(self, grid: RadialGrid, coefficients: np.ndarray, heights: np.ndarray) -> Sea:
        water, depth = np.exp(coefficients[:, [LOG_WATER, LOG_DEPTH]].real.T)
        frequency = np.full((len(depth), 1), spectrum.scaled_frequency(self.sides.cover))
        copies = len(coefficients) // len(heights)  # which may list several variants of the sides
        conductivity = water[:, None] * np.tile(self.sides.water, (copies, 1))
        thickness = depth[:, None] * np.tile(self.sides.thickness, (copies, 1))
        arguments = (conductivity, thickness, grid.kappa, frequency)
        return Sea(*map(self.xp.asarray, (*arguments, np.tile(heights, (copies, 1)))))

    def _tables(self, coefficients: np.ndarray, heights: np.ndarray) -> Tables:
        """Transform the half-space's field by the filter, and what R adds to it by panels."""
        by_filter, by_panels = spectrum.grids()
        seabed = half_spaces(self.sides.cover, coefficients, self.xp)
        sea = self._sea(by_filter, coefficients, heights)
        direct = dipole_tables(by_filter, sea, *sea.spectra(seabed.admittance(by_filter)))

        sea = self._sea(by_panels, coefficients, heights)
        admittance = seabed.admittance(by_panels)
        reflection = seabed.reflection(self.xp.asarray(coefficients[:, SHAPES]))
        e_layered, h_layered = sea.spectra(spectrum.admittance_under(admittance, reflection))
        e_uniform, h_uniform = sea.spectra(admittance)
        added = dipole_tables(by_panels, sea, e_layered - e_uniform, h_layered - h_uniform)
        return replace(direct, values=direct.values + added.values)

    def _shape_tables(self, coefficients: np.ndarray) -> Tables:
        """Return the derivatives by the coefficients of R, one set for each."""
        by_panels = spectrum.grids()[1]
        seabed = half_spaces(self.sides.cover, coefficients, self.xp)
        sea = self._sea(by_panels, coefficients, self.middle)
        admittance = seabed.admittance(by_panels)
        reflection = seabed.reflection(self.xp.asarray(coefficients[:, SHAPES]))
        changes = spectrum.admittance_changes(admittance, reflection, seabed.shapes())
        spectra = sea.derivatives(spectrum.admittance_under(admittance, reflection), changes)
        return dipole_tables(by_panels, sea, *spectra)

    def _look_up(self, tables: Tables, coefficients: np.ndarray) -> Array:
        """Return fields (side, stack, E or H, x or y, set), with the antenna shifted."""
        geometry = self.sides.geometry.copy()
        geometry[..., [wire.NORTH, wire.EAST]] += coefficients[:, None, SHIFT].real
        antennas = replace(self.antennas, geometry=geometry.reshape(-1, wire.N_COLUMN))
        fields = wire.wire_response(tables, antennas)[:, :, 0].swapaxes(1, 2)
        horizontal = array_module(fields).stack([fields[:, column] for column in HORIZONTAL], 1)
        return horizontal.reshape(len(geometry), self.n_stack, 2, 2, -1)


def _mixed(matrix: Array, vectors: Array) -> Array:
    """Multiply vectors (..., 2, n) by matrices (..., 2, 2), which `@` is slow to do."""
    return matrix[..., :1] * vectors[..., :1, :] + matrix[..., 1:] * vectors[..., 1:, :]
