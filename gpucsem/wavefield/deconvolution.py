"""Multidimensional deconvolution: solve U = R * D below the seabed.

Arrays are complex128, and begin with the axes (frequency, receiver).
"""

import math

import numpy as np

from gpucsem.backend import array_module
from gpucsem.conventions import MU_0, Array

_TAPER = 0.15


def split_horizontal_e(
    e: Array,
    h: Array,
    frequency: np.ndarray,
    spacing: np.ndarray,
    conductivity: float,
    anisotropy: float = 1.0,
) -> tuple[Array, Array]:
    """Return down- and upgoing E, with exact wavenumbers: D, U = ½ (E ± Z H).

    On a line, `e` and `h` are Ex and Hy, as (n_frequency, nx, 1, 1, n_source). On a grid they
    are (Ex, Ey) and (Hy, -Hx), as (n_frequency, nx, ny, 2, n_source). The impedance Z is γ/σ along
    the wavenumber (TM) and −iωμ/γ across it (TE), where `anisotropy` multiplies κ in the γ of TM.
    """
    xp = array_module(e)
    _, nx, ny, n_component, _ = e.shape
    size = (2 * nx, 2 * ny if ny > 1 else 1)
    axes = (2 * np.pi * np.fft.fftfreq(n, step) for n, step in zip(size, spacing, strict=True))
    k = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)[..., :n_component]
    kappa_squared = (k**2).sum(axis=-1)[..., None, None]
    i_omega_mu = 2j * np.pi * MU_0 * frequency[:, None, None, None, None]
    tm = np.sqrt(anisotropy**2 * kappa_squared - i_omega_mu * conductivity) / conductivity
    te = -i_omega_mu / np.sqrt(kappa_squared - i_omega_mu * conductivity)
    along = k[..., None] * k[..., None, :] / np.where(kappa_squared > 0, kappa_squared, 1)
    impedance = tm * along + te * (np.eye(n_component) - along)
    spectrum = xp.asarray(impedance) @ xp.fft.fft2(h, size, (1, 2))
    difference = xp.fft.ifft2(spectrum, None, (1, 2))[:, :nx, :ny]
    return (e + difference) / 2, (e - difference) / 2


def invert_in_space(down: Array, up: Array, damping: float) -> tuple[Array, Array]:
    """Return R that minimises |R D - U|² + ε²|R|², and D's singular values, largest first.

    This is the unnumbered least-squares solution of Hunziker et al. (2012), R = U Dᴴ (D Dᴴ + ε²)⁻¹,
    where their P⁻ is U and P⁺ is D. R has no unit until it is divided by the receivers' spacing.
    `down` and `up` are (n_frequency, n_row, n_source). The paper does not give ε, which here is
    `damping` times the largest singular value. Normal equations serve in complex128; in complex64
    they would not.
    """
    xp = array_module(down)
    adjoint = xp.swapaxes(down, 1, 2).conj()
    tall = down.shape[1] > down.shape[2]
    gram = adjoint @ down if tall else down @ adjoint
    # One at a time: CuPy gives a batch to a Jacobi solver that is meant for small matrices.
    values = xp.stack([xp.linalg.eigvalsh(gram[n]) for n in range(len(gram))])
    squares = xp.maximum(values[:, ::-1], 0)
    gram = gram + damping**2 * squares[:, :1, None] * xp.eye(gram.shape[1])
    if tall:
        return up @ xp.linalg.solve(gram, adjoint), xp.sqrt(squares)
    return up @ xp.swapaxes(xp.linalg.solve(gram, down), 1, 2).conj(), xp.sqrt(squares)


def invert_in_wavenumber(down: Array, up: Array, damping: float) -> tuple[Array, Array]:
    """Do the same for a line over a layered earth, from its central source alone.

    It is the paper's division in wavenumber, R = U D* / (|D|² + ε²). We first taper the
    line's ends.
    """
    xp = array_module(down)
    _, count, n_source = down.shape
    ramp = np.minimum(np.arange(count), np.arange(count)[::-1]) / (_TAPER * (count - 1))
    taper = xp.asarray(np.sin(math.pi / 2 * np.minimum(ramp, 1)) ** 2)
    d, u = (xp.fft.fft(part[:, :, n_source // 2] * taper, 2 * count) for part in (down, up))
    size = xp.abs(d)
    lags = xp.fft.ifft(u * d.conj() / (size**2 + (damping * size.max(axis=1, keepdims=True)) ** 2))
    index = np.subtract.outer(np.arange(count), np.arange(count)) % (2 * count)
    return lags[:, xp.asarray(index)], xp.sort(size)[:, ::-1]
