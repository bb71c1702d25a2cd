"""Race qneig, with no options set, against ARPACK and PRIMME on the jobs that jobs.py wrote.

    python job_race.py FOLDER [NAME ...]

The rules are those of race.py. A peer also gets the shift that an expert would know. Run nothing else meanwhile.
"""

import argparse
import json
import resource
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from jobs import INTERIOR, JOBS, PLAIN, USUAL
from race import attempt, heat
from solve import TOL, Matrix, Pairs, norm1, primme_with, start


def solve(solver: str, A: Matrix, M: Any, k: int, shift: float, interior: bool = False) -> Pairs:
    if solver == "qneig":
        import qneig

        result = qneig.newton_grassmann(A, k, M=M, sigma=shift if interior else None)
        return result.eigenvalues, result.eigenvectors
    if solver == "primme_plain":
        return primme_with(A, k, None, "PRIMME_DEFAULT_MIN_TIME")
    v0 = start(A, 1)[:, 0].astype(A.dtype)
    if solver == "eigsh_plain" and shift:  # A Laplacian is flipped, or ARPACK's relative test could not be met at zero.
        values, U = sla.eigsh(2 * sp.eye_array(A.shape[0]) - A, k, which="LA", tol=TOL / 1000, v0=v0)
        return 2 - values, U
    if solver == "eigsh_plain":
        return sla.eigsh(A, k, which="SA", tol=TOL / 2, v0=v0)
    K = A - shift * (sp.eye_array(A.shape[0]) if M is None else M) if shift else A
    if solver == "eigsh_cholmod":
        from sksparse.cholmod import cholesky

        inverse = cholesky(sp.csc_matrix(K))
    else:
        import pypardiso

        pardiso, upper = pypardiso.PyPardisoSolver(mtype=-2 if interior else 2), sp.triu(sp.csr_matrix(K), format="csr")
        pardiso.factorize(upper)
        pardiso.set_phase(33)

        def inverse(b: np.ndarray) -> np.ndarray:
            return pardiso._call_pardiso(upper, np.asfortranarray(b))

    operator = sla.LinearOperator(A.shape, matvec=inverse, dtype=A.dtype)
    return sla.eigsh(A, k, M, sigma=shift, OPinv=operator, tol=TOL / (200 if A.dtype.kind == "c" else 10), v0=v0)


def measure(stem: str, solver: str, k: int) -> dict[str, Any]:
    A, mass = sp.csr_array(sp.load_npz(f"{stem}.A.npz")), Path(f"{stem}.M.npz")
    M = sp.csr_array(sp.load_npz(mass)) if mass.exists() else None
    solve(solver, sp.diags_array(np.linspace(0.01, 2, 300), format="csr"), None, 1, 0)  # Imports are off the clock.
    began = time.perf_counter()
    values, U = solve(solver, A, M, k, JOBS[Path(stem).name][2], Path(stem).name in INTERIOR)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    MU = U if M is None else M @ U
    residual, mass_norm, norm = (np.linalg.norm(X, axis=0) for X in (A @ U - MU * values, MU, U))
    accurate = residual <= TOL * np.abs(values) * mass_norm + 100 * np.finfo(float).eps * norm1(A) * norm
    passed = bool(accurate.all() and np.linalg.eigvalsh(U.conj().T @ MU)[0] > 0.01)
    values = np.abs(values - JOBS[Path(stem).name][2]) if Path(stem).name in INTERIOR else values
    return {"solver": solver, "seconds": seconds, "peak_mb": peak, "passed": passed, "values": sorted(values.tolist())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", default=USUAL)
    parser.add_argument("--peers", nargs="*", default=["eigsh_cholmod", "eigsh_pardiso"], help="none times qneig alone")
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    script, ratios = [__file__, "--one"], []
    for job in args.jobs:
        stem, k = args.folder / job, JOBS[job][1]
        if not args.peers:
            print(job, [(run["seconds"], run["peak_mb"]) for run in attempt(script, stem, "qneig", k, [], {})])
            continue
        peers = ["eigsh_pardiso"] if job in INTERIOR else args.peers  # CHOLMOD takes no indefinite matrix.
        peers = ["eigsh_plain", "primme_plain"] if job in PLAIN else ["eigsh_cholmod"] if job == "dot" else peers
        theirs, ours = heat(script, stem, k, peers, args.repeats)
        ratios.append(theirs["seconds"] / ours["seconds"])
        figures = " | ".join(f"{record['seconds']:.2f} | {record['peak_mb']}" for record in (theirs, ours))
        print(f"| {job} | {k} | {theirs['solver']} | {figures} | {ratios[-1]:.1f} |", flush=True)
    if ratios:
        print(f"{statistics.geometric_mean(ratios):.2f} times the fastest peer, at worst {min(ratios):.2f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2], sys.argv[3], int(sys.argv[4]))))
    else:
        main()
