"""What a user must hear of the data. The log, `check`, the report and exports print one list."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from gpucsem.data.gather import Gather
from gpucsem.flags import DataFlag, flag_names
from gpucsem.timescale import iso_time, unix_seconds

REFUSAL, WARNING, NOTE = LEVELS = ("refusal", "warning", "note")
INPUT = "input"
"""The `check` of what the readers of files and stores have to say."""
ALWAYS = (-math.inf, math.inf)
NO_FLAG = DataFlag(0)

_RECEIVER, _TOW = "Receiver ", "Tow "
_SAME_TIME = 1e-3  # s, so that a span which ends at a stack's centre holds it after rounding
_TEXTS = ("level", "check", "subject", "text")


def about_receiver(name: str) -> str:
    """Return the `subject` that stands for a receiver."""
    return _RECEIVER + name


def about_tow(name: str) -> str:
    return _TOW + name


@dataclass(frozen=True)
class Finding:
    """One thing to know of the data.

    Attributes
    ----------
    level : "refusal", "warning" or "note"
        A refusal stops the command. A note tells of a choice, and is no fault.
    check : str
        What found it. "input" is a fault of a file. docs/screening.md lists the others.
    subject : str
        From `about_receiver` or `about_tow`, or a file's name. It may be empty.
    flag : DataFlag
        What it puts on the subject's data, within `tow`, `span` and `components`.
    tow : str
        The one tow on which it holds for a receiver, or empty for all.
    span : (float, float)
        In Unix seconds.
    components : tuple of str
        Empty for all.
    """

    level: str
    check: str
    subject: str
    text: str
    flag: DataFlag = NO_FLAG
    tow: str = ""
    span: tuple[float, float] = ALWAYS
    components: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.subject}: {self.text}" if self.subject else self.text

    @property
    def line(self) -> str:
        """The finding with its level, as one line of a file's notes."""
        return f"{self.level.capitalize()}: {' '.join(str(self).split())}"

    def is_about(self, receivers: Iterable[str], tows: Iterable[str]) -> bool:
        """Tell whether its subject is one of these, or a channel of one."""
        subject = self.subject.rpartition(", channel ")[0] or self.subject
        tows = list(tows)
        return (
            subject in (*map(about_receiver, receivers), *map(about_tow, tows)) or self.tow in tows
        )

    def covers(self, receiver: str, tow: str, time: np.ndarray) -> np.ndarray:
        """Tell which of a receiver's stacks on a tow, at these Unix times, it concerns."""
        is_its_subject = self.subject in (about_receiver(receiver), about_tow(tow))
        start, end = self.span
        is_outside = (time < start - _SAME_TIME) | (time > end + _SAME_TIME)
        return (is_its_subject and self.tow in ("", tow)) & ~is_outside

    def bits(
        self, receiver: str, tow: str, time: np.ndarray, components: Sequence[str]
    ) -> np.ndarray:
        """Return its flag where it concerns a passage, and else 0: (n_source, 1, n_component)."""
        is_named = np.isin(components, self.components or components)
        return np.uint32(self.flag) * (self.covers(receiver, tow, time)[:, None, None] & is_named)

    def mark(self, gather: Gather) -> None:
        """Put its flag on the data of a gather that it concerns, in place."""
        if self.subject in (about_receiver(gather.receiver), about_tow(gather.tow)):
            gather.flags |= self.bits(
                gather.receiver, gather.tow, gather.track.time, gather.components
            )


def gravest_first(findings: Iterable[Finding]) -> list[Finding]:
    """Return each finding once."""
    return sorted(dict.fromkeys(findings), key=lambda finding: LEVELS.index(finding.level))


def to_attribute(findings: Iterable[Finding]) -> list[dict[str, str]]:
    """Return the root attribute `findings`. What does not limit a finding is left out."""
    entries = []
    for finding in gravest_first(findings):
        start, end = (iso_time(time) if math.isfinite(time) else "" for time in finding.span)
        limits = {
            "flag": " ".join(flag_names(finding.flag)),
            "tow": finding.tow,
            "start": start,
            "end": end,
            "components": " ".join(finding.components),
        }
        texts = {key: getattr(finding, key) for key in _TEXTS}
        entries.append(texts | {key: limit for key, limit in limits.items() if limit})
    return entries


def stored_findings(attributes: Mapping[Any, Any]) -> list[Finding]:
    """Undo `to_attribute`. Another program may use that name for something else."""
    stored = attributes.get("findings")
    return [
        _restored({key: str(value) for key, value in entry.items()})
        for entry in (stored if isinstance(stored, list) else [])
        if isinstance(entry, dict) and set(_TEXTS) <= entry.keys() and entry["level"] in LEVELS
    ]


def _restored(entry: Mapping[str, str]) -> Finding:
    def time(key: str, default: float) -> float:
        try:
            return unix_seconds(datetime.fromisoformat(entry.get(key, "")))
        except ValueError:
            return default

    names = entry.get("flag", "").upper().split()
    return Finding(
        level=entry["level"],
        check=entry["check"],
        subject=entry["subject"],
        text=entry["text"],
        flag=DataFlag(sum(flag for flag in DataFlag if flag.name in names)),
        tow=entry.get("tow", ""),
        span=(time("start", -math.inf), time("end", math.inf)),
        components=tuple(entry.get("components", "").split()),
    )
