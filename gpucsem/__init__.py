"""Marine CSEM processing, from Zarr time series to oriented, timed responses."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from gpucsem import aliases, caches
from gpucsem.api import (
    build_survey,
    check,
    compare_waveforms,
    demo,
    export,
    info,
    ingest_emgs,
    ingest_mare2dem,
    ingest_mth5,
    ingest_scripps,
    mdd,
    open_results,
    plan_lines,
    process,
    search_waveforms,
    separate,
    simulate_survey,
    write_report,
)
from gpucsem.checks.command import selftest
from gpucsem.errors import GpucsemError
from gpucsem.examples import example
from gpucsem.service import serve
from gpucsem.version import __version__ as __version__

if TYPE_CHECKING:
    from gpucsem import plot as plot

aliases.install()
caches.prepare_for_cupy()

__all__ = [
    "GpucsemError",
    "build_survey",
    "check",
    "compare_waveforms",
    "demo",
    "example",
    "export",
    "info",
    "ingest_emgs",
    "ingest_mare2dem",
    "ingest_mth5",
    "ingest_scripps",
    "mdd",
    "open_results",
    "plan_lines",
    "process",
    "search_waveforms",
    "selftest",
    "separate",
    "serve",
    "simulate_survey",
    "write_report",
]


def __getattr__(name: str) -> ModuleType:
    """Import `gpucsem.plot` when it is first used, as Matplotlib takes a second."""
    if name != "plot":
        raise AttributeError(f"module 'gpucsem' has no attribute {name!r}")
    return import_module("gpucsem.plot")
