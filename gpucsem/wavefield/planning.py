"""Choose source lines whose sum stands in for a 2-D source, and predict how well."""

import numpy as np
from scipy.interpolate import make_interp_spline

from gpucsem.conventions import COMPONENTS
from gpucsem.data.water import Water
from gpucsem.earth.admittance import TM, seabed_admittance
from gpucsem.earth.layered import Seabed, SeabedModel, WaterColumn, antenna_geometry
from gpucsem.earth.sea import Sea
from gpucsem.wavefield.deconvolution import invert_in_wavenumber, split_horizontal_e
from gpucsem.wavefield.synthesis import (
    APERTURE_PER_SPACING,
    aperture_weights,
    line_weights,
    trapezoid_weights,
)

_RASTER, _INLINE_REACH, _TOLERANCE = 10.0, 2600.0, 0.05
_RECEIVERS = 65


class DipoleMap:
    """Ex and Hy on the seabed, of a point dipole along x."""

    def __init__(
        self,
        water: WaterColumn,
        seabed: Seabed,
        height: float,
        frequency: float,
        reach: float,
    ) -> None:
        self.water, self.seabed, self.height, self.frequency = water, seabed, height, frequency
        nodes = np.linspace(0.05, np.arcsinh(1.5 * reach / height), 200)
        radii = height * np.sinh(nodes)
        separation = np.stack(
            [np.r_[radii, 0 * radii], np.r_[0 * radii, radii], np.full(400, height)], axis=1
        )
        geometry = antenna_geometry(separation, height / 100)
        model = SeabedModel(geometry, np.array([frequency]), water)
        fields = model.fields(seabed)[:, 0, [COMPONENTS.index("Ex"), COMPONENTS.index("Hy")]]
        self.radial = make_interp_spline(nodes, fields.reshape(2, -1, 2).swapaxes(0, 1), k=3)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return (len(x), len(y), 2)."""
        x, y = np.meshgrid(x, y, indexing="ij")
        values = self.radial(np.arcsinh(np.hypot(x, y) / self.height))
        inline_share = np.cos(np.arctan2(y, x))[..., None] ** 2
        return values[..., 0, :] * inline_share + values[..., 1, :] * (1 - inline_share)

    def synthesized(self, lines: np.ndarray, offsets: np.ndarray, aperture: float) -> np.ndarray:
        """Return Ex and Hy (n_offset, 2) of these lines under a Gaussian aperture."""
        shots = sinh_lines(self.height, np.abs(offsets).max() + 6 * aperture, 801)
        summed = np.einsum("xyc,y->xc", self(shots, lines), line_weights(lines, self.height))
        return aperture_weights(shots, offsets, aperture, trapezoid_weights(shots)).T @ summed

    def exact_ex(self, offsets: np.ndarray, aperture: float) -> np.ndarray:
        """Return what `synthesized` stands for: the TM field of a 2-D source."""
        k = np.linspace(1e-9, 9 / aperture, 4000)
        frequency = np.array([[self.frequency]])
        water, depth = self.water
        sea = Sea.of(Water.of(water), depth, k, frequency[0], np.array([self.height]))
        electric, _ = sea.spectra(seabed_admittance(self.seabed.layers(), k, frequency).value)
        tm = (electric[:, :, TM] * sea.arriving[TM]).ravel()
        waves = np.exp(-((k * aperture) ** 2) / 2) * np.cos(np.outer(offsets, k))
        return np.trapezoid(tm * waves, k) / np.pi

    def errors(
        self, lines: np.ndarray, aperture: float, seabed_conductivity: float
    ) -> dict[str, float]:
        """Compare with dense lines: the worst field within 2.6 km, and MDD's response (L2)."""
        spacing = aperture / APERTURE_PER_SPACING
        offsets = spacing * np.arange(-_RECEIVERS // 2 + 1, _RECEIVERS // 2 + 1)
        dense = sinh_lines(self.height, np.abs(lines).max(), 801)
        fields = np.array([self.synthesized(y, offsets, aperture) for y in (lines, dense)])
        e, h = fields.T[:, None, :, None, None]
        parts = split_horizontal_e(
            e, h, np.array([self.frequency]), np.full(2, spacing), seabed_conductivity
        )
        down, up = (part[0, :, 0, 0].T[..., None] for part in parts)
        found, exact = invert_in_wavenumber(down, up, 1e-3)[0][:, 17:-17, _RECEIVERS // 2]
        near = np.abs(offsets) <= _INLINE_REACH
        return {
            "synthesis_error": float(np.abs(fields[0, near] / fields[1, near] - 1).max()),
            "mdd_error": float(np.linalg.norm(found - exact) / np.linalg.norm(exact)),
        }


def sinh_lines(height: float, reach: float, count: int) -> np.ndarray:
    """Return crossline positions h sinh u, with even steps in u, out to ±reach."""
    return height * np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach / height))


def adaptive_lines(field: DipoleMap, reach: float, aperture: float) -> np.ndarray:
    """Return the selection of Hunziker et al.

    An interval is halved while, at its middle, linear interpolation misses log₁₀ of |Ex| or |Hy|
    by over 5 % of that logarithm, for any receiver within 2.6 km inline.
    """
    inline = np.arange(0, _INLINE_REACH + 1, aperture / APERTURE_PER_SPACING)
    lines, intervals = [0.0, reach], [(0.0, reach)]
    while intervals:
        near, far = intervals.pop()
        middle = _RASTER * round((near + far) / 2 / _RASTER)
        if not near < middle < far:
            continue
        a, true, b = np.abs(field(inline, np.array([near, middle, far]))).swapaxes(0, 1)
        guess = a + (b - a) * (middle - near) / (far - near)
        if (np.abs(np.log10(guess / true)) > _TOLERANCE * np.abs(np.log10(true))).any():
            lines.append(middle)
            intervals += [(near, middle), (middle, far)]
    return np.unique([*lines, *np.negative(lines)]) + 0.0
