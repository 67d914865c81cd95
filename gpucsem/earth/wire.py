"""The field of a dipping, sagging wire, as a sum of look-ups in a dipole's tables."""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from gpucsem.backend import array_module
from gpucsem.backend.compiled import cpu_kernel
from gpucsem.backend.kernels import blocks_for, launch
from gpucsem.conventions import EX, EY, EZ, HX, HY, HZ, Array
from gpucsem.earth.tables import Tables

KERNEL = Path(__file__).with_name("wire_lookup.cu")

NORTH, EAST, HEIGHT, HEADING, DIP, LENGTH, SAG, WINDOW_NORTH, WINDOW_EAST = range(9)
"""The columns of an antenna's geometry.

The first three place its midpoint from the receiver, in m, with the height counted up from the
seabed. Heading and dip (front end down) are in radians. The wire is a parabola whose middle hangs
`SAG` m below its ends, and `HEIGHT` is its mean. The last two give the way that it moved during a
Hann window, and are zero for a point value.
"""
N_COLUMN = WINDOW_EAST + 1
MEAN_SAG = 2 / 3
"""How far a parabola lies below its ends on average, as a share of its sag."""
EARTH, POINTS, SHIFTS = range(3)
"""The columns of a plan: which table, how many points along the wire, how many in the window."""

LOWEST_HEIGHT = 1.0  # m, to which any lower point of a wire is raised
_MOST_POINTS, _MOST_SHIFTS = 48, 15


@dataclass(frozen=True)
class Antennas:
    """`geometry` (n, 9) and `plan` (n, 3), on the host, with the columns that this module names."""

    geometry: np.ndarray
    plan: np.ndarray

    @classmethod
    def planned(cls, geometry: np.ndarray, earth: np.ndarray, fineness: float = 1.0) -> "Antennas":
        """Choose the points. At a fineness of 1 their error is about 10⁻⁴ of the field.

        Differences between nearby geometries must keep one plan, or its steps would show in them.
        """
        north, east, height, heading, _, length = geometry.T[:SAG]
        along = north * np.cos(heading) + east * np.sin(heading)
        aside = np.hypot(east * np.cos(heading) - north * np.sin(heading), height)
        aside = np.maximum(aside, LOWEST_HEIGHT)
        span = np.arcsinh((along + length / 2) / aside) - np.arcsinh((along - length / 2) / aside)
        points = np.clip(np.ceil(fineness * (2.2 + 2.6 * span)), 2, _MOST_POINTS)

        window = np.hypot(geometry[:, WINDOW_NORTH], geometry[:, WINDOW_EAST])
        gap = np.hypot(aside, np.maximum(np.abs(along) - (length + window) / 2, 0))
        shifts = np.clip(np.ceil(1.5 * window / gap), 3, _MOST_SHIFTS)
        shifts[window < 0.02 * gap] = 1
        plan = np.stack(np.broadcast_arrays(earth, points, shifts), axis=1).astype(np.int64)
        return cls(geometry, plan)

    def height_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Return heights between which each wire lies."""
        height, dip, length, sag = self.geometry[:, [HEIGHT, DIP, LENGTH, SAG]].T
        drop = np.abs(np.sin(dip)) * length / 2
        at_ends, at_middle = MEAN_SAG * sag, (MEAN_SAG - 1) * sag
        lower = height - drop + np.minimum(at_ends, at_middle)
        upper = height + drop + np.maximum(at_ends, at_middle)
        return np.maximum(lower, LOWEST_HEIGHT), np.maximum(upper, LOWEST_HEIGHT)

    def reach(self) -> float:
        """Return the largest horizontal distance that is looked up, in m."""
        north, east, _, _, _, length, _, window_north, window_east = self.geometry.T
        extent = length + np.hypot(window_north, window_east)
        return float(np.max(np.hypot(north, east) + extent / 2, initial=10.0))


@cache
def _gauss_rules() -> np.ndarray:
    """Return Gauss-Legendre nodes and weights on [0, 1]: (number of points, point, 2)."""
    rules = np.zeros((_MOST_POINTS + 1, _MOST_POINTS, 2))
    for count in range(1, _MOST_POINTS + 1):
        # Golub and Welsch: from the eigenvectors of the polynomials' recurrence.
        degree = np.arange(1, count)
        nodes, vectors = np.linalg.eigh(np.diag(degree / np.sqrt(4 * degree**2 - 1), -1))
        rules[count, :count] = np.stack([(nodes + 1) / 2, vectors[0] ** 2], axis=1)
    return rules


def wire_response(tables: Tables, antennas: Antennas) -> Array:
    """Return north, east and down of E and H per unit moment: (n, n_set, n_frequency, 6).

    The points along the wire are those of a Gauss rule in asinh(s/d), where s is counted from the
    point nearest the receiver and d is its distance. So they crowd where the field peaks. Each
    look-up is cubic in the grid's position, and a polynomial in log height.
    `wire_reference` has the same sum in plain NumPy; the CPU kernel is 1400 times as fast.
    """
    xp, grid = array_module(tables.values), tables.grid
    n_earth, n_height, n_radius, n_function, n_set, n_frequency = tables.values.shape
    n_row, n_column = len(antennas.plan), n_set * n_frequency
    inputs = (
        xp.log(tables.heights),
        xp.asarray(np.ascontiguousarray(antennas.geometry)),
        xp.asarray(np.ascontiguousarray(antennas.plan)),
        xp.asarray(_gauss_rules()),
    )
    steps = (grid.height, grid.near_step, grid.far_step, LOWEST_HEIGHT)
    fields = xp.empty((n_row, n_column, 6), np.complex128)
    if xp is np:
        flat = tables.values.reshape(n_earth, n_height, n_radius, n_function * n_column)
        _sum_along_wires(flat.view(np.float64), *inputs, *steps, fields)
    else:
        sizes = (n_row, n_column, n_height, n_radius, _MOST_POINTS)
        launch(KERNEL, blocks_for(n_row * n_column), tables.values, *inputs, *steps, *sizes, fields)
    return fields.reshape(n_row, n_set, n_frequency, 6)


@cpu_kernel
def _look_up(
    table: Array, log_heights: Array, position: float, log_height: float, scale: float, out: Array
) -> None:
    """Interpolate one earth's table (height, radius, value) into `out`, times `scale`."""
    n_height, n_radius, n_value = table.shape
    first = min(max(int(position) - 1, 0), n_radius - 4)
    u = min(position - first, 3.0)
    w0, w1 = -(u - 1) * (u - 2) * (u - 3) / 6, u * (u - 2) * (u - 3) / 2
    w2, w3 = -u * (u - 1) * (u - 3) / 2, u * (u - 1) * (u - 2) / 6
    out[:] = 0.0
    for level in range(n_height):
        weight = scale
        for other in range(n_height):
            if other != level:
                weight *= (log_height - log_heights[other]) / (
                    log_heights[level] - log_heights[other]
                )
        a, b = table[level, first], table[level, first + 1]
        c, d = table[level, first + 2], table[level, first + 3]
        for n in range(n_value):
            out[n] += weight * (w0 * a[n] + w1 * b[n] + w2 * c[n] + w3 * d[n])


@cpu_kernel
def _add_dipole(
    functions: Array, cos: float, sin: float, level: float, down: float, out: Array
) -> None:
    """Add one dipole's fields (column, 6) in the wire's frame, from `FUNCTIONS` (9, column).

    `cos` and `sin` are of the receiver's azimuth, and `level` and `down` the dipole's two parts.
    """
    for n in range(functions.shape[1]):
        e_inline, e_broadside, ez = functions[0, n], functions[1, n], functions[2, n]
        h_inline, h_broadside, hz = functions[3, n], functions[4, n], functions[5, n]
        vertical_e, vertical_ez, vertical_h = functions[6, n], functions[7, n], functions[8, n]
        e_radial = level * cos * (e_inline - e_broadside) + down * vertical_e
        h_around = level * cos * (h_inline - h_broadside) + down * vertical_h
        out[n, EX] += level * e_broadside + cos * e_radial
        out[n, EY] += sin * e_radial
        out[n, EZ] += level * cos * ez + down * vertical_ez
        out[n, HX] -= sin * h_around
        out[n, HY] += level * h_broadside + cos * h_around
        out[n, HZ] += level * sin * hz


@cpu_kernel
def _sum_along_wires(
    tables: Array,
    log_heights: Array,
    geometry: Array,
    plan: Array,
    rules: Array,
    grid_height: float,
    near_step: float,
    far_step: float,
    lowest: float,
    fields: Array,
) -> None:
    """The twin of wire_lookup.cu."""
    values = np.empty(tables.shape[3])
    functions = values.view(np.complex128).reshape(9, -1)
    for row in range(len(plan)):
        antenna, out = geometry[row], fields[row]
        earth, n_point, n_shift = plan[row, EARTH], plan[row, POINTS], plan[row, SHIFTS]
        cos, sin = math.cos(antenna[HEADING]), math.sin(antenna[HEADING])
        level, down = math.cos(antenna[DIP]), math.sin(antenna[DIP])
        length = max(antenna[LENGTH], 1e-3)
        middle, bend = antenna[HEIGHT] - antenna[SAG] / 3, 4 * antenna[SAG] / length**2
        out[:] = 0.0
        for shift in range(n_shift):
            phase = (shift + 1) / (n_shift + 1)
            hann = 2 * math.sin(math.pi * phase) ** 2 / (n_shift + 1)
            north = antenna[NORTH] + (phase - 0.5) * antenna[WINDOW_NORTH]
            east = antenna[EAST] + (phase - 0.5) * antenna[WINDOW_EAST]
            ahead, y = -(north * cos + east * sin), north * sin - east * cos  # the receiver
            nearest = min(max(ahead, -length / 2), length / 2)
            aside = math.hypot(y, max(middle - nearest * (down - bend * nearest), lowest))
            begin = math.asinh((-length / 2 - ahead) / aside)
            span = math.asinh((length / 2 - ahead) / aside) - begin
            for point in range(n_point):
                growth = math.exp(begin + span * rules[n_point, point, 0])
                along = ahead + aside * (growth - 1 / growth) / 2
                share = rules[n_point, point, 1] * span * aside * (growth + 1 / growth) / 2 / length
                x = ahead - along * level
                height = max(middle - along * (down - bend * along), lowest)
                radius = max(math.sqrt(x * x + y * y), 1e-9)
                squared = radius * radius + height * height
                position = math.asinh(radius / grid_height) / near_step + radius / far_step + 1.5
                scale = hann * share / (squared * math.sqrt(squared))
                _look_up(
                    tables[earth], log_heights[earth], position, math.log(height), scale, values
                )
                _add_dipole(functions, x / radius, y / radius, level, down - 2 * bend * along, out)
        for n in range(len(out)):
            for at in (EX, HX):
                forward, starboard = out[n, at], out[n, at + 1]
                out[n, at] = forward * cos - starboard * sin
                out[n, at + 1] = forward * sin + starboard * cos
