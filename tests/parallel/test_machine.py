"""The limits of containers and batch systems, read from a made-up /proc and /sys."""

import os

import numba
import pytest

from tv_dolfinx.core import jit, quotas
from tv_dolfinx.parallel.machine import memory_limit

MIB, HOST = 2**20, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
V2 = "42 32 0:39 / @/v2 rw shared:4 - cgroup2 cgroup2 rw"
V1 = (
    "33 32 0:30 /docker/a @/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "36 32 0:33 /docker/a @/memory rw - cgroup cgroup rw,memory"
)
IN_V1 = "4:memory:/docker/a\n3:cpuset:/other\n1:cpu,cpuacct:/docker/a"


def v1(memory, quota):
    return {
        "cgroup": IN_V1,
        "mountinfo": V1,
        "memory/memory.limit_in_bytes": memory,
        "cpu/cpu.cfs_quota_us": quota,
        "cpu/cpu.cfs_period_us": 100000,
    }


DOCKER = {
    "cgroup": "0::/",
    "mountinfo": V2,
    "v2/memory.max": 64 * MIB,
    "v2/cpu.max": "250000 100000",
}
JOB = {
    "cgroup": "0::/job/step/task",
    "mountinfo": V2,
    "v2/job/memory.max": 32 * MIB,
    "v2/job/cpu.max": "50000 100000",
    "v2/job/step/task/memory.max": "max",
    "v2/job/step/task/cpu.max": "max 100000",
    "v2/other/memory.max": MIB,
}


@pytest.mark.parametrize(
    ("files", "environment", "memory", "threads"),
    [
        ({}, {}, HOST, 64),
        ({"cgroup": "nonsense", "mountinfo": "- -"}, {"SLURM_MEM_PER_NODE": "0"}, HOST, 64),
        (DOCKER, {}, 64 * MIB, 3),
        (DOCKER, {"NUMBA_NUM_THREADS": "64", "SLURM_MEM_PER_NODE": "100"}, 64 * MIB, 64),
        (JOB, {}, 32 * MIB, 1),
        (v1(48 * MIB, 400000), {}, 48 * MIB, 4),
        (v1(2**63 - 4096, -1), {}, HOST, 64),
        ({}, {"SLURM_MEM_PER_NODE": "100"}, 100 * MIB, 64),
        ({}, {"SLURM_MEM_PER_CPU": "10", "SLURM_CPUS_ON_NODE": "6"}, 60 * MIB, 6),
    ],
)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, files, environment, memory, threads):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n".replace("@", str(tmp_path)))
    monkeypatch.setattr(quotas, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 64)
    assert (memory_limit(), jit.num_threads.__wrapped__()) == (memory, threads)
