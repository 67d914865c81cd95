"""Write results in the tow frame, with the corrections that were asked for, masked last."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucsem.conventions import HORIZONTAL_PAIRS, to_frame, wrap_heading
from gpucsem.data.estimates import AntennaShift, Corrections, SurveyEstimates
from gpucsem.data.findings import Finding
from gpucsem.data.gather import Gather
from gpucsem.data.labels import Subset, is_among
from gpucsem.data.track import DipReference
from gpucsem.earth.geometry import with_windows
from gpucsem.earth.plane import seabed_fall
from gpucsem.execution.runner import Runner
from gpucsem.execution.tasks import Unit
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.location import Location, ahead
from gpucsem.pipeline.process.stacked import Stacked
from gpucsem.self_calibration.corrections import (
    FittedPassage,
    correct,
    needs_vertical_model,
)
from gpucsem.self_calibration.doubts import receiver_doubts, tow_doubts
from gpucsem.store import results
from gpucsem.store.journal import Journal, Outcome, outcome_of
from gpucsem.store.layout import MOST_ROWS, TowLayout, shard_rows
from gpucsem.store.results import selected
from gpucsem.store.tows import DIP_REFERENCE, StoredTow

_ORIENTED = "Oriented"
_SOURCE = tuple(
    f"source_{key}" for key in ("easting", "northing", "depth", "altitude", "heading", "dip")
)


@dataclass(frozen=True)
class Tally:
    """How many of a receiver's data of E and of H there were in the stacks, and once turned."""

    before: np.ndarray
    after: np.ndarray


@dataclass(frozen=True)
class Writer:
    """Writes the `subset` of the stacks, with what `estimates` has as applied.

    Attributes
    ----------
    estimates : SurveyEstimates
        Of the receivers and tows to write.
    marks : sequence of Finding
        Those whose flags do not follow from the estimates' own.
    """

    root: Location
    stacked: Stacked
    subset: Subset
    estimates: SurveyEstimates
    marks: Sequence[Finding]
    headings_are_given: bool
    journal: Journal

    def run(self, runner: Runner) -> dict[str, Tally]:
        """Write all tows. Receivers that turn out unreadable go to the stacks' `failures`."""
        runner.run("Prepared", self.prepare, [(tow.name,) for tow in self.tows])
        starts = range(0, max(len(self._written(tow)) for tow in self.tows), MOST_ROWS)
        done = runner.run_chains(
            _ORIENTED, self.write, [[(at,)] for at in starts], self._name_batch
        )
        counts = {
            name: np.zeros((2, len(HORIZONTAL_PAIRS)), int) for name in self.estimates.receivers
        }
        for record in (record for outcome in done.values() for record in outcome.records):
            counts[record["name"]] += record["counts"]
            if record["failure"]:
                self.stacked.failures.setdefault(record["name"], record["failure"])
        return {name: Tally(*own) for name, own in counts.items()}

    def _written(self, tow: StoredTow) -> list[str]:
        return [name for name in tow.rows if name in self.estimates.receivers]

    def _name_batch(self, start: int) -> str:
        names = list(self.estimates.receivers)[start : start + MOST_ROWS]
        return " to ".join(dict.fromkeys([names[0], names[-1]]))

    def _layout(self, tow: StoredTow) -> TowLayout:
        kept = self._kept(tow)
        shape = tow.group.block_shape[0], int(kept["frequency"].sum()), int(kept["component"].sum())
        rows = shard_rows(len(self.estimates.receivers) * len(self.tows))
        is_stored = tow.group.stored_rows[kept["receiver"]]
        return TowLayout(tow.name, shape, rows, is_stored, tow.group.absent_as)

    @property
    def tows(self) -> list[StoredTow]:
        kept = self.subset.tows
        return [tow for tow in self.stacked.tows if kept is None or tow.name in kept]

    @property
    def held(self) -> Corrections | None:
        """The corrections that the input holds, or None in the receivers' frames."""
        return self.stacked.estimates.applied if self.stacked.is_oriented else None

    def _kept(self, tow: StoredTow) -> dict[str, np.ndarray]:
        """Return which labels of each of a tow's axes are written."""
        return {
            "receiver": is_among(list(tow.rows), list(self.estimates.receivers)),
            "frequency": is_among(tow.frequency, self.subset.frequencies),
            "component": is_among(tow.components, self.subset.components),
        }

    def _has_muted_field(self, tow: StoredTow) -> bool:
        return self.stacked.edits.masks_on(tow.name) or tow.has(results.MUTED_FIELD)

    def prepare(self, name: str) -> None:
        (tow,) = (tow for tow in self.tows if tow.name == name)
        variables = selected(tow.group.variables, self._kept(tow))
        wants_geometry = self.estimates.applied.geometry
        dip_is_from = tow.track.dip_is_from
        if wants_geometry and not self.stacked.estimates.applied.geometry:
            variables |= moved_sources(variables, self.estimates.tows[name].shift(), tow.course)
            if dip_is_from is DipReference.SEABED:
                variables["source_dip"] = self._dip_from_level(tow, *variables["source_dip"])
            dip_is_from = DipReference.LEVEL
        elif self.stacked.estimates.applied.geometry and not wants_geometry:
            variables = stated_sources(variables)
            dip_is_from = DipReference.LEVEL if "source_dip" in variables else DipReference.SEABED
        if "x_dip" in variables and "y_dip" in variables:
            variables |= self._dips(tow, variables)
        attributes = tow.group.attributes | {"frame": "tow"}
        attributes[DIP_REFERENCE] = dip_is_from.value
        self.journal.check()
        self._layout(tow).create(self.root, variables, attributes, self._has_muted_field(tow))

    def _dip_from_level(self, tow: StoredTow, dimensions: Sequence[str], dip: np.ndarray) -> Any:
        """Add to a dip from the seabed the slope that the antenna followed, as exports need it."""
        places = self.stacked.places
        near = [places[name] for name in self.stacked.receivers_on(tow)]
        if tow.track.time.ndim == 1:
            return dimensions, dip + seabed_fall(tow.track, near, self.estimates.scale)
        falls = [seabed_fall(tow.track_at(name), near, self.estimates.scale) for name in tow.rows]
        return dimensions, dip + np.array(falls)[self._kept(tow)["receiver"]]

    def _dips(self, tow: StoredTow, variables: results.Variables) -> dict[str, Any]:
        """Return the dips of imported axes, as they are once turned, or levelled."""
        receivers = [self.estimates.receivers[name] for name in variables["receiver"][1].tolist()]
        (dimensions, x_dip), (_, y_dip) = variables["x_dip"], variables["y_dip"]
        if not tow.is_oriented:
            turn = np.nan_to_num([tow.course - known.heading.used.value for known in receivers])
            x_dip, y_dip = turned_dips(x_dip, y_dip, turn)
        is_level = [self.estimates.applied.tilt and bool(known.calibration) for known in receivers]
        return {
            "x_dip": (dimensions, np.where(is_level, 0.0, x_dip)),
            "y_dip": (dimensions, np.where(is_level, 0.0, y_dip)),
        }

    def write(self, units: Sequence[Unit]) -> Iterator[tuple[Unit, Outcome]]:
        """Take the receivers from one row on, which share files, through all their tows."""
        ((start,),) = units
        rows_by_tow: dict[str, dict[str, int]] = {}
        for tow in self.tows:
            batch = enumerate(self._written(tow)[start : start + MOST_ROWS], start)
            rows_by_tow[tow.name] = {name: row for row, name in batch if tow.holds(name)}
        tows = [tow for tow in self.tows if rows_by_tow[tow.name]]
        names = list(dict.fromkeys(name for rows in rows_by_tow.values() for name in rows))
        modelled = {
            name: self._modelled(name, [tow for tow in tows if name in rows_by_tow[tow.name]])
            for name in names
        }
        counts = {name: np.zeros((2, len(HORIZONTAL_PAIRS)), int) for name in names}

        def write_tow(tow: StoredTow) -> dict[str, str]:
            kept, rows, blocks = self._kept(tow), rows_by_tow[tow.name], {}
            failures: dict[str, str] = {}
            for gather in self.stacked.read(tow, list(rows), failures):
                name, before = gather.receiver, _count_by_field(gather)
                block = self._finished(tow, gather, modelled[name].pop(tow.name, None))
                after = _count_by_field(gather, block.get(results.MUTED_FIELD))
                with counting:
                    counts[name] += before, after
                if not (kept["frequency"].all() and kept["component"].all()):
                    block = {
                        k: v[:, kept["frequency"]][..., kept["component"]] for k, v in block.items()
                    }
                blocks[rows[name]] = block
            self.journal.check()
            self._layout(tow).write(self.root, blocks)
            return failures

        counting, causes = threading.Lock(), dict[str, str]()
        depth = max(self.root.reads_ahead, self.stacked.store.root.reads_ahead)
        for failures in ahead(write_tow, tows, depth):
            causes = failures | causes
        records = [{"name": n, "counts": counts[n], "failure": causes.get(n, "")} for n in names]
        yield (start,), outcome_of(records)

    def _finished(
        self, tow: StoredTow, gather: Gather, modelled: np.ndarray | None
    ) -> results.Block:
        """Correct, flag and mask a gather in place, and return the arrays to store."""
        receiver = self.estimates.receivers[gather.receiver]
        fitted = FittedPassage.of(self.estimates, gather.receiver, tow.name)
        was_masked = np.zeros(gather.field.shape, bool)
        if tow.has(results.MUTED_FIELD):  # which corrections must mix in, as they did before
            earlier = tow.read_array(gather.receiver, results.MUTED_FIELD)
            was_masked = np.isfinite(earlier)
            gather.field[was_masked] = earlier[was_masked]
            gather.sigma[was_masked] = 0.0
            gather.flags[was_masked] &= ~np.uint32(DataFlag.MUTED)
        correct(gather, receiver, fitted, self.held, self.estimates.applied, modelled)

        if self.held:
            gather.flags &= ~self._doubts(self.stacked.estimates, gather)
        gather.flags |= self._doubts(self.estimates, gather)
        for finding in self.marks:
            finding.mark(gather)
        if receiver.flags & (ReceiverFlag.EDITED_HEADING | ReceiverFlag.EDITED_CLOCK):
            gather.flags |= int(DataFlag.EDITED)
        if not self._has_muted_field(tow):
            return gather.arrays
        muted_field = self.stacked.edits.mask(gather, was_masked)
        return gather.arrays | {results.MUTED_FIELD: muted_field}

    def _doubts(self, estimates: SurveyEstimates, gather: Gather) -> np.ndarray:
        receiver = estimates.receivers[gather.receiver]
        doubts = receiver_doubts(receiver, estimates.applied.wiring, self.headings_are_given)
        doubts |= tow_doubts(estimates, gather.receiver, gather.tow)
        return doubts[gather.columns]

    def _modelled(self, name: str, tows: Sequence[StoredTow]) -> dict[str, np.ndarray]:
        """Return the fitted earth's fields on each tow, where undoing a tilt needs them."""
        estimates = self.estimates
        if not needs_vertical_model(self.held, estimates.applied):
            return {}
        is_moved = self.stacked.estimates.applied.geometry
        by_frequencies: dict[tuple[float, ...], dict[str, np.ndarray]] = {}
        for tow in tows:
            fitted = FittedPassage.of(estimates, name, tow.name)
            if fitted:
                track = tow.track_at(name)
                geometry = fitted.moved(fitted.flattened(track, is_moved), tow.course, is_moved)
                by_frequencies.setdefault(tuple(tow.frequency), {})[tow.name] = with_windows(
                    geometry, track
                )
                model = fitted.modelled
        courses = {tow.name: tow.course for tow in self.tows}
        modelled: dict[str, np.ndarray] = {}
        for frequency, geometries in by_frequencies.items():
            frames = list(geometries.values()), [courses[tow_name] for tow_name in geometries]
            modelled |= dict(zip(geometries, model(*frames, np.array(frequency)), strict=True))
        return modelled


def _count_by_field(gather: Gather, muted_field: np.ndarray | None = None) -> np.ndarray:
    """Count the horizontal data of E and of H, with those that a mask has taken."""
    is_there = np.isfinite(gather.field)
    if muted_field is not None:
        is_there |= np.isfinite(muted_field)
    by_component = is_there.reshape(-1, len(gather.components)).sum(axis=0)
    pairs = HORIZONTAL_PAIRS.values()
    return np.array([by_component[np.isin(gather.components, pair)].sum() for pair in pairs])


def turned_dips(x_dip: np.ndarray, y_dip: np.ndarray, turn: np.ndarray) -> tuple[Any, Any]:
    """Return the dips of axes that are turned clockwise within their plane. All are in degrees."""
    x_down, y_down = to_frame(np.sin(np.radians(x_dip)), np.sin(np.radians(y_dip)), turn)
    return np.degrees(np.arcsin(x_down)), np.degrees(np.arcsin(y_down))


def moved_sources(
    variables: results.Variables, shift: AntennaShift, course: float
) -> dict[str, Any]:
    """Return a tow's corrected source coordinates, with the given ones beside them."""
    north, east = to_frame(shift.layback, shift.crossline, -course)
    shifts = (east, north, shift.depth, -shift.depth, shift.heading, shift.dip)
    dimensions, easting = variables["source_easting"]
    moved = {}
    for key, change in zip(_SOURCE, shifts, strict=True):
        if key in variables:
            moved[f"given_{key}"] = variables[key]
        elif key == "source_altitude":
            continue
        own_dimensions, values = variables.get(key, (dimensions, 0 * easting))
        values = values.astype(float) + change
        moved[key] = (own_dimensions, wrap_heading(values) if key == "source_heading" else values)
    return moved


def stated_sources(variables: results.Variables) -> dict[str, Any]:
    """Return a tow's variables as they were before `moved_sources`."""
    given = {f"given_{key}": key for key in _SOURCE}
    moved = {"source_dip", *(key for name, key in given.items() if name in variables)}
    kept = {key: variable for key, variable in variables.items() if key not in moved}
    return {given.get(key, key): variable for key, variable in kept.items()}
