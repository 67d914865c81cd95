"""`info`: what a store or a raw file holds, as plain JSON values."""

import math
from typing import Any

from gpucsem.flags import ReceiverFlag, flag_names
from gpucsem.location import Location, PathOrUrl
from gpucsem.pipeline.scheduling import UNREADABLE
from gpucsem.store import nodes
from gpucsem.store.survey import Survey
from gpucsem.timescale import iso_time

_RECEIVER_COLUMNS = ("easting", "northing", "depth", "heading", "heading_error", "clock_offset")


def describe(path: PathOrUrl) -> dict[str, Any]:
    """Do the work of `gpucsem.info`."""
    location = Location(path)
    if not (location / "zarr.json").exists() and location.read(0, 3) == b"CDF":
        return _emgs(location)
    attributes = nodes.read_root(location, "survey", "results")
    summary = {"format": attributes["gpucsem_format"]}
    summary |= {
        key: attributes.get(key) for key in ("format_version", "name", "crs", "water_conductivity")
    }
    return summary | (_survey if summary["format"] == "survey" else _results)(location)


def _survey(location: Location) -> dict[str, Any]:
    survey = Survey(location)
    receivers: dict[str, Any] = {}
    tows, unreadable = {}, {}
    for name in survey.receiver_ids:
        try:
            receiver = survey.receiver(name)
        except UNREADABLE as error:
            unreadable[name] = str(error)
            continue
        receivers[name] = receiver.attributes.model_dump(
            mode="json", exclude_defaults=True, exclude={"clock_checks"}
        )
        receivers[name] |= {"channels": list(receiver.channels), "samples": receiver.n_sample}
    for name in survey.tow_ids:
        tow = survey.tow(name)
        first, last = tow.navigation["time"][[0, -1]]
        tows[name] = tow.attributes.model_dump(include={"dipole_length", "period"}) | {
            "start_time": iso_time(first),
            "hours": float(last - first) / 3600,
            "current": "recorded" if tow.current else "nominal",
        }
    return {"receivers": receivers, "tows": tows, "unreadable": unreadable}


def _results(location: Location) -> dict[str, Any]:
    from gpucsem.store.results import Results

    store = Results(location)
    table, receivers, tows = store.receivers(), {}, {}
    for row, name in enumerate(table["receiver"].values):
        numbers = {key: float(table[key][row]) for key in _RECEIVER_COLUMNS if key in table}
        flags = ReceiverFlag(int(table["flags"][row]) if "flags" in table else 0)
        known = {key: value if math.isfinite(value) else None for key, value in numbers.items()}
        receivers[str(name)] = known | {"flags": flag_names(flags)}
    for name in store.tow_ids:
        tow = store.tow(name)
        tows[name] = {key: tow.attrs[key] for key in ("heading", "dipole_length", "frame")} | {
            "sources": tow.sizes["source"],
            "frequencies": tow["frequency"].values.tolist(),
            "components": list(map(str, tow["component"].values)),
        }
    return {"receivers": receivers, "tows": tows}


def _emgs(location: Location) -> dict[str, Any]:
    from gpucsem.formats.emgs import read_emgs

    gather = read_emgs(location)
    return {
        "format": "emgs",
        "receiver": gather.receiver,
        "tow": gather.tow,
        "sources": len(gather.time),
        "frequencies": gather.frequency.tolist(),
        "components": gather.components,
    }
