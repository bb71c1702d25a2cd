"""Members in a Matrix Market file.

The largest array is the matrix. Each other member is a comment: ``% name = text`` or ``% name : numbers``.
"""

import json
import math
from collections.abc import Collection
from typing import BinaryIO

import numpy as np

from qneig.io.containers import Members

MAX_ARRAY_BYTES = math.inf

BANNER = b"%%MatrixMarket matrix array "

# Entries that are formatted at a time, which bounds the memory that their text takes.
CHUNK = 1 << 16


def recognises(head: bytes) -> bool:
    return head.startswith(BANNER)


def write(file: BinaryIO, members: Members) -> None:
    arrays = {name: value for name, value in members.items() if isinstance(value, np.ndarray)}
    main = max(arrays, key=lambda name: (arrays[name].ndim, arrays[name].size))
    matrix = arrays[main].reshape(len(arrays[main]), -1)
    is_complex = np.iscomplexobj(matrix)
    file.write(BANNER + (b"complex" if is_complex else b"real") + b" general\n")
    for name, value in members.items():
        if name != main:
            text = value if isinstance(value, str) else json.dumps(np.asarray(value).tolist())
            file.write(f"% {name} {'=' if isinstance(value, str) else ':'} {text}\n".encode("ascii"))
    file.write(f"% matrix = {main}\n{matrix.shape[0]} {matrix.shape[1]}\n".encode("ascii"))
    for column in matrix.T:
        for start in range(0, len(column), CHUNK):
            entries = column[start : start + CHUNK].tolist()
            lines = (f"{z.real!r} {z.imag!r}" for z in entries) if is_complex else map(repr, entries)
            file.write("\n".join(lines).encode("ascii") + b"\n")


def read(file: BinaryIO, names: Collection[str]) -> Members:
    is_complex = b"complex" in file.readline()
    members: Members = {}
    while (line := file.readline()).startswith(b"%"):
        words = line[1:].decode("ascii", "replace").strip().split(" ", 2)
        if len(words) == 3 and words[0] in (*names, "matrix"):
            name, sign, text = words
            members[name] = np.array(json.loads(text)) if sign == ":" else text
    main = str(members.pop("matrix", ""))
    if main in names:
        rows, columns = map(int, line.split())
        numbers = np.fromiter((float(word) for line in file for word in line.split()), float)
        entries = numbers.view(complex) if is_complex else numbers
        if entries.size != rows * columns:
            raise ValueError(f"it has {entries.size:,} entries, and declares {rows * columns:,}")
        members[main] = entries.reshape(columns, rows).T
    return members
