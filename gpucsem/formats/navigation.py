"""The antenna's navigation, from a table."""

import logging
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpucsem.formats import places
from gpucsem.formats.columns import Column, TableRules
from gpucsem.formats.places import PLACE_COLUMNS, read_places
from gpucsem.formats.table import Table, TableOptions
from gpucsem.formats.units import AMPERES, DEGREES, UTC
from gpucsem.location import Location
from gpucsem.screening import Screening
from gpucsem.screening.fixes import PLACEHOLDERS
from gpucsem.screening.track import screen_navigation

__all__ = ["PLACE_COLUMNS", "Navigation", "read_fixes", "read_navigation", "read_places"]

log = logging.getLogger(__name__)

COLUMNS = {
    "time": Column(
        UTC,
        ["timestamp", "datetime", "utc", "utc_time", "unix_time"],
        ["epoch", "unix_ms", "hhmmss", "gmt", "fix_time", "posix_time", "time_of_day"],
    ),
    **PLACE_COLUMNS,
    "date": Column(UTC, loose=["utc_date", "yyyymmdd"]),
    "tow": Column(
        aliases=["line", "tow_id", "line_id"],
        loose=[
            *("line_name", "line_no", "line_number", "line_nr", "sail_line", "survey_line"),
            *("tow_name", "tow_no", "tow_number", "tow_line", "towline_name", "profile"),
        ],
    ),
    "amplitude": Column(AMPERES, ["current"], ["peak_current", "amps"]),
    "dip": Column(DEGREES),
}
_OWNERS = ("antenna", "ant", "tx", "source", "src", "transmitter", "dipole", "midpoint")


@dataclass(frozen=True)
class Navigation:
    """Fixes, with each one's tow ("" if the table names none) and its line in the file."""

    fixes: dict[str, np.ndarray]
    tows: np.ndarray
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @cached_property
    def tow_rows(self) -> dict[str, np.ndarray]:
        """The rows of each tow, in order of their names."""
        starts = np.flatnonzero(np.append(True, self.tows[1:] != self.tows[:-1]))
        names, of_run = np.unique(self.tows[starts], return_inverse=True)
        of_row = np.repeat(of_run, np.diff(starts, append=len(self.tows)))
        rows = np.split(np.argsort(of_row, kind="stable"), np.cumsum(np.bincount(of_row))[:-1])
        return dict(zip(names.tolist(), rows, strict=True))

    def rows(self, chosen: np.ndarray) -> "Navigation":
        fixes = {key: values[chosen] for key, values in self.fixes.items()}
        return Navigation(fixes, self.tows[chosen], self.lines[chosen])


def read_fixes(
    file: Location, crs: str | None, options: TableOptions, rules: TableRules | None = None
) -> Navigation:
    """Read a table's rows as they are, with NaN for blanks. An all-blank column is left out."""
    table = Table(file, COLUMNS, options, rules=rules, owners=_OWNERS, drops_garbled=True)
    table.require("time")
    if table.ignored:
        log.info("%s: ignored the columns %s.", file, ", ".join(table.ignored))
    easting, northing = places.read_positions(table, crs)
    fixes = {"time": table.times("time", dates="date"), "easting": easting, "northing": northing}
    optional = {
        "depth": places.read_depth(table),
        "heading": places.read_heading(table, easting, northing, crs),
        **{key: table.numbers(key, PLACEHOLDERS) for key in ("amplitude", "dip") if key in table},
    }
    if "altitude" in table or "water_depth" in table:
        optional["altitude"] = _altitude(table, optional["depth"])
    places.warn_of_rivals(table)
    fixes |= {key: values for key, values in optional.items() if not np.isnan(values).all()}
    return Navigation(fixes, _tow_names(table), table.lines)


def _altitude(table: Table, depth: np.ndarray) -> np.ndarray:
    """Return heights above the seabed, in m."""
    key = "altitude" if "altitude" in table else "water_depth"
    values = table.numbers(key, PLACEHOLDERS)
    values[np.isin(values, (0, *PLACEHOLDERS))] = np.nan
    return values if key == "altitude" else np.abs(values) - depth


def _tow_names(table: Table) -> np.ndarray:
    """Return each row's tow. A blank between two rows of one tow is of that tow."""
    names = np.array(table.text("tow"), object)
    named = np.flatnonzero(names != "")
    if len(named) in (0, len(names)):
        return names
    after = np.searchsorted(named, np.arange(len(names)))
    before = names[named[np.maximum(after - 1, 0)]]
    later = names[named[after % len(named)]]
    if len(set(names[named])) == len(named):  # as merged cells give them: only where each begins
        log.info("%s: each tow runs from the line that names it to the next.", table.file)
        return np.where((names == "") & (after > 0), before, names)
    names = np.where((before == later) & (after > 0) & (after < len(named)), before, names)
    blank = np.flatnonzero(names == "")
    if len(blank):
        log.warning(
            "%s: left out %d fixes whose cell for the tow is empty, on %s.",
            table.file,
            len(blank),
            table.name_lines(blank),
        )
    return names


def read_navigation(file: Location, crs: str | None, options: TableOptions) -> Navigation:
    """Return the fixes of a table that pass screening, by tow and in order of time."""
    table = read_fixes(file, crs, options)
    screening = Screening()
    kept = []
    for rows in table.tow_rows.values():
        tow_rows = table.rows(rows)
        kept.append(
            rows[screen_navigation(tow_rows.fixes, str(file), screening, tow_rows.lines).rows]
        )
    screening.conclude()
    return table.rows(np.concatenate(kept))
