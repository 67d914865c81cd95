"""What a shallow body adds to a receiver's fields along one tow, from emg3d.

By reciprocity, one solution serves all sources: the body is driven by what a channel would record
of a dipole in each of its cells, and the field of that is sampled along the antenna.
"""

from dataclasses import dataclass

import emg3d
import empymod
import numpy as np

WATER_DEPTH, WATER = 1000.0, 3.3  # m, S/m
CONDUCTIVITIES, COVER = (1.0, 0.5), 200.0  # S/m, and the first one's thickness in m
FREQUENCY = np.array([0.25, 0.75, 1.25, 1.75])
HEIGHT, LENGTH, FEATHERING = 40.0, 250.0, 5.0  # of the antenna, in m and degrees
_CHANNELS = (1, 2, 4, 5)  # empymod's codes for Ex, Ey, Hx and Hy
_CELL, _SAMPLES = 75.0, 5  # m, and points across a cell over which the drive is averaged


@dataclass(frozen=True)
class Body:
    """A box, in m along the tow, to starboard and below the seabed. Its edges are the grid's."""

    resistivity: float
    along: tuple[float, float]
    across: tuple[float, float]
    below: tuple[float, float]


def _grid() -> emg3d.TensorMesh:
    """z is down. The air is left out, as what the body scatters dies away in the water."""

    def widths(n_core: int, n_outer: int, growth: float, widest: float) -> np.ndarray:
        outer = np.minimum(_CELL * growth ** np.arange(1, n_outer + 1), widest)
        return np.concatenate([outer[::-1], np.full(n_core, _CELL), outer])

    water = [600, 200, 80, 40, 20, 20]
    seabed = [15, 25, 40, 50, 70, 130, 230, 400, 700, 1200]
    x, y = widths(8, 16, 1.22, 450), widths(6, 5, 2.0, 2400)
    return emg3d.TensorMesh([x, y, water + seabed], (-x.sum() / 2, -y.sum() / 2, -sum(water)))


def _drive(x: np.ndarray, y: np.ndarray, z: float, axis: int, receiver: tuple) -> np.ndarray:
    """Return what the channels record of dipoles on edges at one depth: (channel, f, edge)."""
    spread = _CELL * ((np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5)
    dx, dy = (offsets.ravel() for offsets in np.meshgrid(spread, spread))
    east, north = receiver[0] - (x[:, None] + dx), receiver[1] - (y[:, None] + dy)
    recorded = [
        empymod.dipole(
            [0, 0, WATER_DEPTH + z], [east.ravel(), north.ravel(), WATER_DEPTH],
            [0, WATER_DEPTH, WATER_DEPTH + COVER], [2e14, 1 / WATER, *1 / np.array(CONDUCTIVITIES)],
            FREQUENCY, ab=10 * channel + axis + 1, verb=0, htarg={"pts_per_dec": -1},
        )
        for channel in _CHANNELS
    ]  # fmt: skip
    return np.reshape(recorded, (len(_CHANNELS), len(FREQUENCY), len(x), -1)).mean(axis=-1)


def scattered(body: Body, receiver: tuple[float, float], along: np.ndarray) -> np.ndarray:
    """Return the body's Ex, Ey, Hx and Hy (source, frequency, 4) in the tow's frame."""
    grid = _grid()
    centres = np.meshgrid(
        grid.cell_centers_x, grid.cell_centers_y, grid.cell_centers_z, indexing="ij"
    )
    host = np.select(
        [centres[2] < 0, centres[2] < COVER], [WATER, CONDUCTIVITIES[0]], CONDUCTIVITIES[1]
    )
    limits = (body.along, body.across, body.below)
    inside = np.all(
        [(c > low) & (c < high) for c, (low, high) in zip(centres, limits, strict=True)], axis=0
    )
    conductivity = np.where(inside, 1 / body.resistivity, host)
    model = emg3d.Model(grid, conductivity, mapping="Conductivity")
    excess = (conductivity - host) * grid.cell_volumes.reshape(host.shape, order="F")

    nodes = (grid.nodes_x, grid.nodes_y, grid.nodes_z)
    middles = (grid.cell_centers_x, grid.cell_centers_y, grid.cell_centers_z)
    currents = []
    for axis in range(3):
        on_edges = excess  # each edge takes a quarter of its four cells
        for other in {0, 1, 2} - {axis}:
            padded = np.pad(np.moveaxis(on_edges, other, 0), [(1, 1), (0, 0), (0, 0)])
            on_edges = np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, other)
        x, y, z = (middles[n] if n == axis else nodes[n] for n in range(3))
        current = np.zeros((len(_CHANNELS), len(FREQUENCY), *on_edges.shape), complex)
        for level in np.flatnonzero(on_edges.any(axis=(0, 1))):
            i, j = np.nonzero(on_edges[..., level])
            drive = _drive(x[i], y[j], z[level], axis, receiver)
            current[:, :, i, j, level] = on_edges[i, j, level] * drive
        currents.append(current)

    points, weights = np.polynomial.legendre.leggauss(8)
    wire = LENGTH / 2 * points * np.exp(1j * np.radians(FEATHERING))
    x, y = (along[:, None] + wire.real).ravel(), np.tile(wire.imag, len(along))
    fields = np.empty((len(along), len(FREQUENCY), len(_CHANNELS)), complex)
    for channel, number in np.ndindex(len(_CHANNELS), len(FREQUENCY)):
        source = emg3d.Field(grid, frequency=FREQUENCY[number])
        for target, current in zip((source.fx, source.fy, source.fz), currents, strict=True):
            target[...] = -source.smu0 * current[channel, number]
        solved = emg3d.solve(model, source, sslsolver=False, tol=1e-4, verb=0)
        sampled = solved.get_receiver((x, y, -HEIGHT, FEATHERING, 0))
        fields[:, number, channel] = np.reshape(sampled, (len(along), -1)) @ weights / 2
    return fields.conj()
