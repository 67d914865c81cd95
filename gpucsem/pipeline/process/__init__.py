"""`process`. The modules are numbered in the order in which a sample meets them."""

from gpucsem.pipeline.process.dry_run import screen_survey
from gpucsem.pipeline.process.run import run_process
from gpucsem.pipeline.process.step0_checks import check_current, screening_for
from gpucsem.pipeline.process.step2_recording import (
    Timing,
    receiver_levelling,
    receiver_timing,
    timing_of,
)

__all__ = [
    "Timing",
    "check_current",
    "receiver_levelling",
    "receiver_timing",
    "run_process",
    "screen_survey",
    "screening_for",
    "timing_of",
]
