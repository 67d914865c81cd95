"""Tables of a point dipole's fields on the seabed, against distance and height.

One table serves every tow, E and H, and any heading and dip: a dipole's field depends on azimuth
in a known way, so nine functions of distance hold all of it.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpucsem.backend import array_module
from gpucsem.backend.kernels import blocks_for, launch
from gpucsem.conventions import Array
from gpucsem.earth.admittance import TE, TM
from gpucsem.earth.hankel import RadialGrid
from gpucsem.earth.sea import Sea

KERNEL = Path(__file__).with_suffix(".cu")
FUNCTIONS = (
    "E inline", "E broadside", "Ez", "H inline", "H broadside", "Hz",
    "radial E of a vertical dipole", "Ez of a vertical dipole", "H of a vertical dipole",
)  # fmt: skip
"""The order of the functions in a table, which `wire` and its kernel rely on."""


@dataclass(frozen=True)
class Tables:
    """Fields per unit moment, times the cube of the distance, which makes them smooth.

    Attributes
    ----------
    values : complex, (n_earth, n_height, n_radius, 9, n_set, n_frequency)
        A set is the field itself, or one of its derivatives.
    heights : (n_earth, n_height)
        Of the dipole above the seabed, in m.
    """

    values: Array
    heights: Array
    grid: RadialGrid


def table_heights(lowest: np.ndarray, highest: np.ndarray, fineness: float = 1.0) -> np.ndarray:
    """Return Chebyshev nodes (n_earth, n_height) in log height, more for a wider range."""
    span = np.maximum(np.log(highest / lowest), 0.02)
    count = int(np.clip(np.ceil(fineness * (2.4 + 2.4 * span.max())), 2, 16))
    shares = 0.5 - 0.5 * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return lowest[:, None] * np.exp(span[:, None] * shares)


def dipole_tables(grid: RadialGrid, sea: Sea, electric: Array, magnetic: Array) -> Tables:
    """Transform `Sea.spectra`, or their derivatives, to the nine `FUNCTIONS` of distance r.

    With J₀{f} = ∫ f J₀(κr) dκ / 2π, and likewise J₁, a horizontal dipole gives

        inline    = J₀{κ TM} − J₁{TM − TE} / r,      Ez = −J₁{κ² H_TM} / σ,
        broadside = J₀{κ TE} + J₁{TM − TE} / r,      Hz = J₁{κ² E_TE} / (iωμ),

    the left pair for E and for H alike. A vertical dipole excites TM alone.
    """
    xp = array_module(electric)
    n_earth, n_set, _, n_kappa, n_frequency = electric.shape
    shape = (n_earth, sea.heights.shape[1], len(grid.radii), len(FUNCTIONS), n_set, n_frequency)
    filters = [
        grid.j0 * grid.kappa,
        grid.j1 / grid.radii[:, None],
        grid.j1 * grid.kappa**2,
        grid.j0 * grid.kappa**3,
    ]
    if xp is np:
        values = _by_products(filters, grid.radii, sea, electric, magnetic)
        return Tables(values.reshape(shape), sea.heights, grid)
    values = xp.empty(shape, np.complex128)
    waves = (*sea.arriving, sea.arriving_from_vertical)
    inputs = [
        xp.asarray(np.array(filters)),
        xp.asarray(grid.radii),
        *map(
            xp.ascontiguousarray, (electric, magnetic, *waves, sea.heights, sea.sigma, sea.omega_mu)
        ),
    ]
    sizes = (*shape[:3], n_kappa, n_set, n_frequency)
    launch(KERNEL, blocks_for(values.size // len(FUNCTIONS)), *inputs, *sizes, values)
    return Tables(values, sea.heights, grid)


def _by_products(
    filters: list[np.ndarray], radii: np.ndarray, sea: Sea, electric: Array, magnetic: Array
) -> np.ndarray:
    """The twin of tables.cu, by products of matrices, which suit a CPU best."""
    j0_kappa, j1_over_radius, j1_kappa2, j0_kappa3 = filters
    n_earth, n_set, _, n_kappa, n_frequency = electric.shape
    n_height = sea.heights.shape[1]
    n_radius = len(radii)

    def by_mode(spectra: Array) -> Array:
        """Reorder to (mode, earth, 1, κ, set, frequency), so that heights can multiply it."""
        earth, of_set, mode, kappa, frequency = range(5)
        reordered = spectra.transpose(mode, earth, kappa, of_set, frequency)
        return np.ascontiguousarray(reordered)[:, :, None]

    def transform(matrix: Array, spectra: Array) -> Array:
        """Multiply by a real matrix without making it complex, which would double the work."""
        columns = spectra.reshape(n_earth, n_height, n_kappa, -1).view(np.float64)
        if n_set * n_frequency > 1:
            return (matrix @ columns).view(np.complex128)
        # One product for all earths is three times as quick as many with two columns each.
        rows = np.ascontiguousarray(columns.swapaxes(2, 3)).reshape(-1, n_kappa)
        parts = (rows @ matrix.T).reshape(n_earth, n_height, 2, n_radius)
        return np.ascontiguousarray(parts.swapaxes(2, 3)).view(np.complex128)

    e, h = by_mode(electric), by_mode(magnetic)
    tm, te = (wave[:, :, :, None] for wave in sea.arriving)
    vertical = sea.arriving_from_vertical[:, :, :, None]
    over_sigma = -1 / sea.sigma[:, :, :, None, None]
    over_omega_mu = -1j / sea.omega_mu[:, :, None, None]
    e_tm = e[TM] * tm
    e_te = e[TE] * te
    h_tm = h[TM] * tm
    h_te = h[TE] * te
    e_vertical, h_vertical = e[TM] * vertical, h[TM] * vertical
    e_coupling = transform(j1_over_radius, e_tm - e_te)
    h_coupling = transform(j1_over_radius, h_tm - h_te)
    functions = [
        transform(j0_kappa, e_tm) - e_coupling,
        transform(j0_kappa, e_te) + e_coupling,
        transform(j1_kappa2, h_tm * over_sigma),
        transform(j0_kappa, h_tm) - h_coupling,
        transform(j0_kappa, h_te) + h_coupling,
        transform(j1_kappa2, e_te * over_omega_mu),
        transform(-j1_kappa2, e_vertical),
        transform(j0_kappa3, h_vertical * over_sigma),
        transform(-j1_kappa2, h_vertical),
    ]
    values = np.stack(functions, axis=3)
    cubed = (radii**2 + sea.heights[:, :, None] ** 2) ** 1.5
    parts = values.view(np.float64)
    parts *= cubed[..., None, None]
    return values
