"""`mdd`: the subsurface's reflection response, and how far to trust it."""

import logging

from gpucsem.config import Settings
from gpucsem.errors import InputError, SettingsError
from gpucsem.execution.runner import Runner
from gpucsem.location import PathOrUrl
from gpucsem.pipeline.background import chosen_input
from gpucsem.pipeline.findings import warn_of_unapplied
from gpucsem.pipeline.mdd.line import LineMdd
from gpucsem.pipeline.mdd.summed import SummedMdd
from gpucsem.pipeline.process.edits import require_applied
from gpucsem.pipeline.screen_results import recall_warnings
from gpucsem.self_calibration.unapplied import notable_unapplied
from gpucsem.store import nodes, results
from gpucsem.store.estimates import read_estimates
from gpucsem.store.output import open_output
from gpucsem.store.survey import digest
from gpucsem.version import __version__

log = logging.getLogger(__name__)

MODES = ("2d", "3d", "line")


def run_mdd(
    source: PathOrUrl, out: PathOrUrl, mode: str, settings: Settings, backend: str, overwrite: bool
) -> None:
    """Do the work of `gpucsem.mdd`."""
    if mode not in MODES or (mode != "2d" and settings.mdd.domain == "wavenumber"):
        raise SettingsError("The mode is line, 2d or 3d, and mdd.domain = wavenumber needs 2d.")
    if settings.earth.seabed_conductivity is None:
        raise SettingsError("mdd needs --set earth.seabed_conductivity=VALUE, in S/m.")
    runner = Runner(settings, backend)
    store = results.Results(source)
    require_applied(settings, store.attributes, "mdd")
    if not store.tow_ids:
        raise InputError(f"{store.root} has no tows.")
    tows, table = chosen_input(store, settings)
    method = (
        LineMdd(tows, table, settings) if mode == "line" else SummedMdd(tows, table, mode, settings)
    )
    used = settings.sections("input", "earth", "mdd") | {"mode": mode}
    job = digest([nodes.stamps(store.root), used])
    with open_output(out, store.root) as output:
        if output.holds(job, overwrite):
            return
        output.start("results", job, overwrite, __version__)
        recall_warnings(store)
        with runner.started(output.journal, store.root):
            water = store.attributes["water_conductivity"]
            warnings = method.run(output.build / "reflection", water, runner)
        for warning in warnings:
            log.warning("%s", warning)
        store.copy_tables(output.build)
        highest = max(float(tow["frequency"].max()) for tow in tows.values())
        unapplied = notable_unapplied(read_estimates(store), highest)
        warn_of_unapplied(store, unapplied, "The response carries those errors, partly unstated.")
        kept = store.passed_on(f"gpucsem {__version__} mdd {store.root}")
        output.commit("results", kept | {"mdd": used, "job": job})
