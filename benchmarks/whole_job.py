"""Time the whole of `gpucsem process` on a 3-D survey, beside zarr-python just reading it.

The survey has 4 × 5 receivers, 1.5 km apart, under 9 tows of 5 hours: 0.9e9 samples. All are whole
commands with a warm file cache, and take turns.
"""

import argparse
import multiprocessing
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.process_speed import READ
from benchmarks.timing import Row, has_device, in_turns, print_rows

ROWS, COLUMNS, SPACING, HALF_TOW = 4, 5, 1500.0, 9000.0


def write_survey(path: Path) -> None:
    import gpucsem

    easts, norths = ([SPACING * (n - (k - 1) / 2) for n in range(k)] for k in (COLUMNS, ROWS))
    places = [[east + 5, north + 5] for north in norths for east in easts]
    lines = [([-HALF_TOW, north], [HALF_TOW, north]) for north in norths]
    lines += [([east, -HALF_TOW], [east, HALF_TOW]) for east in easts]
    scenario = {
        "source": {"highest_harmonic": 13},
        "receivers": [
            {"id": f"R{n:02}", "position": place, "heading": 47 * n % 360}
            for n, place in enumerate(places)
        ],
        "tows": [{"id": f"L{n}", "start": a, "end": b} for n, (a, b) in enumerate(lines)],
    }
    gpucsem.simulate_survey(scenario, path)


def survey_from_arguments(description: str | None, scratch: str) -> Path:
    """Return the survey, which a child writes, as later ones inherit this process's peak memory."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--survey", type=Path, help="keep the survey here, and reuse it")
    survey = parser.parse_args().survey or Path(scratch, "survey")
    if not survey.exists():
        child = multiprocessing.get_context("fork").Process(target=write_survey, args=[survey])
        child.start()
        child.join()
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

    yield "3-D survey: `process` over zarr-python's reading", ratio("whole"), "3.5, then 1.5"
    yield "its peak memory", f"{found['whole'][1]:.0f} MiB", "1024 MiB"
    yield "the same with `--until stack`", ratio("stack"), "1.5"
    if "gpu" in found:
        yield "`process` on the GPU over zarr-python's reading", ratio("gpu"), ""


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_rows(rows(survey_from_arguments(__doc__, folder), Path(folder, "results")))
