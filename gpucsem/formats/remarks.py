"""Remarks around a table are kept, and warned of where they seem to say how it is to be read."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from gpucsem.screening import readers_log as log

_QUOTED = 3
_LENGTHS = ("depth", "elevation", "altitude", "water_depth", "easting", "northing")
_TIMES = ("time", "sync_time", "end_time", "start_time")
_HEADINGS = ("heading",)
OWNER = "owner"
"""Counts among the described columns if a title or a rule says whose the position is."""


@dataclass(frozen=True)
class _Hint:
    """A `pattern` in a remark bears on some columns, which are read as `taken` until a `rule`."""

    pattern: str
    keys: Sequence[str]
    taken: str
    rule: str


_HINTS = (
    _Hint(
        r"\b(vessel|ship|planned)('s)? (position|coord)|\b(vessel|ship)\W+antenna\b",
        ("easting", "latitude", OWNER),
        "that of the antenna or the receiver",
        'name = "TITLE"',
    ),
    _Hint(r"\b(feet|foot|ft|ftus|usft)\b", _LENGTHS, "metres", 'unit = "ft"'),
    _Hint(r"\b(fathoms?|in (km|kilomet\w+|cm|dm))\b", _LENGTHS, "metres", 'unit = "..."'),
    _Hint(
        r"\btimes?\b.{0,12}\blocal\b|\b(local|ship'?s?|vessel|summer) times?\b|\bzone\W+local|"
        r"\b(utc|gmt) ?[-+−] ?0?[1-9]|\b(?-i:[CEW]ES?T|BST|[ACEMP][SD]T|NZ[SD]T|A[CEW]ST|JST)\b",
        _TIMES,
        "UTC",
        'zone = "+02:00"',
    ),
    _Hint(r"\bgps[ -]?time\b|\btimes?\b.{0,8}\bgps\b", _TIMES, "UTC", "shift = -18"),
    _Hint(
        r"\bmagnetic (north|headings?)|\b(headings?|north)\b.{0,12}\bmag(netic)?\b",
        _HEADINGS,
        "from grid north",
        "declination = 2.5",
    ),
    _Hint(
        r"\btrue (north|headings?)|\bheadings?\b.{0,12}\btrue\b",
        _HEADINGS,
        "from grid north",
        'north = "true"',
    ),
    _Hint(r"\b(radians?|gons?|grads)\b", (*_HEADINGS, "dip", "phase"), "degrees", 'unit = "rad"'),
    _Hint(r"\b(?-i:kA)\b|\bkiloamp", ("amplitude", "current"), "amperes", 'unit = "kA"'),
    _Hint(r"\brms\b|\bpeak.to.peak\b", ("amplitude",), "the peak current", 'unit = "A"'),
    _Hint(r"\b(ms|msec|millisec\w*)\b", ("sync_tag", "end_tag"), "seconds", 'unit = "ms"'),
    _Hint(
        r"\b(west|south)\b.{0,12}\bpositive\b|\bpositive\b.{0,8}\b(west|south)",
        ("longitude", "latitude"),
        "positive to the east and north",
        "sign = -1",
    ),
)


def as_remarks(lines: Iterable[str]) -> list[str]:
    """Return the distinct lines that have words, without their separators."""
    texts = (
        " ".join(dict.fromkeys(filter(None, map(str.strip, re.split(r'[\t;|"]|,(?=,|$)', line)))))
        for line in lines
    )
    has_words = (text.strip("#%! ,") for text in texts if re.search(r"[^\W\d_]{2}", text))
    return [text for text in dict.fromkeys(has_words) if not text.lower().startswith("sep=")]


def tell_of_remarks(
    label: str, remarks: Sequence[str], used: Collection[str], described: Collection[str]
) -> None:
    """`used` are the columns that were read, and `described` those with a rule or an odd unit."""
    plain = []
    for remark in remarks:
        hints = [hint for hint in _HINTS if re.search(hint.pattern, remark, re.IGNORECASE)]
        open_keys = {
            next(key for key in hint.keys if key in used): hint
            for hint in hints
            if set(hint.keys) & set(used) and not set(hint.keys) & set(described)
        }
        for key, hint in open_keys.items():
            log.warning(
                '%s says "%.120s", but its %s is read as %s. If the remark holds for it, write '
                "%s = {%s} under [columns].",
                *(label, remark, key, hint.taken, key, hint.rule),
            )
        plain += [] if open_keys else [f'"{remark:.80}"']
    if plain:
        more = f" and {len(plain) - _QUOTED} more" if len(plain) > _QUOTED else ""
        log.info("%s: passed over the remarks %s%s.", label, ", ".join(plain[:_QUOTED]), more)
