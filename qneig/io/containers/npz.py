"""Members as the arrays of a NumPy .npz file. Nothing is pickled or unpickled."""

import math
from collections.abc import Collection
from typing import Any, BinaryIO

import numpy as np

from qneig.io.containers import Members

MAX_ARRAY_BYTES = math.inf


def recognises(head: bytes) -> bool:
    return head.startswith(b"PK\x03\x04")


def write(file: BinaryIO, members: Members) -> None:
    arrays: dict[str, Any] = {
        name: np.bytes_(value) if isinstance(value, str) else value for name, value in members.items()
    }
    np.savez(file, **arrays)


def read(file: BinaryIO, names: Collection[str]) -> Members:
    with np.load(file, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in names if name in archive.files}
    return {name: array.item().decode("ascii") if array.dtype.kind == "S" else array for name, array in arrays.items()}
