"""From what is unphysical in the stacks to who is to blame, and which data are flagged."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, replace

import numpy as np

from gpucsem.conventions import COMPLEX_NAN, HORIZONTAL_PAIRS
from gpucsem.data.findings import WARNING, Finding, about_receiver, about_tow
from gpucsem.data.gather import Gather
from gpucsem.flags import UNUSABLE, DataFlag
from gpucsem.screening import Screening
from gpucsem.screening.passage import (
    FARTHEST,
    Kind,
    StackedPassage,
    Symptom,
    find_symptoms,
    is_refuted,
)
from gpucsem.spelling import counted
from gpucsem.timescale import iso_second, to_continuous, to_unix

PASSAGE_CHECKS = ("lost_signal", "phase_steps", "phase_ramps")
"""The checks that need nothing but stacks, and so can be run again on stored ones."""
UNCHECKED = "unchecked"
"""The `check` of a finding that says which check could not run."""

_HORIZONTAL = [name for pair in HORIZONTAL_PAIRS.values() for name in pair]
_UNFIT = int(UNUSABLE | DataFlag.NAVIGATION_GAP)  # a misplaced stack would look like a step
_FREQUENCIES = 4  # tell as much as all, and take less time
_TIMING = (Kind.STEP, Kind.RAMP)

Symptoms = Mapping[tuple[str, str], Sequence[Symptom]]
"""By receiver and tow."""


def passage_of(gather: Gather, period: float) -> StackedPassage:
    """Return the near stacks of a few frequencies, of a source with this period in s."""
    track, place = gather.track, gather.place
    along, aside = track.along_and_aside(place)
    near = np.flatnonzero(track.distance_from(place) < FARTHEST)
    chosen = np.unique(np.geomspace(1, len(gather.frequency), _FREQUENCIES).round()).astype(int) - 1
    field, sigma, flags = (
        array.take(chosen, axis=1).take(near, axis=0)
        for array in (gather.field, gather.sigma, gather.flags)
    )
    sigma[flags & _UNFIT > 0] = np.nan

    def by_field_and_axis(values: np.ndarray, missing: complex) -> np.ndarray:
        horizontal = np.full((len(_HORIZONTAL), *values.shape[:2]), missing)
        for column, name in enumerate(gather.components):
            if name in _HORIZONTAL:
                horizontal[_HORIZONTAL.index(name)] = values[..., column]
        kind, axis, stack, frequency = range(4)
        return horizontal.reshape(2, 2, *values.shape[:2]).transpose(stack, frequency, kind, axis)

    return StackedPassage(
        field=by_field_and_axis(field, COMPLEX_NAN),
        sigma=by_field_and_axis(sigma, np.nan),
        frequency=gather.frequency[chosen],
        time=to_continuous(track.time[near]),
        along=along[near],
        aside=aside[near],
        period=period,
        dipole_length=float(track.length[0]),
    )


def screen_gather(
    gather: Gather, is_muted: np.ndarray, period: float
) -> tuple[list[Symptom], list[Symptom], int]:
    """Screen the stacks that are not muted. `is_muted` is shaped like the gather's arrays.

    A step or a ramp spoils data far from where it shows. So one that shows only in muted stacks
    still stands, unless the others refute it.

    Returns
    -------
    seen, standing : lists of Symptom
    n_dead : int
        The stacks with dead windows.
    """
    is_dead = (gather.flags & int(DataFlag.DEAD) > 0) & ~is_muted
    n_dead = int(is_dead.any(axis=(1, 2)).sum())
    in_all = find_symptoms(passage_of(gather, period))
    if not is_muted.any():
        return in_all, [], n_dead
    muted = gather.select()
    muted.blank(is_muted, DataFlag.MUTED)
    rest = passage_of(muted, period)
    seen = find_symptoms(rest)

    def is_settled(symptom: Symptom) -> bool:
        is_seen = any(other.kind in _TIMING and other.start <= symptom.stop for other in seen)
        is_steady = symptom.kind == Kind.RAMP and any(other.kind == Kind.STEADY for other in seen)
        return is_seen or is_steady or is_refuted(rest, symptom)

    return seen, [s for s in in_all if s.kind in _TIMING and not is_settled(s)], n_dead


def as_numbers(symptoms: Iterable[Symptom]) -> list[float]:
    """Flatten symptoms for a unit's outcome."""
    return [float(value) for symptom in symptoms for value in astuple(symptom)]


def from_numbers(numbers: Sequence[float] | np.ndarray) -> list[Symptom]:
    return [
        Symptom(Kind(int(kind)), *rest) for kind, *rest in np.reshape(numbers, (-1, 4)).tolist()
    ]


def report_dead(counts: Mapping[tuple[str, str], int], screening: Screening) -> None:
    """Warn of each receiver that has stacks with dead windows, given by receiver and tow."""
    by_receiver: dict[str, dict[str, int]] = {}
    for (name, tow), count in counts.items():
        if count:
            by_receiver.setdefault(name, {})[tow] = int(count)
    for name, by_tow in by_receiver.items():
        text = (
            f"in {counted(sum(by_tow.values()), 'stack')}, first on tow {next(iter(by_tow))}, "
            "samples are constant or smoother than any noise: a dead channel, or a gap that "
            "was filled in. "
            "Those windows are dropped."
        )
        screening.warn("made_up_samples", about_receiver(name), text)


def report_standing(standing: Symptoms, screening: Screening) -> None:
    """Say why the steps and ramps that `screen_gather` leaves standing are still flagged."""
    for (name, tow), symptoms in standing.items():
        for symptom in symptoms:
            check = "phase_steps" if symptom.kind == Kind.STEP else "phase_ramps"
            if screening.applies(check, about_receiver(name)):
                text = (
                    f"a fault of timing on tow {tow} shows only in muted stacks, and the others "
                    "cannot show that it has passed, so its doubt stays. If it has, add "
                    f'"{check}:{name}" to screening.skip.'
                )
                screening.add(Finding(WARNING, UNCHECKED, about_receiver(name), text, tow=tow))


class Diagnosis:
    """Turns symptoms into findings that flag data. What several receivers share is the tow's.

    Parameters
    ----------
    rates, periods : mappings
        Each receiver's sample rate in Hz, or NaN, and each tow's period in s.
    mistimed : set
        The receivers whose sample rate is known to be wrong, which explains all their symptoms.
    """

    def __init__(
        self,
        symptoms: Symptoms,
        rates: Mapping[str, float],
        periods: Mapping[str, float],
        mistimed: Iterable[str],
        screening: Screening,
    ) -> None:
        self.rates, self.periods, self.screening = rates, periods, screening
        self.mistimed = set(mistimed)
        self.by_kind: dict[tuple[Kind, str], list[tuple[str, Symptom]]] = {}
        for (name, tow), seen in symptoms.items():
            for symptom in seen:
                self.by_kind.setdefault((symptom.kind, tow), []).append((name, symptom))

    def report(self) -> None:
        passing_over = [tow for tow in self.periods if self._has(tow, Kind.RAMP, Kind.STEADY)]
        ramped = [self._ramps(tow) for tow in passing_over]
        if len(ramped) > 1 and all(ramped):
            text = "the phases drift on every tow that can show it, so its data are flagged too."
            for tow in self.periods:
                if tow not in passing_over:
                    self.screening.add(_mistiming("phase_ramps", about_tow(tow), text))
        for tow in self.periods:
            self._steps(tow)
            self._lost_signals(tow)

    def _has(self, tow: str, *kinds: Kind) -> bool:
        return any((kind, tow) in self.by_kind for kind in kinds)

    def _of(self, tow: str, kind: Kind) -> list[tuple[str, Symptom]]:
        """Return the receivers with a symptom that nothing has explained yet."""
        shown = self.by_kind.get((kind, tow), [])
        return [(name, symptom) for name, symptom in shown if name not in self.mistimed]

    def _ramps(self, tow: str) -> bool:
        """Tell whether the tow itself is at fault."""
        ramps, stated = self._of(tow, Kind.RAMP), self.periods[tow]
        if len(ramps) > max(1, len(self.by_kind.get((Kind.STEADY, tow), []))):
            drift = float(np.median([symptom.size for _, symptom in ramps]))
            text = (
                f"its phases drift by {1e6 * drift:+.3g} ppm at {len(ramps)} receivers. Its period "
                f"seems to be {stated * (1 + drift):.8g} s, not {stated:g}, or else their sample "
                "rates are all wrong. Its data are flagged."
            )
            return self.screening.add(_mistiming("phase_ramps", about_tow(tow), text))
        for name, symptom in ramps:
            rate = self.rates[name] * (1 + symptom.size)
            seeming = f", which seems to be {rate:.7g} Hz" if np.isfinite(rate) else ""
            text = (
                f"its phases drift by {1e6 * symptom.size:+.3g} ppm on tow {tow}. Check its "
                f"sample_rate{seeming}, its clock checks, and the tow's period. Its data are "
                "flagged."
            )
            self.screening.add(_mistiming("phase_ramps", about_receiver(name), text))
            self.mistimed.add(name)
        return False

    def _steps(self, tow: str) -> None:
        for names, symptom in _coinciding(self._of(tow, Kind.STEP)):
            start, stop = _unix_span(symptom)
            text = (
                f"its phases step by {1e3 * symptom.size:+.0f} ms between {iso_second(start)} and "
                f"{iso_second(stop)}"
            )
            if len(names) > 1:
                subject = about_tow(tow)
                text += (
                    f", at {len(names)} receivers. The transmitter's clock or polarity jumped, or "
                    "its current lost samples. Its later data are flagged: split the tow there."
                )
            else:
                subject = about_receiver(names[0])
                count = abs(symptom.size) * self.rates[names[0]]
                samples = f"{count:.0f} samples" if np.isfinite(count) else "samples"
                change = "lost" if symptom.size < 0 else "added"
                text += (
                    f", on tow {tow}, as if {samples} were {change}, or a clock jumped. All its "
                    "later data are flagged: put NaN in place of lost samples, or split the "
                    "recording in two."
                )
            finding = _mistiming("phase_steps", subject, text)
            self.screening.add(replace(finding, span=(start, np.inf)))

    def _lost_signals(self, tow: str) -> None:
        if not self.screening.applies("lost_signal", about_tow(tow)):
            return
        for names, symptom in _coinciding(self._of(tow, Kind.LOST_SIGNAL)):
            start, stop = _unix_span(symptom)
            text = (
                f"from {iso_second(start)} to {iso_second(stop)} the signal is "
                f"{symptom.size:.2g} times weaker than farther from the antenna"
            )
            if len(names) > 1:
                subject = about_tow(tow)
                text += (
                    f", at {len(names)} receivers. Was the source off, or are the navigation's "
                    "times shifted, as by a time zone? Those data are flagged."
                )
            else:
                subject = about_receiver(names[0])
                text += (
                    f", on tow {tow}. Was a gap filled in or the source off, or is its position or "
                    "a time wrong? Those data are flagged."
                )
            flag = DataFlag.DOUBTFUL_SIGNAL
            self.screening.add(
                Finding(WARNING, "lost_signal", subject, text, flag, tow, (start, stop))
            )


def _mistiming(check: str, subject: str, text: str) -> Finding:
    return Finding(WARNING, check, subject, text, DataFlag.DOUBTFUL_TIMING)


def _coinciding(entries: list[tuple[str, Symptom]]) -> list[tuple[list[str], Symptom]]:
    """Join the symptoms that overlap in time, and name the receivers that show each."""
    joined: list[tuple[list[str], Symptom]] = []
    for name, symptom in sorted(entries, key=lambda entry: entry[1].start):
        if joined and symptom.start <= joined[-1][1].stop:
            names, first = joined.pop()
            longer = replace(first, stop=max(first.stop, symptom.stop))
            joined.append((list(dict.fromkeys([*names, name])), longer))
        else:
            joined.append(([name], symptom))
    return joined


def _unix_span(symptom: Symptom) -> tuple[float, float]:
    """To the millisecond, so that a finding is the same once it has been stored."""
    start, stop = to_unix(np.array([symptom.start, symptom.stop])).round(3).tolist()
    return start, stop
