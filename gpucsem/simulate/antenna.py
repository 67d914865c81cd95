"""The field of a finite antenna on a layered seabed, from empymod."""

import empymod
import numpy as np
from scipy.interpolate import make_interp_spline

from gpucsem.earth.wholespace import wire_points
from gpucsem.simulate.scenario import EarthModel, SourceModel

_NODES_PER_E_FOLD = 24


class AntennaField:
    """A dipole's field depends on azimuth in a known way, so one radial profile gives it all."""

    def __init__(
        self, earth: EarthModel, source: SourceModel, frequency: np.ndarray, reach: float
    ) -> None:
        self.height, self.length = source.height, source.dipole_length
        end = np.arcsinh((reach + self.length) / self.height)
        nodes = np.linspace(0.01, end, int(_NODES_PER_E_FOLD * end) + 8)
        diagonal = self.height * np.sinh(nodes) / np.sqrt(2)
        resistivity = [2e14, 1 / earth.water_conductivity, *(1 / c for c in earth.conductivities)]
        no_permittivity = np.zeros(len(resistivity))
        profiles = [
            empymod.dipole(
                [0, 0, earth.water_depth - self.height], [diagonal, diagonal, earth.water_depth],
                [0, *np.cumsum([earth.water_depth, *earth.thicknesses])], resistivity, frequency,
                ab=10 * component + 1, epermH=no_permittivity, epermV=no_permittivity,
                xdirect=True, verb=0,
            ).reshape(len(frequency), -1).T.conj()
            for component in range(1, 7)
        ]  # fmt: skip
        # At 45° the profiles separate. Broadside then follows from inline by symmetry.
        self.profile = make_interp_spline(nodes, np.stack(profiles, axis=-1), k=5)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return Ex … Hz (n, n_frequency, 6) per unit moment, at (x, y) in the antenna's frame."""
        field = np.zeros((len(x), *self.profile.c.shape[1:]), complex)
        near = np.hypot(x, y) < 2 * self.length
        for chosen, distance in ((near, self.height / 1.5), (~near, self.length)):
            for along, weight in zip(*wire_points(self.length, distance), strict=True):
                field[chosen] += weight * self._dipole(x[chosen] - along, y[chosen])
        return field

    def _dipole(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        ex, ey, ez, hx, hy, hz = self.profile(np.arcsinh(np.hypot(x, y) / self.height)).T
        azimuth = np.arctan2(y, x)
        cos2, sin2 = np.cos(2 * azimuth), np.sin(2 * azimuth)
        vertical = np.sqrt(2) * ez * np.cos(azimuth), np.sqrt(2) * hz * np.sin(azimuth)
        parts = [ex + cos2 * ey, sin2 * ey, vertical[0], sin2 * hx, hy - cos2 * hx, vertical[1]]
        return np.array(parts).T
