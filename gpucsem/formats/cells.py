"""Numbers, coordinates and times as people type them. What is ambiguous raises ValueError."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

BLANK = {"", "-", "--", "nan", "na", "n/a", "null", "none"}
UNCALCULATED = "#FORMULA!"
"""What stands in a workbook's text for a formula that was saved without its value."""
LOST = {
    **dict.fromkeys(["#N/A", "#n/a"], "is the error value #N/A. Correct it, or empty the cell"),
    UNCALCULATED: (
        "is a formula that was saved without its value. Open the workbook in a spreadsheet program "
        "and save it, so that it is calculated"
    ),
}
"""Cells that hold no value though they are not blank, each with what is said of it."""
ERROR_VALUE = re.compile(r"#(?:NV|[A-Z]/[A-Z]|[A-Z/0]+[!?])")
NUMBER = re.compile(r"[-+−]?[\d.,]*\d\.?([eEdD][-+]?\d+)?")

_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # a decimal mark, or one of thousands
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}(?:([ .,'’])\d{3})(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_OTHER_MARK = {".": ",", ",": "."}


class AmbiguousError(ValueError):
    """A cell has two readings. Unlike a garbled one, it is never merely dropped."""


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cells show beyond doubt.

    A mark of thousands adds the other mark, and "groups".
    """
    marks: set[str] = set()
    for cell in cells:
        if _EITHER.fullmatch(cell):
            continue
        grouped = _GROUPED.fullmatch(cell)
        if grouped and grouped[2] in ".,":
            marks |= {_OTHER_MARK[grouped[2]], "groups"}
        elif "," in cell or "." in cell:
            marks.add("," if "," in cell else ".")
    return marks


def number(cell: str, marks: set[str]) -> float:
    """Read a number. `marks` is what `decimal_marks` knows of its table."""
    text = cell.replace("−", "-").replace("–", "-")
    either = _EITHER.fullmatch(text)
    if either:
        mark, other = either[1], _OTHER_MARK[either[1]]
        if marks == {other, "groups"}:
            return float(text.replace(mark, ""))
        if other in marks or (mark == "," and mark not in marks):
            raise AmbiguousError(
                f"could be {text.replace(',', '.')} or a thousand times that. Set tables.decimal "
                'to "." or ","'
            )
    elif grouped := _GROUPED.fullmatch(text):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
    text = text.replace(",", ".").replace("D", "e").replace("d", "e")
    value = float(text) if _PLAIN.fullmatch(text) else math.nan
    if not math.isfinite(value):
        raise ValueError("is not a number. Correct it, and put any unit in the header")
    return value


def is_nmea(cell: str, hemispheres: str) -> bool:
    """Tell whether a coordinate has the digits of NMEA's ddmm.mm, or dddmm.mm for "EW"."""
    digits = 4 if hemispheres == "NS" else 5
    return bool(
        re.fullmatch(rf"[{hemispheres}-]? ?\d{{{digits}}}[.,]\d+[ ,]?[{hemispheres}]?", cell)
    )


def coordinate(cell: str, hemispheres: str, nmea: bool = False) -> float:
    """Read degrees, perhaps with minutes and seconds. `hemispheres` is "NS" or "EW".

    With `nmea`, the minutes follow the degrees without a space.
    """
    text = re.sub(r",(?= ?[NSEW])", " ", cell.upper().replace("−", "-")).replace(",", ".")
    run = re.search(r"\d+", text) if nmea else None
    if run:
        digits = run[0].zfill(3)
        text = f"{text[: run.start()]}{digits[:-2]} {digits[-2:]}{text[run.end() :]}"
    if _PLAIN.fullmatch(text):
        text = f"{float(text):.12f}"
    form = re.fullmatch(
        rf"([{hemispheres}+-]?) ?([\d. °º'′’\"″”:\ufffd]+?) ?([{hemispheres}]?)", text
    )
    parts = re.findall(r"[\d.]+", form[2]) if form else []
    if (
        not form
        or (form[1] and form[3])
        or not re.fullmatch(r"(\d+ ){0,2}\d+(\.\d*)?", " ".join(parts))
    ):
        raise ValueError(f"is not degrees, like 60.25 or 60° 15' {hemispheres[0]}. Correct it")
    degrees, minutes, seconds = [*map(float, parts), 0.0, 0.0][:3]
    value = degrees + minutes / 60 + seconds / 3600
    if max(minutes, seconds) > 60 or value > (90 if hemispheres == "NS" else 360):
        raise ValueError("is out of range. Give degrees, with a space before any minutes")
    return -value if form[1] + form[3] in ("-", hemispheres[1]) else value


_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september",
           "october", "november", "december"]  # fmt: skip
_CENTURIES = ("19", "20")
_ZONE = r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<zone_h>\d\d?)(?::?(?P<zone_m>\d\d))?)?"
_TIME = re.compile(
    r"(?P<date>\d{4}:\d{3}(?=[: ])|[^:]+?)(?:,? |[t_:])(?P<h>\d\d?):(?P<m>\d\d)"
    rf"(?::(?P<s>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap])?(?:\.?m\.?)?{_ZONE}"
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d):?(\d\d):?(\d\d)")
_NUMERIC_DATE = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?\d{4}")
_UNIX_RANGE = (3e8, 4e9)  # 1979 to 2096, so that each unit of a count has a range of its own
_UNIX_UNITS = (1.0, 1e3, 1e6, 1e9)  # in a second


def date_order(cells: Iterable[str]) -> str | None:
    """Return "dmy" or "mdy" if days past the 12th show one of them, and only one."""
    found = {
        order
        for cell in cells
        if (date := _NUMERIC_DATE.match(cell))
        for order, day in (("dmy", date[1]), ("mdy", date[2]))
        if int(day) > 12
    }
    return found.pop() if len(found) == 1 else None


def unix_count(count: Any) -> Any:
    """Return the Unix seconds of counts of s, ms, µs or ns, by their size; NaN if none fits."""
    seconds = np.full(np.shape(count), np.nan)
    for unit in _UNIX_UNITS:
        fits = (count > _UNIX_RANGE[0] * unit) & (count < _UNIX_RANGE[1] * unit)
        seconds = np.where(fits, count / unit, seconds)
    return seconds


def zone_offset(text: str) -> float | None:
    """Return the seconds by which a zone, such as "UTC+2" or "-03:30", is ahead; else None."""
    form = re.fullmatch(_ZONE, text.lower().replace("−", "-").replace(" ", ""))
    return _zone_of(form) if form and text.strip() and int(form["zone_h"] or 0) <= 14 else None


def _zone_of(form: re.Match[str]) -> float:
    seconds = 3600 * int(form["zone_h"] or 0) + 60 * int(form["zone_m"] or 0)
    return -seconds if form["sign"] == "-" else seconds


def moment(
    cell: str, order: str | None, marks: set[str], to_utc: Callable[[float], float] = float
) -> float:
    """Read a date and time, or a Unix count, as Unix seconds.

    A time that names no zone is taken as UTC, and then passed through `to_utc`.
    """
    if re.fullmatch(r"\d\d?:\d\d(:[\d.,]+)?", cell):
        raise ValueError(
            "has no date. Add a column date, or give the first day under [columns], like "
            "time = {date = 2026-01-31}"
        )
    form = _TIME.fullmatch(_COMPACT.sub(r"\1-\2-\3 \4:\5:\6", cell.lower()))
    if not form:
        with suppress(ValueError):
            seconds = float(unix_count(number(cell, marks)))
            if math.isfinite(seconds):
                return seconds
        raise ValueError(
            "is neither Unix seconds nor a date with a time in UTC. Write it like "
            "2026-01-31T14:05:00Z, or describe it under [columns]"
        )
    hour = int(form["h"])
    minute = int(form["m"])
    second = float((form["s"] or "0").replace(",", "."))
    if hour > (12 if form["half"] else 23) or minute > 59 or second >= 61:
        raise ValueError("is no time of day. Correct it")
    if form["half"]:
        hour = hour % 12 + 12 * (form["half"] == "p")
    seconds = _midnight(form["date"], order) + 3600 * hour + 60 * minute + second
    has_zone = form["sign"] or re.search(r"(?:z|utc|gmt)$", cell.lower())
    return seconds - _zone_of(form) if has_zone else to_utc(seconds)


@lru_cache(maxsize=256)
def _midnight(text: str, order: str | None) -> float:
    words = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    words = [w for w in words if not re.fullmatch(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*", w)]
    packed = words[0].zfill(6) if len(words) == 1 else ""
    if len(packed) in (6, 8) and packed.isdigit():
        year_first = len(packed) == 8 and (
            order == "ymd" or (not order and packed[:2] in _CENTURIES)
        )
        cuts = (4, 6) if year_first else (2, 4)
        words = [packed[: cuts[0]], packed[cuts[0] : cuts[1]], packed[cuts[1] :]]
    shape = "".join(str(min(len(w), 9)) if w.isdigit() else "M" for w in words).replace("1", "2")
    if shape == "43":
        day = datetime(max(1, int(words[0])), 1, 1, tzinfo=UTC)
        later = day + timedelta(min(int(words[1]), 367) - 1)
        if later.year == day.year:
            return later.timestamp()
    known = {"422": "ymd", "4M2": "ymd", "2M4": "dmy", "M24": "mdy"}
    same_either_way = shape == "224" and int(words[0]) == int(words[1])
    order = known.get(shape) or order or ("dmy" if same_either_way else None)
    if shape not in (*known, "224", "222", "2M2", "M22"):
        raise ValueError("has no date that can be read. Write it like 2026-01-31")
    if order is None:
        raise AmbiguousError(
            'has an ambiguous date. Set tables.date_order to "dmy", "mdy" or "ymd"'
        )
    year, month, date = (words[order.index(letter)] for letter in "ymd")
    named = [
        str(n) for n, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)
    ]
    try:
        full = int(year) + (len(year) == 2) * (2000 if int(year) < 70 else 1900)
        if not 1970 <= full < 2100:
            raise ValueError
        return datetime(full, int((named or [month])[0]), int(date), tzinfo=UTC).timestamp()
    except ValueError:
        raise ValueError("is no date from 1970 to 2099. Check it and tables.date_order") from None
