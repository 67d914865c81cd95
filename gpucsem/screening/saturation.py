"""Find amplifiers that saturate under the antenna, from the shape of a passage's top.

A real rail is never exactly flat: noise comes after it, the limit is soft, or a filter rings. But a
sound field has a rounded top, whatever the navigation's error, and a saturated one has a plateau
that is wider than the antenna, between steep flanks. The check needs no model of the earth.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpucsem.conventions import COMPONENTS
from gpucsem.data.findings import NOTE, WARNING, Finding, about_receiver
from gpucsem.data.gather import Gather, usable
from gpucsem.data.track import Place, Track
from gpucsem.flags import DataFlag

CHECK = "saturation"
REACH = 3000.0
"""The offset in m within which saturation is looked for."""
RECOVERY = 180.0
"""The seconds after saturation for which an amplifier is not trusted: a judgement."""

# Over layered earths, a sound top that is 90 % of the antenna's length wide at 0.9 of its height
# is at least 3.6 times as wide at a quarter of it. At 0.75 and 1.25 lengths the least is 2.2.
_PLATEAUS = ((0.9, 0.9, 3.0), (0.75, 1.25, 1.95))  # height, least width, and widest foot
_FOOT = 0.25
_WIDENING = 2.0  # m of a sound top's width for each m by which the antenna misses the receiver
_ABOVE_SETTLED = 1.05  # which centres the highest band on the level that is looked at
_LINEAR_BELOW = 0.2  # of a soft limit, where tanh is within 1.3 % of a line
_STRONG_CHANNEL = 0.3  # of its field's top; a weaker one wanders with the antenna's heading
_CLEAR_TOP = 20.0  # times the noise
_LONGEST_STEP = 2.5  # usual steps, beyond which there is a gap

# A rounded top has a quarter of its highest peaks in the top sixteenth of their range.
_RAIL_BAND, _ON_RAIL, _FEWEST_ON_RAIL = 16, 0.75, 8
_RAIL_NOISE, _RAIL_RIPPLE = 10.0, 2e-4  # times the peaks' jitter, and of the rail
_TOUCHING = 0.03  # of the rail
_WORD_BITS = (8, 16, 24, 32)
_SHORTEST_RAIL = 20.0  # m; an antenna at rest has steady peaks too
_SOFT_KNEE = 0.35  # periods above 0.9 of the rail over those above 0.5: 0.17 if hard, 0.7 for tanh


@dataclass(frozen=True)
class Peaks:
    """The extremes of each period of one receiver's samples, in counts.

    Attributes
    ----------
    time : (n_period,)
        In Unix seconds.
    low, high : mappings from a channel to (n_period,)
        NaN where it has no samples.
    switched : set
        The channels whose gain changes, so that their counts do not follow the field.
    """

    time: np.ndarray
    low: Mapping[str, np.ndarray]
    high: Mapping[str, np.ndarray]
    switched: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Saturation:
    """Of one field on one passage.

    Attributes
    ----------
    kind : "E" or "H"
    sign : str
        "rail" or "soft", with a `level` in counts; "stacks", with that of the responses; "partner",
        if only the other field shows it; or "known", for a rail whose stacks are already flagged.
    offset : float
        The farthest that it touches, in m.
    start, stop : float
        In Unix seconds, without the recovery.
    """

    kind: str
    channel: str
    sign: str
    level: float
    offset: float
    start: float
    stop: float


@dataclass(frozen=True)
class _Path:
    """Where the antenna is at some times: along the tow from the receiver, and how far from it."""

    time: np.ndarray
    along: np.ndarray
    offset: np.ndarray

    def at(self, time: np.ndarray) -> "_Path":
        return _Path(time, *(np.interp(time, self.time, a) for a in (self.along, self.offset)))

    def saturation(self, channel: str, sign: str, level: float, touched: np.ndarray) -> Saturation:
        start, stop = self.time[touched].min(), self.time[touched].max()
        return Saturation(channel[0], channel, sign, level, self.offset[touched].max(), start, stop)


def find_saturation(gather: Gather, peaks: Peaks | None = None) -> list[Saturation]:
    """Return at most one for E and one for H. Without `peaks`, only the responses are asked."""
    track, place = gather.track, gather.place
    offset = track.distance_from(place)
    rows = np.flatnonzero((offset < REACH) & np.isfinite(track.time))
    if len(rows) < _FEWEST_ON_RAIL:
        return []
    rows = rows[np.argsort(track.time[rows])]
    along, aside = (metres[rows] for metres in track.along_and_aside(place))
    path = _Path(track.time[rows], along, offset[rows])
    # The top of a passage aside or high above is wide of itself, as a longer antenna's would be.
    nearest = path.offset.argmin()
    height = np.nan_to_num(place.depth - track.depth[rows[nearest]])
    length = float(np.hypot(track.length[rows[0]], _WIDENING * np.hypot(aside[nearest], height)))
    lowest = (rows, gather.frequency.argmin())
    amplitude = np.abs(usable(gather.field[lowest], gather.flags[lowest]))

    found = list(_in_samples(peaks, path.at(peaks.time), length)) if peaks else []
    unseen = [c for c, name in enumerate(gather.components) if not _of_kind(found, name[0])]
    profiles = {gather.components[c]: amplitude[:, c] for c in unseen}
    noise = {gather.components[c]: np.fmin.reduce(gather.sigma[lowest][:, c]) for c in unseen}
    found += _plateaus(profiles, noise, path, length, "stacks")

    # A limit that is not a plain rail shows only if it is deep, and both fields are made alike.
    if any(one.sign != "rail" for one in found):
        for name, profile in _strong(profiles).items():
            if not any(one.sign != "partner" for one in _of_kind(found, name[0])):
                top = np.nanmax(profile)
                found.append(path.saturation(name, "partner", top, profile > _LINEAR_BELOW * top))
    joined = [_joined(of_kind) for kind in "EH" if (of_kind := _of_kind(found, kind))]
    return [replace(one, sign="known") if _is_flagged(one, gather) else one for one in joined]


def _of_kind(found: Sequence[Saturation], kind: str) -> list[Saturation]:
    return [one for one in found if one.kind == kind]


def _joined(found: Sequence[Saturation]) -> Saturation:
    widest = max(found, key=lambda one: one.offset)
    return replace(widest, start=min(o.start for o in found), stop=max(o.stop for o in found))


def _is_flagged(one: Saturation, gather: Gather) -> bool:
    """Tell whether it is a rail whose windows were dropped, as declared or exactly flat."""
    track, column = gather.track, gather.components.index(one.channel)
    clipped = track.time[gather.flags[:, 0, column] & int(DataFlag.CLIPPED) > 0]
    misses = [np.abs(clipped - end).min(initial=np.inf) for end in (one.start, one.stop)]
    return one.sign == "rail" and max(misses) < np.nanmax(track.duration)


def _in_samples(peaks: Peaks, path: _Path, length: float) -> Iterator[Saturation]:
    swings, noise, railed = {}, {}, set()
    for name in peaks.low:
        low, high = (_without_spikes(side[name]) for side in (peaks.low, peaks.high))
        swing = (high - low) / 2
        known = np.isfinite(swing)
        if known.sum() < 2 * _FEWEST_ON_RAIL:
            continue
        weakest = np.flatnonzero(known)[swing[known].argmin()]
        middle = (high[weakest] + low[weakest]) / 2
        for sign, side in ((1, high), (-1, low)):
            excursion = sign * (side - middle)
            rail = _rail(excursion[known], path.along[known], path.offset[known])
            if rail > swing[weakest] / _FOOT:
                railed.add(name)
                level = middle + sign * rail
                if _is_soft(excursion / rail):
                    yield path.saturation(name, "soft", level, excursion > _LINEAR_BELOW * rail)
                else:
                    yield path.saturation(name, "rail", level, excursion > (1 - _TOUCHING) * rail)
        if name not in railed | peaks.switched:
            swings[name], noise[name] = swing, swing[weakest] / _CLEAR_TOP
    yield from _plateaus(swings, noise, path, length, "soft")


def _without_spikes(values: np.ndarray) -> np.ndarray:
    """Return the median of each three neighbours."""
    before, after = np.roll(values, 1), np.roll(values, -1)
    return np.maximum(np.minimum(before, values), np.minimum(np.maximum(before, values), after))


def _rail(excursion: np.ndarray, along: np.ndarray, offset: np.ndarray) -> float:
    """Return the level at which the periods nearest the antenna all peak, or NaN."""
    steps = np.abs(np.diff(excursion))
    jitter = np.partition(steps, len(steps) // 4)[len(steps) // 4]
    top = excursion.max()
    tolerance = max(_RAIL_NOISE * jitter, _RAIL_RIPPLE * top)
    on_rail = excursion >= top - tolerance
    if on_rail.sum() < max(
        _FEWEST_ON_RAIL, _ON_RAIL * (excursion >= top - _RAIL_BAND * tolerance).sum()
    ):
        return np.nan
    is_resolved = _RAIL_BAND * tolerance < top / 2 and np.ptp(along[on_rail]) > _SHORTEST_RAIL
    if not is_resolved or on_rail.all():
        return np.nan
    is_near = np.median(offset[on_rail]) < np.median(offset[~on_rail])
    return float(np.median(excursion[on_rail])) if is_near else np.nan


def _is_soft(share: np.ndarray) -> bool:
    """Tell whether peaks, as shares of their rail, bend into it instead of meeting it.

    Only the outer flanks count, as a field also dips gently between the electrodes.
    """
    first, last = np.flatnonzero(share >= 1)[[0, -1]]
    share = np.concatenate([share[:first], share[last:]])
    knee, flank = ((share > 0.9) & (share < 0.995)).sum(), ((share > 0.5) & (share <= 0.9)).sum()
    return bool(knee > _SOFT_KNEE * flank + 2)


def _strong(profiles: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    tops = {name: np.fmax.reduce(profile) for name, profile in profiles.items()}
    return {
        name: profile
        for name, profile in profiles.items()
        if tops[name] > _STRONG_CHANNEL * np.fmax.reduce([tops[c] for c in tops if c[0] == name[0]])
    }


def _plateaus(
    profiles: Mapping[str, np.ndarray],
    noise: Mapping[str, float],
    path: _Path,
    length: float,
    sign: str,
) -> Iterator[Saturation]:
    for name, profile in _strong(profiles).items():
        known, top = np.isfinite(profile), np.nanmax(profile)
        if top > _CLEAR_TOP * noise[name] and has_plateau(
            path.along[known], profile[known], length
        ):
            yield path.saturation(name, sign, top, profile > _LINEAR_BELOW * top)


def has_plateau(along: np.ndarray, amplitude: np.ndarray, length: float) -> bool:
    """Tell whether amplitudes, at these m along a tow, have a top that no antenna would give."""
    top = amplitude.max()
    # An amplifier that recovers slowly may settle well below the level that overloaded it.
    settled = _ABOVE_SETTLED * np.median(amplitude[amplitude > _FOOT * top])
    steps = np.abs(np.diff(along))
    return _is_plateau(amplitude / top, steps, length, _PLATEAUS) or _is_plateau(
        amplitude / settled, steps, length, _PLATEAUS[:1]
    )


def _is_plateau(
    share: np.ndarray, steps: np.ndarray, length: float, shapes: Sequence[tuple[float, ...]]
) -> bool:
    """Look for one just under a `share` of 1. `steps` are the m between those."""
    ends = share[[0, -1]]
    if not (ends < _FOOT).any() or ((ends >= _FOOT) & (ends < _PLATEAUS[-1][0])).any():
        return False  # its foot is not seen
    lower, upper = np.minimum(share[:-1], share[1:]), np.maximum(share[:-1], share[1:])
    if all(steps[upper > height].sum() <= width * length for height, width, _ in shapes):
        return False  # as nearly always, without the work below
    usual = np.median(steps)

    def widths_above(height: float) -> np.ndarray:
        return steps * np.clip((upper - height) / np.maximum(upper - lower, 1e-9), 0, 1)

    at_foot = widths_above(_FOOT)
    first, last = np.flatnonzero(upper > _FOOT)[[0, -1]]
    foot = steps[first + 1 : last].sum() + at_foot[first] + at_foot[last]
    for height, least_width, widest_foot in shapes:
        width = (widths_above(height) - widths_above(1.0))[steps < _LONGEST_STEP * usual].sum()
        if width > least_width * length + usual and foot < widest_foot * width:
            return True
    return False


def saturation_finding(one: Saturation, receiver: str, tow: str, track: Track) -> Finding:
    """Return what to say of it, with the span of the stacks that it touches."""
    unit = "V/(A m²)" if one.kind == "E" else "1/m²"
    reach = f"within {one.offset:.0f} m of the antenna on tow {tow}"
    text = {
        "rail": f"{one.channel} saturates at {one.level:.0f} counts",
        "soft": f"{one.channel} levels off at about {one.level:.3g} counts",
        "stacks": f"{one.channel} levels off at {one.level:.2g} {unit}, as if saturated",
        "partner": f"{one.kind} may saturate as the other field does, at {one.level:.2g} {unit}",
    }[one.sign]
    bits = [n for n in _WORD_BITS if abs(abs(one.level) / 2 ** (n - 1) - 1) < _TOUCHING]
    if bits and one.sign in ("rail", "soft"):
        text += f", the full scale of {bits[0]} bits, where numbers clip or wrap round"
    text += f". Its {one.kind} is flagged {reach}, and for {RECOVERY:.0f} s after."
    half = float(np.nanmax(track.duration)) / 2
    span = (round(one.start - half, 3), round(one.stop + half + RECOVERY, 3))
    components = tuple(name for name in COMPONENTS if name[0] == one.kind)
    subject = about_receiver(receiver)
    return Finding(WARNING, CHECK, subject, text, DataFlag.CLIPPED, tow, span, components)


def saturation_findings(
    receiver: str,
    place: Place,
    seen: Mapping[str, Sequence[Saturation]],
    tracks: Mapping[str, Track],
) -> Iterator[Finding]:
    """Yield those of one receiver. `seen` and `tracks` are by tow.

    A tow that passes farther off may reach a soft limit too briefly to show it, so it is flagged
    within the offset that the others have shown.
    """
    for tow, found in seen.items():
        unknown = [one for one in found if one.sign != "known"]
        yield from (saturation_finding(one, receiver, tow, tracks[tow]) for one in unknown)
    for kind in "EH":
        shown = [one for found in seen.values() for one in _of_kind(found, kind)]
        gradual = [one for one in shown if one.sign not in ("rail", "known")]
        if not gradual:
            continue
        least = min(gradual, key=lambda one: one.offset)
        for tow, track in tracks.items():
            times = track.time[track.distance_from(place) < least.offset]
            if np.isfinite(times).any() and not _of_kind(seen.get(tow, ()), kind):
                also = replace(least, start=np.nanmin(times), stop=np.nanmax(times))
                yield saturation_finding(also, receiver, tow, track)


def known_rails_finding(seen: Mapping[str, Sequence[Saturation]]) -> Iterator[Finding]:
    """Yield one note for all rails whose windows were dropped. `seen` is by receiver."""
    rails = [(name, one) for name, found in seen.items() for one in found if one.sign == "known"]
    if not rails:
        return
    names, levels = sorted({name for name, _ in rails}), [abs(one.level) for _, one in rails]
    who = f"Receiver {names[0]} clips" if len(names) == 1 else f"{len(names)} receivers clip"
    counts = " to ".join(dict.fromkeys(f"{level:.0f}" for level in (min(levels), max(levels))))
    reach = max(one.offset for _, one in rails)
    text = f"{who} at {counts} counts, up to {reach:.0f} m from the antenna. "
    yield Finding(NOTE, CHECK, "", text + "Those windows are dropped.")
