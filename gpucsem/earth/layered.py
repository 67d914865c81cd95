"""Horizontal fields on a layered seabed under a sea and air, from a finite wire in the sea."""

from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache

import libdlf
import numpy as np

from gpucsem.conventions import MU_0
from gpucsem.earth.wholespace import wire_fields, wire_points

_KEPT = 64


@dataclass(frozen=True)
class Seabed:
    """Horizontal conductivities in S/m and thicknesses in m. The last layer has no bottom.

    `anisotropy` is the square root of horizontal over vertical conductivity.
    """

    conductivities: tuple[float, ...]
    thicknesses: tuple[float, ...] = ()
    anisotropy: float = 1.0

    def __hash__(self) -> int:
        return hash((*self.conductivities, *self.thicknesses, self.anisotropy))  # lists will do too


def _medium(
    conductivity: float, kappa: np.ndarray, frequency: np.ndarray, anisotropy: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return vertical wavenumbers and admittances, each (TM or TE, n_frequency, *kappa.shape)."""
    omega_mu = 2 * np.pi * MU_0 * np.reshape(frequency, (-1,) + (1,) * kappa.ndim)
    # γ² = a - ib with a > 0. Its root in real arithmetic is several times as quick.
    a, b = np.stack([anisotropy * kappa, kappa])[:, None] ** 2, omega_mu * conductivity
    size = np.sqrt(a * a + b * b)
    gamma, admittance = np.empty((2, *size.shape), complex)
    gamma.real = real = np.sqrt((size + a) / 2)
    gamma.imag = -b / 2 / real
    admittance[0], admittance[1] = (
        gamma[0].conj() * (conductivity / size[0]),
        gamma[1] * (1j / omega_mu),
    )
    return gamma, admittance


class Layers:
    """Seabeds at fixed wavenumbers. A fit changes one layer at a time, so the others are kept."""

    def __init__(self, kappa: np.ndarray, frequency: np.ndarray) -> None:
        self._medium = lru_cache(_KEPT)(
            lambda sigma, ratio: _medium(sigma, kappa, frequency, ratio)
        )
        self._decay = lru_cache(_KEPT)(self._two_way_decay)
        self.admittance = lru_cache(_KEPT)(self._admittance)

    def close(self) -> None:
        """Free the arrays now: the caches refer to this object, so it outlives its use."""
        for kept in (self._medium, self._decay, self.admittance):
            kept.cache_clear()

    def _two_way_decay(
        self, conductivity: float, anisotropy: float, thickness: float
    ) -> np.ndarray:
        return np.exp(-2 * self._medium(conductivity, anisotropy)[0] * thickness)

    def _admittance(self, seabed: Seabed) -> np.ndarray:
        (top, *deeper), anisotropy = seabed.conductivities, seabed.anisotropy
        own = self._medium(top, anisotropy)[1]
        if not deeper:
            return own
        below = self.admittance(Seabed(tuple(deeper), tuple(seabed.thicknesses[1:]), anisotropy))
        both, echo = (
            own + below,
            (own - below) * self._decay(top, anisotropy, seabed.thicknesses[0]),
        )
        return own * (both - echo) / (both + echo)


def seabed_admittance(seabed: Seabed, kappa: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Return the admittance of all layers, seen from above, shaped as in `_medium`."""
    with closing(Layers(kappa, frequency)) as layers:
        return layers._admittance(seabed)


class Water:
    """A sea of some conductivity and depth, with sources at some heights, over any seabed."""

    def __init__(
        self,
        water: tuple[float, float],
        kappa: np.ndarray,
        frequency: np.ndarray,
        heights: np.ndarray,
    ) -> None:
        conductivity, depth = water
        (gamma, _), self.sea = _medium(conductivity, kappa, frequency)
        _, air = _medium(0.0, kappa, frequency)
        above = (self.sea - air) / (self.sea + air)
        height = np.reshape(heights, (-1,) + (1,) * self.sea.ndim)
        self.direct = -np.exp(-gamma * height) / (2 * self.sea)
        self.incident = self.direct * (1 + above * np.exp(-2 * gamma * (depth - height)))
        self.round_trip = above * np.exp(-2 * gamma * depth)

    def kernel(self, admittance: np.ndarray, kind: str, with_direct: bool = True) -> np.ndarray:
        """Return "E" or "H" on the seabed: (height, TM or TE, n_frequency, *kappa.shape)."""
        below = (self.sea - admittance) / (self.sea + admittance)
        total = self.incident * (
            (1 + below if kind == "E" else 1 - below) / (1 - self.round_trip * below)
        )
        total = total if with_direct else total - self.direct
        return total if kind == "E" else self.sea * total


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
    sea = Water(water, kappa, frequency, heights)
    return np.stack([sea.kernel(admittance, kind, with_direct) for kind in "EH"], axis=2)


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
