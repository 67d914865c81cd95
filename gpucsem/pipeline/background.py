"""What `separate` and `mdd` share: their input, its geometry, and a `Background` fitted to it."""

import json
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from gpucsem.config import Settings
from gpucsem.conventions import COMPLEX_NAN, skin_depth
from gpucsem.data.gather import sigma_in_a_fit, usable
from gpucsem.data.labels import same_frequency
from gpucsem.data.water import Water
from gpucsem.earth import wire
from gpucsem.earth.fields import Earth
from gpucsem.earth.geometry import LEAST_HEIGHT, geometry_of, is_known, offset_of, within_factor_two
from gpucsem.earth.layered import Seabed
from gpucsem.execution.runner import Runner
from gpucsem.pipeline.decisions import recorded_settings, without
from gpucsem.progress import report_progress
from gpucsem.store.journal import Outcome
from gpucsem.store.results import Results, read_arrays
from gpucsem.store.tows import NEIGHBOUR_CORRELATION, track_of
from gpucsem.wavefield.background import FARTHEST, Background, Sample, fit_background

HORIZONTAL_NAMES = ["Ex", "Ey", "Hx", "Hy"]

_MOST_TOWS, _LEAST_RECEIVERS, _MOST_ROWS, _OFFSET_BINS = 6, 24, 720, 12
_NEAREST = 150.0  # m beyond the antenna's end, within which navigation matters more than the earth


def chosen_input(store: Results, settings: Settings) -> tuple[dict[str, xr.Dataset], xr.Dataset]:
    """Return the tows and the receiver table, less what the settings exclude."""
    table = store.receivers()
    excluded, gone = settings.input, recorded_settings(store).input
    stored_ids = table["receiver"].values.tolist()
    ids = without(stored_ids, excluded.exclude_receivers, "receivers", gone.exclude_receivers)
    tows = store.tows(without(store.tow_ids, excluded.exclude_tows, "tows", gone.exclude_tows))
    for name, tow in tows.items():
        kept = tow["receiver"].isin(ids).values
        if not kept.all():
            tows[name] = tow.isel(receiver=kept)
    return tows, table.sel(receiver=ids)


def antenna_geometry(tow: xr.Dataset, places: xr.Dataset, heading: float) -> np.ndarray:
    """Return `geometry_of` for all of a tow's receivers, (receiver, source, 9).

    `places` is the receiver table.
    """
    of_tow = places.sel(receiver=tow["receiver"].values)
    easting, northing, depth = (
        of_tow[key].values[:, None] for key in ("easting", "northing", "depth")
    )
    return geometry_of(track_of(tow), (easting, northing, depth), heading)


def level_geometry(tow: xr.Dataset, places: xr.Dataset, part: slice = slice(None)) -> np.ndarray:
    """Return `antenna_geometry` in the tow's frame, with one height for all receivers.

    It is the height above the nearest receiver. Far from any, where the seabed is unknown, it is
    kept within a factor of two of what it is above them. `part` chooses among the sources.
    """
    geometry = antenna_geometry(tow.isel(source=part), places, tow.attrs["heading"])
    table = np.stack([places[key].values for key in ("northing", "easting", "depth")], axis=1)
    table = table[np.isfinite(table).all(axis=1)]
    sources = np.stack([tow["source_northing"].values, tow["source_easting"].values], axis=-1)
    known = np.isfinite(sources).all(axis=-1) & np.isfinite(tow["source_depth"].values)
    if not (known.any() and table.size):
        return geometry
    distance, nearest = KDTree(table[:, :2]).query(sources[known])
    above = table[nearest, 2] - tow["source_depth"].values[known]
    deepest = 0.99 * water_depth(places)
    usual = np.clip(np.median(above[distance <= np.median(distance)]), LEAST_HEIGHT, deepest)
    height = np.full(known.shape, np.nan)
    height[known] = within_factor_two(above, usual, deepest)
    geometry[..., wire.HEIGHT] = height[..., part]
    return geometry


def water_depth(places: xr.Dataset) -> float:
    """Return the one depth of a level model, in m."""
    return float(np.fmax(places["depth"].median(), 2 * LEAST_HEIGHT))


def trusted_horizontals(data: xr.Dataset, label: str) -> dict[str, np.ndarray]:
    """Read `field`, `sigma` and `flags` as (..., E or H, x or y), with NaN for unusable data.

    `sigma` is that in a fit, which allows for noise that neighbouring stacks share.
    """
    names = data["component"].values.tolist()
    block = read_arrays(data, label)
    if NEIGHBOUR_CORRELATION in data:
        neighbours = data[NEIGHBOUR_CORRELATION].broadcast_like(data["field"]).values
        block["sigma"] = sigma_in_a_fit(block["sigma"], neighbours)
    block["field"] = usable(block["field"], block["flags"])
    pairs = {}
    for key, missing in (("field", COMPLEX_NAN), ("sigma", np.nan), ("flags", 0)):
        values = np.full((*block[key].shape[:-1], 4), missing, block[key].dtype)
        for column, name in enumerate(HORIZONTAL_NAMES):
            if name in names:
                values[..., column] = block[key][..., names.index(name)]
        pairs[key] = values.reshape(*values.shape[:-1], 2, 2)
    return pairs


def fitted_background(
    tows: Mapping[str, xr.Dataset], places: xr.Dataset, water: Water, start: float
) -> Background:
    """Fit layers to a sample of the data, from a seabed of `start` S/m."""
    return fit_background(_sample(tows, places, water, start), start)


def find_background(
    tows: Mapping[str, xr.Dataset], places: xr.Dataset, water: Water, start: float, runner: Runner
) -> Background:
    """Fit the background, or recall it from the journal. `start` is in S/m."""
    entry = runner.journal.entry("Background")
    if not runner.journal.has(entry):
        found = fitted_background(tows, places, water, start)
        outcome: Outcome = {"json": json.dumps(asdict(found))}
        runner.journal.save(entry, outcome)
        report_progress("Modelled", "a layered background", 1, 1)
    stored = json.loads(str(runner.journal.load(entry)["json"]))
    for key in ("half_space", "layered"):
        seabed_layers = stored[key].pop("seabed")
        seabed = Seabed(
            tuple(seabed_layers["conductivities"]),
            tuple(seabed_layers["thicknesses"]),
            seabed_layers["anisotropy"],
        )
        sea = Water(*map(tuple, stored[key]["water"].values()))
        stored[key] = Earth(seabed, sea, stored[key]["water_depth"])
    return Background(**stored)


def _sample(
    tows: Mapping[str, xr.Dataset], places: xr.Dataset, water: Water, start: float
) -> Sample:
    """Draw data evenly in log offset, from a few tows at their two lowest frequencies."""
    lowest = min(tows.values(), key=lambda tow: float(tow["frequency"].min()))
    frequency = np.sort(lowest["frequency"].values)[:2]
    reach = FARTHEST * skin_depth(frequency[0], start)
    nearness = {
        name: _nearest_offset(tow, places)
        for name, tow in tows.items()
        if same_frequency(frequency[:, None], tow["frequency"].values).any(axis=1).all()
    }
    ranked = sorted(nearness, key=nearness.__getitem__)
    ranked = ranked[:1] + [name for name in ranked[1:] if nearness[name] < reach / 4]
    chosen = np.unique(np.linspace(0, len(ranked) - 1, _MOST_TOWS).round().astype(int))

    random, parts = np.random.default_rng(0), []
    numbers = {name: number for number, name in enumerate(places["receiver"].values)}
    for name in (ranked[number] for number in chosen):
        tow, budget = tows[name], _MOST_ROWS // len(chosen)
        geometry = level_geometry(tow, places)
        offset = np.where(is_known(geometry), offset_of(geometry), np.inf)
        rows = _receivers_to_read(offset, reach, budget, random)
        columns = same_frequency(frequency[:, None], tow["frequency"].values).argmax(axis=1)
        block = trusted_horizontals(tow.isel(receiver=rows, frequency=columns), f"Tow {name}")

        nearest = _NEAREST + np.nan_to_num(geometry[rows, :, wire.LENGTH]) / 2
        position = np.log(np.maximum(offset[rows], 1.0) / nearest) / np.log(reach / nearest)
        position[~np.isfinite(block["field"]).any(axis=(2, 3, 4))] = np.inf
        bins = np.floor(position * _OFFSET_BINS).ravel()
        per_bin = budget // _OFFSET_BINS
        drawn = [
            random.permutation(np.flatnonzero(bins == n))[:per_bin] for n in range(_OFFSET_BINS)
        ]
        at = np.unravel_index(np.concatenate(drawn), position.shape)
        owner = np.array([numbers[receiver] for receiver in tow["receiver"].values[rows]], int)
        parts.append((geometry[rows][at], block["field"][at], block["sigma"][at], owner[at[0]]))
    geometry, field, sigma, receiver = map(np.concatenate, zip(*parts, strict=True))
    return Sample(
        geometry, field, sigma, receiver, frequency.astype(float), water, water_depth(places)
    )


def _nearest_offset(tow: xr.Dataset, places: xr.Dataset) -> float:
    """Return how near the tow comes to any receiver, across its course."""
    few = tow.isel(source=slice(None, None, 1 + tow.sizes["source"] // 20))
    across = np.abs(antenna_geometry(few, places, tow.attrs["heading"])[..., wire.EAST])
    return float(np.nan_to_num(across, nan=np.inf).min(initial=np.inf))


def _receivers_to_read(
    offset: np.ndarray, reach: float, budget: int, random: np.random.Generator
) -> np.ndarray:
    """Choose half among those that the tow passes nearest, and half among all within reach."""
    nearest = offset.min(axis=1)
    count = max(_LEAST_RECEIVERS, budget // offset.shape[1])
    order = np.argsort(nearest, kind="stable")
    others = order[count // 2 :][nearest[order[count // 2 :]] < reach]
    return np.sort(np.append(order[: count // 2], random.permutation(others)[: count // 2]))
