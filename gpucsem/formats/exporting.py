"""What the writers of all formats share. Each takes `Gather`s, with NaN for what is left out."""

import logging
import re
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from gpucsem.data.findings import WARNING, Finding
from gpucsem.data.gather import Gather
from gpucsem.data.water import Water
from gpucsem.version import __version__

log = logging.getLogger(__name__)

SIGNATURE = "Written by gpucsem"
WRITTEN_BY = f"{SIGNATURE} {__version__}"


def written(gather: Gather) -> tuple[np.ndarray, ...]:
    """Return the source, the frequency and the component of each datum to write."""
    return np.nonzero(np.isfinite(gather.field))


def source_keys(gather: Gather) -> list[Hashable]:
    """Return for each source what is equal when receivers share it."""
    track = gather.track
    columns = [track.easting, track.northing, track.depth, track.heading, track.dip, track.length]
    return [(gather.tow, *antenna) for antenna in np.round(columns, 3).T.tolist()]


@dataclass(frozen=True)
class Provenance:
    """What an export says of itself. `notes` are lines of text, complete once all data are read."""

    name: str
    crs: str | None
    water_conductivity: float
    water: Water
    notes: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        """Log what a writer has found, and add it to the notes."""
        log.warning("%s", text)
        self.notes.append(Finding(WARNING, "export", "", text).line)


class SafeNames:
    """Turns users' ids into distinct ones of letters, digits, `_` and `-`."""

    def __init__(self) -> None:
        self.taken: set[str] = set()

    def __call__(self, wanted: str) -> str:
        stem = re.sub(r"^-|[^A-Za-z0-9_-]", "_", wanted)[:50]
        name, number = stem, 1
        while name in self.taken:
            number += 1
            name = f"{stem}_{number}"
        self.taken.add(name)
        return name


def as_number_cell(value: float) -> str:
    """Write a number to a tenth of a millimetre in a northing, and NaN as nothing."""
    return "" if np.isnan(value) else f"{value + 0.0:.11g}"


def as_text_cell(text: str) -> str:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@＝＋－＠]|[\t\r\n]", text) else text


def iso_times(seconds: np.ndarray) -> list[str]:
    """Write Unix seconds to the millisecond, and NaN as nothing."""
    stamps = np.round(np.nan_to_num(seconds) * 1e3).astype(np.int64).astype("datetime64[ms]")
    return np.where(np.isnan(seconds), "", np.char.add(stamps.astype(str), "Z")).tolist()
