"""Read and write the tables `receivers` and `calibration`, by the schema in `data.estimates`."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any, TypeVar

import numpy as np

from gpucsem.conventions import COMPONENTS
from gpucsem.data.estimates import (
    N_LAYER,
    AntennaShift,
    ClockEstimate,
    Column,
    Corrections,
    HeadingEstimate,
    Measure,
    PassageChange,
    Plane,
    ReceiverCalibration,
    ReceiverEstimate,
    ReceiverShift,
    SurveyEstimates,
    TowEstimate,
    UnseenMisfit,
    WaterEstimate,
    columns_of,
)
from gpucsem.data.track import Place
from gpucsem.data.water import Water
from gpucsem.flags import ReceiverFlag
from gpucsem.location import Location
from gpucsem.store import groups, nodes, results
from gpucsem.store.groups import Group
from gpucsem.store.journal import Outcome
from gpucsem.store.water import PROFILE, Cast
from gpucsem.timescale import from_datetime64, to_datetime64

Kind = TypeVar("Kind")

_FIELDS = ("E", "H")
_SIZES = {"component": len(COMPONENTS), "layer": N_LAYER}
_PASSAGE_AXES = ["receiver", "tow", "kind"]
_SCALE = "length_scale"
# What stands for a channel that a selection has taken out of the table `calibration`.
_SOUND: dict[str, Any] = {
    "azimuth": [0.0, 90.0, 0.0, 0.0, 90.0, 0.0],
    "droop": 0.0,
    "applied_gain": 1.0,
    "applied_skew": 0.0,
    "applied_delay": 0.0,
}
_OF_EVERY_RECEIVER = (HeadingEstimate, ClockEstimate, ReceiverEstimate)
_OF_CALIBRATED = (ReceiverCalibration, UnseenMisfit, ReceiverShift, Plane)


def _stored_names(column: Column, is_measure: bool) -> list[str]:
    return [column.name, f"{column.name}_error"] if is_measure else [column.name]


def _missing(column: Column) -> np.ndarray:
    shape = (_SIZES[column.axis],) if column.axis else ()
    return np.full(shape, column.missing, "U8" if column.missing == "" else None)


def _row(estimate: Any) -> dict[str, Any]:
    """Return the stored fields of an estimate, by the names of their columns. None has none."""
    row: dict[str, Any] = {}
    kind: type = type(estimate)
    for name, (column, is_measure) in columns_of(kind).items():
        entry = getattr(estimate, name)
        if column.units is None:
            entry = to_datetime64(np.float64(entry))
        values = [entry.value, entry.error] if is_measure else [entry]
        row |= dict(zip(_stored_names(column, is_measure), values, strict=True))
    return row


def _built(kind: type[Kind], row: Mapping[str, Any], **others: Any) -> Kind:
    """Undo `_row`. What the row lacks is unknown."""

    def value(key: str, column: Column) -> Any:
        stored = np.asarray(row[key]) if key in row else _missing(column)
        if stored.dtype.kind == "M":
            stored = from_datetime64(stored)
        return stored if stored.ndim else float(stored)

    for name, (column, is_measure) in columns_of(kind).items():  # type: ignore[arg-type]
        values = [value(key, column) for key in _stored_names(column, is_measure)]
        others[name] = Measure(*values) if is_measure else values[0]
    return kind(**others)


def _optional(kind: type[Kind], row: Mapping[str, Any]) -> Kind | None:
    """Return `_built`, or None if the row lacks the first of its columns."""
    column, _ = next(iter(columns_of(kind).values()))  # type: ignore[arg-type]
    return _built(kind, row) if np.isfinite(row.get(column.name, np.nan)) else None


def as_outcome(receiver: ReceiverEstimate) -> Outcome:
    """Return a receiver's entries in both tables, as a unit of work can record them."""
    row = receiver.place._asdict() | _row(receiver.heading) | _row(receiver.clock) | _row(receiver)
    if receiver.given_place:
        row |= {f"given_{key}": value for key, value in receiver.given_place._asdict().items()}
    if fitted := receiver.calibration:
        row |= _row(fitted) | _row(fitted.unseen) | _row(fitted.applied) | _row(fitted.plane)
    return row | {"flags": np.uint32(receiver.flags)}


def from_outcome(row: Outcome) -> ReceiverEstimate:
    """Undo `as_outcome`."""

    def place(prefix: str) -> Place:
        return Place(*(float(row[prefix + key]) for key in Place._fields))

    calibration = None
    if np.isfinite(row.get("anisotropy", np.nan)):
        calibration = _built(
            ReceiverCalibration,
            row,
            applied=_optional(ReceiverShift, row),
            plane=_optional(Plane, row),
            unseen=_built(UnseenMisfit, row),
        )
    has_given_place = all(f"given_{key}" in row for key in Place._fields)
    return _built(
        ReceiverEstimate,
        row,
        place=place(""),
        given_place=place("given_") if has_given_place else None,
        heading=_built(HeadingEstimate, row),
        clock=_built(ClockEstimate, row),
        flags=ReceiverFlag(int(np.nan_to_num(row.get("flags", 0)))),
        calibration=calibration,
    )


def read_applied(store: results.Results) -> Corrections:
    """Return the corrections that a store's data hold."""
    return _applied((nodes.read_node(store.root / "receivers") or {}).get("attributes", {}))


def _applied(attributes: Mapping[str, Any]) -> Corrections:
    of_calibration = Corrections.named(attributes.get("calibration_applied", []))
    return replace(of_calibration, clock=bool(attributes.get("clock_applied")))


def read_estimates(store: results.Results) -> SurveyEstimates:
    """Read both tables. A store of another program may have no more than the places."""
    table = groups.read_receivers(store)
    model = groups.read_optional(store, "calibration") if "component" in table else None
    rows = _rows_of(table, "receiver")
    applied = _applied(table.attributes)
    if model is None:
        receivers = {name: from_outcome(row) for name, row in rows.items()}
        return SurveyEstimates(receivers, applied=applied)

    internal = _rows_of(model, "receiver")
    receivers = {name: from_outcome(internal.get(name, {}) | row) for name, row in rows.items()}
    tows = {
        name: _built(TowEstimate, row, applied=_optional(AntennaShift, row))
        for name, row in _rows_of(model, "tow").items()
    }
    labels = [model[axis].tolist() for axis in _PASSAGE_AXES]
    stray = {
        (labels[0][r], labels[1][t], labels[2][k]): (r, t, k)
        for r, t, k in np.argwhere(model["stray"])
    }
    changes = {
        key: PassageChange(float(model["turn_change"][at]), float(model["gain_change"][at]))
        for key, at in stray.items()
        if "turn_change" in model and np.isfinite(model["turn_change"][at])
    }
    return SurveyEstimates(
        receivers,
        tows,
        _built(WaterEstimate, model.attributes, applied=_applied_water(model.attributes)),
        components=table["component"].tolist(),
        stray=frozenset(stray),
        applied=applied,
        changes=changes,
        thicknesses=tuple(np.diff(model["layer"]).round(6).tolist()),
        scale=model.attributes.get(_SCALE, 1.0),
    )


def _applied_water(attributes: Mapping[str, Any]) -> Water | None:
    return Cast.model_validate(attributes[PROFILE]).water if PROFILE in attributes else None


def read_applied_water(store: results.Results) -> Water | None:
    """Return the fitted water that goes with a store's corrected depths, if it has any."""
    return _applied_water((nodes.read_node(store.root / "calibration") or {}).get("attributes", {}))


def _rows_of(table: Group, dimension: str) -> dict[str, dict[str, Any]]:
    """Return a table's rows by their labels, with all six components in every array."""
    rows: dict[str, dict[str, Any]] = {name: {} for name in table[dimension].tolist()}
    for key, (dimensions, values) in table.variables.items():
        if list(dimensions) == [dimension, "component"]:
            missing = {"f": np.nan, "u": 0, "i": 0}.get(values.dtype.kind, "")
            spread = np.full((len(values), len(COMPONENTS)), _SOUND.get(key, missing), values.dtype)
            spread[:, [COMPONENTS.index(name) for name in table["component"].tolist()]] = values
            values = spread
        if list(dimensions[:1]) == [dimension]:
            for row, value in zip(rows.values(), values, strict=True):
                row[key] = value
    return rows


def write_estimates(root: Location, estimates: SurveyEstimates) -> None:
    """Store the table `receivers`, and after self-calibration the table `calibration`."""
    rows = [as_outcome(receiver) for receiver in estimates.receivers.values()]
    kinds = [*_OF_EVERY_RECEIVER, *(_OF_CALIBRATED if estimates.water else [])]
    table: dict[str, Any] = {"receiver": (["receiver"], list(estimates.receivers))}
    places = [*Place._fields, *(f"given_{key}" for key in Place._fields)]
    for key in (*places, "flags"):
        if key in rows[0]:
            table[key] = (["receiver"], np.array([row[key] for row in rows]))
    recorded = [COMPONENTS.index(name) for name in estimates.components]
    for key, (dimensions, values) in _variables(kinds, rows, is_internal=False).items():
        table[key] = (dimensions, values[:, recorded] if "component" in dimensions else values)

    attributes: dict[str, Any] = {"clock_applied": estimates.applied.clock}
    if estimates.water:
        table["component"] = (["component"], list(estimates.components))
        attributes["calibration_applied"] = estimates.applied.of_calibration
        _write_calibration(root, estimates, _variables(kinds, rows, is_internal=True))
    results.write_table(root / "receivers", table, attributes)


def _variables(
    kinds: Sequence[type], rows: Sequence[Outcome], is_internal: bool
) -> results.Variables:
    """Return the columns over receivers that go into one of the two tables."""
    variables = {}
    for kind in kinds:
        for column, is_measure in columns_of(kind).values():
            if column.is_internal != is_internal:
                continue
            dimensions = ["receiver", column.axis] if column.axis else ["receiver"]
            for key in _stored_names(column, is_measure):
                values = np.array([row.get(key, _missing(column)) for row in rows])
                if not (column.is_rare and np.isnan(values).all()):
                    variables[key] = (dimensions, values)
    return variables


def _write_calibration(
    root: Location, estimates: SurveyEstimates, internal: results.Variables
) -> None:
    labels: dict[str, list] = {
        "component": list(COMPONENTS),
        "layer": np.append(0.0, np.cumsum(estimates.thicknesses)).tolist(),
        "kind": list(_FIELDS),
        "receiver": list(estimates.receivers),
        "tow": list(estimates.tows),
    }
    table: dict[str, Any] = {key: ([key], values) for key, values in labels.items()}
    tows = [_row(tow) | _row(tow.applied) for tow in estimates.tows.values()]
    for column, is_measure in (
        *columns_of(TowEstimate).values(),
        *columns_of(AntennaShift).values(),
    ):
        for key in _stored_names(column, is_measure):
            table[key] = (["tow"], np.array([tow.get(key, np.nan) for tow in tows], float))

    stray = np.zeros([len(labels[axis]) for axis in _PASSAGE_AXES], np.uint16)
    turn, gain = np.full((2, *stray.shape), np.nan)
    for passage in estimates.stray:
        at = tuple(
            labels[axis].index(name) for axis, name in zip(_PASSAGE_AXES, passage, strict=True)
        )
        stray[at] = 1
        if passage in estimates.changes:
            turn[at], gain[at] = astuple(estimates.changes[passage])
    table["stray"] = (_PASSAGE_AXES, stray)
    if estimates.changes:
        table |= {"turn_change": (_PASSAGE_AXES, turn), "gain_change": (_PASSAGE_AXES, gain)}

    attributes: dict[str, Any] = {key: float(value) for key, value in _row(estimates.water).items()}
    if estimates.water and estimates.water.applied:
        attributes |= {PROFILE: estimates.water.applied.as_cast(), _SCALE: estimates.scale}
    results.write_table(root / "calibration", {**table, **internal}, attributes)
