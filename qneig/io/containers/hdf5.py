"""Members as datasets in the root group of an HDF5 file."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, BinaryIO

from qneig.io.containers import Members
from qneig.io.containers.rows import write_members

if TYPE_CHECKING:
    import h5py

MAX_ARRAY_BYTES = math.inf

MAGIC = b"\x89HDF\r\n\x1a\n"

write = write_members


def recognises(head: bytes) -> bool:
    return head.startswith(MAGIC)


def read(file: BinaryIO, names: Collection[str]) -> Members:
    import h5py

    with h5py.File(file, "r") as root:
        return read_group(root, names)


def read_group(group: h5py.Group, names: Collection[str]) -> Members:
    """Read the named datasets that exist, and refuse any whose data lie outside the file."""
    import h5py

    members: Members = {}
    for name in names:
        link = group.get(name, getlink=True)
        if link is None:
            continue
        dataset = group[name] if isinstance(link, h5py.HardLink) else None
        if not isinstance(dataset, h5py.Dataset) or dataset.is_virtual or dataset.external:
            raise ValueError(f"{name} is not stored in the file itself")
        if dataset.dtype.kind not in "Sbiufc":
            raise ValueError(f"{name} holds neither numbers nor text of fixed length")
        if not dataset.compression and dataset.nbytes > group.file.id.get_filesize():
            raise ValueError(f"{name} claims to be larger than the file")
        value = dataset[()]
        members[name] = value.decode("ascii") if isinstance(value, bytes) else value
    return members
