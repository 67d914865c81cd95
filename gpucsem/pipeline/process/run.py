"""`process`: run the stages that are still to do, and never harm earlier output."""

import logging
from typing import Any

from gpucsem import __version__
from gpucsem.config import Settings
from gpucsem.errors import IncompleteError, SettingsError
from gpucsem.execution.runner import Runner
from gpucsem.location import Location, PathOrUrl
from gpucsem.pipeline.process.step4_stacks import StackingStage
from gpucsem.store import nodes
from gpucsem.store.output import Output, open_output
from gpucsem.store.results import Results, passed_on
from gpucsem.store.survey import Survey, digest

log = logging.getLogger(__name__)

_STACK_SECTIONS = ("input", "spectra", "stack")
_ORIENT_SECTIONS = ("orientation", "clock", "earth")


def run_process(
    source: PathOrUrl,
    results: PathOrUrl,
    settings: Settings,
    backend: str = "auto",
    until: str | None = None,
    overwrite: bool = False,
) -> None:
    """Do the work of `gpucsem.process`."""
    if until not in (None, "stack"):
        raise SettingsError(f"Cannot stop after {until!r}: the one stage to stop after is stack.")
    runner, root = Runner(settings, backend), Location(source)
    attributes = nodes.read_root(root, "survey", "results")
    is_survey = attributes["gpucsem_format"] == "survey"
    if until and not is_survey:
        raise SettingsError(f"{root} holds stacks already. Leave out --until to orient them.")
    if not until:  # SciPy's optimisers take long to import
        from gpucsem.pipeline.process.step6_orientation import OrientingStage, require_headings
    stage: StackingStage | OrientingStage
    if is_survey:
        stage = StackingStage(Survey(root), settings)
        if settings.orientation.method == "given" and not until:
            require_headings({n: r.attributes.heading for n, r in stage.receivers.items()}, {})
    else:
        stage = OrientingStage(Results(root), settings, select=True)

    used = settings.sections(*_STACK_SECTIONS, *(() if until else _ORIENT_SECTIONS))
    stamps = _stamps(root, stage.ids if is_survey else [])
    record = passed_on(attributes, f"gpucsem {__version__} process {root}")
    record |= {"settings": used, "stamps": stamps, "stage": until or "orient"}
    stack_job = digest([stamps[""], settings.sections(*_STACK_SECTIONS)])
    job = digest([stamps[""], used])
    record |= {"stack_job": stack_job, "job": job}

    with open_output(results, root) as output:
        earlier = output.earlier or {}
        failed_before = earlier.get("unreadable", {})
        same_stacks = earlier.get("stack_job") == stack_job and all(
            stamps.get(name) == stamp or name in failed_before
            for name, stamp in earlier["stamps"].items()
        )
        same = same_stacks and (earlier["job"] == job or bool(until))
        if same and not failed_before and (output.just_replaced or not overwrite):
            log.info("Nothing to do: %s already holds these results.", output.root)
            return
        extends = same_stacks and earlier["stage"] == "stack"
        reuses = extends and not (failed_before or overwrite or until)
        layout = stage.layout if isinstance(stage, StackingStage) else None
        allowed = overwrite or extends or (same and earlier["job"] == job)
        output.start("results", job, allowed, digest([stamps, layout, reuses, __version__]))

        with runner.started(output.journal, root):
            if isinstance(stage, StackingStage) and not until:
                if not reuses:
                    _stack_aside(stage, output.work / "stacks", record, runner)
                stacks = Results(output.root if reuses else output.work / "stacks")
                stage = OrientingStage(stacks, settings, select=False)
            stage.run(output.build, runner.backend, runner)
        _finish(output, record, dict(sorted(stage.failures.items())))


def _stamps(root: Location, receivers: list[str]) -> dict[str, str]:
    """Fingerprint each receiver's files, and under "" all the others."""
    groups: dict[str, dict[str, str]] = {name: {} for name in ["", *receivers]}
    for path, stamp in root.stamps().items():
        parts = path.split("/")
        own = len(parts) > 2 and parts[0] == "receivers" and parts[1] in groups
        groups[parts[1] if own else ""][path] = stamp
    groups[""]["receivers"] = " ".join(receivers)
    return {name: digest(files) for name, files in groups.items()}


def _stack_aside(
    stage: StackingStage, node: Location, record: dict[str, Any], runner: Runner
) -> None:
    stage.run(node, runner.backend, runner)
    identity = {"gpucsem_format": "results", "format_version": nodes.FORMAT_VERSION}
    nodes.write_group(node, record | identity | {"unreadable": stage.failures})


def _finish(output: Output, record: dict[str, Any], failures: dict[str, str]) -> None:
    causes = "\n".join(failures.values())
    if output.earlier and failures.keys() - output.earlier.get("unreadable", {}).keys():
        raise IncompleteError(
            f"{causes}\nThe earlier results in {output.root} are kept as they were. To go on "
            "without a receiver, list it in input.exclude_receivers, or write to a new path.",
            failures,
        )
    output.commit("results", record | {"unreadable": failures})
    if failures:
        raise IncompleteError(f"{causes}\nThe other receivers are in {output.root}.", failures)
