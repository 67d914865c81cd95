"""Navigation that gives the antenna's head and tail, in place of its middle and heading."""

from dataclasses import dataclass, replace

import numpy as np

from gpucsem.conventions import wrap_heading
from gpucsem.formats.places import PLACE_COLUMNS, read_depth, read_positions
from gpucsem.formats.table import Table
from gpucsem.screening.fixes import PLACEHOLDERS

_ENDS = {
    "head": ("head", "front", "fore", "forward", "near"),
    "tail": ("tail", "aft", "rear", "back", "far"),
}
_OF_AN_END = ("easting", "northing", "latitude", "longitude", "depth")


def _titles(end: str, names: list[str]) -> list[str]:
    ends = [word + electrode for word in _ENDS[end] for electrode in ("", "_electrode")]
    return [title for e in ends for name in names for title in (f"{e}_{name}", f"{name}_{e}")]


END_COLUMNS = {
    f"{end}_{key}": replace(
        PLACE_COLUMNS[key],
        aliases=_titles(end, [key, *PLACE_COLUMNS[key].aliases]),
        loose=_titles(end, list(PLACE_COLUMNS[key].loose)),
    )
    for end in _ENDS
    for key in _OF_AN_END
}


@dataclass(frozen=True)
class Antenna:
    """At each fix, in m and degrees. Without the depths of both ends, `depth` and `dip` are NaN."""

    easting: np.ndarray
    northing: np.ndarray
    depth: np.ndarray
    heading: np.ndarray
    dip: np.ndarray
    length: np.ndarray


def has_ends(table: Table) -> bool:
    return all(f"{end}_easting" in table or f"{end}_latitude" in table for end in _ENDS)


def read_ends(table: Table, crs: str | None) -> Antenna:
    """Return the straight wire between the ends. The head is that nearer the ship."""
    head, tail = (
        np.array([*read_positions(table, crs, f"{end}_"), read_depth(table, prefix=f"{end}_")])
        for end in _ENDS
    )
    for end in (head, tail):  # half of a placeholder would pass for a place
        end[np.isin(end, PLACEHOLDERS)] = np.nan
        end[:2, (end[:2] == 0).all(axis=0)] = np.nan
    east, north, down = head - tail
    level = np.hypot(east, north)
    easting, northing, depth = (head + tail) / 2
    return Antenna(
        easting,
        northing,
        depth,
        heading=wrap_heading(np.degrees(np.arctan2(east, north))),
        dip=np.degrees(np.arctan2(down, level)),
        length=np.hypot(level, np.nan_to_num(down)),
    )
