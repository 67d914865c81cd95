"""Store the group `reflection`, and say how far to trust it."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpucsem.conventions import COMPLEX_NAN
from gpucsem.data.descriptions import attributes_of
from gpucsem.flags import MOSTLY_ERROR_SHARE, DataFlag, flag_attributes
from gpucsem.location import Location
from gpucsem.rounding import percent
from gpucsem.screening import Screening
from gpucsem.store import nodes

log = logging.getLogger(__name__)

JUDGED_OFFSETS = (2.8, 9.0)
"""Where `relative_error` is taken, in skin depths of the cover: 2 to 6 km at 0.5 Hz in 1 S/m."""
SHORTEST_OFFSET = 2.5
"""In skin depths. Nearer, the response is mostly that of the first few hundred metres."""
USEFUL_ERROR = 0.2

_ARRAYS = {"response": complex, "response_sigma": float, "flags": np.uint32}


def create_reflection(node: Location, axes: Mapping[str, Any], mode: str) -> None:
    """Create the large arrays, with a chunk for each frequency. `axes` has their labels."""
    sizes = {key: len(labels) for key, labels in axes.items()}
    for name, dtype in _ARRAYS.items():
        described: dict[str, Any] = attributes_of(name, mode)
        if name == "flags":
            described |= flag_attributes(DataFlag)
        nodes.define_array(node / name, sizes, dtype, (1, *list(sizes.values())[1:]), described)


def write_reflection(
    node: Location, f: int, response: np.ndarray, sigma: np.ndarray, flags: np.ndarray
) -> None:
    """Store one frequency, and flag the values that are mostly error."""
    sigma = np.where(np.isnan(response), np.nan, sigma)
    is_mostly_error = np.sqrt(2) * sigma > MOSTLY_ERROR_SHARE * np.abs(response)
    flags = flags | np.where(is_mostly_error, DataFlag.MOSTLY_ERROR, 0)
    response = np.where(np.isnan(response), COMPLEX_NAN, response)
    for name, values in zip(_ARRAYS, (response, sigma, flags), strict=True):
        nodes.open_array(node / name)[f] = values.astype(_ARRAYS[name])


def useful_offsets(offset: np.ndarray, error: np.ndarray, skin_depth: float) -> tuple[float, float]:
    """Return the longest run of offsets, in m, whose median relative `error` is under 20 %.

    Both arrays have one shape, and `offset` takes few values. Without such a run, NaN is returned.
    """
    known = np.isfinite(error) & (offset >= SHORTEST_OFFSET * skin_depth)
    best: list[float] = []
    run: list[float] = []
    for distance in np.unique(offset[known]):
        run = (
            [*run, distance]
            if np.median(error[known & (offset == distance)]) < USEFUL_ERROR
            else []
        )
        best = max(best, run, key=len)
    return (best[0], best[-1]) if best else (np.nan, np.nan)


def judged(
    frequency: float, row: Mapping[str, Any], screening: Screening, more: str = ""
) -> list[str]:
    """Tell what one frequency's response is worth. Return the warning, if it is mostly error."""
    error = float(row["relative_error"])
    if np.isfinite(row["min_offset"]):
        span = f"from {row['min_offset'] / 1e3:.1f} to {row['max_offset'] / 1e3:.1f} km"
    else:
        span = "at no offset"
    figures = f"Its error is {percent(error)} at 3 to 9 skin depths, and under 20 % {span}.{more}"
    if error <= MOSTLY_ERROR_SHARE:
        text = f"{frequency:.3g} Hz: a response was found. {figures}"
        if error <= USEFUL_ERROR:
            log.info("%s", text)
        else:
            screening.warn("mdd", "", text)
        return []
    if np.isnan(error):
        return [f"At {frequency:.3g} Hz there are too few data for a response."]
    return [f"At {frequency:.3g} Hz the response is mostly error, and must not be used. {figures}"]
