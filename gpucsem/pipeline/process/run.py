"""`process`: run the stages that are still to do, and never harm earlier output."""

import logging
from typing import Any, Protocol

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.errors import IncompleteError, InputError, SettingsError
from gpucsem.execution.runner import Runner
from gpucsem.location import Location, PathOrUrl, concurrently
from gpucsem.pipeline.process.earlier import Course, Earlier
from gpucsem.pipeline.process.edits import Edits, recorded_edits
from gpucsem.pipeline.process.step4_stacks import StackingStage
from gpucsem.pipeline.screen_results import screen_results
from gpucsem.screening.findings import stored_findings, to_attribute
from gpucsem.store import nodes
from gpucsem.store.output import Output, open_output
from gpucsem.store.results import STACKS, Results, passed_on
from gpucsem.store.survey import Survey, digest
from gpucsem.store.zipped import store_root
from gpucsem.version import __version__

log = logging.getLogger(__name__)

_STACK_SECTIONS = ("input", "screening", "spectra", "stack")
_ORIENT_SECTIONS = ("orientation", "clock", "calibration", "earth", "edits")
_NAMED_GAPS = 4


class _Stage(Protocol):
    failures: dict[str, str]

    def run(self, root: Location, backend: Backend, runner: Runner) -> None: ...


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
    runner = Runner(settings, backend)
    root = store_root(source)
    attributes = nodes.read_root(root, "survey", "results")
    is_survey = attributes["gpucsem_format"] == "survey"
    if until and not is_survey:
        raise SettingsError(f"{root} holds stacks already. Leave out --until to orient them.")
    used = settings.sections(*_STACK_SECTIONS, *(() if until else _ORIENT_SECTIONS))
    record = passed_on(attributes, f"gpucsem {__version__} process {root}")
    stage: _Stage
    if is_survey:
        stage = stacking = _stacking_stage(root, settings, until)
        stamps = _stamps(root, stacking.ids)
        layout = stacking.layout
        screening, gaps = stacking.screening, stacking.uncovered
    else:
        store = Results(root)
        stage, used = _stage_for_results(store, settings, used)
        stamps, layout = _stamps(root, []), None
        screening = screen_results(store, settings.screening.skip)
        gaps = []
        screening.conclude()
    record |= {"settings": used, "stamps": stamps, "stage": until or "orient"}
    if screening.skip:
        record["screening_skip"] = sorted(set(screening.skip))
    record["stack_job"] = digest([stamps[""], settings.sections(*_STACK_SECTIONS)])
    record["job"] = digest([stamps[""], used])

    with open_output(results, root) as output:
        earlier = Earlier(output, record)
        course = earlier.course(overwrite)
        if course is Course.KEEP:
            log.info("Nothing to do: %s already holds these results.", output.root)
            return
        if output.is_outdated and earlier.is_same_job:
            log.info("Another version of gpucsem made %s, so it is made again.", output.root)
        reuses = course is Course.REUSE_STACKS
        state = digest([stamps, layout, reuses, __version__])
        output.start("results", record["job"], overwrite or earlier.may_be_replaced, state)

        with runner.started(output.journal, root):
            if is_survey and not until:
                from gpucsem.pipeline.process.step6_orientation import OrientingStage

                node = output.build / STACKS
                if reuses:
                    log.info("The stacks in %s are used again.", output.root)
                    screening.findings += stored_findings(earlier.attributes)
                    _copy(output.root if earlier.is_only_stacked else output.root / STACKS, node)
                else:
                    stacking.run(node, runner.backend, runner)
                _declare_stacks(node, record, stacking)
                stage = OrientingStage(Results(node), settings, select=False)
            stage.run(output.build, runner.backend, runner)
        record["findings"] = to_attribute(screening.findings)
        _finish(output, record, dict(sorted(stage.failures.items())))
    if gaps:
        raise IncompleteError("\n".join([*gaps[:_NAMED_GAPS], f"The rest is in {output.root}."]))


def _stacking_stage(root: Location, settings: Settings, until: str | None) -> StackingStage:
    stage = StackingStage(Survey(root), settings)
    if settings.orientation.method == "given" and not until:
        from gpucsem.pipeline.process.step6_orientation import require_headings

        given = {name: receiver.attributes.heading for name, receiver in stage.receivers.items()}
        edited = {name: edit.heading for name, edit in Edits(settings.edits).headings.items()}
        require_headings(given | edited, {})
    if settings.edits and until:
        log.warning("Edits are not applied to stacks. Give them again when you orient these.")
    return stage


def _stage_for_results(
    store: Results, settings: Settings, used: dict[str, Any]
) -> tuple[_Stage, dict[str, Any]]:
    """Return the stage that orients stacks or corrects finished results, and its settings."""
    from gpucsem.pipeline.process.stacked import Stacked
    from gpucsem.pipeline.process.step6_orientation import OrientingStage
    from gpucsem.pipeline.process.step7_corrections import CorrectingStage

    stacked = Stacked(store, settings.input)
    earlier = store.attributes.get("settings") or {}
    is_finished = all(tow.is_oriented for tow in stacked.tows)
    if is_finished and settings.edits and used["edits"] != recorded_edits(store.attributes):
        stacks = store.kept_stacks()
        if stacks is None:
            raise InputError(
                f"{store.root} is oriented, and does not keep its stacks. Give the edits to "
                "gpucsem process with the survey or the imported data that it was made from."
            )
        stacked_with = {key: earlier[key] for key in ("spectra", "stack") if key in earlier}
        return OrientingStage(stacks, settings, select=True), used | stacked_with
    if not (is_finished and (settings.clock.apply or settings.calibration.apply)):
        if settings.edits:
            stacked = Stacked(store, settings.input, settings.edits)
        return OrientingStage(stacked, settings, select=True), used
    stage = CorrectingStage(stacked, settings)
    applied = {
        "input": used["input"],
        "clock": used["clock"] | {"apply": stage.parts.clock},
        "calibration": {"apply": sorted(stage.parts.of_calibration)},
    }
    return stage, earlier | applied


def _stamps(root: Location, receivers: list[str]) -> dict[str, str]:
    """Fingerprint each receiver's files, and under "" all the others."""
    groups: dict[str, dict[str, str]] = {name: {} for name in ["", *receivers]}
    for path, stamp in nodes.stamps(root).items():
        parts = path.split("/")
        is_the_surveys = len(parts) > 2 and parts[0] == "receivers" and parts[1] in groups
        groups[parts[1] if is_the_surveys else ""][path] = stamp
    groups[""]["receivers"] = " ".join(receivers)
    return {name: digest(files) for name, files in groups.items()}


def _copy(store: Location, node: Location) -> None:
    """Copy the receivers and tows of a store."""

    def copy(name: str) -> None:
        (node / name).write((store / name).read() or b"")

    concurrently(copy, [name for name in store.stamps() if "/" in name], node)


def _declare_stacks(node: Location, record: dict[str, Any], stage: StackingStage) -> None:
    """Make the kept stacks a results store of their own, as `--until stack` would write it."""
    attributes = {key: value for key, value in record.items() if key not in ("job", "stamps")}
    attributes |= {
        "gpucsem_format": "results",
        "format_version": nodes.FORMAT_VERSION,
        "stage": "stack",
        "settings": stage.settings.sections(*_STACK_SECTIONS),
        "unreadable": stage.failures,
        "findings": to_attribute(stage.screening.findings),
    }
    nodes.write_group(node, attributes)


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
