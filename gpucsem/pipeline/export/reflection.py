"""Choose what an export writes of a reflection response."""

from typing import TYPE_CHECKING

import numpy as np

from gpucsem.conventions import COMPLEX_NAN
from gpucsem.data.findings import Finding
from gpucsem.data.labels import Subset
from gpucsem.flags import flag_names
from gpucsem.pipeline.decisions import unused
from gpucsem.pipeline.export.selection import (
    ExportSettings,
    chosen,
    chosen_components,
    chosen_frequencies,
    dropped_flags,
)

if TYPE_CHECKING:
    import xarray as xr

_USED = {
    "receivers",
    "frequencies",
    "min_offset",
    "max_offset",
    "min_snr",
    "drop_flags",
    "screening",
}


def chosen_reflection(
    reflection: "xr.Dataset", table: "xr.Dataset", options: ExportSettings, subset: Subset
) -> tuple["xr.Dataset", dict[str, int]]:
    """Return the chosen receivers, frequencies and components, and the counts of the data.

    Values that the other options leave out are NaN. `table` has the receivers' places.
    """
    ids = reflection["receiver"].values.tolist()
    receivers = chosen(options.receivers, ids, "receiver", subset.receivers)
    frequency = chosen_frequencies(options, reflection["frequency"].values, subset)
    reflection = reflection.sel(receiver=receivers, frequency=frequency)
    if "passage" in reflection.dims:
        is_chosen = [name in receivers for name in reflection["passage_receiver"].values.tolist()]
        reflection = reflection.isel(passage=is_chosen)
    if "component" in reflection.dims:
        known = reflection["component"].values.tolist()
        reflection = reflection.sel(component=chosen_components(options, known, subset))

    east, north = (
        table[key].sel(receiver=receivers)
        - table[key]
        .rename(receiver="virtual_source")
        .sel(virtual_source=reflection["virtual_source"])
        for key in ("easting", "northing")
    )
    distance = (east**2 + north**2) ** 0.5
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
    left_out = {}
    for cause, is_dropped in causes.items():
        left_out[cause] = int((is_dropped & response.notnull()).sum())
        response = response.where(~is_dropped, COMPLEX_NAN)
    counts = {"kept": response.size - sum(left_out.values())}
    return reflection.assign(response=response), counts | {k: n for k, n in left_out.items() if n}


def unused_options(reflection: "xr.Dataset", options: ExportSettings) -> list[Finding]:
    """Name the options that have no meaning for a reflection response."""
    used = _USED | ({"components"} if "component" in reflection.dims else set())
    idle = [key for key in options.model_dump(exclude_defaults=True) if key not in used]
    return unused(idle, "They do not apply to a reflection response.")
