"""The distributed pencil, made from the PETSc matrices that users pass. Those are checked, and never modified."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from qneig.distributed.slab import Slab, Split
from qneig.distributed.team import Layout
from qneig.linalg import intake
from qneig.linalg.operators import Operator, Stored, typical
from qneig.linalg.pencil import Names, Pencil, Transform
from qneig.linalg.sparse import Array, Csr
from qneig.linalg.summary import Summary

_STORED_TYPES = ("aij", "dense", "sell")


class DistributedMatrix(Stored):
    """A sparse matrix that is spread over the ranks. `matrix` is this rank's diagonal block, which `summary` was of.

    The discs are made those of whole rows, and the share of positive couplings that of all ranks.
    """

    def __init__(self, slab: Slab, summary: Summary) -> None:
        team, self.slab, self._split = slab.layout.team, slab, slab.split
        coupled = np.count_nonzero(summary.radius)
        positive, coupled = team.sum(np.array([summary.positive * coupled, coupled]))
        positive = max(positive / max(coupled, 1), 1e-300 * team.any(self._split.border.data > 0))
        summary = replace(summary, radius=summary.radius + self._split.foreign(), positive=float(positive))
        super().__init__(team, self._split.own, summary)
        sizes = np.abs(summary.diagonal)
        self.least_diagonal = min(team.min(sizes[sizes > 0]), team.max(sizes))

    @cached_property
    def _single(self) -> Split:
        return self._split.astype(np.float32)

    def global_rows(self) -> sp.csr_array:
        return self.slab.to_scipy()

    def _multiply(self, X: Array, Y: Array) -> None:
        (self._single if X.dtype == np.float32 else self._split).multiply(X, Y)

    @property
    def _whole_rows(self) -> Csr:
        return self.slab.matrix

    def _with_ghosts(self, X: Array) -> Array:
        return np.concatenate([X, self._split.halo.fetch(X)])


@dataclass(frozen=True, eq=False)
class DistributedPencil(Pencil):
    """`shifted` gives this rank's diagonal block of ``A − σM``, and `slab` its whole rows."""

    def slab(self, shift: float) -> Slab:
        assert isinstance(self.A, DistributedMatrix)
        A, layout = self.A.slab, self.A.slab.layout
        if shift == 0:
            return A
        mass = self.M.slab.to_scipy() if isinstance(self.M, DistributedMatrix) else on_diagonal(A, np.ones(layout.rows))
        return Slab.of(layout, A.to_scipy() - shift * mass)


def on_diagonal(like: Slab, values: Array) -> sp.csr_array:
    """This rank's rows of a diagonal matrix."""
    layout, steps = like.layout, np.arange(len(values) + 1)
    return sp.csr_array((values, layout.first + steps[:-1], steps), shape=(layout.rows, layout.size))


def check_matrix(A: Any, name: str, like: Any) -> None:
    """What one rank can tell: that A is a real, square, assembled Mat with the ranks and rows of `like`."""
    if not isinstance(A, PETSc.Mat):
        raise ValueError(f"{name} must be a PETSc Mat, as A is, not {type(A).__name__}")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ValueError("a PETSc Mat has to be real and in double precision: other problems are serial only")
    if not (A and A.isAssembled()):
        raise ValueError(f"{name} is not assembled: call its assemble()")
    (rows, size), (columns, width) = A.getSizes()
    if size != width or not size:
        raise ValueError(f"{name} is not square, or is empty: its shape is {(size, width)}")
    if size != like.getSize()[0]:
        raise ValueError(f"{name} has {size} rows, but A has {like.getSize()[0]}: their sizes must agree")
    if A.getComm() != like.getComm() or rows != columns or rows != like.getLocalSize()[0]:
        raise ValueError(f"the rows and columns of {name} must be spread over the ranks as the rows of A are")


def local_rows(layout: Layout, A: Any) -> Any:
    """This rank's rows as a CSR array with global column numbers, or as a LinearOperator if they are not stored."""
    if not any(kind in A.getType() for kind in _STORED_TYPES):
        return as_operator(layout, A.mult)
    if A.getType() not in ("seqaij", "mpiaij"):
        A = A.convert("aij", layout.team.own(PETSc.Mat()))
    indptr, indices, data = A.getValuesCSR()
    return sp.csr_array((data, indices, indptr), shape=(layout.rows, layout.size))


def as_operator(layout: Layout, action: Callable[[Any, Any], None]) -> LinearOperator:
    """``action(x, y)`` on PETSc vectors, as an operator on this rank's rows."""
    team = layout.team
    x, y = (team.own(PETSc.Vec().create(team.comm)) for _ in range(2))
    for vector in (x, y):
        vector.setSizes((layout.rows, layout.size))
        vector.setType("standard")

    def matvec(column: Array) -> Array:
        x.array[:] = column
        action(x, y)
        return y.array_r.copy()

    return LinearOperator((layout.rows, layout.rows), matvec, dtype=float)


def by_columns(operator: LinearOperator, factor: float, name: str = "") -> Callable[[Array], Array]:
    """The action on a block, times `factor`. With a `name`, the output has to be finite."""

    def apply(X: Array) -> Array:
        Y = np.stack([operator.matvec(x) for x in X.T], axis=1)
        if name and not np.isfinite(Y).all():
            raise ValueError(f"{name} returned NaN or infinity for a finite vector")
        return Y if factor == 1 else Y * factor

    return apply


def _border_is_symmetric(slab: Slab) -> bool:
    """Bit for bit, on this rank."""
    split, layout = slab.split, slab.layout
    lengths = np.zeros(layout.rows, np.int64)
    lengths[split.rim] = np.diff(split.border.indptr)
    arrays = (split.border.data, slab.ghosts[split.border.indices], np.append(0, np.cumsum(lengths)))
    border = sp.csr_array(arrays, shape=(layout.rows, layout.size))
    return not (border - Slab.of(layout, border).transpose(layout).to_scipy()).count_nonzero()


def _symmetrised(slab: Slab, name: str) -> Slab:
    """The mean of the matrix and its transpose, if they differ by no more than rounding."""
    layout, A, transpose = slab.layout, slab.to_scipy(), slab.transpose(slab.layout).to_scipy()
    mean, difference = sp.csr_array(A / 2 + transpose / 2), Slab.of(layout, sp.csr_array(A - transpose))
    sizes, largest = sp.coo_array(abs(A).maximum(abs(transpose))), np.zeros(layout.rows)
    np.maximum.at(largest, sizes.row, sizes.data)
    largest = intake.without_noise(
        largest, typical(layout.team, float(np.median(largest)) if len(largest) else 0.0), False
    )
    largest = np.append(largest, difference.split.halo.fetch(largest[:, None]))
    entries = sp.coo_array(difference.matrix.to_scipy())
    with layout.team.together():
        errors = np.abs(entries.data) / np.minimum(largest[entries.row], largest[entries.col])
        if errors.max(initial=0) > intake.ASYMMETRY[False]:
            row, j = entries.row[errors.argmax()], difference.numbers[entries.col[errors.argmax()]]
            i, A, transpose = layout.first + row, intake.as_named(A, name), intake.as_named(transpose, name)
            raise ValueError(
                f"{name} is not symmetric: {name}[{i},{j}] = {A[row, j]} but {name}[{j},{i}] = {transpose[row, j]}, "
                "counting from 0"
            )
    return Slab.of(layout, mean)


def _operator(layout: Layout, rows: Any, name: str, seed: int = 0) -> tuple[Operator, float]:
    team = layout.team
    if intake.is_matrix_free(rows):
        return intake.matrix_free(team, layout.rows, by_columns(rows, 1.0, name), name, seed)
    with team.together():
        intake.check_finite(rows, name, layout.first)
    slab = Slab.of(layout, rows)
    summary = Summary.of(team, slab.split.own)
    if team.any(not (_border_is_symmetric(slab) and summary.symmetric and summary.canonical)):
        slab = _symmetrised(slab, name)
        summary = Summary.of(team, slab.split.own)
    operator = DistributedMatrix(slab, summary)
    if team.any(not operator.summary.finite):
        raise ValueError(f"the sum of a row of {name} overflows: divide the matrix by a constant")
    unit = intake.nearest_unit(operator.typical_size)
    if unit != 1:
        summary = replace(summary, diagonal=summary.diagonal / unit, radius=summary.radius / unit)
        operator = DistributedMatrix(slab.with_data(slab.matrix.data / unit), summary)
    return operator, unit


def make_pencil(layout: Layout, A: Any, M: Any, names: Names, seed: int = 0) -> tuple[DistributedPencil, Transform]:
    """A and M are as `local_rows` returns them."""
    (stiffness, unit), (mass, mass_unit) = (
        (None, 1.0) if B is None else _operator(layout, B, name, seed) for B, name in zip((A, M), names)
    )
    assert stiffness is not None
    if (signs := intake.signs_of_fixed_rows(stiffness, mass)) is not None:
        stiffness, unit = _operator(layout, sp.csr_array(A.multiply(signs[:, None])), names.A)
    return DistributedPencil(stiffness, mass, layout.size, names=names), Transform(False, unit, mass_unit)


def to_petsc(layout: Layout, rows: sp.csr_array, block_size: int = 1) -> Any:
    """A Mat of these rows, which lasts as long as the team."""
    if layout.team.any(rows.nnz > np.iinfo(PETSc.IntType).max):
        raise ValueError("a rank has more entries than this PETSc can count: use more ranks")
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(float, copy=False))
    sizes = ((layout.rows, layout.size),) * 2
    return layout.team.own(PETSc.Mat().createAIJ(sizes, block_size, csr=csr, comm=layout.team.comm))


def symmetric_pc(layout: Layout, kind: str, matrix: Any) -> Any:
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc = layout.team.own(PETSc.PC().create(layout.team.comm))
    pc.setType(kind)
    pc.setOperators(matrix)
    return pc
