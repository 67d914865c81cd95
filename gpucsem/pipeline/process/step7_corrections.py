"""Write results in the tow frame, with the corrections that were asked for.

This step needs nothing but the tables, so it can also change the corrections of finished results.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.conventions import to_frame, wrap_heading
from gpucsem.data.estimates import Corrections, SurveyEstimates, TowEstimate
from gpucsem.data.gather import Gather
from gpucsem.earth.geometry import over_flat_seabed, with_windows
from gpucsem.errors import InputError
from gpucsem.execution.runner import Runner
from gpucsem.execution.tasks import Unit
from gpucsem.flags import DOUBTED_BY_FIT, ReceiverFlag
from gpucsem.location import Location
from gpucsem.pipeline.findings import possible_parts
from gpucsem.pipeline.process.stacked import Stacked
from gpucsem.self_calibration.corrections import (
    FittedPassage,
    correct,
    modelled_fields,
    needs_vertical_model,
)
from gpucsem.self_calibration.doubts import receiver_doubts, tow_doubts
from gpucsem.store import groups, results
from gpucsem.store.estimates import write_estimates
from gpucsem.store.journal import Journal, Outcome
from gpucsem.store.tows import DIP_REFERENCE, StoredTow

log = logging.getLogger(__name__)

_BATCH = 4  # receivers in a chain, as other programs' chunks hold several


class CorrectingStage:
    """Adds corrections to finished results, which it checks when created."""

    def __init__(self, stacked: Stacked, settings: Settings) -> None:
        self.stacked = stacked
        self.failures = stacked.failures
        if any(tow.has("up") for tow in stacked.tows):
            raise InputError(
                f"{stacked.store.root} is separated. Correct the results that it was made from, "
                "and separate those again."
            )
        self.estimates = stacked.estimates.of(stacked.ids, [tow.name for tow in stacked.tows])
        wanted = possible_parts(self.estimates, settings)
        self.parts = Corrections.named([*self.estimates.applied.names, *wanted.names])

    def run(self, root: Location, backend: Backend, runner: Runner) -> None:
        store = self.stacked.store
        given = (store.settings.get("orientation") or {}).get("method") == "given"
        write_corrected(root, self.stacked, self.estimates.applying(self.parts), given, runner)
        evidence = groups.read_optional(store, "orientation")
        if evidence:
            rows = np.flatnonzero(np.isin(evidence["receiver"], self.stacked.ids)).tolist()
            results.write_table(root / "orientation", _of_rows(evidence.variables, rows), {})
        log.info("Applied: %s.", ", ".join(sorted(self.parts.names)) or "nothing")


def write_corrected(
    root: Location,
    stacked: Stacked,
    estimates: SurveyEstimates,
    heading_is_given: bool,
    runner: Runner,
) -> SurveyEstimates:
    """Write all tows with what `estimates` has as applied, and then the tables. Return those."""
    writer = _Writer(root, stacked, estimates, heading_is_given, runner.journal)
    runner.run("Prepared", writer.prepare, [(tow.name,) for tow in stacked.tows])
    chains = [[(name,) for name in stacked.ids[a:b]] for a, b in stacked.batches(_BATCH)]
    for (name,), done in runner.run_chains("Oriented", writer.write, chains, "{}").items():
        if done.failure:
            stacked.failures.setdefault(name, done.failure)
    receivers = {
        name: receiver.flagged(ReceiverFlag.UNREADABLE) if name in stacked.failures else receiver
        for name, receiver in estimates.receivers.items()
    }
    estimates = replace(estimates, receivers=receivers)
    write_estimates(root, estimates)
    return estimates


def _of_rows(variables: results.Variables, rows: list[int]) -> dict[str, Any]:
    return {
        key: (dimensions, values[rows] if "receiver" in dimensions else values)
        for key, (dimensions, values) in variables.items()
    }


@dataclass(frozen=True)
class _Writer:
    root: Location
    stacked: Stacked
    estimates: SurveyEstimates
    heading_is_given: bool
    journal: Journal

    def held(self, tow: StoredTow) -> Corrections | None:
        """Return the corrections that the input holds, or None in the receivers' frames."""
        return self.stacked.estimates.applied if tow.is_oriented else None

    def prepare(self, name: str) -> None:
        (tow,) = (tow for tow in self.stacked.tows if tow.name == name)
        rows = [tow.rows[receiver] for receiver in self.stacked.receivers_on(tow)]
        variables = _of_rows(tow.group.variables, rows)
        if self.estimates.applied.geometry and not self.stacked.estimates.applied.geometry:
            variables |= moved_sources(variables, self.estimates.tows[name], tow.course)
        attributes = {"frame": "tow", DIP_REFERENCE: tow.track.dip_is_from.value}
        self.journal.check()
        results.create_tow(self.root, name, variables, tow.group.attributes | attributes)

    def write(self, units: Sequence[Unit]) -> Iterator[tuple[Unit, Outcome]]:
        names = [name for (name,) in units]
        stacked, wanted = self.stacked, self.estimates.applied
        failures: dict[str, str] = {}
        modelled = {name: self._modelled(name) for name in names}
        for tow in stacked.tows:
            rows = {name: row for row, name in enumerate(stacked.receivers_on(tow))}
            sources = results.chunk_sources((len(rows), *tow.group.block_shape))
            self.journal.check()
            for gather in stacked.read(tow, names, failures, for_fit=False):
                name = gather.receiver
                receiver = self.estimates.receivers[name]
                fitted = FittedPassage.of(self.estimates, name, tow.name)
                vertical = modelled[name].get(tow.name)
                correct(gather, receiver, fitted, self.held(tow), wanted, vertical)
                if fitted or not tow.is_oriented:
                    self._flag_doubts(gather)
                if stacked.edits:
                    stacked.edits.after_orientation(gather.arrays, stacked.labels(tow, name))
                results.write_block(self.root, tow.name, rows[name], gather.arrays, sources)
        for name in names:
            yield (name,), {"failure": failures[name]} if name in failures else {}

    def _flag_doubts(self, gather: Gather) -> None:
        receiver = self.estimates.receivers[gather.receiver]
        is_stated = self.heading_is_given or ReceiverFlag.EDITED_HEADING in receiver.flags
        doubts = receiver_doubts(receiver, self.estimates.applied.wiring, is_stated)
        doubts |= tow_doubts(self.estimates, gather.receiver, gather.tow)
        gather.flags &= ~np.uint32(DOUBTED_BY_FIT)
        gather.flags |= doubts[gather.columns]

    def _modelled(self, name: str) -> dict[str, np.ndarray]:
        """Return the fitted earth's fields on each tow, where undoing a tilt needs them."""
        by_frequencies: dict[tuple[float, ...], dict[str, np.ndarray]] = {}
        courses = {}
        for tow in self.stacked.tows:
            fitted = FittedPassage.of(self.estimates, name, tow.name)
            is_needed = needs_vertical_model(self.held(tow), self.estimates.applied)
            if fitted and is_needed and name in tow.rows:
                track = tow.track_at(name)
                geometry = with_windows(over_flat_seabed(track, self.stacked.places[name]), track)
                if not self.stacked.estimates.applied.geometry:
                    geometry = fitted.moved(geometry, tow.course)
                by_frequencies.setdefault(tuple(tow.frequency), {})[tow.name] = geometry
                courses[tow.name] = tow.course
                earth = fitted.seabed, fitted.sea
        modelled: dict[str, np.ndarray] = {}
        for frequency, geometries in by_frequencies.items():
            tows = list(geometries.values()), [courses[tow_name] for tow_name in geometries]
            fields = modelled_fields(*earth, *tows, np.array(frequency))
            modelled |= dict(zip(geometries, fields, strict=True))
        return modelled


def moved_sources(variables: results.Variables, tow: TowEstimate, course: float) -> dict:
    """Return a tow's corrected source coordinates, with the given ones beside them."""
    north, east = to_frame(tow.layback.value, tow.crossline_shift.value, -course)
    shifts = {
        "source_easting": east,
        "source_northing": north,
        "source_depth": tow.depth_shift.value,
        "source_heading": tow.heading_bias.value,
        "source_dip": tow.dip.value,
    }
    dimensions, easting = variables["source_easting"]
    moved = {}
    for key, shift in shifts.items():
        if key in variables:
            moved[f"given_{key}"] = variables[key]
        own_dimensions, values = variables.get(key, (dimensions, 0 * easting))
        values = values.astype(float) + shift
        moved[key] = (own_dimensions, wrap_heading(values) if key == "source_heading" else values)
    return moved
