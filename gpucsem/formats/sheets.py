"""The text of a table, and in a workbook the sheets that could be it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from gpucsem.errors import InputError
from gpucsem.formats import workbook
from gpucsem.formats.columns import Names
from gpucsem.formats.margins import find_titles, first_lines
from gpucsem.location import Location
from gpucsem.screening import readers_log as log
from gpucsem.screening.accounts import listed
from gpucsem.spelling import words_of
from gpucsem.text import as_utf8

_INTENDED = {"plan", "planned", "preplot", "proposed", "design", "nominal", "old", "draft"}
"""Words in the name of a sheet that does not say what was done."""


@dataclass(frozen=True)
class Sheet:
    """A table as UTF-8. `name` is empty for a text file, and `keys` are its known columns."""

    data: bytes
    name: str = ""
    keys: frozenset[str] = frozenset()
    comments: Sequence[str] = field(default=())

    @property
    def is_intended(self) -> bool:
        return bool(_INTENDED.intersection(words_of(self.name)))

    @property
    def merit(self) -> tuple[bool, int]:
        return not self.is_intended, len(self.keys)


def read_sheets(
    file: Location,
    names: Names,
    encoding: str | None,
    max_bytes: int,
    named: str | None = None,
    essential: Collection[str] = (),
) -> list[Sheet]:
    """Return a text file, the sheet that is `named`, or all that could be the table, best first.

    Those have one of the `essential` columns, and half as many known ones as the fullest.
    """
    data = file.read_file(max_bytes)
    if not workbook.is_workbook(data):
        if named:
            raise InputError(f"{file} is no workbook, so it has no sheet {named}. Leave that out.")
        return [Sheet(as_utf8(data, str(file), encoding))]
    book = workbook.read_workbook(data, str(file), max_bytes)
    sheets = [
        Sheet(text, name, find_titles(first_lines(text), names, True).keys, book.comments)
        for name, text in book.sheets.items()
    ]
    if named:
        chosen = [sheet for sheet in sheets if sheet.name.casefold() == named.casefold()]
        if not chosen:
            raise InputError(f"{file} has no sheet {named}. It has {listed(book.sheets)}.")
        return chosen
    visible = [sheet for sheet in sheets if sheet.name not in book.hidden]
    if not visible:
        raise InputError(f"{file} has no visible sheet. Name one after the file, with a #.")
    able = [sheet for sheet in visible if sheet.keys.intersection(essential)] or visible
    most = max(len(sheet.keys) for sheet in able)
    able = [sheet for sheet in able if 2 * len(sheet.keys) >= most]
    others = [sheet.name for sheet in sheets if sheet not in able and sheet.data.strip()]
    if others:
        taken = listed(sheet.name for sheet in able)
        log.info("%s: looked in the sheets %s, and not in %s.", file, taken, listed(others))
    return sorted(able, key=lambda sheet: sheet.merit, reverse=True)


def pass_over(file: Location, taken: Sheet, rivals: Sequence[Sheet]) -> None:
    """Say which sheets were not taken, or refuse to choose between equals."""
    if not rivals:
        return
    cure = f'Name one after the file, as "{file.name}#{taken.name}".'
    if any(rival.merit == taken.merit for rival in rivals):
        names = listed(sheet.name for sheet in (taken, *rivals))
        raise InputError(f"{file} has the sheets {names}, which could each be the table. {cure}")
    others = listed(f'"{sheet.name}"' for sheet in rivals)
    log.warning('%s: took the sheet "%s", and not %s. %s', file, taken.name, others, cure)
