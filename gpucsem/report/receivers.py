"""What the report shows of each receiver, packed small enough for a page."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpucsem.conventions import COMPLEX_NAN, angle_difference
from gpucsem.data.estimates import Corrections, ReceiverEstimate, SurveyEstimates
from gpucsem.data.gather import Gather
from gpucsem.earth.geometry import offset_of, over_flat_seabed
from gpucsem.earth.layered import Seabed
from gpucsem.errors import StorageError
from gpucsem.flags import NEVER_STACKED, UNUSABLE, DataFlag
from gpucsem.orientation.passage import Passage
from gpucsem.report.diagnostics import closest_approach, noise_and_range
from gpucsem.report.rendering import in_centidegrees, in_millibels, packed
from gpucsem.self_calibration.corrections import FittedPassage, removed_delays
from gpucsem.store.tows import StoredTow
from gpucsem.store.water import read_water

MOST_DATA = 1_800_000
MOST_TOWS = 4
_SPOILED = DataFlag.TOO_FEW_WINDOWS | DataFlag.UNREADABLE


@dataclass
class ReceiverCard:
    """`plots` is what the page's script draws, as JSON values."""

    name: str
    estimate: ReceiverEstimate
    plots: dict[str, Any] = field(default_factory=dict)
    lost: float = 0.0
    error: str = ""


def describe_receivers(
    tree: xr.DataTree,
    tows: dict[str, xr.Dataset],
    estimates: SurveyEstimates,
    each: Callable[[Callable[[str], ReceiverCard], list[str]], list[ReceiverCard]],
) -> list[ReceiverCard]:
    """`each` maps a function that pickles over the receivers."""
    water = read_water(tree.attrs)
    stored = [StoredTow.of_tree(name, tow, water) for name, tow in tows.items()]
    tables = {name: tree[name].to_dataset() for name in ("orientation", "noise") if name in tree}
    earth = (tree.attrs.get("settings") or {}).get("earth") or {}
    half_space = Seabed((earth.get("seabed_conductivity") or 1.0,))
    return each(
        partial(_describe, tables, stored, estimates, half_space), list(estimates.receivers)
    )


def _describe(
    tables: Mapping[str, xr.Dataset],
    tows: list[StoredTow],
    estimates: SurveyEstimates,
    half_space: Seabed,
    name: str,
) -> ReceiverCard:
    estimate = estimates.receivers[name]
    card = ReceiverCard(name, estimate)

    def nearest_offset(tow: StoredTow) -> float:
        return np.fmin.reduce(tow.track_at(name).distance_from(estimate.place), initial=np.inf)

    passing = sorted((tow for tow in tows if name in tow.rows), key=nearest_offset)
    budget = MOST_DATA / len(estimates.receivers)
    drawn: list[dict[str, Any]] = []
    for tow in passing:
        if len(drawn) == MOST_TOWS or (drawn and budget < np.prod(tow.group.block_shape)):
            break
        try:
            gather = tow.read(name, estimate.place, estimate.heading.used.value)
        except StorageError as error:
            card.error = str(error)
            continue
        recorded = gather.flags & int(NEVER_STACKED) == 0
        if recorded.any():
            card.lost = max(card.lost, np.mean(gather.flags[recorded] & int(_SPOILED) > 0))
        if np.isfinite(gather.field).any():
            curves = _curves(tow, gather, budget)
            budget -= len(curves["offset"]) * len(curves["frequency"]) * len(curves["components"])
            closest = _closest(gather, estimates, half_space)
            drawn.append(curves | {"tow": tow.name, "closest": closest})
    card.plots = {
        "gathers": drawn,
        "tows": len(passing),
        "bins": _bins(tables.get("orientation"), name, estimate),
    }
    card.plots["spectrum"] = _spectrum(tables.get("noise"), name)
    return card


def _curves(tow: StoredTow, gather: Gather, budget: float) -> dict[str, Any]:
    field, sigma, offset = gather.field, gather.sigma, gather.offset
    components = list(gather.components)
    is_doubtful = gather.flags & int(UNUSABLE) > 0
    if tow.has("up") and "Ex" in components:
        ex = [components.index("Ex")]
        inexact = gather.flags[..., ex] & int(DataFlag.SHORT_OFFSET) > 0
        for part in ("up", "down"):
            values = tow.read_array(gather.receiver, part)[..., ex]
            noise_name = f"{part}_sigma" if tow.has(f"{part}_sigma") else "sigma"
            noise = tow.read_array(gather.receiver, noise_name)[..., ex]
            field = np.concatenate([field, np.where(inexact, np.nan, values)], axis=-1)
            sigma = np.concatenate([sigma, noise], axis=-1)
            is_doubtful = np.concatenate([is_doubtful, is_doubtful[..., ex]], axis=-1)
            components.append(f"Ex {part}")
    floors = [
        [noise_and_range(offset, field[:, f, c], sigma[:, f, c]) for f in range(field.shape[1])]
        for c in range(len(components))
    ]
    rows = np.flatnonzero(np.isfinite(field).any(axis=(1, 2)) & np.isfinite(offset))
    rows = rows[np.argsort(offset[rows])]
    step = int(np.ceil(len(rows) / np.clip(budget / field[0].size, 40, 1500))) or 1
    rows = rows[::step]
    field, sigma = field[rows].T, sigma[rows].T
    is_doubtful = is_doubtful[rows].T & np.isfinite(field)
    return {
        "frame": "tow" if tow.is_oriented else "receiver",
        "frequency": gather.frequency,
        "components": components,
        "offset": offset[rows].round(),
        "step": step,
        "noise": floors,
        "packed": packed(in_millibels(field), in_centidegrees(field), in_millibels(sigma)),
        "doubtful": packed(is_doubtful.astype(int)) if is_doubtful.any() else None,
    }


def _closest(
    gather: Gather, estimates: SurveyEstimates, half_space: Seabed
) -> dict[str, Any] | None:
    """Set the nearest stack beside the fitted earth and geometry, or else beside a half-space."""
    track = gather.track
    fitted = FittedPassage.of(estimates, gather.receiver, gather.tow)
    if fitted:
        is_moved = estimates.applied.geometry
        geometry = fitted.moved(fitted.flattened(track, is_moved), track.course, is_moved)
    else:
        geometry = over_flat_seabed(track, gather.place)
    # The figure is there to show faults, so clipped stacks stay in if anything is left of them.
    is_there = np.asarray(np.isfinite(gather.field).any(axis=1))
    is_whole = np.asarray(is_there[:, is_there.any(axis=0)].all(axis=1))
    field = np.where((is_whole | ~is_whole.any())[:, None, None], gather.field, COMPLEX_NAN)
    unflagged = replace(gather, field=field, flags=np.zeros_like(gather.flags))
    passage = Passage.of(unflagged, geometry, fitted.sea if fitted else None)
    if not len(passage.field):
        return None
    source = np.nanargmin(np.abs(offset_of(geometry) - passage.offset.min()))
    current = None
    if gather.current is not None and gather.current_phase is not None:
        current = gather.current[source] * np.exp(1j * np.radians(gather.current_phase[source]))
    left = Corrections(clock=not estimates.applied.clock)
    receiver = estimates.receivers[gather.receiver]
    delay = removed_delays(receiver, fitted, left, track.time[[source]])[0, 0]
    seabed = fitted.seabed if fitted else half_space
    return closest_approach(passage, gather.heading, current, seabed, delay)


def _bins(table: xr.Dataset | None, name: str, estimate: ReceiverEstimate) -> dict[str, Any] | None:
    heading = estimate.heading
    if table is None or np.isnan(heading.used.value):
        return None
    by_bin = table["bin_heading"].sel(receiver=name)
    by_field = np.array([heading.of_e.value, heading.of_h.value])
    return {
        "offset": by_bin["offset"].values,
        "angle": angle_difference(by_bin.values, heading.used.value, 180),
        "estimates": angle_difference(by_field, heading.used.value, 180),
    }


def _spectrum(table: xr.Dataset | None, name: str) -> dict[str, Any] | None:
    """Return the noise of each channel, in the bands in which any was measured."""
    if table is None or name not in table["receiver"]:
        return None
    density = table["density"].sel(receiver=name)
    density = density.dropna("band", how="all").dropna("channel", how="all")
    if not density.size:
        return None
    return {
        "band": np.log10(density["band"].values).round(3),
        "channels": density["channel"].values.tolist(),
        "packed": packed(in_millibels(density.values)),
    }
