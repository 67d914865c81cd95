"""The surface integrals of Zhdanov and Wang (2009, eqs 2-7), on a grid over any seabed.

G is singular and as narrow as a cell, so it is integrated in polar coordinates round each node,
against degree-5 Lagrange interpolation of the fields. That leaves stencils for G and ∇G.
"""

import numpy as np
from scipy.interpolate import RectBivariateSpline

from gpucsem.backend import array_module
from gpucsem.conventions import Array

_RADII, _AZIMUTHS = 32, 32  # an even count of azimuths gives the principal value
_REACH = 12  # skin depths


def _lagrange(position: np.ndarray, half: int) -> np.ndarray:
    """Return weights (n, 2 half + 1) on the nodes -half … half."""
    first = np.floor(position).astype(int) - 2
    weights = np.zeros((len(position), 2 * half + 1))
    for a in range(6):
        factors = [(position - first - b) / (a - b) for b in range(6) if b != a]
        weights[np.arange(len(position)), first + a + half] = np.prod(factors, axis=0)
    return weights


class SurfaceIntegral:
    """C_E and C_H for a seabed given as `depth` on a grid, in a medium of wavenumber `gamma`."""

    def __init__(self, depth: np.ndarray, spacing: np.ndarray, gamma: complex) -> None:
        self.depth, self.spacing, self.gamma = depth, spacing, gamma
        self.flat = np.ptp(depth) < 1e-3 * spacing.min()
        reach = min(_REACH / gamma.real, float(np.hypot(*(spacing * depth.shape))))
        nodes, weights = np.polynomial.legendre.leggauss(_RADII)
        radius = (nodes + 1) * reach / 2
        points = np.outer(radius, np.exp(2j * np.pi * (np.arange(_AZIMUTHS) + 0.5) / _AZIMUTHS))
        self.x, self.y = points.real.ravel(), points.imag.ravel()
        self.area = np.repeat(radius * weights * reach / 2 * 2 * np.pi / _AZIMUTHS, _AZIMUTHS)
        self.half = (reach // spacing).astype(int) + 4
        self.along_x = _lagrange(self.x / spacing[0], self.half[0])
        self.along_y = _lagrange(self.y / spacing[1], self.half[1])
        self.axes = [step * np.arange(n) for step, n in zip(spacing, depth.shape, strict=True)]
        self.surface = RectBivariateSpline(*self.axes, depth, kx=5, ky=5)

    def __call__(self, fields: Array, conductivity: float) -> Array:
        """Return C for fields (nx, ny, n, 6)."""
        xp = array_module(fields)
        zx, zy = (xp.asarray(self.surface(*self.axes, **{d: 1}))[..., None] for d in ("dx", "dy"))
        sources = []
        for at in (0, 3):  # n·F and n×F, for n dS = (zx, zy, -1) dx dy
            x, y, z = (fields[..., at + axis] for axis in range(3))
            sources += [zx * x + zy * y - z, zy * z + y, -x - zx * z, zx * y - zy * x]
        g, *gradient = self._convolve(xp.stack(sources, axis=-1))
        result = []
        for own, other, factor in ((0, 4, -(self.gamma**2) / conductivity), (4, 0, conductivity)):
            for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
                cross = gradient[k][..., own + 1 + j] - gradient[j][..., own + 1 + k]
                result.append(gradient[i][..., own] + cross + factor * g[..., other + 1 + i])
        return xp.stack(result, axis=-1)

    def _stencils(self, z: np.ndarray) -> np.ndarray:
        """Return G and ∇G (4, wx, wy), given the depths of the points relative to the node."""
        distance = np.sqrt(self.x**2 + self.y**2 + z**2)
        g = np.exp(-self.gamma * distance) / (4 * np.pi * distance) * self.area
        slope = -(self.gamma + 1 / distance) * g / distance
        kernels = np.array([g, slope * self.x, slope * self.y, slope * z])
        weighted = np.ascontiguousarray(kernels[..., None] * self.along_y)
        return (self.along_x.T @ weighted.view(float)).view(complex)

    def _convolve(self, sources: Array) -> list[Array]:
        xp = array_module(sources)
        (nx, ny), (hx, hy) = self.depth.shape, self.half.tolist()
        if self.flat:
            size = (nx + 2 * hx, ny + 2 * hy)
            kernels = np.fft.fft2(self._stencils(0 * self.x)[:, ::-1, ::-1], size)[..., None, None]
            spectrum = xp.fft.fft2(sources, size, (0, 1))
            products = (xp.fft.ifft2(spectrum * xp.asarray(k), None, (0, 1)) for k in kernels[:3])
            return [
                *(p[hx : hx + nx, hy : hy + ny].copy() for p in products),
                xp.zeros_like(sources),
            ]
        out = xp.empty((4, *sources.shape), np.complex128)
        for i, j in np.ndindex(nx, ny):
            z = (
                self.surface.ev(self.axes[0][i] + self.x, self.axes[1][j] + self.y)
                - self.depth[i, j]
            )
            x0, x1, y0, y1 = (
                max(i - hx, 0),
                min(i + hx + 1, nx),
                max(j - hy, 0),
                min(j + hy + 1, ny),
            )
            part = self._stencils(z)[:, x0 - i + hx : x1 - i + hx, y0 - j + hy : y1 - j + hy]
            near = sources[x0:x1, y0:y1].reshape(part[0].size, -1)
            out[:, i, j] = (xp.asarray(part.reshape(4, -1)) @ near).reshape(4, *sources.shape[2:])
        return [out[n] for n in range(4)]
