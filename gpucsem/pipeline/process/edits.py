"""The user's edits: which data they mute, and which headings and clocks they state.

They act on stacks as those are read, so the stored stacks stay as they were recorded.
"""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucsem.config import Edit, InputSettings
from gpucsem.conventions import COMPLEX_NAN, HORIZONTAL_PAIRS, wrap_heading
from gpucsem.data.estimates import Measure, Stated
from gpucsem.data.findings import NOTE, Finding
from gpucsem.data.gather import Gather
from gpucsem.data.labels import named_frequencies, named_ids
from gpucsem.data.track import Place, Track
from gpucsem.errors import InputError, SettingsError
from gpucsem.flags import DataFlag
from gpucsem.pipeline.findings import EDITS, describe_edit, edit_finding
from gpucsem.self_calibration.corrections import remove_delays
from gpucsem.timescale import iso_second, unix_seconds

_NO_FREQUENCY = np.empty(0)


@dataclass(frozen=True)
class Labels:
    """What an edit can choose by: all of a `Gather` but its values."""

    receiver: str
    tow: str
    place: Place
    track: Track
    frequency: np.ndarray
    components: Sequence[str]

    @classmethod
    def of(cls, gather: Gather) -> "Labels":
        return cls(
            gather.receiver,
            gather.tow,
            gather.place,
            gather.track,
            gather.frequency,
            gather.components,
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.track.time), len(self.frequency), len(self.components)

    def values(self, key: str) -> list[Any]:
        """Return the labels that one of an edit's lists chooses among."""
        by_key: dict[str, list[Any]] = {
            "receiver": [self.receiver],
            "tow": [self.tow],
            "frequency": self.frequency.tolist(),
            "component": list(self.components),
        }
        return by_key[key]


@dataclass(frozen=True)
class _Rule:
    """An edit, and for each entry of its lists, by key, the survey's labels that it names."""

    name: str
    edit: Edit
    named: dict[str, dict[Any, list[Any]]]

    def has(self, key: str, values: Sequence[Any]) -> np.ndarray:
        """Tell which of some labels it chooses. A key that it does not give chooses all."""
        if key not in self.named:
            return np.ones(len(values), bool)
        chosen = {label for labels in self.named[key].values() for label in labels}
        return np.array([value in chosen for value in values], bool)

    def concerns(self, receiver: str, tow: str) -> bool:
        return bool(self.has("receiver", [receiver]) and self.has("tow", [tow]))

    def chosen(self, labels: Labels) -> np.ndarray:
        """Tell which data (source, frequency, component) of a receiver that it concerns meet it."""
        frequencies = self.has("frequency", labels.values("frequency"))
        components = self.has("component", labels.components)
        return self._sources(labels)[:, None, None] & frequencies[:, None] & components

    def _sources(self, labels: Labels) -> np.ndarray:
        """A stack is chosen if any part of it lies between the times."""
        edit, track = self.edit, labels.track
        sources = np.ones(len(track.time), bool)
        if edit.start or edit.end:
            start = unix_seconds(edit.start) if edit.start else -np.inf
            end = unix_seconds(edit.end) if edit.end else np.inf
            half = track.duration / 2
            sources &= (track.time + half > start) & (track.time - half < end) & (start < end)
        offset = track.offset_from(labels.place)
        if edit.min_offset is not None:
            sources &= np.abs(offset) >= edit.min_offset
        if edit.max_offset is not None:
            sources &= np.abs(offset) <= edit.max_offset
        if edit.side:
            sources &= offset < 0 if edit.side == "in-tow" else offset >= 0
        return sources


class Edits:
    """All `[[edits]]` of a run, for a survey with these ids and frequencies.

    An edit may name what is `excluded`, so that one file serves with and without it.
    """

    def __init__(
        self,
        edits: Sequence[Edit] = (),
        receivers: Sequence[str] = (),
        tows: Sequence[str] = (),
        frequency: np.ndarray = _NO_FREQUENCY,
        excluded: InputSettings | None = None,
    ) -> None:
        self._known = {"receiver": receivers, "tow": tows}
        self._frequency = np.unique(frequency)
        self._excluded = {
            "receiver": excluded.exclude_receivers if excluded else [],
            "tow": excluded.exclude_tows if excluded else [],
        }
        rules = [self._rule(number, edit) for number, edit in enumerate(edits, 1)]
        self._idle = [rule for rule in rules if not all(rule.named.values())]
        self._rules = [rule for rule in rules if all(rule.named.values())]
        mutes = [rule for rule in self._rules if not rule.edit.overrides]
        self._masks = [rule for rule in mutes if rule.edit.is_mask]
        self._fit_mutes = [rule for rule in mutes if not rule.edit.is_mask]
        self._headings = self._overrides("heading")
        self._clocks = self._overrides("clock_offset")

    def _rule(self, number: int, edit: Edit) -> _Rule:
        name = f"Edit {number} ({describe_edit(edit)})"
        named: dict[str, dict[Any, list[Any]]] = {}
        for key, typed_ids in (("receiver", edit.receiver), ("tow", edit.tow)):
            known, excluded = self._known[key], self._excluded[key]
            for typed in typed_ids:
                ids = named_ids([*known, *excluded], typed)
                if not ids:
                    raise SettingsError(_unknown(name, key, typed, known))
                kept = [id_ for id_ in ids if id_ not in excluded]
                named[key] = named.get(key, {}) | ({typed: kept} if kept else {})
        for hertz in edit.frequency:
            frequencies = self._frequency[named_frequencies(self._frequency, hertz)].tolist()
            if not frequencies:
                choices = [f"{choice:.4g}" for choice in self._frequency]
                raise SettingsError(_unknown(name, "frequency", hertz, choices))
            named.setdefault("frequency", {})[hertz] = frequencies
        for component in (*edit.component, *edit.channel):
            named.setdefault("component", {})[component] = [component]
        return _Rule(name, edit, named)

    def _overrides(self, key: str) -> dict[str, Edit]:
        by_receiver: dict[str, Edit] = {}
        for rule in self._rules:
            if getattr(rule.edit, key) is None:
                continue
            ((receiver, *others),) = rule.named["receiver"].values()
            if others:
                raise SettingsError(f"{rule.name} names several receivers. A {key} is for one.")
            if receiver in by_receiver:
                raise SettingsError(f"Two edits set the {key} of {receiver}. Keep one.")
            by_receiver[receiver] = rule.edit
        return by_receiver

    def require_matches(self, stacks: Iterable[Labels]) -> None:
        """Refuse an edit that matches no datum, or with an entry in a list that matches none."""
        waiting = [_Waiting(rule) for rule in self._rules]
        components: dict[str, None] = {}
        first, last = np.inf, -np.inf
        for labels in stacks:
            if not waiting:
                return
            components |= dict.fromkeys(labels.components)
            first = np.fmin.reduce(labels.track.time, initial=first)
            last = np.fmax.reduce(labels.track.time, initial=last)
            waiting = [one for one in waiting if not one.is_matched_after(labels)]
        if waiting:
            raise SettingsError(waiting[0].complaint(list(components), (first, last)))

    def findings(self) -> Iterator[Finding]:
        """Yield a note of each edit."""
        yield from (edit_finding(rule.edit) for rule in self._rules)
        for rule in self._idle:
            yield Finding(NOTE, EDITS, "", f"{rule.name} does nothing, as its data are excluded.")

    def stated(self, receiver: str) -> Stated:
        heading, clock = self._headings.get(receiver), self._clocks.get(receiver)
        stated_heading = None
        if heading:
            error = np.nan if heading.heading_error is None else heading.heading_error
            stated_heading = Measure(float(wrap_heading(heading.heading)), error)
        return Stated(stated_heading, clock.clock_offset if clock else None)

    def takes_from_fit(self, receiver: str, tow: str) -> bool:
        return any(rule.concerns(receiver, tow) for rule in self._fit_mutes)

    def masks_on(self, tow: str) -> bool:
        return any(rule.has("tow", [tow]) for rule in self._masks)

    def out_of_fit(self, labels: Labels) -> np.ndarray:
        """Tell which stacks are neither screened nor fitted: (source, frequency, component).

        A horizontal channel goes into both components of the results, so it takes its partner.
        """
        muted = _chosen_by(self._fit_mutes, labels)
        for pair in HORIZONTAL_PAIRS.values():
            columns = [labels.components.index(name) for name in pair if name in labels.components]
            muted[..., columns] = muted[..., columns].any(axis=-1, keepdims=True)
        return muted

    def mute(self, gather: Gather) -> None:
        """Make missing what is `out_of_fit`, in place."""
        if self.takes_from_fit(gather.receiver, gather.tow):
            gather.blank(self.out_of_fit(Labels.of(gather)), DataFlag.MUTED)

    def remove_stated_clock(self, gather: Gather) -> None:
        offset = self.stated(gather.receiver).clock_offset
        if offset is not None:
            remove_delays(gather, np.full((len(gather.field), 2), offset))

    def mask(self, gather: Gather, was_masked: np.ndarray) -> np.ndarray:
        """Mute components in the tow's frame, in place. Return their values, and NaN elsewhere."""
        masked = was_masked | _chosen_by(self._masks, Labels.of(gather))
        values = np.where(masked, gather.field, COMPLEX_NAN)
        gather.blank(masked, DataFlag.MUTED)
        return values


def require_headings(
    given: Mapping[str, float | None], edits: Edits, unreadable: Container[str]
) -> None:
    """Refuse `orientation.method = "given"` unless every readable receiver has a heading."""
    lacking = [
        name
        for name, heading in given.items()
        if heading is None or np.isnan(heading)
        if name not in unreadable and not edits.stated(name).heading
    ]
    if lacking:
        raise InputError(
            f'orientation.method is "given", but receiver {", ".join(lacking)} has no heading in '
            "the input. Add one, or choose another method."
        )


class _Waiting:
    """What a rule has still to match: any datum at all, and one for each entry of its lists."""

    def __init__(self, rule: _Rule) -> None:
        self.rule = rule
        self.has_matched = False
        self.entries = [(key, typed) for key, named in rule.named.items() for typed in named]

    def is_matched_after(self, labels: Labels) -> bool:
        rule = self.rule
        if rule.concerns(labels.receiver, labels.tow) and rule.chosen(labels).any():
            self.has_matched = True
            self.entries = [
                (key, typed)
                for key, typed in self.entries
                if not set(rule.named[key][typed]) & set(labels.values(key))
            ]
        return self.has_matched and not self.entries

    def complaint(self, components: Sequence[str], span: tuple[float, float]) -> str:
        """`components` and `span`, in Unix seconds, are those of all the data."""
        name, edit = self.rule.name, self.rule.edit
        for key, typed in self.entries:
            if key == "component" and typed not in components:
                return _unknown(name, key, typed, components)
        if self.has_matched:
            key, typed = self.entries[0]
            return f"{name} matches no data of {key} {typed}. Take that out."
        first, last = span
        times = ""
        if (edit.start or edit.end) and first <= last:
            times = f" The tows run from {iso_second(first)} to {iso_second(last)}."
        return f"{name} matches no data.{times} Correct it, or take it out."


def _unknown(name: str, key: str, typed: Any, choices: Sequence[str]) -> str:
    return f"{name}: there is no {key} {typed}. Choose from {', '.join(choices):.300}."


def _chosen_by(rules: Sequence[_Rule], labels: Labels) -> np.ndarray:
    chosen = np.zeros(labels.shape, bool)
    for rule in rules:
        if rule.concerns(labels.receiver, labels.tow):
            chosen |= rule.chosen(labels)
    return chosen
