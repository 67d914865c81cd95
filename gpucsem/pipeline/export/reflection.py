"""Choose what an export writes of a reflection response."""

from typing import TYPE_CHECKING

import numpy as np

from gpucsem.conventions import COMPLEX_NAN
from gpucsem.data.findings import Finding
from gpucsem.data.labels import Subset
from gpucsem.data.track import Place
from gpucsem.flags import flag_names
from gpucsem.pipeline.export.settings import (
    ExportSettings,
    chosen,
    chosen_components,
    chosen_frequencies,
    dropped_flags,
)
from gpucsem.pipeline.export.tally import Counts

if TYPE_CHECKING:
    import xarray as xr

_USED = (
    "receivers",
    "frequencies",
    "min_offset",
    "max_offset",
    "min_snr",
    "drop_flags",
    "error_floor",
)


def chosen_reflection(
    reflection: "xr.Dataset", table: "xr.Dataset", options: ExportSettings, subset: Subset
) -> tuple["xr.Dataset", "xr.DataArray", Counts]:
    """Return the chosen receivers, frequencies and components, with their places and errors.

    Also return which values the other options choose, and their counts. The others are NaN.
    `table` has the receivers' places.
    """
    ids = reflection["receiver"].values.tolist()
    receivers = chosen(options.receivers, ids, "receiver", subset.receivers)
    frequency = chosen_frequencies(options, reflection["frequency"].values, subset)
    reflection = reflection.sel(receiver=receivers, frequency=frequency)
    if "passage" in reflection.dims:
        is_theirs = [name in receivers for name in reflection["passage_receiver"].values.tolist()]
        reflection = reflection.isel(passage=is_theirs)
    if "component" in reflection.dims:
        known = reflection["component"].values.tolist()
        reflection = reflection.sel(component=chosen_components(options, known, subset))

    reflection = _with_places(reflection, table)
    distance = reflection["distance"]
    response = reflection["response"]
    causes = {
        f"flagged {flag_names(flag)[0]}": reflection["flags"] & int(flag) > 0
        for flag in dropped_flags(options, for_inversion=False)
        if "flags" in reflection
    }
    is_outside = (distance < options.min_offset) | (distance > (options.max_offset or np.inf))
    causes["at other offsets"] = is_outside
    if options.min_snr:
        is_weak = abs(response) < options.min_snr * reflection["response_sigma"]
        causes[f"below {options.min_snr:g} sigma"] = is_weak
    counts, is_chosen = Counts(response.size), response.notnull() | True
    for cause, is_dropped in causes.items():
        counts.left_out[cause] = int((is_dropped & is_chosen & response.notnull()).sum())
        is_chosen = is_chosen & ~is_dropped
    counts.left_out["missing in the store"] = int(response.isnull().sum())

    kept = response.where(is_chosen, COMPLEX_NAN).assign_attrs(response.attrs)
    floor = options.error_floor * abs(kept)
    sigma = reflection.get("response_sigma", floor)
    error = floor.where(~(sigma > floor), sigma).where(kept.notnull())
    units = {"units": response.attrs["units"]} if "units" in response.attrs else {}
    error.attrs = {"long_name": "standard error, raised to the error floor", **units}
    return reflection.assign(response=kept, error=error), is_chosen, counts


def _with_places(reflection: "xr.Dataset", table: "xr.Dataset") -> "xr.Dataset":
    """Give each receiver and virtual source its place, and each pair its distance, in m."""
    places = {}
    for end, axis in (("receiver", "receiver"), ("source", "virtual_source")):
        for key in Place._fields:
            values = table[key].sel(receiver=reflection[axis].values).values
            places[f"{end}_{key}"] = (axis, values, {"units": "m"})
    placed = reflection.assign_coords(places)
    east, north = (placed[f"receiver_{k}"] - placed[f"source_{k}"] for k in Place._fields[:2])
    distance = ((east**2 + north**2) ** 0.5).round(4)
    return placed.assign_coords(distance=(distance.dims, distance.values, {"units": "m"}))


def unused_options(reflection: "xr.Dataset", options: ExportSettings) -> list[Finding]:
    """Name the options that have no meaning for a reflection response."""
    components = ["components"] if "component" in reflection.dims else []
    return options.unused([*_USED, *components], "a reflection response")
