"""`gradients`: checks the arguments, and puts the parts of `qneig.adjoint` together."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.adjoint.equations import AdjointEquations
from qneig.adjoint.sampling import sampled
from qneig.adjoint.span import Derivatives, within_span
from qneig.api.eigenpairs import _LEFT_BY, solve_on
from qneig.arguments import TooManyPairsError, warn
from qneig.backend.serial import Backend
from qneig.eigen.answer import LARGE_ENTRY
from qneig.eigen.carryover import Carryover
from qneig.linalg import machine
from qneig.linalg.intake import as_square, is_complex, is_matrix_free, make_pencil, stored
from qneig.linalg.operators import Stored
from qneig.linalg.scalars import EPS, Array, adjoint, hermitian_part, is_single
from qneig.linalg.team import Team, quiet_blas
from qneig.precond.choice import Chooser
from qneig.precond.context import Context
from qneig.precond.table import names
from qneig.results import ConvergenceError, EigenResult

# The solver's vectors are normalised far better than this, and those of another mass matrix are not.
_NORM_TOLERANCE = 1e-4

# A residual that is computed again may exceed the result's by this many roundings of its terms.
_ROUNDINGS = 1000

# The tolerances of the search for the next eigenvalue. The first is enough unless that is very near.
_SEARCH_TOLERANCES = 1e-4, 1e-10

# The search needs another seed than the solve had. One random vector leads to only one vector of each eigenvalue.
_SEARCH_SEED = 2**61 - 1

# The shift of an approximate P0 for buckling, as a multiple of the lowest θ.
_BUCKLING_SHIFT = 2.0


def gradients(
    A: Any, result: EigenResult, M: Any = None, eigenvalues: Any = None, eigenvectors: Any = None
) -> tuple[Any, Any]:
    """Find the derivatives of a real loss by the entries of A and M, from its derivatives by a result's eigenpairs.

    Symmetric changes dA and dM change the loss by ``(to_A * dA).sum() + (to_M * dM).sum()``. For complex numbers, a
    derivative is that by the real part plus i times that by the imaginary part, as in PyTorch.

    There is a warning if the loss tells the pairs of a repeated eigenvalue apart, or if the result has only some of
    them. The derivatives are then finite, but the true ones may not exist.

    Parameters
    ----------
    A : sparse matrix or array, or ndarray
        The matrix that was solved. For a result of `buckling`, K.
    result : EigenResult
        Its converged eigenpairs.
    M : same kinds as A, optional
        The mass matrix that was solved. For a result of `buckling`, G.
    eigenvalues : array of shape (k,), optional
        The derivatives of the loss by the eigenvalues. By default zero.
    eigenvectors : array of shape (n, k), optional
        Its derivatives by the entries of the eigenvectors. By default zero. Each nonzero column costs a linear solve.

    Returns
    -------
    to_A, to_M : scipy.sparse.csr_array or ndarray
        Symmetric or Hermitian. A sparse matrix gets an entry for each that it stores, zeros included, and an ndarray
        gets them all. `to_M` is None without an M.

    Raises
    ------
    ValueError
        For bad input. That includes the result of other matrices, and one under constraints that are no eigenvectors.
    ConvergenceError
        If the equations for the eigenvectors do not converge.

    Examples
    --------
    >>> import numpy as np, qneig
    >>> A = np.array([[2.0, -1.0], [-1.0, 2.0]])
    >>> qneig.gradients(A, qneig.newton_grassmann(A), eigenvalues=[1.0])[0].round(12)
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """
    loss = _derivatives(result, eigenvalues, eigenvectors)
    with Team(min(result.stats.threads, machine.cores())) as team, quiet_blas():
        patterns = [_pattern(B, name, len(loss.U)) for B, name in ((A, "A"), (M, "M"))[: 1 + (M is not None)]]
        matrices = [stored(team, B, name) for B, name in zip(patterns, "AM")]
        _check_fit(result, *matrices)
        problem = _Solved(result, *matrices)
        loss = problem.as_leftmost(loss)
        S, T, told_apart = within_span(loss)
        cut = problem.cut_off(loss)
        _warn_of_repeats(result.eigenvalues[told_apart], result.eigenvalues[cut])
        X = problem.out_of_span(loss, loss.vectors_used & ~cut)
        by_A, by_M = loss.U @ S, loss.U @ -T
        if X is not None:
            by_A, by_M = by_A + X, by_M - X * loss.theta
        found = [
            sampled(team, pattern, W, loss.U) if sp.issparse(given) else _whole(pattern, W, loss.U)
            for given, pattern, W in zip((A, M), patterns, problem.as_given(by_A, by_M))
        ]
    return found[0], None if M is None else found[1]


def _derivatives(result: Any, by_values: Any, by_vectors: Any) -> Derivatives:
    if not isinstance(result, EigenResult):
        raise ValueError(f"result must be an EigenResult, not {type(result).__name__}: call gradients(A, result, M)")
    if not result.converged:
        raise ValueError("gradients needs eigenpairs that have converged")
    if by_values is None and by_vectors is None:
        raise ValueError("there is no loss: pass its derivatives as eigenvalues=, as eigenvectors=, or as both")
    values, U = result.eigenvalues, result.eigenvectors
    by_values = _like(values, np.zeros(len(values)) if by_values is None else by_values, "eigenvalues")
    by_vectors = None if by_vectors is None else _like(U, by_vectors, "eigenvectors")
    single = any(each is not None and is_single(each) for each in (by_values, by_vectors))
    eps = float(np.finfo(np.float32 if single else np.float64).eps)
    by_vectors = None if by_vectors is None else _through_phases(U, by_vectors.astype(U.dtype))
    bounds = np.zeros(len(values)) if result.error_bounds is None else result.error_bounds
    return Derivatives(values, U, bounds, by_values.astype(float), by_vectors, eps)


def _like(values: Array, derivatives: Any, name: str) -> Array:
    given, kind = np.asarray(derivatives), "numbers" if is_complex(values) else "real numbers"
    if given.shape != values.shape or given.dtype.kind not in "biuf" + values.dtype.kind:
        raise ValueError(
            f"{name} must hold the derivatives of the loss by the result's {name}: {kind} in the shape {values.shape}, "
            f"not {given.dtype} in the shape {given.shape}"
        )
    if not np.isfinite(given).all():
        raise ValueError(f"the derivatives by the {name} hold NaN or infinity")
    return given


def _through_phases(U: Array, by_U: Array) -> Array:
    """The solver turns each complex vector so that its first large entry is real. This allows for that, in place."""
    for u, by_u in zip(U.T, by_U.T) if is_complex(U) else ():
        first = np.argmax(np.abs(u) >= LARGE_ENTRY * np.abs(u).max())
        by_u[first] -= 1j * np.vdot(u, by_u).imag / u[first].conj()
    return by_U


def _pattern(B: Any, name: str, rows: int) -> sp.csr_array:
    if is_matrix_free(B):
        raise ValueError(f"gradients are by the entries of {name}, which is matrix-free: pass a sparse matrix")
    B = as_square(B, name)
    if B.shape[0] != rows:
        raise ValueError(f"{name} has {B.shape[0]:,} rows, but the result's eigenvectors have {rows:,}")
    if not B.has_canonical_format:
        (B := B.astype(np.result_type(B.dtype, np.float32))).sum_duplicates()
    return B


def _whole(pattern: sp.csr_array, W: Array, U: Array) -> Array:
    product = hermitian_part(W @ adjoint(U))
    return product if is_complex(pattern) else np.ascontiguousarray(product.real)


def _check_fit(result: EigenResult, A: Stored, M: Stored | None = None) -> None:
    """Raise ValueError unless the pairs are those of these matrices. One combination of the vectors stands for all."""
    values, U = result.eigenvalues, result.eigenvectors
    weights = np.random.default_rng(0).uniform(1, 2, len(values))
    x, y, Ax, Mx, My = np.empty((5, len(U), 1), np.result_type(U, A.dtype, M.dtype if M else float))
    x[:, 0], y[:, 0] = Mx[:, 0], My[:, 0] = U @ weights, U @ (weights * values)
    size = A.apply_and_size(x, Ax, active := np.ones(1, bool))[0] + (M.apply_and_size(y, My, active)[0] if M else 0.0)
    if M:
        M.apply(x, Mx)
    normalised = np.vdot(x, Ax if result.which == "buckling" else Mx).real
    fits = np.linalg.norm(Ax - My) <= 2 * weights @ result.residuals + _ROUNDINGS * EPS * size
    if not (fits and abs(normalised - weights @ weights) <= _NORM_TOLERANCE * weights @ weights):
        raise ValueError(
            "the result does not hold eigenpairs of these matrices. Pass the A and M that were solved, unchanged. "
            "Pairs that were found under constraints have gradients only if the constraints are eigenvectors"
        )


def _warn_of_repeats(told_apart: Array, cut: Array) -> None:
    if len(told_apart):
        warn(
            f"the eigenvalue {told_apart[0]:.8g} is repeated, within its error bounds, and the loss tells its pairs "
            "apart. It is not smooth there, or its first derivatives do not determine its gradient. Use a loss that "
            "treats those pairs alike, such as a sum over them"
        )
    if len(cut):
        warn(
            f"k cuts through a cluster: the eigenvalue {cut[0]:.8g} is repeated, within its error bounds, and the "
            "result has only some of its pairs. A loss of those is not smooth, and this gradient leaves out most "
            "of the change in their vectors. Ask for more pairs"
        )


class _Solved:
    """A result with its checked matrices, and with what its solve has left. Its pencil is that of `eigen.mirror`."""

    def __init__(self, result: EigenResult, A: Stored, M: Stored | None = None) -> None:
        self.result, self.A, self.M, self.team = result, A, M, A.team
        self.buckling, self.negated = result.which == "buckling", result.which in ("largest", "buckling")
        self.leftmost = result.sigma is None and result.interval is None
        left = _LEFT_BY.get(result)
        # A kind of P0 that the user named is kept. The choices of "auto" are in the carryover.
        named = left and not left.plans and result.stats.precond in names() and result.stats.method != "lapack"
        self.precond, self.carryover = result.stats.precond if named else "auto", (left or Carryover()).lightened()

    def as_leftmost(self, loss: Derivatives) -> Derivatives:
        """The same loss, of the θ in place of the user's eigenvalues."""
        if not self.buckling:
            return replace(loss, theta=-loss.theta, by_theta=-loss.by_theta) if self.negated else loss
        squares = loss.theta**2
        return replace(loss, theta=-1 / loss.theta, bounds=loss.bounds / squares, by_theta=loss.by_theta * squares)

    def as_given(self, by_A: Array, by_M: Array) -> tuple[Array, Array]:
        """The derivatives by the user's two matrices, from those by the pencil's."""
        return (by_M, -by_A) if self.buckling else (-by_A if self.negated else by_A, by_M)

    @cached_property
    def _matrices(self) -> tuple[sp.csr_array, sp.csr_array | None]:
        given: list[Any] = [B and B.matrix.to_scipy() for B in (self.A, self.M)]
        A, M = given[::-1] if self.buckling else given
        return -A if self.negated else A, M

    def cut_off(self, loss: Derivatives) -> Array:
        """Marks the pairs that the loss depends on, and whose eigenvalue also has a pair that the result lacks."""
        result, theta, cut = self.result, loss.theta, np.zeros(len(loss.theta), bool)
        if result.interval or self.carryover.ends_at_a_gap:
            return cut
        # Only the pairs that were the last to be chosen can have a copy that was not.
        order = theta if result.sigma is None else np.abs(result.eigenvalues - result.sigma)
        bounds = loss.bounds if result.sigma is None else result.error_bounds
        for last in np.flatnonzero(order + bounds >= (order - bounds).max()).tolist():
            copies = loss.repeated[last] & loss.used
            if last == loss.repeated[last].argmax() and copies.any() and self._has_another(loss, last):
                cut |= copies
        return cut

    def _has_another(self, loss: Derivatives, last: int) -> bool:
        """Search for the next eigenvalue, with the result's vectors as constraints."""
        value, bound = loss.theta[last], loss.bounds[last]
        for tol in _SEARCH_TOLERANCES:
            try:
                found = solve_on(
                    Backend(self.team), *self._matrices, constraints=loss.U, sigma=None if self.leftmost else value,
                    tol=tol, precond=self.precond, seed=_SEARCH_SEED, threads=self.team.threads,
                    carryover=self.carryover.lightened(),
                )  # fmt: skip
            except TooManyPairsError:  # The result has every finite eigenvalue.
                return False
            except ConvergenceError:
                warn("a search for the next eigenvalue did not converge, so k may cut through a cluster unnoticed")
                return False
            assert found.error_bounds is not None
            gap, reach = found.eigenvalues[0] - value, bound + found.error_bounds[0]
            if self.leftmost and gap < -reach:  # The result was itself found under constraints.
                self.leftmost = False
                return self._has_another(loss, last)
            if abs(gap) > reach:
                return False
        return True

    def out_of_span(self, loss: Derivatives, wanted: Array) -> Array | None:
        """The X of `qneig.adjoint`, in its `wanted` columns. None if there are none."""
        if loss.by_U is None or not wanted.any():
            return None
        pencil, transform = make_pencil(self.team, *self._matrices, is_complex(loss.U))
        theta, root = loss.theta / transform.value_unit, transform.mass_unit**0.5
        self.carryover.fit_to(pencil, transform)
        context = Context(pencil, structure=self.carryover.structure)
        if self.buckling and self.leftmost:
            context.first_shift = _BUCKLING_SHIFT * theta.min()
        B, diagonal = transform.inward(loss.by_U) / -transform.unit, context.A.summary.diagonal
        B[context.empty_rows(diagonal)] = 0
        B[np.sign(diagonal) != np.sign(transform.inward(self._matrices[0].diagonal()).real)] *= -1  # Fixed unknowns.
        U, bound = transform.inward(loss.U) * root, loss.bounds.max() / transform.value_unit
        equations = AdjointEquations(Chooser(context, self.precond), theta, U, bound, int(wanted.sum()))
        X, earlier = np.zeros_like(B), next(iter(self.carryover.plans.values()), None)
        # Buckling loads of both signs are at the two ends of this pencil's spectrum.
        for run in (theta < 0, theta > 0) if self.buckling else (np.ones(len(theta), bool),):
            columns = np.flatnonzero(run & wanted)
            if len(columns := columns[np.argsort(theta[columns])]):
                problem = theta[columns], B[:, columns]
                solved = equations.at_the_left_end(*problem, earlier) if self.leftmost else None
                X[:, columns] = equations.amid(theta[run], *problem) if solved is None else solved
        return transform.outward(X)
