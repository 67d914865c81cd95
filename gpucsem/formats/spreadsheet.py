"""Write CSV: a row for each datum, or a small table. The notes go into a file beside it."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpucsem.conventions import RESPONSE_UNITS
from gpucsem.data.gather import Gather
from gpucsem.data.track import Place
from gpucsem.flags import DataFlag, flag_names
from gpucsem.formats.exporting import (
    WRITTEN_BY,
    Provenance,
    as_number_cell,
    as_text_cell,
    iso_times,
    written,
)
from gpucsem.timescale import from_datetime64

if TYPE_CHECKING:
    import xarray as xr

_SOURCE = ("easting", "northing", "depth", "heading", "length")
_HEADER = [
    "receiver",
    "tow",
    "component",
    "frequency",
    "offset",
    "real",
    "imag",
    "amplitude",
    "phase",
    "sigma",
    "error",
    "units",
    "flags",
    "time",
    *(f"source_{key}" for key in _SOURCE),
    "receiver_easting",
    "receiver_northing",
    "receiver_depth",
    "x_heading",
]
_DIP = "source_dip"  # last, so that the other columns keep their places
LAST_TITLES = {
    "receivers": "corrections_applied",
    "seabed": "receiver_or_tow",
    "water": "stated_or_fitted",
}
"""Of the small tables. Their other titles are those of many a user's own table."""
SIGNATURES = (
    ",".join(_HEADER),
    "frequency,receiver,virtual_source,",
    *(f",{title}\n" for title in LAST_TITLES.values()),
)
"""What the titles of these files hold, and no other program's do."""
NOTES_SUFFIX = ".notes.txt"
_OF_PAIRS = (
    "distance",
    *(f"{end}_{key}" for end in ("receiver", "source") for key in Place._fields),
)

Table = Mapping[str, np.ndarray]
"""Columns of numbers, times or text, by their titles."""


def write_notes(path: Path, about: Provenance) -> None:
    lines = [WRITTEN_BY, f"CRS: {about.crs or 'not stated'}", *about.notes]
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def write_table(path: Path, table: Table) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text_cell, table))
        writer.writerows(zip(*map(_cells, table.values()), strict=True))


def _cells(column: np.ndarray) -> list[str]:
    if column.dtype.kind == "M":
        return iso_times(from_datetime64(column))
    if column.dtype.kind in "fiub":
        return [as_number_cell(value) for value in column.tolist()]
    return [as_text_cell(str(value)) for value in column.tolist()]


def write_csv(path: Path, gathers: Iterable[Gather]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*_HEADER, _DIP])
        for gather in gathers:
            writer.writerows(_rows(gather))


def _rows(gather: Gather) -> Iterator[list[object]]:
    track, at = gather.track, written(gather)
    ids = [as_text_cell(gather.receiver), as_text_cell(gather.tow)]
    hertz = gather.frequency.tolist()
    units = [RESPONSE_UNITS[name[0]].replace("²", "^2") for name in gather.components]
    offsets = np.round(gather.offset, 4).tolist()
    times = iso_times(track.time)
    antennas = np.round([getattr(track, key) for key in _SOURCE], 4).T.tolist()
    dips = (np.round(track.dip, 4) + 0.0).tolist()
    field = gather.field[at]
    parts = [field.real, field.imag, abs(field), np.angle(field, deg=True)]
    numbers = np.array([*parts, gather.sigma[at], gather.whole_error[at]]).T.tolist()
    names = {bits: " ".join(flag_names(DataFlag(int(bits)))) for bits in np.unique(gather.flags)}
    for s, f, c, values, bits in zip(*at, numbers, gather.flags[at], strict=True):
        datum = [gather.components[c], hertz[f], offsets[s], *values, units[c], names[bits]]
        yield [*ids, *datum, times[s], *antennas[s], *gather.place, gather.heading, dips[s]]


def write_reflection_csv(path: Path, reflection: "xr.Dataset", is_chosen: "xr.DataArray") -> None:
    """Write a row for each value that `is_chosen`, with the places of both of its ends."""
    response = reflection["response"].transpose("frequency", "receiver", "virtual_source", ...)
    sigma = reflection.get("response_sigma", np.nan * response.real).transpose(*response.dims)
    table = response.real.to_dataset(name="real").assign(imag=response.imag, sigma=sigma)
    if "flags" in reflection:
        bits = reflection["flags"].transpose(*response.dims).values
        kinds, index = np.unique(bits, return_inverse=True)
        names = np.array(
            [" ".join(flag_names(DataFlag(int(combination)))) for combination in kinds], object
        )
        table["flags"] = (response.dims, names[index.reshape(bits.shape)])
    for key in ("receiver", "virtual_source"):
        table[key] = [as_text_cell(str(name)) for name in table[key].values]
    table = table.reset_coords(drop=True)
    for key in ("error", *_OF_PAIRS):
        table[key] = reflection[key].variable
    rows = table.to_dataframe(response.dims).rename(columns={"distance": "offset"})
    rows["units"] = response.attrs.get("units", "")
    rows[is_chosen.transpose(*response.dims).values.ravel()].to_csv(path, lineterminator="\n")
