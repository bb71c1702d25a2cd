"""Race qneig, with no options set, against ARPACK and PRIMME on the jobs that jobs.py or corpus.py wrote.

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


def jobs_in(folder: Path) -> dict[str, tuple[int, float, list[str], float | None]]:
    """For each job: k, the peers' shift, the peers that come first or close, and the target if there is one."""
    if (folder / "jobs.json").exists():
        return json.loads((folder / "jobs.json").read_text())

    def peers(job: str) -> list[str]:
        if job in INTERIOR or (folder / f"{job}.G.npz").exists():  # CHOLMOD takes no indefinite matrix.
            return ["eigsh_pardiso_ldl"]
        return ["eigsh_plain", "primme_plain"] if job in PLAIN else ["eigsh_cholmod"]

    return {job: (k, shift, peers(job), shift if job in INTERIOR else None) for job, (_, k, shift) in JOBS.items()}


def solve(solver: str, A: Matrix, M: Any, k: int, shift: float, target: float | None = None, G: Any = None) -> Pairs:
    if solver == "qneig":
        import qneig

        result = qneig.newton_grassmann(A, k, M=M, sigma=target, constraints=G)
        return result.eigenvalues, result.eigenvectors
    if solver.startswith("primme"):
        P = sp.diags(1 / (A.diagonal() - shift)).tocsr() if solver == "primme_jacobi" else None
        return primme_with(A, k, P, "PRIMME_DEFAULT_MIN_TIME")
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
    elif solver == "eigsh_superlu":
        inverse = sla.splu(sp.csc_matrix(K)).solve
    else:
        import pypardiso

        pardiso, upper = (
            pypardiso.PyPardisoSolver(mtype=-2 if solver.endswith("ldl") else 2),
            sp.triu(sp.csr_matrix(K), format="csr"),
        )
        pardiso.factorize(upper)
        pardiso.set_phase(33)

        def inverse(b: np.ndarray) -> np.ndarray:
            return pardiso._call_pardiso(upper, np.asfortranarray(b))

    operator = sla.LinearOperator(A.shape, matvec=inverse, dtype=A.dtype)
    tol, which = TOL / (200 if A.dtype.kind == "c" else 10), "LM" if G is None else "LA"
    return sla.eigsh(A, k, M, sigma=shift, which=which, OPinv=operator, tol=tol, v0=v0)


def measure(stem: str, solver: str, k: int) -> dict[str, Any]:
    paths = (Path(f"{stem}.{letter}.npz") for letter in "AMG")
    A, M, G = (sp.csr_array(sp.load_npz(path)) if path.exists() else None for path in paths)
    _, shift, _, target = jobs_in(Path(stem).parent)[Path(stem).name]
    solve(solver, sp.diags_array(np.linspace(0.01, 2, 300), format="csr"), None, 1, 0)  # Imports are off the clock.
    began = time.perf_counter()
    values, U = solve(solver, A, M, k, shift, target, G)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    MU = U if M is None else M @ U
    residual, mass_norm, norm = (np.linalg.norm(X, axis=0) for X in (A @ U - MU * values, MU, U))
    accurate = residual <= TOL * np.abs(values) * mass_norm + 100 * np.finfo(float).eps * norm1(A) * norm
    passed = bool(accurate.all() and np.linalg.eigvalsh(U.conj().T @ MU)[0] > 0.01)
    values = values if target is None else np.abs(values - target)
    return {"solver": solver, "seconds": seconds, "peak_mb": peak, "passed": passed, "values": sorted(values.tolist())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*")
    parser.add_argument("--peers", nargs="*", help="in place of each job's own; none times qneig alone")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--patience", type=float, default=40, help="seconds for a peer. The mean omits a job beyond it")
    args = parser.parse_args()
    script, ratios, jobs = [__file__, "--one"], [], jobs_in(args.folder)
    for job in args.jobs or (jobs if (args.folder / "jobs.json").exists() else USUAL):
        stem, (k, _, peers, _) = args.folder / job, jobs[job]
        if args.peers == []:
            print(job, [(run["seconds"], run["peak_mb"]) for run in attempt(script, stem, "qneig", k, [], {})])
            continue
        theirs, ours = heat(script, stem, k, args.peers or peers, args.repeats, args.patience)
        if not theirs:
            print(f"| {job} | {k} | none | | | {ours['seconds']:.2f} | {ours['peak_mb']} | |", flush=True)
            continue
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
