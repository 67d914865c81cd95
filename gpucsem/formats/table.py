"""Tables as people save them: find the header, the separator and each column's unit."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from gpucsem.config import Choice, Section
from gpucsem.errors import InputError
from gpucsem.formats import cells, margins, rows, time_cells
from gpucsem.formats.columns import OWNED, Column, ColumnRule, Header, Names, TableRules, name_key
from gpucsem.formats.readings import ColumnReading, TableReading
from gpucsem.formats.remarks import OWNER, as_remarks, tell_of_remarks
from gpucsem.formats.sheets import Sheet, pass_over, read_sheets
from gpucsem.formats.units import AMPERES, DEGREES, METRES, SECONDS, UNITLESS, UTC, Units, unit_key
from gpucsem.location import Location
from gpucsem.progress import report_progress
from gpucsem.screening import readers_log as log
from gpucsem.screening.accounts import WEIGHTY_WORDS, Account, listed
from gpucsem.spelling import words_of
from gpucsem.timescale import iso_time

# The units and the columns' names are here too, for the programs that import them from here.
__all__ = [
    "AMPERES",
    "DEGREES",
    "MAX_BYTES",
    "METRES",
    "SECONDS",
    "UNITLESS",
    "UTC",
    "Column",
    "Table",
    "TableOptions",
    "Units",
    "name_key",
    "unit_key",
]


MAX_BYTES = 2**27
_PROGRESS_BYTES = 2**23
_NAMED_LINES = 5
_GARBLED_SHARE = 0.01
_MOST_REMARKS = 1000
_PLAIN_UNITS = {"", "m", "deg", "°", "a", "s", "utc"}
_DESCRIBING = {"unit", "units", "zone", "timezone", "datum", "crs", "epsg", "reference"}
"""Words in the title of a column whose cells may say how others are to be read."""
_NMEA = re.compile(r"nmea|d+mm\.?m*")


class TableOptions(Section):
    """What a table cannot always say of itself."""

    encoding: str | None = Field(default=None, description="Default: by its mark, or UTF-8.")
    decimal: Literal[".", ","] | None = None
    date_order: Choice[Literal["dmy", "mdy", "ymd"]] | None = None
    datum: str = Field(default="EPSG:4326", description="The CRS of latitudes and longitudes.")
    x_axis: Choice[Literal["east", "north"]] | None = Field(
        default=None, description="Where a column X points, in a CRS whose first axis is north."
    )


class Table:
    """The known columns of a text file or a workbook. Unreadable cells are refused by their lines.

    Parameters
    ----------
    positional
        The columns of a file that has numbers but no header.
    owners
        Words that mark a title as surely meant, as in "Antenna heading".
    drops_garbled
        Take a few unreadable cells among very many as blank, with a warning.
    sheet
        One from `read_sheets`. By default the best is taken, of those with an `essential` column.

    Attributes
    ----------
    label : str
        The file, with the sheet if it is a workbook.
    lost : dict
        For each column that has any, which cells are `cells.LOST`, as their text, and else "".
        They read as blank, so whoever has a default for a blank must `refuse_lost` first.
    remarks : list of str
        What stands above, among and below the rows.
    """

    def __init__(
        self,
        file: Location,
        columns: Mapping[str, Column],
        options: TableOptions | None = None,
        positional: Sequence[str] = (),
        max_bytes: int = MAX_BYTES,
        *,
        rules: TableRules | None = None,
        owners: Sequence[str] = (),
        drops_garbled: bool = False,
        sheet: Sheet | None = None,
        essential: Collection[str] = (),
    ) -> None:
        self.file = file
        self.columns = columns
        self.options = options or TableOptions()
        self.rules = rules = rules or TableRules()
        self.names = Names(columns, rules, owners)
        self.drops_garbled = drops_garbled
        if sheet is None:
            sheet, *rivals = read_sheets(
                file, self.names, self.options.encoding, max_bytes, rules.sheet, essential
            )
            pass_over(file, sheet, rivals)
        self.sheet, self.label = sheet, f"{file}#{sheet.name}" if sheet.name else str(file)
        head = margins.first_lines(sheet.data)
        rows.require_short(head, self.label)
        found = margins.find_titles(head, self.names, len(positional) == 1)
        self.has_header = bool(found.titles)
        if not self.has_header:
            found = margins.find_numbers(head, self.names, positional, self.label)
        self.header = Header(found.titles, self.names, self.label)
        self.ignored = self.header.ignored
        self.units = {key: match.unit for key, match in self.header.matches.items()}
        self.remarks = [*found.above, *sheet.comments]
        self._first_row: list[str] = []
        self._read_rows(sheet.data, found)
        self.units |= {k: r.unit for k, r in self.header.rules.items() if r.unit and k in self}
        self._described = {k for k in self.units if unit_key(self.units[k]) not in _PLAIN_UNITS}
        self._described |= {key for key, rule in self.header.rules.items() if rule.changes}
        of_place = filter(None, map(self.header.matches.get, ("easting", "latitude")))
        self._described |= {OWNER for match in of_place if match.rank <= OWNED}
        self.lost = self._take_lost()
        self._first_cells = {key: self.first_cell(key) for key in self.header.places}
        self.reading = self._reading()
        rules.readings.append(self.reading)

    def _read_rows(self, data: bytes, found: margins.Titles) -> None:
        places, offset = self.header.places, 0
        for _ in range(found.start):
            offset = data.find(b"\n", offset) + 1 or len(data)
        numeric = [at for key, at in places.items() if self.columns[key].units is not None]
        end, notes = margins.split_off_notes(
            data, offset, found.separator, len(found.titles), numeric
        )
        layout = rows.RowLayout(self.label, found.separator, found.titles, places, found.last_row)
        body = (data[:end], offset, found.start + 1, layout)
        self._parts = self._read_parts(*body, quickly=True)
        self._marks = self._decimal_marks(self._parts, found.separator)
        if {".", ","} <= self._marks and any(map(_is_plain, self._parts)):
            self._parts = self._read_parts(*body, quickly=False)
        self.lines = np.concatenate([part.lines for part in self._parts])
        if not len(self.lines):
            raise InputError(f"{self.label} has no rows under its header. Add them.")
        describing = [
            f"{title}: {cell}"
            for title, cell in zip(found.titles, self._first_row, strict=False)
            if title in self.ignored and _DESCRIBING.intersection(words_of(title))
        ]
        self.remarks = as_remarks([*self.remarks, *notes, *describing])

    def _take_lost(self) -> dict[str, np.ndarray]:
        lost: dict[str, np.ndarray] = {}
        start = 0
        for part in self._parts:
            for key, column in part.columns.items():
                for text in cells.LOST.keys() & set(column if column.dtype.hasobject else ()):
                    at = np.flatnonzero(column == text)
                    lost.setdefault(key, np.full(len(self), "", object))[start + at] = text
                    column[at] = ""
            start += len(part.lines)
        return lost

    def _reading(self) -> TableReading:
        header, roles = self.header, {at: key for key, at in self.header.places.items()}
        first = [*self._first_row, *[""] * len(header.titles)]
        columns = [
            ColumnReading(title or f"column {at + 1}", role, self._unit_of(role))
            for at, title in enumerate(header.titles)
            for role in [roles.get(at, "")]
        ]
        for column, cell in zip(columns, first, strict=False):
            column.cell = self._first_cells.get(column.role) or cell
        shared = {
            key: header.title(key)
            for key in header.rules.keys() - self.rules.own.keys()
            if key in self
        }
        kept = [own for own, title in zip(columns, header.titles, strict=True) if title or own.cell]
        kind, file = self.rules.kind, str(self.file)
        return TableReading(
            kind, file, self.sheet.name, len(self), kept, list(self.columns), shared
        )

    def _unit_of(self, key: str) -> str:
        """Return the unit that a column is taken to be in, whether or not the table says so."""
        known = self.columns[key].units if key else None
        usual = {"utc": "UTC", "a": "A"}.get(name := next(filter(None, known or ()), ""), name)
        return self.rule(key).zone or self.units.get(key) or usual

    def _record(self, key: str, values: Any, show: Callable[[Any], str] = "{:.10g}".format) -> Any:
        """Note that a column is used, and what its first value became. Return the values."""
        first = next((value for value in values if value == value and value != ""), None)
        for column in self.reading.columns:
            if column.role == key:
                column.value = "" if first is None else show(first)
        return values

    def swap_roles(self, first: str, second: str) -> None:
        """Note that two columns have turned out to be each other."""
        for column in self.reading.columns:
            column.role = {first: second, second: first}.get(column.role, column.role)

    def account(self, weighty: Collection[str] = ()) -> None:
        """Tell of all that has not been used. `weighty` words make an unknown title a warning."""
        self.header.tell_of_rules(self.names, self.label)
        for key, rule in self.rules.own.items():
            if key not in self and not rule.name and not self._is_derived(key):
                text = "%s has no column %s, so its rule under [columns.%s] does nothing."
                log.warning(text, self.label, key, self.rules.kind)
        used = {column.role for column in self.reading.columns if column.value is not None}
        used |= set(filter(self._is_derived, self.columns))
        rivals = {title for _, title in self.header.rivals}
        unknown = [c.title for c in self.reading.columns if not c.role and c.title not in rivals]
        absent = [key for key in self.columns if key not in self]
        words = {*WEIGHTY_WORDS, *weighty} - _DESCRIBING
        cure = 'If it is needed, name it under [columns], as KEY = "TITLE", or apply it first.'
        Account("columns", absent, (), words, cure).tell(self.label, unknown)
        if idle := [c.title for c in self.reading.columns if c.role and c.role not in used]:
            log.info("%s: had no use for the columns %s.", self.label, listed(idle))
        for key in used.intersection(self.lost):
            (at,) = np.nonzero(self.lost[key])
            problem = cells.LOST[self.lost[key][at[0]]]
            log.warning("%s, %s: %s %s.", self.label, self.name_lines(at), key, problem)
        tell_of_remarks(self.label, self.remarks, used, self._described)

    def refuse_lost(self, key: str, row: int | None = None) -> None:
        """Raise if a row's cell is `lost`, or if any of the column's is."""
        if key in self.lost:
            for at in np.flatnonzero(self.lost[key]) if row is None else [row]:
                if self.lost[key][at]:
                    raise self.error(int(at), f"{key} {cells.LOST[self.lost[key][at]]}")

    def first_cell(self, key: str) -> str:
        """Return the first cell of a column that is not blank."""
        for part in self._parts:
            for cell in _as_text(part.columns[key][:100]):
                if cell.lower() not in cells.BLANK:
                    return cell
        return ""

    def counts(self, key: str) -> np.ndarray | None:
        """Return a column of times as plain numbers, or None if it holds anything else."""
        if key not in self or not re.fullmatch(r"\d{1,6}([.,]\d*)?", self.first_cell(key)):
            return None
        texts = (cell for part in self._parts for cell in _as_text(part.columns[key]))
        try:
            return np.array([float(cell.replace(",", ".") or "nan") for cell in texts])
        except ValueError:
            return None

    def derive(self, key: str, values: np.ndarray, unit: str = "") -> None:
        """Add or replace a column of times, as bytes."""
        ends = np.cumsum([len(part.lines) for part in self._parts])
        for part, own in zip(self._parts, np.split(values, ends[:-1]), strict=True):
            part.columns[key] = own
        self.units[key] = unit

    def _is_derived(self, key: str) -> bool:
        return key in self and key not in self.header.places

    def __contains__(self, key: str) -> bool:
        return key in self.units

    def __len__(self) -> int:
        return len(self.lines)

    def rule(self, key: str) -> ColumnRule:
        return self.header.rules.get(key) or ColumnRule()

    def require(self, *keys: str) -> None:
        for key in self.lost.keys() & set(keys):
            if self.lost[key].all():
                self.refuse_lost(key)
        missing = [key for key in keys if key not in self]
        if missing:
            unknown = f" Not known: {', '.join(self.ignored):.200}." if self.ignored else ""
            raise InputError(
                f"{self.label} lacks the column {', '.join(missing)}. Add it, or give its title "
                f'in the logbook: {missing[0]} = "TITLE" under [columns].{unknown}'
            )

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.label}, line {self.lines[row]}: {problem}.")

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Raise for the first row that is wrong, and name the next ones too."""
        found = np.flatnonzero(wrong)
        if len(found):
            others = f". So it is on {self.name_lines(found[1:])}" if len(found) > 1 else ""
            raise self.error(int(found[0]), problem + others)

    def name_lines(self, found: np.ndarray) -> str:
        """List the lines of the first few of these rows."""
        listed = ", ".join(map(str, self.lines[found[:_NAMED_LINES]]))
        more = f" and {len(found) - _NAMED_LINES} more" if len(found) > _NAMED_LINES else ""
        return f"line{'s' * (len(found) > 1)} {listed}{more}"

    def text(self, key: str) -> list[str]:
        """Return a column's cells; empty ones if it is absent."""
        if key not in self:
            return [""] * len(self)
        values = np.concatenate([part.columns[key] for part in self._parts]).tolist()
        if any("\ufffd" in value for value in set(values)):
            self.refuse(
                np.array(["\ufffd" in value for value in values]),
                f'{key} is not UTF-8. Save it as UTF-8, or set tables.encoding, like "cp1252"',
            )
        if errors := {value for value in set(values) if cells.ERROR_VALUE.fullmatch(value)}:
            self.refuse(np.isin(values, list(errors)), f"{key} is an error value. Correct it")
        return self._record(key, values, str)

    def numbers(self, key: str, placeholders: Sequence[float] = ()) -> np.ndarray:
        """Return a column in SI units and degrees, with NaN where it is blank or absent.

        `placeholders` are returned as they are written, whatever the unit and the rule.
        """
        values = self._read(key, lambda cell: cells.number(cell, self._marks))
        rule = self.rule(key)
        converted = values * (self._factor(key) * rule.sign) + rule.shift
        return self._record(key, np.where(np.isin(values, placeholders), values, converted))

    def coordinates(self, key: str, hemispheres: str, nmea: bool = False) -> np.ndarray:
        """Return degrees, which the column may give with minutes and seconds, or as NMEA does."""
        factor = 1.0 if _NMEA.fullmatch(unit_key(self.units[key])) else self._factor(key)

        def from_plain(values: np.ndarray) -> np.ndarray:
            minutes = np.fmod(values, 100) * nmea
            degrees = (values - minutes) / 100 + minutes / 60 if nmea else values
            wrong = (np.abs(degrees) > (90 if hemispheres == "NS" else 360)) | (abs(minutes) > 60)
            return np.where(wrong, np.inf, degrees)

        values = self._read(key, lambda c: cells.coordinate(c, hemispheres, nmea), from_plain)
        if factor < 0 and re.search(f"(?i)[{hemispheres}]", self.first_cell(key)):
            factor = -factor  # each cell names its own
        elif factor < 0 and not (values > 0).any():
            log.warning(
                '%s: "%s" is negative, and is taken as %s too. If its title and its sign both '
                'count, write %s = {unit = "deg", sign = -1} under [columns].',
                *(self.label, self.header.title(key), hemispheres[1], key),
            )
            factor = -factor
        return self._record(key, values * (factor * self.rule(key).sign) + self.rule(key).shift)

    def is_nmea(self, key: str, hemispheres: str) -> bool:
        """Tell whether a column is in NMEA's ddmm.mm, by its unit or by most of its first cells."""
        if _NMEA.fullmatch(unit_key(self.units[key])):
            return True
        first = [cell for cell in self._parts[0].columns[key] if cell.lower() not in cells.BLANK]
        return 2 * sum(cells.is_nmea(cell.upper(), hemispheres) for cell in first) > len(first)

    def times(self, key: str, dates: str = "") -> np.ndarray:
        """Return Unix seconds. The column `dates` completes cells that hold only a time of day."""
        if key not in self:
            return np.full(len(self), np.nan)
        style = self._time_style(key, dates)
        rule = self.rule(key)
        by_day = rule.date is not None and dates not in self
        if not (by_day or dates in self or style.count or style.pattern) and key != "start_time":
            style = self._as_excel(key, style)  # whose digits may be too few for a start
        split: list[list[tuple[np.ndarray, ...]]] = []  # each part's `distinct_hours`
        for part in self._parts:
            if part.columns[key].dtype.kind == "f":
                split.append([])
                continue
            stamps = _as_bytes(part.columns[key])
            if dates in self or by_day:
                days = np.array(str(rule.date), "S") if by_day else _as_bytes(part.columns[dates])
                stamps = (
                    days + b" " + stamps if style.pattern else time_cells.with_dates(stamps, days)
                )
            whole: list[Any] = [(np.arange(len(stamps)), stamps, np.zeros(len(stamps)))]
            split.append(whole if style.pattern else list(time_cells.distinct_hours(stamps)))
        if by_day and style.pattern:
            style = replace(style, pattern=f"%Y-%m-%d {style.pattern}")
        style = replace(style, order=style.order or cells.date_order(self._dated_cells()))
        problems: dict[str, ValueError] = {}

        def read(cell: str) -> float:
            try:
                return np.nan if cell.lower() in cells.BLANK else style.read(cell, self._marks)
            except ValueError as error:
                problems.setdefault(cell, error)
                return np.inf

        found = []
        for part, split_part in zip(self._parts, split, strict=True):
            values = np.full(len(part.lines), np.nan)
            if not split_part:
                counts = part.columns[key]
                values = np.where(np.isnan(counts), np.nan, np.inf)
                values = np.fmin(values, cells.unix_count(counts))
            for at, stamps, seconds in split_part:
                values[at] = time_cells.read_runs(stamps, read) + seconds
            found.append(values)
        values = self._checked(key, np.concatenate(found), list(problems.values()))
        values = (time_cells.past_midnight(values) if by_day else values) + rule.shift
        self._record(dates, values, lambda seconds: iso_time(seconds)[:10])
        return self._record(key, values, iso_time)

    def _as_excel(self, key: str, style: time_cells.TimeStyle) -> time_cells.TimeStyle:
        days = self.counts(key)
        if days is None or not time_cells.are_excel_days(days) or (days == days.round()).all():
            return style
        log.info("%s: took %s for Excel's numbers of days.", self.label, key)
        return style.with_unit("excel")

    def _time_style(self, key: str, dates: str) -> time_cells.TimeStyle:
        style = time_cells.TimeStyle(self.options.date_order)
        for column in filter(self.__contains__, (dates, key)):
            try:
                style = style.with_unit(self.units[column])
            except ValueError:
                if not (self.rule(key).zone or self.rule(key).format):
                    raise InputError(
                        f"{self.label}: the unit {self.units[column]!r:.40} of {column} is not "
                        "known. Give "
                        f'its zone under [columns], like {key} = {{zone = "+02:00"}}, or use UTC.'
                    ) from None
        try:
            return style.with_rule(self.rule(key))
        except ValueError as error:
            raise InputError(
                f'The zone {error!s:.40} of {key} is not known. Give one like "+02:00" or '
                '"Europe/Oslo".'
            ) from None

    def _dated_cells(self) -> Iterator[str]:
        """Yield the beginnings of the cells of all columns of times, each run of them once."""
        for part in self._parts:
            for key, column in part.columns.items():
                if self.columns[key].units is UTC and column.dtype.kind != "f" and len(column):
                    days = _as_bytes(column).astype("S12")
                    is_new = np.append(True, days[1:] != days[:-1])
                    is_new &= np.strings.str_len(days) > 7
                    is_new &= ~np.isin(np.strings.find(days, b":"), (1, 2))  # a time of day
                    yield from (day.decode(errors="replace") for day in days[is_new])

    def _read(
        self,
        key: str,
        parse: Callable[[str], float],
        from_plain: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray:
        if key not in self:
            return np.full(len(self), np.nan)
        problems = []

        def read(cell: str) -> float:
            try:
                return np.nan if cell.lower() in cells.BLANK else parse(cell)
            except ValueError as error:
                problems.append(error)
                return np.inf

        found = [
            from_plain(values)
            if values.dtype.kind == "f"
            else np.array(list(map(read, values)), float)
            for values in (part.columns[key] for part in self._parts)
        ]
        return self._checked(key, np.concatenate(found), problems)

    def _checked(self, key: str, values: np.ndarray, problems: list[ValueError]) -> np.ndarray:
        """Refuse, or blank, the cells that could not be read, which are infinite in `values`."""
        garbled = np.isinf(values)
        if not garbled.any():
            return values
        first = int(garbled.argmax())
        cell = np.concatenate([part.columns[key].astype(object) for part in self._parts])[first]
        cell = cell.decode() if isinstance(cell, bytes) else str(cell)
        ambiguous = [error for error in problems if isinstance(error, cells.AmbiguousError)]
        if self.drops_garbled and garbled.mean() <= _GARBLED_SHARE and not ambiguous:
            lines = self.name_lines(np.flatnonzero(garbled))
            log.warning("%s, %s: %s cannot be read (%.40r).", self.label, lines, key, cell)
        else:
            problem = next(iter(ambiguous + problems), "is out of range. Correct it")
            self.refuse(garbled, f"{key} {cell!r:.60} {problem}")
        return np.where(garbled, np.nan, values)

    def _factor(self, key: str) -> float:
        known = self.columns[key].units
        unit = self.units.get(key, "")
        if not known:
            return 1.0  # the reader of this table interprets the unit itself
        if unit_key(unit) not in known or unit == "mHz":
            raise InputError(
                f"{self.label}: the unit {unit!r:.40} of {key} is not known. Convert the column to "
                f"{next((name for name in known if name), 'plain numbers')}, or give the unit that "
                f'it has under [columns], as {key} = {{unit = "..."}}.'
            )
        return known[unit_key(unit)]

    def _decimal_marks(self, parts: list[rows.Part], separator: str) -> set[str]:
        if self.options.decimal:
            return {self.options.decimal, "groups"}
        marks = cells.decimal_marks(
            {
                cell
                for part in parts
                for key, column in part.columns.items()
                if self.columns[key].units not in (None, UTC) and column.dtype.hasobject
                for cell in column
            }
        )
        return marks or ({".", ","} if separator == ";" else set())

    def _read_parts(
        self, data: bytes, offset: int, line: int, layout: rows.RowLayout, quickly: bool
    ) -> list[rows.Part]:
        """Read the first piece carefully, and each later one quickly if it is plain."""
        parts = list[rows.Part]()
        kinds = dict[str, str]()
        decimal = "."
        total = len(data) // _PROGRESS_BYTES
        for piece, end in rows.pieces(data, offset) if offset < len(data) else [(b"", offset)]:
            plain = rows.plain_part(piece, line, layout, kinds, decimal) if kinds else None
            parts.append(plain or self._careful_part(piece, line, layout, is_first=not parts))
            marks = self._decimal_marks(parts, layout.separator) if len(parts) == 1 else {".", ","}
            if quickly and not {".", ","} <= marks:
                kinds = {key: self._kind(key, column) for key, column in parts[0].columns.items()}
                decimal = "," if "," in marks else "."
            line += rows.count_lines(piece)
            done = end // _PROGRESS_BYTES
            if done > (end - len(piece)) // _PROGRESS_BYTES:
                report_progress("Read", f"{end >> 20} MiB of {self.file.name}", done, total)
        return parts

    def _kind(self, key: str, first_cells: np.ndarray) -> str:
        """Say how `rows.plain_part` is to read a column."""
        first = next((cell for cell in first_cells if cell.lower() not in cells.BLANK), "0")
        if self.columns[key].units is not UTC:
            is_plain = self.columns[key].units is not None and cells.NUMBER.fullmatch(first)
            return "number" if is_plain else "text"
        is_count = re.fullmatch(r"(\d{10}|\d{13})([.,]\d*)?", first) and not self.rule(key).format
        return "number" if is_count else "time"

    def _careful_part(
        self, piece: bytes, first_line: int, layout: rows.RowLayout, is_first: bool
    ) -> rows.Part:
        lines, kept = [], list[list[str]]()
        for line, row, is_comment in rows.careful_rows(piece, first_line, layout):
            is_whole = len(row) > max(layout.places.values(), default=0) and len(row) > is_comment
            if is_first and not kept and is_whole and self._take_units(row):
                continue
            if not is_comment:
                lines.append(line)
                kept.append(row)
            elif is_whole and layout.separator != " ":
                log.warning("%s, line %d: skipped as a comment.", self.label, line)
            elif len(self.remarks) < _MOST_REMARKS:
                self.remarks.append(" ".join(row))
        self._first_row = self._first_row or next(iter(kept), [])
        columns = {
            key: np.array([row[at] for row in kept], object) for key, at in layout.places.items()
        }
        return rows.Part(np.array(lines, np.int32), columns)

    def _take_units(self, row: list[str]) -> bool:
        """Take a second header line that holds units alone."""
        named = {key: row[at].strip("()[]") for key, at in self.header.places.items()}
        named = {  # a title in merged cells comes again beside the units
            key: unit
            for key, unit in named.items()
            if unit not in ("", "-") and not self.header.title(key).strip(")]").endswith(unit)
        }
        numeric = [key for key in named if self.columns[key].units is not None]
        if any(
            re.search(r"\d", re.sub(r"(?i)(utc|gmt) ?[-+][\d:]+", "", named[k])) for k in numeric
        ):
            return False
        if not any(
            unit_key(named[key]) in (self.columns[key].units or ()) or "hh" in named[key].lower()
            for key in numeric
        ):
            return False
        self.units |= named
        return True


def _as_text(column: np.ndarray) -> Iterator[str]:
    for cell in column.tolist():
        yield cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def _is_plain(part: rows.Part) -> bool:
    return any(not column.dtype.hasobject for column in part.columns.values())


def _as_bytes(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "S":
        return column
    return np.array([cell.encode() for cell in column.tolist()], "S")
