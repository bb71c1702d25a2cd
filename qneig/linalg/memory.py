"""How much memory a factor, or a set of extra vectors, may take."""

from __future__ import annotations

from qneig.linalg.machine import machine_memory
from qneig.linalg.pencil import Pencil

# An incomplete factor passes through several copies of its indices and values while it grows.
_BYTES_PER_ENTRY = 32

# Vectors that only save some products are kept within this many bytes. Python and its libraries take more.
_SPARE_BYTES = 100_000_000


class MemoryLimitError(ValueError):
    """A preconditioner would take more than its share of the memory."""


def affordable_bytes() -> int:
    """The most that a preconditioner may take. The other half is for the matrices and the vectors."""
    return machine_memory() // 2


def affordable_entries() -> int:
    """The most entries that an incomplete factor may have."""
    return affordable_bytes() // _BYTES_PER_ENTRY


def spare_vectors(pencil: Pencil) -> int:
    """How many vectors cost so little memory that it does not count."""
    return _SPARE_BYTES * pencil.team.ranks // (pencil.size * pencil.dtype.itemsize)
