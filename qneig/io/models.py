"""Read A and M of A u = λ M u, and make their rows correspond: for `read_model`, and for the command line."""

import os
import warnings
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import IO

import numpy as np
import scipy.sparse as sp

from qneig.display.text import count
from qneig.io.formats.assembly import from_entries, sides
from qneig.io.formats.graphs import degree_matrix
from qneig.io.formats.stored import RANDOM_WALK, Hints, Stored, quoted
from qneig.io.matrices import MatrixFile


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


@dataclass(frozen=True)
class Pencil:
    """A and M with the same rows in the same order, what the files call those rows, and what had to be assumed.

    If rows were left out of A and M, `kept` marks those of the files that remain. `labels` has them all.
    """

    A: sp.csr_array
    M: sp.csr_array | None
    labels: list[str] | None
    format: str
    notes: list[str]
    kept: np.ndarray | None = None

    @property
    def kept_labels(self) -> tuple[str, ...] | None:
        """The labels of the rows that A and M have."""
        if self.labels is None:
            return None
        return tuple(self.labels if self.kept is None else compress(self.labels, self.kept))


def read_pencil(
    file: MatrixFile,
    hints: Hints,
    mass_file: MatrixFile | None,
    mass_var: str | None = None,
    drop_decoupled: bool = False,
) -> Pencil:
    """Read A, and M unless `mass_file` is None. The hints apply to both, except those that make A a graph."""
    is_walk = hints.laplacian == RANDOM_WALK
    if is_walk and mass_file is not None:
        hint = hints.flag("laplacian", RANDOM_WALK)
        raise ValueError(f"with {hint} the degrees are the mass matrix, so give no other")
    A = _read(file, hints)
    if mass_file is None:
        pencil = Pencil(A.matrix, degree_matrix(A.matrix) if is_walk else None, A.labels, A.format, A.notes)
    else:
        pencil = _with_mass(A, mass_file, hints.for_mass(mass_var))
    return _without_decoupled_rows(pencil, hints) if drop_decoupled else pencil


def _with_mass(A: Stored, mass_file: MatrixFile, mass_hints: Hints) -> Pencil:
    M = _read(mass_file, mass_hints)
    if A.labels and M.labels:
        return _aligned(A, M, A.labels, M.labels)
    if M.index_base is not None and M.matrix.shape[0] < A.matrix.shape[0]:
        M = _enlarged(M, A, mass_file, mass_hints)
    check_same_shape(A.matrix.shape, M.matrix.shape)
    notes = A.notes + M.notes
    if A.labels or M.labels:
        notes.append("only one of the two matrices labels its rows, so the other was taken to have the same order")
    return Pencil(A.matrix, M.matrix, A.labels or M.labels, A.format, notes)


def _read(file: MatrixFile, hints: Hints) -> Stored:
    """A triangle is a matrix like any other to `read_matrix`, but as A or M it lacks its mirror image."""
    stored = file.read(hints)
    if hints.mirror is not None or len(set(stored.matrix.shape)) > 1 or sum(sides(stored.matrix)) != 1:
        return stored
    advice = f"{hints.flag('mirror')} fills in the other"
    return stored.with_notes([f"{file.name}: the file holds one triangle, but is not marked symmetric ({advice})"])


def check_same_shape(shape: tuple[int, int], mass_shape: tuple[int, int]) -> None:
    if shape != mass_shape:
        raise ValueError(
            "the matrix is {:,} × {:,}, but the mass matrix is {:,} × {:,}. ".format(*shape, *mass_shape)
            + "Export both from the same model, with the same unknowns fixed."
        )


def _without_decoupled_rows(pencil: Pencil, hints: Hints) -> Pencil:
    """Keep the rows that have an entry off the diagonal in A or in M."""
    A, M = pencil.A, pencil.M
    if A.shape[0] != A.shape[1]:
        return pencil  # The solver says what is wrong with it.
    kept = np.zeros(A.shape[0], bool)
    for matrix in (A,) if M is None else (A, M):
        rows, columns = matrix.nonzero()
        kept[rows[rows != columns]] = kept[columns[rows != columns]] = True
    if not kept.any():
        hint = hints.flag("drop_decoupled")
        raise ValueError(f"every row is decoupled, so nothing would remain to solve. Leave out {hint}.")
    if kept.all():
        return pencil
    dropped = int(np.count_nonzero(~kept))
    note = f"left out {count(dropped, 'decoupled row')} of {len(kept):,}. The eigenvectors are zero there."
    A, M = A[kept][:, kept], None if M is None else M[kept][:, kept]
    return replace(pencil, A=A, M=M, kept=kept, notes=[*pencil.notes, note])


def _enlarged(M: Stored, A: Stored, mass_file: MatrixFile, hints: Hints) -> Stored:
    """Give A's size to triplets, which cannot show rows with no mass at the start or the end."""
    if hints.index_base is None and M.index_base == 1:
        if A.index_base is None:
            raise ValueError(
                f"{mass_file.name}: the entries span {M.matrix.shape[0]:,} of the {A.matrix.shape[0]:,} rows, so they "
                f"may count from 0 ({hints.flag('index_base', 0)}) or from 1 ({hints.flag('index_base', 1)})"
            )
        if A.index_base == 0:
            M = mass_file.read(replace(hints, index_base=0))
    missing = A.matrix.shape[0] - M.matrix.shape[0]
    notes = [f"{mass_file.name}: the last {missing:,} rows have no entries, and so no mass"] if missing else []
    return replace(M, matrix=_placed(M, np.arange(M.matrix.shape[0]), A.matrix.shape), notes=M.notes + notes)


def _placed(stored: Stored, places: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    """The matrix with its row and column i moved to ``places[i]``."""
    entries = stored.matrix.tocoo()
    return from_entries(places[entries.row], places[entries.col], entries.data, shape)


def _aligned(A: Stored, M: Stored, labels: list[str], mass_labels: list[str]) -> Pencil:
    """Match rows by their labels. Those that only M has go last."""
    notes = A.notes + M.notes
    if labels == mass_labels:
        return Pencil(A.matrix, M.matrix, labels, A.format, notes)
    if len(set(labels)) < len(labels) or len(set(mass_labels)) < len(mass_labels):
        raise ValueError(
            "the two matrices list different rows, which cannot be matched because some share a label. "
            "Export both in one run."
        )
    places = {label: place for place, label in enumerate(labels)}
    mass_places = np.array([places.setdefault(label, len(places)) for label in mass_labels])
    extra, massless = len(places) - len(labels), len(places) - len(mass_labels)
    if extra == len(mass_labels):
        raise ValueError(
            f"the two matrices have no row in common: one starts at {quoted(labels[0])}, "
            f"the mass matrix at {quoted(mass_labels[0])}. Are they from the same model?"
        )
    if extra:
        notes.append(f"{extra:,} rows have mass but no stiffness, the first being {quoted(list(places)[-extra])}")
    if massless:
        notes.append(f"{massless:,} of the {len(places):,} rows have no mass")
    shape = len(places), len(places)
    stiffness = _placed(A, np.arange(len(labels)), shape) if extra else A.matrix
    return Pencil(stiffness, _placed(M, mass_places, shape), list(places), A.format, notes)
