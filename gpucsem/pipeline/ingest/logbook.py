"""The logbook: a TOML file that says what the raw files and tables do not."""

import logging
import re
from datetime import UTC, datetime
from os import PathLike
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from gpucsem.config import Choice, Count, Number, Positive, Section, SettingsLike, load
from gpucsem.formats import cells
from gpucsem.formats.calibration import Layout
from gpucsem.formats.scripps import Breaks, Logger
from gpucsem.formats.table import TableOptions
from gpucsem.location import Location

log = logging.getLogger(__name__)


def _moment(value: Any) -> datetime:
    if isinstance(value, datetime):
        return value
    return datetime.fromtimestamp(cells.moment(str(value).strip(), None, set()), UTC)


Time = Annotated[datetime, BeforeValidator(_moment)]
FileName = Annotated[
    str, BeforeValidator(lambda value: str(value) if isinstance(value, PathLike) else value)
]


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
    columns: Choice[Layout] | None = None


class Logbook(Section):
    name: str = ""
    crs: str | None = None
    water_conductivity: Positive = Field(le=100)
    receivers: FileName | None = None
    breaks: Choice[Breaks] = "stop"
    tables: TableOptions = Field(default_factory=TableOptions)
    calibrations: list[Calibrations] = Field(default=[])
    transmitter: Transmitter = Field(default_factory=Transmitter)
    tows: dict[str, Transmitter] = Field(default={})


class Inputs:
    """A logbook, and every file that has been named through it."""

    def __init__(self, source: SettingsLike, overrides: list[str], crs: str | None) -> None:
        book = load(Logbook, source, overrides)
        self.book = book.model_copy(update={"crs": crs or book.crs})
        self.source = Location(source) if isinstance(source, str | PathLike) else None
        self.files: dict[str, Location] = {}

    def file(self, name: str, beside: Location | None = None) -> Location:
        """Find a file that the logbook names, or that the table `beside` does."""
        beside = beside or self.source
        if beside is None or re.match(r"[/~]|\w+://|[A-Za-z]:[\\/]", name):
            found = Location(name)
        else:
            found = beside.sibling(name.replace("\\", "/"))
        return self.files.setdefault(found.path, found)

    def logger(self, file: Location) -> Logger:
        """Check a logger file, and log what is odd in it."""
        found = Logger(file, self.book.breaks)
        for warning in found.warnings:
            log.warning("%s", warning)
        return found
