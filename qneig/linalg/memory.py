"""How much memory a factor may take."""

from __future__ import annotations

import contextlib
import os
from functools import cache
from pathlib import Path

# An incomplete factor passes through several copies of its indices and values while it grows.
_BYTES_PER_ENTRY = 32


class MemoryLimitError(ValueError):
    """A preconditioner would take more than its share of the memory."""


def _group_limits() -> list[int]:
    """The limits of this process's control group and its parents, as set by containers and batch systems."""
    limits = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for folder in (group, *group.parents):
            for file in (
                f"/sys/fs/cgroup/{folder}/memory.max",
                f"/sys/fs/cgroup/memory/{folder}/memory.limit_in_bytes",
            ):
                if os.path.exists(file) and (text := Path(file).read_text().strip()).isdecimal():
                    limits.append(int(text))
    return limits


@cache
def machine_memory() -> int:
    """The bytes that this process may use. Free memory would make the choice of method vary from run to run."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 << 30]
    with contextlib.suppress(ImportError, OSError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        limits += _group_limits()
    return min(limit for limit in limits if limit > 0)


def affordable_bytes() -> int:
    """The most that a preconditioner may take. The other half is for the matrices and the vectors."""
    return machine_memory() // 2


def affordable_entries() -> int:
    """The most entries that an incomplete factor may have."""
    return affordable_bytes() // _BYTES_PER_ENTRY
