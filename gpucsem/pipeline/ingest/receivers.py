"""The receiver table: one row for each receiver."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from gpucsem.conventions import COMPONENTS, wrap_heading
from gpucsem.formats.columns import Column
from gpucsem.formats.places import PLACE_COLUMNS, read_places, warn_of_rivals
from gpucsem.formats.table import Table
from gpucsem.formats.units import DEGREES, METRES, SECONDS, UNITLESS, UTC
from gpucsem.pipeline.ingest.logbook import Inputs
from gpucsem.screening import readers_log as log
from gpucsem.screening.accounts import listed
from gpucsem.screening.fixes import DEEPEST, NO_HEADING, PLACEHOLDERS
from gpucsem.store.nodes import check_id
from gpucsem.timescale import iso_time, to_continuous

_PER_CHANNEL = {
    "gain": UNITLESS,
    "length": METRES,
    "azimuth": DEGREES,
    "calibration": None,
    "sensitivity": {"": 1, "v/nt": 1, "mv/nt": 1e-3},
}
COLUMNS = {
    "receiver": Column(
        aliases=["id", "receiver_id", "rx", "station", "site", "name"],
        loose=[
            f"{owner}_{word}"
            for owner in ("station", "site", "rx", "receiver", "node")
            for word in ("id", "name", "no", "number")
        ],
    ),
    "file": Column(aliases=["filename", "path"], loose=["data_file", "raw_file", "logger_file"]),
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
_OWNERS = ("rx", "receiver", "station", "site", "node", "landed", "final", "laid", "actual")
_WEIGHTY = ("length", "sync", "tag", "clock")
# WAVE's defaults, with the azimuths counted from Hx.
_WAVE_DEFAULTS = {
    "channels": "Hx Hy Ex Ey",
    **{"ex_azimuth": -3.0, "ey_azimuth": 87.4, "ex_length": 10.07, "ey_length": 10.07},
}
_TRUTH = dict.fromkeys(["", "yes", "y", "true", "1"], True) | dict.fromkeys(
    ["no", "n", "false", "0"], False
)


class ReceiverTable:
    """`rows` maps each id to its row."""

    def __init__(self, inputs: Inputs, name: str) -> None:
        file, rules = inputs.table(name, "receivers")
        options = inputs.book.tables
        table = Table(
            file, COLUMNS, options, (), 2**24, rules=rules, owners=_OWNERS, essential=["receiver"]
        )
        self.table = table
        self._asked: set[str] = set()
        self._used = {"receiver", *PLACE_COLUMNS}
        self.is_wave = inputs.book.convention == "wave"
        table.require("receiver")
        for key in ("receiver", "easting", "northing", "latitude", "longitude", "depth"):
            table.refuse_lost(key)
        self.values: dict[str, Any] = {}
        self.values |= read_places(table, inputs.book.crs, on_seabed=True)
        warn_of_rivals(table)
        for key, column in COLUMNS.items():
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
        depth, heading = self.values["depth"], self.values["heading"]
        is_blank = np.isin([self.values[k] for k in ("easting", "northing", "depth")], PLACEHOLDERS)
        table.refuse(is_blank[0] & is_blank[1], "needs a position, and not a placeholder")
        wrong = (depth < 0) | (depth > DEEPEST) | is_blank[2]
        table.refuse(wrong, "depth must be metres below the sea surface")
        unknown = np.flatnonzero((np.abs(heading) > 360) | np.isin(heading, NO_HEADING))
        if len(unknown):
            log.warning("%s, %s: the heading is no angle.", table.label, table.name_lines(unknown))
            heading[unknown] = np.nan
        if self.is_wave:  # whose compass reads along -y, and gives the dips of x and y
            self.values["heading"] = wrap_heading(heading + 90)
            self.values["pitch"], self.values["roll"] = -self.values["roll"], self.values["pitch"]

    def get(self, row: int, *keys: str) -> Any:
        """Return the first of these cells that is not empty, or None."""
        names = [key.lower() for key in keys if key.lower() in self.values]
        self._asked.update(names)
        for key in names:
            if key != "heading":  # which is only compared
                self.table.refuse_lost(key, row)
            cell = self.values[key][row]
            if cell != "" and cell == cell:
                self._used.add(key)
                return cell
        return _WAVE_DEFAULTS.get(keys[0].lower()) if self.is_wave else None

    def account(self, channels: Collection[str]) -> None:
        """Tell of the columns that were not used, once all receivers with these `channels` are."""
        owners = {*map(str.lower, channels), *(channel[0].lower() for channel in channels)}
        unheeded = []
        for column in self.table.reading.columns:
            if not column.value or column.role in self._used:
                continue
            column.value = None
            owner = re.match(r"([eh][xyz]?)_", column.role)
            if column.role not in self._asked and (not owner or owner[1] in owners):
                unheeded.append(column.title)
        if unheeded:
            text = "%s: the columns %s do not act on these recordings. %s"
            log.warning(text, self.table.label, listed(unheeded), "docs/ingest.md lists what does.")
        self.table.account(_WEIGHTY)

    def of_channel(self, row: int, channel: str, key: str) -> Any:
        """Return `ex_gain`, say, or else `e_gain`, or else `gain`."""
        value = self.get(row, f"{channel}_{key}", f"{channel[0]}_{key}", key)
        is_shared_gain = key == "gain" and value and self.get(row, f"{channel}_gain") is None
        return -value if self.is_wave and channel == "Ez" and is_shared_gain else value

    def attributes(self, row: int) -> dict[str, Any]:
        """Return a receiver's position, and its attitude and clock checks where given."""
        keys = ("easting", "northing", "depth", "heading", "pitch", "roll")
        cells = {key: self.get(row, key) for key in keys}
        given = {key: value for key, value in cells.items() if value is not None}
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
                raise self.table.error(
                    row,
                    f"a clock check needs {when}_time and {when}_tag, and "
                    "the closing one needs the opening one",
                )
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
