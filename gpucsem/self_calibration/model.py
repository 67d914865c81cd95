"""The fields that a batch of receivers should have recorded, and their derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucsem.backend import to_host
from gpucsem.conventions import Array
from gpucsem.earth import wire
from gpucsem.earth.admittance import Layers, seabed_admittance
from gpucsem.earth.hankel import radial_grid
from gpucsem.earth.sea import Sea
from gpucsem.earth.tables import Tables, dipole_tables, table_heights
from gpucsem.earth.wire import Antennas, wire_response
from gpucsem.self_calibration.passages import MOST_STACKS, N_FREQUENCY
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.unknowns import N_LAYER, Own, Shared

SEA = slice(N_LAYER + 1, N_LAYER + 1 + Shared.SEA.stop)
SEA_DEPTH, SAG, ALONG, ACROSS, HEIGHT, HEADING, DIP = range(SEA.stop, SEA.stop + 7)
N_DERIVATIVE = DIP + 1
"""The order of the derivatives, after those by the unknowns `Own.EARTH`."""

_WATER_STEP, _DEPTH_STEP = 1e-3, 0.05  # for differences: in log conductivity, and in m
_METRES, _RADIANS = 0.02, 1e-4  # likewise, for the geometry
_ROUGH = 0.55  # the fineness of heights and wire points for derivatives by the earth


class BatchModel:
    """Tables for each receiver's earth, and look-ups for all their passages, one after another.

    `n_layer` = 1 takes each earth as a half-space of its top layer. Unless `of_sea`, the tables
    of `derivatives` are of the earth alone.
    """

    def __init__(
        self,
        fits: Sequence[ReceiverFit],
        xp: Any,
        derivatives: bool,
        n_layer: int = N_LAYER,
        of_sea: bool = True,
    ) -> None:
        self.geometry = np.concatenate([fit.geometry() for fit in fits])
        self.course = np.concatenate([fit.passages.course for fit in fits])
        self.real = np.concatenate([fit.passages.real for fit in fits])
        # A receiver needs a table for each set of frequencies; most surveys have but one.
        keys = [(n, *row) for n, fit in enumerate(fits) for row in fit.passages.frequency.tolist()]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        self.table = np.array([numbers[key] for key in keys])
        owners = [fits[key[0]] for key in numbers]
        frequency = np.array([key[1:] for key in numbers])

        everywhere = Antennas(self.geometry.reshape(-1, wire.N_COLUMN), np.empty(0))
        lower, upper = (ends.reshape(self.real.shape) for ends in everywhere.height_range())
        lowest = np.full(len(owners), np.inf)
        highest = np.zeros(len(owners))
        np.minimum.at(lowest, self.table, lower.min(axis=1))
        np.maximum.at(highest, self.table, upper.max(axis=1))
        grid = radial_grid(lowest.min(), everywhere.reach(), frequency.max())

        earth = np.exp([fit.own[Own.EARTH] for fit in owners])
        thickness = np.tile(fits[0].scene.thicknesses[: n_layer - 1], (len(owners), 1))
        layers = Layers(*map(xp.asarray, (earth[:, :n_layer], thickness, earth[:, Own.ANISOTROPY])))
        kappa = xp.asarray(grid.kappa)
        frequency = xp.asarray(frequency)
        seabed = seabed_admittance(layers, kappa, frequency, derivatives)
        depth = np.array([fit.depth + fit.depth_shift for fit in owners])
        depth = np.maximum(depth, 0.6 * highest)  # or the surface's echo would grow

        def columns(change: Array = 0.0, deeper: float = 0.0) -> np.ndarray:
            """Return the conductivities and the thicknesses (2, earth, layer) of the waters."""
            each = [
                fit.scene.fitted_water(fit.shared[Shared.SEA] + change).column(seabed_depth[None])
                for fit, seabed_depth in zip(owners, depth + deeper, strict=True)
            ]
            return np.concatenate(each, axis=1)

        water = columns()
        stated = xp.asarray(water)
        sea = Sea(
            stated[0], stated[1], kappa, frequency, xp.asarray(table_heights(lowest, highest))
        )
        self.tables = dipole_tables(grid, sea, *sea.spectra(seabed.value))
        if not derivatives:
            return
        rough = table_heights(lowest, highest, _ROUGH)
        sea = Sea(stated[0], stated[1], kappa, frequency, xp.asarray(rough))
        spectra = sea.derivatives(seabed.value, seabed.at_fixed_thicknesses)
        self.derivative_tables = by_earth = dipole_tables(grid, sea, *spectra)
        if not of_sea:
            return

        # Derivatives by the sea are differences. All its variants go through as one batch.
        changed = [columns(change) for change in _WATER_STEP * np.eye(Shared.SEA.stop)]
        variants = xp.asarray(
            np.concatenate([water, *changed, columns(deeper=_DEPTH_STEP)], axis=1)
        )
        steps = np.array([*[_WATER_STEP] * len(changed), _DEPTH_STEP])
        earths = xp.asarray(np.tile(np.arange(len(owners)), 1 + len(steps)))
        seas = Sea(variants[0], variants[1], kappa, frequency[earths], sea.heights[earths])
        values = dipole_tables(grid, seas, *seas.spectra(seabed.value[earths])).values
        values = values.reshape(-1, len(owners), *values.shape[1:4], N_FREQUENCY)
        by_sea = (values[1:] - values[0]).transpose(1, 2, 3, 4, 0, 5) * xp.asarray(
            1 / steps[:, None]
        )
        self.derivative_tables = Tables(
            xp.concatenate([by_earth.values, by_sea], axis=4), sea.heights, grid
        )

    def _antennas(self, passages: np.ndarray, n_stack: int, fineness: float) -> Antennas:
        geometry = self.geometry[passages, :n_stack].reshape(-1, wire.N_COLUMN)
        antennas = Antennas.planned(geometry, np.repeat(self.table[passages], n_stack), fineness)
        antennas.plan[~self.real[passages, :n_stack].ravel(), wire.SHIFTS] = 0  # so padding is 0
        return antennas

    def fields(self) -> np.ndarray:
        """Return north, east and down of E and H on the host: (n_passage, n_stack, n_f, 2, 3)."""
        antennas = self._antennas(np.arange(len(self.table)), MOST_STACKS, 1.0)
        fields = to_host(wire_response(self.tables, antennas))
        return fields.reshape(-1, MOST_STACKS, N_FREQUENCY, 2, 3)

    def by_earth(self) -> Array:
        """Return the derivatives of `fields` by the earth: (n_passage, unknown, n_stack, ...)."""
        antennas = self._antennas(np.arange(len(self.table)), MOST_STACKS, _ROUGH)
        found = wire_response(self.derivative_tables, antennas)
        return found.reshape(len(self.table), MOST_STACKS, -1, N_FREQUENCY, 2, 3).swapaxes(1, 2)

    def with_derivatives(self, passages: np.ndarray, n_stack: int) -> tuple[np.ndarray, np.ndarray]:
        """Return some passages' fields and derivatives, for their first stacks, on the host.

        They are (n_passage, n_stack, 1 or N_DERIVATIVE, n_frequency, 6). Those by the geometry
        are differences between seven look-ups.
        """
        antennas = self._antennas(passages, n_stack, 1.0)
        course = np.repeat(self.course[passages], n_stack)
        steps = np.zeros((len(course), 1 + N_DERIVATIVE - SAG, wire.N_COLUMN))
        _, sag, along, across, height, heading, dip = steps.swapaxes(0, 1)
        along[:, wire.NORTH] = across[:, wire.EAST] = np.cos(course)
        along[:, wire.EAST] = np.sin(course)
        across[:, wire.NORTH] = -np.sin(course)
        sag[:, wire.SAG] = height[:, wire.HEIGHT] = heading[:, wire.HEADING] = dip[:, wire.DIP] = 1
        sizes = np.array([0.0, _METRES, _METRES, _METRES, _METRES, _RADIANS, _RADIANS])
        moved = (antennas.geometry[:, None] + steps * sizes[:, None]).reshape(-1, wire.N_COLUMN)
        shape = (len(passages), n_stack, -1, N_FREQUENCY, 6)
        nearby = Antennas(moved, np.repeat(antennas.plan, len(sizes), axis=0))
        found = to_host(wire_response(self.tables, nearby)).reshape(shape)
        fields = found[:, :, :1]
        by_geometry = (found[:, :, 1:] - fields) * (1 / sizes[1:, None, None])
        rough = self._antennas(passages, n_stack, _ROUGH)
        by_earth = to_host(wire_response(self.derivative_tables, rough)).reshape(shape)
        return fields, np.concatenate([by_earth, by_geometry], axis=2)


def split_by_receiver(fits: Sequence[ReceiverFit], values: np.ndarray) -> list[np.ndarray]:
    """Divide an array over a batch's passages among its receivers."""
    return np.split(values, np.cumsum([len(fit.passages.tow) for fit in fits])[:-1])


def predict(fits: Sequence[ReceiverFit], xp: Any, n_layer: int = N_LAYER) -> list[np.ndarray]:
    """Return `BatchModel.fields` for each receiver."""
    return split_by_receiver(fits, BatchModel(fits, xp, False, n_layer).fields())


def seen_by(fit: ReceiverFit, fields: np.ndarray) -> np.ndarray:
    """Return what a receiver's channels record of fields (..., n_passage, n_stack, n_f, 2, 3)."""
    directions = (fit.directions() @ fit.to_plane).reshape(-1, 1, 2, 3, 3)
    by_field = [fields[..., kind, :] @ directions[:, :, kind].swapaxes(2, 3) for kind in range(2)]
    return np.stack(by_field, axis=-2)
