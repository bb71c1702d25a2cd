"""For code that runs on every rank: spreads SciPy's matrices over the ranks, and puts results together again."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from spectra import fault

import qneig

WORLD = MPI.COMM_WORLD


def share(n, weights=None):
    """This rank's rows, when the ranks' shares are as the first of these weights."""
    weights = np.ones(WORLD.size) if weights is None or WORLD.size == 1 else np.resize(weights, WORLD.size)
    bounds = np.round(n * np.cumsum([0, *weights]) / weights.sum()).astype(int)
    return slice(bounds[WORLD.rank], bounds[WORLD.rank + 1])


def spread(A, weights=None):
    if A is None:
        return None
    rows = sp.csr_array(A)[share(A.shape[0], weights)]
    rows.sum_duplicates()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(float))
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr)


def whole(X):
    return np.concatenate(WORLD.allgather(X))


def solved(A, expected, M=None, weights=None, blur=0.0, given=None, **options):
    """Solve for as many pairs as are expected, and insist that they are right and that all ranks say the same."""
    result = qneig.newton_grassmann(given or spread(A, weights), len(expected), M=spread(M, weights), **options)
    told = (result.eigenvalues.tobytes(), result.stats.reason, result.stats.reductions, result.notes)
    assert len(set(WORLD.allgather(told))) == 1
    problem = fault(A, M, result.eigenvalues, whole(result.eigenvectors), np.asarray(expected), blur)
    assert result.converged
    assert problem is None, problem
    return result
