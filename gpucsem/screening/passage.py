"""A field changes smoothly as the antenna passes. These find where one receiver's does not.

They need no model of the earth. An error of time turns the phases in proportion to frequency and
leaves the amplitudes alone, which neither geology nor an error of position does.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from gpucsem.screening.continuity import runs

FARTHEST = 12000.0
"""The offset in m beyond which stacks tell these checks nothing."""

_NEAREST = 450.0  # m; nearer, and within two antenna lengths, phases turn quickly of themselves
_MIRRORED_REACH, _MIRRORED_SPAN, _MIRRORED_ASIDE = 1600.0, 400.0, 300.0  # m
_LONGEST_STRIDE = 800.0  # m over which a phase is still extrapolated
_CLEAR = 0.1  # sigma over amplitude, up to which a phase is used
_BLURRED = 0.01  # the same, beyond which a near field is not steady within its stacks
_WEAKER = 5.0  # the factor by which a field must be too weak

# The rest are judgements. They were set so that no real passage, and no simulated one over a
# resistor, raises an alarm.
_LEAST_STEP = np.radians(5.0)
_LEAST_RAMP = np.radians(8.0)
_PHASE_FLOOR = np.radians(2.0)  # that wandering navigation leaves in any phase
_MARGIN = 1.5  # times its leeway, by which a phase must stand out
_STEP_NOISE = 8.0  # errors of one phase: four standard errors of a difference of differences
_MIRROR_NOISE = 4.0  # likewise, of a plain difference
_GEOLOGY = 2.0  # radians by which geology may turn a phase, for each e-fold of amplitude
_MIRROR_GEOLOGY = 1.5  # the same, between the two sides of a receiver
_ONWARD = 3.0  # times the next offset's further change, which a step would not have
_RAMP_SHAPE = 0.15  # of its largest phase, by which a ramp may miss proportion to frequency
_PARALLEL = 0.7  # the cosine between two field vectors, above which their phases compare
_RECOVERY = 1.3  # the factor by which a field grows again beyond a null
_USUAL = 0.9  # of the near stacks, in which a column must be clear for the rest to be left out
_BLIND_STACKS = 3  # beyond the nearest offset, in which `_step` has no neighbours to go by
_COMPARED_PAIRS = 5  # of mirrored stacks, the nearest, by which a muted fault is judged


class Kind(IntEnum):
    """Of a symptom, with the meaning of its `size`."""

    STEP = 1  # the delay that sets in, in s
    RAMP = 2  # the delay that is gained in each second
    LOST_SIGNAL = 3  # the factor by which the field is too weak
    BLURRED = 4  # sigma over amplitude; `start` is a time of strong signal
    STEADY = 5  # none: a ramp would have shown, and did not


@dataclass(frozen=True)
class Symptom:
    """`start` and `stop` are in the seconds of the passage's `time`."""

    kind: Kind
    start: float
    stop: float
    size: float


@dataclass(frozen=True)
class StackedPassage:
    """One receiver's horizontal fields on one tow, along any two axes.

    Attributes
    ----------
    field, sigma : arrays, (n_stack, n_frequency, 2, 2)
        Over E and H, and then x and y. Missing is NaN.
    time : array, (n_stack,)
        In seconds.
    along, aside : arrays, (n_stack,)
        The antenna's distance from the receiver along the tow, and across it, in m.
    """

    field: np.ndarray
    sigma: np.ndarray
    frequency: np.ndarray
    time: np.ndarray
    along: np.ndarray
    aside: np.ndarray
    period: float
    dipole_length: float


def find_symptoms(passage: StackedPassage) -> list[Symptom]:
    """Return what is unphysical in a passage."""
    series = _Series(passage)
    if len(series.time) < 8:
        return []
    found = _lost_signal(series)
    for symptom in found:
        series.clear[(series.time >= symptom.start) & (series.time <= symptom.stop)] = False
    return found + (_step(series) or _asymmetry(series)) + _blur(series)


def is_refuted(passage: StackedPassage, symptom: Symptom) -> bool:
    """Tell whether a passage with gaps shows that a step or a ramp did not last beyond them.

    Stacks at equal offsets before and after the antenna has passed over must agree in phase, and
    well enough to rule the symptom out. Without such pairs around it, nothing is shown.
    """
    series = _Series(passage)
    early, late = _mirrored_pairs(series)
    if symptom.kind == Kind.STEP:
        is_around = (series.time[early] <= symptom.start) & (series.time[late] >= symptom.stop)
        early, late = early[is_around], late[is_around]
    early, late = early[:_COMPARED_PAIRS], late[:_COMPARED_PAIRS]
    clear = (series.clear[early] & series.clear[late]).all(axis=0)
    if not (early.size and clear.any()):
        return False
    before, after = (series.amplitude[rows][:, clear] for rows in (early, late))
    agreement = (series.product(late, early)[:, clear] / (before * after)).mean(axis=0)
    noise = np.maximum(series.error[early], series.error[late])[:, clear].mean(axis=0)
    growth = np.abs(np.log(after / before)).mean(axis=0)
    leeway = _PHASE_FLOOR + _LEAST_STEP + _MIRROR_NOISE * noise + _MIRROR_GEOLOGY * growth
    leeway[np.abs(agreement) < _PARALLEL] = np.pi

    seconds = (series.time[late] - series.time[early]).mean()
    delay = symptom.size * (seconds if symptom.kind == Kind.RAMP else 1.0)
    phase = np.angle(agreement)
    rules_out = np.abs(_wrapped(phase - series.angular[clear] * delay)) > leeway
    return bool((np.abs(phase) <= leeway).all() and rules_out.sum() >= min(2, clear.sum()))


def _mirrored_pairs(series: "_Series") -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of clear stacks at equal offsets on the two sides, the nearest first."""
    is_clear = series.clear.any(axis=1)
    early = np.flatnonzero(is_clear & (series.along < 0))
    late = np.flatnonzero(is_clear & (series.along > 0))
    if not (early.size and late.size):
        return early[:0], late[:0]
    apart = np.abs(series.along[late, None] + series.along[early])
    is_paired = apart.min(axis=1) <= np.median(np.abs(np.diff(series.along)))
    return early[apart.argmin(axis=1)][is_paired], late[is_paired]


class _Series:
    """The stacks that have data, with one column for each frequency of E and then of H."""

    def __init__(self, passage: StackedPassage) -> None:
        # x and y come first, as NumPy is slow along a short last axis.
        shape = (2, len(passage.time), 2 * len(passage.frequency))
        stack, frequency, kind, axis = range(4)
        field = passage.field.transpose(axis, stack, kind, frequency).copy().reshape(shape)
        sigma = passage.sigma.transpose(axis, stack, kind, frequency).copy().reshape(shape)
        has = np.isfinite(sigma + field.real)
        # A vector that lacks an axis for a while would seem to change.
        lacks = has.any(axis=1, keepdims=True) & ~has
        known = (has[0] | has[1]) & ~(lacks[0] | lacks[1])
        rows, self.period = known.any(axis=1), passage.period
        field[~(has & known)], sigma[~(has & known)] = 0, 0
        if not rows.all():
            field = field[:, rows]
            sigma = sigma[:, rows]
            known = known[rows]
        self.x, self.y = field
        self.known, power = known, field.real**2 + field.imag**2
        self.amplitude = np.sqrt(power[0] + power[1])
        self.noise = np.maximum(*sigma)
        self.error = self.noise / np.where(self.amplitude > 0, self.amplitude, np.nan)
        self.time, self.along, self.aside = (
            values[rows] for values in (passage.time, passage.along, passage.aside)
        )
        self.offset = np.hypot(self.along, self.aside)
        self.nearest = max(_NEAREST, 2 * passage.dipole_length)
        self.is_apart = self.offset > self.nearest
        self.clear = (self.error < _CLEAR) & self.is_apart[:, None]
        self.angular = np.tile(2 * np.pi * passage.frequency, 2)
        self.kinds = np.repeat(np.eye(2, dtype=bool), len(passage.frequency), axis=1)

    def product(self, later: Any, earlier: Any) -> np.ndarray:
        """Return the scalar product of the vectors in some rows with the conjugates in others."""
        return self.x[later] * self.x[earlier].conj() + self.y[later] * self.y[earlier].conj()


def _wrapped(radians: np.ndarray) -> np.ndarray:
    return radians - 2 * np.pi * np.rint(radians / (2 * np.pi))


def _lost_signal(series: _Series) -> list[Symptom]:
    """Find stacks that are far weaker, at every frequency, than some farther from the source."""
    at_most = np.where(series.known, series.amplitude + 3 * series.noise, np.nan)
    at_least = np.where(series.error < _CLEAR, series.amplitude, 0.0)
    # Three in a row, as a burst of noise may pass for signal in one.
    steady = np.pad(
        np.minimum(np.minimum(at_least[:-2], at_least[2:]), at_least[1:-1]), [(1,), (0,)]
    )
    farther = np.empty_like(steady)
    middle = int(series.offset.argmin())
    farther[:middle] = np.maximum.accumulate(steady[:middle])
    farther[middle:] = np.maximum.accumulate(steady[middle:][::-1])[::-1]
    farther[middle] = np.maximum(farther[middle], farther[max(middle - 1, 0)])
    ratio = farther / np.where(at_most > 0, at_most, np.nan)
    if not (ratio > _WEAKER).any():
        return []
    weaker = np.zeros(len(ratio))
    for kind in series.kinds:
        of_kind = np.where(farther[:, kind] > 0, ratio[:, kind], np.nan)
        # Interference may cancel one frequency, and over the antenna a field may pass through 0.
        enough = np.where(np.isfinite(of_kind).sum(axis=1) > 1, _WEAKER, _WEAKER**2)
        enough = np.where(series.is_apart, enough, _WEAKER**3)
        least = np.fmin.reduce(of_kind, axis=1)
        weaker = np.fmax(weaker, np.where(least > enough, least, 0.0))
    last = len(weaker) - 1
    return [  # with a stack on either side, in which the loss begins or ends
        Symptom(
            Kind.LOST_SIGNAL,
            series.time[max(start - 1, 0)],
            series.time[min(stop, last)],
            float(np.median(weaker[start:stop])),
        )
        for start, stop in runs(weaker > 0).tolist()
    ]


def _step(series: _Series) -> list[Symptom]:
    """Compare each change over two stacks with the rates of change before and after it.

    Two, because the stack in which the step falls may lie anywhere between the two sides.
    """
    rows = np.flatnonzero(series.clear.any(axis=1))
    if len(rows) < 7:
        return []
    clear = series.clear[rows]
    time = series.time[rows]
    along = series.along[rows]
    seconds = (time[2:] - time[:-2])[:, None]
    error = series.error[rows]
    turn = np.angle(series.product(rows[2:], rows[:-2]))
    turn[~(clear[2:] & clear[:-2])] = np.nan

    def excess_of(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each change less what its neighbours predict, and how far those disagree."""
        rate, middle_seconds = change / seconds, seconds[2:-2]
        return change[2:-2] - (rate[:-4] + rate[4:]) / 2 * middle_seconds, (
            rate[:-4] - rate[4:]
        ) * middle_seconds

    phase, bend = excess_of(turn)
    phase = _wrapped(phase)
    leeway = _PHASE_FLOOR + _STEP_NOISE * np.maximum(error[2:-4], error[4:-2])
    if not (np.abs(phase) > np.maximum(_LEAST_STEP, _MARGIN * (leeway + np.abs(bend)))).any():
        return []  # as nearly always, without the work below
    level = np.log(np.where(clear, series.amplitude[rows], np.nan))
    growth, growth_bend = excess_of(level[2:] - level[:-2])
    leeway += np.hypot(bend, growth_bend) + _GEOLOGY * np.abs(growth)
    one_side = (along[:-6] * along[6:] > 0) | (np.abs(series.aside[rows][3:-3]) > series.nearest)
    leeway[~one_side | (np.abs(along[4:-2] - along[2:-4]) > _LONGEST_STRIDE)] = np.nan

    stands_out = np.abs(phase) > np.maximum(_LEAST_STEP, _MARGIN * leeway)
    fewest = min(2, int(series.known.any(axis=0).sum()))
    for at in np.flatnonzero(stands_out.sum(axis=1) >= fewest).tolist():
        for columns in (series.kinds.any(axis=0), *series.kinds):  # one logger may serve each
            used = columns & np.isfinite(leeway[at])
            if stands_out[at, used].sum() >= fewest:
                delay = _common_delay(phase[at, used], leeway[at, used], series, used)
                if delay is not None:
                    return [Symptom(Kind.STEP, time[at + 2], time[at + 4], delay)]
    return []


def _common_delay(
    phase: np.ndarray, leeway: np.ndarray, series: _Series, columns: np.ndarray
) -> float | None:
    """Return the shortest delay that explains all phases within their leeway, if there is one."""
    angular = series.angular[columns]
    surest = int((leeway / angular).argmin())
    cycles = int(np.ceil(angular[surest] * series.period / (4 * np.pi)))
    delays = (phase[surest] + 2 * np.pi * np.arange(-cycles, cycles + 1)) / angular[surest]
    allowed = leeway + leeway[surest] * angular / angular[surest]
    fits = (np.abs(_wrapped(phase - np.outer(delays, angular))) < allowed).all(axis=1)
    return float(min(delays[fits], key=abs)) if fits.any() else None


def _passes_a_null(amplitude: np.ndarray) -> np.ndarray:
    """Tell which columns of amplitudes, in order of offset, recover from a dip.

    There the phase swings by half a turn, and a few metres decide which way. In shallow water the
    airwave brings such a null of H within a kilometre.
    """
    return np.asarray((amplitude > _RECOVERY * np.minimum.accumulate(amplitude)).any(axis=0))


def _near_rows(series: _Series) -> np.ndarray:
    """Tell which stacks are near enough to be mirrored, and have the columns that most have.

    A stack without E is left out: it would take E out of the whole comparison, and leave the
    verdict to H alone, whose phase swings beside its null.
    """
    near = series.clear.any(axis=1) & (series.offset < _MIRRORED_REACH)
    is_usual = series.clear[near].sum(axis=0) >= _USUAL * near.sum()
    return np.asarray(near & series.clear[:, is_usual].all(axis=1))


def _asymmetry(series: _Series) -> list[Symptom]:
    """Compare the phases at equal offsets before and after the antenna has passed over.

    They are those of x² + y², which depends neither on the axes nor on the field's sign.
    """
    near = _near_rows(series)
    sides = [
        np.flatnonzero(near & (series.along < 0))[::-1],
        np.flatnonzero(near & (series.along > 0)),
    ]
    if min(map(len, sides)) < 4 or np.abs(series.aside[near]).max() > _MIRRORED_ASIDE:
        return []
    reaches = [np.maximum.accumulate(np.abs(series.along[rows])) for rows in sides]
    offsets = np.linspace(max(r[0] for r in reaches), min(r[-1] for r in reaches), 8)
    squares = series.x**2 + series.y**2
    is_linear = np.abs(squares[near]) > series.amplitude[near] ** 2 / 2
    used = (series.clear[near] & is_linear).all(axis=0)
    for rows in sides:
        used &= ~_passes_a_null(series.amplitude[rows])
    if offsets[-1] - offsets[0] < _MIRRORED_SPAN or not used.any():
        return []

    def at_offsets(rows: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Return (offset, column): the time, and then the logarithm of each field."""
        chosen_squares = squares[rows][:, used]
        turns = np.angle(
            np.vstack([chosen_squares[:1], chosen_squares[1:] * chosen_squares[:-1].conj()])
        )
        logs = (np.log(np.abs(chosen_squares)) + 1j * np.cumsum(turns, axis=0)) / 2
        values = np.column_stack([series.time[rows] - series.time[0], logs])
        place = np.interp(offsets, reach, np.arange(len(rows)))
        below = np.minimum(place.astype(int), len(rows) - 2)
        return values[below] + (place - below)[:, None] * (values[below + 1] - values[below])

    early, late = (at_offsets(*side) for side in zip(sides, reaches, strict=True))
    seconds = (late - early)[:, 0].real
    difference = (late - early)[:, 1:]
    centred = seconds - seconds.mean()
    growth = centred @ difference / (centred @ centred) * np.ptp(seconds)
    angular = series.angular[used]
    noise = series.error[near][:, used].max(axis=0)
    floor = _PHASE_FLOOR + _MIRROR_NOISE * noise
    passing = series.time[0] + np.array([early[0, 0].real, late[0, 0].real])

    # Geology, and an error of position, change the amplitudes too. What all frequencies share of
    # that is geometry, which has no phase.
    shared = growth.real[angular.argmin()] if np.ptp(angular) else 0.0
    delay = angular @ growth.imag / (angular @ angular)
    expected = delay * angular
    fits = (np.abs(growth.imag - expected) < floor + _RAMP_SHAPE * np.abs(expected).max()).all()
    others = _LEAST_RAMP + floor + _GEOLOGY * np.abs(growth.real - shared).max()
    if fits and (np.abs(expected) > others).any():
        return [Symptom(Kind.RAMP, passing[0], passing[1], delay / np.ptp(seconds))]

    lowest = angular == angular.min()
    if (np.abs(growth.imag) > np.pi / 2 + _GEOLOGY * np.abs(growth.real))[lowest].all():
        delay = growth.imag[lowest].mean() / angular.min()  # so steep that the others alias
        return [Symptom(Kind.RAMP, passing[0], passing[1], delay / np.ptp(seconds))]

    blind = series.nearest + _BLIND_STACKS * np.median(np.abs(np.diff(series.along)))
    for at in range(
        min(int(np.searchsorted(offsets, blind)), len(offsets) - 2), len(offsets) - 1, 2
    ):
        # The squares leave half a turn open, which the nearest two stacks settle.
        pair = [
            rows[np.abs(r - offsets[at]).argmin()] for rows, r in zip(sides, reaches, strict=True)
        ]
        product = series.product(pair[1], pair[0])[used]
        is_parallel = np.abs(product) > _PARALLEL * series.amplitude[pair].prod(axis=0)[used]
        phase = difference[at].imag
        phase = _wrapped(phase + np.pi * ((product * np.exp(-1j * phase)).real < 0))
        onward = np.abs(difference[at + 1] - difference[at])
        leeway = (
            floor + _LEAST_STEP + _MIRROR_GEOLOGY * np.abs(difference[at].real) + _ONWARD * onward
        )
        leeway[~is_parallel] = np.pi
        has_stepped = (np.abs(phase) > _MARGIN * leeway).sum() >= 2
        step = _common_delay(phase, leeway, series, used) if has_stepped else None
        if step:
            start, stop = series.time[0] + np.array([early[at, 0].real, late[at, 0].real])
            return [Symptom(Kind.STEP, start, stop, step)]
    return [Symptom(Kind.STEADY, passing[0], passing[1], 0.0)]


def _blur(series: _Series) -> list[Symptom]:
    """Tell whether even the strongest fields are unsteady, as they are at a wrong sample rate."""
    near = series.is_apart & (series.offset < _MIRRORED_REACH)
    errors = series.error[near]
    errors = errors[np.isfinite(errors)]
    error = float(np.median(errors)) if errors.size else 0.0
    if error < _BLURRED:
        return []
    time = series.time[near][series.offset[near].argmin()]
    return [Symptom(Kind.BLURRED, time, time, error)]
