"""Checks the matrices that users pass, and turns them into a pencil. They are never modified."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.linalg import deadline, memory
from qneig.linalg.nodal import node_layout
from qneig.linalg.operators import Borrowed, MatrixFree, Operator, Rearranged, Stored, times, typical
from qneig.linalg.pencil import PLAIN, Names, Negated, Pencil, Transform
from qneig.linalg.scalars import scalar_type, squared
from qneig.linalg.sparse import INDEX, Array, Csr
from qneig.linalg.summary import BreadthFirst, Summary
from qneig.linalg.team import Team

# Assembly leaves A and Aᵀ a few hundred roundings apart. In float32 that is already a visible error, so allow less.
ASYMMETRY = {False: 1e-12, True: 1e-5}

# The same for xᵀAy against yᵀAx, relative to ‖x‖‖Ay‖/√n, with room for an operator that solves a system.
_OPERATOR_ASYMMETRY = 1e-6

# The relative error of a product is plain rounding below the first figure. Above the second it is no linear map at all.
_LEAST_NOISE, _MOST_NOISE = 1e-14, 1e-2

# A product is taken for a multiple of its vector if less than this share of it is new.
_PARALLEL = 1e-3

# With more than this share of nonzero entries, a sparse factor would be all but full.
_DENSE = 0.2

# Below this many rows the vectors stay in cache in any numbering.
_RENUMBER_FROM = 20_000

# A mesh numbered plane by plane has a mean |i − j| under n/30; one numbered at random has n/3.
SCATTERED = 0.05


def is_matrix_free(A: Any) -> bool:
    return not sp.issparse(A) and hasattr(A, "matvec")


def is_complex(A: Any) -> bool:
    return np.dtype(getattr(A, "dtype", None) or float).kind == "c"


def _is_dense(A: Any) -> bool:
    if not (isinstance(A, np.ndarray) and A.dtype.char in "fdFD"):
        return False
    sample = A[:: max(1, len(A) // 50)]
    return bool(np.count_nonzero(sample) > _DENSE * sample.size)


def as_square(A: Any, name: str, keep_dense: bool = False) -> Any:
    """A CSR array or a LinearOperator, of a numeric type and a square shape.

    With `keep_dense`, an array of floating-point numbers stays one unless most of its entries are zero.
    """
    if is_matrix_free(A):
        from scipy.sparse.linalg import aslinearoperator

        A = aslinearoperator(A)
    elif not sp.issparse(A):
        given, A = A, np.asarray(A)
        if A.dtype.kind not in "biufc" or (A.ndim != 2 and not isinstance(given, np.ndarray | list | tuple)):
            hint = "; qneig.read_matrix reads a file" if isinstance(given, str) or hasattr(given, "__fspath__") else ""
            hint = "; wrap a function in scipy.sparse.linalg.LinearOperator" if callable(given) else hint
            raise ValueError(
                f"{name} must be a sparse matrix, an array of numbers or a LinearOperator, "
                f"not {type(given).__name__}{hint}"
            )
        A = A.astype(np.float32) if A.dtype == np.float16 else A.astype(A.dtype.newbyteorder("="), copy=False)
    if len(A.shape) != 2 or A.shape[0] != A.shape[1]:
        hint = "; scipy.sparse.diags_array makes a matrix of a diagonal" if len(A.shape) == 1 else ""
        raise ValueError(f"{name} is not square: its shape is {tuple(map(int, A.shape))}{hint}")
    if not 0 < A.shape[0] < 2**31:
        raise ValueError(f"{name} has {A.shape[0]} rows; it needs at least one, and fewer than 2³¹")
    if is_matrix_free(A) or type(A) is sp.csr_array or (keep_dense and _is_dense(A)):
        return A
    if sp.issparse(A) and A.format == "coo" and A.dtype.kind in "iu":
        A = A.astype(np.float64)  # Duplicates are summed, which could overflow.
    return sp.csr_array(A)


def _cause_of_asymmetry(A: sp.csr_array, i: int, j: int) -> str:
    if sp.triu(A, 1).count_nonzero() == 0 or sp.tril(A, -1).count_nonzero() == 0:
        return ". It holds one triangle only: add the other"
    for row in (i, j):
        if A[[row]].count_nonzero() == 1 and A[row, row]:
            return f". Row {row} looks like a fixed unknown whose column was kept: remove such rows and their columns"
    return ""


def check_finite(rows: sp.csr_array, name: str, first_row: int = 0) -> None:
    if not np.isfinite(rows.data).all():
        p = np.argmin(np.isfinite(rows.data))
        i, kind = np.searchsorted(rows.indptr, p, "right") - 1, "NaN" if np.isnan(rows.data[p]) else "infinity"
        raise ValueError(f"{name} is not finite: {kind} at {name}[{first_row + i},{rows.indices[p]}], counting from 0")


def without_noise(largest: Array, usual: float, single: bool) -> Array:
    """The `largest` entry of each row, but the `usual` one for a row that holds nothing but rounding errors."""
    return np.where(largest < ASYMMETRY[single] / 10 * usual, usual, largest)


def as_named(A: Any, name: str) -> Any:
    """The matrix with the user's own signs."""
    return -A if isinstance(name, Negated) else A


def repaired(A: sp.csr_array, name: str) -> sp.csr_array:
    """A canonical and exactly symmetric copy, or the reason why there is none."""
    single = A.dtype in (np.float32, np.complex64)
    A = A.astype(np.complex128 if is_complex(A) else np.float64)
    A.sum_duplicates()
    check_finite(A, name)
    adjoint = sp.csr_array(A.conj().T)
    difference = sp.coo_array(A - adjoint)
    if difference.nnz:
        largest = abs(A).maximum(abs(adjoint)).max(axis=1).toarray().ravel()
        largest = without_noise(largest, float(np.median(largest[largest > 0])), single)
        errors = np.abs(difference.data) / np.minimum(largest[difference.row], largest[difference.col])
        if errors.max() > ASYMMETRY[single]:
            i, j, A = difference.row[errors.argmax()], difference.col[errors.argmax()], as_named(A, name)
            if i == j:
                entry = f"{name}[{i},{i}] = {A[i, i].item()}"
                raise ValueError(f"{name} is not Hermitian: the diagonal entry {entry} is not real")
            raise ValueError(
                f"{name} is not {'Hermitian (conjugate symmetric)' if is_complex(A) else 'symmetric'}: "
                f"{name}[{i},{j}] = {A[i, j].item()} but {name}[{j},{i}] = {A[j, i].item()}, counting from 0"
                + _cause_of_asymmetry(A, i, j)
            )
    return sp.csr_array(A / 2 + adjoint / 2) if difference.nnz else A


def check_structure(A: sp.csr_array, name: str) -> None:
    """The kernels check no bounds."""
    sound = A.indptr[0] == 0 and A.indptr[-1] <= len(A.indices) and not (A.indptr[1:] < A.indptr[:-1]).any()
    if not sound or (A.nnz and A.indices.view(f"u{A.indices.itemsize}").max() >= A.shape[0]):
        raise ValueError(f"{name} is not a valid sparse matrix: its indices are out of range")


def stored(team: Team, A: sp.csr_array, name: str) -> Stored:
    """A checked matrix, which shares the user's memory if it needs no repair."""
    check_structure(A, name)
    matrix = Csr.from_scipy(A)
    summary = Summary.of(team, matrix)
    if summary.canonical and summary.symmetric and summary.finite:
        operator = Stored(team, matrix, summary)
        operator.is_users = np.may_share_memory(matrix.data, A.data) and np.may_share_memory(matrix.indices, A.indices)
        return operator
    operator = Stored(team, Csr.from_scipy(repaired(A, name)))
    if not operator.summary.finite:
        raise ValueError(f"the sum of a row of {name} overflows: divide the matrix by a constant")
    return operator


def _takes_blocks(operator: Any) -> bool:
    """Without a matmat, SciPy before 1.18 passes columns of shape (n, 1), which many a matvec mistakes."""
    from scipy.sparse.linalg import LinearOperator

    parts = getattr(operator, "args", ())  # of a sum, a product or the like
    parts = parts if isinstance(parts, tuple) else ()
    return (
        type(operator)._matmat is not LinearOperator._matmat
        and getattr(operator, "_CustomLinearOperator__matmat_impl", True) is not None
        and all(_takes_blocks(part) for part in parts if isinstance(part, LinearOperator))
    )


def user_function(operator: Any, name: str, transform: Transform, unit: float = 1.0) -> Any:
    """The action of a user's LinearOperator in the pencil's transform, divided by `unit`, with its output checked."""
    takes_blocks, dtype = _takes_blocks(operator), complex if transform.is_complex else float

    def apply(X: Array) -> Array:
        X = transform.outward(X)
        if X.shape[1] == 1:  # The operator always gets a copy, which it may overwrite.
            Y = np.asarray(operator.matvec(X[:, 0].astype(dtype)))[:, None]
        elif takes_blocks:
            Y = np.asarray(operator @ X.astype(dtype))
        else:
            Y = np.stack([operator.matvec(x.astype(dtype)) for x in X.T], axis=1)
        if Y.shape != X.shape:
            raise ValueError(f"{name} returned the shape {Y.shape} for an input of shape {X.shape}")
        if not np.isfinite(Y).all():
            raise ValueError(f"{name} returned NaN or infinity for a finite vector")
        if np.iscomplexobj(Y) and not transform.is_complex:
            raise ValueError(f"{name} returned complex numbers for a real problem: give A a complex dtype")
        return transform.inward(Y if unit == 1 else Y / unit)

    return apply


def assembled(A: Any, name: str) -> Any:
    """The entries of an operator, from its products with the columns of the identity."""
    if not is_matrix_free(A):
        return A
    n, transform = A.shape[0], Transform(is_complex(A))
    product, columns = user_function(A, name, transform), range(0, n, 64)
    parts = []
    for first in columns:
        deadline.check()
        parts.append(sp.csc_array(transform.outward(product(transform.inward(np.eye(n, min(64, n - first), -first))))))
    A = sp.hstack(parts, format="csr")
    return sp.csr_array(A / 2 + A.conj().T / 2)


def nearest_unit(size: float) -> float:
    """The power of four nearest to `size`; 1 if that is near enough for products in float32."""
    exponent = round(math.log2(size) / 2) if size else 0
    return 4.0 ** max(-500, min(exponent, 500)) if abs(exponent) > 5 else 1.0


def _on_unit_vectors(team: Team, action: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same action, on columns that are scaled to a norm of about 1 as finite differences expect."""

    def apply(X: Array) -> Array:
        norms = np.exp2(np.frexp(np.sqrt(team.sum(squared(X.astype(scalar_type(np.float64, X))).sum(axis=0))))[1])
        return action(X / norms) * norms

    return apply


def matrix_free(
    team: Team, rows: int, action: Callable[[Array], Array], name: str, seed: int = 0
) -> tuple[MatrixFree, float]:
    """An operator that two products have found symmetric, and the unit that it has been divided by.

    They are the first two Lanczos steps from a random vector, and so need not be wasted. Only if they show more
    asymmetry than rounding explains, a third product tells whether that is noise.
    """

    def inner(x: Array, y: Array) -> Any:
        return team.sum(np.array([np.vdot(x, y)]))[0]

    random = np.random.default_rng([seed, team.rank])
    x = random.uniform(-0.5, 0.5, (rows, 1))
    x += np.copysign(0.5, x)  # No entry is small, so none hides a row's size.
    x /= (length := inner(x, x) ** 0.5)
    sizes = length * np.abs((Ax := action(x).copy())[:, 0])
    size = typical(team, float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0)
    unit, least = nearest_unit(size), min(team.min(sizes[sizes > 0]), team.max(sizes))
    del sizes
    Ax /= unit
    y = Ax - inner(x, Ax).real * x
    if not (continues := inner(y, y).real > _PARALLEL**2 * inner(Ax, Ax).real):
        y = random.uniform(-0.5, 0.5, (rows, 1))
    y /= inner(y, y).real ** 0.5
    Ay = action(y) / unit
    forward, backward, scale = inner(x, Ay), inner(Ax, y), (inner(Ax, Ax) + inner(Ay, Ay)).real ** 0.5
    noise, probed = 0.0, abs(forward - backward) > _LEAST_NOISE * scale
    if probed:
        error = action(0.7 * x + 0.6 * y) / unit - 0.7 * Ax - 0.6 * Ay
        noise = float(inner(error, error).real ** 0.5 / scale)
    if noise > _MOST_NOISE:
        raise ValueError(f"{name} is not linear: {name}(x + y) differs from {name}x + {name}y by {noise:.0%}")
    if abs(forward - backward) > max(_OPERATOR_ASYMMETRY / length, 5 * noise) * scale:
        raise ValueError(
            f"{name} is not symmetric: for a random x and another y, xᴴ{name}y = {as_named(forward, name) * unit:.9g} "
            f"but yᴴ{name}x = {as_named(np.conj(backward), name) * unit:.9g}"
        )
    product = _on_unit_vectors(team, action) if (noisy := noise > _LEAST_NOISE) else action
    operator = MatrixFree(team, rows, product if unit == 1 else lambda X: product(X) / unit, least / unit)
    operator.products, operator.typical_size, operator.noise = 2 + int(probed), size / unit, noise * noisy
    operator.dtype, operator.opening = Ax.dtype, [x, Ax, Ay][: 2 + int(continues)]
    return operator, unit


def _operator(team: Team, A: Any, name: str, transform: Transform, seed: int = 0) -> tuple[Operator, float]:
    """The checked operator, and its unit. A stored one has yet to be divided by that."""
    if is_matrix_free(A):
        return matrix_free(team, A.shape[0], user_function(A, name, transform), name, seed)
    operator = stored(team, A, name)
    return operator, nearest_unit(operator.typical_size)


def signs_of_fixed_rows(A: Operator, M: Operator | None) -> Array | None:
    """−1 for each row with no mass and only a negative diagonal entry, and 1 for the others. None without such rows.

    Some programs keep a fixed unknown in that way. It is zero in every eigenvector, so the row's sign may be changed.
    """
    if M is None or not (discs := A.discs()) or not A.team.any(fixed := (discs[0] < 0) & (discs[1] == 0)):
        return None
    mass = M.discs() or times(M, fixed[:, None] * np.exp(np.cos(np.arange(A.rows)))[:, None]).T
    fixed &= mass[0] == 0
    return np.where(fixed, -1.0, 1.0) if A.team.any(fixed) else None


def _local_order(A: Stored) -> Array | None:
    """An order that keeps the unknowns of a node together and neighbours near. None if the rows have such an order."""
    (size, by_component), n = node_layout(A.matrix), A.rows
    scattered = n >= _RENUMBER_FROM and A.summary.distance > SCATTERED * n
    if not (by_component or (scattered and A.breadth_first.front < A.summary.distance / 2)):
        return None
    rows, visited = np.arange(n, dtype=INDEX), A.breadth_first.order
    if by_component:
        return rows.reshape(size, -1).T[visited[visited < n // size]].ravel()
    return rows.reshape(-1, size)[visited[visited % size == 0] // size].ravel()


def _rearranged(operator: Operator, unit: float, order: Array | None, borrows: bool, searched: bool) -> Operator:
    """A stored operator divided by its unit and renumbered, in one copy. `searched`: its own search gave the order."""
    if not isinstance(operator, Stored) or (unit == 1 and order is None):
        return operator
    team, matrix, rows = operator.team, operator.matrix, slice(None) if order is None else order
    summary = operator.summary
    summary = replace(summary, diagonal=summary.diagonal[rows] / unit, radius=summary.radius[rows] / unit)
    search = BreadthFirst(np.arange(operator.rows, dtype=INDEX), operator.breadth_first.front) if searched else None
    if borrows:
        return Borrowed(team, matrix, summary, search, order, 1 / unit)
    made = Rearranged(team, matrix, summary, search, order, 1 / unit)
    own = made.matrix
    return made if operator.is_users else Stored(team, own, summary, search)


def make_pencil(
    team: Team, A: Any, M: Any = None, complex_vectors: bool = False, names: Names = PLAIN, seed: int = 0
) -> tuple[Pencil, Transform]:
    A, M = as_square(A, names.A), None if M is None else as_square(M, names.M)
    if M is not None and M.shape != A.shape:
        raise ValueError(f"{names.mass} has {M.shape[0]} rows, but {names.A} has {A.shape[0]}: their sizes must agree")
    transform = Transform(complex_vectors or is_complex(A) or is_complex(M))
    stiffness, unit = _operator(team, A, names.A, transform, seed)
    mass, mass_unit = (None, 1.0) if M is None else _operator(team, M, names.M, transform)
    if isinstance(mass, MatrixFree):
        mass.opening.clear()
    if (signs := signs_of_fixed_rows(stiffness, mass)) is not None:
        stiffness, unit = _operator(team, sp.csr_array(A.multiply(signs[:, None])), names.A, transform)
    if not 1e-300 < unit / mass_unit < 1e300:
        raise ValueError("the eigenvalues are beyond the range of floating point: change the units of A or M")
    order = _local_order(stiffness) if isinstance(stiffness, Stored) and not isinstance(mass, MatrixFree) else None
    borrows = memory.is_short_of(sum(12 * B.entries for B in (stiffness, mass) if isinstance(B, Stored)))
    stiffness = _rearranged(stiffness, unit, order, borrows, searched=order is not None)
    mass = mass and _rearranged(mass, mass_unit, order, borrows, searched=False)
    transform = Transform(transform.is_complex, unit, mass_unit, order)
    return Pencil(stiffness, mass, stiffness.rows, transform.is_complex, names), transform
