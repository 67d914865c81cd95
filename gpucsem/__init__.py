"""Marine CSEM processing, from Zarr time series to oriented, timed responses."""

__version__ = "0.1.0"

from gpucsem.api import (
    compare_waveforms,
    demo,
    info,
    ingest_emgs,
    mdd,
    open_results,
    plan_lines,
    process,
    search_waveforms,
    separate,
    simulate_survey,
)
from gpucsem.errors import GpucsemError

__all__ = [
    "GpucsemError",
    "compare_waveforms",
    "demo",
    "info",
    "ingest_emgs",
    "mdd",
    "open_results",
    "plan_lines",
    "process",
    "search_waveforms",
    "separate",
    "simulate_survey",
]
