"""A large survey from a bucket to its export: python -m benchmarks.whole_chain [--survey PATH]

The survey is that of `large_survey`, and the bucket that of `bucket`. The driver is the process
that the user starts. The serial share is what more cores cannot shorten: the driver's CPU time and
its waits while no worker has a request under way, over those waits and all CPU time.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.bucket import LATENCY, environment
from benchmarks.timing import measure

IN_RANGE = ["--set", "input.max_offset=10000"]
DRIVER = """
import json, os, resource, sys
from gpucsem.cli import main
try:
    main(sys.argv[2:])
finally:
    own, workers = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    seconds = [usage.ru_utime + usage.ru_stime for usage in (own, workers)]
    with open(sys.argv[1], "w") as file:
        json.dump([os.getpid(), *seconds, max(own.ru_maxrss, workers.ru_maxrss)], file)
"""


def lone_waits(requests: np.ndarray, driver: int) -> int:
    """Count the driver's requests in series, at times when no other process had any."""
    process, begin, end = requests[requests[:, 1].argsort()].T
    is_first = begin >= np.maximum.accumulate(np.append(0, end[:-1]))
    return int((is_first & (process == driver)).sum())


def row(name: str, arguments: list[str], folder: Path) -> str:
    (folder / "requests").write_text("")
    begin = time.perf_counter()
    command = [sys.executable, "-c", DRIVER, str(folder / "usage"), *arguments]
    done = subprocess.run(command, env=environment(folder), capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    seconds = time.perf_counter() - begin
    driver, own, workers, peak = json.loads((folder / "usage").read_text())
    requests = np.loadtxt(folder / "requests")
    waits, cpu = LATENCY * lone_waits(requests, driver), own + workers
    cells = [f"`{name}`", f"{seconds:.0f} s", f"{cpu:.0f} s", f"{own:.1f} s, {own / cpu:.1%}"]
    cells += [
        f"{len(requests):,}",
        f"{(own + waits) / (cpu + waits):.1%}",
        f"{peak / 1024:.0f} MiB",
    ]
    return f"| {' | '.join(cells)} |".replace("%", " %")


def main(folder: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--survey", type=Path, help="keep the survey here, and reuse it")
    path = (parser.parse_args().survey or folder / "survey").absolute()
    if not path.exists():
        measure("-m", "benchmarks.large_survey", path)
    survey, results = f"bucket://{path}", f"bucket://{folder}/results"
    steps = {
        "process": ["process", survey, results, *IN_RANGE],
        "process --correct --overwrite": [
            *["process", survey, results, *IN_RANGE, "--correct", "--overwrite"]
        ],
        "export netcdf": ["export", "netcdf", results, f"bucket://{folder}/all.nc"],
        "report": ["report", results, f"bucket://{folder}/report.html"],
    }
    print("| Step | Time | CPU | The driver's | Requests | Serial share | Largest process |")
    print("|---|---|---|---|---|---|---|")
    for name, arguments in steps.items():
        print(row(name, arguments, folder), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
