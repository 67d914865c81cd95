"""Numbers, coordinates and times as people type them. What is ambiguous raises ValueError."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

BLANK = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"}

_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # a decimal mark, or one of thousands
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}(?:([ .,'’])\d{3})(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_OTHER_MARK = {".": ",", ",": "."}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cells show beyond doubt.

    A mark of thousands adds the other mark, and "groups".
    """
    marks: set[str] = set()
    for cell in cells:
        if _EITHER.fullmatch(cell):
            continue
        if (grouped := _GROUPED.fullmatch(cell)) and grouped[2] in ".,":
            marks |= {_OTHER_MARK[grouped[2]], "groups"}
        elif "," in cell or "." in cell:
            marks.add("," if "," in cell else ".")
    return marks


def number(cell: str, marks: set[str]) -> float:
    """Read a number. `marks` is what `decimal_marks` knows of its table."""
    text = cell.replace("−", "-").replace("–", "-")
    if either := _EITHER.fullmatch(text):
        mark, other = either[1], _OTHER_MARK[either[1]]
        if marks == {other, "groups"}:
            return float(text.replace(mark, ""))
        if other in marks or (mark == "," and mark not in marks):
            raise ValueError(
                f"could be {text.replace(',', '.')} or a thousand times that. Set tables.decimal "
                'to "." or ","'
            )
    elif grouped := _GROUPED.fullmatch(text):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
    text = text.replace(",", ".").replace("D", "e").replace("d", "e")
    if not _PLAIN.fullmatch(text) or not math.isfinite(value := float(text)):
        raise ValueError("is not a number. Correct it, and put any unit in the header")
    return value


def coordinate(cell: str, hemispheres: str) -> float:
    """Read degrees, perhaps with minutes and seconds. `hemispheres` is "NS" or "EW"."""
    text = cell.upper().replace("−", "-").replace(",", ".")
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
_ZONE = r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<zone_h>\d\d?)(?::?(?P<zone_m>\d\d))?)?"
_TIME = re.compile(
    r"(?P<date>\d{4}:\d{3}(?=[: ])|[^:]+?)(?:,? |[t_:])(?P<h>\d\d?):(?P<m>\d\d)"
    rf"(?::(?P<s>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap])?(?:\.?m\.?)?{_ZONE}"
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d):?(\d\d):?(\d\d)")
_NUMERIC_DATE = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?\d{4}")
_UNIX_RANGE = (3e8, 4e9)  # 1979 to 2096, which no count of days or milliseconds reaches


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


def moment(cell: str, order: str | None, marks: set[str]) -> float:
    """Read a date and time, or Unix seconds, as Unix seconds. Without a zone it is UTC."""
    form = _TIME.fullmatch(_COMPACT.sub(r"\1-\2-\3 \4:\5:\6", cell.lower()))
    if not form:
        try:
            if _UNIX_RANGE[0] < (seconds := number(cell, marks)) < _UNIX_RANGE[1]:
                return seconds
        except ValueError:
            pass
        raise ValueError(
            "is neither Unix seconds nor a date with a time in UTC. Write it like "
            "2026-01-31T14:05:00Z"
        )
    hour, minute, second = (
        int(form["h"]),
        int(form["m"]),
        float((form["s"] or "0").replace(",", ".")),
    )
    if hour > (12 if form["half"] else 23) or minute > 59 or second >= 61:
        raise ValueError("is no time of day. Correct it")
    if form["half"]:
        hour = hour % 12 + 12 * (form["half"] == "p")
    zone = 3600 * int(form["zone_h"] or 0) + 60 * int(form["zone_m"] or 0)
    zone = -zone if form["sign"] == "-" else zone
    return _midnight(form["date"], order) + 3600 * hour + 60 * minute + second - zone


def _midnight(text: str, order: str | None) -> float:
    words = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    words = [w for w in words if not re.fullmatch(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*", w)]
    shape = "".join(str(min(len(w), 9)) if w.isdigit() else "M" for w in words).replace("1", "2")
    if shape == "43":
        day = datetime(max(1, int(words[0])), 1, 1, tzinfo=UTC)
        if (later := day + timedelta(min(int(words[1]), 367) - 1)).year == day.year:
            return later.timestamp()
    known = {"422": "ymd", "4M2": "ymd", "2M4": "dmy", "M24": "mdy"}
    same_either_way = shape == "224" and int(words[0]) == int(words[1])
    order = known.get(shape) or order or ("dmy" if same_either_way else None)
    if shape not in (*known, "224", "222", "2M2", "M22"):
        raise ValueError("has no date that can be read. Write it like 2026-01-31")
    if order is None:
        raise ValueError('has an ambiguous date. Set tables.date_order to "dmy", "mdy" or "ymd"')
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
