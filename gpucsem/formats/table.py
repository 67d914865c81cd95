"""Delimited text as people save it: find the header, the separator and each column's unit."""

import csv
import logging
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from pydantic import Field

from gpucsem.config import Choice, Section
from gpucsem.errors import InputError
from gpucsem.formats import cells
from gpucsem.location import Location
from gpucsem.text import decode

log = logging.getLogger(__name__)

MAX_BYTES = 2**27
_MAX_LINE, _MAX_CELL = 2**14, 1000
_TITLE_LINES = 200
_SEPARATORS = ("\t", ";", ",", "|", " ")

Units = Mapping[str, float]
"""The units that a header may name, as `unit_key`s, with their size. "" is for none."""

UNITLESS: Units = {"": 1}
METRES: Units = dict.fromkeys(["", "m", "metre", "metres", "meter", "meters"], 1.0) | {
    "km": 1e3, "ft": 0.3048, "feet": 0.3048,
}  # fmt: skip
DEGREES: Units = dict.fromkeys(
    ["", "deg", "degree", "degrees", "°", "o", "\ufffd"], 1.0
) | dict.fromkeys(["rad", "radian", "radians"], 180 / math.pi)
SECONDS: Units = {"": 1, "s": 1, "sec": 1, "seconds": 1, "ms": 1e-3}
AMPERES: Units = {"": 1, "a": 1, "amp": 1, "amps": 1, "ka": 1e3}
UTC: Units = dict.fromkeys(["", "utc", "gmt", "z", "s", "unix", "iso"], 1.0)


class TableOptions(Section):
    """What a table cannot always say of itself."""

    encoding: str | None = Field(default=None, description="Default: by its mark, or UTF-8.")
    decimal: Literal[".", ","] | None = None
    date_order: Choice[Literal["dmy", "mdy", "ymd"]] | None = None
    datum: str = Field(default="EPSG:4326", description="The CRS of latitudes and longitudes.")


@dataclass(frozen=True)
class Column:
    """A column that a table may have. Without `units` it holds text."""

    units: Units | None = None
    aliases: Sequence[str] = field(default=())


def name_key(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


def unit_key(text: str) -> str:
    return re.sub(r"[\s()\[\]*·]", "", text.lower())


class Table:
    """The known columns of a file. A cell that cannot be read is refused with its line.

    `positional` names the columns of a file that has numbers but no header.
    """

    def __init__(
        self, file: Location, columns: Mapping[str, Column], options: TableOptions | None = None,
        positional: Sequence[str] = (), max_bytes: int = MAX_BYTES,
    ) -> None:  # fmt: skip
        self.file, self.columns, self.options = file, columns, options or TableOptions()
        names = {a: key for key, c in columns.items() for a in (*c.aliases, key)}
        self._spellings = {name.replace("_", ""): key for name, key in names.items()}
        text = decode(file.read_file(max_bytes), str(file), self.options.encoding)
        lines = text.split("\n")
        if max(map(len, lines)) > _MAX_LINE:
            raise InputError(f"{file} has a line of over {_MAX_LINE} characters. Is it a table?")
        self.units: dict[str, str] = {}
        self.ignored: list[str] = []
        self.lines: list[int] = []
        separator, start, header = self._find_header(lines[:_TITLE_LINES], len(positional) == 1)
        self.has_header = bool(header)
        if not header:
            separator, start = self._find_numbers(lines[:_TITLE_LINES], len(positional))
            header = list(positional)
        places = self._place_columns(header)
        self._cells: dict[str, list[str]] = {key: [] for key in places}
        for line, row in self._rows(lines, start, separator, header):
            if not self.lines and self._take_units({key: row[at] for key, at in places.items()}):
                continue
            self.lines.append(line)
            for key, at in places.items():
                self._cells[key].append(row[at])
        if not self.lines:
            raise InputError(f"{file} has no rows under its header. Add them.")
        self._marks = self._decimal_marks(separator)

    def __contains__(self, key: str) -> bool:
        return key in self._cells

    def __len__(self) -> int:
        return len(self.lines)

    def require(self, *keys: str) -> None:
        if missing := [key for key in keys if key not in self]:
            unknown = f" Not known: {', '.join(self.ignored):.200}." if self.ignored else ""
            raise InputError(f"{self.file} lacks the column {', '.join(missing)}. Add it.{unknown}")

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.file}, line {self.lines[row]}: {problem}.")

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Raise for the first row that is wrong."""
        if wrong.any():
            raise self.error(int(wrong.argmax()), problem)

    def text(self, key: str) -> list[str]:
        """Return a column's cells; empty ones if it is absent."""
        values = self._cells.get(key, [""] * len(self))
        self.refuse(
            np.array(["\ufffd" in value for value in values]),
            f'{key} is not UTF-8. Save the file as UTF-8, or set tables.encoding, like "cp1252"',
        )
        return values

    def numbers(self, key: str) -> np.ndarray:
        """Return a column in SI units and degrees, with NaN where it is blank or absent."""
        return self._read(key, lambda cell: cells.number(cell, self._marks)) * self._factor(key)

    def coordinates(self, key: str, hemispheres: str) -> np.ndarray:
        return self._read(key, lambda cell: cells.coordinate(cell, hemispheres)) * self._factor(key)

    def times(self, key: str, dates: str = "") -> np.ndarray:
        """Return Unix seconds. The column `dates` completes cells that hold only a time of day."""
        self._factor(key)
        if dates in self:
            pairs = zip(self._cells.pop(dates), self._cells[key], strict=True)
            self._cells[key] = [f"{d} {t}" if re.match(r"\d\d?:", t) else t for d, t in pairs]
        dated = (
            c for name, own in self._cells.items() if self.columns[name].units is UTC for c in own
        )
        order = self.options.date_order or cells.date_order(dated)
        return self._read(key, lambda cell: cells.moment(cell, order, self._marks))

    def _read(self, key: str, parse: Callable[[str], float]) -> np.ndarray:
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(self._cells.get(key, ())):
            if cell.lower() not in cells.BLANK:
                try:
                    values[row] = parse(cell)
                except ValueError as error:
                    raise self.error(row, f"{key} {cell!r:.60} {error}") from None
        return values

    def _factor(self, key: str) -> float:
        known, unit = self.columns[key].units, self.units.get(key, "")
        if not known:
            return 1.0  # the reader of this table interprets the unit itself
        if unit_key(unit) not in known or unit == "mHz":
            raise InputError(
                f"{self.file}: the unit {unit!r:.40} of {key} is not known. Convert the column to "
                f"{next((name for name in known if name), 'plain numbers')}."
            )
        return known[unit_key(unit)]

    def _decimal_marks(self, separator: str) -> set[str]:
        if self.options.decimal:
            return {self.options.decimal, "groups"}
        numeric = [key for key in self._cells if self.columns[key].units not in (None, UTC)]
        marks = cells.decimal_marks({cell for key in numeric for cell in self._cells[key]})
        return marks or ({".", ","} if separator == ";" else set())

    def _identify(self, title: str) -> tuple[str, str] | None:
        """Return the column that a header cell names, and the unit after the name."""
        parts = re.fullmatch(r"([^(\[/]*)(?:/(.*)|[(\[](.*)[)\]])?", title.lstrip("#%! "))
        if not parts:
            return None
        name, unit = name_key(parts[1]), (parts[2] or parts[3] or "").strip()
        if key := self._spellings.get(name.replace("_", "")):
            return key, unit
        stem, _, suffix = name.rpartition("_")
        key = self._spellings.get(stem.replace("_", ""))
        if key and not unit and suffix in (self.columns[key].units or ()):
            return key, parts[1].strip()[-len(suffix) :]
        return None

    def _find_header(self, lines: list[str], one_will_do: bool) -> tuple[str, int, list[str]]:
        best: tuple[str, int, list[str]] = (",", 0, [])
        most = 0 if one_will_do else 1
        for number, line in enumerate(lines):
            for separator in _SEPARATORS:
                titles = _split(line.lstrip("#%!"), separator)
                known = {found[0] for title in titles if (found := self._identify(title))}
                prose = separator == " " and 2 * len(known) <= len(titles)
                if len(known) > most and not prose:
                    most, best = len(known), (separator, number + 1, titles)
        return best

    def _find_numbers(self, lines: list[str], count: int) -> tuple[str, int]:
        for number, line in enumerate(lines if count else ()):
            for separator in _SEPARATORS:
                row = [cell for cell in _split(line, separator) if cell]
                if len(row) == count and all(
                    re.fullmatch(r"[-+−]?[\d.,]*\d\.?([eEdD][-+]?\d+)?", c) for c in row
                ):
                    return separator, number
        raise InputError(
            f"{self.file} has no header with names such as {', '.join(list(self.columns)[:6])}. "
            "Add one, and check that it is the right file."
        )

    def _place_columns(self, header: list[str]) -> dict[str, int]:
        found = {at: self._identify(title) for at, title in enumerate(header) if title}
        self.ignored = [header[at] for at, column in found.items() if not column]
        places = {}
        for key in self.columns:
            own = {at: column[1] for at, column in found.items() if column and column[0] == key}
            exact = [at for at in own if name_key(header[at]).startswith(key)] or list(own)
            if len(exact) > 1:
                titles = " and ".join(header[at] for at in exact[:2])
                raise InputError(f"{self.file}: both {titles} could be {key}. Remove one.")
            if exact:
                places[key], self.units[key] = exact[0], own[exact[0]]
        return places

    def _take_units(self, row: dict[str, str]) -> bool:
        """Take a second header line that holds units alone."""
        units = {key: cell.strip("()[]") for key, cell in row.items() if cell not in ("", "-")}
        numeric = [key for key in units if self.columns[key].units is not None]
        if not numeric or any(re.search(r"\d", unit) for unit in units.values()):
            return False
        if not any(unit_key(units[key]) in (self.columns[key].units or ()) for key in numeric):
            return False
        self.units |= units
        return True

    def _rows(
        self, lines: list[str], start: int, separator: str, header: list[str]
    ) -> Iterator[tuple[int, list[str]]]:
        width = max(at for at, title in enumerate(header) if title) + 1
        numbered = enumerate(lines[start:], start + 1)
        for number, line in numbered:
            while _opens_quote(line, separator):  # a cell with a line break
                line += " " + next(numbered, (0, " " * _MAX_LINE))[1]
                if len(line) > _MAX_LINE:
                    raise InputError(f"{self.file}, line {number}: a quote is never closed.")
            row = _split(line, separator)
            if not "".join(row).strip("-= ") or row == header:
                continue
            if re.match(r"#(?!N/A|[A-Z/0]+[!?])", row[0]):
                if len(row) >= width > 1 and separator != " ":
                    log.warning("%s, line %d: skipped as a comment.", self.file, number)
                continue
            if any(row[len(header) :]) or (separator == " " and len(row) < width):
                raise InputError(
                    f"{self.file}, line {number} has {len(row)} cells, and the header {width}. "
                    "Put quotes around cells that hold the separator, or save with semicolons."
                )
            yield number, row + [""] * (width - len(row))


def _opens_quote(line: str, separator: str) -> bool:
    if line.count('"') % 2 == 0 or separator == " ":
        return False
    return bool(re.search(rf'(?:^|[{separator}]) *"(?:[^"]|"")*$', line))


def _split(line: str, separator: str) -> list[str]:
    if not line.isascii():
        line = unicodedata.normalize("NFC", re.sub("[\u200b-\u200f\ufeff]", "", line))
        line = re.sub(r"[^\S\t]", " ", line)
    if separator == " ":
        row = [
            cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: +[(\[][^)\]]*[)\]]+)?', line)
        ]
    elif '"' in line:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        row = [re.sub(r'^="(.*)"$', r"\1", cell) for cell in row]  # how spreadsheets keep "007"
    else:
        row = line.split(separator)
    return [cell.strip()[:_MAX_CELL] for cell in row]
