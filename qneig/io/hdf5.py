"""HDF5 results and checkpoints, whose tall arrays never pass through the HDF5 library.

The library does not recover from a failed write, and an image of the whole file would double the memory. So it only
lays the file out, in memory, with a gap for each tall array. Plain writes fill the gaps, in any order of row ranges.
"""

import io
import sys
from collections.abc import Collection
from typing import Any, BinaryIO

import numpy as np

MAGIC = b"\x89HDF\r\n\x1a\n"

Members = dict[str, np.ndarray | int | str]

# Rows are put in C order about this many bytes at a time.
_BLOCK_BYTES = 1 << 20


class _Image(io.RawIOBase):
    """A file in memory that keeps only what was written, so that a gap costs nothing."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []  # Where they overlap, the later one counts.
        self.position = self.size = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        piece = bytes(data)
        self.pieces.append((self.position, piece))
        self.size = max(self.size, self.seek(len(piece), io.SEEK_CUR))
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        data = bytearray(len(buffer))
        for offset, piece in self.pieces:
            start = offset - self.position
            if (lo := max(start, 0)) < (hi := min(start + len(piece), len(data))):
                data[lo:hi] = piece[lo - start : hi - start]
        memoryview(buffer).cast("B")[:] = data
        self.position += len(data)
        return len(data)


def write_members(file: BinaryIO, members: Members) -> None:
    """Store each member as a dataset. A name may begin with a group's. A tall one need only give slices of its rows."""
    tall: dict[str, Any] = {name: value for name, value in members.items() if getattr(value, "ndim", 0) == 2}
    small = {name: value for name, value in members.items() if name not in tall}
    offsets = lay_out(file, small, {name: (X.shape, X.dtype) for name, X in tall.items()})
    for name, offset in offsets.items():
        write_rows(file, offset, 0, tall[name])


def lay_out(file: BinaryIO, small: Members, tall: dict[str, tuple[tuple[int, ...], np.dtype]]) -> dict[str, int]:
    """Write everything but the tall arrays, of which the shapes and types are given. Returns where their gaps begin."""
    import h5py

    image, offsets = _Image(), {}
    with h5py.File(image, "w") as root:
        for name, value in small.items():
            # Text has a fixed length, which keeps it out of HDF5's fragile global heap.
            root[name] = np.bytes_(value) if isinstance(value, str) else value
        for name, (shape, dtype) in tall.items():
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = root.create_dataset(name, shape, dtype, dcpl=settings)
            if dataset.size:
                offsets[name] = dataset.id.get_offset()
    for offset, piece in image.pieces:
        file.seek(offset)
        file.write(piece)
    file.truncate(image.size)
    return offsets


def write_rows(file: BinaryIO, offset: int, first_row: int, rows: np.ndarray) -> None:
    """Fill the gap at `offset`, from `first_row` on."""
    row_bytes = rows.shape[1] * rows.dtype.itemsize
    step = max(1, _BLOCK_BYTES // row_bytes)
    file.seek(offset + first_row * row_bytes)
    for lo in range(0, len(rows), step):
        file.write(np.ascontiguousarray(rows[lo : lo + step]).data)


def read(file: BinaryIO, names: Collection[str], mapped: bool = False, group: str = "/") -> Members:
    """Read the named datasets that exist, and refuse any whose data lie outside the file.

    With `mapped`, tall arrays are views of the file. On Windows they are not: a mapped file cannot be replaced there,
    and a run may save to the one it began from.
    """
    import h5py

    members: Members = {}
    with h5py.File(file, "r") as root:
        for name in names:
            if (link := root[group].get(name, getlink=True)) is None:
                continue
            dataset = root[group][name] if isinstance(link, h5py.HardLink) else None
            if not isinstance(dataset, h5py.Dataset) or dataset.is_virtual or dataset.external:
                raise ValueError(f"{name} is not stored in the file itself")
            if dataset.dtype.kind not in "Sbiufc":
                raise ValueError(f"{name} holds neither numbers nor text of fixed length")
            if not dataset.compression and dataset.nbytes > root.id.get_filesize():
                raise ValueError(f"{name} claims to be larger than the file")
            is_tall = dataset.ndim == 2 and dataset.dtype.kind in "fc" and dataset.size
            if mapped and is_tall and sys.platform != "win32" and (offset := dataset.id.get_offset()) is not None:
                members[name] = np.asarray(np.memmap(file, dataset.dtype, "r", offset, dataset.shape))
            else:
                members[name] = value.decode("ascii") if isinstance(value := dataset[()], bytes) else value
    return members
