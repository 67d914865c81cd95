"""How each table was read, for `check` to show and for the rules of a logbook to be held to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass
class ColumnReading:
    """`cell` is the first as it is written. `value` is what it became, or None if it is unused."""

    title: str
    role: str = ""
    unit: str = ""
    cell: str = ""
    value: str | None = None


@dataclass
class TableReading:
    """`kind` is such as "navigation". `shared` has the keys whose shared rule acted on it."""

    kind: str
    file: str
    sheet: str
    rows: int
    columns: list[ColumnReading]
    keys: Sequence[str] = field(default=())
    shared: Mapping[str, str] = field(default_factory=dict)
