"""Time whole commands. This stays light, as children inherit their parent's peak memory."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

HERE = Path(__file__).parent
Row = tuple[str, str, str]
"""What was measured, the outcome, and the target."""


def measure(*arguments: object) -> tuple[float, float]:
    """Return a Python command's seconds and peak MiB."""
    begin, quiet = time.perf_counter(), subprocess.DEVNULL
    child = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - begin, usage.ru_maxrss / 1024


def in_turns(
    commands: Mapping[str, Sequence[object]], output: Path, turns: int = 3
) -> dict[str, tuple[float, float]]:
    """Return each command's median seconds and peak MiB, after a turn that warms all caches."""
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
    for _ in range(turns + 1):
        for name, arguments in commands.items():
            found[name].append(measure(*arguments))
            shutil.rmtree(output, ignore_errors=True)
    return {
        name: (statistics.median(s for s, _ in runs[1:]), max(mib for _, mib in runs[1:]))
        for name, runs in found.items()
    }


def has_device() -> bool:
    probe = "from gpucsem.backend import select_backend; select_backend('cupy')"
    return subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode == 0


def print_rows(rows: Iterable[Row]) -> None:
    for row in rows:
        print("|", " | ".join(row), "|", flush=True)
