"""Positions and headings in tables, and the antenna's navigation."""

import logging
from dataclasses import dataclass

import numpy as np

from gpucsem import geodesy
from gpucsem.conventions import STEEPEST_DIP, wrap_heading
from gpucsem.errors import InputError
from gpucsem.formats.table import AMPERES, DEGREES, METRES, UTC, Column, Table, TableOptions
from gpucsem.location import Location

log = logging.getLogger(__name__)

PLACE_COLUMNS = {
    "easting": Column(METRES, ["east", "eastings", "utm_e", "utm_easting"]),
    "northing": Column(METRES, ["north", "northings", "utm_n", "utm_northing"]),
    "depth": Column(METRES),
    "heading": Column(DEGREES, ["hdg", "grid_heading", "heading_grid", "antenna_heading"]),
    "latitude": Column(DEGREES, ["lat"]),
    "longitude": Column(DEGREES, ["lon", "long", "lng"]),
    "true_heading": Column(DEGREES, ["heading_true"]),
}
_COLUMNS = {"time": Column(UTC, ["timestamp", "datetime", "utc", "utc_time", "unix_time"])}
_COLUMNS |= PLACE_COLUMNS | {
    "date": Column(UTC),
    "tow": Column(aliases=["line", "tow_id", "line_id"]),
    "amplitude": Column(AMPERES, ["current"]),
    "dip": Column(DEGREES, ["antenna_dip", "source_dip"]),
}
_DEEPEST = 11000.0
_FASTEST, _SCATTER = 25.0, 300.0  # m/s and m: beyond any ship, and any acoustic fix's error


def read_places(table: Table, crs: str | None) -> dict[str, np.ndarray]:
    """Return easting, northing, depth and the heading from grid north; NaN where blank."""
    if "easting" in table or "latitude" not in table:
        table.require("easting", "northing")
        easting, northing = table.numbers("easting"), table.numbers("northing")
        if crs and np.nan_to_num(np.abs([easting, northing])).max() <= 360:
            log.warning("%s: its eastings and northings look like degrees.", table.file)
    else:
        table.require("latitude", "longitude")
        degrees = table.coordinates("longitude", "EW"), table.coordinates("latitude", "NS")
        known_crs = _needed(crs, table, "latitude and longitude")
        try:
            easting, northing = geodesy.project(*degrees, known_crs, table.options.datum)
        except InputError as error:
            raise InputError(f"{table.file}: {error}") from None
    table.require("depth")
    depth = table.numbers("depth")
    table.refuse((depth < 0) | (depth > _DEEPEST), "depth must be metres below the sea surface")
    true_north = "true_heading" in table and "heading" not in table
    heading = table.numbers("true_heading" if true_north else "heading")
    table.refuse(np.abs(heading) > 720, "heading is no angle. Leave unknown values empty")
    if true_north:
        heading -= geodesy.grid_convergence(easting, northing, _needed(crs, table, "true_heading"))
    return {
        "easting": easting,
        "northing": northing,
        "depth": depth,
        "heading": wrap_heading(heading),
    }


def _needed(crs: str | None, table: Table, what: str) -> str:
    if not crs:
        raise InputError(f"{table.file} has {what}. Give the survey's --crs, like EPSG:32631.")
    return crs


@dataclass(frozen=True)
class Navigation:
    """Complete fixes in order of time, with each one's tow ("" if the table names none)."""

    fixes: dict[str, np.ndarray]
    tows: np.ndarray


def read_navigation(file: Location, crs: str | None, options: TableOptions) -> Navigation:
    """Read a table. `fixes` lacks `heading`, `dip` and `amplitude` if the table does."""
    table = Table(file, _COLUMNS, options)
    table.require("time")
    fixes = {"time": table.times("time", dates="date"), **read_places(table, crs)}
    fixes["amplitude"] = table.numbers("amplitude")
    table.refuse(fixes["amplitude"] < 0, "amplitude must be the peak current, without a sign")
    fixes["dip"] = table.numbers("dip")
    table.refuse(np.abs(fixes["dip"]) > STEEPEST_DIP, "dip must be degrees from level, front down")
    for key in ("heading", "amplitude", "dip"):
        if np.isnan(fixes[key]).all():
            del fixes[key]
    values, tows = np.array(list(fixes.values())), np.array(table.text("tow"))
    complete = np.isfinite(values).all(axis=0)
    if not complete.all():
        log.warning(
            "%s: kept %d of %d fixes. The others, first on line %d, have empty cells.",
            file, complete.sum(), len(table), table.lines[complete.argmin()],
        )  # fmt: skip
    rows = np.flatnonzero(complete)
    rows = rows[np.lexsort((fixes["time"][rows], tows[rows]))]
    if len(rows) < 2:
        raise InputError(f"{file} needs two or more complete fixes.")

    steps, same_tow = np.diff(values[:, rows]), tows[rows][1:] == tows[rows][:-1]
    repeated = same_tow & (steps[0] == 0)
    jumps = same_tow & (np.hypot(steps[1], steps[2]) > _SCATTER + _FASTEST * steps[0])
    for wrong, problem in (
        (
            repeated & steps.any(axis=0),
            "has the time of that on line {}. Save times with their seconds",
        ),
        (jumps, "is too far from that on line {} for any ship. Correct or delete one"),
    ):
        if wrong.any():
            earlier, later = rows[wrong.argmax() :][:2]
            raise table.error(later, "the fix " + problem.format(table.lines[earlier]))
    rows = rows[np.append(True, ~repeated)]
    return Navigation({key: column[rows] for key, column in fixes.items()}, tows[rows])
