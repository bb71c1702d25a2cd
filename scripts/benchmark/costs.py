"""What qneig costs on its own: memory, bandwidth, growth with size, start-up, and time on a user's files.

    python costs.py memory | growth | large | startup
    python costs.py constants [FOLDER ...]
    python costs.py bandwidth [A.npz ...]
    python costs.py files A.mtx K.mtx,M.mtx graph.mtx,laplacian ...

Run nothing else meanwhile. Memory is read from /proc, so it needs Linux.
"""

import math
import multiprocessing
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from operator import attrgetter
from pathlib import Path
from typing import Any

import scipy.sparse as sp
from regret import jobs_in, matrices, solves
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

import qneig
from qneig import gallery
from qneig.linalg import blocks
from qneig.linalg.intake import make_pencil
from qneig.linalg.nodal import Nodal
from qneig.linalg.team import Team, default_threads
from qneig.precond import costs
from qneig.precond.choice import Chooser
from qneig.precond.context import Context
from qneig.precond.kind import Work, block_shape


def best(call: Callable[[], object], repeats: int = 2) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def status_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _peak(file: str, name: str, k: int) -> str:
    qneig.newton_grassmann(gallery.benchmark("poisson2d", 0.005), k)  # Loads Numba.
    A = sp.csr_array(sp.load_npz(file))
    Path("/proc/self/clear_refs").write_text("5")
    before, stats = status_bytes("VmRSS"), qneig.newton_grassmann(A, k).stats
    used, bound = status_bytes("VmHWM") - before, 3 * (12 * A.nnz + 4 * A.shape[0]) + (40 + 6 * k) * 8 * A.shape[0]
    memory = f"{used / 1e6:.0f} MB, {used / bound:.0%} of the bound"
    return f"{name}, {A.nnz:,} entries, k = {k}: {stats.seconds:.1f} s, {memory}"


def memory(names: tuple[str, ...] = gallery.BENCHMARKS, scale: float = 1.0) -> None:
    """The peak beyond the input, against 3 times the matrix plus 40 + 6k vectors. Each solve has a new process."""
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        for name in (name for name in names if name != "plate2d"):  # That one is solved with an exact factor.
            sp.save_npz(f"{folder}/A.npz", gallery.benchmark(name, scale), compressed=False)
            for k in (1, 10):
                print(pool.apply(_peak, (f"{folder}/A.npz", name, k)), flush=True)


def large() -> None:
    memory(("elasticity3d",), 4.4)


def _shares(team: Team, name: str, width: int, stream: float) -> str:
    pencil, _ = make_pencil(team, gallery.benchmark(name))
    chooser = Chooser(Context(pencil), "amg")
    P0, plan = chooser.build(chooser.first(Work(width, width)))
    X, Y = (blocks.allocate((pencil.rows, width), plan.dtype) for _ in range(2))
    X[:] = 1
    matrix, by_nodes = chooser.context.A.matrix, isinstance(chooser.context.A.single, Nodal)
    entry = X.itemsize + (4 / 9 if by_nodes else 4)
    multiplying = (entry * matrix.entries + 4 * matrix.rows + 2 * X.nbytes) / best(lambda: pencil.A.apply(X, Y), 9)
    # Where `entries` counts a level twice, a cycle reads 3/2 of it, or 1 by nodes. It passes 9 times over the vectors.
    cycle = (entry * (0.5 if by_nodes else 0.75) * P0.entries + 9 * X.nbytes) / best(lambda: P0.apply(X, Y), 9)
    return f"{name}, width {width}: product {multiplying / stream:.0%}, multigrid cycle {cycle / stream:.0%}"


def _share_for_one_vector(team: Team, file: str, stream: float) -> str:
    A = make_pencil(team, sp.load_npz(file))[0].A
    X, Y = (blocks.allocate((A.rows, 1), A.dtype) for _ in range(2))
    X[:] = 1
    traffic = sum(array.nbytes for array in A.matrix.arrays) + 2 * X.nbytes
    return f"{Path(file).name}, one vector in float64: product {traffic / best(lambda: A.apply(X, Y), 9) / stream:.0%}"


def bandwidth(*files: str) -> None:
    """The bytes that a kernel has to move, for each second, as a share of those of a scaled copy of 256 MB."""
    with Team(default_threads()) as team:
        X, Y = (blocks.allocate((4_000_000, 8)) for _ in range(2))
        X[:] = 1
        stream = 2 * X.nbytes / best(lambda: blocks.scale(team, X, 2.0, Y), 9)
        print(f"copy: {stream / 1e9:.1f} GB/s on {team.threads} threads")
        for name in ("poisson2d", "poisson3d", "elasticity3d"):
            for width in (1, 8):
                print(_shares(team, name, width, stream), flush=True)
        for file in files:
            print(_share_for_one_vector(team, file, stream), flush=True)


def growth() -> None:
    small, big = (gallery.benchmark("darcy3d", scale) for scale in (1, 10))
    first, second = best(lambda: qneig.newton_grassmann(small), 3), best(lambda: qneig.newton_grassmann(big))
    rows = big.shape[0] / small.shape[0]
    print(f"darcy3d: {first:.2f} s; with {rows:.1f} times the rows, {second / first:.1f} times that")


def _problems(folders: tuple[str, ...]) -> Iterator[tuple[Any, Any, int]]:
    for name, k in product(gallery.BENCHMARKS, (1, 10)):
        yield (
            gallery.benchmark(name, 0.4 if name == "elasticity3d" else 0.15),
            None,
            k,
        )  # Only then is it a large solid.
    for folder in map(Path, folders):
        yield from ((*matrices(folder, name), k) for name, k in jobs_in(folder).items())


def constants(*folders: str) -> None:
    """The figures of qneig/precond/costs.py: medians over the gallery, and over folders of jobs as regret.py reads.

    A solve counts only where its forecast is within a factor of four of the other's: elsewhere no choice hangs on it.
    """
    names = {family: name for name, family in vars(costs).items() if isinstance(family, costs.Family)}
    units, samples = [], defaultdict(list)
    for A, M, k in _problems(folders):
        with Team(default_threads()) as team:
            chooser, work = Chooser(Context(make_pencil(team, A, M)[0]), "auto"), Work(k, block_shape(k)[1], True)
            kind = "jacobi" if chooser.context.expander else "amg"
            if not (forecast := chooser.kind(kind).forecast(work, math.inf)):
                continue
            factor = chooser.kind("cholesky").forecast(work, 4 * forecast.cost)
        if factor and forecast.cost > 4 * factor.cost:
            continue
        for name, each in [(kind, forecast)] + [("cholesky", factor)] * bool(factor):
            if not (stats := min(solves(A, M, k, name, 1e-8 * each.cost), key=attrgetter("seconds"), default=None)):
                continue
            if each is factor:
                ordering = chooser.context.ordering_cost(chooser.context.analysis.size)
                units.append(stats.seconds / (each.cost + ordering))
            else:
                family = next(family for family in names if family.reason == each.reason)
                setup = family.setup * stats.setup_seconds / max(each.setup, 1)
                samples[names[family]].append((setup, (stats.seconds - stats.setup_seconds) / each.sweep))
    unit = statistics.median(units)
    print(
        f"a unit is {1e9 * unit:.2f} ns, from {len(units)} factors ({1e9 * min(units):.2f} to {1e9 * max(units):.2f})"
    )
    for family, rows in samples.items():
        setups, sweeps = (sorted(round(value / unit) for value in column) for column in zip(*rows))
        print(f"{family} = Family({statistics.median(setups):.0f}, {statistics.median(sweeps):.0f}), sweeps: {sweeps}")


def startup() -> None:
    """The wall time of new processes, with a kernel cache that begins empty."""
    data = Path(__file__).resolve().parents[2] / "data" / "darcy.mtx"
    solve = "import qneig; qneig.newton_grassmann(qneig.gallery.laplacian((310, 290)), {})"
    runs = {
        "qneig leftmost on 1,036 rows": ("-m", "qneig", "leftmost", str(data), "-k", "3"),
        **{f"89,900 rows, k = {k}": ("-c", solve.format(k)) for k in (10, 1, 3)},
        "qneig compile": ("-m", "qneig", "compile"),
    }
    with tempfile.TemporaryDirectory() as cache:

        def python(*arguments: str) -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment)

        imports = best(partial(python, "-c", "import numba, h5py, scipy.io, scipy.sparse.linalg"), 4)
        print(f"importing Numba, h5py and SciPy: {imports:.2f} s")
        for name, arguments in runs.items():
            first, later = (best(partial(python, *arguments), times) for times in (1, 2))
            print(f"{name}: first {first:.2f} s, later {later:.2f} s", flush=True)


def _against_eigsh(argument: str, k: int) -> float:
    file, _, second = argument.partition(",")
    A, M, sigma = qneig.read_matrix(file).astype(float), None, 0.0
    if second == "laplacian":
        A, sigma = sp.csr_array(laplacian(A)), -1e-6  # SciPy needs a shift that is not an eigenvalue.
    elif second:
        M = qneig.read_matrix(second)
    theirs, ours = (
        best(lambda: eigsh(A.tocsc(), k, M, sigma, tol=1e-9), 1),
        best(lambda: qneig.newton_grassmann(A, k, M=M)),
    )
    print(f"{Path(file).name}, k = {k}: eigsh {theirs:.2f} s, qneig {ours:.2f} s", flush=True)
    return theirs / ours


def files(*arguments: str) -> None:
    """Against SciPy's shift-invert eigsh."""
    for k in (1, 10):
        ratios = [_against_eigsh(argument, k) for argument in arguments]
        print(f"k = {k}: {statistics.geometric_mean(ratios):.1f} times as fast, at worst {min(ratios):.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, large, constants, bandwidth, growth, startup, files)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
