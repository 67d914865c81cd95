"""The mode "line": fit each receiver along each tow that passes over it, and pair the fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.conventions import COMPLEX_NAN, skin_depth, to_frame
from gpucsem.data.labels import distinct_frequencies
from gpucsem.data.water import Water
from gpucsem.earth import wire
from gpucsem.errors import InputError
from gpucsem.execution.runner import Runner, Work
from gpucsem.flags import DataFlag
from gpucsem.location import Location
from gpucsem.pipeline.mdd import reflection
from gpucsem.pipeline.mdd.passages import LinePassage, find_passages, read_passage
from gpucsem.pipeline.mdd.quality import NEIGHBOURS, FitQuality
from gpucsem.rounding import percent
from gpucsem.screening import Screening
from gpucsem.spelling import counted
from gpucsem.store import results
from gpucsem.store.journal import Outcome
from gpucsem.wavefield.line import model
from gpucsem.wavefield.line.fit import (
    FEWEST_STACKS,
    LineFit,
    LineGather,
    farthest_offset,
    fit_gathers,
)
from gpucsem.wavefield.line.reciprocity import make_reciprocal
from gpucsem.wavefield.line.response import (
    BROADSIDE,
    INLINE,
    RESPONSE,
    ReflectionProfile,
    profile_of,
)
from gpucsem.wavefield.line.spectrum import scale_for
from gpucsem.wavefield.separation import plane_wave_ex

_SECONDS_A_FIT, _SERIAL = 0.1, 0.3
# Passages in a unit of work, and fits at once: few on the CPU, whose cache they must fit.
_ON_HOST, _ON_DEVICE = (2, 2), (16, 64)
_PROFILE_STEP = 250.0  # m
_OF_THE_RECEIVER = "There they are flagged as doubtful, and left out of the check of reciprocity."
_OF_THE_EARTH = (
    "Their neighbours fit as poorly, so the earth is likelier to be at fault than they are. "
    "Their errors are widened."
)
_FIGURES = ("seabed_conductivity", "anisotropy", "gain_e", "gain_h", "passage_misfit")


class LineMdd:
    """Finds the lines when it is created."""

    def __init__(self, tows: dict[str, xr.Dataset], table: xr.Dataset, settings: Settings) -> None:
        self.tows, self.table = tows, table
        self.cover = settings.earth.seabed_conductivity or 1.0
        self.passages = find_passages(tows, table, settings.mdd.max_crossline)
        used = {name for passage in self.passages for name in passage.tows}
        every = np.concatenate([tows[name]["frequency"].values for name in used])
        self.frequency = distinct_frequencies(every)
        reach = farthest_offset(self.frequency[0], self.cover)
        self.offset = _PROFILE_STEP * np.arange(
            -(reach // _PROFILE_STEP), reach // _PROFILE_STEP + 1
        )

    def run(self, node: Location, water: Water, runner: Runner, screening: Screening) -> list[str]:
        """Write the group `reflection`, and return its warnings."""
        n_passage = len(self.passages)
        runner.expect(Work(_SECONDS_A_FIT * n_passage * len(self.frequency), _SERIAL))
        size = (_ON_DEVICE if runner.backend.on_device else _ON_HOST)[0]
        units = [(start, min(start + size, n_passage)) for start in range(0, n_passage, size)]
        fitter = _Fitter(self, water, runner.backend)
        runner.run("Fitted", fitter.fit, units, lambda start, _: self.passages[start].receiver)
        outcomes = [runner.outcome("Fitted", *unit) for unit in units]
        found = {key: np.concatenate([outcome[key] for outcome in outcomes]) for key in outcomes[0]}
        doubtful = found["n_doubtful"]
        if doubtful.any():
            names = dict.fromkeys(self.passages[row].receiver for row in np.flatnonzero(doubtful))
            text = f"Left out the doubtful or clipped data of {counted(doubtful.sum(), 'stack')}"
            screening.warn("mdd", "", f"{text}, of {', '.join(names):.200}.")
        if np.isnan(found["passage_misfit"]).all():
            raise InputError(
                f"No receiver has {FEWEST_STACKS} sound stacks of Ex or Hy between 500 m and 15 "
                "skin depths. Check the report, and earth.seabed_conductivity."
            )

        fits = FitQuality.of(found)
        found["is_sound"] = fits.is_sound(self._neighbours())
        found["variance"] = fits.widened(found["variance"], found["value"])

        ids = self.table["receiver"].values.tolist()
        axes = {"frequency": self.frequency, "receiver": ids, "virtual_source": ids}
        reflection.create_reflection(node, axes, "line")
        rows, warnings = [], self._doubts(fits, found["is_sound"])
        for text in self._told(fits, found["is_sound"] & fits.is_poor, _OF_THE_EARTH):
            screening.warn("mdd", "", text)
        for f, frequency in enumerate(self.frequency):
            pairing = _Pairing(
                self, {key: found[key][:, f] for key in found if key != "n_doubtful"}, f
            )
            runner.journal.check()
            reflection.write_reflection(node, f, pairing.response, pairing.sigma, pairing.flags)
            rows.append(pairing.summary())
            check = rows[-1]["reciprocity"]
            more = f" Reciprocity holds to {percent(check)}." if np.isfinite(check) else ""
            warnings += reflection.judged(frequency, rows[-1], screening, more)

        variables: dict[str, Any] = {key: ([key], labels) for key, labels in axes.items()}
        variables |= {
            "offset": (["offset"], self.offset),
            "passage_receiver": (["passage"], [passage.receiver for passage in self.passages]),
            "passage_line": (["passage"], [passage.line for passage in self.passages]),
            "passage_heading": (["passage"], [passage.heading for passage in self.passages]),
        }
        by_frequency = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        by_frequency |= {key: found[key].swapaxes(0, 1) for key in (*_FIGURES, "total", "upgoing")}
        is_doubtful = np.isfinite(found["passage_misfit"]) & ~found["is_sound"]
        by_frequency["passage_flags"] = is_doubtful.T * np.uint32(DataFlag.DOUBTFUL_CALIBRATION)
        for key, values in by_frequency.items():
            variables[key] = (["frequency", "passage", "offset"][: values.ndim], values)
        attributes = {
            "mode": "line",
            "heading": self.passages[0].heading,
            "cover_conductivity": self.cover,
            "cover_anisotropy": 1.0,
            "warnings": warnings,
        }
        results.write_table(node, variables, attributes)
        return warnings

    def _neighbours(self) -> np.ndarray:
        """Tell for each passage which others are the nearest on its line, (n, n)."""
        table = self.table.sel(receiver=[passage.receiver for passage in self.passages])
        place = table["easting"].values + 1j * table["northing"].values
        line = np.array([passage.line for passage in self.passages])
        is_other = (line[:, None] == line) & ~np.eye(len(line), dtype=bool)
        distance = np.where(is_other, np.abs(place[:, None] - place), np.inf)
        return is_other & (distance.argsort(axis=1, kind="stable").argsort(axis=1) < NEIGHBOURS)

    def _doubts(self, fits: FitQuality, is_sound: np.ndarray) -> list[str]:
        """Name the receivers that have no response, and those whose fit is poor."""
        names = np.array([passage.receiver for passage in self.passages])
        is_fitted = np.isfinite(fits.misfit)
        off_line = sorted(set(self.table["receiver"].values.tolist()) - set(names))
        lacking = {
            "no tow passes over them, so they have no response": off_line,
            "they have too few sound data for a response": names[~is_fitted.any(axis=1)],
        }
        doubts = [
            f"{len(listed)} of the receivers ({', '.join(listed):.200}): {doubt}."
            for doubt, affected in lacking.items()
            if (listed := list(dict.fromkeys(affected)))
        ]
        return [*doubts, *self._told(fits, is_fitted & ~is_sound, _OF_THE_RECEIVER)]

    def _told(self, fits: FitQuality, where: np.ndarray, effect: str) -> list[str]:
        """Return one text, if any, for the poor fits `where` (passage, frequency) marks."""
        rows = np.flatnonzero(where.any(axis=1)).tolist()
        listed = list(dict.fromkeys(self.passages[row].receiver for row in rows))
        if not listed:
            return []
        who = f"{len(listed)} of the receivers ({', '.join(listed):.200})"
        return [f"{who}: at one frequency or more, {fits.described(where)}. {effect}"]


@dataclass(frozen=True)
class _Fitter:
    mdd: LineMdd
    water: Water
    backend: Backend

    def fit(self, start: int, stop: int) -> Outcome:
        """Fit some passages at all frequencies. Arrays begin with (passage, frequency)."""
        mdd, cover = self.mdd, self.mdd.cover
        passages = mdd.passages[start:stop]
        heard = [read_passage(passage, mdd.tows, mdd.table, mdd.frequency) for passage in passages]
        shape = (len(passages), len(mdd.frequency))
        profile_shape = (*shape, 2, 2, 2, len(ReflectionProfile.radii()))
        out: dict[str, Any] = {key: np.full(shape, np.nan) for key in _FIGURES}
        out |= {
            key: np.full((*shape, len(mdd.offset)), COMPLEX_NAN) for key in ("total", "upgoing")
        }
        out |= {
            "value": np.full(profile_shape, COMPLEX_NAN),
            "variance": np.full(profile_shape, np.nan),
            "span": np.full((*shape, 2, 2), np.nan),
            "converged": np.zeros(shape, bool),
            "flags": np.array([hearing.flags for hearing in heard]),
            "n_doubtful": np.array([hearing.n_doubtful for hearing in heard]),
        }
        # Like frequencies have about as many stacks in range, and so waste little on padding.
        gathers = {
            (row, f): gather
            for f in range(len(mdd.frequency))
            for row, hearing in enumerate(heard)
            if (gather := hearing.gathers[f]) and gather.can_be_fitted(cover)
        }
        size = (_ON_DEVICE if self.backend.on_device else _ON_HOST)[1]
        for first in range(0, len(gathers), size):
            keys = list(gathers)[first : first + size]
            fits = fit_gathers([gathers[key] for key in keys], self.water, cover, self.backend.xp)
            for key, fit in zip(keys, fits, strict=True):
                for name, value in self._described(gathers[key], fit).items():
                    out[name][key] = value
        return out

    def _described(self, gather: LineGather, fit: LineFit) -> dict[str, Any]:
        cover, shared = self.mdd.cover, fit.coefficients[0].real
        profile = profile_of(fit, cover)
        gains = shared[model.DISTORTION].reshape(2, -1)[:, 0]
        # The offsets within which each side has data, and beyond which its R is mere prior.
        span = [
            (gather.offset[rows].min(), gather.offset[rows].max())
            if len(rows) >= FEWEST_STACKS / 2
            else (np.nan, np.nan)
            for rows in gather.sides(cover)
        ]
        ex, hy = gather.field[:, 0, 0], gather.field[:, 1, 1]
        upgoing = plane_wave_ex(ex, hy, gather.frequency, self.water.at(gather.depth))
        return {
            "value": profile.value,
            "variance": profile.variance,
            "span": span,
            "converged": fit.converged,
            "seabed_conductivity": cover * np.exp(shared[model.LOG_SEABED]),
            "anisotropy": np.exp(shared[model.LOG_ANISOTROPY]),
            "gain_e": 1 + gains[0],
            "gain_h": 1 + gains[1],
            "passage_misfit": fit.misfit,
            "total": _at_offsets(gather, ex, self.mdd.offset),
            "upgoing": _at_offsets(gather, upgoing, self.mdd.offset),
        }


def _at_offsets(gather: LineGather, values: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Interpolate between the two nearest stacks, for figures. Gaps and the antenna give NaN."""
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) < 2:
        return np.full(len(offset), COMPLEX_NAN)
    signed = np.copysign(gather.offset, gather.geometry[:, wire.NORTH])
    rows = rows[np.argsort(signed[rows])]
    after = np.clip(np.searchsorted(signed[rows], offset), 1, len(rows) - 1)
    left = signed[rows[after - 1]]
    right = signed[rows[after]]
    is_near = (left <= offset) & (offset <= right) & (right - left <= 2 * _PROFILE_STEP)
    is_near &= np.abs(offset) >= 2 * _PROFILE_STEP
    flattened = np.interp(offset, signed[rows], values[rows] * gather.offset[rows] ** 3)
    return np.where(is_near, flattened / np.where(is_near, np.abs(offset), 1) ** 3, COMPLEX_NAN)


class _Pairing:
    """One frequency's responses between the receivers of each line.

    `response`, `sigma`, `flags` and `change` are over (receiver, virtual source).
    """

    def __init__(self, mdd: LineMdd, found: dict[str, np.ndarray], f: int) -> None:
        self.mdd, self.found = mdd, found
        self.scale = scale_for(mdd.frequency[f], mdd.cover)
        self.skin_depth = skin_depth(mdd.frequency[f], mdd.cover)
        self.ids = mdd.table["receiver"].values.tolist()
        shape = (len(self.ids),) * 2
        self.response, self.change = np.full((2, *shape), COMPLEX_NAN)
        self.sigma, self.distance = np.full((2, *shape), np.nan)
        self.flags = np.full(shape, DataFlag.OUT_OF_RANGE, np.uint32)
        for line in dict.fromkeys(passage.line for passage in mdd.passages):
            self._pair([n for n, passage in enumerate(mdd.passages) if passage.line == line])

    def _one_sided(self, number: int, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `Profile.at` of one passage, with NaN at offsets that it has no data near."""
        if np.isnan(self.found["passage_misfit"][number]):
            return np.full((2, 2, len(offset)), COMPLEX_NAN), np.full((2, 2, len(offset)), np.nan)
        profile = ReflectionProfile(self.found["value"][number], self.found["variance"][number])
        value, variance = profile.at(offset, self.scale)
        nearest, farthest = self.found["span"][number][(offset > 0).astype(int)].T
        is_covered = (np.abs(offset) >= nearest - self.skin_depth / 4) & (
            np.abs(offset) <= farthest
        )
        return np.where(is_covered, value, COMPLEX_NAN), np.where(is_covered, variance, np.nan)

    def _pair(self, numbers: list[int]) -> None:
        passages: list[LinePassage] = [self.mdd.passages[number] for number in numbers]
        rows = [self.ids.index(passage.receiver) for passage in passages]
        north, east = (self.mdd.table[key].values[rows] for key in ("northing", "easting"))
        along, across = to_frame(north - north[:, None], east - east[:, None], passages[0].heading)
        distance = np.hypot(along, across)
        sided = map(self._one_sided, numbers, np.copysign(distance, along))
        value, variance = (np.stack(part, axis=2) for part in zip(*sided, strict=True))
        is_sound = self.found["is_sound"][numbers]
        paired = make_reciprocal(value, variance, is_sound)

        # Rxx along the line, from the responses along each pair and across it.
        sin2 = (across / np.maximum(distance, 1.0)) ** 2
        at = np.ix_(rows, rows)
        response = (1 - sin2) * paired.response[INLINE] + sin2 * paired.response[BROADSIDE]
        errors = np.sqrt(paired.variance)
        self.sigma[at] = (1 - sin2) * errors[INLINE] + sin2 * errors[BROADSIDE]
        self.response[at] = response
        self.change[at] = paired.change[INLINE]
        self.distance[at] = distance

        is_short = distance < reflection.SHORTEST_OFFSET * self.skin_depth
        flags = np.where(np.isnan(response), DataFlag.OUT_OF_RANGE, 0).astype(np.uint32)
        flags[is_short] = DataFlag.SHORT_OFFSET
        is_fitted = np.isfinite(self.found["passage_misfit"][numbers])
        flags[is_fitted & ~is_sound] |= int(DataFlag.DOUBTFUL_CALIBRATION)
        lacking = self.found["flags"][numbers][~is_fitted, None]
        flags[~is_fitted] = np.where(lacking, lacking, DataFlag.NOT_RECORDED)
        self.flags[at] = flags

    def summary(self) -> dict[str, Any]:
        """Return each passage's profile, and the figures that sum this frequency up."""
        offset = self.mdd.offset
        sided = [self._one_sided(number, offset) for number in range(len(self.mdd.passages))]
        profile = np.array([value[RESPONSE, INLINE] for value, _ in sided])
        sigma = np.sqrt([variance[RESPONSE, INLINE] for _, variance in sided])
        distance = np.broadcast_to(np.abs(offset), profile.shape)
        error = np.sqrt(2) * sigma / np.abs(profile)
        useful = reflection.useful_offsets(distance, error, self.skin_depth)

        size = np.abs(self.response)
        relative = self._judged(np.sqrt(2) * self.sigma / size, self.distance)
        misfit = self.found["passage_misfit"]
        return {
            "profile": profile,
            "profile_sigma": sigma,
            "relative_error": relative if np.isfinite(relative) else self._judged(error, distance),
            "reciprocity": self._judged(np.abs(self.change) / size, self.distance),
            "misfit": np.nanmedian(misfit) if np.isfinite(misfit).any() else np.nan,
            "min_offset": useful[0],
            "max_offset": useful[1],
        }

    def _judged(self, values: np.ndarray, distance: np.ndarray) -> float:
        nearest, farthest = self.skin_depth * np.array(reflection.JUDGED_OFFSETS)
        chosen = values[np.isfinite(values) & (distance >= nearest) & (distance <= farthest)]
        return float(np.median(chosen)) if chosen.size else np.nan
