"""The logbook: a TOML file that says what the raw files and tables do not."""

import posixpath
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from fnmatch import fnmatch
from functools import cache
from os import PathLike
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from gpucsem.config import (
    Choice,
    Count,
    Number,
    Positive,
    RunSettings,
    ScreeningSettings,
    Section,
    SettingsLike,
    load,
)
from gpucsem.errors import SettingsError
from gpucsem.formats import cells
from gpucsem.formats.calibration import ResponseColumns, read_calibration
from gpucsem.formats.columns import ColumnRule, TableRules
from gpucsem.formats.readings import TableReading
from gpucsem.formats.scripps import Breaks, Logger
from gpucsem.formats.table import TableOptions
from gpucsem.geodesy import crs_name
from gpucsem.location import Location
from gpucsem.screening import Screening
from gpucsem.screening import readers_log as log


def _moment(value: Any) -> datetime:
    if isinstance(value, datetime):
        return value
    return datetime.fromtimestamp(cells.moment(str(value).strip(), None, set()), UTC)


Time = Annotated[datetime, BeforeValidator(_moment)]
_ESCAPES = {ord(c): f"/{letter}" for c, letter in zip("\b\f\n\r\t", "bfnrt", strict=True)}
_LATER_KEYS = ("screening", "columns", "channels", "convention", "water_profile")


def _file_name(value: Any) -> Any:
    """Mend a Windows path in double quotes, of whose "\\n" TOML has made a line break."""
    return str(value).translate(_ESCAPES) if isinstance(value, str | PathLike) else value


FileName = Annotated[str, BeforeValidator(_file_name)]


class Sync(Section):
    """The time of one value of the SUESI counter. Synced stretches count from 1."""

    counter: int
    time: Time
    stretch: Count | None = None


class Transmitter(Section):
    """One tow, or the defaults for all. docs/ingest.md explains the keys."""

    navigation: FileName | None = None
    start: Time | None = None
    end: Time | None = None
    heading_from_course: bool = False
    dipole_length: Positive | None = None
    period: Positive | None = None
    lag: Number = 0.0
    flip: bool = False
    current: FileName | None = None
    current_start: Time | None = None
    current_rate: Positive | None = None
    current_channel: Count | None = None
    amperes_per_count: Number | None = None
    waveform: str | None = None
    transitions: list[Number] | None = None
    waveform_start: Time | None = None
    amplitude: Positive | None = None
    suesi: FileName | None = None
    sync: list[Sync] = Field(default=[])
    snaps: bool = False


class Calibrations(Section):
    """What the calibration tables whose names match `files` do not say."""

    files: str = "*"
    units: str | None = None
    columns: Choice[ResponseColumns] | None = None


class Mth5Channel(Section):
    """What an MTH5 channel is, and its calibration where the file's does not lead to a field."""

    component: Choice[Literal["ex", "ey", "ez", "hx", "hy", "hz", "-"]] | None = None
    azimuth: Number | None = None
    gain: Number | None = None
    length: Positive | None = None
    sensitivity: Number | None = None
    calibration: FileName | None = None
    volts_per_count: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _component_alone(cls, value: Any) -> Any:
        value = {"component": value} if isinstance(value, str) else value
        if isinstance(value, dict) and isinstance(value.get("component"), str):
            return value | {"component": value["component"].lower().replace("b", "h")}
        return value

    @property
    def is_calibrated(self) -> bool:
        return bool(self.model_fields_set - {"component", "azimuth"})


class Columns(Section):
    """The rules for each table, and beside them those for whichever table has the column."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, ColumnRule]

    navigation: dict[str, ColumnRule] = Field(default={})
    receivers: dict[str, ColumnRule] = Field(default={})
    current: dict[str, ColumnRule] = Field(default={})
    water_profile: dict[str, ColumnRule] = Field(default={})


class Logbook(Section):
    name: str = ""
    crs: Annotated[str | None, BeforeValidator(crs_name)] = None
    water_conductivity: Positive | None = Field(default=None, le=100)
    water_profile: FileName | None = None
    receivers: FileName | None = None
    breaks: Choice[Breaks] = "stop"
    tables: TableOptions = Field(default_factory=TableOptions)
    calibrations: list[Calibrations] = Field(default=[])
    transmitter: Transmitter = Field(default_factory=Transmitter)
    tows: dict[str, Transmitter] = Field(default={})
    screening: ScreeningSettings = Field(default_factory=ScreeningSettings)
    columns: Columns = Field(default={}, validate_default=True)
    channels: dict[str, Mth5Channel] = Field(default={})
    convention: Choice[Literal["gpucsem", "wave"]] = "gpucsem"
    run: RunSettings = Field(default_factory=RunSettings, exclude=True)

    def described(self) -> dict[str, Any]:
        """Return JSON values, without the unset keys that earlier releases' jobs did not have."""
        unset: dict[str, Any] = dict.fromkeys(set(_LATER_KEYS) - self.model_fields_set, True)
        inner = {} if self.columns.water_profile else {"columns": {"water_profile"}}
        inner |= {} if self.tables.x_axis else {"tables": {"x_axis"}}
        return self.model_dump(mode="json", exclude=inner | unset)


def _account_for_shared(key: str, rule: ColumnRule, tables: Sequence[TableReading]) -> None:
    """Check that a rule under `[columns]` itself acts, and no further than is surely meant."""
    acted_on = {table.kind: table.shared[key] for table in tables if key in table.shared}
    if not acted_on and rule.name and tables:
        titles = ", ".join(column.title for table in tables for column in table.columns)
        raise SettingsError(
            f"[columns] gives {rule.name!r} for {key}, and no table has that column. They have "
            f"{titles:.300}. Correct the rule, or take it out."
        )
    if not acted_on:
        log.warning("The rule for %s under [columns] does nothing, as no table has that.", key)
    elif len(acted_on) > 1 and not isinstance(rule.name, str):
        log.warning(
            "The rule for %s under [columns] acts on %s. If it is for one table, put it under "
            "[columns.%s] or the like; if for all, under each.",
            key,
            " and on ".join(f'"{title}" of the {kind}' for kind, title in acted_on.items()),
            next(iter(acted_on)),
        )


def _normalised(url: str) -> str:
    scheme, _, path = url.partition("://")
    return f"{scheme}://{posixpath.normpath(path)}"


class Inputs:
    """A logbook, and every file that has been named through it.

    `admit` stands between a name and its file, and may refuse it. `readings` says how each table
    was read.
    """

    def __init__(
        self,
        source: SettingsLike,
        overrides: list[str],
        crs: str | None,
        admit: Callable[[str], Location] | None = None,
    ) -> None:
        self.admit = admit
        book = load(Logbook, source, overrides)
        self.book = book.model_copy(update={"crs": crs_name(crs) or book.crs})
        given = source if isinstance(source, list | tuple) else [source]
        self.books = [Location(one) for one in given if isinstance(one, str | PathLike | Location)]
        self.source = self.books[0] if self.books else None
        self.readings: list[TableReading] = []
        self._calibrations_used: set[str] = set()
        self.files: dict[str, Location] = {}
        self.screening = Screening(book.screening.skip)
        self.response = cache(self._read_response)

    def table(self, name: str, kind: str) -> tuple[Location, TableRules]:
        """Find one of the tables of `Columns`, which may be a workbook's sheet: "a.xlsx#Nav"."""
        in_workbook = re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", name)
        name, sheet = in_workbook.groups() if in_workbook else (name, None)
        columns = self.book.columns
        own, shared = getattr(columns, kind), columns.model_extra or {}
        return self.file(name), TableRules(own, shared, sheet, kind, self.readings)

    def account(self) -> None:
        """Hold the logbook's rules to the tables that have been read."""
        columns, kinds = self.book.columns, {reading.kind for reading in self.readings}
        for kind in type(columns).model_fields.keys() - kinds:
            if getattr(columns, kind):
                log.warning("[columns.%s] does nothing, as no such table is read.", kind)
        for key, rule in (columns.model_extra or {}).items():
            tables = [r for r in self.readings if key in r.keys and r.kind != "calibration"]
            _account_for_shared(key, rule, tables)
        for files in {rule.files for rule in self.book.calibrations} - self._calibrations_used:
            log.warning('[[calibrations]] with files = "%s" acts on no table.', files)
        if len({book.sibling("").path for book in self.books}) > 1:
            log.warning("The paths of all logbooks are taken from the folder of %s.", self.source)

    def _read_response(self, name: str, kind: str, beside: Location | None) -> dict[str, Any]:
        """Read a calibration table of an "E" or an "H" channel."""
        file, book = self.file(name, beside), self.book
        names = (name.replace("\\", "/").lower(), file.name.lower())
        rules = [c for c in book.calibrations if any(fnmatch(n, c.files.lower()) for n in names)]
        rule = rules[0] if rules else Calibrations()
        self._calibrations_used.add(rule.files)
        kept = TableRules(kind="calibration", readings=self.readings)
        return read_calibration(file, kind, rule.units, rule.columns, book.tables, kept)

    def file(self, name: str, beside: Location | None = None) -> Location:
        """Find a file that the logbook names, or that the table `beside` does."""
        beside = beside or self.source
        if beside is None or re.match(r"[/~]|\w+://|[A-Za-z]:[\\/]", name):
            found = self.admit(name) if self.admit else Location(name)
        else:
            found = beside.sibling(name.replace("\\", "/"))
            if self.admit:
                found = self.admit(found.path if found.is_local else _normalised(str(found)))
        return self.files.setdefault(found.path, found)

    def logger(self, file: Location) -> Logger:
        """Check a logger file, and log what is odd in it."""
        found = Logger(file, self.book.breaks)
        for warning in found.warnings:
            log.warning("%s", warning)
        return found
