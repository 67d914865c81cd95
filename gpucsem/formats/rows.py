"""Delimited lines into columns: cell by cell as people type them, or by pandas if plain."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpucsem.errors import InputError
from gpucsem.formats.cells import BLANK, ERROR_VALUE

MAX_LINE, _MAX_CELL = 2**14, 1000
_FIRST_PIECE, _PIECE = 2**16, 2**21  # bytes
_LONGEST_TIME = 48  # characters
_BLANKS = [spelling for word in BLANK for spelling in (word, word.upper(), word.title())] + ["NaN"]


@dataclass(frozen=True)
class Part:
    """Consecutive rows. A column holds its cells as objects or ASCII bytes, or plain as floats."""

    lines: np.ndarray
    columns: dict[str, np.ndarray]


@dataclass(frozen=True)
class RowLayout:
    """Of a table's rows. `places` has the number of each column that is wanted.

    `repeated` is the header's last line, which may come again among the rows.
    """

    file: str
    separator: str
    header: Sequence[str]
    places: Mapping[str, int]
    repeated: Sequence[str] = ()


def pieces(data: bytes, start: int) -> Iterator[tuple[bytes, int]]:
    """Cut text at line ends outside quotes, and yield each piece with the offset of its end."""
    size = _FIRST_PIECE
    while start < len(data):
        stop = data.find(b"\n", start + size) + 1 or len(data)
        for _ in range(20):  # a cell may have line breaks, but a stray quote is never closed
            if data.find(b'"', start, stop) < 0 or data.count(b'"', start, stop) % 2 == 0:
                break
            stop = data.find(b"\n", stop) + 1 or len(data)
        yield data[start:stop], stop
        start, size = stop, _PIECE


def count_lines(piece: bytes) -> int:
    """Count the line ends, ten times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord("\n")))


def careful_rows(
    piece: bytes, first_line: int, layout: RowLayout
) -> Iterator[tuple[int, list[str], bool]]:
    """Yield each row's line and cells, and whether it is a comment."""
    separator = layout.separator
    header = layout.header
    file = layout.file
    lines = piece.decode(errors="replace").replace("\r\n", "\n").split("\n")
    require_short(lines, file)
    width = max(at for at, title in enumerate(header) if title) + 1
    numbered = enumerate(lines, first_line)
    for number, line in numbered:
        while _opens_quote(line, separator):  # a cell with a line break
            line += " " + next(numbered, (0, " " * MAX_LINE))[1]
            if len(line) > MAX_LINE:
                raise InputError(f"{file}, line {number}: a quote is never closed.")
        row = split(line, separator)
        if not "".join(row).strip("-= ") or row in (header, layout.repeated):
            continue
        if row[0].startswith("#") and not ERROR_VALUE.match(row[0]):
            yield number, split(line.lstrip()[1:], separator), True
            continue
        if any(row[len(header) :]) or (separator == " " and len(row) < width):
            raise InputError(
                f"{file}, line {number} has {len(row)} cells, and the header {width}. "
                "Put quotes around cells that hold the separator, or save with semicolons."
            )
        yield number, row + [""] * (width - len(row)), False


def require_short(lines: Sequence[str], file: str) -> None:
    if max(map(len, lines)) > MAX_LINE:
        raise InputError(f"{file} has a line of over {MAX_LINE} characters. Is it a table?")


def plain_part(
    piece: bytes, first_line: int, layout: RowLayout, kinds: Mapping[str, str], decimal: str
) -> Part | None:
    """Read rows 40 times as fast as `careful_rows`, or return None if any of them is unusual.

    `kinds` says of each column whether it is a "number", a "time" in ASCII, or "text".
    """
    import pandas as pd

    piece = piece.rstrip(b"\r\n")
    n_line = count_lines(piece) + 1
    width = len(layout.header)
    types = {"number": "float64", "time": f"S{_LONGEST_TIME}", "text": "category"}
    numbers = [at for key, at in layout.places.items() if kinds[key] == "number"]
    has_comment = b"#" in piece and re.search(rb"(?m)^[ \t\"]*#|#[A-Z]", piece)  # or an error value
    if has_comment or (layout.separator == " " and b'"' in piece):
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(piece),
            sep=r"\s+" if layout.separator == " " else layout.separator,
            header=None,
            dtype=dict.fromkeys(range(width), "S1")
            | {at: types[kinds[key]] for key, at in layout.places.items()},
            decimal=decimal,
            keep_default_na=False,
            na_values=dict.fromkeys(numbers, _BLANKS),
            skipinitialspace=True,
            low_memory=False,
        )
    except (ValueError, OverflowError):
        return None
    values = frame[numbers].to_numpy() if frame.shape == (n_line, width) else None
    if values is None or np.isinf(values).any() or np.isnan(values).all(axis=1).any():
        return None
    last = frame[width - 1]
    if layout.separator == " " and (last.isna() | last.isin(["", b""])).any():
        return None  # a short row, whose cells may have moved up
    columns = {}
    for key, at in layout.places.items():
        if kinds[key] == "text":
            cells = [_clean(text).strip()[:_MAX_CELL] for text in frame[at].cat.categories]
            if any(cell.startswith("=") for cell in cells):
                return None
            columns[key] = np.array([*cells, ""], object)[frame[at].cat.codes]
        elif kinds[key] == "time":
            stamps = np.strings.strip(frame[at].to_numpy().astype(types["time"]))
            longest = int(np.strings.str_len(stamps).max())
            if longest == _LONGEST_TIME or stamps.view(np.uint8).max() > 127:
                return None
            columns[key] = stamps.astype(f"S{max(longest, 1)}")
        else:
            columns[key] = frame[at].to_numpy()
    return Part(np.arange(first_line, first_line + n_line, dtype=np.int32), columns)


def _opens_quote(line: str, separator: str) -> bool:
    if line.count('"') % 2 == 0 or separator == " ":
        return False
    return bool(re.search(rf'(?:^|[{separator}]) *"(?:[^"]|"")*$', line))


def _clean(text: str) -> str:
    if text.isascii():
        return text
    text = unicodedata.normalize("NFC", re.sub("[\u200b-\u200f\ufeff]", "", text))
    return re.sub(r"[^\S\t]", " ", text)


def split(line: str, separator: str) -> list[str]:
    line = _clean(line)
    if separator == " ":
        row = [
            cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: +[(\[][^)\]]*[)\]]+)?', line)
        ]
    elif '"' in line:
        row = next(
            csv.reader([line.replace("\r", " ")], delimiter=separator, skipinitialspace=True)
        )
        row = [re.sub(r'^="(.*)"$', r"\1", cell) for cell in row]  # how spreadsheets keep "007"
    else:
        row = line.split(separator)
    return [cell.strip()[:_MAX_CELL] for cell in row]
