"""The sizes beyond which a file is refused before anything is allocated for it."""

from qneig.linalg.machine import machine_memory

# The collection's largest matrices have 226 million rows and 11.6 billion entries.
MAX_ROWS = 2_000_000_000
MAX_ENTRIES = 100_000_000_000

# Rows cost memory even when empty, so a few bytes could claim gigabytes. Past this many rows, they must hold entries.
FREE_ROWS = 20_000_000
MAX_ROWS_PER_ENTRY = 10

# An index and a value as read, and again once sorted by rows.
_BYTES_PER_ENTRY = 24


def check_size(shape: tuple[int, int], entries: int) -> None:
    """Refuse a declared size that is negative, empty, absurd or too large for this machine."""
    size = f"{shape[0]:,} × {shape[1]:,} with {entries:,} entries"
    if min(*shape, entries) < 0:
        raise ValueError(f"the size is negative: {size}")
    if min(shape) == 0:
        raise ValueError(f"the matrix is empty: {size}")
    if max(shape) > MAX_ROWS or entries > MAX_ENTRIES:
        raise ValueError(f"the size {size} is beyond the limits of {MAX_ROWS:,} rows and {MAX_ENTRIES:,} entries")
    if max(shape) > max(FREE_ROWS, MAX_ROWS_PER_ENTRY * entries):
        raise ValueError(
            f"the size {size} is not plausible: past {FREE_ROWS:,} rows, "
            f"the limit is {MAX_ROWS_PER_ENTRY} rows for each entry"
        )
    check_memory(_BYTES_PER_ENTRY * entries, f"a matrix of size {size}")


def check_memory(needed: int, what: str) -> None:
    """Refuse `what` if its `needed` bytes are more than the machine, or its limit for this job, allows."""
    if needed > (memory := machine_memory()):
        raise ValueError(f"{what} needs at least {needed / 1e9:,.1f} GB, and this machine has {memory / 1e9:,.1f} GB")
