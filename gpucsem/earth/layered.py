"""Horizontal fields on a layered seabed under a sea and air, from a finite wire in the sea."""

from dataclasses import dataclass

import libdlf
import numpy as np

from gpucsem.conventions import MU_0
from gpucsem.earth.wholespace import wire_fields, wire_points


@dataclass(frozen=True)
class LayeredEarth:
    """Conductivities in S/m and thicknesses in m. The last seabed layer has no bottom."""

    water_conductivity: float
    water_depth: float
    conductivities: tuple[float, ...] = (1.0,)
    thicknesses: tuple[float, ...] = ()


def _reflected_kernels(
    earth: LayeredEarth, kappa: np.ndarray, frequency: np.ndarray, height: float
) -> np.ndarray:
    """Return the seabed's E and H spectra, less the direct wave: (mode, field, f, *kappa)."""
    i_omega_mu = 2j * np.pi * MU_0 * np.reshape(frequency, (-1,) + (1,) * kappa.ndim)

    def medium(conductivity: float) -> tuple[np.ndarray, np.ndarray]:
        gamma = np.sqrt(kappa**2 - i_omega_mu * conductivity)
        return gamma, np.stack([conductivity / gamma, -gamma / i_omega_mu])  # TM, TE admittance

    _, seabed = medium(earth.conductivities[-1])
    for conductivity, thickness in zip(
        earth.conductivities[-2::-1], earth.thicknesses[::-1], strict=True
    ):
        gamma, own = medium(conductivity)
        echo = (own - seabed) / (own + seabed) * np.exp(-2 * gamma * thickness)
        seabed = own * (1 - echo) / (1 + echo)
    gamma, water = medium(earth.water_conductivity)
    _, air = medium(0.0)
    below, above = (water - seabed) / (water + seabed), (water - air) / (water + air)
    direct = -np.exp(-gamma * height) / (2 * water)
    down = direct * (1 + above * np.exp(-2 * gamma * (earth.water_depth - height)))
    down /= 1 - above * below * np.exp(-2 * gamma * earth.water_depth)
    return np.stack([down * (1 + below) - direct, water * (down * (1 - below) - direct)], axis=1)


def seabed_fields(
    earth: LayeredEarth, separation: np.ndarray, length: float, frequency: np.ndarray
) -> np.ndarray:
    """Return Ex, Ey, Hx and Hy (n_frequency, 4), per unit moment, of a wire along x.

    `separation` (3,) leads from the wire's midpoint down to a receiver on the seabed. The direct
    field comes from the whole space's tensors. The rest is a TE integral along the wire and one
    term for each electrode.
    """
    x, y, height = separation
    base, j0, j1 = libdlf.hankel.key_201_2009()
    along, weights = wire_points(length, np.hypot(height, max(abs(x) - length / 2, abs(y))))
    to_ends = np.array([[x + length / 2, y], [x - length / 2, y]])
    radii = np.concatenate([np.hypot(x - along, y), np.hypot(*to_ends.T)])
    radii = np.maximum(radii, 0.01 * height)  # the filter fails at zero, where fields are flat
    kappa = base / radii[:, None]
    tm, te = _reflected_kernels(earth, kappa, frequency, height) / (2 * np.pi * radii[:, None])
    electrodes = (tm - te)[:, :, -2:] @ j1
    vector = electrodes @ (to_ends / radii[-2:, None] * [[1], [-1]]) / length
    vector[..., 0] += (te * kappa)[:, :, :-2] @ j0 @ weights
    reflected = np.stack([*vector[0].T, -vector[1, :, 1], vector[1, :, 0]], axis=-1)
    direct = wire_fields(separation[None], length, frequency, earth.water_conductivity)
    return reflected + direct[0][:, [0, 1, 3, 4]]
