"""How much memory a factor may take."""

from __future__ import annotations

from qneig.linalg.machine import machine_memory

# An incomplete factor passes through several copies of its indices and values while it grows.
_BYTES_PER_ENTRY = 32


class MemoryLimitError(ValueError):
    """A preconditioner would take more than its share of the memory."""


def affordable_bytes() -> int:
    """The most that a preconditioner may take. The other half is for the matrices and the vectors."""
    return machine_memory() // 2


def affordable_entries() -> int:
    """The most entries that an incomplete factor may have."""
    return affordable_bytes() // _BYTES_PER_ENTRY
