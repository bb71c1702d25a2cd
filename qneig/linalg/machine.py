"""The memory and the cores that this process may use.

psutil knows the machine's. Containers and batch systems lower them through Linux's control groups, which psutil does
not read.
"""

import contextlib
import ctypes
import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _group_settings(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files, for the process's control group and each of its parents that sets a limit.

    `controller` is the folder of a version 1 hierarchy, and empty for version 2.
    """
    try:
        lines = [line.split(":", 2) for line in _OWN_GROUPS.read_text(errors="surrogateescape").splitlines()]
    except OSError:
        return
    for group in (Path(path.lstrip("/")) for _, controllers, path in lines if controller in controllers.split(",")):
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError):
                words = " ".join((_ALL_GROUPS / controller / folder / file).read_text() for file in files).split()
                if words and all(word.isdecimal() and int(word) for word in words):  # No limit is "max" or -1.
                    yield [int(word) for word in words]


@cache
def _shared_memory() -> int:
    """What the processes of a job on this node have between them. Slurm gives megabytes, and 0 for all there is."""
    files = ("", "memory.max"), ("", "memory.high"), ("memory", "memory.limit_in_bytes")
    limits = [psutil.virtual_memory().total, *(limit for file in files for (limit,) in _group_settings(*file))]
    for names in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        with contextlib.suppress(KeyError, ValueError):
            limits.append(2**20 * math.prod(int(os.environ[name]) for name in names))
    return min(limit for limit in limits if limit > 0)


def _own_limits() -> dict[str, int]:
    """Those of ``ulimit -v`` and ``ulimit -d``, under psutil's names for what they limit."""
    if os.name == "nt":
        return {}
    import resource

    limits = {"vms": resource.getrlimit(resource.RLIMIT_AS)[0], "data": resource.getrlimit(resource.RLIMIT_DATA)[0]}
    return {name: limit for name, limit in limits.items() if limit > 0}


def machine_memory() -> int:
    """In bytes. Free memory would make the choice of method vary with what other programs do."""
    return min([_shared_memory(), *_own_limits().values()])


def memory_left(processes: int = 1) -> int:
    """The bytes that this process may add to what it holds, if so many processes share the node evenly."""
    held, limits = psutil.Process().memory_info(), _own_limits() | {"rss": _shared_memory() // processes}
    return max(min(limit - getattr(held, name, 0) for name, limit in limits.items()), 0)


def return_freed_memory() -> None:
    """glibc keeps freed arrays of up to 32 MB, which count against a job's limit."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@cache
def _quotas() -> list[int]:
    """The cores that each CPU quota can keep busy."""
    groups = *_group_settings("", "cpu.max"), *_group_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return [math.ceil(quota / period) for quota, period in groups]


def cores() -> int:
    """Those that the process is bound to, within its CPU quota."""
    if hasattr(os, "sched_getaffinity"):
        return min([len(os.sched_getaffinity(0)), *_quotas()])
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count() or 1
