"""Plain tables for the terminal."""

import math
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

from gpucsem.rounding import error_text, fixed, heading_text

WIDTH = 80
_GAP = "  "
_HEADINGS = {
    "easting": "easting (m)",
    "northing": "northing (m)",
    "depth": "depth (m)",
    "heading": "heading (°)",
    "heading_error": "± (°)",
    "clock_offset": "clock offset (s)",
    "sample_rate": "rate (Hz)",
    "dipole_length": "antenna (m)",
    "period": "period (s)",
    "frequencies": "frequencies (Hz)",
    "pitch": "pitch (°)",
    "roll": "roll (°)",
}


def print_table(title: str, rows: Mapping[str, Mapping[str, Any]]) -> None:
    """Print a table within 80 columns, in which every line begins with its row's name.

    Columns that do not fit follow in a further table, and the words of a list take further lines.
    """
    keys = list(dict.fromkeys(key for row in rows.values() for key in row))
    names = [title, *rows]
    room = WIDTH - max(map(len, names)) - len(_GAP)
    parts: list[list[list[str]]] = [[]]
    for key in keys:
        column = [_HEADINGS.get(key, key), *(cell(row.get(key)) for row in rows.values())]
        used = sum(max(map(len, cell)) + len(_GAP) for cell in parts[-1])
        is_last_list = key == keys[-1] and all(isinstance(r.get(key), list) for r in rows.values())
        pieces = " ".join(column[1:]).split() + column[:1] if is_last_list else column
        if parts[-1] and used + max(map(len, pieces)) > room:
            parts.append([])
        parts[-1].append(column)
    for columns in parts:
        print()
        print_columns([names, *columns])


def print_columns(columns: list[list[str]], width: int = WIDTH) -> None:
    widths = [max(map(len, column)) for column in columns[:-1]]
    left = max(width - sum(widths) - len(_GAP) * len(widths), 10)
    for *cells, last in zip(*columns, strict=True):
        for piece in textwrap.wrap(last, left, break_long_words=False) or [""]:
            print(_GAP.join([*map(str.ljust, cells, widths), piece]).rstrip())
            cells = cells[:1] + [""] * (len(cells) - 1)


def print_receivers(receivers: Mapping[str, Mapping[str, Any]]) -> None:
    """Print what `process` has found, from `describe_receivers`."""

    def number(write: Callable[[float, int], str], value: float | None, scale: float = 1.0) -> str:
        return "-" if value is None else write(scale * value, 1)

    rows = {
        name: {
            "depth": number(fixed, receiver["depth"]),
            "heading": number(heading_text, receiver.get("heading")),
            "heading_error": number(error_text, receiver.get("heading_error") or None),
            "clock offset (ms)": number(fixed, receiver.get("clock_offset"), 1e3),
            "flags": receiver["flags"],
        }
        for name, receiver in receivers.items()
    }
    print_table("receiver", rows)


def cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, list):
        return " ".join(map(cell, value))
    if isinstance(value, float):
        return f"{value:.1f}" if abs(value) >= 1000 else f"{round(value, 4) + 0.0:.5g}"
    return str(value)
