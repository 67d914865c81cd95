"""Positions, depths and headings in tables, brought to the grid, to depth and to grid north."""

import re
from dataclasses import replace

import numpy as np

from gpucsem import geodesy
from gpucsem.conventions import wrap_heading
from gpucsem.errors import InputError
from gpucsem.formats.columns import LOOSE, MAPPED, OTHERS, OWNED, USUAL, Column, name_key
from gpucsem.formats.table import Table
from gpucsem.formats.units import DEGREES, LATITUDES, LONGITUDES, METRES, unit_key
from gpucsem.screening import readers_log as log
from gpucsem.screening.fixes import NO_HEADING, PLACEHOLDERS

_OWNED_COLUMNS = {
    "easting": Column(
        METRES, ["east", "eastings", "utm_e", "utm_easting"], ["x", "e", "utm_x", "x_utm", "grid_x"]
    ),
    "northing": Column(
        METRES,
        ["north", "northings", "utm_n", "utm_northing"],
        ["y", "n", "utm_y", "y_utm", "grid_y"],
    ),
    "depth": Column(METRES, loose=["z", "dep", "tow_depth"]),
    "heading": Column(
        DEGREES, ["hdg", "grid_heading", "heading_grid"], ["hd", "azimuth", "bearing", "compass"]
    ),
    "latitude": Column(LATITUDES, ["lat"]),
    "longitude": Column(LONGITUDES, ["lon", "long", "lng"]),
    "true_heading": Column(DEGREES, ["heading_true"], ["hdg_true", "hdt", "heading_t"]),
    "magnetic_heading": Column(DEGREES, ["heading_magnetic", "heading_mag", "mag_heading", "hdm"]),
    "elevation": Column(METRES, ["elev"]),
}
PLACE_COLUMNS = {
    **{key: replace(column, has_owner=True) for key, column in _OWNED_COLUMNS.items()},
    "altitude": Column(METRES, ["alt", "altimeter", "height_above_seabed"]),
    "water_depth": Column(METRES, ["seabed_depth", "seafloor_depth", "bathymetry", "wd"]),
    "north_south": Column(aliases=["ns", "n_s", "lat_dir", "lat_hem", "lat_hemisphere"]),
    "east_west": Column(aliases=["ew", "e_w", "lon_dir", "lon_hem", "lon_hemisphere"]),
}
_HEADINGS = {"heading": "grid", "true_heading": "true", "magnetic_heading": "magnetic"}
_NORTHS = {"g": "grid", "t": "true", "m": "magnetic"}
_NORTH_IN_UNIT = re.compile(
    r"(°|º|\ufffd|deg(?:rees?)?|rad)?,?(grid|g|true|t|magnetic|mag|m)(?:north)?"
)
# Titles with these words are plainly of something else than the antenna or the receiver.
_OTHERS = {*OTHERS, "water", "seabed", "error", "std", "sd", "quality"}
_DATUMS = {"ed50": "ED50", "nad27": "NAD27", "agd66": "AGD66", "agd84": "AGD84"}
"""Those of older offshore surveys, which lie 100 m or more from WGS 84."""
_RIVAL_WORDS = {"heading": ("heading", "hdg"), "depth": ("depth",), "easting": ("easting",)}


def read_places(table: Table, crs: str | None, on_seabed: bool = False) -> dict[str, np.ndarray]:
    """Return easting, northing, depth and the heading from grid north; NaN where blank.

    Placeholders such as -999 are returned as they are, for screening to find.
    """
    table.require(*([] if _depth_columns(table, on_seabed) else ["depth"]))
    easting, northing = read_positions(table, crs)
    heading = read_heading(table, easting, northing, crs)
    depth = read_depth(table, on_seabed)
    return {"easting": easting, "northing": northing, "depth": depth, "heading": heading}


def _surest(table: Table, keys: list[str]) -> str | None:
    """Choose among columns that give one quantity: by their titles, and then in this order."""

    def rank(key: str) -> int:
        chosen_rank = table.header.matches[key].rank
        return chosen_rank if chosen_rank in (MAPPED, OWNED, LOOSE) else USUAL

    return min(filter(table.__contains__, keys), key=rank, default=None)


def read_positions(
    table: Table, crs: str | None, prefix: str = ""
) -> tuple[np.ndarray, np.ndarray]:
    """Return easting and northing, from the columns whose keys begin with `prefix`."""
    east, north = f"{prefix}easting", f"{prefix}northing"
    of_latitude, of_longitude = f"{prefix}latitude", f"{prefix}longitude"
    if _surest(table, [east, of_latitude]) != of_latitude:
        table.require(east, north)
        _compare_with_remarks(table, crs)
        easting, northing = (table.numbers(key, PLACEHOLDERS) for key in (east, north))
        if crs and np.nanmedian(np.nan_to_num(np.abs(easting) + np.abs(northing), nan=1e3)) <= 360:
            log.warning("%s: its eastings and northings look like degrees.", table.label)
        if _x_is_north(table, east, easting, northing, crs):
            table.swap_roles(east, north)
            return northing, easting
        return easting, northing

    table.require(of_latitude, of_longitude)
    _compare_with_remarks(table, crs, is_geographic=True)
    nmea = table.is_nmea(of_latitude, "NS") or table.is_nmea(of_longitude, "EW")
    longitude = table.coordinates(of_longitude, "EW", nmea)
    latitude = table.coordinates(of_latitude, "NS", nmea)
    for degrees, key, negative in ((latitude, "north_south", "S"), (longitude, "east_west", "W")):
        if key in table:
            is_negative = np.array([cell[:1].upper() == negative for cell in table.text(key)])
            degrees[is_negative] = -np.abs(degrees[is_negative])
    crs = _needed(crs, table, "latitude and longitude")
    try:
        outside = geodesy.lies_outside(longitude, latitude, crs)
        if table.drops_garbled and 0 < outside.mean() < 0.5:
            lines = table.name_lines(np.flatnonzero(outside))
            log.warning("%s, %s: the position is far outside the CRS.", table.label, lines)
            longitude[outside] = latitude[outside] = np.nan
        return geodesy.project(longitude, latitude, crs, table.options.datum)
    except InputError as error:
        raise InputError(f"{table.label}: {error}") from None


def _x_is_north(table: Table, key: str, x: np.ndarray, y: np.ndarray, crs: str | None) -> bool:
    """Tell whether a column X is the northing. Surveyors follow the CRS's order, and GIS do not."""
    is_called_x = "x" in name_key(table.header.title(key)).split("_")
    if table.header.matches[key].rank == MAPPED or not is_called_x:
        return False
    if table.options.x_axis:
        return table.options.x_axis == "north"
    known = np.isfinite(x + y)
    if not (crs and known.any() and geodesy.has_north_first(crs)):
        return False
    middle = float(np.median(x[known])), float(np.median(y[known]))
    as_east, as_north = (geodesy.is_within_area(*xy, crs) for xy in (middle, middle[::-1]))
    if as_east != as_north:
        taken = "northing" if as_north else "easting"
        log.info("%s: X is the %s, as only that lies in the area of %s.", table.label, taken, crs)
        return as_north
    log.warning(
        "%s: took X for the easting, but the first axis of %s is the northing. The other reading "
        'mirrors the survey. Say which is meant: x_axis = "east" or "north" under [tables].',
        *(table.label, crs),
    )
    return False


def _compare_with_remarks(table: Table, crs: str | None, is_geographic: bool = False) -> None:
    """Warn where a remark names another grid or datum than that in which positions are read."""
    if not crs or not table.remarks:
        return
    taken = table.options.datum if is_geographic else crs
    systems = [geodesy.parse_crs(name) for name in (taken, crs)]
    codes = {own.to_epsg() for system in systems for own in (system, system.geodetic_crs)}
    zone = re.search(r"UTM zone (\d+)", systems[1].name)
    for remark in table.remarks:
        stated_codes = set(map(int, re.findall(r"(?i)epsg\W*(\d{4,5})\b", remark)))
        zones = set(map(int, re.findall(r"(?i)\b(?:utm|zone)\W*(\d\d?) ?[a-z]?\b(?!:)", remark)))
        datums = [name for key, name in _DATUMS.items() if key in re.sub(r"\W", "", remark.lower())]
        is_other_zone = zone and zones and "utm" in remark.lower() and int(zone[1]) not in zones
        is_other_datum = any(name not in systems[0].name for name in datums)
        if stated_codes - codes or is_other_datum or (is_other_zone and not is_geographic):
            log.warning(
                '%s says "%.120s", but its positions are read in %s. If the remark is right, '
                "correct %s.",
                *(table.label, remark, systems[0].name, "tables.datum" if is_geographic else "crs"),
            )


def _depth_columns(table: Table, on_seabed: bool) -> str | None:
    keys = ["depth", "elevation"]
    if on_seabed:
        keys.append("water_depth")
    elif "water_depth" in table:
        keys.append("altitude")
    return _surest(table, keys)


def read_depth(table: Table, on_seabed: bool = False, prefix: str = "") -> np.ndarray:
    """Return depths from a column of them, of elevations, or of altitudes and water depths."""
    key = _surest(table, [f"{prefix}depth"]) if prefix else _depth_columns(table, on_seabed)
    if key is None:
        return np.full(len(table), np.nan)
    values = table.numbers(key, PLACEHOLDERS)
    is_placeholder = np.isin(values, PLACEHOLDERS)
    if key == "altitude":
        seabed = table.numbers("water_depth", PLACEHOLDERS)
        return np.where(is_placeholder | np.isin(seabed, PLACEHOLDERS), np.nan, seabed - values)
    known = values[np.isfinite(values) & ~is_placeholder]
    is_up = key == "elevation" and table.rule(key).sign == 1
    if not is_up and table.rule(key).sign == 1 and known.size and np.mean(known < 0) > 0.9:
        log.info("%s: %s is negative, so it counts upward.", table.label, table.header.title(key))
        is_up = True
    return np.where(is_placeholder, values, -values + 0.0) if is_up else values


def read_heading(
    table: Table, easting: np.ndarray, northing: np.ndarray, crs: str | None
) -> np.ndarray:
    key = _surest(table, list(_HEADINGS))
    if key is None:
        return np.full(len(table), np.nan)
    north, rule = _HEADINGS[key], table.rule(key)
    named = _NORTH_IN_UNIT.fullmatch(unit_key(table.units[key]))
    if named:
        table.units[key] = named[1] or ""
        north = _NORTHS[named[2][0]]
    north = rule.north or ("magnetic" if rule.declination is not None else north)
    written = table.numbers(key, (*PLACEHOLDERS, *NO_HEADING))
    heading = written
    if north == "magnetic":
        if rule.declination is None:
            raise InputError(
                f"{table.label}: {table.header.title(key)} is magnetic. Give the declination, in "
                f"degrees east, under [columns]: {key} = {{declination = 0.0}}."
            )
        heading = heading + rule.declination
    if north != "grid":
        known_crs = _needed(crs, table, f"headings from {north} north")
        heading = heading - geodesy.grid_convergence(easting, northing, known_crs)
    is_no_angle = (np.abs(written) > 720) | np.isin(written, NO_HEADING)
    return np.where(is_no_angle, written, wrap_heading(heading))


def _needed(crs: str | None, table: Table, what: str) -> str:
    if not crs:
        raise InputError(f"{table.label} has {what}. Give the survey's --crs, like EPSG:32631.")
    return crs


def warn_of_rivals(table: Table) -> None:
    """Say which column was taken, wherever another might have been meant."""
    header, rivals = table.header, list(table.header.rivals)
    for keys in (list(_HEADINGS), ["easting", "latitude"]):
        taken = _surest(table, keys)
        if taken and header.matches[taken].rank == OWNED:
            others = [key for key in keys if key != taken and key in table]
            rivals += [(taken, header.title(k)) for k in others if header.matches[k].rank > OWNED]
    for title in table.ignored:
        words = set(name_key(title).split("_"))
        for key, telltales in _RIVAL_WORDS.items():
            is_open = key in table and header.matches[key].rank > OWNED
            if is_open and words.intersection(telltales) and not words & _OTHERS:
                rivals.append((key, title))
    header.rivals = list(dict.fromkeys(rivals))
    for key, title in header.rivals:
        log.warning(
            '%s: took the column "%s" for %s, and not "%s". To choose, write %s = "TITLE" under '
            "[columns].",
            table.label,
            header.title(key),
            key,
            title,
            key,
        )
