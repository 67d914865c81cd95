"""`info`: what a store or a raw file holds, as plain JSON values."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gpucsem.errors import InputError
from gpucsem.execution.runner import UNREADABLE, cause_of
from gpucsem.flags import ReceiverFlag, flag_names
from gpucsem.location import Location, PathOrUrl
from gpucsem.screening import Screening
from gpucsem.store import groups, nodes
from gpucsem.store.results import TOW_ATTRIBUTES, Results
from gpucsem.store.survey import Survey
from gpucsem.store.zipped import store_root
from gpucsem.timescale import iso_time

_RECEIVER_COLUMNS = ("easting", "northing", "depth", "heading", "heading_error", "clock_offset")


def describe(path: PathOrUrl) -> dict[str, Any]:
    """Do the work of `gpucsem.info`."""
    location = store_root(path)
    head = None if (location / "zarr.json").exists() else location.read(0, 4096)
    if head is not None:
        return _raw_reader(head, location)(location)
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
            unreadable[name] = cause_of(error)
            continue
        receivers[name] = receiver.attributes.model_dump(
            mode="json", exclude_defaults=True, exclude={"clock_checks"}
        )
        receivers[name] |= {"channels": list(receiver.channels), "samples": receiver.n_sample}
    for name in survey.tow_ids:
        tow = survey.tow(name, Screening(quiet=True))  # which only `check` reports
        first, last = tow.navigation["time"][[0, -1]]
        tows[name] = tow.attributes.model_dump(include={"dipole_length", "period"}) | {
            "start_time": iso_time(first),
            "hours": float(last - first) / 3600,
            "current": "recorded" if tow.current else "nominal",
        }
    return {"receivers": receivers, "tows": tows, "unreadable": unreadable}


def describe_receivers(results: PathOrUrl) -> dict[str, Any]:
    """Return the main columns of a results store's receiver table, by receiver."""
    table = groups.read_receivers(Results(results))
    receivers = {}
    for row, name in enumerate(table["receiver"].tolist()):
        numbers = {key: float(table[key][row]) for key in _RECEIVER_COLUMNS if key in table}
        flags = ReceiverFlag(int(table["flags"][row]) if "flags" in table else 0)
        known = {key: value if math.isfinite(value) else None for key, value in numbers.items()}
        receivers[name] = known | {"flags": flag_names(flags)}
    return receivers


def _results(location: Location) -> dict[str, Any]:
    store, tows = Results(location), {}
    for name in store.tow_ids:
        tow = groups.read_tow(store, name)
        tows[name] = {key: tow.attributes[key] for key in TOW_ATTRIBUTES} | {
            "sources": tow.block_shape[0],
            "frequencies": tow["frequency"].tolist(),
            "components": tow["component"].tolist(),
        }
    return {"receivers": describe_receivers(location), "tows": tows}


def _raw_reader(head: bytes, location: Location) -> Callable[[Location], dict[str, Any]]:
    if head.startswith(b"CDF"):
        return _emgs
    if head.startswith(b"\x89HDF"):
        return _emgs if _is_emgs(location) else _mth5
    if re.search(rb"(?i)format\s*:\s*em(data|resp)", head.replace(b"\0", b"")):
        return _mare2dem
    if b"\0" not in head:
        raise InputError(f"{location} is no store, and no Scripps, EMGS, MTH5 or MARE2DEM file.")
    return _scripps  # which has no magic number


def _is_emgs(location: Location) -> bool:
    """Tell a netCDF-4 copy of an EMGS file from MTH5, as both are HDF5."""
    import h5py

    with suppress(OSError), location.open() as stream, h5py.File(stream, "r") as hdf5:
        return "emf" in hdf5
    return False


def _scripps(location: Location) -> dict[str, Any]:
    from gpucsem.formats.scripps import Logger

    logger = Logger(location, on_break="ignore")
    keys = ("channels", "samples", "sample_rate", "bits", "firmware", "description")
    return {"format": "scripps", **{key: getattr(logger, key) for key in keys}} | {
        "start_time": iso_time(logger.start_time),
        "first_tag": iso_time(logger.first_tag),
        "volts_per_count": logger.volts_per_count,
        "breaks": [{"sample": sample, "seconds": jump} for sample, jump in logger.breaks],
        "warnings": logger.warnings,
    }


def _mth5(location: Location) -> dict[str, Any]:
    from gpucsem.formats.mth5 import read_stations

    receivers = {
        station.name: {key: getattr(station, key) for key in ("latitude", "longitude", "elevation")}
        | {
            key: sorted({getattr(c, attribute) for c in station.channels})
            for key, attribute in (
                ("channels", "component"),
                ("runs", "run"),
                ("rates", "sample_rate"),
            )
        }
        | {"start_time": iso_time(min(channel.start for channel in station.channels))}
        for station in read_stations(location, calibrated=False)
    }
    return {"format": "mth5", "receivers": receivers}


def _mare2dem(location: Location) -> dict[str, Any]:
    from gpucsem.formats.mare2dem import read_emdata

    found = read_emdata(location)
    return {
        "format": "mare2dem",
        "crs": found.crs,
        "phase_convention": "lead" if found.lead else "lag",
        "frequencies": found.frequency.tolist(),
        "transmitters": len(found.transmitters),
        "receivers": len(found.receivers),
        "data": len(found.data),
    }


def _emgs(location: Location) -> dict[str, Any]:
    from gpucsem.formats.emgs import read_emgs

    gather, _ = read_emgs(location)
    return {
        "format": "emgs",
        "receiver": gather.receiver,
        "tow": gather.tow,
        "sources": len(gather.field),
        "frequencies": gather.frequency.tolist(),
        "components": gather.components,
    }
