"""How much of this machine is ours. A container or a SLURM job may have far less than all of it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from math import ceil, inf
from pathlib import Path

import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_SLURM_UNIT_BYTES = 2**20


def total_memory() -> int:
    """The memory that this process may use at most."""
    limits = [psutil.virtual_memory().total, *_group_numbers("memory", "memory.max")]
    limits += _group_numbers("memory", "memory.limit_in_bytes")
    limits.append(_SLURM_UNIT_BYTES * _slurm("MEM_PER_NODE"))
    limits.append(_SLURM_UNIT_BYTES * _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"))
    return int(min(limits))


def free_memory() -> int:
    """The memory that this process could still take."""
    unused = total_memory() - psutil.Process().memory_info().rss
    return max(min(psutil.virtual_memory().available, unused), 0)


def available_cores() -> int:
    """The cores that this process may use."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits: list[float] = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    limits += [_slurm("CPUS_PER_TASK"), _slurm("CPUS_ON_NODE")]
    for folder in _group_folders("cpu"):
        # Version 2 has the quota and its period in one file, and version 1 in two.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                limits.append(int(quota) / int(period) if int(quota) > 0 else inf)
    return ceil(min(limits))


def _slurm(name: str) -> float:
    """Return one of SLURM's limits. It writes 0 for none."""
    text = os.environ.get(f"SLURM_{name}", "")
    return (text.isdecimal() and int(text)) or inf


def _group_numbers(controller: str, name: str) -> list[float]:
    numbers: list[float] = []
    for folder in _group_folders(controller):
        with suppress(OSError, ValueError):  # Without a limit, the file is absent or says "max".
            numbers.append(int((folder / name).read_text()))
    return numbers


def _group_folders(controller: str) -> Iterator[Path]:
    """Yield our control group and those around it, since the limit of each holds for us."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (_GROUPS / controllers / each for each in (group, *group.parents))
