"""Read a matrix from a file."""

import os

import scipy.io
import scipy.sparse as sp


def read_matrix(file: str | os.PathLike[str]) -> sp.csr_array:
    """Read a Matrix Market or .npz file."""
    with open(file, "rb") as stream:
        zipped = stream.read(2) == b"PK"
    return sp.csr_array(sp.load_npz(file) if zipped else scipy.io.mmread(file))
