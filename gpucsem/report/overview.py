"""The data behind the report's sections, profiles and maps."""

import logging
from typing import Any

import numpy as np
import xarray as xr

from gpucsem.errors import StorageError
from gpucsem.execution.runner import Runner
from gpucsem.plot.binning import OFFSETS, median_profile, receiver_spacing
from gpucsem.plot.drawing import PHASE_LIMITS, RATIO_LIMITS, SHARE_IN_SCALE
from gpucsem.plot.gridding import Gridding
from gpucsem.plot.lines import Line, layered_reference, read_line, receivers_under, telling_offset
from gpucsem.report.receivers import ReceiverCard
from gpucsem.report.rendering import in_centidegrees, in_millibels, packed

log = logging.getLogger(__name__)

MOST_VALUES = 1_200_000
"""Of data and model together, which take 6 MB. Beyond that, frequencies are left out."""
_AREAL = 1.0  # receiver spacings, by which the receivers must spread across their main axis


def describe_overview(
    tree: xr.DataTree,
    tows: dict[str, xr.Dataset],
    receivers: list[ReceiverCard],
    model: Any,
    runner: Runner,
) -> dict[str, Any] | None:
    """Return every line's profiles and references, or None if no tow is oriented."""
    table = tree["receivers"].to_dataset()[["easting", "northing", "depth"]]
    tows = {name: tow for name, tow in tows.items() if tow.attrs["frame"] == "tow"}
    counts = {name: len(receivers_under(tow, table)) for name, tow in tows.items()}
    tows = {name: tow for name, tow in tows.items() if counts[name]}
    if not tows:
        return None
    fields = {name: _fields(tow) for name, tow in tows.items()}
    per_frequency = sum(2 * counts[name] * len(OFFSETS) * len(fields[name]) for name in tows)
    most = max(MOST_VALUES // per_frequency, 1)
    try:
        reference = layered_reference(tree, tows, model)
        earth = reference.earth if reference else None
        chosen = [
            (name, tow.isel(frequency=_spread(tow, most)), table, fields[name], earth)
            for name, tow in tows.items()
        ]
        lines = list(runner.map(_read_line, chosen))
    except StorageError as error:  # which the receivers' own figures name too
        log.warning("The report has no sections. %s", error)
        return None
    heard = np.any([np.isfinite(line.values).any(axis=(0, 2, 3)) for line in lines], axis=0)
    if not heard.any():
        return None

    kept = np.abs(OFFSETS) <= np.abs(OFFSETS[heard]).max()
    numbers = {receiver.name: number for number, receiver in enumerate(receivers)}
    medians = _survey_medians(lines)
    places = np.column_stack([table["easting"], table["northing"]])
    spacing = receiver_spacing(places)
    lowest = (float(lines[0].frequency[0]), lines[0].fields[0])
    is_areal = len(lines) > 1 and _is_areal(places, spacing)
    on_map = Gridding.of_map(places, spacing) if is_areal else None
    return {
        "offset": OFFSETS[kept],
        "first_offset": telling_offset(lowest[0], medians[lowest]),
        "spacing": spacing,
        "is_areal": is_areal,
        "gridding": on_map and _weights(on_map),
        "scales": {"share": SHARE_IN_SCALE, "limits": [np.log10(RATIO_LIMITS), PHASE_LIMITS]},
        "model": reference and {"text": reference.text, "doubts": reference.doubts},
        "lines": [_described(line, numbers, medians, kept, on_map) for line in lines],
        "noise": [_noise_floors(receiver) for receiver in receivers],
    }


def _weights(gridding: Gridding) -> dict[str, Any]:
    return vars(gridding) | {"is_filled": gridding.is_filled.astype(int)}


def _read_line(arguments: tuple) -> Line:
    return read_line(*arguments)


def _fields(tow: xr.Dataset) -> list[str]:
    present = tow["component"].values.tolist()
    fields = [name for name in ("Ex", "Hy") if name in present] or present[:2]
    return [*fields, "Ex up"] if "up" in tow and "Ex" in present else fields


def _spread(tow: xr.Dataset, most: int) -> np.ndarray:
    """Return the indices of up to `most` frequencies, evenly spread from the lowest."""
    order = np.argsort(tow["frequency"].values)
    if len(order) <= most:
        return order
    return order[np.unique(np.geomspace(1, len(order), most).round().astype(int)) - 1]


def _is_areal(places: np.ndarray, spacing: float) -> bool:
    places = places[np.isfinite(places).all(axis=1)]
    centred = places - places.mean(axis=0)
    across = centred @ np.linalg.svd(centred, full_matrices=False)[2][-1]
    return bool(len(places) > 2 and np.ptp(across) > _AREAL * spacing / 2)


def _survey_medians(lines: list[Line]) -> dict[tuple[float, str], np.ndarray]:
    pooled: dict[tuple[float, str], list[np.ndarray]] = {}
    for line in lines:
        for f, column in np.ndindex(*line.values.shape[2:]):
            key = (float(line.frequency[f]), line.fields[column])
            pooled.setdefault(key, []).append(line.values[:, :, f, column])
    return {key: median_profile(np.concatenate(parts)) for key, parts in pooled.items()}


def _described(
    line: Line,
    numbers: dict[str, int],
    medians: dict[tuple[float, str], np.ndarray],
    kept: np.ndarray,
    on_map: Gridding | None,
) -> dict[str, Any]:
    """Pack (row, offset) for each frequency and field: the median, the data and the model.

    Also pack each datum's cell in the section and on the map, over (receiver, offset, x or y).
    """
    profiles = line.profiles(line.values[..., 0, 0])
    typical = np.empty((1, *line.values.shape[1:]), complex)
    for f, column in np.ndindex(*line.values.shape[2:]):
        typical[0, :, f, column] = medians[float(line.frequency[f]), line.fields[column]]
    parts = [typical, line.values, *([] if line.modelled is None else [line.modelled])]
    rows = np.einsum("rofc->fcro", np.concatenate(parts)[:, kept])
    return {
        "tow": line.tow,
        "heading": line.heading,
        "receivers": [numbers[name] for name in line.receivers],
        "place": line.place.round(),
        "direction": line.direction,
        "gridding": _weights(profiles.gridding),
        "cells": packed(profiles.gridding.cells(profiles.points[:, kept])),
        "map_cells": on_map and packed(on_map.cells(line.midpoints[:, kept])),
        "frequency": line.frequency,
        "fields": line.fields,
        "packed": [
            [packed(in_millibels(coordinate), in_centidegrees(coordinate)) for coordinate in at]
            for at in rows
        ],
    }


def _noise_floors(receiver: ReceiverCard) -> dict[str, Any] | None:
    """Return the floors on the nearest tow, over (component, frequency)."""
    if not receiver.plots["gathers"]:
        return None
    nearest = receiver.plots["gathers"][0]
    floors = [[floor for floor, *_ in by_frequency] for by_frequency in nearest["noise"]]
    return {"fields": nearest["components"], "frequency": nearest["frequency"], "floors": floors}
