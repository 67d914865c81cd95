"""Fit R on both sides of each receiver, by Gauss-Newton steps with Gaussian priors.

The unknowns x of a receiver are real, and each has a prior of mean 0 and variance 1. A matrix S
turns them into the complex coefficients of each side, and so holds all sizes and correlations.
Fields and normal equations are computed on the device; the small systems are solved on the host.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucsem.backend import to_host
from gpucsem.conventions import Array
from gpucsem.data.water import Water
from gpucsem.earth import wire
from gpucsem.wavefield.line.model import (
    AIR,
    AIR_KNOTS,
    DISTORTION,
    N_COLUMN,
    RINGS,
    SHAPES,
    SHIFT,
    LineModel,
    Sides,
)
from gpucsem.wavefield.line.spectrum import N_STEP, REACH, RING_RADII, SKIN_DEPTH, scale_for

FEWEST_STACKS = 20
"""A receiver with fewer in range is not fitted, and a side with under half of them is not used."""

_NEAREST, _NEAREST_LENGTHS = 500.0, 1.5  # in true m, and in antenna lengths
_FARTHEST = 11000.0  # true m, over which one sea and one layering still describe a real line
# What the model cannot know of a datum: a share of the field, and its offset in true m.
_ERROR_FLOOR, _OFFSET_ERROR = 0.005, 10.0
_SHARED_OVER = 500.0  # true m of tow, within which stacks have the same error of navigation
_CROSSLINE_WEIGHT = 0.3  # as Ey and Hx see the earth beside the line
_INLINE = np.array([[True, False], [False, True]])  # Ex and Hy

# Standard deviations of the priors.
_EARTH_PRIOR = [0.3, 0.3, 0.03, 0.01]  # ln of the seabed's σ and λ, and of the sea's σ and depth
_SHIFT_PRIOR = 5.0  # true m
_DISTORTION_PRIOR = [0.02, 0.02, 0.02, 0.01, 0.01]
_STEP_PRIOR, _AIR_PRIOR = 0.2, 0.05
_RING_SHARE = 0.5  # of the field near its radius, that one ring may explain
_UPGOING_FROM = 3 * SKIN_DEPTH  # nearer, the upgoing share of the field falls as the offset cubed
_SIDES_ALIKE_WITHIN = 3 * SKIN_DEPTH

_MOST_STEPS = 30
_CONVERGED = 0.3  # the fall in cost that a further step promises
_UNFINISHED = 0.05  # the share of the cost that it may still promise when the steps run out
_LENGTHS = [
    wire.NORTH,
    wire.EAST,
    wire.HEIGHT,
    wire.LENGTH,
    wire.SAG,
    wire.WINDOW_NORTH,
    wire.WINDOW_EAST,
]


def farthest_offset(frequency: float, cover: float) -> float:
    """Return the largest offset that is fitted, in true m."""
    return min(REACH / scale_for(frequency, cover), _FARTHEST)


@dataclass(frozen=True)
class LineGather:
    """One receiver at one frequency, in true units and in the frame of its line.

    Attributes
    ----------
    geometry : (n_stack, 9)
        With the columns of `gpucsem.earth.wire`, whose north is the line's direction.
    field, sigma : (n_stack, 2, 2)
        Of E and H, along the line and across it. NaN in `field` is not used.
    step : (n_stack,)
        The distance between stacks on their tow, in m.
    frequency, depth : float
        In Hz, and of the water in m.
    """

    geometry: np.ndarray
    field: np.ndarray
    sigma: np.ndarray
    step: np.ndarray
    frequency: float
    depth: float

    @property
    def offset(self) -> np.ndarray:
        return np.hypot(self.geometry[:, wire.NORTH], self.geometry[:, wire.EAST])

    def sides(self, cover: float) -> list[np.ndarray]:
        """Return the rows to fit with the antenna behind the receiver, and those with it ahead."""
        nearest = np.maximum(_NEAREST, _NEAREST_LENGTHS * self.geometry[:, wire.LENGTH])
        farthest = farthest_offset(self.frequency, cover)
        used = np.isfinite(self.field[:, _INLINE]).any(axis=1)
        used &= (self.offset > nearest) & (self.offset < farthest)
        is_ahead = self.geometry[:, wire.NORTH] > 0
        return [np.flatnonzero(used & ~is_ahead), np.flatnonzero(used & is_ahead)]

    def can_be_fitted(self, cover: float) -> bool:
        return sum(map(len, self.sides(cover))) >= FEWEST_STACKS

    def weights(self) -> np.ndarray:
        """Return 1 / standard error (n_stack, 2, 2), and 0 for what is missing."""
        size_squared = np.nansum(np.abs(self.field) ** 2, axis=-1, keepdims=True)
        relative = _ERROR_FLOOR**2 + (_OFFSET_ERROR / np.maximum(self.offset, 1.0)) ** 2
        relative *= np.maximum(_SHARED_OVER / self.step, 1)
        variance = np.nan_to_num(self.sigma) ** 2 + size_squared * relative[:, None, None]
        usable = np.isfinite(self.field) & (variance > 0)
        share = np.where(_INLINE, 1.0, _CROSSLINE_WEIGHT)
        return np.where(usable, share / np.sqrt(np.where(usable, variance, 1.0)), 0.0)


@dataclass(frozen=True)
class LineFit:
    """What was found for one `LineGather`.

    Attributes
    ----------
    coefficients : complex, (2, N_COLUMN)
        Of the side behind and the side ahead, with the columns of `model`.
    covariance : complex, (2, N_COLUMN, N_COLUMN)
        The mean of Δc Δcᴴ.
    misfit : float
        The RMS of the residuals over their errors, which is about 1 or less for a good fit.
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    misfit: float
    converged: bool


def fit_gathers(
    gathers: Sequence[LineGather], water: Water, cover: float, xp: Any
) -> list[LineFit]:
    """Fit a batch of gathers, each of which `can_be_fitted`. `cover` is in S/m.

    A step that raises the cost |residuals|² + |x|² is halved. Gathers leave the batch as they
    converge.
    """
    batch = _Batch(gathers, water, cover, xp)
    n_gather = len(gathers)
    n_unknown = batch.to_sides.shape[-1]
    best, step = np.zeros((2, n_gather, n_unknown))
    lowest_cost = np.full(n_gather, np.inf)
    misfit, promised = np.full((2, n_gather), np.nan)
    precision = np.tile(np.eye(n_unknown), (n_gather, 1, 1))
    active = np.arange(n_gather)
    for _ in range(_MOST_STEPS):
        trial = best[active] + step[active]
        hessian, gradient, squares = batch.normal_equations(active, trial)
        cost = squares + (trial**2).sum(axis=1)
        improved = cost < lowest_cost[active]

        step[active[~improved]] /= 2
        moved = active[improved]
        best[moved], lowest_cost[moved] = trial[improved], cost[improved]
        misfit[moved] = np.sqrt(squares[improved] / batch.n_value[moved])
        precision[moved] = hessian[improved] + np.eye(n_unknown)
        downhill = (gradient - trial)[improved, :, None]
        step[moved] = np.linalg.solve(precision[moved], downhill)[..., 0]

        promised[active] = (step[active, None] @ precision[active] @ step[active, :, None])[:, 0, 0]
        active = active[promised[active] > _CONVERGED]
        if not active.size:
            break

    converged = promised <= np.maximum(_CONVERGED, _UNFINISHED * lowest_cost)
    fits = []
    for number, to_sides in enumerate(batch.to_sides):
        covariance = to_sides @ np.linalg.inv(precision[number]) @ to_sides.conj().swapaxes(1, 2)
        coefficients = to_sides @ best[number]
        fits.append(LineFit(coefficients, covariance, misfit[number], bool(converged[number])))
    return fits


class _Batch:
    """Gathers in scaled units, as pairs of sides that are padded to one length.

    Attributes
    ----------
    to_sides : complex, (n_gather, 2, N_COLUMN, n_unknown)
        The matrices S.
    """

    def __init__(self, gathers: Sequence[LineGather], water: Water, cover: float, xp: Any) -> None:
        self.xp = xp
        rows = [gather.sides(cover) for gather in gathers]
        n_stack = max(len(side) for pair in rows for side in pair)
        scales = np.array([scale_for(gather.frequency, cover) for gather in gathers])
        geometry = np.empty((len(gathers), 2, n_stack, wire.N_COLUMN))
        field = np.zeros((len(gathers), 2, n_stack, 2, 2), complex)
        weights = np.zeros(field.shape)
        for number, (gather, pair, scale) in enumerate(zip(gathers, rows, scales, strict=True)):
            # Per unit moment, E goes as length⁻³ and H as length⁻².
            field_scale = scale ** -np.array([[3.0], [2.0]])
            own_weights = gather.weights()
            geometry[number] = gather.geometry[np.concatenate(pair)[0]]
            for side, used in enumerate(pair):
                at = (number, side, slice(len(used)))
                geometry[at] = gather.geometry[used]
                field[at] = np.nan_to_num(gather.field[used]) * field_scale
                weights[at] = own_weights[used] / field_scale
            geometry[number][..., _LENGTHS] *= scale

        depth = np.repeat([gather.depth for gather in gathers], 2)
        conductivity, thickness = water.column(depth)
        thickness *= np.repeat(scales, 2)[:, None]
        self.sides = Sides(
            geometry.reshape(-1, *geometry.shape[2:]), conductivity, thickness, cover
        )
        self.field, self.weights = (
            xp.asarray(values.reshape(-1, n_stack, 2, 2)) for values in (field, weights)
        )
        self.n_value = 2 * np.count_nonzero(weights, axis=(1, 2, 3, 4))

        model = LineModel(self.sides, xp)
        self.airwave = model.airwave_columns()
        self.at_start = model.linearized(np.zeros((len(depth), N_COLUMN), complex), self.airwave)
        by_ring = to_host((xp.abs(self.at_start[1][..., RINGS]) ** 2).sum(axis=3))
        self.to_sides = np.array(
            [
                _priors(scale, _ring_sizes(offset, own_field, own_weights, own_rings))
                for scale, offset, own_field, own_weights, own_rings in zip(
                    scales,
                    self.sides.offset.reshape(len(gathers), -1),
                    field.reshape(len(gathers), -1, 2, 2),
                    weights.reshape(len(gathers), -1, 2, 2),
                    by_ring.reshape(len(gathers), 2 * n_stack, 2, -1),
                    strict=True,
                )
            ]
        )

    def normal_equations(self, gathers: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return JᵀJ, Jᵀr and |r|² of the weighted residuals r, for some gathers' unknowns x."""
        xp, to_sides = self.xp, self.to_sides[gathers]
        sides = (2 * gathers[:, None] + np.arange(2)).ravel()
        rows = xp.asarray(sides)
        if x.any():
            coefficients = (to_sides @ x[:, None, :, None]).reshape(len(sides), N_COLUMN)
            model = LineModel(self.sides.take(sides), xp)
            predicted, jacobian = model.linearized(coefficients, self.airwave[rows])
        else:
            predicted, jacobian = (part[rows] for part in self.at_start)

        residual = (self.field[rows] - predicted)[..., None]
        products = to_host(_gram(xp.concatenate([jacobian, residual], axis=-1), self.weights[rows]))
        products = products.reshape(len(gathers), 2, N_COLUMN + 1, N_COLUMN + 1)
        adjoint = to_sides.conj().swapaxes(2, 3)
        hessian = (adjoint @ products[..., :-1, :-1] @ to_sides).real.sum(axis=1)
        gradient = (adjoint @ products[..., :-1, -1:]).real.sum(axis=(1, 3))
        return hessian, gradient, products[..., -1, -1].real.sum(axis=1)


def _gram(columns: Array, weights: Array) -> Array:
    """Return AᴴA (n_side, n, n) of weighted columns (n_side, stack, 2, 2, n)."""
    weighted = (columns * weights[..., None]).reshape(len(columns), -1, columns.shape[-1])
    return weighted.conj().swapaxes(1, 2) @ weighted


def _ring_sizes(
    offset: np.ndarray, field: np.ndarray, weights: np.ndarray, by_ring: np.ndarray
) -> np.ndarray:
    """Return each ring's prior, such that it may explain a share of the field near its radius.

    `by_ring` (n_stack, E or H, N_RING) is |∂field/∂c|². A ring in a gap thus gets a wide prior,
    and the response there a large error. Rings beyond all data are left out. E is used unless H
    has far more data.
    """
    is_there = weights[:, _INLINE] > 0
    kind = int(is_there[:, 1].sum() > 2 * is_there[:, 0].sum())
    used = is_there[:, kind]
    power = (np.abs(field[used, kind]) ** 2).sum(axis=-1)
    radii = np.maximum(RING_RADII, SKIN_DEPTH)
    apart = ((offset[used, None] - radii) / (0.4 * SKIN_DEPTH)) ** 2
    nearness = np.exp((apart.min(axis=0) - apart) / 2)
    ratio = np.sqrt((power @ nearness) / (by_ring[used, kind] * nearness).sum(axis=0))
    sizes = np.minimum(_RING_SHARE * np.minimum(radii / _UPGOING_FROM, 1) ** 3 * ratio, 1.0)
    return np.where(radii < offset[used].max() + SKIN_DEPTH, sizes, 0.0)


def _priors(scale: float, ring_sizes: np.ndarray) -> np.ndarray:
    """Return S (side, N_COLUMN, n_unknown), which turns unit unknowns into coefficients.

    Steps are the same on both sides. Rings and airwave errors have a part that the sides share and
    one of opposite sign, so that their correlation falls with offset.
    """
    sizes = np.empty(N_COLUMN)
    sizes[: SHIFT.start] = _EARTH_PRIOR
    sizes[SHIFT] = _SHIFT_PRIOR * scale
    sizes[DISTORTION] = 2 * _DISTORTION_PRIOR
    sizes[SHAPES.start : SHAPES.start + N_STEP] = _STEP_PRIOR
    sizes[RINGS], sizes[AIR] = ring_sizes, _AIR_PRIOR

    one_sided = slice(RINGS.start, N_COLUMN)
    correlation = np.ones(N_COLUMN)
    correlation[one_sided] = np.exp(-2 * np.append(RING_RADII, AIR_KNOTS) / _SIDES_ALIKE_WITHIN)
    shared = np.diag(sizes * np.sqrt((1 + correlation) / 2))
    opposite = np.diag(sizes * np.sqrt((1 - correlation) / 2))[:, one_sided]
    imaginary = 1j * shared[:, SHAPES.start :]
    return np.array(
        [np.hstack([shared, imaginary, sign * opposite, 1j * sign * opposite]) for sign in (-1, 1)]
    )
