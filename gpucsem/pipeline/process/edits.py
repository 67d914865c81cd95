"""The user's edits: which data they mute, and which headings and clocks they set.

They act on stacks as those are read, so the stored stacks stay as they were recorded.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucsem.config import Edit, Settings
from gpucsem.conventions import COMPLEX_NAN, HORIZONTAL_PAIRS, angle_difference, wrap_heading
from gpucsem.data.estimates import UNKNOWN, Measure, ReceiverEstimate
from gpucsem.errors import SettingsError
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.store.results import Block
from gpucsem.timescale import iso_second, unix_seconds

log = logging.getLogger(__name__)

_SAME_FREQUENCY = 5e-3
_HEADING_TOLERANCE, _CLOCK_TOLERANCE = 3.0, 0.002  # degrees and s, beyond three errors
# What an edit settles. The other flags say something of the data, and stay.
_ABOUT_HEADING = (
    ReceiverFlag.NO_HEADING
    | ReceiverFlag.HEADING_FROM_H
    | ReceiverFlag.DOUBTFUL_POLARITY
    | ReceiverFlag.OFF_LINE
    | ReceiverFlag.UNCERTAIN_HEADING
    | ReceiverFlag.GIVEN_HEADING_DISAGREES
)
_ABOUT_CLOCK = ReceiverFlag.NO_CLOCK | ReceiverFlag.CLOCK_FROM_FIT


@dataclass(frozen=True)
class Labels:
    """What an edit can choose by, in one receiver's stacks on one tow.

    Attributes
    ----------
    time, offset : (n_source,)
        The centre of each stack in Unix seconds, and the source's distance in m.
    """

    receiver: str
    tow: str
    time: np.ndarray
    offset: np.ndarray
    frequency: np.ndarray
    components: Sequence[str]

    @property
    def half_length(self) -> float:
        """Of a stack, in s."""
        steps = np.abs(np.diff(self.time[np.isfinite(self.time)]))
        return float(np.median(steps)) / 2 if steps.size else 0.0


class Edits:
    """All `[[edits]]` of a run. `headings` and `clocks` have the overriding ones, by receiver."""

    def __init__(self, edits: Sequence[Edit] = ()) -> None:
        self.edits = list(edits)
        self.mutes = [edit for edit in edits if not edit.overrides]
        self.headings = _by_receiver(edits, "heading")
        self.clocks = _by_receiver(edits, "clock_offset")

    def __bool__(self) -> bool:
        return bool(self.edits)

    def require_matches(self, stacks: Iterable[Labels]) -> None:
        """Refuse an edit that matches no datum, or that lists a value which none has."""
        unused = {number: _listed(edit) | {("", "")} for number, edit in enumerate(self.edits)}
        seen: set[tuple[str, Any]] = set()
        first, last = np.inf, -np.inf
        for labels in stacks:
            seen |= _values(labels)
            first = np.fmin.reduce(labels.time, initial=first)
            last = np.fmax.reduce(labels.time, initial=last)
            for number in list(unused):
                edit = self.edits[number]
                if _concerns(edit, labels) and _chosen(edit, labels).any():
                    unused[number] = _lacking(unused[number], _values(labels)) - {("", "")}
                    if not unused[number]:
                        del unused[number]
            if not unused:
                return
        for number, values in unused.items():
            name = f"Edit {number + 1} ({describe(self.edits[number])})"
            for key, value in sorted(_lacking(values, seen) - {("", "")}, key=str):
                known = sorted(choices for kind, choices in seen if kind == key)
                choices = ", ".join(
                    f"{choice:.4g}" if key == "frequency" else choice for choice in known
                )
                raise SettingsError(
                    f"{name}: there is no {key} {value}. Choose from {choices:.300}."
                )
            if ("", "") not in values:
                key, value = min(values, key=str)
                raise SettingsError(f"{name} matches no data of {key} {value}. Take that out.")
            span = f" The tows run from {iso_second(first)} to {iso_second(last)}."
            has_times = self.edits[number].start or self.edits[number].end
            raise SettingsError(
                f"{name} matches no data.{span if has_times and first <= last else ''} "
                "Correct it, or take it out."
            )

    def before_orientation(self, block: Block, labels: Labels, for_fit: bool) -> None:
        """Mute channels and remove a stated clock offset, in a block in the receiver's frame.

        `for_fit` mutes all else too. A component in the tow's frame is made of both horizontal
        channels, so both are then left out.
        """
        for edit in self.mutes:
            if _concerns(edit, labels) and (edit.channel or for_fit):
                _mute(block, _with_partners(_chosen(edit, labels), labels.components))
        edit_of_clock = self.clocks.get(labels.receiver)
        if edit_of_clock:
            # With exp(-iωt), a clock that is ahead makes every phase too large.
            lead = 2 * np.pi * labels.frequency[:, None] * edit_of_clock.clock_offset
            block["field"] *= np.exp(-1j * lead)

    def after_orientation(self, block: Block, labels: Labels) -> None:
        """Mute the rest in a block in the tow's frame, and flag what an override has changed."""
        for edit in self.mutes:
            if _concerns(edit, labels) and not edit.channel:
                _mute(block, _chosen(edit, labels))
        if labels.receiver in self.headings or labels.receiver in self.clocks:
            block["flags"] |= int(DataFlag.EDITED)

    def override(self, name: str, receiver: ReceiverEstimate) -> ReceiverEstimate:
        """Put a stated heading and clock into a receiver's row, beside the data's own."""
        flags = receiver.flags
        heading, clock = receiver.heading, receiver.clock
        if name in self.headings:
            edit, found = self.headings[name], heading.used
            stated = float(wrap_heading(edit.heading))
            apart = Measure(angle_difference(found.value, stated), np.nan_to_num(found.error))
            if apart.exceeds(_HEADING_TOLERANCE, 3):
                text = "Receiver %s: an edit sets its heading to %.1f°, but the data give %.1f°."
                log.warning(text, name, stated, found.value)
            error = np.nan if edit.heading_error is None else edit.heading_error
            heading = replace(heading, used=Measure(stated, error), estimated=found.value)
            flags = flags & ~_ABOUT_HEADING | ReceiverFlag.EDITED_HEADING
        if name in self.clocks:
            offset = self.clocks[name].clock_offset
            # The fit saw phases that the stated offset had been removed from.
            estimated = clock.offset.value + offset
            if clock.offset.exceeds(_CLOCK_TOLERANCE, 3):
                text = "Receiver %s: an edit sets its clock offset to %.4f s, not the data's %.4f."
                log.warning(text, name, offset, estimated)
            clock = replace(clock, offset=Measure(offset), drift=UNKNOWN, estimated=estimated)
            flags = flags & ~_ABOUT_CLOCK | ReceiverFlag.EDITED_CLOCK
        return replace(receiver, heading=heading, clock=clock, flags=flags)


def describe(edit: Edit) -> str:
    """Return an edit's keys as one line of text."""
    parts = []
    for key, value in edit.model_dump(mode="json", exclude_defaults=True).items():
        words = value if isinstance(value, list) else [value]
        if key != "reason":
            parts.append(
                f"{key} {' '.join(f'{w:g}' if isinstance(w, float) else w for w in words)}"
            )
    return ", ".join(parts)


def recorded_edits(attributes: Mapping[Any, Any]) -> list[dict[str, Any]]:
    """Return the edits that results hold, from their root's attributes."""
    return list((attributes.get("settings") or {}).get("edits") or [])


def require_applied(settings: Settings, attributes: Mapping[Any, Any], command: str) -> None:
    """Refuse edits in the settings of a later command, unless its input already holds them."""
    wanted = settings.sections("edits").get("edits", [])
    held = recorded_edits(attributes)
    if any(edit not in held for edit in wanted):
        raise SettingsError(
            f"{command} does not apply edits, and its input lacks those of the settings. "
            "Give them to gpucsem process first."
        )


def _by_receiver(edits: Sequence[Edit], key: str) -> dict[str, Edit]:
    found: dict[str, Edit] = {}
    for edit in edits:
        if getattr(edit, key) is not None:
            if edit.receiver[0] in found:
                raise SettingsError(f"Two edits set the {key} of {edit.receiver[0]}. Keep one.")
            found[edit.receiver[0]] = edit
    return found


def _listed(edit: Edit) -> set[tuple[str, Any]]:
    lists: dict[str, Sequence[Any]] = {
        "receiver": edit.receiver,
        "tow": edit.tow,
        "component": edit.component + edit.channel,
        "frequency": edit.frequency,
    }
    return {(key, value) for key, values in lists.items() for value in values}


def _values(labels: Labels) -> set[tuple[str, Any]]:
    values: set[tuple[str, Any]] = {("receiver", labels.receiver), ("tow", labels.tow)}
    values |= {("component", name) for name in labels.components}
    return values | {("frequency", hertz) for hertz in labels.frequency.tolist()}


def _lacking(wanted: set[tuple[str, Any]], present: set[tuple[str, Any]]) -> set[tuple[str, Any]]:
    frequency = np.array([value for key, value in present if key == "frequency"])
    return {
        (key, value)
        for key, value in wanted - present
        if key != "frequency" or not _matches(frequency, [value]).any()
    }


def _matches(frequency: np.ndarray, wanted: Sequence[float]) -> np.ndarray:
    return (np.abs(frequency[:, None] / np.array(wanted) - 1) < _SAME_FREQUENCY).any(axis=1)


def _concerns(edit: Edit, labels: Labels) -> bool:
    is_its_receiver = not edit.receiver or labels.receiver in edit.receiver
    return is_its_receiver and (not edit.tow or labels.tow in edit.tow)


def _chosen(edit: Edit, labels: Labels) -> np.ndarray:
    """Tell which data (source, frequency, component) meet an edit's other keys.

    A stack is chosen if any part of it lies between the times.
    """
    sources = np.ones(len(labels.time), bool)
    if edit.start:
        sources &= labels.time + labels.half_length > unix_seconds(edit.start)
    if edit.end:
        sources &= labels.time - labels.half_length < unix_seconds(edit.end)
    if edit.start and edit.end:
        sources &= unix_seconds(edit.start) < unix_seconds(edit.end)
    if edit.min_offset is not None:
        sources &= labels.offset >= edit.min_offset
    if edit.max_offset is not None:
        sources &= labels.offset <= edit.max_offset
    frequencies = _matches(labels.frequency, edit.frequency or labels.frequency.tolist())
    components = np.isin(labels.components, [*edit.component, *edit.channel] or labels.components)
    return sources[:, None, None] & frequencies[:, None] & components


def _with_partners(chosen: np.ndarray, components: Sequence[str]) -> np.ndarray:
    for pair in HORIZONTAL_PAIRS.values():
        columns = [components.index(name) for name in pair if name in components]
        chosen[..., columns] = chosen[..., columns].any(axis=-1, keepdims=True)
    return chosen


def _mute(block: Block, chosen: np.ndarray) -> None:
    block["field"][chosen] = COMPLEX_NAN
    block["sigma"][chosen] = np.nan
    block["flags"][chosen] |= int(DataFlag.MUTED)
