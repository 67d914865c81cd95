"""The modes "2d" and "3d": sum tows into synthetic sources, and invert over the receivers."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gpucsem.backend import Backend, to_host
from gpucsem.config import MddSettings, Settings
from gpucsem.conventions import COMPLEX_NAN, skin_depth
from gpucsem.data.water import Water
from gpucsem.earth.fields import Earth
from gpucsem.earth.layered import Seabed
from gpucsem.errors import InputError
from gpucsem.execution.runner import Runner, Work
from gpucsem.flags import DataFlag
from gpucsem.location import Location
from gpucsem.pipeline.background import find_background
from gpucsem.pipeline.mdd import reflection
from gpucsem.pipeline.mdd.array import USE_LINE_MODE
from gpucsem.pipeline.mdd.gathers import Summation, plan_sources
from gpucsem.pipeline.mdd.sources import SourcePlan
from gpucsem.screening import Screening
from gpucsem.spelling import counted
from gpucsem.store import results
from gpucsem.store.journal import Journal, Outcome
from gpucsem.wavefield import reference as exact
from gpucsem.wavefield.background import Background
from gpucsem.wavefield.deconvolution import (
    invert_in_space,
    invert_in_wavenumber,
    split_horizontal_e,
)

log = logging.getLogger(__name__)

_SECONDS_A_CUBE = 2e-9  # of one core, for the cube of an inverse's size
_ON_NODE = 1.0  # m
_FAULTLESS = 0.003  # the mismatch and the gain scatter of data that can be summed as they are
_SAME_SEABED = 0.001  # the least difference in ln σ or ln λ that is not put down to the fit
_ALIVE = 0.5  # the least share of its data that gives a receiver a response


class SummedMdd:
    """Checks the layout when it is created."""

    def __init__(
        self, tows: dict[str, xr.Dataset], table: xr.Dataset, mode: str, settings: Settings
    ) -> None:
        self.tows = tows
        self.table = table
        self.options = settings.mdd
        self.stated = settings.earth.seabed_conductivity or 1.0
        self.plan = plan = plan_sources(tows, table, mode, settings)
        if mode == "2d" and len(tows) == 1 and plan.aperture and self.options.reference != "none":
            raise InputError(
                "--mode 2d sums 25 or more parallel tows, and from a single one its result would "
                f"be wrong many times over. {USE_LINE_MODE}"
            )
        if self.options.reference == "half-space" and not plan.aperture:
            raise InputError('mdd.reference = "half-space" needs an mdd.aperture above 0.')

    def run(self, node: Location, water: Water, runner: Runner, screening: Screening) -> list[str]:
        """Write the group `reflection`, and return its warnings."""
        plan, journal = self.plan, runner.journal
        background = find_background(self.tows, self.table, water, self.stated, runner)
        cover, warnings = self._cover(background)
        summation = self._sum(background, cover, runner)
        present, doubted = summation.counts(journal)
        if doubted.any():
            text = f"Left out {counted(doubted.sum(), 'stack')} flagged as doubtful or clipped."
            screening.warn("mdd", "", text)

        ids = plan.array.ids
        numbers = range(len(plan.frequency))
        axes: dict[str, Any] = {"frequency": plan.frequency, "receiver": ids, "virtual_source": ids}
        if plan.mode == "3d":
            axes |= {"component": ["Ex", "Ey"], "source_component": ["Ex", "Ey"]}
        reflection.create_reflection(node, axes, plan.mode)
        scatter = background.gain_scatter if background.is_fitted else 0.0
        solver = _Solver(
            node,
            summation,
            cover,
            self.options,
            scatter,
            present >= _ALIVE,
            journal,
            runner.backend,
        )
        n_version = 1 + self.options.error_draws + len(summation.dry_earths)
        units = [(f, version) for f in numbers for version in range(n_version)]
        n_unknown = plan.array.n_node * (2 if plan.mode == "3d" else 1)
        runner.expect(Work(_SECONDS_A_CUBE * n_unknown**3 * len(units), serial=0.0))
        runner.run("Gathered", solver.gather, [(f,) for f in numbers], "frequency {}")
        runner.run("Solved", solver.solve, units, "frequency {}, draw {}")
        runner.run("Stored", solver.store, [(f,) for f in numbers], "frequency {}")

        rows = [runner.outcome("Stored", f) for f in numbers]
        warnings = [*plan.warnings, *warnings]
        for frequency, row in zip(plan.frequency, rows, strict=True):
            warnings += reflection.judged(frequency, row, screening)
        variables = {key: ([key], labels) for key, labels in axes.items()}
        for key, example in rows[0].items():
            variables[key] = (["frequency", "rank"][: 1 + example.ndim], [row[key] for row in rows])
        attributes = {
            "mode": plan.mode,
            "heading": plan.array.heading,
            "aperture": plan.aperture,
            "reference": "half-space" if summation.reference else "none",
            "cover_conductivity": cover.conductivities[0],
            "cover_anisotropy": cover.anisotropy,
            "warnings": warnings,
        }
        results.write_table(node, variables, attributes)
        return warnings

    def _cover(self, background: Background) -> tuple[Seabed, list[str]]:
        """Return the half-space in which fields are split, which must be the seabed's own."""
        if not background.is_fitted:
            return Seabed((self.stated,)), [
                "No layered earth explains the data near the antenna, so the seabed's conductivity "
                "is unchecked, and the errors are only those of noise and gains. Check the "
                "antenna's depth and heading, and the units."
            ]
        found = background.layered.seabed
        conductivity, anisotropy = self.stated, 1.0
        if self.options.fit_conductivity:
            apart = abs(np.log(found.conductivities[0] / self.stated))
            if apart > max(2 * background.conductivity_error, _SAME_SEABED):
                conductivity = found.conductivities[0]
            if abs(np.log(found.anisotropy)) > max(2 * background.anisotropy_error, _SAME_SEABED):
                anisotropy = found.anisotropy
        if (conductivity, anisotropy) == (self.stated, 1.0):
            return Seabed((self.stated,)), []
        return Seabed((conductivity,), (), anisotropy), [
            f"The data give the seabed {conductivity:.3g} S/m and an anisotropy of "
            f"{anisotropy:.3g}, where {self.stated:g} S/m was stated. The response is that under "
            "the data's seabed; mdd.fit_conductivity = false keeps the stated one."
        ]

    def _sum(self, background: Background, cover: Seabed, runner: Runner) -> Summation:
        """Sum the data as they are if they are faultless, and otherwise their residual."""
        names = [(name,) for name in self.plan.lines]
        wanted = self.options.reference
        fault = self._fault(background) if self.plan.aperture else ""
        can_refer = background.is_fitted and bool(self.plan.aperture) and wanted != "none"
        if not (can_refer and (fault or wanted == "half-space")):
            dry = _dry_earths(background, cover, 1)
            summation = Summation(self.plan, self.table, None, dry, 0.0)
            if fault and wanted == "none":
                summation = replace(summation, navigation_error=self.options.navigation_uncertainty)
            runner.run(summation.verb, summation.sum_line, names)
            present = summation.counts(runner.journal)[0].min(axis=0)
            if present.min() == 1 and wanted != "half-space":
                return summation
            fault = f"Data are missing or doubtful, most of all {self._at(present.argmin())}"
            if not can_refer:
                fault = fault if present.min() < 1 else "There is no reference"
                raise InputError(
                    f"{fault}. Gaps are bridged by a reference half-space, which needs an "
                    'aperture, mdd.reference = "auto", and data that a layered earth explains.'
                )
        if fault:
            log.info("%s, so only the residual from a half-space is summed.", fault)
        uniform = replace(background.layered, seabed=cover)
        navigation = self.options.navigation_uncertainty
        summation = Summation(
            self.plan, self.table, uniform, _dry_earths(background, cover, 2), navigation
        )
        runner.run(summation.verb, summation.sum_line, names)
        return summation

    def _at(self, node: np.intp) -> str:
        array = self.plan.array
        names = [
            name for name, at_node in zip(array.ids, array.nodes, strict=True) if at_node == node
        ]
        return f"at receiver {names[0]}" if names else "where a receiver is absent"

    def _fault(self, background: Background) -> str:
        """Name the first way in which the survey is not the faultless one of the paper."""
        lines = self.plan.lines.values()
        sparse = [line.name for line in lines if line.is_sparse]
        if sparse:
            return f"Sparse shots on {counted(len(sparse), 'tow')}, such as {sparse[0]}"
        unsteady = [line.name for line in lines if not line.is_steady]
        if unsteady:
            tows = counted(len(unsteady), "tow")
            return f"The antenna wanders or feathers on {tows}, such as {unsteady[0]}"
        if self.plan.array.off_node > _ON_NODE:
            return f"Receivers lie up to {self.plan.array.off_node:.0f} m from their nodes"
        if background.mismatch > _FAULTLESS:
            return f"The nearest data are {background.mismatch:.1%} from a layered earth's"
        return ""


def _dry_earths(background: Background, cover: Seabed, count: int) -> list[Earth]:
    """Return the fitted earth, with a seabed that is too high and too low by its error."""
    if not background.is_fitted:
        return []
    found, earths = background.layered.seabed, []
    apart = np.log(found.conductivities[0] / cover.conductivities[0])
    for sign in (np.copysign(1, apart), -np.copysign(1, apart))[:count]:
        factor = float(np.exp(sign * background.conductivity_error))
        conductivities = tuple(factor * conductivity for conductivity in found.conductivities)
        seabed = replace(found, conductivities=conductivities)
        earths.append(replace(background.layered, seabed=seabed))
    return earths


@dataclass(frozen=True)
class _Solver:
    """Inverts the data, copies of them that are perturbed, and the dry runs.

    The copies have the data's noise and gain errors: one for each channel, and one of all E
    against all H, which does the most harm. The dry runs have all else that is known to be wrong.
    `is_alive` is over (frequency, node).
    """

    node: Location
    summation: Summation
    cover: Seabed
    options: MddSettings
    gain_scatter: float
    is_alive: np.ndarray
    journal: Journal
    backend: Backend

    @property
    def plan(self) -> SourcePlan:
        return self.summation.plan

    def gather(self, f: int) -> Outcome:
        gathers = self.summation.gathers(self.journal, [f])
        arrays = {key: getattr(gathers, key) for key in ("fields", "variance", "exposed")}
        return arrays | {f"dry{number}": dry_run for number, dry_run in enumerate(gathers.dry)}

    def solve(self, f: int, version: int) -> Outcome:
        """Invert at one frequency: the data, then the perturbed copies, then the dry runs."""
        xp = self.backend.xp
        options = self.options
        spacing = self.plan.array.spacing
        fields = self._fields(f, version)
        _, _, nx, ny, n_component, n_source = fields.shape
        e = xp.asarray(fields[0])
        h = xp.asarray(fields[1])
        frequency = self.plan.frequency[[f]]
        cover = (self.cover.conductivities[0], self.cover.anisotropy)
        parts = split_horizontal_e(e, h, frequency, spacing, *cover)
        down, up = (part.reshape(1, -1, n_source) for part in parts)
        invert = invert_in_space if options.domain == "space" else invert_in_wavenumber
        response, singular = invert(down, up, options.damping)
        values = to_host(response).reshape(nx * ny, n_component, nx * ny, n_component)
        found = {"response": values.swapaxes(1, 2) / spacing[:n_component].prod()}
        if not version:
            residual, size = (to_host((xp.abs(a) ** 2).sum()) for a in (response @ down - up, up))
            found |= {"misfit": np.sqrt(residual / size), "singular_values": to_host(singular)[0]}
        return found

    def _fields(self, f: int, version: int) -> np.ndarray:
        entry = self.journal.entry("Gathered", f)
        options = self.options
        if not 0 < version <= options.error_draws:
            key = f"dry{version - options.error_draws - 1}" if version else "fields"
            return self.journal.load(entry, [key])[key]
        gathered = self.journal.load(entry, ["fields", "variance", "exposed"])
        fields = gathered["fields"]
        random = np.random.default_rng([0, version])
        gains = random.standard_normal((*fields.shape[:-1], 1))
        gains *= max(options.gain_uncertainty, self.gain_scatter)
        gains[0] += (-1) ** version * options.gain_uncertainty
        noise = random.standard_normal((*fields.shape, 2)) @ [1, 1j]
        noise = self.plan.as_shared_by_sources(noise)
        return fields + gains * gathered["exposed"] + noise * np.sqrt(gathered["variance"])

    def store(self, f: int) -> Outcome:
        """Write one frequency's response and its error, and return the figures that sum it up."""
        journal = self.journal
        array = self.plan.array
        draws = self.options.error_draws
        found = journal.load(journal.entry("Solved", f, 0))
        response = found.pop("response")

        def solved(version: int) -> np.ndarray:
            return journal.load(journal.entry("Solved", f, version))["response"]

        squares = np.zeros(response.shape)
        for draw in range(draws):
            squares += np.abs(solved(1 + draw) - response) ** 2 / draws
        size = np.abs(response)
        earths = self.summation.dry_earths
        for number, earth in enumerate(earths):
            truth = self._true_response(earth, f)
            squares = squares + np.abs(solved(1 + draws + number) - truth) ** 2 / len(earths)
            # A wrong result is mostly too large, and must not make its own error look small.
            size = np.minimum(size, np.abs(truth))
        sigma = np.sqrt(_pooled(squares, array.shape) / 2)

        offset = array.points[:, None] - array.points
        depth = skin_depth(self.plan.frequency[f], self.cover.conductivities[0])
        flags = np.zeros(response.shape, np.uint32)
        if self.summation.reference:  # whose mute takes the near part of the response away
            is_short = np.linalg.norm(offset, axis=-1) < reflection.SHORTEST_OFFSET * depth
            flags[is_short] = DataFlag.SHORT_OFFSET
        response[~self.is_alive[f]] = COMPLEX_NAN
        flags[~self.is_alive[f]] = DataFlag.NOT_RECORDED

        pairs = np.ix_(array.nodes, array.nodes)
        kept: tuple[Any, ...] = (*pairs, 0, 0) if self.plan.mode == "2d" else pairs
        journal.check()
        reflection.write_reflection(self.node, f, response[kept], sigma[kept], flags[kept])
        error = np.sqrt(2) * sigma[..., 0, 0] / size[..., 0, 0]
        error[~self.is_alive[f]] = np.nan
        return {**found, **_summary(error, offset, array.shape, depth)}

    def _true_response(self, earth: Earth, f: int) -> np.ndarray:
        """Return a layered earth's R (node, virtual source, component, its component)."""
        array = self.plan.array
        frequency = self.plan.frequency[f]
        nx, ny = array.shape
        lags = np.moveaxis(np.mgrid[1 - nx : nx, 1 - ny : ny], 0, -1)  # in nodes, along x and y
        if self.plan.mode == "2d":
            by_lag = exact.line_response(earth.seabed, frequency, lags[..., 0] * array.spacing[0])
            by_lag = by_lag[..., None, None]
        else:
            by_lag = exact.area_response(earth.seabed, frequency, lags * array.spacing)
        i, j = np.indices(array.shape).reshape(2, -1)
        return by_lag[i[:, None] - i + nx - 1, j[:, None] - j + ny - 1]


def _pooled(squares: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Raise squared errors that few draws left small by chance, to those of the neighbours.

    The neighbours of a pair are the pairs one node farther along x, either way, at the same offset.
    """
    by_node = squares.reshape(*shape, *shape, *squares.shape[2:])
    before, after = by_node.copy(), by_node.copy()
    before[1:, :, 1:] = by_node[:-1, :, :-1]
    after[:-1, :, :-1] = by_node[1:, :, 1:]
    return np.maximum(by_node, np.minimum(before, after)).reshape(squares.shape)


def _summary(
    error: np.ndarray, offset: np.ndarray, shape: tuple[int, int], depth: float
) -> Outcome:
    """Sum up the relative error of inline Rxx, for the central half of the virtual sources."""
    from_centre = np.abs(np.indices(shape).reshape(2, -1).T + 0.5 - np.array(shape) / 2)
    is_central = (from_centre <= np.array(shape) / 4).all(axis=1)
    distance = np.abs(offset[..., 0]).round()
    inline = (np.abs(offset[..., 1]) < 1) & is_central & np.isfinite(error)
    nearest, farthest = depth * np.array(reflection.JUDGED_OFFSETS)
    band = inline & (distance >= nearest) & (distance <= farthest)
    band = band if band.any() else inline  # of an array that is too short or too sparse
    useful = reflection.useful_offsets(distance[inline], error[inline], depth)
    by_offset = [
        np.median(error[band & (distance == ring_distance)])
        for ring_distance in np.unique(distance[band])
    ]
    relative = np.sqrt(np.mean(np.square(by_offset))) if by_offset else np.nan
    return {"relative_error": relative, "min_offset": useful[0], "max_offset": useful[1]}
