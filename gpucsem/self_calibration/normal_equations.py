"""Linearise the fit of a batch of receivers, with each passage's nuisances eliminated.

A nuisance is a derivative of the data times a shape along the tow, with a normal prior. They stand
for what the model leaves out, and make the errors honest:

- navigation that wanders;
- layers that change along and across the tow;
- geology that no layers match: on each side, a complex scale and turn of each field.

So one small product of derivatives for each stack gives all of a passage's normal matrix. A device
computes the model alone: the rest is many small steps, whose launches would cost more than they do.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucsem.conventions import Array, to_frame
from gpucsem.earth import wire
from gpucsem.self_calibration import model
from gpucsem.self_calibration.model import N_DERIVATIVE, BatchModel, split_by_receiver
from gpucsem.self_calibration.passages import N_FREQUENCY, Passages
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.unknowns import (
    DEGREE,
    N_LAYER,
    Change,
    Own,
    Shared,
    shared_indices,
    student,
)

_FLOOR, _PER_METRE = 0.005, 1e-5  # of the field: what no model matches, and more for each m
_SMOOTH_SCALE = 300.0  # m over which the field changes far from the wire
# A stack's parabola misses the field's fourth derivative, which peaks under each electrode. That
# is up to 0.02 (stack length / distance)⁴ of the field, and alike in all the stack's data.
_STACK_BIAS = 0.2
_DISTRUST = 0.1  # on the weights of a field that is not trusted
_CORRELATED = 0.7  # on all weights while no nuisance stands for the errors that stacks share
_OUTLIER = 2.5  # weights fall where 1 + the mean squared residual exceeds this

_WANDER = np.array([3.0, 4.0, 0.3, 1.0 * DEGREE, 0.2 * DEGREE])  # along, across, up, heading, dip
_WANDER_KNOTS = ((np.arange(-1600.0, 1601.0, 400.0), 1.1), (np.arange(-450.0, 451.0, 150.0), 0.55))
_LATERAL = 0.2  # in log conductivity, for each km that the midpoint moves
_GEOLOGY_SCALE, _GEOLOGY_TURN = 0.02, 0.01  # at 1 km, and growing with offset
_FLAT_SHARE, _SLOPE_SHARE = 0.7, 0.5  # of those: at all frequencies alike, and for each e-fold
_N_PATTERN = 8  # flat or sloping, real or imaginary, E or H
_QUARTER_TURN = np.kron(np.eye(2), [[0, 1, 0], [-1, 0, 0], [0, 0, 0j]])

# A stack's columns: the model's derivatives, two delays, the channels' vectors, the residual
# and, in strict stages, the geology.
_E_DELAY, _H_DELAY, _VECTORS = range(N_DERIVATIVE, N_DERIVATIVE + 3)
_N_SPLIT, _NEAR_HALF = 3, 450.0  # of each passage; m along the tow, within which half of it lies
_HOST_STACKS, _DEVICE_STACKS = 200, 4000  # at a time: what stays in the cache; what suits a launch


@dataclass(frozen=True)
class Linearised:
    """The data's part of one receiver's Gauss-Newton step, over its `own` and `shared` unknowns.

    Attributes
    ----------
    normal, gradient
        JᵀJ and Jᵀr, for the weighted residuals r = model − data.
    chi_square : (2,)
        For each real datum of E and of H, with the nuisances fitted. NaN if not trusted.
    fields : (n_passage, n_stack, n_frequency, 2, 3)
        The model's north, east and down.
    squares : float
        The sum of the squared residuals.
    halves : (n_split, 2, n + 1, n + 1), or None
        JᵀJ of each half of the data, bordered by its Jᵀr. They are split into low and high
        frequencies, in-tow and out-tow, near and far, and the nearest passage and the others.
    """

    normal: np.ndarray
    gradient: np.ndarray
    chi_square: np.ndarray
    fields: np.ndarray
    squares: float
    halves: np.ndarray | None


def linearise(fits: Sequence[ReceiverFit], xp: Any, halves: bool = False) -> list[Linearised]:
    """Linearise all receivers at their present unknowns, and update their robust weights.

    Their stages must all be strict, or none.
    """
    batch = _Batch(fits, xp, halves)
    count = batch.passages.count
    products = np.empty((len(count), 1 + 2 * _N_SPLIT * halves, batch.n_main + 1, batch.n_main + 1))
    fields = np.zeros(batch.passages.field.shape, complex)
    squares = np.zeros(batch.passages.field.shape[:-1])
    longest_first = np.argsort(-count, kind="stable")
    while longest_first.size:
        n_stack = int(count[longest_first[0]])
        size = max(1, (_HOST_STACKS if xp is np else _DEVICE_STACKS) // n_stack)
        part = longest_first[:size]
        longest_first = longest_first[size:]
        products[part], fields[part, :n_stack], squares[part, :n_stack] = batch.reduce(
            part, n_stack
        )

    found = []
    by_receiver = (split_by_receiver(fits, array) for array in (products, fields, squares))
    for fit, own_products, own_fields, own_squares in zip(fits, *by_receiver, strict=True):
        n_real = 2 * (np.isfinite(fit.passages.sigma) & fit.used).sum(axis=-1)
        n_real[fit.opposed] = 0
        counts = np.maximum(n_real.sum(axis=(0, 1, 2)), 1)
        trust = _trust(fit)
        # The nuisances' own cost, which the squares leave out, is shared evenly.
        nuisances = (own_products[:, 0, -1, -1].sum() - own_squares.sum()) / counts[
            fit.trusted
        ].sum()
        chi_square = np.where(
            fit.trusted, own_squares.sum(axis=(0, 1, 2)) / counts + nuisances, np.nan
        )
        mean_square = own_squares / (fit.robust * trust) ** 2 / np.maximum(n_real, 1)
        if batch.strict:
            fit.robust = np.sqrt(np.minimum(1, _OUTLIER / (1 + mean_square)))
        chain = _chain(fit, batch.n_axis)
        by_passage = chain.swapaxes(1, 2)[:, None] @ own_products @ chain[:, None]
        whole = by_passage[:, 0].sum(axis=0)
        split = None
        if halves:
            by_tow = [by_passage[0, 0], by_passage[1:, 0].sum(axis=0)]
            split = np.concatenate([by_passage[:, 1:].sum(axis=0), by_tow])
            split = split.reshape(-1, 2, *whole.shape)
        normal, gradient = whole[:-1, :-1], whole[:-1, -1]
        if batch.strict and np.isfinite(fit.plane.deeper.value):
            _add_sounding(fit, chain, normal, gradient)
        found.append(Linearised(normal, gradient, chi_square, own_fields, whole[-1, -1], split))
    return found


def _add_sounding(
    fit: ReceiverFit, chain: np.ndarray, normal: np.ndarray, gradient: np.ndarray
) -> None:
    """Add a datum, in place: soundings give the nearest tow's height above the receiver."""
    row = chain[0, model.HEIGHT, :-1] * _WANDER[model.HEIGHT - model.ALONG]
    row[len(fit.own) + Shared.SAG] = 0.0
    _, _, up = fit.shifts[:, 0]
    residual = up - fit.plane.deeper.value
    weight = student(residual, fit.plane.deeper.error) ** -2
    normal += weight * np.outer(row, row)
    gradient += weight * residual * row


def _trust(fit: ReceiverFit) -> np.ndarray:
    """Return factors on the weights, (n_passage, 1, 1, 2)."""
    by_passage = np.where(fit.opposed, 1e-6, 1.0)[:, None, None, None]
    return by_passage * np.where(fit.trusted, 1.0, _DISTRUST)


class _Batch:
    """The arrays of all passages on the host, of which `reduce` takes some at a time."""

    def __init__(self, fits: Sequence[ReceiverFit], xp: Any, halves: bool) -> None:
        self.strict, self.halves = fits[0].stage.strict, halves
        self.model = BatchModel(fits, xp, derivatives=True)
        self.passages = Passages.joined([fit.passages for fit in fits])
        self.n_axis = 3 if any(fit.used[:, 2].any() for fit in fits) else 2
        self.n_main = _VECTORS + 2 * self.n_axis * 3
        data, sigma, factors, sensors = [], [], [], []
        for fit in fits:
            field, errors = fit.data()
            data.append(field * fit.used)
            sigma.append(np.where(fit.used, errors, np.inf))
            factors.append(fit.robust * _trust(fit))
            matrix = np.zeros((len(field), 2, 3, 2, self.n_axis))  # from fields to channels
            directions = (fit.directions() @ fit.to_plane).reshape(-1, 2, 3, 3)
            for kind in range(2):
                matrix[:, kind, :, kind] = directions[:, kind, : self.n_axis].swapaxes(1, 2)
            sensors.append(matrix.reshape(len(field), 6, -1))
        self.data, self.sigma = (np.concatenate(a)[..., : self.n_axis] for a in (data, sigma))
        self.factor = np.concatenate(factors)
        self.sensors = np.concatenate(sensors, dtype=complex)

        geometry, scale = self.model.geometry, self.passages.scale[:, None]
        offset = scale * self.passages.offset
        slack = np.array([[fit.stage.slack] for fit in fits for _ in fit.passages.tow])
        beyond_wire = np.maximum(offset - geometry[..., wire.LENGTH] / 2, 0)
        gap = np.hypot(geometry[..., wire.HEIGHT], beyond_wire)
        to_electrode = np.hypot(geometry[..., wire.HEIGHT], offset - geometry[..., wire.LENGTH] / 2)
        blur = _STACK_BIAS * (self.passages.stack_length[:, None] / to_electrode) ** 4
        self.unmatched = (
            _FLOOR**2
            + blur**2
            + (_PER_METRE * offset / scale) ** 2
            + (2 * slack / gap) ** 2
            + (slack / (_SMOOTH_SCALE * scale)) ** 2
        )

    def reduce(self, part: np.ndarray, n_stack: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return some passages' products of columns, fields, and squared residuals by field.

        The products are of all the data, and then of each half if those are wanted.
        """
        n_passage = len(part)
        fields, columns = self._columns(part, n_stack)
        real = columns.reshape(n_passage, n_stack, columns.shape[2], -1).view(np.float64)
        products = real @ real.swapaxes(2, 3)
        if self.strict:
            families = self._shapes(part, n_stack)
            reduced, multipliers = _eliminate(products, self.n_main + 1, families)
            residual = (multipliers[:, :, None] @ real)[:, :, 0]
        else:
            reduced = products.sum(axis=1)
            residual = real[:, :, self.n_main]
        subsets = [reduced]
        for half in self._halves(part, real, products) if self.halves else ():
            subsets.append(_eliminate(half, self.n_main + 1, families)[0])
        reduced = np.stack(subsets, axis=1)
        by_field = (n_passage, n_stack, N_FREQUENCY, 2, -1)
        squares = (residual**2).reshape(by_field).sum(axis=-1)
        return reduced, fields.reshape(by_field), squares

    def _halves(self, part: np.ndarray, columns: Array, products: Array) -> Iterator[Array]:
        """Yield the products (passage, stack, column, column) of both halves of each split."""
        low = columns[..., : columns.shape[-1] // 2]
        along, _ = self._along_and_across(part, columns.shape[1])
        firsts = [low @ low.swapaxes(2, 3)]
        for is_first in (along < 0, np.abs(along) < _NEAR_HALF):
            firsts.append(products * is_first[..., None, None])
        for first in firsts:
            yield first
            yield products - first

    def _columns(self, part: np.ndarray, n_stack: int) -> tuple[Array, Array]:
        """Return the fields, and weighted columns (passage, stack, column, frequency, channel)."""
        n_passage = len(part)
        n_channel = 2 * self.n_axis
        data, sigma, factor, unmatched = (
            array[part, :n_stack] for array in (self.data, self.sigma, self.factor, self.unmatched)
        )
        fields, derivatives = self.model.with_derivatives(part, n_stack)
        sensors = self.sensors[part]

        def seen(values: Array) -> Array:
            return (values.reshape(n_passage, -1, 6) @ sensors).reshape(*values.shape[:-1], -1)

        predicted = seen(fields)
        vectors = fields.reshape(n_passage, n_stack, N_FREQUENCY, 2, 3)
        size_squared = 0.5 * (_squares(vectors).sum(axis=-1) + _squares(data).sum(axis=-1))
        variance = sigma**2 + (unmatched[:, :, None, None] * size_squared)[..., None]
        weight = factor[..., None] / np.sqrt(variance)
        residual = predicted.reshape(data.shape) - data
        if not self.strict:  # the residuals change too fast for last iteration's weights
            mean_square = (_squares(residual) / variance).sum(axis=-1, keepdims=True) / n_channel
            weight = weight * _CORRELATED * np.sqrt(np.minimum(_OUTLIER / (1 + mean_square), 1.0))
        weight = weight.reshape(predicted.shape)
        weighted = predicted * weight

        frequency = self.passages.frequency[part]
        is_field = np.repeat(np.eye(2), self.n_axis, axis=1)[:, None]  # (field, 1, channel)
        i_omega = 2j * np.pi * frequency[:, None, None, :, None]
        by_delay = weighted * (i_omega * is_field)
        n_geology = 2 * _N_PATTERN * self.strict
        shape = (n_passage, n_stack, self.n_main + 1 + n_geology, N_FREQUENCY, n_channel)
        columns = np.zeros(shape, np.complex128)
        columns[:, :, :N_DERIVATIVE] = seen(derivatives) * weight
        columns[:, :, _E_DELAY:_VECTORS] = by_delay
        for channel in range(n_channel):
            first = _VECTORS + 3 * channel
            own_field = vectors[:, :, :, channel // self.n_axis]
            columns[:, :, first : first + 3, :, channel] = (
                own_field.swapaxes(2, 3) * weight[..., channel]
            )
        columns[:, :, self.n_main] = residual.reshape(weight[:, :, 0].shape) * weight[:, :, 0]
        if self.strict:
            patterns = _geology_patterns(frequency, is_field)
            turned = seen(fields @ _QUARTER_TURN) * weight
            geology = columns[:, :, self.n_main + 1 :]
            geology[:, :, :_N_PATTERN] = weighted * (_GEOLOGY_SCALE * patterns)
            geology[:, :, _N_PATTERN:] = turned * (_GEOLOGY_TURN * patterns)
        columns[:, :, model.ALONG : N_DERIVATIVE] *= _WANDER[:, None, None]
        return fields, columns

    def _along_and_across(self, part: np.ndarray, n_stack: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the antenna's place in the tow's frame (passage, stack), over the scale."""
        geometry = self.passages.geometry[part, :n_stack] / self.passages.scale[part, None, None]
        course = np.degrees(self.passages.course[part, None])
        return to_frame(geometry[..., wire.NORTH], geometry[..., wire.EAST], course)

    def _shapes(self, part: np.ndarray, n_stack: int) -> list[tuple[slice, np.ndarray]]:
        """Return each family of nuisances: its columns, and its shapes (passage, stack, shape)."""
        along, across = self._along_and_across(part, n_stack)
        hats = [
            size * np.maximum(1 - np.abs(along[..., None] - knots) / (knots[1] - knots[0]), 0)
            for knots, size in _WANDER_KNOTS
        ]
        u, v = along / 2000, np.abs(across) / 2000  # the midpoint, in km
        kilometres = np.hypot(along, across) / 1000
        one_sided = [kilometres**1.5 * (u > 0), kilometres**1.5 * (u <= 0)]
        # A thin deep resistor, which these layers cannot be, would otherwise turn the headings.
        both_sides = [0.5 * kilometres**0.5, 1.5 * np.minimum(kilometres, 1.5) ** 3]
        return [
            (slice(model.ALONG, N_DERIVATIVE), np.concatenate(hats, axis=-1)),
            (slice(0, N_LAYER), _LATERAL * np.stack([u, u * np.abs(u), v], axis=-1)),
            (slice(self.n_main + 1, None), np.stack([*one_sided, *both_sides], axis=-1)),
        ]


def _geology_patterns(frequency: np.ndarray, is_field: np.ndarray) -> np.ndarray:
    """Return how geology that no layers match may vary, (passage, 1, pattern, frequency, channel).

    It adds a scale a and a turn b to the horizontal field F of E, and others to that of H:

        δF = a F + b z × F,    a = a₀ + a₁ ln(f / mean f),    and b likewise.

    The coefficients are complex, and vary along the tow with the shapes of `_Batch._shapes`.
    `frequency` is (passage, frequency), and `is_field` (E or H, 1, channel).
    """
    slope = _SLOPE_SHARE * np.log(frequency / frequency.mean(axis=1, keepdims=True))
    spectra = np.stack([np.full(slope.shape, _FLAT_SHARE), slope], axis=1)
    spectra = np.concatenate([spectra, 1j * spectra], axis=1)[:, :, None, :, None]
    return (spectra * is_field).reshape(len(frequency), 1, _N_PATTERN, N_FREQUENCY, -1)


def _squares(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _eliminate(
    products: Array, n_kept: int, families: list[tuple[slice, Array]]
) -> tuple[Array, Array]:
    """Take the Schur complement of nuisances with unit priors.

    `products` is (passage, stack, column, column), and the last of its first `n_kept` columns is
    the residual. Returns their reduced products (passage, n_kept, n_kept), and the multipliers of
    all columns (passage, stack, column) that give the residual with the nuisances fitted.
    """
    n_passage, n_stack = products.shape[:2]
    kept = (slice(0, n_kept), np.ones((n_passage, n_stack, 1)))

    def block(left: tuple[slice, Array], right: tuple[slice, Array]) -> Array:
        """Sum over stacks, to rows and columns that each run over (shape, column)."""
        shapes = left[1][..., None] * right[1][:, :, None]
        pairs = products[:, :, left[0], right[0]]
        flat_shapes, flat_pairs = (a.reshape(n_passage, n_stack, -1) for a in (shapes, pairs))
        sums = flat_shapes.swapaxes(1, 2) @ flat_pairs
        sums = sums.reshape(n_passage, *shapes.shape[2:], *pairs.shape[2:]).swapaxes(2, 3)
        return sums.reshape(n_passage, shapes.shape[2] * pairs.shape[2], -1)

    couplings = [block(family, kept) for family in families]
    ends = np.cumsum([0, *(coupling.shape[1] for coupling in couplings)]).tolist()
    spans = [slice(*ends[n : n + 2]) for n in range(len(families))]
    normal = np.empty((n_passage, ends[-1], ends[-1]))
    for row, family in enumerate(families):
        for column in range(row, len(families)):
            normal[:, spans[row], spans[column]] = sums = block(family, families[column])
            normal[:, spans[column], spans[row]] = sums.swapaxes(1, 2)
    coupling = np.concatenate(couplings, axis=1)
    solved = np.linalg.solve(normal + np.eye(ends[-1]), coupling)
    reduced = products[:, :, :n_kept, :n_kept].sum(axis=1) - coupling.swapaxes(1, 2) @ solved

    multipliers = np.zeros(products.shape[:3])
    multipliers[:, :, n_kept - 1] = 1.0
    for (rows, shapes), span in zip(families, spans, strict=True):
        fitted = solved[:, span, -1].reshape(n_passage, shapes.shape[2], -1)
        multipliers[:, :, rows] = -(shapes @ fitted)
    return reduced, multipliers


def _chain(fit: ReceiverFit, n_axis: int) -> np.ndarray:
    """Return the derivatives of each passage's columns by the receiver's unknowns.

    They are (n_passage, column, own and then shared unknown). Both axes end with the residual.
    """
    n_passage, n_own = len(fit.passages.tow), len(fit.own)
    n_column = _VECTORS + 2 * n_axis * 3
    own = np.zeros((n_passage, n_column, n_own))
    shared = np.zeros((n_passage, n_column, Shared.COUNT))
    cos, sin = np.cos(fit.passages.course), np.sin(fit.passages.course)
    own[:, Own.EARTH, Own.EARTH] = np.eye(N_LAYER + 1)
    own[:, model.ALONG, Own.NORTH] = -cos
    own[:, model.ALONG, Own.EAST] = -sin
    own[:, model.ACROSS, Own.NORTH] = sin
    own[:, model.ACROSS, Own.EAST] = -cos
    own[:, model.HEIGHT, [Own.NORTH, Own.EAST]] = -fit.plane.north, -fit.plane.east
    own[:, [model.HEIGHT, model.SEA_DEPTH], Own.DEPTH] = 1
    own[:, [_E_DELAY, _H_DELAY], Own.CLOCK] = 1
    own[:, _E_DELAY + fit.follower, Own.DELAY] = 1
    # Only the steps between passages may tell of drift. Within one, geology looks just like it.
    own[:, [_E_DELAY, _H_DELAY], Own.DRIFT] = fit.passage_times[:, None]

    step = 1e-6
    nudged = fit.own + np.vstack([np.zeros(n_own), step * np.eye(n_own)[Own.SENSORS]])
    vectors = fit.directions(nudged) * np.exp(nudged - fit.own)[:, Own.GAIN, None]
    by_sensor = (vectors[1:] - vectors[0]) / step @ fit.to_plane[:, None]
    by_sensor = by_sensor.reshape(n_passage, -1, 2, 3, 3)[:, :, :, :n_axis]
    own[:, _VECTORS:, Own.SENSORS] = by_sensor.reshape(*by_sensor.shape[:2], -1).swapaxes(1, 2)
    like_changes = [Own.HEADING, *(Own.GAIN.start + channel for channel in Change.CHANNELS)]
    for passage, first in enumerate(range(Own.COUNT, n_own, Change.COUNT)):
        own[passage, :, first : first + Change.COUNT] = own[passage][:, like_changes]

    shared[:, model.SEA, Shared.SEA] = np.eye(Shared.SEA.stop)
    shared[:, [model.HEIGHT, model.SEA_DEPTH], Shared.SEABED] = 1
    shared[:, model.ALONG, Shared.LAYBACK] = shared[:, model.ACROSS, Shared.CROSSLINE] = 1
    fall_ahead, fall_aside = to_frame(
        fit.plane.north, fit.plane.east, np.degrees(fit.passages.course)
    )
    shared[:, model.HEIGHT, Shared.LAYBACK] = fall_ahead
    shared[:, model.HEIGHT, Shared.CROSSLINE] = fall_aside
    shared[:, model.HEIGHT, Shared.DEPTH] = -1
    shared[:, [model.SAG, model.HEIGHT], Shared.SAG] = 1, -wire.MEAN_SAG
    shared[:, model.HEADING, Shared.HEADING] = shared[:, model.DIP, Shared.DIP] = 1
    shared[:, [_E_DELAY, _H_DELAY], Shared.LAG] = 1
    shared[:, _VECTORS:, Shared.GAIN] = own[:, _VECTORS:, Own.GAIN].sum(axis=-1)

    chain = np.zeros((n_passage, n_column + 1, n_own + len(fit.shared) + 1))
    chain[:, :-1, :n_own] = own
    for passage, indices in enumerate(n_own + shared_indices(np.arange(n_passage))):
        chain[passage][:-1, indices] = shared[passage]
    chain[:, model.ALONG : N_DERIVATIVE] /= _WANDER[:, None]  # the units of those columns
    chain[:, -1, -1] = 1.0
    return chain
