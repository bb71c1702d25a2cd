"""Race qneig, with no options set, against the fastest peer on each problem of the gallery.

Each solve is a process of its own. A peer runs with one thread and with all, and its better time counts. A wrong
answer has no time. Run nothing else meanwhile; install_peers.sh installs the peers. CHOLMOD_PYTHON may name another
Python for CHOLMOD, such as one with conda-forge's scikit-sparse, which is faster on new processors.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from solve import SOLVERS

Record = dict[str, Any]

# The peers that came first or close with --all-peers, for one pair and for more. LOBPCG needs an earlier answer.
FAVOURITES = {
    "poisson2d": (["eigsh_pardiso", "lobpcg_amg"], ["eigsh_cholmod"]),
    "poisson3d": (["primme_amg", "lobpcg_amg"], ["primme_ic", "primme_amg"]),
    "darcy2d": (["primme_amg", "lobpcg_amg"], ["eigsh_cholmod"]),
    "darcy3d": (["primme_ic"], ["primme_amg", "primme_ic"]),
    "elasticity3d": (["primme_ic", "eigsh_pardiso"], ["eigsh_cholmod"]),
    "plate2d": (["eigsh_cholmod"], ["eigsh_cholmod", "eigsh_superlu"]),
    "knn3d": (["primme_amg", "lobpcg_amg"], ["eigsh_pardiso", "eigsh_cholmod"]),
    "powerlaw": (["primme_jacobi"], ["primme_ic", "primme_jacobi"]),
}

# A peer is run again only if it took fewer seconds than this.
BRIEF = 1

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def attempt(
    script: list[str], matrix: Path, solver: str, k: int, earlier: list[Record], environment: dict[str, str],
    patience: float | None = None,
) -> list[Record]:  # fmt: skip
    """The record of a right solve, or nothing. A solve is ended once it cannot beat the earlier ones."""
    hint = earlier[0]["values"][0] if earlier else 0
    limit = 4 + min(record["seconds"] for record in earlier) if earlier else patience
    python = os.environ.get("CHOLMOD_PYTHON", sys.executable) if "cholmod" in solver else sys.executable
    command = [python, *script, str(matrix), solver, str(k), str(hint)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, env=os.environ | environment)
    except subprocess.TimeoutExpired:
        return []
    if done.returncode:
        print(f"{solver} failed: {done.stderr.strip().splitlines()[-1:]}", file=sys.stderr)
        return []
    record = json.loads(done.stdout.splitlines()[-1])
    return [record] * record["passed"]


def heat(
    script: list[str], matrix: Path, k: int, peers: list[str], repeats: int, patience: float | None = None
) -> tuple[Record, Record]:
    """The fastest right record of the peers, and of qneig. With `patience`, in seconds, the first may be empty."""
    theirs: list[Record] = []
    ours: list[Record] = []
    for turn in range(repeats):
        # A long solve varies little from run to run.
        for peer in peers if not turn or any(record["seconds"] < BRIEF for record in theirs) else ():
            for environment in ({}, ONE_THREAD):
                theirs += attempt(script, matrix, peer, k, theirs, environment, patience)
        ours += attempt(script, matrix, "qneig", k, [], {})
    if not ours:
        sys.exit(f"{matrix.stem}: no right answer from qneig")
    # Ritz values bound eigenvalues from above, so a solver that skipped one shows a larger value.
    lowest = np.min([record["values"] for record in theirs + ours], axis=0)
    theirs, ours = (
        [record for record in records if np.allclose(record["values"], lowest, rtol=1e-6, atol=1e-8 * abs(lowest[-1]))]
        for records in (theirs, ours)
    )
    if not (ours and (theirs or patience)):
        sys.exit(f"{matrix.stem}: {'no peer found every eigenvalue' if ours else 'qneig missed an eigenvalue'}")
    theirs, ours = (sorted(records, key=lambda record: record["seconds"]) for records in (theirs, ours))
    return theirs[0] if theirs else {}, ours[0]


def main() -> None:
    from qneig import gallery  # A peer's Python imports this file, and need not have qneig.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(FAVOURITES))
    parser.add_argument("-k", type=int, default=1)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--all-peers", action="store_true")
    args = parser.parse_args()

    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        for name in args.problems:
            matrix = Path(folder) / f"{name}.npz"
            sp.save_npz(matrix, gallery.benchmark(name, args.scale, args.seed), compressed=False)
            peers = FAVOURITES[name][args.k > 1]
            peers = peers + [peer for peer in SOLVERS if args.all_peers and peer not in [*peers, "qneig"]]
            theirs, ours = heat([str(Path(__file__).with_name("solve.py"))], matrix, args.k, peers, args.repeats)
            ratios.append(theirs["seconds"] / ours["seconds"])
            times = f"{theirs['solver']} | {theirs['seconds']:.2f} | {ours['seconds']:.2f}"
            print(f"| {name} | {args.k} | {times} | {ratios[-1]:.1f} |", flush=True)
    print(f"k = {args.k}: {statistics.geometric_mean(ratios):.2f} times the fastest peer, at worst {min(ratios):.2f}")


if __name__ == "__main__":
    main()
