"""Find channels that die, change their gain, or turn with their receiver during a tow.

Geology changes a field over hundreds of metres. These faults change it between two stacks, by one
real factor at all frequencies. The checks look in the receiver's frame, and need no model.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpucsem.conventions import HORIZONTAL_PAIRS
from gpucsem.data.findings import WARNING, Finding, about_receiver, about_tow
from gpucsem.data.gather import Gather, usable
from gpucsem.flags import DataFlag
from gpucsem.timescale import iso_second

CHECK = "channel_changes"

_FREQUENCIES = 4  # the lowest, which reach farthest
_FARTHEST = 12000.0  # m
_CLEAR = 0.12  # sigma over amplitude, up to which an amplitude is used
_LONGEST_STEP = 400.0  # m between stacks, beyond which geology may pass for a step
_NEAREST_LENGTHS, _NEAREST_STEPS = 1.0, 3.0  # within which a field changes quickly of itself
_BINNED, _NOISY = 3, 0.008  # stacks that are averaged for a second look, where noise is this share

# The rest are judgements, set so that no real passage, nor one over a shallow body, alarms.
_LEAST_GAIN, _LEAST_TURN = 0.08, np.radians(3.0)
_LEAST_OF_ALL = 0.2  # where both fields step alike, as an outcrop under the antenna could make them
_LEAST_OF_FIELD = 0.015  # that a weak channel's step must be, as the antenna's heading jitters
_NOISE, _BEND = 4.0, 3.0  # standard errors, and times the bends beside a step
_STEP_NOISE = 5**0.5  # of a step, over that of one stack
_NULL_SWING = np.radians(15.0)  # by which a phase's turn in one stack differs from the last
_SWING_NOISE = 6**0.5  # of that, over the error of one phase
_SPREAD = 0.35  # of a step, by which its frequencies may differ
_DEPTH_SCALE = 50.0  # m of the antenna's depth that may change a field by a factor e
_ALIVE, _DEAD, _SUDDEN = 8.0, 2.5, 4.0  # sigmas before and after, and times the field's own decay

# Nearer than `_steps` can look, the two sides of a passage are compared.
_MIRRORED_REACH, _MIRRORED_SPAN, _MIRRORED_ASIDE = 2000.0, 500.0, 300.0  # m
_LEAST_MIRRORED_GAIN, _LEAST_MIRRORED_TURN = 0.12, np.radians(4.5)
_BY_BEARING = 1.5  # how much more a field turns with the antenna's bearing than with its heading
_MIRRORED_MISFIT = 0.15  # of a change, that it and the navigation's errors may leave unexplained

_ARM, _RUN = 5, 3  # stacks on each side of a step, and those in a row that show a signal
_BEFORE, _AFTER = slice(_ARM - 1, -_ARM - 1), slice(_ARM + 1, -_ARM + 1)
_GAIN, _TURN, _DEATH, _ALL = "gain", "turn", "death", "all"


@dataclass(frozen=True)
class ChannelChange:
    """A lasting change between `start` and `stop`, in Unix seconds.

    Attributes
    ----------
    kind : str
        "death", "gain" or "turn", or "all" for a gain of both fields, which may be the source's.
    channels : str
        With spaces between them.
    size : float
        The factor on the amplitude, or the receiver's turn clockwise in degrees.
    """

    kind: str
    channels: str
    size: float
    start: float
    stop: float


@dataclass(frozen=True)
class _Series:
    """Stacks in order of time. `field` and `sigma` are over (channel, frequency, stack)."""

    channels: Sequence[str]
    field: np.ndarray
    sigma: np.ndarray
    time: np.ndarray
    along: np.ndarray
    offset: np.ndarray
    aside: np.ndarray
    heading: np.ndarray
    depth: np.ndarray
    length: float

    @classmethod
    def of(cls, gather: Gather) -> "_Series":
        track, place = gather.track, gather.place
        offset = track.distance_from(place)
        rows = np.flatnonzero((offset < _FARTHEST) & np.isfinite(track.time + track.heading))
        rows = rows[np.argsort(track.time[rows])][:: track.independent_stride()]
        lowest = np.argsort(gather.frequency)[:_FREQUENCIES]
        field, sigma, flags = (
            np.ascontiguousarray(array.take(rows, axis=0).take(lowest, axis=1).T)
            for array in (gather.field, gather.sigma, gather.flags)
        )
        along, aside = (metres[rows] for metres in track.along_and_aside(place))
        return cls(
            channels=gather.components,
            field=usable(field, flags),
            sigma=sigma,
            time=track.time[rows],
            along=along,
            aside=aside,
            offset=offset[rows],
            heading=np.radians(track.heading[rows]),
            depth=track.depth[rows],
            length=float(np.fmax.reduce(track.length, initial=0.0)),
        )

    def binned(self, count: int) -> "_Series":
        def mean(values: np.ndarray) -> np.ndarray:
            stop = values.shape[-1] // count * count
            return sum(values[..., n:stop:count] for n in range(count)) / count  # type: ignore[return-value]

        return replace(
            self,
            field=mean(self.field),
            sigma=np.sqrt(mean(self.sigma**2) / count),
            time=mean(self.time),
            along=mean(self.along),
            offset=mean(self.offset),
            aside=mean(self.aside),
            heading=mean(np.unwrap(self.heading)),
            depth=mean(self.depth),
        )

    @property
    def pairs(self) -> list[list[int]]:
        """The x and the y of each field that has both."""
        whole = [pair for pair in HORIZONTAL_PAIRS.values() if set(pair) <= set(self.channels)]
        return [[self.channels.index(name) for name in pair] for pair in whole]

    def names(self, pairs: Sequence[Sequence[int]]) -> str:
        return " ".join(self.channels[c] for pair in pairs for c in pair)

    def of_field(self, kind: str) -> list[int]:
        return [c for c, name in enumerate(self.channels) if name[0] == kind]


def find_changes(gather: Gather) -> list[ChannelChange]:
    """Return the first change of each channel on one passage. Stacks without times show none."""
    series = _Series.of(gather)
    if len(series.time) <= 2 * _ARM + 1:
        return []
    found = [*_deaths(series), *_steps(series)]
    if not found and len(series.time) > _BINNED * (2 * _ARM + 2):
        found = list(_steps(series.binned(_BINNED), _NOISY))
    # A change at the edge of what `_steps` sees lies within the first range, and not the second.
    for n_blind in (_ARM, 2 * _ARM):
        found = found or list(_across_the_passage(series, n_blind))
    changes, changed = [], set[str]()
    for change in sorted(found, key=lambda change: (change.start, change.kind != _DEATH)):
        overlapping = [d for d in found if d.kind == _DEATH and d.start <= change.stop]
        dead = {name for death in overlapping if death != change for name in death.channels.split()}
        if set(change.channels.split()) - changed - dead and not (change.kind == _TURN and dead):
            changes.append(change)
            changed |= set(change.channels.split())
    return changes


def _deaths(series: _Series) -> Iterator[ChannelChange]:
    """Find channels that fall into the noise at a stroke, at two frequencies, and stay there."""
    amplitude = np.abs(series.field)
    is_alive = amplitude > _ALIVE * series.sigma
    is_alive = is_alive[..., 2:] & is_alive[..., 1:-1] & is_alive[..., :-2]
    if not is_alive.any():
        return
    last = is_alive.shape[-1] + 1 - is_alive[..., ::-1].argmax(axis=-1)  # by channel and frequency
    last[~is_alive.any(axis=-1)] = 0
    fewest = min(2, amplitude.shape[1])
    dead: dict[int, list[str]] = {}
    for c, name in enumerate(series.channels):
        k = int(last[c].max())
        ending = last[c] >= k - 1
        if ending.sum() < fewest or not _RUN < k < len(series.time) - _RUN - 1:
            continue
        later = slice(k + 2, k + 2 + 2 * _RUN)
        before = amplitude[c, ending, k - 1]
        after, noise = (np.median(a[c, ending, later], axis=-1) for a in (amplitude, series.sigma))
        decay = np.maximum(amplitude[c, ending, k - 1 - _RUN] / before, 1.0)
        # A single frequency may run into a null, so it must fall as far as two would together.
        sudden = _SUDDEN ** (2 / fewest)
        has_died = (after < _DEAD * noise) & (before > sudden * decay * after)
        has_gap = np.ptp(series.along[k - 1 : k + 3]) > 2 * np.ptp(series.along[k - 1 - _RUN : k])
        if has_died.sum() >= fewest and not has_gap:
            dead.setdefault(next((at for at in dead if abs(at - k) <= 1), k), []).append(name)
    for k, names in dead.items():
        yield ChannelChange(_DEATH, " ".join(names), 0.0, *series.time[[k, k + 2]])


def _excess(values: np.ndarray, period: float = 0.0) -> np.ndarray:
    """Return each change over two stacks less that of its neighbours, and two bends of those.

    Two, because the stack in which a step falls may lie anywhere between its sides. The bends are
    the even and the odd part of what a parabola leaves of the sides: a smooth rise has them, and a
    step has not. The last axis loses `_ARM` stacks at each end. Angles have a `period`.
    """
    change = values[..., 2:] - values[..., :-2]
    if period:
        change -= period * np.rint(change / period)
    first, before, own, after, last = (
        change[..., n : change.shape[-1] - 8 + n] for n in range(0, 9, 2)
    )
    inner = before + after
    return np.array([own - inner / 2, first + last - inner, (last - first) / 2 - (after - before)])


@dataclass(frozen=True)
class _Steps:
    """Of some quantities, over (quantity, stack).

    `size` is the mean step over frequencies, and `leeway` what chance or geology may give of it.
    `is_common` tells whether all frequencies have it.
    """

    size: np.ndarray
    leeway: np.ndarray
    is_common: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, error: np.ndarray, least_noise: float, period: float = 0.0
    ) -> "_Steps":
        """`values` and their `error` are over (quantity, frequency, stack)."""
        values, error = values.astype(np.float32), error.astype(np.float32)  # which is quicker
        parts = _excess(np.where(error < _CLEAR, values, np.nan), period)
        noise = _STEP_NOISE * np.maximum(error[..., _BEFORE], error[..., _AFTER])
        is_known = np.isfinite(parts[1] + parts[0] + noise)
        parts, noise = np.where(is_known, parts, 0), np.where(is_known, noise, 1)
        weight = is_known / (noise**2 + _LEAST_OF_FIELD**2)
        is_told = is_known.sum(axis=1) >= min(2, values.shape[1])
        is_told &= noise.min(axis=1) >= _STEP_NOISE * least_noise
        weight /= np.where(is_told, weight.sum(axis=1), np.nan)[:, None]
        size, even, odd = (weight * parts).sum(axis=2)
        bend = _BEND * (np.abs(even) + np.abs(odd) / 2)
        leeway = _NOISE * np.sqrt(((weight * noise) ** 2).sum(axis=1)) + bend
        allowed = _NOISE * noise + np.abs(parts[1]) + _SPREAD * np.abs(size[:, None])
        return cls(
            size, leeway, ~(is_known & (np.abs(parts[0] - size[:, None]) > allowed)).any(axis=1)
        )

    def exceeds(self, least: np.ndarray | float) -> np.ndarray:
        return self.is_common & (np.abs(self.size) > least + self.leeway)


def _passes_a_null(field: np.ndarray, error: np.ndarray) -> bool:
    """Tell whether a channel's phase swings in some stacks, which are over (frequency, stack).

    A tow to one side turns the field through a channel's null. The flank of that dip is as steep
    as a step and alike at all frequencies, but a change of gain leaves the phase's course even.
    """
    clear = np.where(error < _CLEAR, field, np.nan)
    turn = clear[:, 1:] * clear[:, :-1].conj()
    swing = np.abs(np.angle(turn[:, 1:] * turn[:, :-1].conj()))
    noise = _NOISE * _SWING_NOISE * error[:, 1:-1]
    return bool((swing > _NULL_SWING + noise).any())


def _steps(series: _Series, least_noise: float = 0.0) -> Iterator[ChannelChange]:
    """Look for steps in each channel's amplitude, and in each field's direction.

    Only stacks whose noise is at least this share of their amplitude are looked at.
    """
    power = series.field.real**2 + series.field.imag**2
    power[power == 0] = np.nan
    spreading = 3 * np.log(np.maximum(series.offset, 1.0))  # of a dipole, which bends the sides
    gain_error = series.sigma / np.sqrt(power)
    gains = _Steps.of(np.log(power) / 2 + spreading, gain_error, least_noise)
    x, y = np.array(series.pairs, int).reshape(-1, 2).T
    # Twice the azimuth of the ellipse's long axis, which a round one does not have.
    doubled = power[x] - power[y], 2 * (series.field[x] * series.field[y].conj()).real
    horizontal, noise = power[x] + power[y], np.maximum(series.sigma[x], series.sigma[y])
    error = noise * np.sqrt(horizontal / np.maximum(doubled[0] ** 2 + doubled[1] ** 2, 1e-300))
    turns = _Steps.of(np.arctan2(doubled[1], doubled[0]) / 2, error, least_noise, np.pi)
    if not (gains.exceeds(_LEAST_GAIN).any() or turns.exceeds(_LEAST_TURN).any()):
        return  # as nearly always, without the work below

    sizes = _Steps.of(np.log(horizontal) / 2 + spreading, noise / np.sqrt(horizontal), 0.0)
    phases = _Steps.of(np.angle(series.field), gain_error, 0.0, 2 * np.pi)
    of_field = np.array(
        [np.nansum(power[series.of_field(c[0]), 0], axis=0) for c in series.channels]
    )
    share = np.sqrt(power[:, 0] / np.where(of_field > 0, of_field, np.nan))
    share = np.minimum(share[:, _BEFORE], share[:, _AFTER])
    logged = _logged_steps(series)
    has_gain = gains.exceeds(np.maximum(_LEAST_GAIN, _LEAST_OF_FIELD / share) + logged / share)
    has_gain &= np.abs(phases.size) < _SPREAD * np.abs(gains.size)  # which a null's would not be
    for c, k in np.argwhere(has_gain).tolist():
        around = (c, slice(None), slice(k, k + 2 * _ARM + 1))
        has_gain[c, k] = not _passes_a_null(series.field[around], gain_error[around])
    has_turn = turns.exceeds(_LEAST_TURN + logged)
    for k in np.flatnonzero(has_gain.any(axis=0) | has_turn.any(axis=0)).tolist():
        times = series.time[[k + _ARM - 1, k + _ARM + 1]]
        turn, size = turns.size[:, k], sizes.size[:, k]
        is_turned = has_turn[:, k] & (np.abs(size) < np.abs(turn) / 2)
        is_still = np.abs(turn) + turns.leeway[:, k] < np.abs(turn[is_turned]).max(initial=0) / 2
        if is_turned.any() and not is_still.any():
            names = series.names(series.pairs)
            # The field turns against the axes that it is measured along.
            yield ChannelChange(_TURN, names, -np.degrees(turn[is_turned].mean()), *times)
        elif len(size) == 2 and abs(size[0] - size[1]) < np.abs(size).min():
            if sizes.exceeds(_LEAST_OF_ALL + logged)[:, k].any():
                yield ChannelChange(_ALL, " ".join(series.channels), np.exp(size.mean()), *times)
        elif has_gain[:, k].any():
            changed = np.flatnonzero(has_gain[:, k])
            names = " ".join(series.channels[c] for c in changed.tolist())
            factor = np.exp(gains.size[changed[share[changed, k].argmax()], k])
            yield ChannelChange(_GAIN, names, factor, *times)


def _logged_steps(series: _Series) -> np.ndarray:
    """Return the step that the antenna's moves may give a field, or NaN where none is sought."""
    steps = np.diff(series.along)
    around = np.lib.stride_tricks.sliding_window_view(np.abs(steps), 2 * _ARM)
    nearest = np.lib.stride_tricks.sliding_window_view(series.offset, 2 * _ARM + 1).min(axis=1)
    is_apart = nearest > np.maximum(
        _NEAREST_LENGTHS * series.length, _NEAREST_STEPS * around[:, _ARM]
    )
    is_even = around.max(axis=1) < np.minimum(_LONGEST_STEP, 1.5 * around.min(axis=1))
    moves = (
        (2.0, series.heading, 2 * np.pi),
        (1 / _DEPTH_SCALE, series.depth, 0.0),
        (4 / nearest + 1 / 500, series.offset, 0.0),  # a dipole's decay, and a skin depth's
    )
    logged = sum(factor * np.abs(_excess(values, period)[0]) for factor, values, period in moves)
    return np.where(is_apart & is_even, logged, np.nan)


def _across_the_passage(series: _Series, n_blind: int) -> Iterator[ChannelChange]:
    """Compare both fields at equal offsets before and after the antenna has passed over.

    An error of position gives a difference that falls off with the offset, and geology one that
    varies with it and with the frequency, and has a phase. A change of the receiver is constant.
    """
    if len(series.pairs) < 2 or series.offset.min() > _MIRRORED_ASIDE:
        return
    step = np.median(np.abs(np.diff(series.along)))
    if step > _LONGEST_STEP:
        return
    blind = _NEAREST_LENGTHS * series.length + n_blind * step
    near = np.flatnonzero((series.offset > blind) & (series.offset < _MIRRORED_REACH))
    x, y = (series.field[rows][..., near] for rows in np.array(series.pairs).T)
    noise = series.sigma[np.ravel(series.pairs)][..., near].reshape(2, 2, *x.shape[1:]).max(axis=1)
    # Along and across a long axis at θ, x + iy and x − iy are the field times e^(±iθ).
    circular = np.array([x + 1j * y, x - 1j * y])
    is_clear = (np.abs(circular) * _CLEAR / 4 > noise).all(axis=(0, 1))  # (frequency, stack)
    frequencies = is_clear.sum(axis=1) >= is_clear.sum(axis=1).max(initial=0) - 2
    is_used, along = is_clear[frequencies].all(axis=0), series.along[near]
    early, late = np.flatnonzero(is_used & (along < 0))[::-1], np.flatnonzero(is_used & (along > 0))
    if min(len(early), len(late)) <= _RUN:
        return
    reach = [np.maximum.accumulate(np.abs(along[rows])) for rows in (early, late)]
    offsets = np.linspace(max(r[0] for r in reach), min(r[-1] for r in reach), 8)
    if offsets[-1] - offsets[0] < _MIRRORED_SPAN:
        return

    def at_offsets(values: np.ndarray) -> list[np.ndarray]:
        """Interpolate along the last axis, on each side, with phases unwrapped outward."""
        sides = []
        for rows, own in zip((early, late), reach, strict=True):
            side = values[..., rows].real + 1j * np.unwrap(values[..., rows].imag)
            place = np.interp(offsets, own, np.arange(len(rows)))
            below = np.minimum(place.astype(int), len(rows) - 2)
            sides.append(side[..., below] + (place - below) * np.diff(side)[..., below])
        return sides

    before, after = at_offsets(np.log(circular[:, :, frequencies] + 1e-300))
    ratio = np.exp(after - before)  # over (hand, field, frequency, offset)
    turned = np.angle(ratio[0] / ratio[1]) / 2
    gained = np.log(ratio[0] * np.exp(-1j * turned))
    swing = np.abs(np.subtract(*at_offsets(1j * series.heading[near])).imag)
    swing = np.abs(swing - 2 * np.pi * np.rint(swing / (2 * np.pi))).max()
    swerve = np.subtract(*at_offsets(series.aside[near] + 0j)).real / offsets
    swing += _BY_BEARING * np.abs(swerve).mean()
    times = series.time[near[[early[0], late[0]]]]

    # A layback moves both fields along their own slopes, and a shift aside turns each as 1/offset.
    slope = np.gradient((before + after).mean(axis=0), offsets, axis=-1)
    of_field = np.broadcast_to(np.eye(2)[:, :, None, None], (2, *gained.shape))
    gains, misfit = _constants(gained, [*of_field, slope])
    is_changed = np.abs(gains) > np.maximum(_LEAST_MIRRORED_GAIN + swing, misfit / _MIRRORED_MISFIT)
    if is_changed.sum() == 1 and np.abs(gains).min() < np.abs(gains).max() / 3:
        kind = int(is_changed.argmax())
        yield ChannelChange(_GAIN, series.names([series.pairs[kind]]), np.exp(gains[kind]), *times)
    turns, misfit = _constants(turned, [*of_field, *(of_field / offsets)])
    least = max(_LEAST_MIRRORED_TURN + 2 * swing, misfit / _MIRRORED_MISFIT)
    if np.abs(turns).min() > least and np.ptp(turns) < _SPREAD * np.abs(turns).min():
        yield ChannelChange(_TURN, series.names(series.pairs), -np.degrees(turns.mean()), *times)


def _constants(values: np.ndarray, terms: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """Fit real multiples of some terms. Return the first two, and the RMS of what is left.

    `values` are over (field, frequency, offset). A constant is never taken as larger than those at
    the outer offsets are, as it would then be an extrapolation of the other terms.
    """
    design, target = np.reshape(terms, (len(terms), -1)).T, values.ravel()
    design, target = (np.concatenate([a.real, a.imag]) for a in (design, target))
    multiples = np.linalg.lstsq(design, target)[0]
    outer = values.real[..., values.shape[-1] // 2 :].mean(axis=(1, 2))
    constants = np.clip(multiples[:2], np.minimum(outer, 0), np.maximum(outer, 0))
    return constants, float(np.sqrt(2 * np.mean((target - design @ multiples) ** 2)))


def change_findings(
    changes: Mapping[tuple[str, str], Sequence[ChannelChange]],
) -> Iterator[Finding]:
    """Yield those of the changes by receiver and tow. What several receivers share is the tow's."""
    entries = [(name, tow, one) for (name, tow), found in changes.items() for one in found]
    for name, tow, one in sorted(entries, key=lambda entry: entry[2].start):
        when = f"between {iso_second(one.start)} and {iso_second(one.stop)}"
        span = (round(one.start, 3), np.inf)
        witnesses = [
            other_name
            for other_name, other_tow, other in entries
            if other_tow == tow and _is_of_source(other)
            if other.start <= one.stop and other.stop >= one.start
        ]
        if _is_of_source(one) and len(witnesses) > 1:
            text = (
                f"all fields change by a factor of {one.size:.2g} {when}, at {len(witnesses)} "
                "receivers. The current may not be the logged one. Its later data are flagged."
            )
            if name == min(witnesses):
                yield Finding(
                    WARNING, CHECK, about_tow(tow), text, DataFlag.DOUBTFUL_SIGNAL, span=span
                )
            continue
        names = one.channels.split()
        listed = ", ".join(names)
        text = {
            _DEATH: f"nothing but noise is left in {listed}",
            _TURN: f"it turns by {one.size:+.0f}°",
        }.get(one.kind, f"the gain of {listed} changes by a factor of {one.size:.2g}")
        text += (
            f" {when}, on tow {tow}. All later data of {listed} are flagged: split the recording "
            f'there, or if the fault has passed, add "{CHECK}:{name}" to screening.skip.'
        )
        subject, flag = about_receiver(name), DataFlag.DOUBTFUL_SIGNAL
        yield Finding(WARNING, CHECK, subject, text, flag, span=span, components=tuple(names))


def _is_of_source(change: ChannelChange) -> bool:
    kinds = {name[0] for name in change.channels.split()}
    return change.kind == _ALL or (change.kind == _DEATH and len(kinds) == 2)
