"""The memory and the cores that this process may use.

psutil knows the machine's. Containers and batch systems lower them through Linux's control groups, which psutil does
not read.
"""

from __future__ import annotations

import contextlib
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
def machine_memory() -> int:
    """In bytes. Free memory would make the choice of method vary from run to run."""
    groups = *_group_settings("", "memory.max"), *_group_settings("memory", "memory.limit_in_bytes")
    limits = [psutil.virtual_memory().total, *(limit for (limit,) in groups)]
    with contextlib.suppress(ImportError, OSError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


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
