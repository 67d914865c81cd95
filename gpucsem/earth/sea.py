"""What the sea does to each wavenumber, between a dipole in it and the seabed."""

import math
from collections.abc import Sequence

import numpy as np

from gpucsem.backend import array_module
from gpucsem.conventions import MU_0, Array
from gpucsem.data.water import Water
from gpucsem.earth.admittance import TE, TM, vertical_wavenumber


class Sea:
    """The water of a batch of earths, with air above. It needs no knowledge of the seabed.

    In a layer of thickness d and admittance y, the horizontal E that meets the condition at the
    surface is, at a height z above the layer's bottom,

        u(z) = A [exp(−γz) + R exp(−γ(2d − z))],    R = (y − Y) / (y + Y),

    where Y = y (1 − p) / (1 + p) is the admittance of all above, and p = R exp(−2γd) is that of
    the next layer up. A is 1 in the deepest layer, and keeps u continuous. By reciprocity, u is
    also what reaches the seabed from a horizontal dipole at z.

    Parameters
    ----------
    conductivity, thickness : (n_earth, n_layer), or (n_earth,) for a uniform sea
        In S/m and m, from the surface down.
    kappa : (n_kappa,)
    frequency : (n_earth, n_frequency)
    heights : (n_earth, n_height)

    Attributes
    ----------
    upward, echo : (n_earth, mode, n_kappa, n_frequency)
        y (1 − p) and 1 + p, in the deepest layer.
    arriving : two of (n_earth, n_height, n_kappa, n_frequency)
        u of TM and of TE. `arriving_from_vertical` is −u′/γ² of TM, which a vertical dipole gives.
    """

    def __init__(
        self, conductivity: Array, thickness: Array, kappa: Array, frequency: Array, heights: Array
    ) -> None:
        xp = array_module(kappa)
        n_earth = len(heights)
        conductivity, thickness = (a.reshape(n_earth, -1) for a in (conductivity, thickness))
        self.heights = heights
        self.sigma = conductivity[:, -1, None, None]
        self.omega_mu = 2 * math.pi * MU_0 * frequency[:, None, :]

        # Over (earth, layer, κ, frequency), and then with the mode after the layer.
        sigma = conductivity[:, :, None, None]
        gamma = vertical_wavenumber(kappa[:, None] ** 2, self.omega_mu[:, None] * sigma)
        intrinsic = xp.stack([sigma / gamma, gamma * (1j / self.omega_mu[:, None])], axis=2)
        one_way = xp.exp(-gamma * thickness[:, :, None, None])[:, :, None]

        # Down from the air, which has no admittance for TM.
        air = kappa[:, None] * (1j / self.omega_mu)
        self.upward, self.echo = xp.stack([0 * air, air], axis=1), 1.0
        reflections, echoes = [], []
        for layer in range(conductivity.shape[1]):
            own = intrinsic[:, layer] * self.echo
            reflections.append((own - self.upward) / (own + self.upward))
            round_trip = reflections[-1] * one_way[:, layer] ** 2
            self.upward, self.echo = intrinsic[:, layer] * (1 - round_trip), 1 + round_trip
            echoes.append(self.echo)

        # Up from the seabed.
        amplitudes = [xp.ones_like(self.echo)]
        for layer in range(len(echoes) - 1, 0, -1):
            at_top = amplitudes[0] * one_way[:, layer] * (1 + reflections[layer])
            amplitudes.insert(0, at_top / echoes[layer - 1])

        # What arrives from each height, directly and from above: (earth, height, κ, frequency).
        bottoms = thickness @ xp.asarray(np.tri(thickness.shape[1], k=-1))  # all that lies below
        holding = (xp.arange(n_earth)[:, None], (bottoms[:, None] > heights[..., None]).sum(axis=2))
        above_bottom = (heights - bottoms[holding])[:, :, None, None]
        gamma = gamma[holding]
        direct = xp.exp(-gamma * above_bottom)
        from_top = xp.exp(-gamma * (2 * thickness[holding][:, :, None, None] - above_bottom))
        amplitude, reflection = (xp.stack(a, axis=1)[holding] for a in (amplitudes, reflections))
        reflected = reflection * from_top[:, :, None]
        arriving = amplitude * (direct[:, :, None] + reflected)
        self.arriving = (arriving[:, :, TM], arriving[:, :, TE])
        self.arriving_from_vertical = amplitude[:, :, TM] * (direct - reflected[:, :, TM]) / gamma

    @classmethod
    def of(
        cls,
        water: Water,
        depth: float,
        kappa: np.ndarray,
        frequency: np.ndarray,
        heights: np.ndarray,
    ) -> "Sea":
        """Return a batch of one, on the host. `frequency` and `heights` have one axis each."""
        return cls(*water.column(np.array([depth])), kappa, frequency[None], heights[None])

    def spectra(self, admittance: Array) -> tuple[Array, Array]:
        """Return horizontal E and H on the seabed, for a unit wave that arrives there.

            E = −1 / (y (1 − p) + Y (1 + p)),   H = Y E,

        where y is the water's admittance, Y the seabed's, and p what a trip to the surface and
        back leaves of a wave. Both are (n_earth, 1, mode, n_kappa, n_frequency): one set.
        """
        electric = -1 / (self.upward + admittance * self.echo)
        return electric[:, None], (admittance * electric)[:, None]

    def upgoing(self, admittance: Array, medium: Array) -> tuple[Array, Array]:
        """Return the upgoing part of `spectra`, split in a medium of admittance y.

        E_up = (E − H/y) / 2,   H_up = −y E_up.
        """
        electric, magnetic = self.spectra(admittance)
        up = (electric - magnetic / medium[:, None]) / 2
        return up, -medium[:, None] * up

    def derivatives(self, admittance: Array, changes: Array) -> tuple[Array, Array]:
        """Return the derivatives of `spectra`, a set for each derivative of the admittance.

        `changes` is a list of them, or an array that has them on its second axis.
        """
        is_listed = isinstance(changes, Sequence)
        stacked = array_module(admittance).stack(changes, axis=1) if is_listed else changes
        squared = (self.upward + admittance * self.echo) ** 2
        by_electric = self.echo / squared
        by_magnetic = -self.upward / squared
        return by_electric[:, None] * stacked, by_magnetic[:, None] * stacked
