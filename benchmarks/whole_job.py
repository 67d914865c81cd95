"""Time the whole of `gpucsem process` on a 3-D survey, beside zarr-python just reading it.

The survey is that of `grid_survey`. All are whole commands with a warm file cache, and take turns.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.process_speed import READ
from benchmarks.timing import HERE, Row, has_device, in_turns, measure, print_rows


def survey_from_arguments(description: str | None, scratch: str) -> Path:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--survey", type=Path, help="keep the survey here, and reuse it")
    survey = parser.parse_args().survey or Path(scratch, "survey")
    if not survey.exists():
        measure(HERE / "grid_survey.py", survey)
    return survey


def rows(survey: Path, results: Path) -> Iterator[Row]:
    process = ["-m", "gpucsem", "process", survey, results]
    on_cpu = [*process, "--backend", "numpy"] if has_device() else process
    commands = {"read": ["-c", READ, survey], "whole": on_cpu}
    commands["stack"] = [*on_cpu, "--until", "stack"]
    if on_cpu is not process:
        commands["gpu"] = process
    found = in_turns(commands, results)
    read = found["read"][0]

    def ratio(name: str) -> str:
        return f"{found[name][0] / read:.2f} ({found[name][0]:.1f} s, {read:.1f} s)"

    yield "3-D survey: `process` over zarr-python's reading", ratio("whole"), "2.2, then 1.5"
    yield "its peak memory", f"{found['whole'][1]:.0f} MiB", "1024 MiB"
    yield "the same with `--until stack`", ratio("stack"), "1.5"
    if "gpu" in found:
        yield "`process` on the GPU over zarr-python's reading", ratio("gpu"), ""


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_rows(rows(survey_from_arguments(__doc__, folder), Path(folder, "results")))
