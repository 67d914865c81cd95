"""The second stage: from stacks in each receiver's frame to the tow frame."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.conventions import COMPLEX_NAN
from gpucsem.errors import InputError
from gpucsem.execution.runner import UNREADABLE, Runner, cause_of
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.location import Location, concurrently
from gpucsem.orientation.estimate import bin_edges, estimate_receiver
from gpucsem.orientation.gamma import ANGLES
from gpucsem.orientation.passage import Passage
from gpucsem.orientation.rotation import rotate_block
from gpucsem.pipeline.process.step4_stacks import without
from gpucsem.pipeline.process.summary import log_doubts
from gpucsem.store import results
from gpucsem.store.journal import Journal, Outcome
from gpucsem.timescale import from_datetime64

if TYPE_CHECKING:
    import xarray as xr

_HORIZONTAL = ("Ex", "Ey", "Hx", "Hy")
_EVIDENCE = {"bin_heading": ("offset", "by_bin"), "misfit": ("angle", "misfit")}
_DOUBTS = ReceiverFlag.DOUBTFUL_POLARITY | ReceiverFlag.OFF_LINE | ReceiverFlag.UNCERTAIN_HEADING


class OrientingStage:
    """Checks stacked or imported results when created. `failures` names unreadable receivers."""

    def __init__(self, stacks: results.Results, settings: Settings, select: bool) -> None:
        self.settings, self.failures = settings, dict(stacks.attributes.get("unreadable", {}))
        self.conductivity = stacks.attributes["water_conductivity"]
        self.table = stacks.receivers()
        excluded = settings.input if select else type(settings.input)()
        self.ids = without(
            self.table["receiver"].values.tolist(), excluded.exclude_receivers, "receivers"
        )
        self.table = self.table.sel(receiver=self.ids)
        self.tows, self.rows = {}, {}
        for name, tow in stacks.tows(
            without(stacks.tow_ids, excluded.exclude_tows, "tows")
        ).items():
            if tow.attrs["frame"] != "receiver":
                raise InputError(f"Tow {name} of {stacks.root} is in the tow frame: nothing to do.")
            present = tow["receiver"].values.tolist()
            kept = [row for row, receiver in enumerate(present) if receiver in self.ids]
            if kept:
                self.tows[name] = tow.isel(receiver=kept)
                self.rows[name] = [present[row] for row in kept]
        given = self.table.get("given_heading", self.table.get("heading"))
        self.given = np.full(len(self.ids), np.nan) if given is None else given.values.astype(float)
        places = self.table[["easting", "northing", "depth"]].to_dataarray().values
        for name, place in zip(self.ids, places.T, strict=True):
            if name not in self.failures and not (np.isfinite(place).all() and place[2] > 0):
                raise InputError(
                    f"Receiver {name} needs an easting, a northing and a positive depth."
                )
        if settings.orientation.method == "given":
            require_headings(dict(zip(self.ids, self.given, strict=True)), self.failures)

    def run(self, root: Location, backend: Backend, runner: Runner | None = None) -> None:
        """Write the rotated tows, the receiver table and the evidence for the headings."""
        runner = runner or Runner(self.settings)
        runner.run(
            "Prepared", partial(self._prepare, root, runner.journal), [(t,) for t in self.tows]
        )
        orient = partial(self._orient, root, runner.journal, backend)
        for (name,), cause in runner.run("Oriented", orient, [(n,) for n in self.ids]).items():
            self.failures.setdefault(name, cause)
        rows = concurrently(partial(runner.outcome, "Oriented"), self.ids, root)

        table = {
            key: self.table[key].values for key in ("receiver", "easting", "northing", "depth")
        }
        table |= {
            key: np.array([row[key] for row in rows])
            for key in rows[0]
            if key not in ("failure", *_EVIDENCE)
        }
        table["given_heading"] = self.given
        attributes = {"clock_applied": self.settings.clock.apply}
        results.write_table(
            root / "receivers", {k: (["receiver"], v) for k, v in table.items()}, attributes
        )

        edges = bin_edges(self.settings.orientation)
        axes = {
            "receiver": self.ids,
            "kind": ["E", "H"],
            "angle": ANGLES,
            "offset": (edges[1:] + edges[:-1]) / 2,
        }
        evidence: dict[str, Any] = {key: ([key], values) for key, values in axes.items()}
        for key, (axis, _) in _EVIDENCE.items():
            evidence[key] = (["receiver", "kind", axis], [row[key] for row in rows])
        results.write_table(root / "orientation", evidence, {})

    def _prepare(self, root: Location, journal: Journal, name: str) -> None:
        tow = self.tows[name]
        journal.check()
        results.create_tow(root, name, results.small_variables(tow), {**tow.attrs, "frame": "tow"})

    def _orient(self, root: Location, journal: Journal, backend: Backend, name: str) -> Outcome:
        blocks, cause = {}, self.failures.get(name)
        for tow_id, tow in self.tows.items():
            if name in self.rows[tow_id]:
                try:
                    blocks[tow_id] = results.read_block(tow, name, f"Receiver {name}, tow {tow_id}")
                except UNREADABLE as error:
                    cause = cause_of(error)
                    blocks[tow_id] = results.empty_block(
                        tow["field"].shape[1:], DataFlag.UNREADABLE
                    )
        place = self.table.sel(receiver=name)
        passages = [
            passage_of(self.tows[tow_id], place, block, self.conductivity)
            for tow_id, block in blocks.items()
        ]
        heard = [passage for passage in passages if len(passage.field)]
        found = estimate_receiver(
            heard, self.given[self.ids.index(name)], self.settings, backend.xp
        )
        if cause:
            found.flags |= ReceiverFlag.UNREADABLE
        log_doubts(name, found.flags)

        journal.check()
        for tow_id, block in blocks.items():
            tow = self.tows[tow_id]
            rotate_block(
                block, list(map(str, tow["component"].values)), tow.attrs["heading"] - found.heading
            )
            if self.settings.clock.apply and np.isfinite(found.clock.offset):
                times = from_datetime64(
                    tow.isel(receiver=self.rows[tow_id].index(name))["time"].values
                )
                cycles = np.outer(found.clock.at(times), tow["frequency"].values)
                block["field"] *= np.exp(-2j * np.pi * cycles)[..., None]
            if found.flags & ReceiverFlag.E_H_DISAGREE:
                magnetic = np.isin(tow["component"].values.tolist(), ["Hx", "Hy"])
                block["flags"][..., magnetic] |= int(DataFlag.DOUBTFUL_HEADING)
            if found.flags & _DOUBTS and self.settings.orientation.method != "given":
                block["flags"] |= int(DataFlag.DOUBTFUL_HEADING)
            results.write_block(root, tow_id, self.rows[tow_id].index(name), block)
        evidence = {
            key: [getattr(found.by_field[kind].gamma, source) for kind in "EH"]
            for key, (_, source) in _EVIDENCE.items()
        }
        return found.row() | evidence | ({"failure": cause} if cause else {})


def passage_of(
    tow: "xr.Dataset", receiver: "xr.Dataset", block: dict[str, np.ndarray], conductivity: float
) -> Passage:
    """Join a receiver's row of the table with its arrays on a tow."""
    tow = tow.sel(receiver=receiver["receiver"].item())
    shape = (*block["field"].shape[:2], len(_HORIZONTAL))
    field, sigma = np.full(shape, COMPLEX_NAN), np.full(shape, np.nan)
    for c, component in enumerate(tow["component"].values):
        if component in _HORIZONTAL:
            at = _HORIZONTAL.index(component)
            unclipped = block["flags"][..., c] & int(DataFlag.CLIPPED) == 0
            field[..., at] = np.where(unclipped, block["field"][..., c], COMPLEX_NAN)
            sigma[..., at] = block["sigma"][..., c]
    depth = float(receiver["depth"])
    place = np.array([
        tow["source_northing"].values.astype(float) - float(receiver["northing"]),
        tow["source_easting"].values.astype(float) - float(receiver["easting"]),
        depth - tow["source_depth"].values,
        tow["source_heading"].values,
        from_datetime64(tow["time"].values),
    ])  # fmt: skip
    known = np.isfinite(place[:4]).all(axis=0) & np.isfinite(field).any(axis=(1, 2))
    north, east, height, heading, time = place[:, known]
    return Passage(
        field[known], sigma[known], tow["frequency"].values.astype(float), north, east, height,
        heading, time, tow.attrs["heading"], tow.attrs["dipole_length"],
        (conductivity, depth),
    )  # fmt: skip


def require_headings(given: dict[str, Any], unreadable: dict[str, str]) -> None:
    """Refuse `orientation.method = "given"` unless every readable receiver has a heading."""
    lacking = [n for n, h in given.items() if (h is None or np.isnan(h)) and n not in unreadable]
    if lacking:
        raise InputError(
            f'orientation.method is "given", but receiver {", ".join(lacking)} has no heading in '
            "the input. Add one, or choose another method."
        )
