"""The field of a finite antenna on a layered seabed, from empymod."""

from collections.abc import Sequence

import empymod
import numpy as np
from scipy.interpolate import BarycentricInterpolator, make_interp_spline

from gpucsem.earth.wholespace import wire_points
from gpucsem.simulate.scenario import EarthModel, SourceModel

_NODES_PER_E_FOLD = 24
_HEIGHTS = 9  # between which a dipping antenna's points are interpolated


class AntennaField:
    """A dipole's field depends on azimuth in a known way, so one radial profile gives it all.

    `steepest` is the largest dip that will be asked for, in degrees, and `sags` are in m.
    """

    def __init__(
        self,
        earth: EarthModel,
        source: SourceModel,
        frequency: np.ndarray,
        reach: float,
        steepest: float = 0.0,
        sags: Sequence[float] = (),
    ) -> None:
        self.length = source.dipole_length
        drop = np.sin(np.radians(steepest)) * self.length / 2
        self.height = source.height
        self.lowest = source.height - drop - max([0.0, *sags])
        highest = source.height + drop - min([0.0, *sags])
        is_level = highest == self.lowest
        chebyshev = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, 1 if is_level else _HEIGHTS))
        self.heights = self.lowest * (highest / self.lowest) ** chebyshev
        end = np.arcsinh((reach + self.length) / self.lowest)
        nodes = np.linspace(0.01, end, int(_NODES_PER_E_FOLD * end) + 8)
        diagonal = self.lowest * np.sinh(nodes) / np.sqrt(2)
        resistivity = [2e14, *(1 / c for c in (*earth.water.conductivities, *earth.conductivities))]
        no_permittivity = np.zeros(len(resistivity))
        # empymod's codes: the six fields of a dipole along x, then Ex, Ez and Hy of a vertical one.
        codes = [11, 21, 31, 41, 51, 61, *([] if is_level else [13, 33, 53])]
        profiles = [
            [
                empymod.dipole(
                    [0, 0, earth.water_depth - height], [diagonal, diagonal, earth.water_depth],
                    [*earth.water.tops, *np.cumsum([earth.water_depth, *earth.thicknesses])],
                    resistivity,
                    frequency, ab=code, epermH=no_permittivity, epermV=no_permittivity,
                    xdirect=True, verb=0, htarg={} if is_level else {"pts_per_dec": -1},
                ).reshape(len(frequency), -1).conj()
                for code in codes
            ]
            for height in self.heights
        ]  # fmt: skip
        # At 45° the profiles separate. Broadside then follows from inline by symmetry.
        by_radius = np.transpose(profiles, (3, 2, 1, 0))  # (radius, frequency, code, height)
        self.profile = make_interp_spline(nodes, by_radius, k=5)

    def __call__(
        self, x: np.ndarray, y: np.ndarray, dip: float = 0.0, sag: float = 0.0
    ) -> np.ndarray:
        """Return Ex … Hz (n, n_frequency, 6) per unit moment, at (x, y) in the antenna's frame."""
        field = np.zeros((len(x), self.profile.c.shape[1], 6), complex)
        near, level, down = np.hypot(x, y) < 2 * self.length, *_cos_and_sin(dip)
        for chosen, distance in ((near, self.lowest / 1.5), (~near, self.length)):
            for along, weight in zip(*wire_points(self.length, distance), strict=True):
                from_middle = 2 * along / self.length
                height = self.height - along * down - sag * (1 - from_middle**2)
                moment = level, down - 4 * sag * from_middle / self.length
                field[chosen] += weight * self._dipole(
                    x[chosen] - along * level, y[chosen], height, *moment
                )
        return field

    def _dipole(
        self, x: np.ndarray, y: np.ndarray, height: float, level: float, down: float
    ) -> np.ndarray:
        shares = np.ones(1)
        if len(self.heights) > 1:
            basis = BarycentricInterpolator(np.log(self.heights), np.eye(len(self.heights)))
            shares = basis(np.log(height))
        profiles = (self.profile(np.arcsinh(np.hypot(x, y) / self.lowest)) @ shares).T
        ex, ey, ez, hx, hy, hz = profiles[:6]
        azimuth = np.arctan2(y, x)
        cos, sin = np.sqrt(2) * np.cos(azimuth), np.sqrt(2) * np.sin(azimuth)  # 1 at 45°
        cos2, sin2 = np.cos(2 * azimuth), np.sin(2 * azimuth)
        parts = np.array([ex + cos2 * ey, sin2 * ey, cos * ez, sin2 * hx, hy - cos2 * hx, sin * hz])
        if down:
            radial, ez, around = profiles[6:]
            upright = [cos * radial, sin * radial, ez, -sin * around, cos * around, 0 * ez]
            parts = level * parts + down * np.array(upright)
        return parts.T


def _cos_and_sin(degrees: float) -> tuple[float, float]:
    return np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
