"""`mdd`: the subsurface's reflection response, and how far to trust it."""

from gpucsem.config import Settings
from gpucsem.errors import SettingsError
from gpucsem.execution.runner import Runner
from gpucsem.location import PathOrUrl
from gpucsem.pipeline.mdd.line import LineMdd
from gpucsem.pipeline.mdd.summed import SummedMdd
from gpucsem.pipeline.wavefield_input import WavefieldInput
from gpucsem.store import nodes
from gpucsem.store.output import open_output
from gpucsem.store.survey import digest
from gpucsem.version import __version__

MODES = ("2d", "3d", "line")


def run_mdd(
    source: PathOrUrl, out: PathOrUrl, mode: str, settings: Settings, backend: str, overwrite: bool
) -> None:
    """Do the work of `gpucsem.mdd`."""
    if mode not in MODES or (mode != "2d" and settings.mdd.domain == "wavenumber"):
        raise SettingsError("The mode is line, 2d or 3d, and mdd.domain = wavenumber needs 2d.")
    runner = Runner(settings, backend)
    given = WavefieldInput("mdd", source, settings)
    store, settings, tows, table = given.store, given.settings, given.tows, given.table
    if settings.earth.seabed_conductivity is None:
        raise SettingsError("mdd needs --set earth.seabed_conductivity=VALUE, in S/m.")
    method = (
        LineMdd(tows, table, settings) if mode == "line" else SummedMdd(tows, table, mode, settings)
    )
    used = settings.sections("input", "earth", "mdd") | {"mode": mode}
    job = digest([nodes.stamps(store.root), used])
    with open_output(out, store.root) as output:
        if output.holds(job, overwrite):
            return
        output.start("results", job, overwrite, __version__)
        given.recall_findings("The response carries those errors, partly unstated.")
        with store.state.kept(), runner.started(output.journal, store.root):
            node = output.build / "reflection"
            for warning in method.run(node, store.water, runner, given.screening):
                given.screening.warn("mdd", "", warning)
            store.copy_tables(output.build)
        given.commit(output, job, {"mdd": used})
