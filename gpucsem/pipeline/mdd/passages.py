"""Find the lines of a survey, and read what each receiver heard along one."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpucsem.conventions import COMPLEX_NAN, angle_difference, to_frame
from gpucsem.data.labels import same_frequency
from gpucsem.earth import wire
from gpucsem.earth.geometry import is_known, offset_of, over_flat_seabed
from gpucsem.errors import InputError
from gpucsem.flags import UNUSABLE
from gpucsem.pipeline.background import antenna_geometry, trusted_horizontals
from gpucsem.store.tows import place_of, track_of
from gpucsem.wavefield.line.fit import LineGather

_PARALLEL = 15.0  # degrees between the tows of one line
_NEAREST_SOURCE = 3000.0  # m; a receiver farther than this beyond a tow's end is not on it
_COVERAGE_BIN, _WORTH_ADDING = 250.0, 0.1  # m; the share of new offsets for which a tow is added


@dataclass(frozen=True)
class LinePassage:
    """One receiver on one line, which is named after a tow and has its `heading`.

    `tows` are all that run along the line and over the receiver, the nearest first.
    """

    receiver: str
    line: str
    heading: float
    tows: tuple[str, ...]


@dataclass(frozen=True)
class _Line:
    name: str
    heading: float
    across: float


def find_passages(
    tows: Mapping[str, xr.Dataset], table: xr.Dataset, max_crossline: float
) -> list[LinePassage]:
    """Return every receiver's lines. A row of a grid is one line, and a column another."""
    for name, tow in tows.items():
        if tow.attrs["frame"] != "tow":
            raise InputError(f"Tow {name} is not oriented. Run gpucsem process on it first.")
    aside = {name: _distance_aside(tow, table) for name, tow in tows.items()}
    headings = {name: float(tow.attrs["heading"]) for name, tow in tows.items()}
    lines: list[_Line] = []
    passages = []
    for row, receiver in enumerate(table["receiver"].values.tolist()):
        place = table["northing"].values[row], table["easting"].values[row]
        over = [name for name in tows if aside[name].get(receiver, np.inf) <= max_crossline]
        over.sort(key=lambda name: aside[name][receiver])
        while over:
            parallel = [
                tow_name
                for tow_name in over
                if _are_parallel(headings[tow_name], headings[over[0]])
            ]
            line = _line_of(over[0], headings[over[0]], place, lines, max_crossline)
            passages.append(LinePassage(receiver, line.name, line.heading, tuple(parallel)))
            over = [name for name in over if name not in parallel]
    if not passages:
        nearest = min(min(distances.values(), default=np.inf) for distances in aside.values())
        raise InputError(
            f"--mode line needs a tow that passes within {max_crossline:g} m of a receiver"
            + (f", and the nearest is {nearest:.0f} m aside" if np.isfinite(nearest) else "")
            + ". Check the positions, or raise mdd.max_crossline."
        )
    return passages


def _distance_aside(tow: xr.Dataset, table: xr.Dataset) -> dict[str, float]:
    """Return how far beside the tow each receiver lies, where the antenna comes nearest."""
    geometry = antenna_geometry(tow, table, tow.attrs["heading"])
    offset = offset_of(geometry)
    nearest = np.nan_to_num(offset, nan=np.inf).argmin(axis=1)
    return {
        name: abs(geometry[row, nearest[row], wire.EAST])
        for row, name in enumerate(tow["receiver"].values.tolist())
        if offset[row, nearest[row]] < _NEAREST_SOURCE
    }


def _are_parallel(heading: float, other: float) -> bool:
    return bool(abs(angle_difference(heading, other, 180)) < _PARALLEL)


def _line_of(
    tow: str, heading: float, place: tuple[float, float], lines: list[_Line], max_crossline: float
) -> _Line:
    """Return the line named after this tow, or one that it continues, or else a new one."""
    for line in lines:
        if line.name == tow:
            return line
    for line in lines:
        is_in_line = abs(to_frame(*place, line.heading)[1] - line.across) <= max_crossline
        if is_in_line and _are_parallel(heading, line.heading):
            return line
    lines.append(_Line(tow, heading, float(to_frame(*place, heading)[1])))
    return lines[-1]


@dataclass(frozen=True)
class Heard:
    """A passage's `LineGather` at each frequency, or None, and the flags of what it lacks."""

    gathers: list[LineGather | None]
    flags: np.ndarray
    n_doubtful: int


def read_passage(
    passage: LinePassage, tows: Mapping[str, xr.Dataset], table: xr.Dataset, frequency: np.ndarray
) -> Heard:
    """Join the nearest tow with those that reach offsets which it does not."""
    place = place_of(table, passage.receiver)
    parts: list[list[tuple[np.ndarray, ...]]] = [[] for _ in frequency]
    covered: list[set[int]] = [set() for _ in frequency]
    flags = np.zeros(len(frequency), np.uint32)
    n_doubtful = 0
    for name in passage.tows:
        tow = tows[name].sel(receiver=[passage.receiver])
        geometry = over_flat_seabed(track_of(tow).of_receiver(0), place, passage.heading)
        known = is_known(geometry)
        bins = np.floor(geometry[known, wire.NORTH] / _COVERAGE_BIN).astype(int)
        if not any(_adds_offsets(bins, span) for span in covered):
            continue
        block = trusted_horizontals(tow, f"Receiver {passage.receiver}, tow {name}")
        field, sigma, own_flags = (block[key][0, known] for key in ("field", "sigma", "flags"))
        field = _turned(field, angle_difference(passage.heading, tow.attrs["heading"]))
        n_doubtful += int((own_flags & int(UNUSABLE) > 0).any(axis=(1, 2, 3)).sum())
        steps = np.diff(np.sort(geometry[known, wire.NORTH]))
        step = np.full(len(bins), max(np.median(steps), 1.0) if steps.size else np.inf)
        for column, f in np.argwhere(same_frequency(tow["frequency"].values[:, None], frequency)):
            flags[f] |= np.bitwise_or.reduce(own_flags[:, column], axis=None) & int(UNUSABLE)
            heard = np.isfinite(field[:, column]).any(axis=(1, 2))
            if _adds_offsets(bins[heard], covered[f]):
                covered[f] |= set(bins[heard].tolist())
                parts[f].append((geometry[known], field[:, column], sigma[:, column], step))
    gathers: list[LineGather | None] = [None] * len(frequency)
    for f, part in enumerate(parts):
        if part:
            geometry, field, sigma, step = map(np.concatenate, zip(*part, strict=True))
            gathers[f] = LineGather(geometry, field, sigma, step, float(frequency[f]), place.depth)
    return Heard(gathers, flags, n_doubtful)


def _adds_offsets(bins: np.ndarray, covered: set[int]) -> bool:
    return len(set(bins.tolist()) - covered) > _WORTH_ADDING * len(covered)


def _turned(field: np.ndarray, degrees: float) -> np.ndarray:
    """Turn pairs (..., x or y) by an angle near 0 or 180°, at which one may lack its partner."""
    filled = np.nan_to_num(field)
    x, y = to_frame(filled[..., 0], filled[..., 1], degrees)
    turned = np.where(np.isnan(field), COMPLEX_NAN, np.stack([x, y], axis=-1))
    # The weak one of a pair, Ey or Hx, would be mostly what it lacks of the strong one.
    turned[..., 0, 1][np.isnan(field[..., 0, 0])] = COMPLEX_NAN
    turned[..., 1, 0][np.isnan(field[..., 1, 1])] = COMPLEX_NAN
    return turned
