"""A row's time, from one column or from several: a date, a day of the year, hours and minutes."""

import numpy as np

from gpucsem.errors import InputError
from gpucsem.formats.columns import Column
from gpucsem.formats.table import Table
from gpucsem.formats.time_cells import DAY, EXCEL_ORIGIN, are_excel_days
from gpucsem.formats.units import UTC, unit_key
from gpucsem.screening import readers_log as log

TIME_COLUMNS = {
    "time": Column(
        UTC,
        ["timestamp", "datetime", "utc", "utc_time", "unix_time"],
        ["epoch", "unix_ms", "hhmmss", "gmt", "fix_time", "posix_time", "time_of_day"],
    ),
    "date": Column(UTC, loose=["utc_date", "yyyymmdd"]),
    "year": Column({}, ["yr", "yyyy"], ["yy"]),
    "day_of_year": Column({}, ["jday", "julian_day", "doy", "yday", "year_day"], ["jd", "ddd"]),
    "month": Column({}, loose=["mon", "mo"]),
    "day": Column({}, loose=["dd"]),
    "hour": Column({}, ["hours"], ["hr", "hh"]),
    "minute": Column({}, ["minutes"], ["min"]),
    "second": Column({}, ["seconds"], ["sec", "ss"]),
}
TIME_KEYS = ("time", "hour", "day_of_year")
"""A table of times has one of these."""


def read_row_times(table: Table) -> np.ndarray:
    """Return each row's Unix seconds."""
    has_date = "time" in table and table.first_cell("time").find(":") > len("hh")
    if not has_date:
        _complete_date(table)
        _complete_clock(table)
    table.require("time")
    return table.times("time", dates="date")


def _complete_date(table: Table) -> None:
    if "date" in table:
        days = table.counts("date")
        if days is not None and not table.rule("time").format and are_excel_days(days):
            log.info("%s: took its dates for Excel's numbers of days.", table.label)
            table.derive("date", _iso(DAY * np.floor(days) + EXCEL_ORIGIN, "D"))
        return
    day_key = "day_of_year" if "day_of_year" in table else "day"
    if "year" not in table or day_key not in table or table.rule("time").date:
        return
    year, day = table.numbers("year"), table.numbers(day_key)
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    by_month = day_key == "day" and "month" in table
    month = table.numbers("month") if by_month else np.ones(len(table))
    is_possible = (year >= 1970) & (year < 2100) & (month >= 1) & (month <= 12) & (day < 367)
    months = np.where(is_possible, 12 * (year - 1970) + month - 1, 0).astype("datetime64[M]")
    first, after = (
        (months + n).astype("datetime64[s]").astype(float) for n in (0, 1 if by_month else 12)
    )
    seconds = first + DAY * (day - 1)
    is_possible &= (seconds >= first) & (seconds < after)
    table.refuse(~is_possible & np.isfinite(year + month + day), "the year and day are no date")
    seconds[~is_possible] = np.nan
    if "time" in table or "hour" in table:
        table.derive("date", _iso(seconds, "D"))
    else:
        log.info("%s: took day 1.0 for the midnight that begins 1 January.", table.label)
        table.derive("time", _iso(seconds, "us"))


def _complete_clock(table: Table) -> None:
    """Turn numbers that can only be times of day into cells such as 14:05:00."""
    if "date" not in table and not table.rule("time").date:
        has_day = "day" in table or "day_of_year" in table
        if has_day and "time" in table and ":" in table.first_cell("time")[:3]:
            raise InputError(
                f"{table.label} has a day but no year. Add the column year, or give the first "
                "row's day under [columns], as time = {date = 2026-01-31}."
            )
        return
    unit = table.units.get("time", "")
    if "time" not in table and "hour" in table:
        table.require("minute", "second")
        seconds = 3600 * table.numbers("hour") + 60 * table.numbers("minute")
        seconds += table.numbers("second")
        unit = table.units["hour"] if unit_key(table.units["hour"]) not in ("h", "hh") else ""
    elif (counts := table.counts("time")) is None or table.rule("time").format:
        return
    elif unit_key(unit) in ("s", "sec", "seconds") and not (counts > DAY).any():
        seconds = counts
    elif not (counts >= 1).any():
        log.info("%s: took its times for fractions of a day.", table.label)
        seconds = (DAY * counts).round(3)
    else:
        return
    table.refuse((seconds < 0) | (seconds >= DAY), "the time is no time of day")
    table.derive("time", np.strings.rpartition(_iso(seconds, "us"), b"T")[2], unit)


def _iso(seconds: np.ndarray, precision: str) -> np.ndarray:
    """Write Unix seconds as bytes, and NaN as nothing."""
    stamps = np.round(1e6 * np.nan_to_num(seconds)).astype("datetime64[us]")
    return np.where(np.isnan(seconds), b"", stamps.astype(f"datetime64[{precision}]").astype("S26"))
