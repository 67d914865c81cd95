"""Headings by the Γ sums of Mittet et al. (2007, eqs 6-9), modulo 180°."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpucsem.backend import array_module, to_host
from gpucsem.backend.kernels import launch
from gpucsem.conventions import Array, angle_difference
from gpucsem.earth.layered import HORIZONTAL, Seabed, SeabedModel, antenna_geometry
from gpucsem.orientation.passage import Passage, pair_columns

KERNEL = Path(__file__).with_name("gamma_grid.cu")
ANGLES = np.arange(0.0, 180.0, 1.0)
"""The headings, in degrees, at which the misfit is given."""


@dataclass(frozen=True)
class GammaHeading:
    """The median heading, its standard error, each bin's heading, and the misfit at `ANGLES`."""

    heading: float
    error: float
    by_bin: np.ndarray
    misfit: np.ndarray


def gamma_grid(x: Array, y: Array, starts: Array, angles: Array) -> tuple[Array, Array]:
    """Return Γxx, Γxy, Γyy (n_bin, 3) and the crossline share of the power (n_bin, n_angle).

    Bin b holds ``x[starts[b]:starts[b + 1]]``, and likewise `y`. Angles are in radians.
    """
    xp = array_module(x)
    n_bin = len(starts) - 1
    if xp is not np:
        sums, misfit = xp.empty((n_bin, 3)), xp.empty((n_bin, len(angles)))
        launch(KERNEL, n_bin, x, y, starts, angles, len(angles), sums, misfit)
        return sums, misfit
    bins = np.repeat(np.arange(n_bin), np.diff(starts))
    products = [(a * b.conj()).real for a, b in ((x, x), (x, y), (y, y))]
    sums = np.stack([np.bincount(bins, product, n_bin) for product in products], axis=1)
    sin, cos = np.sin(angles), np.cos(angles)
    total = sums[:, :1] + sums[:, 2:]
    return sums, sums @ [sin**2, 2 * sin * cos, cos**2] / np.where(total > 0, total, np.nan)


def gamma_heading(
    passages: Sequence[Passage],
    kind: str,
    edges: np.ndarray,
    model: Seabed | None = None,
    xp: Any = np,
) -> GammaHeading:
    """Find the heading that minimises Ey (`kind` "E") or Hx ("H") in bins of offset.

    Data that hold only noise are left out. The heading is NaN if none remain. With a `model`,
    data are weighted by its inverse squared field and summed, instead of the median over bins.
    """
    n_bin = len(edges) - 1
    misfit, doubled, headings = np.zeros((n_bin, len(ANGLES))), 0j, []
    for passage in passages:
        bins = np.searchsorted(edges, passage.offset, "right") - 1
        strong = passage.has_signal(kind, bins) & ((bins >= 0) & (bins < n_bin))[:, None]
        field, rows = passage.pair(kind)[0].copy(), np.flatnonzero(strong.any(axis=1))
        if model and rows.size:
            field[rows] /= _model_amplitude(passage, rows, kind, model)
        order = np.argsort(bins[np.nonzero(strong)[0]], kind="stable")
        x, y = field[strong][order].T
        if kind == "H":
            x, y = y, -x  # H lies across the line
        starts = np.searchsorted(np.sort(bins[np.nonzero(strong)[0]]), np.arange(n_bin + 1))
        inputs = (x, y, starts, np.radians(ANGLES - passage.course))
        sums, grid = map(
            to_host, gamma_grid(*(xp.asarray(np.ascontiguousarray(a)) for a in inputs))
        )
        # Eq. 8 is the angle of this number, halved.
        twice = (sums[:, 0] - sums[:, 2] - 2j * sums[:, 1]) * np.exp(
            2j * np.radians(passage.course)
        )
        headings.append(np.where(np.diff(starts) > 0, np.angle(twice, deg=True) / 2 % 180, np.nan))
        doubled += twice.sum()
        misfit += np.nan_to_num(grid)
    found = np.array(headings).reshape(-1, n_bin)
    values = found[np.isfinite(found)]
    if not values.size:
        return GammaHeading(np.nan, np.nan, np.full(n_bin, np.nan), np.full(len(ANGLES), np.nan))
    heading = float(np.angle(doubled, deg=True) / 2 % 180) if model else axial_median(values)
    scatter = 1.4826 * np.median(np.abs(angle_difference(values, heading, 180)))
    error = 1.2533 * scatter / np.sqrt(values.size - 1) if values.size > 1 else np.nan
    by_bin = np.array([axial_median(column[np.isfinite(column)]) for column in found.T])
    return GammaHeading(heading, error, by_bin, misfit.sum(axis=0) / values.size)


def _model_amplitude(passage: Passage, rows: np.ndarray, kind: str, model: Seabed) -> np.ndarray:
    length = passage.dipole_length
    offset = np.maximum(passage.offset[rows], length)
    inline = np.stack([offset, 0 * offset, passage.separation()[rows, 2]], axis=1)
    fields = SeabedModel(antenna_geometry(inline, length), passage.frequency, passage.water).fields(
        model
    )
    return np.linalg.norm(fields[..., HORIZONTAL][..., pair_columns(kind)], axis=-1, keepdims=True)


def axial_median(degrees: np.ndarray) -> float:
    """Return the median on the circle, modulo 180°."""
    if not degrees.size:
        return np.nan
    cost = np.abs(angle_difference(degrees, ANGLES[:, None], 180)).sum(axis=1)
    centre = ANGLES[cost.argmin()]
    return float((centre + np.median(angle_difference(degrees, centre, 180))) % 180)
