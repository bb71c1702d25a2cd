"""One timed solve, by qneig or by what a user would run instead. Set-up is on the clock.

    python solve.py MATRIX.npz SOLVER K HINT     prints one JSON line

A solve counts only if each pair has ‖Au − θu‖ ≤ 1e-8 |θ| + 100 ε ‖A‖₁. LOBPCG is given the smallest eigenvalue as
HINT, because its tolerance is absolute.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

TOL = 1e-8

Matrix = sp.csr_array
Pairs = tuple[np.ndarray, np.ndarray]


def norm1(A: Matrix) -> float:
    return abs(A).sum(axis=0).max()


def allowed(A: Matrix, values: Any) -> Any:
    return TOL * np.abs(values) + 100 * np.finfo(float).eps * norm1(A)


def shift_invert(A: Matrix, k: int, solve: Callable[..., Any]) -> Pairs:
    inverse = sla.LinearOperator(A.shape, matvec=solve, dtype=float)
    return sla.eigsh(A, k, sigma=0, OPinv=inverse, tol=TOL / 10, v0=start(A, 1)[:, 0], ncv=max(2 * k + 1, 10))


def start(A: Matrix, k: int) -> np.ndarray:
    return np.random.default_rng(1).standard_normal((A.shape[0], k))


def amg(A: Matrix) -> sla.LinearOperator:
    import pyamg

    return pyamg.smoothed_aggregation_solver(sp.csr_matrix(A), max_coarse=500).aspreconditioner()


def eigsh_superlu(A: Matrix, k: int, hint: float) -> Pairs:
    return sla.eigsh(A.tocsc(), k, sigma=0, tol=TOL / 10)


def eigsh_cholmod(A: Matrix, k: int, hint: float) -> Pairs:
    from sksparse.cholmod import cholesky

    return shift_invert(A, k, cholesky(sp.csc_matrix(A)))


def eigsh_pardiso(A: Matrix, k: int, hint: float) -> Pairs:
    import pypardiso

    solver, upper = pypardiso.PyPardisoSolver(mtype=2), sp.triu(sp.csr_matrix(A), format="csr")
    solver.factorize(upper)
    solver.set_phase(33)
    return shift_invert(A, k, lambda b: solver._call_pardiso(upper, np.asfortranarray(b)))


def lobpcg_amg(A: Matrix, k: int, hint: float) -> Pairs:
    return sla.lobpcg(A, start(A, k), M=amg(A), largest=False, tol=allowed(A, hint), maxiter=3000)


def primme_with(A: Matrix, k: int, preconditioner: Any, method: str) -> Pairs:
    import primme

    floor = allowed(A, 0.0)
    return primme.eigsh(
        sp.csr_matrix(A),
        k,
        which="SA",
        OPinv=preconditioner,
        method=method,
        convtest=lambda value, vector, residual: residual <= 0.9 * (TOL * abs(value) + floor),
    )


def primme_amg(A: Matrix, k: int, hint: float) -> Pairs:
    return primme_with(A, k, amg(A), "PRIMME_DEFAULT_MIN_MATVECS")


def primme_ic(A: Matrix, k: int, hint: float) -> Pairs:
    import ilupp

    factor = ilupp.IChol0Preconditioner(sp.csr_matrix(A))
    inverse = sla.LinearOperator(A.shape, matvec=lambda r: factor @ r.ravel().copy(), dtype=float)
    return primme_with(A, k, inverse, "PRIMME_DEFAULT_MIN_TIME")


def primme_jacobi(A: Matrix, k: int, hint: float) -> Pairs:
    return primme_with(A, k, sp.diags(1 / A.diagonal()).tocsr(), "PRIMME_DEFAULT_MIN_TIME")


def qneig(A: Matrix, k: int, hint: float) -> Pairs:
    import qneig

    result = qneig.newton_grassmann(A, k=k)
    return result.eigenvalues, result.eigenvectors


SOLVERS = {
    f.__name__: f
    for f in (eigsh_superlu, eigsh_cholmod, eigsh_pardiso, lobpcg_amg, primme_amg, primme_ic, primme_jacobi, qneig)
}


def measure(A: Matrix, solver: str, k: int, hint: float) -> dict[str, Any]:
    # A small solve first keeps imports off the clock, for all alike.
    SOLVERS[solver](sp.csr_array(A[:3000, :3000] + sp.diags_array(A.diagonal()[:3000])), 1, norm1(A))
    began = time.perf_counter()
    values, vectors = SOLVERS[solver](A, k, hint)
    seconds = time.perf_counter() - began
    accurate = (np.linalg.norm(A @ vectors - vectors * values, axis=0) <= allowed(A, values)).all()
    passed = len(values) == k and accurate and np.allclose(vectors.T @ vectors, np.eye(k), atol=1e-6)
    return {"solver": solver, "seconds": seconds, "passed": bool(passed), "values": sorted(values.tolist())}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    file, name, count, smallest = sys.argv[1:]
    print(json.dumps(measure(sp.csr_array(sp.load_npz(file)), name, int(count), float(smallest))))
