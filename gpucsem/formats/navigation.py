"""The antenna's navigation, from a table."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gpucsem.formats import places
from gpucsem.formats.antenna_ends import END_COLUMNS, has_ends, read_ends
from gpucsem.formats.calendars import TIME_COLUMNS, TIME_KEYS, read_row_times
from gpucsem.formats.columns import OWNED, Column, Names, TableRules
from gpucsem.formats.places import PLACE_COLUMNS, read_places
from gpucsem.formats.sheets import Sheet, pass_over, read_sheets
from gpucsem.formats.table import MAX_BYTES, Table, TableOptions
from gpucsem.formats.units import AMPERES, DEGREES
from gpucsem.location import Location
from gpucsem.screening import Screening
from gpucsem.screening import readers_log as log
from gpucsem.screening.accounts import listed
from gpucsem.screening.fixes import PLACEHOLDERS
from gpucsem.screening.track import screen_navigation
from gpucsem.spelling import counted

__all__ = ["PLACE_COLUMNS", "Navigation", "read_fixes", "read_navigation", "read_places"]


COLUMNS = {
    **TIME_COLUMNS,
    **PLACE_COLUMNS,
    **END_COLUMNS,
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
_CURRENT_WORDS = ("current", "amp", "amps", "amperes", "amplitude", "moment")
_SAME_MIDDLE = 30.0  # m, between a position and the middle of the ends; a ship is far beyond that
_PAUSE = 120.0  # s, within which a sheet goes on with the tow of the one before
_SHARED_SECONDS = 60.0  # that two sheets may have in common, where one goes on from the other


@dataclass(frozen=True)
class Navigation:
    """Fixes, with each one's tow ("" if the table names none) and its line in the file.

    Attributes
    ----------
    lost : dict
        For a column with cells that could not be read, why, at each fix; else "".
    length : array or None
        Between the antenna's ends at each fix, in m, where the table gives them.
    tows_are_sheets : bool
        Whether the tows have only the names of the sheets that they begin on.
    """

    fixes: dict[str, np.ndarray]
    tows: np.ndarray
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    lost: dict[str, np.ndarray] = field(default_factory=dict)
    length: np.ndarray | None = None
    tows_are_sheets: bool = False

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last Unix time, but for a few strays."""
        time = self.fixes["time"][np.isfinite(self.fixes["time"])]
        strays = len(time) // 1000
        return tuple(np.sort(time)[[strays, -1 - strays]]) if len(time) else (np.nan, np.nan)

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
        lost = {key: causes[chosen] for key, causes in self.lost.items()}
        length = None if self.length is None else self.length[chosen]
        return Navigation(fixes, self.tows[chosen], self.lines[chosen], lost, length)


def read_fixes(
    file: Location, crs: str | None, options: TableOptions, rules: TableRules | None = None
) -> Navigation:
    """Read a table's rows as they are, with NaN for blanks. An all-blank column is left out.

    The sheets of a workbook are joined, if they follow one another in time.
    """
    rules = rules or TableRules()
    names = Names(COLUMNS, rules, _OWNERS)
    best, *others = read_sheets(file, names, options.encoding, MAX_BYTES, rules.sheet, TIME_KEYS)

    def opened(sheet: Sheet, rules: TableRules) -> Navigation:
        table = Table(
            file, COLUMNS, options, rules=rules, owners=_OWNERS, drops_garbled=True, sheet=sheet
        )
        return _fixes_of(table, crs)

    parts, rivals = {best.name: opened(best, rules)}, []
    for sheet in others:
        trial = Screening(quiet=True)
        with trial.listening(), trial.attempt():
            part = opened(sheet, replace(rules, readings=[]))
        if trial.refusals:
            log.warning('%s: left out the sheet "%s". %s', file, sheet.name, trial.refusals[0])
        elif sheet.is_intended or not all(_follows(part, other) for other in parts.values()):
            rivals.append(sheet)
        else:
            parts[sheet.name] = opened(sheet, rules)
    pass_over(file, best, rivals)
    if len(parts) == 1:
        return parts[best.name]
    joined = _joined(dict(sorted(parts.items(), key=lambda part: part[1].span)))
    tows = listed(filter(None, joined.tow_rows))
    log.info("%s: joined the sheets %s, which hold the tows %s.", file, listed(parts), tows)
    return joined


def _follows(part: Navigation, other: Navigation) -> bool:
    """Tell whether two sheets are of other times, and have the same needed columns."""
    (first, last), (other_first, other_last) = part.span, other.span
    shared = min(last, other_last) - max(first, other_first)
    shorter = min(last - first, other_last - other_first)
    is_alike = all((key in part.fixes) == (key in other.fixes) for key in ("depth", "heading"))
    return is_alike and shared <= min(_SHARED_SECONDS, shorter / 10)


def _joined(parts: dict[str, Navigation]) -> Navigation:
    """Join sheets in order of time. One that names no tow is a tow, unless it goes on with one."""
    tows: list[np.ndarray] = []
    end = -np.inf
    for name, part in parts.items():
        goes_on = part.span[0] - end < _PAUSE
        is_named = any(part.tows)
        tow = tows[-1][-1] if goes_on else name
        tows.append(part.tows if is_named else np.full(len(part.tows), tow, object))
        end = part.span[1]

    def columns(of: str, missing: object) -> dict[str, np.ndarray]:
        each = [(getattr(part, of), np.full(len(part.tows), missing)) for part in parts.values()]
        keys = dict.fromkeys(key for own, _ in each for key in own)
        return {key: np.concatenate([own.get(key, blank) for own, blank in each]) for key in keys}

    lengths = [
        np.full(len(p.tows), np.nan) if p.length is None else p.length for p in parts.values()
    ]
    return Navigation(
        columns("fixes", np.nan),
        np.concatenate(tows),
        np.concatenate([part.lines for part in parts.values()]),
        columns("lost", ""),
        np.concatenate(lengths),
        tows_are_sheets=not any(any(part.tows) for part in parts.values()),
    )


def _fixes_of(table: Table, crs: str | None) -> Navigation:
    time = read_row_times(table)
    ends = read_ends(table, crs) if has_ends(table) else None
    if ends and "easting" not in table and "latitude" not in table:
        easting, northing = ends.easting, ends.northing
    else:
        easting, northing = places.read_positions(table, crs)
    fixes = {"time": time, "easting": easting, "northing": northing}
    optional = {
        "depth": places.read_depth(table),
        "heading": places.read_heading(table, easting, northing, crs),
        **{key: table.numbers(key, PLACEHOLDERS) for key in ("amplitude", "dip") if key in table},
    }
    if ends:
        stated = {key for key, values in optional.items() if not np.isnan(values).all()}
        if _is_elsewhere(table, np.hypot(easting - ends.easting, northing - ends.northing)):
            fixes |= {"easting": ends.easting, "northing": ends.northing}
            stated.discard("heading")
        optional |= {k: getattr(ends, k) for k in ("depth", "heading", "dip") if k not in stated}
    if "altitude" in table or "water_depth" in table:
        optional["altitude"] = _altitude(table, optional["depth"])
    tows = _tow_names(table)
    places.warn_of_rivals(table)
    table.account(() if "amplitude" in table else _CURRENT_WORDS)
    fixes |= {key: values for key, values in optional.items() if not np.isnan(values).all()}
    lost = {key.rpartition("_")[2]: causes for key, causes in table.lost.items()}
    return Navigation(fixes, tows, table.lines, lost, ends.length if ends else None)


def _is_elsewhere(table: Table, apart: np.ndarray) -> bool:
    """Tell whether a plain position is not the antenna's, from its m to the ends' middle."""
    distance = float(np.median(apart[np.isfinite(apart)])) if np.isfinite(apart).any() else 0.0
    if distance < _SAME_MIDDLE:
        return False
    key = "easting" if "easting" in table else "latitude"
    takes_ends = table.header.matches[key].rank > OWNED
    log.warning(
        '%s: "%s" lies %.0f m from the middle of the antenna\'s head and tail. Took %s. To choose, '
        'write %s = "TITLE" under [columns], or take the column out.',
        *(table.label, table.header.title(key), distance),
        *("that middle" if takes_ends else "the column", key),
    )
    return takes_ends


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
        log.info("%s: each tow runs from the line that names it to the next.", table.label)
        return np.where((names == "") & (after > 0), before, names)
    names = np.where((before == later) & (after > 0) & (after < len(named)), before, names)
    blank = np.flatnonzero(names == "")
    if len(blank):
        log.warning(
            "%s: left out %s whose cell for the tow is empty, on %s.",
            table.label,
            counted(len(blank), "fix"),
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
