"""The bytes of a file, a pipe or an archive's member, with any compression undone."""

import bz2
import gzip
import io
import lzma
import mmap
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, BinaryIO

from qneig.io.limits import check_memory, check_unpacked

# Enough to tell any format by.
_HEAD_BYTES = 1 << 16
_BLOCK_BYTES = 1 << 22
# A download is sometimes compressed twice. More layers than this are a file that unpacks to itself.
_MAX_LAYERS = 3
_COMPRESSED = re.compile(rb"(?P<gzip>\x1f\x8b)|(?P<bzip2>BZh[1-9])|(?P<xz>\xfd7zXZ\0)")


@dataclass(frozen=True)
class Content:
    """Bytes that can be read any number of times. A plain file stays on disk; anything else is held in `data`."""

    path: Path | None  # the regular file that the bytes came from, to find its neighbours by
    head: bytes  # the first bytes
    size: int
    packed: int  # the size of the outermost file, before anything was unpacked
    data: bytes | None = None

    @classmethod
    def of(cls, file: str | os.PathLike[str] | IO[bytes], packed: int = 0) -> "Content":
        """Open a file, or read a pipe or a stream to its end. `packed` is the size of any archive that it is in."""
        if not isinstance(file, str | os.PathLike):
            data = _read_all(file, partial(check_unpacked, packed) if packed else None)
            return cls(None, data[:_HEAD_BYTES], len(data), packed or len(data), data)._unpacked()
        with (path := Path(file)).open("rb") as stream:
            if not path.is_file():
                return cls.of(stream)
            size = os.fstat(stream.fileno()).st_size
            return cls(path, stream.read(_HEAD_BYTES), size, size)._unpacked()

    def open(self) -> BinaryIO:
        """Return a new stream over the bytes."""
        if self.data is None and self.path is not None:
            return self.path.open("rb")
        return io.BytesIO(self.data or b"")

    def read(self) -> bytes:
        check_memory(2 * self.size, "reading the file")
        with self.open() as stream:
            return stream.read()

    def view(self) -> bytes | mmap.mmap:
        """Return all the bytes without copying a file into memory."""
        if self.data is not None:
            return self.data
        with self.open() as stream:
            return view_of(stream)

    def _unpacked(self, layers: int = 0) -> "Content":
        if not (compression := _COMPRESSED.match(self.head)):
            return self
        method = str(compression.lastgroup)

        def check(size: int, lines: int) -> None:
            check_unpacked(min(self.packed, stream.tell()), size, lines, gzip=method == "gzip")

        with self.open() as stream:
            try:
                with {"gzip": gzip, "bzip2": bz2, "xz": lzma}[method].open(stream) as unpacked:
                    data = _read_all(unpacked, check)
            except EOFError:
                raise ValueError(f"the file is truncated: its {method} data end early") from None
            except (OSError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"the file's {method} data are damaged: {error}") from None
        if layers == _MAX_LAYERS:
            raise ValueError(f"the file is compressed more than {_MAX_LAYERS} times over")
        return Content(self.path, data[:_HEAD_BYTES], len(data), self.packed, data)._unpacked(layers + 1)


def view_of(file: BinaryIO) -> bytes | mmap.mmap:
    """Return the bytes of a newly opened file, mapped where its file system allows that."""
    try:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:
        check_memory(2 * os.fstat(file.fileno()).st_size, "reading the file")
        return file.read()


def _read_all(stream: IO[bytes], check: Callable[[int, int], None] | None = None) -> bytes:
    """If the stream unpacks something, `check` is told the bytes and the lines so far."""
    collected, lines = io.BytesIO(), 0
    while block := stream.read(_BLOCK_BYTES):
        if isinstance(block, str):
            block = block.encode()
        # No format starts like this, and a device or a damaged archive can supply zeros without end.
        if not collected.tell() and len(block) >= _HEAD_BYTES and not block[:_HEAD_BYTES].strip(b"\0"):
            raise ValueError("the file starts with nothing but zero bytes")
        collected.write(block)
        if check:
            lines += max(block.count(b"\n"), block.count(b"\r"))
            check(collected.tell(), lines)
        check_memory(2 * collected.tell(), "unpacking the file")
    return collected.getvalue()
