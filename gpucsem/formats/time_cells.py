"""Columns of times: their zone, their pattern, and a million of them at once."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from gpucsem.formats import cells, units
from gpucsem.formats.columns import ColumnRule

DAY = 86400.0
EXCEL_ORIGIN = -25569 * DAY  # 30 December 1899
_COUNTS = {"ms": 1e-3, "unixms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_COUNTS |= dict.fromkeys(["sec", "seconds", "unixs", "epoch"], 1.0)
_EXCEL_UNITS = ("excel", "exceldays", "serial")
_EXCEL_RANGE = (29221, 54789)  # 1980 to 2049, beyond which lie modified Julian dates
_LONGEST_CRUISE = 366  # days
_PATTERN = re.compile(r"(?=.*(?:yy|dd|hh))(?:[ymdhsfjtz]|[-/.:, _])+")
_MINUTES_ON = re.compile(rb":(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?![\d:])")
_ZERO = ord("0")


@dataclass(frozen=True)
class TimeStyle:
    """How to read one column of times.

    Attributes
    ----------
    order : "dmy", "mdy", "ymd" or None
    zone : float or ZoneInfo
        Of the times that name none: the seconds ahead of UTC, or a place's civil time.
    pattern : str, optional
        For `datetime.strptime`.
    count : (float, float), optional
        If the cells are counts, the seconds in one and the Unix time of 0.
    """

    order: str | None = None
    zone: float | ZoneInfo = 0.0
    pattern: str | None = None
    count: tuple[float, float] | None = None

    def with_unit(self, unit: str) -> "TimeStyle":
        """Take up what a header says, such as "UTC+2" or "dd/mm/yyyy". Raises ValueError."""
        key = units.unit_key(unit)
        if key in units.UTC or key in _COUNTS:
            return self  # the size of a Unix count tells its unit
        if key in _EXCEL_UNITS:
            return replace(self, count=(DAY, EXCEL_ORIGIN))
        since = re.fullmatch(r"(?i)(s|seconds|minutes|hours|days) since (.+)", unit.strip())
        if since:
            size = {"s": 1.0, "m": 60.0, "h": 3600.0, "d": DAY}[since[1][0].lower()]
            origin = since[2] if ":" in since[2] else f"{since[2]} 00:00"
            return replace(self, count=(size, cells.moment(origin, self.order, set())))
        rest, zone = re.fullmatch(r"(.*?),?((?:utc|gmt).*)?", key).groups("")  # type: ignore[union-attr]
        offset = cells.zone_offset(zone or rest)
        style = self if offset is None else replace(self, zone=offset)
        if not rest or (offset is not None and not zone):
            if offset is None:
                raise ValueError(unit)
            return style
        if not _PATTERN.fullmatch(rest) or (zone and offset is None):
            raise ValueError(unit)
        order = "".join(dict.fromkeys(re.sub("[^dmy]", "", rest.partition("h")[0])))
        return replace(style, order=style.order or order) if len(order) == 3 else style

    def with_rule(self, rule: ColumnRule) -> "TimeStyle":
        """Take up the user's zone and format. Raises ValueError for an unknown zone."""
        style = replace(self, pattern=rule.format)
        if rule.zone is None:
            return style
        offset = cells.zone_offset(rule.zone)
        if offset is not None:
            return replace(style, zone=offset)
        try:
            return replace(style, zone=ZoneInfo(rule.zone))
        except (ZoneInfoNotFoundError, OSError):
            raise ValueError(rule.zone) from None

    def to_utc(self, local: float) -> float:
        if not isinstance(self.zone, ZoneInfo):
            return local - self.zone
        wall = datetime.fromtimestamp(local, UTC).replace(tzinfo=self.zone)
        if wall.utcoffset() != wall.replace(fold=1).utcoffset():
            raise cells.AmbiguousError("falls in the hour when the clocks change. Give it in UTC")
        return wall.timestamp()

    def read(self, cell: str, marks: set[str]) -> float:
        """Return a cell's Unix seconds. Raises ValueError."""
        if self.count:
            return self.to_utc(self.count[1] + self.count[0] * cells.number(cell, marks))
        if not self.pattern:
            return cells.moment(cell, self.order, marks, self.to_utc)
        try:
            found = datetime.strptime(cell, self.pattern)
        except ValueError:
            raise ValueError(f"does not have the format {self.pattern!r:.60}. Correct it") from None
        if found.tzinfo:
            return found.timestamp()
        return self.to_utc(found.replace(tzinfo=UTC).timestamp())


def are_excel_days(counts: np.ndarray) -> bool:
    """Tell whether the numbers of a column are a cruise's days, as Excel counts them."""
    known = counts[np.isfinite(counts)]
    first, last = _EXCEL_RANGE
    return bool(known.size and first <= known.min() < last and np.ptp(known) < _LONGEST_CRUISE)


def with_dates(times: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Put a date before each cell that has only a time of day, as 14:05:00 or 140500.

    All three are arrays of bytes.
    """
    whole, point, fraction = np.strings.partition(np.strings.replace(times, b",", b"."), b".")
    is_packed = np.strings.isdigit(whole) & (np.strings.str_len(whole) <= 6)
    if is_packed.any():  # a spreadsheet drops the leading zeros
        digits = np.strings.zfill(whole, 6).astype("S6").view("S2").reshape(-1, 3).T
        clock = digits[0] + b":" + digits[1] + b":" + digits[2] + point + fraction
        times = np.where(is_packed, clock, times)
    is_clock = np.isin(np.strings.find(times, b":"), (1, 2))
    dates = np.strings.replace(dates, b"T00:00:00", b"")  # as spreadsheets give them
    return np.where(is_clock, dates + b" " + times, times)


def past_midnight(seconds: np.ndarray) -> np.ndarray:
    """Move times of day, all given one date, on by a day wherever they start again."""
    known = np.flatnonzero(np.isfinite(seconds))
    moved = seconds.copy()
    moved[known] = np.unwrap(seconds[known], period=DAY, discont=DAY / 2)
    return moved


def distinct_hours(stamps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Take the minutes and seconds out of times, which leaves few different cells to be parsed.

    `stamps` are bytes. Yields rows, their cells with zeros for those digits, and the seconds that
    the digits stood for. The last to come are the rows in which none were found.
    """
    left = np.flatnonzero(stamps != b"")
    for _ in range(12):  # layouts, as unpadded hours and fractions give several
        form = _MINUTES_ON.search(stamps[left[0]]) if left.size else None
        if not form:
            break
        pending = stamps[left]
        codes = pending.view(np.uint8).reshape(len(pending), -1)
        span = codes[:, form.start() : form.end() + 1]
        is_digit = (span >= _ZERO) & (span <= _ZERO + 9)
        alike: Any = np.where(is_digit[0], is_digit, span == span[0]).all(axis=1)
        seconds = np.zeros(len(pending))
        for group, first_size in ((1, 600.0), (2, 10.0), (3, 0.1)):
            for place, at in enumerate(range(*form.span(group))):
                digit = codes[:, at] - _ZERO
                alike &= (digit < 6) | (place > 0) | (group == 3)
                seconds += digit * (first_size / 10**place)
                codes[:, at] = _ZERO
        if not alike[0]:
            break
        yield left[alike], pending[alike], seconds[alike]
        left = left[~alike]
    yield left, stamps[left], np.zeros(len(left))


def read_runs(stamps: np.ndarray, read: Callable[[str], float]) -> np.ndarray:
    """Apply `read` once to each run of equal cells."""
    is_new = np.append(True, stamps[1:] != stamps[:-1])[: len(stamps)]
    values = np.array([read(cell.decode(errors="replace")) for cell in stamps[is_new]], float)
    return values[np.cumsum(is_new) - 1]
