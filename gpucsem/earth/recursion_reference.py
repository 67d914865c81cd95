"""The recursions through the seabed and the sea in plain NumPy. The kernels are tested by them."""

import math
from typing import Any

import numpy as np

from gpucsem.conventions import MU_0, Array
from gpucsem.earth.admittance import TE, TM, Admittance, Layers, vertical_wavenumber


def admittance_plainly(layers: Layers, kappa: np.ndarray, frequency: np.ndarray) -> Admittance:
    """Do what `seabed_admittance` does, with derivatives."""
    omega_mu = 2 * math.pi * MU_0 * frequency[:, None, None, :]
    stretch = np.stack([layers.anisotropy, np.ones_like(layers.anisotropy)], axis=1)
    kappa_squared = (stretch[:, :, None, None] * kappa[:, None]) ** 2
    n_layer = layers.conductivity.shape[1]
    # The derivative of log y by log γ, and that of log y by log σ at a fixed γ.
    gamma_power = np.array([-1.0, 1.0])[:, None, None]
    sigma_power = np.array([1.0, 0.0])[:, None, None]

    below: Array = None
    steps = []
    for layer in reversed(range(n_layer)):
        sigma = layers.conductivity[:, layer, None, None, None]
        gamma = vertical_wavenumber(kappa_squared, omega_mu * sigma)
        intrinsic = np.stack(
            [sigma[:, 0] / gamma[:, TM], gamma[:, TE] * (1j / omega_mu[:, 0])], axis=1
        )
        if below is None:
            above, by_log_own, by_log_thickness, by_below = intrinsic, intrinsic, 0.0, 0.0
        else:
            electrical_thickness = gamma * layers.thickness[:, layer, None, None, None]
            decay = np.exp(-2 * electrical_thickness)
            tanh = (1 - decay) / (1 + decay)
            share = intrinsic / (intrinsic + below * tanh)
            above = share * (below + intrinsic * tanh)
            by_below = share**2 * (1 - tanh**2)
            by_log_own = above - below * by_below  # Y' is homogeneous in y and Y
            by_log_thickness = by_below * electrical_thickness * (intrinsic - below**2 / intrinsic)
        by_log_gamma = gamma_power * by_log_own + by_log_thickness
        kappa_share = kappa_squared / gamma**2  # of γ²; the rest is the conductivity's
        by_anisotropy = by_log_gamma * kappa_share
        by_sigma = 0.5 * (by_log_gamma - by_anisotropy) + sigma_power * by_log_own
        steps.append((by_sigma, by_anisotropy, by_log_thickness, by_below))
        below = above

    by_conductivity = []
    by_thickness = []
    by_all_anisotropy = 0.0
    chain = 1.0
    for by_sigma, by_anisotropy, by_log_thickness, by_below in reversed(steps):
        by_conductivity.append(chain * by_sigma)
        by_thickness.append(chain * by_log_thickness)
        by_all_anisotropy = by_all_anisotropy + chain * by_anisotropy
        chain = chain * by_below
    changes = [*by_conductivity, sigma_power * by_all_anisotropy, *by_thickness[:-1]]
    return Admittance(below, np.stack(changes, axis=1))


def sea_plainly(
    conductivity: np.ndarray,
    thickness: np.ndarray,
    kappa: np.ndarray,
    frequency: np.ndarray,
    heights: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return a `Sea`'s `upward`, `echo`, both of `arriving`, and `arriving_from_vertical`."""
    n_earth, omega_mu = len(heights), 2 * math.pi * MU_0 * frequency[:, None, :]

    # Over (earth, layer, κ, frequency), and then with the mode after the layer.
    sigma = conductivity[:, :, None, None]
    gamma = vertical_wavenumber(kappa[:, None] ** 2, omega_mu[:, None] * sigma)
    intrinsic = np.stack([sigma / gamma, gamma * (1j / omega_mu[:, None])], axis=2)
    one_way = np.exp(-gamma * thickness[:, :, None, None])[:, :, None]

    # Down from the air, which has no admittance for TM.
    air = kappa[:, None] * (1j / omega_mu)
    upward = np.stack([0 * air, air], axis=1)
    echo: Any = 1.0
    reflections, echoes = [], []
    for layer in range(conductivity.shape[1]):
        own = intrinsic[:, layer] * echo
        reflections.append((own - upward) / (own + upward))
        round_trip = reflections[-1] * one_way[:, layer] ** 2
        upward, echo = intrinsic[:, layer] * (1 - round_trip), 1 + round_trip
        echoes.append(echo)

    # Up from the seabed.
    amplitudes = [np.ones_like(echo)]
    for layer in range(len(echoes) - 1, 0, -1):
        at_top = amplitudes[0] * one_way[:, layer] * (1 + reflections[layer])
        amplitudes.insert(0, at_top / echoes[layer - 1])

    # What arrives from each height, directly and from above: (earth, height, κ, frequency).
    bottoms = thickness @ np.tri(thickness.shape[1], k=-1)  # all that lies below
    holding = (np.arange(n_earth)[:, None], (bottoms[:, None] > heights[..., None]).sum(axis=2))
    above_bottom = (heights - bottoms[holding])[:, :, None, None]
    gamma = gamma[holding]
    direct = np.exp(-gamma * above_bottom)
    from_top = np.exp(-gamma * (2 * thickness[holding][:, :, None, None] - above_bottom))
    amplitude, reflection = (np.stack(a, axis=1)[holding] for a in (amplitudes, reflections))
    reflected = reflection * from_top[:, :, None]
    arriving = amplitude * (direct[:, :, None] + reflected)
    from_vertical = amplitude[:, :, TM] * (direct - reflected[:, :, TM]) / gamma
    return upward, echo, arriving[:, :, TM], arriving[:, :, TE], from_vertical
