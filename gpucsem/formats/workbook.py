"""Excel workbooks, as the text that a careful person would have saved from them."""

import csv
import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from gpucsem.errors import InputError
from gpucsem.formats.cells import UNCALCULATED

_EXPANSION = 4  # XML is about so many times as long as the same table's text
_MOST_ROWS, _MOST_COLUMNS = 2**20, 500  # the first is Excel's own limit
_MOST_MERGED = 2**22  # cells
_FORMULA_OR_MERGE = re.compile(rb"<(?:\w+:)?(?:f|mergeCell)[ />]")

Cell = tuple[int, int]
"""A row and a column, from 0."""


@dataclass
class Workbook:
    """`sheets` has each as tab-separated UTF-8, with a line for each of its rows."""

    sheets: dict[str, bytes] = field(default_factory=dict)
    hidden: list[str] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)


@dataclass
class _Structure:
    """What openpyxl's streaming reader does not tell of a sheet."""

    merged: list[tuple[Cell, Cell]] = field(default_factory=list)
    without_value: list[Cell] = field(default_factory=list)
    zero: list[Cell] = field(default_factory=list)
    has_calculated: bool = False


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\3\4") and b"xl/workbook" in data


def read_workbook(data: bytes, name: str, max_bytes: int) -> Workbook:
    """Read all sheets. Merged cells each get their value, and `UNCALCULATED` marks formulas."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > _EXPANSION * max_bytes:
                raise InputError(
                    f"{name} unpacks to {unpacked:,} bytes, past the limit of "
                    f"{_EXPANSION * max_bytes >> 20} MiB. Save its table as CSV."
                )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of styles and extensions, which do not matter
                return _read(data, archive, name)
    except InputError:
        raise
    except Exception as error:  # the zip, XML and workbook layers each have their own
        raise InputError(f"{name} is no whole workbook ({error!s:.100}). Save it again.") from None


def _read(data: bytes, archive: zipfile.ZipFile, name: str) -> Workbook:
    import openpyxl

    index = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    structures = {title: _structure(archive.read(path)) for title, path in _sheets(archive, index)}
    # XlsxWriter stores 0 for every formula, and asks Excel to calculate them all on opening.
    asks_to_calculate = index.find("{*}calcPr[@fullCalcOnLoad]") is not None
    zeros_are_void = asks_to_calculate and not any(s.has_calculated for s in structures.values())
    found = Workbook(comments=list(_comments(archive)))
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        label, structure = f"{name}#{sheet.title}", structures[sheet.title]
        sheet.reset_dimensions()  # which some programs state wrongly
        rows = [_row(row) for row in islice(sheet.iter_rows(values_only=True), _MOST_ROWS)]
        for cell in structure.without_value + structure.zero * zeros_are_void:
            _put(rows, cell, UNCALCULATED)
        _fill_merged(rows, structure.merged, label)
        text = io.StringIO()
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
        found.sheets[sheet.title] = text.getvalue().encode(errors="replace")
        found.hidden += [sheet.title] * (sheet.sheet_state != "visible")
    return found


def _sheets(archive: zipfile.ZipFile, index: ElementTree.Element) -> Iterator[tuple[str, str]]:
    """Yield each sheet's title and its file in the archive (ECMA-376, part 1, 12.3.23)."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in index.iterfind("{*}sheets/{*}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        path = posixpath.normpath(posixpath.join("/xl", targets[link]))
        yield sheet.get("name", ""), path.lstrip("/")


def _structure(xml: bytes) -> _Structure:
    found, row = _Structure(), -1
    if not _FORMULA_OR_MERGE.search(xml):
        return found
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}mergeCell"):
            first, _, last = element.get("ref", "").partition(":")
            found.merged.append((_address(first), _address(last or first)))
        if not element.tag.endswith("}row"):
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element.iterfind("{*}c"):
            column = _address(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            if cell.find("{*}f") is None:
                continue
            value = cell.findtext("{*}v")
            if value == "0":
                found.zero.append((row, column))
            elif value or cell.get("t") in ("str", "inlineStr"):  # whose value may be ""
                found.has_calculated = True
            else:
                found.without_value.append((row, column))
        element.clear()
    return found


def _address(reference: str) -> Cell:
    from openpyxl.utils.cell import coordinate_to_tuple

    row, column = coordinate_to_tuple(reference.replace("$", ""))
    return row - 1, column - 1


def _comments(archive: zipfile.ZipFile) -> Iterator[str]:
    for name in archive.namelist():
        if re.fullmatch(r"xl/comments[^.]*\.xml", name):
            for comment in ElementTree.fromstring(archive.read(name)).iterfind(".//{*}comment"):
                yield " ".join("".join(comment.itertext()).split())


def _put(rows: list[list[str]], cell: Cell, text: str) -> None:
    row, column = cell
    if row < len(rows) and column < _MOST_COLUMNS:
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text


def _fill_merged(rows: list[list[str]], merged: list[tuple[Cell, Cell]], label: str) -> None:
    width, filled = max(map(len, rows), default=0), 0
    for (top, left), (bottom, right) in merged:
        if top >= len(rows) or left >= len(rows[top]):
            continue
        down, across = range(top, min(bottom + 1, len(rows))), range(left, min(right + 1, width))
        filled += len(down) * len(across)
        if filled > _MOST_MERGED:
            raise InputError(f"{label} merges over {_MOST_MERGED:,} cells. Save it as CSV.")
        text = rows[top][left]
        for row in down:
            for column in across:
                _put(rows, (row, column), text)


def _row(values: tuple[Any, ...]) -> list[str]:
    if any(value is not None for value in values[_MOST_COLUMNS:]):
        raise ValueError(f"it has values past the limit of {_MOST_COLUMNS} columns")
    return list(map(_cell, values[:_MOST_COLUMNS]))


def _cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        has_three_decimals = text[-4:-3] == "."
        return f"{text}0" if has_three_decimals else text  # as 1.125 might pass for 1125
    if isinstance(value, timedelta):
        return str(value)
    return "" if value is None else " ".join(str(value).split())
