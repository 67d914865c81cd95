"""What `process` starts from: a survey, or results with their stacks.

Each is checked when it is created, so that bad input is refused before anything is written. Both
give the output a store `stacks`, from which the same second half makes the results.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpucsem.backend.verdicts import Stage
from gpucsem.config import Settings
from gpucsem.data.findings import WARNING, Finding, to_attribute
from gpucsem.data.labels import WHOLE, Subset
from gpucsem.data.water import Water
from gpucsem.errors import InputError
from gpucsem.execution.runner import Runner, Work
from gpucsem.flags import DOUBTED_BY_FIT
from gpucsem.location import Location, PathOrUrl
from gpucsem.pipeline.decisions import (
    SETTINGS,
    STACK_SECTIONS,
    WAITING,
    recorded_settings,
    values_of,
)
from gpucsem.pipeline.findings import unreadable_findings
from gpucsem.pipeline.process import inheritance
from gpucsem.pipeline.process.doubts import UNCHECKED
from gpucsem.pipeline.process.earlier import Earlier
from gpucsem.pipeline.process.edits import require_headings
from gpucsem.pipeline.process.step4_stacks import StackingStage
from gpucsem.pipeline.screen_results import findings_of, screen_store_crs
from gpucsem.screening import Screening
from gpucsem.store import nodes
from gpucsem.store.estimates import read_applied_water
from gpucsem.store.output import copy_files
from gpucsem.store.results import STACKS, Results
from gpucsem.store.survey import Survey
from gpucsem.store.water import CONDUCTIVITY, read_water, stated_water, with_water
from gpucsem.version import __version__

log = logging.getLogger(__name__)

SUBSET = "subset"
"""The root attribute with the `Subset` of their stacks that results hold."""

_GROUPS = ("receivers", "tows", "calibration", "orientation", "noise")
_SECONDS_A_COPY = 1e-3  # of one core
_OF_ONE_RUN = ("job", "stamps", WAITING)


@dataclass(frozen=True)
class Made:
    """The outcome of a run, for the root's attributes.

    `has_calibration` tells whether there was any self-calibration for `calibration.apply` to apply.
    `fitted_water` is that which goes with corrected depths, whose median is `seabed_depth`.
    `kept` are the groups of the earlier output that stay as they are.
    """

    findings: list[Finding]
    failures: dict[str, str]
    has_calibration: bool = True
    fitted_water: Water | None = None
    seabed_depth: float = 0.0
    kept: tuple[str, ...] = ()


class SurveyInput:
    """`screening` has logged what is known before any recording is read."""

    def __init__(self, source: PathOrUrl, given: Settings, only_stacks: bool) -> None:
        survey = Survey(source)
        self.only_stacks = only_stacks
        self.stacking = stacking = StackingStage(survey, given)
        self.screening = stacking.screening
        self.decisions = inheritance.of_survey(given, only_stacks)
        self.receivers = stacking.ids
        self.layout: Any = stacking.layout
        self.water = stated_water(survey.attributes.model_dump())
        self.gaps = stacking.uncovered
        # The path as it was typed would lead elsewhere from another folder.
        typed = Location(source)
        path = typed.path if typed.is_local else str(typed)
        self.attributes: dict[str, Any] = {"survey": {"path": path, "identity": survey.identity}}
        waiting = inheritance.waiting_for_orientation(given) if only_stacks else {}
        self.attributes |= {WAITING: waiting} if waiting else {}
        if given.orientation.method == "given" and not only_stacks:
            headings = {name: r.attributes.heading for name, r in stacking.receivers.items()}
            require_headings(headings, stacking.edits, ())

    def run(
        self, root: Location, record: Mapping[str, Any], reused: Earlier | None, runner: Runner
    ) -> Made:
        """Write all groups. `reused` is the earlier output, if its stacks are those of this run."""
        stacking = self.stacking
        node = root if self.only_stacks else root / STACKS
        stacks_stay = bool(reused and not reused.is_only_stacked and not self.only_stacks)
        if reused:
            log.info("The stacks in %s are used again.", reused.output.root)
            earlier = Results(reused.stacks)
            if not stacks_stay:
                copy_groups(earlier, node, runner)
            of_stacks = [finding for finding in earlier.findings if finding.check != SETTINGS]
        else:
            stacking.run(node, runner.backend_for(Stage.STACKING), runner)
            of_stacks = stacking.of_stacks.findings
        failures = dict(sorted(stacking.failures.items()))
        findings = [*self.screening.findings, *of_stacks, *unreadable_findings(failures.values())]
        if self.only_stacks:
            return Made(findings, failures)
        from gpucsem.pipeline.process.orienting import orient  # late, for `--until stack`
        from gpucsem.pipeline.process.stacked import Stacked, open_tows

        settings = stacking.settings
        attributes = {
            "gpucsem_format": "results",
            "format_version": nodes.FORMAT_VERSION,
            "gpucsem_version": __version__,
            "stage": "stack",
            "settings": settings.sections(*STACK_SECTIONS),
            "unreadable": failures,
        }
        declared = _declare_stacks(node, {**record, **attributes}, findings)
        stacks = Results(earlier.root, declared) if stacks_stay else Results(node)
        stacked = Stacked(stacks, open_tows(stacks), settings)
        oriented = orient(root, stacked, settings, WHOLE, None, runner)
        return Made(
            oriented.findings,
            oriented.failures,
            oriented.has_calibration,
            oriented.fitted_water,
            oriented.seabed_depth,
            (STACKS,) if stacks_stay else (),
        )


class ResultsInput:
    """Stacks, imported data or finished results, of which `subset` is to be kept."""

    def __init__(self, source: Results, given: Settings, subset: Subset) -> None:
        from gpucsem.pipeline.process.stacked import Stacked, open_tows

        self.source = source
        self.stacks = stacks = source.kept_stacks() or source
        self.water = stated_water(source.attributes, read_applied_water(source))
        self.has_other_water = self.water != stated_water(stacks.attributes)
        stacks.water, stacks.water_conductivity = read_water(self.water), self.water[CONDUCTIVITY]
        tows = open_tows(stacks)
        is_oriented = any(tow.is_oriented for tow in tows)
        self.decisions = inheritance.of_results(given, source, stacks, is_oriented)
        settings = self.decisions.settings
        self.stacked = Stacked(stacks, tows, settings)
        if is_oriented and stacks is source and subset == WHOLE:
            self._require_work(given)

        self.screening = Screening(settings.screening.skip)
        screen_store_crs(source, self.screening)
        self.screening.conclude()
        self.subset = subset.within(Subset(**source.attributes.get(SUBSET) or {}))
        kept = {axis: labels for axis, labels in vars(self.subset).items() if labels is not None}
        self.attributes: dict[str, Any] = {SUBSET: kept} if kept else {}
        self.receivers: list[str] = []
        self.layout = None
        self.gaps: list[str] = []

    def _require_work(self, given: Settings) -> None:
        decided = values_of(self.decisions.settings)
        held = values_of(
            inheritance.of_results(Settings(), self.source, self.stacks, True).settings
        )
        if decided == held and not (given.clock.apply or given.calibration.apply):
            raise InputError(
                f"Tow {self.stacked.tows[0].name} of {self.source.root} is in the tow frame: "
                "nothing to do. --correct applies the corrections that were found for it."
            )

    def _fitted(self) -> Results | None:
        """Return the store whose estimates a new fit would only find again, if there is one."""
        source = self.source
        if self.stacked.is_oriented:
            return self.stacks
        is_sound = source.attributes.get("gpucsem_version") == __version__ and not source.unreadable
        is_same = inheritance.has_same_fit(self.decisions.settings, recorded_settings(source))
        is_finished = self.stacks is not source
        return source if is_finished and is_sound and is_same and not self.has_other_water else None

    def run(
        self, root: Location, record: Mapping[str, Any], reused: Earlier | None, runner: Runner
    ) -> Made:
        from gpucsem.pipeline.process.orienting import orient

        stacks, settings = self.stacks, self.decisions.settings
        if stacks is not self.source:
            log.info("Starting from the stacks in %s, and not from its fields.", self.source.root)
        with self.source.state.kept():
            runner.journal.once(
                ("Copied", STACKS), lambda: copy_groups(stacks, root / STACKS, runner)
            )
            attributes = with_water(stacks.attributes, self.water) | {
                "gpucsem_version": __version__
            }
            _declare_stacks(root / STACKS, attributes, findings_of(stacks))
            oriented = orient(root, self.stacked, settings, self.subset, self._fitted(), runner)
        if oriented.has_lost_all and not self.stacked.is_oriented:
            raise InputError(
                f"No receiver of {self.source.root} has both horizontal channels of E or of H, so "
                "none can be turned into the tow's frame. Export it as it is: exports give the "
                "heading of each receiver's own axes."
            )
        findings = [*self.screening.findings, *oriented.findings, *self._of_dropped_checks()]
        return Made(
            findings,
            oriented.failures,
            oriented.has_calibration,
            oriented.fitted_water,
            oriented.seabed_depth,
        )

    def _of_dropped_checks(self) -> list[Finding]:
        """Warn where a change of method takes away the check that had put data in doubt."""
        method = self.decisions.settings.orientation.method
        if method == "joint" or recorded_settings(self.source).orientation.method != "joint":
            return []
        text = f'self-calibration had put data in doubt, which the method "{method}" cannot check: '
        return [
            Finding(WARNING, UNCHECKED, finding.subject, text + finding.text)
            for finding in findings_of(self.source)
            if finding.flag & DOUBTED_BY_FIT and not self.stacked.is_oriented
        ]


def copy_groups(store: Results, node: Location, runner: Runner) -> None:
    """Copy the tables and the tows of a store, file by file."""
    if store.zarr_format == 2:  # which cannot lie inside a store of version 3
        from gpucsem.store.trees import write_tree

        write_tree(store.tree(watched=False), node)
        return

    names = [name for name in nodes.stamps(store.root) if name.partition("/")[0] in _GROUPS]
    runner.expect(Work(_SECONDS_A_COPY * len(names), 1.0))
    copy_files(store.root, node, names, runner.map)


def _declare_stacks(
    node: Location, attributes: Mapping[str, Any], findings: list[Finding]
) -> dict[str, Any]:
    """Make kept stacks a results store of their own, without what only concerned one run."""
    kept = {key: value for key, value in attributes.items() if key not in _OF_ONE_RUN}
    of_data = [finding for finding in findings if finding.check != SETTINGS]
    nodes.write_group(node, kept | {"findings": to_attribute(of_data)})
    return nodes.read_root(node, "results")
