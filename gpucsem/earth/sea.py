"""What the sea does to each wavenumber, between a dipole in it and the seabed."""

import math
from pathlib import Path

import numpy as np

from gpucsem.backend import array_module
from gpucsem.backend.compiled import cpu_kernel
from gpucsem.backend.kernels import blocks_for, launch
from gpucsem.conventions import MU_0, Array
from gpucsem.data.water import Water
from gpucsem.earth.admittance import TE, TM, decay, inverse, root

KERNEL = Path(__file__).with_suffix(".cu")
_VERTICAL = 2  # among the waves, after TM and TE


class Sea:
    """The water of a batch of earths, with air above. It needs no knowledge of the seabed.

    In a layer of thickness d and admittance y, the horizontal E that meets the condition at the
    surface is, at a height z above the layer's bottom,

        u(z) = A [exp(−γz) + R exp(−γ(2d − z))],    R = (y − Y) / (y + Y),

    where Y = y (1 − p) / (1 + p) is the admittance of all above, and p = R exp(−2γd) is that of
    the next layer up. A is 1 in the deepest layer, and keeps u continuous. By reciprocity, u is
    also what reaches the seabed from a horizontal dipole at z. `recursion_reference` has the same
    in plain NumPy.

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
        shape = (len(kappa), frequency.shape[1])
        at_seabed = xp.empty((2, n_earth, 2, *shape), np.complex128)
        waves = xp.empty((3, *heights.shape, *shape), np.complex128)
        inputs = [
            xp.ascontiguousarray(array, np.float64)
            for array in (conductivity, thickness, kappa, self.omega_mu[:, 0], heights)
        ]
        if xp is np:
            _descend(*inputs, at_seabed, waves)
        else:
            sizes = (*conductivity.shape, heights.shape[1], *shape)
            launch(KERNEL, blocks_for(at_seabed[0].size), *inputs, *sizes, at_seabed, waves)
        self.upward, self.echo = at_seabed[0], at_seabed[1]
        self.arriving, self.arriving_from_vertical = (waves[TM], waves[TE]), waves[_VERTICAL]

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
        """Return the derivatives of `spectra`, a set for each of an `Admittance`'s `changes`."""
        squared = (self.upward + admittance * self.echo) ** 2
        by_electric = self.echo / squared
        by_magnetic = -self.upward / squared
        return by_electric[:, None] * changes, by_magnetic[:, None] * changes


@cpu_kernel
def _descend(
    conductivity: Array,
    thickness: Array,
    kappa: Array,
    omega_mu: Array,
    heights: Array,
    at_seabed: Array,
    waves: Array,
) -> None:
    """The twin of sea.cu. A wave starts with A = 1, and is scaled in each layer below its own."""
    n_earth, n_layer = conductivity.shape
    bottoms, holding = np.empty(n_layer), np.empty(heights.shape[1], np.int64)
    for earth in range(n_earth):
        bottoms[-1] = 0.0
        for layer in range(n_layer - 1, 0, -1):
            bottoms[layer - 1] = bottoms[layer] + thickness[earth, layer]
        for n in range(len(holding)):
            holding[n] = 0
            for layer in range(n_layer):
                holding[n] += bottoms[layer] > heights[earth, n]

        for k, f in np.ndindex(len(kappa), omega_mu.shape[1]):
            to_te = 1j / omega_mu[earth, f]
            for mode in (TM, TE):  # down from the air, which has no admittance for TM
                at_seabed[0, earth, mode, k, f] = kappa[k] * to_te if mode == TE else 0j
                at_seabed[1, earth, mode, k, f] = 1.0
            for layer in range(n_layer):
                sigma, depth = conductivity[earth, layer], thickness[earth, layer]
                gamma = root(kappa[k] ** 2, omega_mu[earth, f] * sigma)
                over_gamma, one_way = inverse(gamma), decay(gamma * depth)
                reflections = (0j, 0j)
                for mode in (TM, TE):
                    upward, echo = at_seabed[0, earth, mode, k, f], at_seabed[1, earth, mode, k, f]
                    own = sigma * over_gamma if mode == TM else gamma * to_te
                    reflection = (own * echo - upward) * inverse(own * echo + upward)
                    reflections = (reflections[1], reflection)
                    round_trip = reflection * one_way * one_way
                    at_seabed[0, earth, mode, k, f] = own * (1 - round_trip)
                    at_seabed[1, earth, mode, k, f] = 1 + round_trip
                    for n in range(len(holding)):
                        if holding[n] < layer:
                            scale = one_way * (1 + reflection) * inverse(echo)
                            waves[mode, earth, n, k, f] *= scale
                            if mode == TM:
                                waves[_VERTICAL, earth, n, k, f] *= scale
                for n in range(len(holding)):
                    if holding[n] == layer:
                        above_bottom = heights[earth, n] - bottoms[layer]
                        direct = decay(gamma * above_bottom)
                        from_top = decay(gamma * (2 * depth - above_bottom))
                        of_tm, of_te = reflections[TM] * from_top, reflections[TE] * from_top
                        waves[TM, earth, n, k, f] = direct + of_tm
                        waves[TE, earth, n, k, f] = direct + of_te
                        waves[_VERTICAL, earth, n, k, f] = (direct - of_tm) * over_gamma
