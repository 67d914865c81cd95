"""Time and peak memory of `process --until stack` as one tow's length, or the receivers, grow.

Time is linear if the step from 4 to 10 times the data costs as much a sample as that from 1 to 4.
"""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import HERE, Row, in_turns, measure, print_rows

RECEIVERS, DAYS = 6, 1


def rows(folder: Path) -> Iterator[Row]:
    survey, results = folder / "survey", folder / "results"

    def run(receivers: int, days: int) -> tuple[float, float]:
        measure(HERE / "noise_survey.py", survey, receivers, days)
        command = ["-m", "gpucsem", "process", survey, results, "--until", "stack"]
        found = in_turns({"": command}, results)[""]
        shutil.rmtree(survey)
        return found

    base, samples = run(RECEIVERS, DAYS), RECEIVERS * 4 * DAYS * 86400 * 62.5
    for name, sizes in (
        ("recording length", [(RECEIVERS, n * DAYS) for n in (4, 10)]),
        ("receivers", [(n * RECEIVERS, DAYS) for n in (4, 10)]),
    ):
        seconds, peaks = zip(base, *(run(*size) for size in sizes), strict=True)
        steps = (seconds[1] - seconds[0]) / 3 / samples, (seconds[2] - seconds[1]) / 6 / samples
        times = ", ".join(f"{s:.1f}" for s in seconds)
        costs = " and ".join(f"{1e9 * step:.1f}" for step in steps)
        yield (
            f"time at 1, 4 and 10 times the {name}",
            f"{times} s: {costs} ns an added sample",
            "linear",
        )
        yield "its peak memory", f"{', '.join(f'{p:.0f}' for p in peaks)} MiB", "flat"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_rows(rows(Path(scratch)))
