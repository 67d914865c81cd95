"""`simulate`: write a scenario as a survey store."""

from functools import partial
from typing import Any

from pydantic import ValidationError

from gpucsem.execution.runner import Runner, Work
from gpucsem.location import PathOrUrl
from gpucsem.simulate.scenario import Scenario
from gpucsem.simulate.survey import Simulation
from gpucsem.store.nodes import check_id
from gpucsem.store.output import open_output
from gpucsem.store.survey import digest
from gpucsem.version import __version__

_SECONDS_A_SAMPLE, _SERIAL = 2e-7, 0.2  # of one core, and the share that holds the GIL


def write_simulation(simulation: Simulation, url: PathOrUrl, overwrite: bool) -> None:
    scenario = simulation.scenario
    tows = [check_id(tow.id, "tow") for tow in scenario.tows]
    receivers = [check_id(receiver.id, "receiver") for receiver in scenario.receivers]
    described, runner = scenario.model_dump(mode="json"), Runner(scenario.run)
    with open_output(url) as output:
        if _is_same((output.earlier or {}).get("scenario"), described) and not overwrite:
            return
        output.start("survey", digest(described), overwrite, __version__)
        with runner.started(output.journal):
            runner.expect(Work(_SECONDS_A_SAMPLE * simulation.n_sample, _SERIAL))
            for _ in runner.map(partial(simulation.write_tow, output.build), range(len(tows))):
                pass
            record = partial(simulation.write_receiver, output.build)
            units = [(number,) for number in range(len(receivers))]
            runner.run("Simulated", record, units, receivers.__getitem__)
            root = {"name": scenario.name, "crs": scenario.crs, "scenario": described}
            output.commit("survey", root | simulation.stated_water, runner.map)


def _is_same(stored: Any, described: dict[str, Any]) -> bool:
    """Compare as scenarios, since one that an earlier release stored lacks the newer keys."""
    try:
        return Scenario.model_validate(stored).model_dump(mode="json") == described
    except ValidationError:
        return False
