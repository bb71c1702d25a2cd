"""`read_model`: a matrix and its mass matrix, read as the command line reads them."""

import os
import warnings
from dataclasses import dataclass, field
from typing import IO

import numpy as np
import scipy.sparse as sp

from qneig.io.formats.stored import Hints
from qneig.io.matrices import MatrixFile
from qneig.io.pencils import read_pencil


@dataclass(frozen=True, eq=False)
class Model:
    """The matrices of ``A u = λ M u``, with the same rows in the same order. `read_model` describes the attributes."""

    A: sp.csr_array
    M: sp.csr_array | None
    labels: tuple[str, ...] | None = field(repr=False)
    kept: np.ndarray | None = field(repr=False)


def read_model(
    path: str | os.PathLike[str] | IO[bytes],
    mass: str | os.PathLike[str] | IO[bytes] | None = None,
    *,
    var: str | None = None,
    mass_var: str | None = None,
    laplacian: bool | str = False,
    weights: str | int | None = None,
    drop_decoupled: bool = False,
    layout: str | None = None,
    index_base: int | None = None,
    mirror: bool | None = None,
    skip_lines: int | None = None,
    decimal: str | None = None,
    sum_edges: bool = False,
) -> Model:
    """Read a matrix and its mass matrix as the command line does, and align their rows by label.

    Parameters
    ----------
    path : path or binary stream
        The file of A.
    mass : path or binary stream, optional
        The file of M.
    mass_var : str, optional
        The name of M, in `mass` if that is given and else in `path`.
    drop_decoupled : bool
        Leave out the rows that have nothing off the diagonal in A and M.
    laplacian : bool, "normalized" or "random-walk"
        Take `path` as a graph with the weights W and the degrees D. True makes A = D − W, and "normalized"
        A = I − D^(−1/2) W D^(−1/2). "random-walk" makes A = D − W and M = D, whose eigenpairs are those of I − D⁻¹W.
    var, weights : optional
        As in `read_matrix`. They apply to A.
    layout, index_base, mirror, skip_lines, decimal, sum_edges : optional
        As in `read_matrix`. They apply to both matrices.

    Returns
    -------
    Model
        ``A`` and ``M`` are CSR arrays, and ``M`` is None if the problem has none. A row that one file lacks is zero
        in its matrix. ``labels`` has a string for each row of A, such as "12.3" for node 12 and degree of freedom 3,
        or is None if the files have none. ``kept`` marks the files' rows that remain, or is None if all do.

    Raises
    ------
    ValueError
        If a file is damaged, too large or can be read in two ways, or if the two matrices do not belong together.
    OSError
        If a file cannot be opened.

    Warns
    -----
    UserWarning
        For anything that had to be assumed.
    """
    hints = Hints(var, laplacian, layout, index_base, mirror, skip_lines, decimal, sum_edges, weights)
    file = MatrixFile(path)
    # A stream can be read only once, so a file that holds both matrices is opened once.
    shares_file = mass_var is not None if mass is None else mass == path
    mass_file = file if shares_file else None if mass is None else MatrixFile(mass)
    pencil = read_pencil(file, hints, mass_file, mass_var, drop_decoupled=drop_decoupled)
    for note in pencil.notes:
        warnings.warn(note, stacklevel=2)
    return Model(pencil.A, pencil.M, pencil.kept_labels, pencil.kept)
