"""The admittance H/E of a layered seabed at each wavenumber, and its derivatives.

Fields split into a TM and a TE mode, each of which obeys the equations of a transmission line.
Arrays are over (earth, mode, wavenumber, frequency), with TM first.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpucsem.backend import array_module
from gpucsem.backend.compiled import cpu_kernel
from gpucsem.backend.kernels import blocks_for, launch
from gpucsem.conventions import MU_0, Array

KERNEL = Path(__file__).with_suffix(".cu")
TM, TE = 0, 1
_VANISHED = 300.0  # nepers, beyond which a wave is taken as 0. As in complex.cuh.


@dataclass(frozen=True)
class Layers:
    """A batch of layered seabeds. The last layer has no bottom.

    Attributes
    ----------
    conductivity : (n_earth, n_layer)
        Horizontal, in S/m, from the seabed down.
    thickness : (n_earth, n_layer - 1)
        In m.
    anisotropy : (n_earth,)
        The square root of horizontal over vertical conductivity.
    """

    conductivity: Array
    thickness: Array
    anisotropy: Array


@dataclass(frozen=True)
class Admittance:
    """`value` in S, and its derivatives by the logarithms of the layers' properties.

    Those are on the second axis of `changes`: by each layer's conductivity from the top down, by
    the anisotropy, and by each thickness. There are none unless they were asked for.
    """

    value: Array
    changes: Array

    @property
    def at_fixed_thicknesses(self) -> Array:
        return self.changes[:, : self.changes.shape[1] // 2 + 1]


def vertical_wavenumber(kappa_squared: Array, omega_mu_sigma: Array) -> Array:
    """Return γ = √(κ² − iωμσ) in 1/m, with a positive real part. κ must not be zero.

    Real arithmetic is 5 times as fast as a complex root.
    """
    xp = array_module(kappa_squared)
    modulus = xp.sqrt(kappa_squared**2 + omega_mu_sigma**2)
    real = xp.sqrt(0.5 * (modulus + kappa_squared))
    return real - 0.5j * (omega_mu_sigma / real)


def seabed_admittance(
    layers: Layers, kappa: Array, frequency: Array, derivatives: bool = False
) -> Admittance:
    """Climb from the deepest layer to the seabed.

    A layer of its own admittance y and thickness d, over layers of admittance Y, presents

        Y' = y (Y + y t) / (y + Y t),   t = tanh(γ d),

    where y = σ/γ for TM and iγ/(ωμ) for TE, and anisotropy λ multiplies κ in the γ of TM. A
    layer's derivative reaches the seabed through the product of ∂Y'/∂Y of all layers above it.
    `recursion_reference` has the same in plain NumPy.

    Parameters
    ----------
    kappa : (n_kappa,)
        Horizontal wavenumbers in 1/m.
    frequency : (n_earth, n_frequency)
        In Hz.
    """
    xp = array_module(kappa)
    n_earth, n_layer = layers.conductivity.shape
    shape = (2, len(kappa), frequency.shape[1])
    value = xp.empty((n_earth, *shape), np.complex128)
    changes = xp.empty((n_earth, 2 * n_layer * derivatives, *shape), np.complex128)
    inputs = [
        xp.ascontiguousarray(array, np.float64)
        for array in (*vars(layers).values(), kappa, 2 * math.pi * MU_0 * frequency)
    ]
    if xp is np:
        _climb(*inputs, value, changes)
    else:
        sizes = (n_earth, n_layer, *shape[1:], changes.shape[1])
        launch(KERNEL, blocks_for(value.size), *inputs, *sizes, value, changes)
    return Admittance(value, changes)


@cpu_kernel
def inverse(z: complex) -> complex:
    """Return 1/z, without the guards against overflow that make a division slow."""
    return z.conjugate() * (1 / (z.real**2 + z.imag**2))


@cpu_kernel
def decay(z: complex) -> complex:
    """Return exp(−z)."""
    if z.real > _VANISHED:
        return 0j
    return math.exp(-z.real) * complex(math.cos(z.imag), -math.sin(z.imag))


@cpu_kernel
def root(kappa_squared: float, omega_mu_sigma: float) -> complex:
    """Return `vertical_wavenumber` of one value."""
    real = math.sqrt(0.5 * (math.sqrt(kappa_squared**2 + omega_mu_sigma**2) + kappa_squared))
    return complex(real, -0.5 * omega_mu_sigma / real)


@cpu_kernel
def _climb(
    conductivity: Array,
    thickness: Array,
    anisotropy: Array,
    kappa: Array,
    omega_mu: Array,
    value: Array,
    changes: Array,
) -> None:
    """The twin of admittance.cu. `by_x` is the derivative of Y' by x, or by its logarithm."""
    n_layer, has_changes = conductivity.shape[1], changes.shape[1] > 0
    found = np.zeros(2 * n_layer, np.complex128)
    for earth, mode, k, f in np.ndindex(value.shape):
        kappa_squared = (kappa[k] * (anisotropy[earth] if mode == TM else 1.0)) ** 2
        below = found[n_layer] = 0j
        for layer in range(n_layer - 1, -1, -1):
            sigma = conductivity[earth, layer]
            gamma = root(kappa_squared, omega_mu[earth, f] * sigma)
            over_gamma = inverse(gamma)
            own = sigma * over_gamma if mode == TM else gamma * (1j / omega_mu[earth, f])
            above, by_own, by_thickness, by_below = own, own, 0j, 0j
            if layer < n_layer - 1:
                electrical_thickness = gamma * thickness[earth, layer]
                echo = decay(2 * electrical_thickness)
                tanh = (1 - echo) * inverse(1 + echo)
                share = own * inverse(own + below * tanh)
                above = share * (below + own * tanh)
                if has_changes:
                    by_below = share * share * (1 - tanh * tanh)
                    by_own = above - below * by_below  # Y' is homogeneous in y and Y
                    by_thickness = (
                        by_below * electrical_thickness * (own - below * below * inverse(own))
                    )
                    found[n_layer + 1 + layer] = by_thickness
            below = above
            if has_changes:
                for deeper in range(layer + 1, n_layer):
                    found[deeper] *= by_below
                for deeper in range(layer + 1, n_layer - 1):
                    found[n_layer + 1 + deeper] *= by_below
                by_gamma = by_thickness + (-by_own if mode == TM else by_own)
                by_kappa = by_gamma * kappa_squared * over_gamma * over_gamma
                found[layer] = 0.5 * (by_gamma - by_kappa) + (by_own if mode == TM else 0j)
                found[n_layer] = found[n_layer] * by_below + (by_kappa if mode == TM else 0j)
        value[earth, mode, k, f] = below
        for n in range(changes.shape[1]):
            changes[earth, n, mode, k, f] = found[n]


def half_space_admittance(
    conductivity: Array, anisotropy: Array, kappa: Array, frequency: Array
) -> Array:
    """Return `seabed_admittance` of seabeds without layers, each of one value (n_earth,)."""
    no_thickness = conductivity[:, None][:, :0]
    layers = Layers(conductivity[:, None], no_thickness, anisotropy)
    return seabed_admittance(layers, kappa, frequency).value


def reflection_coefficient(above: Array, below: Array) -> Array:
    """Return upgoing over downgoing horizontal E, where a medium meets the admittance `below`."""
    return (above - below) / (above + below)
