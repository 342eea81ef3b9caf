"""The limits that a container or a batch system sets on this process, which the host hides."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")


def memory() -> float:
    """The bytes that cgroups and SLURM grant on this node; infinite if they set no limit."""
    limits = [
        _limit(_read(folder / name))
        for folder in _groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    ]
    per_cpu = _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE")
    return min([*limits, 2**20 * _slurm("MEM_PER_NODE"), 2**20 * per_cpu])


def cores() -> float:
    """The cores' worth of time that they grant on this node; infinite if they set no limit."""
    limits = [_slurm("CPUS_ON_NODE")]
    for folder in _groups("cpu"):
        quota, _, period = _read(folder / "cpu.max").partition(" ")
        quota = quota or _read(folder / "cpu.cfs_quota_us")
        period = period or _read(folder / "cpu.cfs_period_us")
        if _limit(period) < math.inf:
            limits.append(_limit(quota) / _limit(period))
    return min(limits)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroups, v1 and v2, and of their parents, which bind it too."""
    paths = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        mount, _, source = (part.split() for part in line.partition(" - "))
        if len(mount) < 5 or not source or source[0] not in paths:
            continue
        if source[0] == "cgroup" and controller not in source[-1].split(","):
            continue
        # A container is shown only its own part of the hierarchy.
        group, root = paths[source[0]], mount[3]
        inner = group.relative_to(root) if group.is_relative_to(root) else Path()
        yield from (Path(mount[4]) / part for part in (inner, *inner.parents))


def _slurm(name: str) -> float:
    return _limit(os.environ.get(f"SLURM_{name}", ""))


def _limit(text: str) -> float:
    """No limit is spelt "max", -1, 0 or not at all."""
    return int(text) if text.isdecimal() and int(text) else math.inf


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
