"""Green's tensors of a conducting whole space, and the field of a finite wire in it."""

import numpy as np

from gpucsem.conventions import MU_0


def green_tensors(
    separation: np.ndarray, frequency: np.ndarray, conductivity: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the E and H tensors of an electric dipole (Mittet et al. 2007, eqs 16 and 18).

    `separation` (..., 3) leads from source to receiver. Each tensor is (n_frequency, ..., 3, 3),
    with the field's axis before the source's.
    """
    distance = np.linalg.norm(separation, axis=-1)[..., None, None]
    unit = separation[..., None, :] / distance
    omega = 2 * np.pi * np.reshape(frequency, (-1,) + (1,) * distance.ndim)
    k = np.sqrt(1j * omega * MU_0 * conductivity)
    scalar = np.exp(1j * k * distance) / (4 * np.pi * distance)
    near = 1j / (k * distance) - 1 / (k * distance) ** 2
    radial = unit * unit.swapaxes(-1, -2)
    electric = 1j * omega * MU_0 * scalar * ((1 + near) * np.eye(3) - (1 + 3 * near) * radial)
    return electric, (1j * k - 1 / distance) * scalar * np.cross(np.eye(3), unit)


def wire_points(length: float, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre positions along a wire, and weights that sum to 1.

    The error falls as exp(-4 n distance / length), and too few points flip the phase of E.
    """
    count = int(np.clip(np.ceil(6 * length / max(distance, 1e-3)), 5, 1000))
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes * length / 2, weights / 2


def wire_fields(
    separation: np.ndarray, length: float, frequency: np.ndarray, conductivity: float
) -> np.ndarray:
    """Return Ex … Hz (n, n_frequency, 6), per unit moment, of a wire along x.

    `separation` (n, 3) leads from the wire's midpoint to the receiver.
    """
    beyond = np.maximum(np.abs(separation[:, 0]) - length / 2, 0)
    distance = np.hypot(beyond, np.linalg.norm(separation[:, 1:], axis=1)).min()
    along, weights = wire_points(length, distance)
    points = separation[:, None] - along[:, None] * [1.0, 0.0, 0.0]
    tensors = green_tensors(points, frequency, conductivity)
    return np.einsum("fnpc,p->nfc", np.concatenate([t[..., 0] for t in tensors], axis=-1), weights)
