"""`separate`: choose each tow's methods, and split it a slab of sources at a time."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gpucsem.config import Settings
from gpucsem.conventions import COMPONENTS, skin_depth, to_frame
from gpucsem.earth.geometry import offset_of
from gpucsem.errors import SettingsError
from gpucsem.execution.runner import Runner, Work
from gpucsem.flags import UNUSABLE, DataFlag
from gpucsem.location import Location, PathOrUrl, concurrently
from gpucsem.pipeline.background import find_background, level_geometry
from gpucsem.pipeline.separate.common_sources import CommonSources
from gpucsem.pipeline.separate.slab import TYPES, Slab, Splitting
from gpucsem.pipeline.separate.tow import AUTO, TowToSeparate
from gpucsem.pipeline.wavefield_input import WavefieldInput
from gpucsem.rounding import percent
from gpucsem.screening import Screening
from gpucsem.store import nodes, results
from gpucsem.store.journal import Journal, Outcome
from gpucsem.store.output import open_output
from gpucsem.store.survey import digest
from gpucsem.version import __version__
from gpucsem.wavefield.separation import METHODS

log = logging.getLogger(__name__)

_SECONDS_A_VALUE, _SERIAL = 2e-6, 0.3  # of one core, and the share that holds the GIL
_TRIAL_SOURCES, _TRIAL_DRAWS = 5, 6
_TRIAL_OFFSETS = (4.0, 11.0)  # skin depths of the seabed, where a target shows
_WORTH_MIXING = 0.8  # of the plane wave's error, which a method that mixes receivers must beat


def run_separate(
    source: PathOrUrl,
    out: PathOrUrl,
    method: str,
    side: str,
    settings: Settings,
    backend: str,
    overwrite: bool,
) -> None:
    """Do the work of `gpucsem.separate`."""
    if method not in (AUTO, *METHODS) or side not in ("above", "below"):
        raise SettingsError(f"Choose a method from auto, {', '.join(METHODS)}, and above or below.")
    runner = Runner(settings, backend)
    given = WavefieldInput("separate", source, settings)
    store, settings, screening = given.store, given.settings, given.screening
    data, table = given.tows, given.table
    water = store.water_conductivity
    conductivity = water if side == "above" else settings.earth.seabed_conductivity
    if conductivity is None:
        raise SettingsError("--side below needs --set earth.seabed_conductivity=VALUE, in S/m.")
    tows = {name: TowToSeparate(name, tow, table, method, screening) for name, tow in data.items()}
    used = {"method": method, "side": side, "conductivity": conductivity}
    excludes = settings.input.exclude_receivers or settings.input.exclude_tows
    sections = ["separate", "input"] if excludes else ["separate"]
    job = digest([nodes.stamps(store.root), used, settings.sections(*sections)])
    with open_output(out, store.root) as output:
        if output.holds(job, overwrite):
            return
        output.start("results", job, overwrite, __version__)
        store.copy_tables(output.build, table["receiver"].values.tolist())
        given.recall_findings("The separated fields carry those errors.")
        with store.state.kept(), runner.started(output.journal, store.root):
            background = find_background(data, table, store.water, 1.0, runner)
            if not background.is_fitted:
                text = (
                    "No layered earth explains the data near the antenna, so there is no reference "
                    "field, and up_error is a rough guess. Check the antenna's depth and heading."
                )
                screening.warn("separate", "", text)
            draws = settings.separate.noise_draws
            splitting = Splitting(conductivity, water, background, draws, runner.backend)
            n_value = sum(tow["field"].size for tow in data.values())
            runner.expect(Work(_SECONDS_A_VALUE * n_value, _SERIAL))
            if method == AUTO:
                _choose_methods(tows, splitting, runner)
            _split_tows(_Writer(tows, splitting, output.build, output.journal), runner, screening)
        given.commit(output, job, {"separation": used})


def _read(tow: TowToSeparate, sources: slice) -> results.Block:
    data = tow.data.isel(source=sources)
    block = results.read_arrays(data, f"Tow {tow.name}")
    if results.MUTED_FIELD in data:
        with results.naming_damage(f"Tow {tow.name}"):
            block[results.MUTED_FIELD] = data[results.MUTED_FIELD].values
    return block


def _separated(
    tow: TowToSeparate, sources: slice, block: results.Block, splitting: Splitting
) -> dict[str, np.ndarray]:
    """Return all arrays of the output, over (receiver, source, frequency, all six components)."""
    frequency = tow.data["frequency"].values
    geometry = level_geometry(tow.data, tow.table, sources)
    slab = Slab(tow, block, geometry, splitting)
    if not (tow.has_own_sources and tow.mixes_receivers):
        return slab.split(tow.methods, frequency)
    common = _common_sources(tow, geometry)
    shared = Slab(tow, common.gather(block), common.geometry, splitting)
    common.scatter(shared.split(tow.methods, frequency), slab.out)
    return slab.out


def _common_sources(tow: TowToSeparate, geometry: np.ndarray) -> CommonSources:
    place = tow.table.sel(receiver=tow.data["receiver"].values)
    north, east = (place[key].values for key in ("northing", "easting"))
    return CommonSources(geometry, to_frame(north, east, tow.data.attrs["heading"])[0])


def _choose_methods(tows: dict[str, TowToSeparate], splitting: Splitting, runner: Runner) -> None:
    """Give each frequency the method of least error, in a trial on a few sources of one tow.

    Tows over the same receivers at the same frequencies share the choice.
    """
    groups: dict[tuple, list[TowToSeparate]] = {}
    for tow in tows.values():
        key = (*tow.data["receiver"].values, *tow.data["frequency"].values, *tow.recorded)
        groups.setdefault(key, []).append(tow)
    tried = {group[len(group) // 2].name: group for group in groups.values()}
    units = [(name,) for name in tried if len(tows[name].candidates) > 1]
    if units:
        runner.run("Tried methods on", _Trial(tows, splitting).errors, units)
    for name, group in tried.items():
        subject = "" if len(tried) == 1 else f" on {', '.join(tow.name for tow in group):.100}"
        candidates = tows[name].candidates
        frequency = tows[name].data["frequency"].values
        if len(candidates) == 1:
            log.info("Chose plane-wave%s, the only method that suits this layout.", subject)
            continue
        errors = runner.outcome("Tried methods on", name)["errors"]
        handicap = np.where(np.array(candidates) == "plane-wave", _WORTH_MIXING, 1.0)
        best = np.nan_to_num(errors * handicap, nan=np.inf).argmin(axis=1)
        for tow in group:
            tow.methods = [candidates[number] for number in best]
        for hertz, number, error_by_method in zip(frequency, best, errors, strict=True):
            listed = ", ".join(
                f"{c} {percent(e)}" for c, e in zip(candidates, error_by_method, strict=True)
            )
            chosen = candidates[number]
            log.info("Chose %s at %g Hz%s. Errors in a trial: %s.", chosen, hertz, subject, listed)


@dataclass(frozen=True)
class _Trial:
    tows: dict[str, TowToSeparate]
    splitting: Splitting

    def errors(self, name: str) -> Outcome:
        """Return the median error of upgoing E over its size: (frequency, candidate)."""
        tow = self.tows[name]
        splitting = replace(self.splitting, noise_draws=_TRIAL_DRAWS)
        geometry = level_geometry(tow.data, tow.table)
        data = tow.data
        if tow.has_own_sources:
            common = _common_sources(tow, geometry)
            block = common.gather(results.read_arrays(data, f"Tow {name}"))
            geometry = common.geometry
        offset = offset_of(geometry)
        # The sources nearest to the receivers, among which aliasing is at its worst.
        ranked = np.argsort(np.nan_to_num(offset, nan=1e9).mean(axis=0), kind="stable")
        sources = np.sort(
            ranked[: 1 + len(ranked) // 2][:: 1 + len(ranked) // (2 * _TRIAL_SOURCES)]
        )
        if tow.has_own_sources:
            block = {key: values[:, sources] for key, values in block.items()}
        else:
            block = results.read_arrays(data.isel(source=sources), f"Tow {name}")

        frequency = data["frequency"].values
        offset = offset[:, sources, None]
        seabed = splitting.background.half_space.seabed.conductivities[0]
        nearest, farthest = np.multiply.outer(_TRIAL_OFFSETS, skin_depth(frequency, seabed))
        in_band = (offset >= nearest) & (offset <= farthest)
        errors = np.full((len(frequency), len(tow.candidates)), np.nan)
        size = None
        for column, method in enumerate(tow.candidates):
            slab = Slab(tow, block, geometry[:, sources], splitting)
            out = slab.split([method] * len(frequency), frequency)
            size = np.linalg.norm(out["up"][..., :2], axis=-1) if size is None else size
            error = np.sqrt(2) * np.linalg.norm(out["up_error"][..., :2], axis=-1)
            for f in range(len(frequency)):
                is_there = size[..., f] > 0
                used = (
                    is_there & in_band[..., f] if (is_there & in_band[..., f]).any() else is_there
                )
                if used.any():
                    relative = error[..., f][used] / size[..., f][used]
                    errors[f, column] = np.median(np.nan_to_num(relative, nan=np.inf))
        return {"errors": errors}


@dataclass(frozen=True)
class _Writer:
    tows: dict[str, TowToSeparate]
    splitting: Splitting
    root: Location
    journal: Journal

    def prepare(self, name: str) -> None:
        tow = self.tows[name]
        variables = results.small_variables(tow.data)
        variables["component"] = (["component"], tow.components)
        attributes = tow.data.attrs | {"methods": tow.methods}
        types = TYPES | ({results.MUTED_FIELD: complex} if results.MUTED_FIELD in tow.data else {})
        self.journal.check()
        results.create_slabbed_tow(self.root, name, variables, attributes, types, tow.slab)

    def split(self, name: str, start: int) -> Outcome:
        """Read a span of sources once, and separate its slabs in turn."""
        tow, counts = self.tows[name], np.zeros(3, int)
        whole = _read(tow, slice(start, start + tow.span))
        for at in range(0, whole["field"].shape[1], tow.slab):
            block = {key: values[:, at : at + tow.slab].copy() for key, values in whole.items()}
            counts += self._split_slab(tow, start + at, block)
        return {"counts": counts}

    def _split_slab(self, tow: TowToSeparate, start: int, block: results.Block) -> np.ndarray:
        arrays = _separated(tow, slice(start, start + tow.slab), block, self.splitting)
        columns = [COMPONENTS.index(component) for component in tow.components]
        slab = {key: values[..., columns] for key, values in arrays.items()}
        self.journal.check()
        results.write_slab(self.root, tow.name, start, slab)
        ex_flags = arrays["flags"][..., 0][np.isfinite(arrays["up"][..., 0])]
        ex_flags = ex_flags[ex_flags & int(DataFlag.SHORT_OFFSET) == 0]
        doubtful = np.count_nonzero(
            np.isfinite(slab["field"]) & (slab["flags"] & int(UNUSABLE) > 0)
        )
        mostly_error = np.count_nonzero(ex_flags & int(DataFlag.MOSTLY_ERROR))
        return np.array([doubtful, mostly_error, len(ex_flags)])


def _split_tows(writer: _Writer, runner: Runner, screening: Screening) -> None:
    runner.run("Prepared", writer.prepare, [(name,) for name in writer.tows])
    slabs = [
        (name, start)
        for name, tow in writer.tows.items()
        for start in range(0, tow.data.sizes["source"], tow.span)
    ]
    runner.run("Separated", writer.split, slabs, "{} from source {}")
    counts = concurrently(lambda s: runner.outcome("Separated", *s)["counts"], slabs, writer.root)
    doubtful, mostly_error, judged = np.sum(counts, axis=0)
    if doubtful:
        text = (
            f"{doubtful} data are flagged as doubtful or clipped. They enter no separated field, "
            "so up and down are missing at their stacks."
        )
        screening.warn("separate", "", text)
    if mostly_error:
        text = (
            f"Past short offsets, {100 * mostly_error / judged:.0f} % of the upgoing Ex is mostly "
            "error, and flagged so."
        )
        tell = screening.warn if mostly_error > judged / 2 else screening.note
        tell("separate", "", text)
