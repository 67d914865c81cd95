"""Horizontal fields on a layered seabed under a sea and air, from a finite wire in the sea."""

from dataclasses import dataclass

import libdlf
import numpy as np

from gpucsem.conventions import MU_0
from gpucsem.earth.wholespace import wire_fields, wire_points


@dataclass(frozen=True)
class Seabed:
    """Horizontal conductivities in S/m and thicknesses in m. The last layer has no bottom.

    `anisotropy` is the square root of horizontal over vertical conductivity.
    """

    conductivities: tuple[float, ...]
    thicknesses: tuple[float, ...] = ()
    anisotropy: float = 1.0


def _medium(
    conductivity: float, kappa: np.ndarray, frequency: np.ndarray, anisotropy: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return vertical wavenumbers and admittances, each (TM or TE, n_frequency, *kappa.shape)."""
    i_omega_mu = 2j * np.pi * MU_0 * np.reshape(frequency, (-1,) + (1,) * kappa.ndim)
    gamma = np.sqrt(np.stack([anisotropy * kappa, kappa])[:, None] ** 2 - i_omega_mu * conductivity)
    return gamma, np.stack([conductivity / gamma[0], -gamma[1] / i_omega_mu])


def seabed_admittance(seabed: Seabed, kappa: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Return the admittance of all layers, seen from above, shaped as in `_medium`."""
    _, below = _medium(seabed.conductivities[-1], kappa, frequency, seabed.anisotropy)
    layers = zip(seabed.conductivities[-2::-1], seabed.thicknesses[::-1], strict=True)
    for conductivity, thickness in layers:
        gamma, own = _medium(conductivity, kappa, frequency, seabed.anisotropy)
        echo = (own - below) / (own + below) * np.exp(-2 * gamma * thickness)
        below = own * (1 - echo) / (1 + echo)
    return below


def water_kernels(
    water: tuple[float, float],
    admittance: np.ndarray,
    kappa: np.ndarray,
    frequency: np.ndarray,
    heights: np.ndarray,
    with_direct: bool = True,
) -> np.ndarray:
    """Return spectra on the seabed: (height, TM or TE, E or H, n_frequency, *kappa.shape).

    `water` is the sea's conductivity and depth, and `heights` are those of the source.
    """
    conductivity, depth = water
    (gamma, _), sea = _medium(conductivity, kappa, frequency)
    _, air = _medium(0.0, kappa, frequency)
    below, above = (sea - admittance) / (sea + admittance), (sea - air) / (sea + air)
    height = np.reshape(heights, (-1,) + (1,) * sea.ndim)
    direct = -np.exp(-gamma * height) / (2 * sea)
    down = direct * (1 + above * np.exp(-2 * gamma * (depth - height)))
    down /= 1 - above * below * np.exp(-2 * gamma * depth)
    omitted = 0.0 if with_direct else direct
    return np.stack([down * (1 + below) - omitted, sea * (down * (1 - below) - omitted)], axis=2)


def seabed_fields(
    water: tuple[float, float],
    seabed: Seabed,
    separation: np.ndarray,
    length: float,
    frequency: np.ndarray,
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
    admittance = seabed_admittance(seabed, kappa, frequency)
    kernels = water_kernels(water, admittance, kappa, frequency, height, with_direct=False)
    tm, te = kernels[0] / (2 * np.pi * radii[:, None])
    electrodes = (tm - te)[:, :, -2:] @ j1
    vector = electrodes @ (to_ends / radii[-2:, None] * [[1], [-1]]) / length
    vector[..., 0] += (te * kappa)[:, :, :-2] @ j0 @ weights
    reflected = np.stack([*vector[0].T, -vector[1, :, 1], vector[1, :, 0]], axis=-1)
    direct = wire_fields(separation[None], length, frequency, water[0])
    return reflected + direct[0][:, [0, 1, 3, 4]]
