"""Members as the variables of a MATLAB version 5 file."""

from __future__ import annotations

from collections.abc import Collection
from typing import BinaryIO

from qneig.io.containers import Members

# MATLAB's limit for one variable in this version, less room for the variable's header.
MAX_ARRAY_BYTES = 2**31 - 1024


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB 5.0")


def write(file: BinaryIO, members: Members) -> None:
    from scipy.io import savemat

    savemat(file, members, oned_as="column")


def read(file: BinaryIO, names: Collection[str]) -> Members:
    from scipy.io import loadmat

    found = loadmat(file, variable_names=list(names))
    return {name: value.item() if value.dtype.kind == "U" else value for name, value in found.items() if name in names}
