"""Decide what becomes of finished results at the output: kept, built on, or made again."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

from gpucsem.config import Settings
from gpucsem.location import Location
from gpucsem.pipeline.decisions import WAITING, Keys, dotted, values_of
from gpucsem.pipeline.process.inheritance import is_of_stacking
from gpucsem.store import nodes
from gpucsem.store.output import Output
from gpucsem.store.results import STACKS


class Course(Enum):
    """What `process` does."""

    KEEP = auto()
    """The output already holds what is asked for."""
    REUSE_STACKS = auto()
    """Its stacks are those of this job, so only the later steps are done."""
    START_OVER = auto()


class Earlier:
    """How the finished store at an output, if there is one, stands to a job's `record`."""

    def __init__(self, output: Output, record: dict[str, Any]) -> None:
        self.output = output
        self.record = record
        self.attributes = output.earlier or {}
        self.failures = self.attributes.get("unreadable", {})

    @property
    def has_same_stacks(self) -> bool:
        """Whether it comes from the same input, stacked with the same settings."""
        if self.attributes.get("stack_job") != self.record["stack_job"]:
            return False
        # A receiver that was unreadable may have been restored since.
        return all(
            self.record["stamps"].get(name) == stamp or name in self.failures
            for name, stamp in self.attributes["stamps"].items()
        )

    @property
    def is_only_stacked(self) -> bool:
        """Whether it is this job's first half, from `--until stack`."""
        return self.has_same_stacks and self.attributes["stage"] == "stack"

    @property
    def stacks(self) -> Location:
        """Where it has its stacks, if it keeps any."""
        return self.output.root if self.is_only_stacked else self.output.root / STACKS

    @property
    def is_same_job(self) -> bool:
        held, wanted = _asked(self.attributes), _asked(self.record)
        is_from_before_calibration = (
            "orientation.method" in held and "calibration.apply" not in held
        )
        if is_from_before_calibration and wanted.get("calibration.apply") is False:
            # Version 0.1 had no such section, and another default method.
            del wanted["calibration.apply"]
            if wanted["orientation.method"] == "joint":
                wanted["orientation.method"] = "fit"
        if self.output.is_outdated:  # which recorded the defaults of stacking for imports too
            held = {
                k: v for k, v in held.items() if k in wanted or not _is_default_of_stacking(k, v)
            }
        is_same_part = all(
            self.attributes.get(k) == self.record.get(k) for k in ("stage", "subset")
        )
        return self.has_same_stacks and is_same_part and held == wanted

    @property
    def may_be_replaced(self) -> bool:
        """Whether nothing of the user's would be lost, so that `--overwrite` is not needed."""
        return self.is_only_stacked or self.is_same_job

    def course(self, overwrite: bool) -> Course:
        if self.failures or not self.has_same_stacks:
            return Course.START_OVER
        if self.output.is_outdated and self.is_same_job:  # a correction may change the results
            return Course.START_OVER
        if self.is_same_job:
            # A replacement that a killed run had all but finished has answered --overwrite.
            is_asked_again = overwrite and not self.output.just_replaced
            return Course.START_OVER if is_asked_again else Course.KEEP
        if self.output.is_outdated:
            return Course.START_OVER
        if self.is_only_stacked:
            return Course.START_OVER if overwrite else Course.REUSE_STACKS
        keeps_stacks = nodes.read_metadata(self.stacks) is not None
        return Course.REUSE_STACKS if keeps_stacks else Course.START_OVER


def _asked(attributes: Mapping[str, Any]) -> Keys:
    """Return the settings that a run was given or had inherited, whether or not they acted."""
    return dotted(attributes.get("settings") or {}) | (attributes.get(WAITING) or {})


def _is_default_of_stacking(key: str, value: Any) -> bool:
    return is_of_stacking(key) and value == values_of(Settings()).get(key)
