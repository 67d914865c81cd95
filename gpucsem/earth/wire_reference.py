"""A wire's field from a dipole's tables, in plain NumPy. Both kernels are tested against it.

It takes many even points along the wire and splines through the tables, where the kernels take few
well-placed points and local polynomials. So the two agree to about 10⁻³, and not to rounding.
"""

import numpy as np
from scipy.interpolate import BarycentricInterpolator, CubicSpline

from gpucsem.conventions import to_frame
from gpucsem.earth import wire
from gpucsem.earth.tables import Tables

_WIRE_POINTS = 60


def wire_response_plainly(
    tables: Tables, earth: int, geometry: np.ndarray, shifts: int
) -> np.ndarray:
    """Return north, east and down of E and H (n_set, n_frequency, 6) of one antenna (9,).

    It is a point dipole's field, averaged over the wire and over `shifts` places in a Hann window.
    """
    heading, dip = geometry[wire.HEADING], geometry[wire.DIP]
    nodes, weights = np.polynomial.legendre.leggauss(_WIRE_POINTS)
    along = nodes * geometry[wire.LENGTH] / 2
    sag = geometry[wire.SAG]
    height = geometry[wire.HEIGHT] - along * np.sin(dip) + sag * (nodes**2 - 1 / 3)
    moment = np.cos(dip), np.sin(dip) - 4 * sag * nodes / geometry[wire.LENGTH]
    phases = np.arange(1, shifts + 1) / (shifts + 1)
    total = 0.0
    for phase, hann in zip(phases, 2 * np.sin(np.pi * phases) ** 2 / (shifts + 1), strict=True):
        north = geometry[wire.NORTH] + (phase - 0.5) * geometry[wire.WINDOW_NORTH]
        east = geometry[wire.EAST] + (phase - 0.5) * geometry[wire.WINDOW_EAST]
        ahead, starboard = to_frame(-north, -east, np.degrees(heading))  # where the receiver is
        dipoles = _dipole_fields(
            tables, earth, ahead - along * np.cos(dip), starboard, height, moment
        )
        total = total + hann * dipoles @ weights / 2
    ex, ey, ez, hx, hy, hz = np.asarray(total)
    back = -np.degrees(heading)
    return np.stack([*to_frame(ex, ey, back), ez, *to_frame(hx, hy, back), hz], axis=-1)


def _dipole_fields(
    tables: Tables, earth: int, x: np.ndarray, y: float, height: np.ndarray, moment: tuple
) -> np.ndarray:
    """Return Ex … Hz (6, n_set, n_frequency, n_point) of dipoles with a `moment` along x and z."""
    radius = np.hypot(x, y)
    by_height = CubicSpline(tables.grid.radii, tables.values[earth], axis=1)(radius)
    log_heights = np.log(tables.heights[earth])
    blend = BarycentricInterpolator(log_heights, np.eye(len(log_heights)))(np.log(height))
    functions = np.einsum("ph,hpnsf->nsfp", blend, by_height) / np.hypot(radius, height) ** 3

    e_inline, e_broadside, ez, h_inline, h_broadside, hz, *of_vertical = functions
    radial_e, vertical_ez, circling_h = of_vertical
    cos, sin = x / radius, y / radius
    of_level_dipole = [
        cos**2 * e_inline + sin**2 * e_broadside,
        cos * sin * (e_inline - e_broadside),
        cos * ez,
        -cos * sin * (h_inline - h_broadside),
        cos**2 * h_inline + sin**2 * h_broadside,
        sin * hz,
    ]
    of_vertical_dipole = [
        cos * radial_e,
        sin * radial_e,
        vertical_ez,
        -sin * circling_h,
        cos * circling_h,
        0 * hz,
    ]
    level, down = moment
    return level * np.array(of_level_dipole) + down * np.array(of_vertical_dipole)
