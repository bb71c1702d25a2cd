"""The regret of precond="auto": its time over that of the fastest named kind, on each job of a folder.

    python regret.py FOLDER [NAME ...] [--mean RATIO] [--worst RATIO]

FOLDER holds NAME.A.npz and perhaps NAME.M.npz. Its jobs.json, if there is one, gives ``[k, shift, peers, target]`` for
each name; otherwise the jobs are those of jobs.py. Jobs inside the spectrum are left out. A named kind is stopped once
it has taken a third longer than the best so far. Run nothing else meanwhile.
"""

import argparse
import json
import math
import multiprocessing
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import scipy.sparse as sp
from jobs import INTERIOR, JOBS, USUAL

import qneig
from qneig.results import Stats

KINDS = "cholesky", "amg", "none", "jacobi", "ic"

# A solve is repeated this often while it has taken less than the second figure in all, and the best time counts.
REPEATS, SECONDS = 5, 1.5


def jobs_in(folder: Path) -> dict[str, int]:
    """The number of pairs of each job."""
    if (index := folder / "jobs.json").exists():
        return {name: k for name, (k, _, _, target) in json.loads(index.read_text()).items() if target is None}
    return {name: JOBS[name][1] for name in USUAL if name not in INTERIOR and (folder / f"{name}.A.npz").exists()}


def matrices(folder: Path, name: str) -> tuple[Any, Any]:
    A, M = (folder / f"{name}.{which}.npz" for which in "AM")
    return sp.csr_array(sp.load_npz(A)), sp.csr_array(sp.load_npz(M)) if M.exists() else None


def solves(A: Any, M: Any, k: int, kind: str, limit: float | None = None) -> Iterator[Stats]:
    """Of repeated solves. There are none if the kind cannot be built, or runs past the limit."""
    spent = 0.0
    for _ in range(REPEATS):
        try:
            stats = qneig.newton_grassmann(A, k, M=M, precond=kind, max_time=limit).stats
        except (qneig.ConvergenceError, ValueError, MemoryError):
            return
        yield stats
        if (spent := spent + stats.seconds) > SECONDS:
            return


def regret(folder: Path, name: str, k: int) -> float:
    A, M = matrices(folder, name)
    if not (auto := min(solves(A, M, k, "auto"), key=lambda stats: stats.seconds, default=None)):
        print(f"{name:15} k={k:<4} no answer", flush=True)
        return math.inf
    times = {}
    for kind in sorted(KINDS, key=lambda kind: kind != auto.precond):
        limit = 1.3 * min(auto.seconds, *times.values()) if times else 3 * auto.seconds
        times[kind] = min((stats.seconds for stats in solves(A, M, k, kind, limit)), default=math.inf)
    # The first solves paid for memory that the process had never touched.
    auto = min([auto, *solves(A, M, k, "auto")], key=lambda stats: stats.seconds)
    best = min(times, key=times.__getitem__)
    ratio = max(auto.seconds / times[best], 1.0)
    named = ", ".join(f"{kind} {seconds:.2f} s" for kind, seconds in times.items() if seconds < math.inf)
    print(f"{name:15} k={k:<4} {ratio:.2f}  auto ({auto.precond}) {auto.seconds:.2f} s | {named}", flush=True)
    return ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--mean", type=float, default=math.inf, help="fail if the geometric mean is above this")
    parser.add_argument("--worst", type=float, default=math.inf, help="fail if any regret is above this")
    args = parser.parse_args()
    jobs = jobs_in(args.folder)
    if not jobs or set(args.names) - set(jobs):
        parser.error(f"the jobs in {args.folder} are: {', '.join(jobs) or 'none'}")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        ratios = [pool.apply(regret, (args.folder, name, jobs[name])) for name in args.names or jobs]
    mean = statistics.geometric_mean(ratios)
    print(f"regret {mean:.2f} in the geometric mean, {max(ratios):.2f} at worst")
    sys.exit(mean > args.mean or max(ratios) > args.worst)


if __name__ == "__main__":
    main()
