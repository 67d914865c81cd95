"""Check all raw input, and only then write the survey."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpucsem import __version__
from gpucsem.config import SettingsLike
from gpucsem.errors import InputError
from gpucsem.location import Location, PathOrUrl
from gpucsem.pipeline.ingest.logbook import Inputs
from gpucsem.pipeline.ingest.scripps import ScrippsReceivers
from gpucsem.pipeline.ingest.tows import TowReader
from gpucsem.progress import report_progress
from gpucsem.store.builder import SurveyBuilder, root_attributes
from gpucsem.store.output import open_output
from gpucsem.store.survey import digest

log = logging.getLogger(__name__)

_OUT_OF_REACH = 1e5  # m


def ingest_raw(
    mth5_files: Sequence[PathOrUrl] | None, logbook: SettingsLike, url: PathOrUrl,
    overrides: Sequence[str], crs: str | None, overwrite: bool,
) -> xr.Dataset:  # fmt: skip
    """Do the work of `gpucsem.ingest_mth5`, or without files that of `gpucsem.ingest_scripps`."""
    inputs = Inputs(logbook, list(overrides), crs)
    book = inputs.book
    attributes = root_attributes(book.name, book.crs, book.water_conductivity)
    tows = TowReader(inputs).tows()
    if mth5_files is None:
        receivers = ScrippsReceivers(inputs).receivers()
    else:
        from gpucsem.pipeline.ingest.mth5 import mth5_receivers

        inputs.files |= {(file := Location(name)).path: file for name in mth5_files}
        if not mth5_files:
            raise InputError("Name one or more MTH5 files, and then the survey store.")
        receivers = mth5_receivers(list(map(Location, mth5_files)), inputs)
    _warn_of_strays(receivers, tows)

    keys = ("easting", "northing", "depth", "sample_rate", "start_time")
    columns = {key: ("receiver", [own[key] for own in receivers.values()]) for key in keys}
    table = xr.Dataset(columns, {"receiver": list(receivers)}, attributes)

    files = list(inputs.files.values())
    job = digest([book.model_dump(mode="json"), [file.files() for file in files]])
    with open_output(url, *files) as output:
        if output.holds(job, overwrite):
            return table
        output.start("survey", job, overwrite, __version__)
        builder = SurveyBuilder(output.build)
        units: list[Any] = [("tow", builder.add_tow, *item) for item in tows.items()]
        units += [("receiver", builder.add_receiver, *item) for item in receivers.items()]
        for number, (kind, add, name, arguments) in enumerate(units, 1):
            output.journal.once((kind, name), partial(add, name, **arguments))
            report_progress("Stored", f"{kind} {name}", number, len(units))
        kind = "scripps" if mth5_files is None else "mth5"
        history = [f"gpucsem {__version__} ingest {kind}"]
        output.commit("survey", attributes | {"history": history, "job": job})
    return table


def _warn_of_strays(receivers: dict[str, Any], tows: dict[str, Any]) -> None:
    tracks = [tow["navigation"] for tow in tows.values()]
    for name, own in receivers.items():
        distances = (
            np.hypot(t["easting"] - own["easting"], t["northing"] - own["northing"]).min()
            for t in tracks
        )
        if (nearest := min(distances, default=0)) > _OUT_OF_REACH:
            log.warning(
                "Receiver %s is %.0f km from any tow. Check its position.", name, nearest / 1e3
            )
