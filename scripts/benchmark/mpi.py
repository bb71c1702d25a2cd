"""Measures the solver on MPI. It runs in the environment that scripts/setup_mpi makes.

    mpiexec -n 2 python scripts/benchmark/mpi.py race [--scale S] [--problems NAME ...] [-k K ...]
    mpiexec --oversubscribe -n 16 python scripts/benchmark/mpi.py blocks [--scale S]

`race` times qneig with no options against SLEPc's GD and LOBPCG with GAMG. A time runs from an assembled Mat to the
eigenvectors, so it includes the preconditioner's set-up. Every answer is checked here against one test of accuracy.
`blocks` counts the work on 1, 2, 4 ... ranks, which does not depend on how many cores there are.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import qneig
from qneig.gallery import benchmark

WORLD = MPI.COMM_WORLD
TOL = 1e-8

Pairs = tuple[np.ndarray, np.ndarray]


def say(*cells: object) -> None:
    if WORLD.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def spread(A: Any, comm: Any = WORLD) -> Any:
    n = A.shape[0]
    rows = A[n * comm.rank // comm.size : n * (comm.rank + 1) // comm.size]
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def with_qneig(A: Any, k: int, precond: str) -> Pairs:
    result = qneig.newton_grassmann(A, k, tol=TOL, precond=precond)
    return result.eigenvalues, result.eigenvectors


def with_slepc(A: Any, k: int, method: str, seconds: float) -> Pairs:
    from slepc4py import SLEPc

    def stop(eps: Any, step: int, most: int, converged: int, wanted: int) -> int:
        reasons, late = SLEPc.EPS.ConvergedReason, WORLD.bcast(time.perf_counter() > deadline)
        return reasons.CONVERGED_TOL if converged >= wanted else reasons.CONVERGED_USER if late else reasons.ITERATING

    eps, deadline = SLEPc.EPS().create(), time.perf_counter() + seconds
    eps.setOperators(A)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setType(method)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setDimensions(k)
    eps.setTolerances(TOL, 100_000)
    eps.setStoppingTest(stop)
    transform = eps.getST()
    transform.setType("precond")
    transform.setPreconditionerMat(A)
    transform.getKSP().setType("preonly")
    transform.getKSP().getPC().setType("gamg")
    eps.solve()
    x, values = A.createVecRight(), np.empty(min(k, eps.getConverged()))
    vectors = np.empty((x.getLocalSize(), len(values)))
    for j in range(len(values)):
        values[j], vectors[:, j] = eps.getEigenpair(j, x).real, x.array_r
    eps.destroy()
    return values, vectors


def timed(solve: Callable[[], Pairs], A: Any, k: int, repeats: int) -> tuple[float, np.ndarray, str]:
    """The best time, the eigenvalues, and what is wrong with the pairs if anything is."""
    best = np.inf
    for _ in range(repeats):
        WORLD.barrier()
        began = time.perf_counter()
        try:
            values, vectors = solve()
        except PETSc.Error:
            return time.perf_counter() - began, np.empty(0), " (broke down)"
        best = min(best, WORLD.allreduce(time.perf_counter() - began, MPI.MAX))
    if len(values) < k:
        return best, values, f" (stopped with {len(values)} pairs)"
    U = np.concatenate(WORLD.allgather(vectors))
    excess = (np.linalg.norm(A @ U - U * values, axis=0) / (TOL * values)).max()
    accurate = excess <= 1.1 and np.abs(U.T @ U - np.eye(k)).max() <= 1e-6
    return best, values, "" if accurate else f" (inaccurate: {excess:.1f} times the tolerance)"


def race(arguments: argparse.Namespace) -> None:
    say("Problem", "k", "qneig", "SLEPc GD", "SLEPc LOBPCG")
    for name in arguments.problems:
        A = benchmark(name, arguments.scale)
        matrix, small = spread(A), benchmark(name, 0.02)
        for k in arguments.k:
            solvers = [partial(with_qneig, precond=arguments.precond)]
            solvers += [partial(with_slepc, method=method, seconds=arguments.limit) for method in ("gd", "lobpcg")]
            runs = []
            for solve in solvers:
                timed(partial(solve, spread(small), k), small, k, 1)  # Loads the libraries and the kernels.
                runs.append(timed(partial(solve, matrix, k), A, k, arguments.repeats))
            lowest = np.min([np.sort(values) for _, values, fault in runs if not fault], axis=0)
            cells = []
            for seconds, values, fault in runs:
                missed = not (fault or np.allclose(np.sort(values), lowest, 1e-6, 0))
                cells.append(f"{seconds:.2f} s{fault}{' (missed a pair)' * missed}")
            say(f"`{name}`", k, *cells)


def blocks(arguments: argparse.Namespace) -> None:
    kinds = ("amg", "gamg", "ic", "fsai")
    for name in arguments.problems:
        A = benchmark(name, arguments.scale)
        say(f"Ranks, on {name} with {A.shape[0]:,} rows: outer / inner / reductions", *kinds)
        for ranks in 2 ** np.arange(WORLD.size.bit_length()):
            comm = WORLD.Split(int(WORLD.rank < ranks))
            if WORLD.rank < ranks:
                matrix = spread(A, comm)
                runs = [qneig.newton_grassmann(matrix, arguments.k[0], precond=kind).stats for kind in kinds]
                say(ranks, *(f"{stats.outer} / {stats.inner} / {stats.reductions}" for stats in runs))
                matrix.destroy()
            idle = WORLD.Ibarrier()
            while not idle.Test():  # A blocking call would spin on the cores that the others need.
                time.sleep(0.05)
    say("Microseconds for one sum on all ranks", f"{sum_time() * 1e6:.1f}")


def sum_time() -> float:
    from qneig.distributed.team import Ranks

    with Ranks(WORLD) as team:
        began = time.perf_counter()
        for _ in range(1000):
            team.sum(np.ones(4))
        return (time.perf_counter() - began) / 1000


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["race", "blocks"])
    parser.add_argument("--problems", nargs="+", default=["darcy3d", "poisson3d"])
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of rows")
    parser.add_argument("-k", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--precond", default="auto", help="qneig's P0 in the race")
    parser.add_argument("--repeats", type=int, default=1, help="the best of this many runs counts")
    parser.add_argument("--limit", type=float, default=120, help="seconds after which a run of SLEPc is stopped")
    given = parser.parse_args()
    (race if given.what == "race" else blocks)(given)
