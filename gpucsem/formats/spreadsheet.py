"""Write CSV, with one row for each datum."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpucsem.conventions import RESPONSE_UNITS
from gpucsem.data.gather import Gather
from gpucsem.flags import DataFlag, flag_names
from gpucsem.formats.exporting import as_text_cell, iso_times, written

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
SIGNATURES = (",".join(_HEADER), "frequency,receiver,virtual_source,")
"""How the files begin."""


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


def write_reflection_csv(path: Path, reflection: "xr.Dataset") -> None:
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
    table.to_dataframe(response.dims).to_csv(path, lineterminator="\n")
