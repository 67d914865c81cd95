"""Marine CSEM processing, from Zarr time series to oriented, timed responses."""

__version__ = "0.1.0"

from gpucsem.api import (
    demo,
    info,
    ingest_emgs,
    mdd,
    open_results,
    plan_lines,
    process,
    separate,
    simulate_survey,
)
from gpucsem.errors import GpucsemError

__all__ = [
    "GpucsemError",
    "demo",
    "info",
    "ingest_emgs",
    "mdd",
    "open_results",
    "plan_lines",
    "process",
    "separate",
    "simulate_survey",
]
