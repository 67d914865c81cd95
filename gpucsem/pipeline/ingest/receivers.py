"""The receiver table: one row for each receiver."""

import logging
from typing import Any

import numpy as np

from gpucsem.conventions import COMPONENTS
from gpucsem.formats.navigation import PLACE_COLUMNS, read_places
from gpucsem.formats.table import DEGREES, METRES, SECONDS, UNITLESS, UTC, Column, Table
from gpucsem.pipeline.ingest.logbook import Inputs
from gpucsem.store.nodes import check_id
from gpucsem.timescale import iso_time, to_continuous

log = logging.getLogger(__name__)

_PER_CHANNEL = {
    "gain": UNITLESS,
    "length": METRES,
    "azimuth": DEGREES,
    "calibration": None,
    "sensitivity": {"": 1, "v/nt": 1, "mv/nt": 1e-3},
}
_COLUMNS = {
    "receiver": Column(aliases=["id", "receiver_id", "rx", "station", "site", "name"]),
    "file": Column(aliases=["filename", "path"]),
    **PLACE_COLUMNS,
    "channels": Column(),
    "pitch": Column(DEGREES),
    "roll": Column(DEGREES),
    "sync_time": Column(UTC),
    "sync_tag": Column(SECONDS),
    "end_time": Column(UTC),
    "end_tag": Column(SECONDS),
    "wrap_tags": Column(),
    "start_time": Column(UTC),
    "volts_per_count": Column(UNITLESS),
    "gain": Column(UNITLESS),
} | {
    f"{owner.lower()}_{key}": Column(units, [f"{owner.lower().replace('h', 'b')}_{key}"])
    for owner in (*COMPONENTS, "E", "H")
    for key, units in _PER_CHANNEL.items()
}
_TRUTH = dict.fromkeys(["", "yes", "y", "true", "1"], True) | dict.fromkeys(
    ["no", "n", "false", "0"], False
)


class ReceiverTable:
    """`rows` maps each id to its row."""

    def __init__(self, inputs: Inputs, name: str) -> None:
        self.table = table = Table(inputs.file(name), _COLUMNS, inputs.book.tables, max_bytes=2**24)
        table.require("receiver")
        if table.ignored:
            log.warning("%s: ignored the columns %s.", table.file, ", ".join(table.ignored))
        self.values: dict[str, Any] = {}
        self.values |= read_places(table, inputs.book.crs)
        for key, column in _COLUMNS.items():
            if key not in PLACE_COLUMNS:
                read = table.times if column.units is UTC else table.numbers
                self.values[key] = table.text(key) if column.units is None else read(key)
        self.rows: dict[str, int] = {}
        for row, receiver in enumerate(self.values["receiver"]):
            if not receiver or receiver.casefold() in map(str.casefold, self.rows):
                raise table.error(row, f"the receiver {receiver!r} needs an id of its own")
            self.rows[check_id(receiver, "receiver")] = row
        placed = self.values["easting"] + self.values["northing"] + self.values["depth"]
        table.refuse(np.isnan(placed) | (self.values["depth"] == 0), "needs a position and a depth")

    def get(self, row: int, *keys: str) -> Any:
        """Return the first of these cells that is not empty, or None."""
        cells = (self.values[key.lower()][row] for key in keys if key.lower() in self.values)
        return next((cell for cell in cells if cell != "" and cell == cell), None)

    def of_channel(self, row: int, channel: str, key: str) -> Any:
        """Return `ex_gain`, say, or else `e_gain`, or else `gain`."""
        return self.get(row, f"{channel}_{key}", f"{channel[0]}_{key}", key)

    def attributes(self, row: int) -> dict[str, Any]:
        """Return a receiver's position, and its attitude and clock checks where given."""
        keys = ("easting", "northing", "depth", "heading", "pitch", "roll")
        given = {key: value for key in keys if (value := self.get(row, key)) is not None}
        return given | {"clock_checks": self._clock_checks(row)}

    def _clock_checks(self, row: int) -> list[dict[str, Any]]:
        wrap = _TRUTH.get((self.get(row, "wrap_tags") or "").lower())
        if wrap is None:
            raise self.table.error(row, "wrap_tags must be yes or no")
        checks = []
        times: list[float] = []
        for when in ("sync", "end"):
            time, tag = self.get(row, f"{when}_time"), self.get(row, f"{when}_tag")
            if (time is None) != (tag is None) or (when == "end" and time and not times):
                raise self.table.error(row, f"a clock check needs {when}_time and {when}_tag, and "
                                       "the closing one needs the opening one")  # fmt: skip
            if time is None:
                continue
            if times and time <= times[0]:
                raise self.table.error(row, "end_time must come after sync_time")
            times.append(time)
            leaps = round(to_continuous(time) - to_continuous(times[0]) - (time - times[0]))
            if wrap and (leaps or 0.5 < tag <= 1):  # a tag is known modulo 1 s
                read, tag = tag, tag - round(tag) - leaps
                log.info(
                    "%s, line %d: took the tag %g as %g s.",
                    self.table.file,
                    self.table.lines[row],
                    read,
                    tag,
                )
            checks.append(
                {"time": iso_time(time), "offset": -tag}
            )  # a slow logger's tag is positive
        return checks
