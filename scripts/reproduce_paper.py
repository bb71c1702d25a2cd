"""Reproduce the experiments of Bergamaschi, Marín and Martínez, arXiv 2001.01062. docs/paper.md discusses them.

Prints a Markdown table for each experiment, and draws its picture in the output folder. Each run is saved there as it
ends and is never repeated, so an interrupted script carries on; empty the folder to measure again. Times are CPU
seconds on one thread.
"""

from __future__ import annotations

import argparse
import contextlib
import hashlib
import json
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from two_loop import TwoLoopBFGS

import qneig
from qneig.gallery.grids import lognormal_field
from qneig.gallery.structures import JITTER, POISSON_RATIO
from qneig.io.atomic import atomic_write
from qneig.io.collection import is_name
from qneig.krylov.plain import PlainPCG
from qneig.linalg.intake import stored
from qneig.linalg.team import Team
from qneig.precond.definite import initial_preconditioner
from qneig.precond.updates import CompactBFGS, CompactSR1

Run = dict[str, Any]

NAMES = {"none": "no update", "bfgs": "L-BFGS", "sr1": "L-SR1"}

# The paper's settings for its nonlinear problems. With memory=0, which is "no update", P0 is rebuilt at every step.
NEWTON = {"forcing": 1e-6, "max_inner": 2000, "tol": 1e-10, "refresh": "memory", "scale": 1.0, "threads": 1}

# And for its eigenproblems.
EIGEN = {"method": "newton", "max_inner": 50, "tol": 1e-8, "max_outer": 1000, "threads": 1}

# Newton's method begins at ‖r‖ < 1e-2 θ, as in the paper. The default runs get there within 400 steps.
START_TOL, MOST_START_STEPS = 1e-2, 5000

# The free nodes of the stand-in for Emilia_923. With three unknowns each they give 923,400 rows, for its 923,136.
EMILIA_NODES = (120, 57, 45)


class Lab:
    """The command's arguments, and the runs that have been made."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.quick, self.folder = arguments, arguments.quick, Path(arguments.out)
        self.folder.mkdir(parents=True, exist_ok=True)

    def matrix(self, build: Callable[..., Any], *sizes: Any) -> tuple[list[Any], Callable[[], Any]]:
        """What identifies a matrix, and a function that makes it once. --matrix replaces any."""
        if (name := self.arguments.matrix) is None:
            return [build.__name__, *sizes], cache(partial(build, *sizes))
        path = Path(qneig.fetch(name) if is_name(name) and not Path(name).exists() else name)
        return [str(path.resolve()), path.stat().st_mtime_ns], cache(partial(qneig.read_matrix, path))

    def drop_tol(self, default: float) -> float:
        return default if self.arguments.drop_tol is None else self.arguments.drop_tol

    def run(self, measure: Callable[..., Run], matrix: tuple[list[Any], Callable[[], Any]], **settings: Any) -> Run:
        key = json.dumps([measure.__name__, matrix[0], settings], sort_keys=True)
        path = self.folder / f"{measure.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:12]}.json"
        if not path.exists():
            print(f"running {key}", file=sys.stderr, flush=True)
            A = matrix[1]()
            outcome = {"key": key, "rows": A.shape[0], "entries": A.nnz, **measure(A, **settings)}
            with atomic_write(path) as file:
                file.write(json.dumps(outcome).encode())
        return json.loads(path.read_text())

    def draw(self, name: str, x: str, panels: dict[str, dict[str, Any]], log: bool = False) -> None:
        """`panels` maps the label of each vertical axis to its named curves."""
        figure = Figure(figsize=(5 * len(panels) + 1, 3.6), layout="constrained")
        for axes, (y, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items()):
            for (label, points), marker in zip(curves.items(), "osD^v<>"):
                axes.plot(*np.reshape(points, (-1, 2)).T, marker=marker, markersize=4, fillstyle="none", label=label)
            axes.set(xlabel=x, ylabel=y, yscale="log" if log else "linear")
            axes.locator_params("x", integer=True)
            axes.grid(alpha=0.25)
            axes.legend(fontsize="small")
        figure.savefig(self.folder / f"{name}.png", dpi=90)


def show(title: str, run: Run, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n## {title}: {run['rows']:,} rows, {run['entries']:,} entries\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def extremes(A: Any, drop_tol: float | None) -> Run:
    product = qneig.IncompleteCholesky(A, drop_tol) @ sla.aslinearoperator(A)
    start = np.random.default_rng(0).standard_normal(A.shape[0])
    options = {"tol": 1e-5, "ncv": min(80, A.shape[0]), "v0": start, "return_eigenvectors": False}
    return {end: float(sla.eigs(product, 1, which=end, **options)[0].real) for end in ("SR", "LR")}


def spectrum(lab: Lab) -> None:
    matrix = lab.matrix(qneig.gallery.laplacian, (20, 20) if lab.quick else (198, 198))
    runs = {tau: lab.run(extremes, matrix, drop_tol=tau) for tau in (None, 1e-3, 1e-5)}
    rows = [[f"IC({tau or 0:g})", f"{run['SR']:.4g}", f"{run['LR']:.5g}"] for tau, run in runs.items()]
    show("The spectrum of P0 A", runs[None], ["P0", "smallest", "largest"], rows)


def iteration_costs(A: Any, drop_tol: float, memories: list[int]) -> Run:
    """Both forms of L-BFGS give the same P, so they differ in the cost of an iteration alone."""
    problem, team, rng, steps = qneig.gallery.bratu(A), Team(), np.random.default_rng(0), 10
    solution = qneig.inexact_newton(problem.F, problem.x0, problem.jac, threads=1).x
    J = stored(team, problem.jac(solution), "J")
    P0, solver = initial_preconditioner(J, "J", "ic", drop_tol)[0], PlainPCG(team, J.rows)
    b, costs = rng.standard_normal(J.rows), {}
    for name, form in {
        "two-loop L-BFGS": TwoLoopBFGS,
        "compact L-BFGS": CompactBFGS,
        "compact L-SR1": CompactSR1,
    }.items():
        P, costs[name] = form(team, P0, J.rows, np.float64, max(memories), scale=1.5), []
        for memory in memories:
            for _ in range(memory - len(P.slots)):
                s, y = rng.standard_normal((2, J.rows, 1))
                J.apply(s, y)
                P.learn(s, y)
            times = []
            for _ in range(3):
                began, sums = time.process_time(), team.reductions
                done = solver.solve(J, P, b, 0.0, steps, lambda _: False).steps
                times.append((time.process_time() - began) / done)
            costs[name].append([len(P.slots), 1e3 * min(times), (team.reductions - sums) // done])
    return {"costs": costs}


def compact(lab: Lab) -> None:
    matrix = lab.matrix(qneig.gallery.laplacian, (30, 30) if lab.quick else (499, 1497))
    memories = [0, 2] if lab.quick else [0, 1, 2, 4, 6, 10]
    run = lab.run(iteration_costs, matrix, drop_tol=lab.drop_tol(0.01), memories=memories)
    costs = run["costs"]
    rows = [
        [k, *(f"{ms:.1f} ms, {sums} sums" for _, ms, sums in cells)] for k, *cells in zip(memories, *costs.values())
    ]
    show("Bratu, one PCG iteration", run, ["k_max", *costs], rows)
    curves = {name: [point[:2] for point in points] for name, points in costs.items()}
    lab.draw("compact", "k_max", {"ms for one PCG iteration": curves})


def nonlinear(A: Any, problem: str, **options: Any) -> Run:
    system = getattr(qneig.gallery, problem)(A)
    began = time.process_time()
    stats = qneig.inexact_newton(system.F, system.x0, system.jac, **NEWTON | options).stats
    return {"outer": stats.outer, "inner": stats.inner, "seconds": time.process_time() - began, "events": stats.events}


def compare_updates(lab: Lab, title: str, matrix: Any, **settings: Any) -> dict[tuple[str, int], Run]:
    cases = [
        ("none", 0),
        *((update, k) for update in ("bfgs", "sr1") for k in ([2] if lab.quick else lab.arguments.memory)),
    ]
    runs = {(update, k): lab.run(nonlinear, matrix, update=update, memory=k, **settings) for update, k in cases}
    plain = runs["none", 0]
    rows = [
        [
            *(NAMES[update], k, run["outer"], run["inner"]),
            *(f"{1 - run['inner'] / plain['inner']:.0%}", f"{run['seconds']:.1f}", len(run["events"])),
        ]
        for (update, k), run in runs.items()
    ]
    show(title, plain, ["update", "k_max", "nlit", "totlin", "saved", "CPU", "pairs refused or dropped"], rows)
    return runs


def phi2(lab: Lab) -> None:
    matrix, tau = lab.matrix(qneig.gallery.laplacian, (30, 30) if lab.quick else (499, 1497)), lab.drop_tol(0.01)
    runs = compare_updates(lab, f"PHI-2, IC({tau:g})", matrix, problem="phi2", precond="ic", drop_tol=tau)
    panels = {
        label: {
            NAMES[update]: [(k, run[field]) for (kind, k), run in runs.items() if kind in ("none", update)]
            for update in ("bfgs", "sr1")
        }
        for label, field in (("total inner iterations", "inner"), ("CPU seconds", "seconds"))
    }
    lab.draw("phi2", "k_max", panels)


def darcy_fem(*shape: int) -> Any:
    return qneig.gallery.darcy_bratu(shape).A


def fem(lab: Lab) -> None:
    matrix, tau = lab.matrix(darcy_fem, *((9, 8, 7) if lab.quick else (81, 65, 51))), lab.drop_tol(0.1)
    compare_updates(lab, f"3D FEM, IC({tau:g})", matrix, problem="bratu", precond="ic", drop_tol=tau)
    compare_updates(lab, "3D FEM, Jacobi", matrix, problem="bratu", precond="jacobi")


def report(phase: str, step: int, theta: float, residual: float) -> None:
    print(f"  {phase} step {step}: θ = {theta:.6e}, ‖r‖ = {residual:.1e}", file=sys.stderr, flush=True)


def common_start(A: Any, drop_tol: float) -> tuple[Any, np.ndarray]:
    """P0, and the first LOBPCG iterate with ‖r‖ < 1e-2 θ. All the runs of a table share them, and none counts them.

    qneig's own start would be repeated for each run, and can reach its limit of steps far above that residual.
    """
    P0 = qneig.IncompleteCholesky(A, drop_tol)
    # A positive vector has a large share of the smooth modes, which are the lowest.
    V = P0 @ np.random.default_rng(0).random((A.shape[0], 1))
    for step in range(MOST_START_STEPS):
        V = np.linalg.qr(V)[0]
        AV = A @ V
        values, vectors = np.linalg.eigh(V.T @ AV)
        theta, c = values[0], vectors[:, 0]
        u = V @ c
        r = AV @ c - theta * u
        report("start", step, theta, residual := np.linalg.norm(r))
        if residual < START_TOL * abs(theta):
            return P0, u
        V = np.column_stack([u, P0 @ r, V[:, 1:] @ c[1:]] if step else [u, P0 @ r])
    raise ValueError(f"the start did not reach ‖r‖ < {START_TOL:g} θ: A is singular, or needs a smaller --drop-tol")


class Converged(Exception):
    """Ends a solve before its check for a missed eigenvalue, which the paper's method does not have."""


def newton_phase(A: Any, P0: Any, x0: np.ndarray, **options: Any) -> Run:
    with contextlib.suppress(qneig.ConvergenceError):  # Keeps the loading of kernels off the clock.
        corner = A[:500, :500]
        qneig.newton_grassmann(corner, precond=qneig.IncompleteCholesky(corner), **EIGEN | options)
    steps: list[qneig.Step] = []
    clock: list[float] = []

    def record(step: qneig.Step) -> None:
        steps.append(step)
        clock.append(time.process_time())
        report("Newton", step.outer, step.eigenvalues[0], step.residuals[0])
        if step.residuals[0] <= step.targets[0]:
            raise Converged

    with contextlib.suppress(Converged, qneig.ConvergenceError):
        qneig.newton_grassmann(A, precond=P0, x0=x0, callback=record, **EIGEN | options)
    work, last = np.cumsum([step.inner for step in steps]).tolist(), steps[-1]
    return {
        "outer": last.outer,
        "inner": work[-1],
        "seconds": clock[-1] - clock[0],
        "eigenvalue": last.eigenvalues[0],
        "converged": last.residuals[0] <= last.targets[0],
        "breakdowns": [step.outer for step in steps if step.exit == "indefinite"],
        "P0": repr(P0),
        "profile": [(done, step.residuals[0] / abs(step.eigenvalues[0])) for done, step in zip(work, steps)],
    }


def eigen_table(lab: Lab, name: str, matrix: Any, drop_tol: float, memories: Sequence[int]) -> None:
    start = cache(lambda drop_tol: common_start(matrix[1](), drop_tol))

    def leftmost(A: Any, drop_tol: float, **options: Any) -> Run:
        return newton_phase(A, *start(drop_tol), **options)

    cases: dict[str, dict[str, Any]] = {"no update": {"update": "none"}}
    for k in memories:
        cases[f"L-BFGS, k_max = {k}"] = {"update": "bfgs", "memory": k}
        cases[f"L-SR1 unscaled, k_max = {k}"] = {"update": "sr1", "memory": k, "scale": 1.0}
        cases[f"L-SR1 scaled, k_max = {k}"] = {"update": "sr1", "memory": k}
    runs = {label: lab.run(leftmost, matrix, drop_tol=drop_tol, **case) for label, case in cases.items()}
    rows = [
        [
            *(label, run["outer"], run["inner"], f"{run['seconds']:.2f}"),
            f"{1 - run['inner'] / max(runs['no update']['inner'], 1):.0%}",
            f"{run['profile'][-1][1]:.1e}",
            f"{run['eigenvalue']:.8e}" if run["converged"] else "not converged",
            ", ".join(map(str, run["breakdowns"])) or "none",
        ]
        for label, run in runs.items()
    ]
    title = f"The leftmost eigenpair of {lab.arguments.matrix or f'the stand-in for {name}'}, IC({drop_tol:g})"
    header = ["update", "nlit", "totlin", "CPU", "saved", "‖r‖ / θ", "eigenvalue", "breakdowns at steps"]
    show(title, runs["no update"], header, rows)
    print(f"\nP0 is `{runs['no update']['P0']}`.", flush=True)
    profiles = {label: run["profile"] for label, run in runs.items() if not label.endswith("= 5")}
    lab.draw(name, "cumulative inner iterations", {"‖r‖ / θ": profiles}, log=True)


def monte_carlo(lab: Lab) -> None:
    matrix = lab.matrix(qneig.gallery.benchmark, "darcy2d", 0.02 if lab.quick else 1.0)
    eigen_table(lab, "monte-carlo", matrix, lab.drop_tol(1e-2 if lab.quick else 1e-3), [10] if lab.quick else [10, 5])


def tetrahedral_solid(*shape: int) -> sp.csr_array:
    """Linear elasticity on a block with `shape` free nodes, clamped on one face, with a lognormal Young's modulus.

    Each cell is cut into six linear tetrahedra. An inner node then has 14 neighbours, and its rows have 45 entries,
    close to the 44.4 of Emilia_923. The bricks of the gallery's "elasticity3d" would give 81.
    """
    rng, cells = np.random.default_rng(0), np.subtract(shape, (0, 1, 1))
    modulus, nu = lognormal_field(tuple(cells), 1.0, rng).ravel(), POISSON_RATIO
    lam, mu = nu / ((1 + nu) * (1 - 2 * nu)), 0.5 / (1 + nu)
    grid = np.indices(cells + 1).reshape(3, -1).T
    points = grid + rng.uniform(-JITTER, JITTER, grid.shape) * (grid % cells > 0)
    nodes = np.arange(len(grid), dtype=np.int32).reshape(cells + 1)
    K = sp.csr_array((points.size, points.size))
    for axes in permutations(np.eye(3, dtype=int)):  # A tetrahedron is a walk along one edge in each direction.
        walk = np.cumsum([(0, 0, 0), *axes], axis=0)
        corners = np.stack([nodes[tuple(map(slice, offset, offset + cells))].ravel() for offset in walk], axis=1)
        affine = np.insert(points[corners], 0, 1.0, axis=2)  # Its inverse holds the coefficients of the hat functions.
        weights = modulus * np.abs(np.linalg.det(affine)) / 6
        grad = np.linalg.inv(affine)[:, 1:] * np.sqrt(weights)[:, None, None]
        elements = np.einsum("eia,ejb->eaibj", lam * grad, grad) + np.einsum("eja,eib->eaibj", mu * grad, grad)
        elements += np.einsum("eab,ij->eaibj", mu * grad.transpose(0, 2, 1) @ grad, np.eye(3))
        unknowns = (3 * corners[:, :, None] + np.arange(3, dtype=np.int32)).reshape(-1, 12)
        places = np.repeat(unknowns, 12, 1).ravel(), np.tile(unknowns, 12).ravel()
        K += sp.csr_array((elements.ravel(), places), K.shape)
    free = slice(3 * nodes[0].size, None)
    K = K[free, free]
    return sp.csr_array((K + K.T) / 2)


def emilia(lab: Lab) -> None:
    if not 0 < (scale := 0.001 if lab.quick else lab.arguments.scale) < np.inf:
        raise ValueError(f"--scale must be a positive number, not {scale:g}")
    matrix = lab.matrix(tetrahedral_solid, *(max(2, round(side * scale ** (1 / 3))) for side in EMILIA_NODES))
    # On the stand-in, the paper's 1e-5 gives a factor with over 20 times the entries of A's lower triangle.
    eigen_table(lab, "emilia", matrix, lab.drop_tol(1e-5 if lab.arguments.matrix else 1e-4), [10])


EXPERIMENTS = {run.__name__.replace("_", "-"): run for run in (spectrum, compact, phi2, fem, monte_carlo, emilia)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(EXPERIMENTS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that everything runs")
    parser.add_argument("--matrix", help="a file, or GROUP/NAME in the SuiteSparse collection, in place of the model")
    parser.add_argument("--drop-tol", type=float, help="in place of the paper's")
    parser.add_argument("--memory", type=int, nargs="+", default=[1, 2, 3, 4], help="k_max for phi2 and fem")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rows of emilia's stand-in")
    parser.add_argument("--out", default="build/paper", help="the folder for runs and pictures (default: build/paper)")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {min(unknown)!r}; choose from {', '.join(EXPERIMENTS)}")
    try:
        with threadpool_limits(1):
            for name in arguments.experiments or EXPERIMENTS:
                EXPERIMENTS[name](Lab(arguments))
    except (ValueError, OSError, qneig.ConvergenceError) as error:
        parser.exit(2, f"Error: {error}\n")


if __name__ == "__main__":
    main()
