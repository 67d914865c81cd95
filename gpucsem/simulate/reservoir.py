"""What a thin resistive rectangle adds to the fields on a layered seabed.

Such a sheet only resists the current that crosses it, and so only the TM mode feels it. A current
density Jz drops the voltage V = T Jz across a sheet of transverse resistance T. That voltage is a
source in the layers' transmission line, which leaves, for each horizontal wavenumber κ,

    V/T + κ² V / (Z↑ + Z↓) = Jz of the antenna,

where Z↑ and Z↓ are the impedances seen from the sheet. It is solved on square cells.
"""

from functools import lru_cache

import libdlf
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import lu_factor, lu_solve

from gpucsem.conventions import MU_0
from gpucsem.simulate.scenario import EarthModel, ReservoirModel, SourceModel

_CELLS_PER_DEPTH, _MOST_CELLS = 4, 2500
_RADII = 500


class ThinSheet:
    """Places are complex, as northing + i easting, so that a heading is an argument."""

    def __init__(
        self,
        reservoir: ReservoirModel,
        earth: EarthModel,
        source: SourceModel,
        frequency: np.ndarray,
        reach: float,
    ) -> None:
        self.earth = earth
        self.depth = reservoir.depth
        self.length = source.dipole_length
        self.omega_mu = 2 * np.pi * MU_0 * frequency[:, None, None]
        sides = np.ptp(reservoir.northing), np.ptp(reservoir.easting)
        size = max(self.depth / _CELLS_PER_DEPTH, np.sqrt(np.prod(sides) / _MOST_CELLS))
        counts = np.maximum(np.round(np.array(sides) / size), 1).astype(int)
        steps = sides / counts
        i, j = np.indices(counts).reshape(2, -1)
        self.cells = min(reservoir.northing) + (i + 0.5) * steps[0]
        self.cells = self.cells + 1j * (min(reservoir.easting) + (j + 0.5) * steps[1])

        axes = [2 * np.pi * np.fft.fftfreq(4 * counts.max(), step) for step in steps]
        kappa = np.hypot(axes[0][:, None], axes[1])
        by_lag = np.fft.ifft2(kappa**2 / self._line(kappa)["loop"])
        of_reservoir = np.eye(len(i)) / reservoir.resistance
        self.systems = [
            lu_factor(of_reservoir + lags[i[:, None] - i, j[:, None] - j]) for lags in by_lag
        ]

        base, j0, j1 = libdlf.hankel.key_201_2009()
        farthest = reach + np.hypot(*sides) + np.abs(self.cells).max()
        radii = self.depth * np.sinh(np.linspace(1e-3, np.arcsinh(farthest / self.depth), _RADII))
        kappa = base / radii[:, None]
        line = self._line(kappa, source.height)
        from_cell = np.prod(steps) * kappa**2 * line["rising"] / line["loop"]
        kernels = {
            "incident": (-(kappa**2) * line["incident"], j1),
            "radial E": (from_cell * line["sea"], j1),
            "Ez": (-from_cell * kappa / earth.water.conductivities[-1], j0),
            "circling H": (-from_cell, j1),
        }
        self.profiles = {
            name: CubicSpline(radii, kernel @ weights / (2 * np.pi * radii), axis=1)
            for name, (kernel, weights) in kernels.items()
        }
        self.voltages = lru_cache(maxsize=32)(self._voltages)

    def _line(self, kappa: np.ndarray, height: float = 0.0) -> dict[str, np.ndarray]:
        """Return the TM line's impedances and transmissions of H, with frequency first."""
        earth = self.earth
        bottoms = np.append(np.cumsum(earth.thicknesses), np.inf)
        tops = np.append(0.0, bottoms[:-1])
        layers = list(zip(earth.conductivities, tops, bottoms, strict=True))
        above = [(c, min(b, self.depth) - t) for c, t, b in layers if t < self.depth]
        below = [(c, b - max(t, self.depth)) for c, t, b in layers if b > self.depth]

        def gamma(conductivity: float) -> np.ndarray:
            return np.sqrt(kappa**2 - 1j * self.omega_mu * conductivity)

        def through(load: np.ndarray, stack: list[tuple[float, float]]) -> tuple[np.ndarray, ...]:
            """Return a load's impedance behind layers, and H at the load over H before them."""
            passed = np.ones_like(load)
            for conductivity, thickness in stack:
                impedance = gamma(conductivity) / conductivity
                decay = np.exp(-gamma(conductivity) * thickness)
                cosh, sinh = (1 + decay**2) / 2, (1 - decay**2) / 2  # both times the decay
                passed = passed * decay / (cosh + sinh * load / impedance)
                load = (
                    impedance * (load * cosh + impedance * sinh) / (impedance * cosh + load * sinh)
                )
            return load, passed

        def water(top: float, bottom: float) -> list[tuple[float, float]]:
            edges = np.clip([*earth.water.tops, np.inf], top, bottom)
            return [
                pair
                for pair in zip(earth.water.conductivities, np.diff(edges), strict=True)
                if pair[1]
            ]

        # No H reaches the air.
        (surface, thickness), *deeper = water(0.0, earth.water_depth - height)
        over_antenna, _ = through(
            gamma(surface) / surface / np.tanh(gamma(surface) * thickness), deeper
        )
        sea, to_antenna = through(
            over_antenna, water(earth.water_depth - height, earth.water_depth)
        )
        downward, _ = through(gamma(below[-1][0]) / below[-1][0], below[-2::-1])
        upward, rising = through(sea, above)
        seabed, sinking = through(downward, above[::-1])
        on_seabed = -over_antenna * to_antenna / (sea + seabed)  # by reciprocity
        return {
            "sea": sea,
            "loop": upward + downward,
            "rising": rising,
            "incident": on_seabed * sinking,
        }

    def _voltages(self, antenna: tuple[complex, ...], heading: float) -> np.ndarray:
        """Return V (frequency, cell, position), per unit moment of a level antenna."""
        direction = np.exp(1j * np.radians(heading))
        incident = 0.0
        for along in self.length * np.array([-1, 1]) / np.sqrt(12):  # Gauss's two points
            apart = (self.cells[:, None] - np.array(antenna)) / direction - along
            incident += self.profiles["incident"](np.abs(apart)) * np.cos(np.angle(apart)) / 2
        # SciPy changes the pivots in place while it solves, so threads cannot share them.
        systems = [(factors, pivots.copy()) for factors, pivots in self.systems]
        return np.array([lu_solve(*pair) for pair in zip(systems, incident, strict=True)])  # type: ignore[call-overload]

    def __call__(self, receiver: complex, antenna: np.ndarray, heading: float) -> np.ndarray:
        """Return Ex … Hz (position, n_frequency, 6) in the frame of an antenna of this heading."""
        apart = (receiver - self.cells) / np.exp(1j * np.radians(heading))
        cos, sin = np.cos(np.angle(apart)), np.sin(np.angle(apart))
        radial, ez, circling = (
            self.profiles[name](np.abs(apart)) for name in ("radial E", "Ez", "circling H")
        )
        fields = [radial * cos, radial * sin, ez, -circling * sin, circling * cos, 0 * ez]
        return (np.stack(fields, axis=1) @ self.voltages(tuple(antenna), heading)).transpose(
            2, 0, 1
        )
