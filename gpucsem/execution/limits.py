"""The cores and the memory that this job may use, which a container or a scheduler may limit."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def cores(system: Path = Path("/")) -> int:
    """Return those of this process's affinity, or fewer under a quota of CPU time."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    shares: list[float] = [count or 1]
    for folder in _groups(system, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # v2, and v1
            with suppress(OSError, ValueError):  # no such file, or "max"
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                shares += [quota / period] if quota > 0 else []
    return math.ceil(min(shares))


def memory(system: Path = Path("/")) -> float:
    """Return the machine's bytes, or the least limit of any control group above this process."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for folder in _groups(system, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limits)


def _groups(system: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of its ancestors: see cgroups(7)."""
    lines = []
    with suppress(OSError):
        lines = (system / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for relative in (group, *group.parents):
                yield system / "sys/fs/cgroup" / controllers / relative
