"""Control groups as the kernel lays them out, in a folder that stands for the root."""

import os

import pytest

from gpucsem.execution.limits import cores, memory

pytestmark = pytest.mark.quick

GIB = 2**30
SLURM = "system.slice/slurmstepd.scope/job_7"
MACHINES = {
    "v2, limited above the process": (
        f"0::/{SLURM}/step_0/task_0",
        {
            f"{SLURM}/memory.max": 8 * GIB,
            f"{SLURM}/cpu.max": "250000 100000",
            f"{SLURM}/step_0/task_0/memory.max": "max",
            f"{SLURM}/step_0/task_0/cpu.max": "max 100000",
        },
    ),
    "v1": (
        "4:memory:/slurm/job_7\n3:cpu,cpuacct:/slurm/job_7\n2:cpuset:/other",
        {
            "memory/slurm/job_7/memory.limit_in_bytes": 8 * GIB,
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
    ),
    "a container, which sees its own group as the root": (
        "0::/docker/0123",
        {"memory.high": 8 * GIB, "memory.max": 9 * GIB, "cpu.max": "300000 100000"},
    ),
}


@pytest.fixture(autouse=True)
def large_node(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(96), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 2**27}.get)


@pytest.mark.parametrize("machine", MACHINES)
def test_a_job_keeps_to_its_group(machine, tmp_path):
    groups, limits = MACHINES[machine]
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{k}": v for k, v in limits.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (cores(tmp_path), memory(tmp_path)) == (3, 8 * GIB)


def test_without_groups_the_machine_is_the_limit(tmp_path):
    assert (cores(tmp_path), memory(tmp_path)) == (96, 512 * GIB)
