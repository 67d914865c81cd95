"""Time `gpucsem process --until stack` beside zarr-python just reading, and beside a SciPy script.

The store has 12 receivers × 4 int32 channels × 4 days at 62.5 Hz: 1.04e9 samples, in Blosc lz4
chunks of 2²⁰. All are whole commands with a warm file cache, and take turns.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # so that it also runs as a script

from benchmarks.timing import HERE, Row, has_device, in_turns, measure, print_rows

READ = """
import sys, zarr
for _, receiver in zarr.open_group(sys.argv[1], mode="r")["receivers"].groups():
    for _, channel in receiver.arrays():
        channel[:]
"""


def rows(survey: Path, results: Path) -> Iterator[Row]:
    process = ["-m", "gpucsem", "process", survey, results, "--until", "stack"]
    commands = {"read": ["-c", READ, survey], "cpu": process, "help": ["-m", "gpucsem", "--help"]}
    if has_device():
        commands |= {"cpu": [*process, "--backend", "numpy"], "gpu": process}
    found = in_turns(commands, results, turns=5)
    (read, _), (run, peak) = found["read"], found["cpu"]
    job = "`process --until stack`"
    yield (
        f"{job} over zarr-python's reading",
        f"{run / read:.2f} ({run:.1f} s, {read:.1f} s)",
        "1.5, then 0.8",
    )
    yield "its peak memory", f"{peak:.0f} MiB", "1024 MiB"
    script = measure(HERE / "scipy_script.py", survey, results)[0]
    yield f"a SciPy script over {job}", f"{script / run:.1f} ({script:.0f} s)", ""
    if "gpu" in found:
        yield f"{job} on the GPU over zarr-python's reading", f"{found['gpu'][0] / read:.2f}", ""
    yield "`gpucsem --help`", f"{found['help'][0]:.2f} s", "0.3 s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--receivers", type=int, default=12)
    parser.add_argument("--days", type=float, default=4)
    parser.add_argument("--survey", type=Path, help="keep the survey here, and reuse it")
    parser.add_argument("--write-only", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        survey = options.survey or Path(folder, "survey")
        if not survey.exists():
            measure(HERE / "noise_survey.py", survey, options.receivers, options.days)
        if not options.write_only:
            print_rows(rows(survey, Path(folder, "results")))


if __name__ == "__main__":
    main()
