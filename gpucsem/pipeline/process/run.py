"""`process`: run the stages that are still to do, and never harm earlier output."""

import logging
from typing import Any

from gpucsem.config import Settings
from gpucsem.data.findings import gravest_first, to_attribute
from gpucsem.data.labels import WHOLE, Subset
from gpucsem.errors import IncompleteError, SettingsError
from gpucsem.execution.runner import Runner
from gpucsem.location import Location, PathOrUrl
from gpucsem.pipeline.decisions import STACK_SECTIONS, WAITING
from gpucsem.pipeline.process.earlier import Course, Earlier
from gpucsem.pipeline.process.inputs import Made, ResultsInput, SurveyInput
from gpucsem.store import nodes
from gpucsem.store.output import Output, open_output
from gpucsem.store.results import Results, passed_on
from gpucsem.store.survey import digest
from gpucsem.store.water import with_fitted_water, with_water
from gpucsem.store.zipped import store_root
from gpucsem.version import __version__

log = logging.getLogger(__name__)

_NAMED_GAPS = 4


def run_process(
    source: PathOrUrl,
    results: PathOrUrl,
    settings: Settings,
    backend: str = "auto",
    until: str | None = None,
    overwrite: bool = False,
    subset: Subset = WHOLE,
) -> None:
    """Do the work of `gpucsem.process`. `subset` is what a tree has selected of the source."""
    if until not in (None, "stack"):
        raise SettingsError(f"Cannot stop after {until!r}: the one stage to stop after is stack.")
    runner = Runner(settings, backend)
    root = store_root(source)
    attributes = nodes.read_root(root, "survey", "results")
    given: SurveyInput | ResultsInput
    if attributes["gpucsem_format"] == "survey":
        given = SurveyInput(source, settings, only_stacks=bool(until))
    elif until:
        raise SettingsError(f"{root} holds stacks already. Leave out --until to orient them.")
    else:
        given = ResultsInput(Results(root), settings, subset)
    decisions, screening = given.decisions, given.screening
    screening.recall(decisions.findings)

    stamps = _stamps(root, given.receivers)
    record = passed_on(attributes, f"gpucsem {__version__} process {root}") | given.attributes
    record = with_water(record, given.water)
    record |= {"settings": decisions.recorded, "stamps": stamps, "stage": until or "orient"}
    record.pop("screening_skip", None)
    if screening.skip:
        record["screening_skip"] = sorted(set(screening.skip))
    record["stack_job"] = digest([stamps[""], decisions.settings.sections(*STACK_SECTIONS)])
    record["job"] = digest([stamps[""], decisions.recorded, given.attributes])

    with open_output(results, root) as output:
        earlier = Earlier(output, record)
        course = earlier.course(overwrite)
        if course is Course.KEEP:
            log.info("Nothing to do: %s already holds these results.", output.root)
            return
        if output.is_outdated and earlier.is_same_job:
            log.info("Another version of gpucsem made %s, so it is made again.", output.root)
        reuses = course is Course.REUSE_STACKS
        state = digest([stamps, given.layout, reuses, __version__])
        output.start("results", record["job"], overwrite or earlier.may_be_replaced, state)
        with runner.started(output.journal, root):
            made = given.run(output.build, record, earlier if reuses else None, runner)
            findings = gravest_first([*made.findings, *decisions.findings])
            # The causes of unreadable receivers are told by the error that ends the run.
            screening.recall(f for f in findings if f.text not in made.failures.values())
            if made.fitted_water:
                water = with_fitted_water(given.water, made.fitted_water, made.seabed_depth)
                record = with_water(record, water)
            record |= _as_used(record, made) | {"findings": to_attribute(findings)}
            _finish(output, record, made, runner)
    if given.gaps:
        lines = [*given.gaps[:_NAMED_GAPS], f"The rest is in {output.root}."]
        raise IncompleteError("\n".join(lines))


def _as_used(record: dict[str, Any], made: Made) -> dict[str, Any]:
    """Return the attributes that set `calibration.apply` aside, if there was nothing to apply."""
    settings = record["settings"]
    if made.has_calibration or not settings["calibration"]["apply"]:
        return {}
    waiting = {"calibration.apply": settings["calibration"]["apply"]}
    return {"settings": settings | {"calibration": {"apply": False}}, WAITING: waiting}


def _stamps(root: Location, receivers: list[str]) -> dict[str, str]:
    """Fingerprint each receiver's files, and under "" all the others."""
    groups: dict[str, dict[str, str]] = {name: {} for name in ["", *receivers]}
    for path, stamp in nodes.stamps(root).items():
        parts = path.split("/")
        is_the_surveys = len(parts) > 2 and parts[0] == "receivers" and parts[1] in groups
        groups[parts[1] if is_the_surveys else ""][path] = stamp
    groups[""]["receivers"] = " ".join(receivers)
    return {name: digest(files) for name, files in groups.items()}


def _finish(output: Output, record: dict[str, Any], made: Made, runner: Runner) -> None:
    failures = made.failures
    causes = "\n".join(failures.values())
    if output.earlier and failures.keys() - output.earlier.get("unreadable", {}).keys():
        raise IncompleteError(
            f"{causes}\nThe earlier results in {output.root} are kept as they were. To go on "
            "without a receiver, list it in input.exclude_receivers, or write to a new path.",
            failures,
        )
    output.commit("results", record | {"unreadable": failures}, runner.map, made.kept)
    if failures:
        raise IncompleteError(f"{causes}\nThe other receivers are in {output.root}.", failures)
