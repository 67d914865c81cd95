"""Fields at one receiver from many antenna positions, quickly enough to fit a seabed to them."""

import libdlf
import numpy as np
from scipy.interpolate import make_interp_spline

from gpucsem.earth.layered import Seabed, Water, seabed_admittance
from gpucsem.earth.wholespace import wire_points

_BASE, _J0, _J1 = libdlf.hankel.key_201_2009()
_REFINEMENT = 2  # radii per step of the filter, so that interpolation holds at high frequency


class HankelGrid:
    """Radii that share their wavenumbers, as in a lagged convolution."""

    def __init__(self, nearest: float, farthest: float) -> None:
        step = np.log(_BASE[1] / _BASE[0]) / _REFINEMENT
        count = max(8, int(np.log(farthest / nearest) / step) + 2)
        self.radii = nearest * np.exp(step * np.arange(count))
        steps = np.arange(count + _REFINEMENT * (len(_BASE) - 1))
        self.kappa = _BASE[0] / self.radii[-1] * np.exp(step * steps)
        rows = np.arange(count)[:, None]
        columns = count - 1 - rows + _REFINEMENT * np.arange(len(_BASE))
        self.j0, self.j1 = np.zeros((2, count, len(steps)))
        self.j0[rows, columns] = _J0 * self.kappa[columns] / (2 * np.pi * self.radii[:, None])
        self.j1[rows, columns] = _J1 / (2 * np.pi * self.radii[:, None])
        self._spline = make_interp_spline(np.log(self.radii), np.eye(count), k=5)

    def interpolation(self, radii: np.ndarray) -> np.ndarray:
        """Return the weights (..., n_radius) that give values at other radii."""
        return self._spline(np.log(radii))


class Profile:
    """The geometry of a tow, reduced to matrices on the wavenumber kernels.

    `separation` (n, 3) leads from the antenna's midpoint to the receiver, in the antenna's frame.
    Every point of the wire must lie within the grid's radii.
    """

    def __init__(
        self,
        grid: HankelGrid,
        separation: np.ndarray,
        length: float,
        frequency: np.ndarray,
        water: tuple[float, float],
    ) -> None:
        self.grid, self.frequency, self.water = grid, frequency, water
        x, y, height = separation.T
        along, weights = wire_points(length, grid.radii[0])
        line = np.einsum(
            "p,npr->nr", weights, grid.interpolation(np.hypot(x[:, None] - along, y[:, None]))
        )
        ends = np.zeros((2, *line.shape))
        for sign in (1, -1):
            vector = np.array([x + sign * length / 2, y])
            radius = np.hypot(*vector)
            ends += sign * (vector / radius)[..., None] * grid.interpolation(radius) / length
        if np.ptp(height) < 0.5:
            self.heights, blend = height.mean(keepdims=True), np.ones((len(x), 1))
        else:
            self.heights = np.linspace(height.min(), height.max(), 3)
            blend = make_interp_spline(self.heights, np.eye(3), k=2)(height)
        self.line = (blend[..., None] * line[:, None]).reshape(len(x), -1)
        self.ends = (blend[..., None] * ends[:, :, None]).reshape(2, len(x), -1)
        self.sea = Water(water, grid.kappa, frequency, self.heights)

    def admittance(self, seabed: Seabed) -> np.ndarray:
        """Return the costly part, which profiles of one grid and frequencies can share."""
        return seabed_admittance(seabed, self.grid.kappa, self.frequency)

    def field(self, admittance: np.ndarray, kind: str) -> np.ndarray:
        """Return x and y of "E" or "H" (n, n_frequency, 2), per unit moment."""
        tm, te = self.sea.kernel(admittance, kind).transpose(
            1, 0, 3, 2
        )  # (height, kappa, frequency)
        count = len(self.frequency)
        x, y = _times(self.ends, _times(self.grid.j1, tm - te).reshape(-1, count))
        x = x + _times(self.line, _times(self.grid.j0, te).reshape(-1, count))
        return np.stack([x, y] if kind == "E" else [-y, x], axis=-1)


def _times(real: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply complex values by a real matrix, without making the matrix complex."""
    return (real @ np.ascontiguousarray(values).view(float)).view(complex)
