"""Time and peak memory of the commands after stacking, at ten times the receivers or the tows.

The grid's extent stays the same, so the data grow tenfold each time.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.orientation import apart
from benchmarks.timing import Row, measure, print_rows

GRIDS = [(5, 5, 2, 800.0), (16, 16, 2, 3200 / 15), (5, 5, 20, 800.0)]
"""Columns, rows, tows and spacing."""


def rows(folder: Path) -> Iterator[Row]:
    found: dict[str, list[tuple[float, float]]] = {}
    for number, grid in enumerate([GRIDS[0], *GRIDS]):  # the first warms all caches
        own = folder / str(number)
        apart(own / "stacks", *grid)
        commands = {
            "`process` from stacks": ["process", own / "stacks", own / "results"],
            "`separate`": ["separate", own / "results", own / "separated"],
            "`report`": ["report", own / "results", own / "report.html"],
            "`export netcdf`": ["export", "netcdf", own / "results", own / "data.nc"],
        }
        for name, command in commands.items():
            found.setdefault(name, []).append(measure("-m", "gpucsem", *command))
    for name, (_, *runs) in found.items():
        seconds, peaks = (", ".join(f"{run[n]:.{1 - n}f}" for run in runs) for n in (0, 1))
        label = f"{name}: 25 receivers × 2 tows, 256 × 2, 25 × 20"
        yield label, f"{seconds} s; {peaks} MiB", "at most linear"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_rows(rows(Path(scratch)))
