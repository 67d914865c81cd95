"""Plain tables for the terminal."""

import math
from collections.abc import Mapping
from typing import Any


def print_table(title: str, rows: Mapping[str, Mapping[str, Any]]) -> None:
    """Print one line for each row, whatever the terminal's width, so that it can be searched."""
    keys = list(dict.fromkeys(key for row in rows.values() for key in row))
    lines = [
        [title, *keys],
        *([name, *(cell(row.get(k)) for k in keys)] for name, row in rows.items()),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, list):
        return " ".join(map(cell, value))
    if isinstance(value, float):
        return f"{value:.1f}" if abs(value) >= 1000 else f"{round(value, 4) + 0.0:.5g}"
    return str(value)
