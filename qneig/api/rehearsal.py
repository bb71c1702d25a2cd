"""Small solves that between them call the kernels that real ones do, and so fill the cache."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from qneig.api.eigenpairs import newton_grassmann
from qneig.api.factorize import factorize
from qneig.api.gradients import gradients
from qneig.api.linear import pcg
from qneig.api.nonlinear import inexact_newton
from qneig.api.preconditioners import IncompleteCholesky
from qneig.api.sweep import Sweep
from qneig.factor.symbolic import share_subtrees
from qneig.gallery import bratu, laplacian
from qneig.gallery.structures import elasticity
from qneig.jit.clock import Stopwatch
from qneig.linalg.sparse import INDEX
from qneig.precond.table import INCOMPLETE, STRONGEST, names
from qneig.results import ConvergenceError

Solve = Callable[[], object]

# One k for each width of a block.
_COUNTS = 1, 3, 10

# Enough steps to reach every part of the outer loop.
_STEPS = 6


def _eigenpairs(k: int) -> Iterator[Solve]:
    solve = partial(newton_grassmann, k=k, max_outer=_STEPS, threads=1)
    A, solid = laplacian((41, 37)), elasticity(np.ones((8, 8, 8)))
    M, n = sp.eye_array(A.shape[0]) - A / 16, A.shape[0]
    modes = np.vander(np.linspace(0, 1, n), 3, increasing=True)
    for B in (A, solid):
        # A penalty is beyond the range of float32, so P0 is then in float64.
        held = B + sp.diags_array(1e20 * (np.arange(B.shape[0]) == 0))
        yield from (partial(solve, each, precond=name) for name in names() for each in (B, held))
    for options in ({"update": "bfgs"}, {"update": "sr1"}, {"method": "newton"}, {"constraints": np.ones(n)}):
        yield partial(solve, A, M=M, **options, precond=INCOMPLETE)
    for name in names():
        yield partial(solve, A, M=M, precond=name, certify=True)
        yield from (partial(solve, A, precond=name, near_null_space=modes[:, :m]) for m in (1, 2, 3))
    # These have long rows with no nodes, and eigenvalues of very different sizes.
    yield from (partial(solve, B, precond=STRONGEST) for B in (A @ A, sp.diags_array(np.logspace(0, 150, 50))))
    yield from (partial(solve, A, M=M, sigma=0.1, precond=name, max_outer=1) for name in (STRONGEST, INCOMPLETE))
    yield partial(solve, aslinearoperator(A), M=aslinearoperator(M))


def _products_alone(dtype: type) -> Iterator[Solve]:
    """A cube of thirteen dimensions has no small separators, and wide gaps at the ends of its spectrum."""
    flip, A = sp.csr_array([[0.0, 1.0], [1.0, 0.0]], dtype=dtype), sp.csr_array((1, 1))
    for weight in np.linspace(1, 2, 13):
        A = sp.kronsum(A, weight * flip, format="csr")
    for B, k in product((A, aslinearoperator(A)), _COUNTS):
        yield partial(_sequence, B, k)


def _sequence(A: object, k: int) -> None:
    sweep = Sweep(k, threads=1)
    for _ in range(3):
        sweep.solve(A)


def _complex() -> Iterator[Solve]:
    real = laplacian((41, 37))
    phases = sp.diags_array(np.exp(1e-3j * np.arange(real.shape[0])))
    A, M = phases @ real @ phases.conj(), sp.eye_array(real.shape[0]) - real / 16
    for k, name in product(_COUNTS, names()):
        yield partial(newton_grassmann, A, k, M=M, precond=name, certify=True, max_outer=_STEPS, threads=1)
    yield partial(newton_grassmann, A, 3, sigma=0.1, precond=STRONGEST, max_outer=1, threads=1)
    yield from _products_alone(complex)


def _pivoting() -> Iterator[Solve]:
    """A repeated constraint, and a target at which the diagonal is zero."""
    real = laplacian((41, 37))
    n, phases = real.shape[0], sp.diags_array(np.exp(1e-3j * np.arange(real.shape[0])))
    ties = sp.csr_array(np.outer([1, 0.3, 0.7], np.arange(n) < 3) * np.cos(np.arange(n)))
    M = sp.diags_array(1.0 * (np.arange(n + 3) < n))
    for A in (real, phases @ real @ phases.conj()):
        yield partial(newton_grassmann, sp.block_array([[A, ties.T], [ties, None]]), M=M, max_outer=1, threads=1)
        yield partial(newton_grassmann, A, sigma=real.diagonal()[0], precond=STRONGEST, max_outer=1, threads=1)


def _large_meshes() -> Iterator[Solve]:
    """Renumbering, nested dissection and a factor in float32 pay only at this size."""
    A = laplacian((33, 32, 31))
    order = np.random.default_rng(0).permutation(A.shape[0])
    for B in (A[order][:, order], elasticity(np.ones((18, 18, 18)))):
        yield from (partial(newton_grassmann, B, k, precond=STRONGEST, max_outer=1, threads=1) for k in _COUNTS)
    yield partial(share_subtrees, np.ones(1, INDEX), np.ones(1), 2, 1.0)  # Only a solve on several threads calls this.


def _systems() -> Iterator[Solve]:
    A, problem = laplacian((41, 37)), bratu((41, 37))
    yield lambda: factorize(A).solve(np.ones((A.shape[0], 40)))
    yield lambda: gradients(A, pairs := newton_grassmann(A, 6), eigenvectors=pairs.eigenvectors**2)
    yield partial(pcg, A, np.ones(A.shape[0]), M=IncompleteCholesky(A))
    for name in names():
        for update in ("bfgs", "sr1"):
            yield partial(inexact_newton, problem.F, problem.x0, problem.jac, precond=name, update=update)


# Each part shares few kernels with the one beside it, so parts can run side by side.
PARTS: dict[str, Callable[[], Iterator[Solve]]] = {
    "large meshes": _large_meshes,
    **{f"k = {k}": partial(_eigenpairs, k) for k in _COUNTS},
    "products alone": partial(_products_alone, float),
    "complex matrices": _complex,
    "saddle points": _pivoting,
    "linear and nonlinear systems": _systems,
}


def rehearse(part: str) -> float:
    """Run one of the `PARTS`. Returns the seconds that went into compiling."""
    watch = Stopwatch()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for solve in PARTS[part]():
            with contextlib.suppress(ConvergenceError):
                solve()
    return watch.compile_seconds
