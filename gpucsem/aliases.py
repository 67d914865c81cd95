"""The old paths of modules that have moved. Each imports as the very module at its new path."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "gpucsem.pipeline.raw": "gpucsem.pipeline.ingest",
    "gpucsem.pipeline.scheduling": "gpucsem.execution.runner",
    "gpucsem.pipeline.cluster": "gpucsem.execution.cluster",
    "gpucsem.pipeline.source": "gpucsem.pipeline.process.step1_source",
    "gpucsem.pipeline.recording": "gpucsem.pipeline.process.step2_recording",
    "gpucsem.pipeline.receiver_stacks": "gpucsem.pipeline.process.step3_windows",
    "gpucsem.pipeline.stacking": "gpucsem.pipeline.process.step4_stacks",
    "gpucsem.pipeline.orienting": "gpucsem.pipeline.process.step6_orientation",
    "gpucsem.pipeline.summary": "gpucsem.pipeline.process.orienting",
    "gpucsem.pipeline.gathers": "gpucsem.pipeline.mdd.gathers",
    "gpucsem.pipeline.selection": "gpucsem.pipeline.export.selection",
    "gpucsem.pipeline.raw.logbook": "gpucsem.pipeline.ingest.logbook",
    "gpucsem.pipeline.raw.mth5": "gpucsem.pipeline.ingest.mth5",
    "gpucsem.pipeline.raw.receivers": "gpucsem.pipeline.ingest.receivers",
    "gpucsem.pipeline.raw.scripps": "gpucsem.pipeline.ingest.scripps",
    "gpucsem.pipeline.raw.survey": "gpucsem.pipeline.ingest.survey",
    "gpucsem.pipeline.raw.tows": "gpucsem.pipeline.ingest.tows",
}
MOVED_FUNCTIONS = {
    "gpucsem.api.serve": "gpucsem.service",
    "gpucsem.api.selftest": "gpucsem.checks.command",
}


def moved_from(module: str) -> Callable[[str], Any]:
    """Return a `__getattr__` by which `module` still offers the functions that have left it."""

    def find(name: str) -> Any:
        if f"{module}.{name}" not in MOVED_FUNCTIONS:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(MOVED_FUNCTIONS[f"{module}.{name}"]), name)

    return find


class _MovedModules(MetaPathFinder, Loader):
    """A finder and loader for `sys.meta_path`, which imports nothing until an old path is used."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        # An import returns whatever `sys.modules` holds once this has run.
        sys.modules[placeholder.__name__] = import_module(MOVED[placeholder.__name__])


def install() -> None:
    """Go before the usual finders, which would load a moved package's modules a second time."""
    sys.meta_path.insert(0, _MovedModules())
