"""Time `qneig.inexact_newton`, with no options, against Newton's method on PyAMG's CG and on SciPy's spsolve.

All solve the same Bratu problem to ‖F‖ ≤ 1e-10 ‖F(x0)‖, with the same F and Jacobian and with set-up on the clock.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyamg
from scipy.sparse.linalg import spsolve

import qneig

TOL = 1e-10


def newton(problem: Any, solve: Callable[[Any, np.ndarray, float], np.ndarray]) -> np.ndarray:
    """Full steps, with the forcing terms that qneig uses."""
    x, F = problem.x0, problem.F(problem.x0)
    residual = before = np.linalg.norm(F)
    target = TOL * residual
    for _ in range(50):
        x = x + solve(problem.jac(x), -F, min(max(0.9 * (residual / before) ** 2, 0.5 * target / residual), 0.1))
        F = problem.F(x)
        before, residual = residual, np.linalg.norm(F)
        if residual <= target:
            break
    return x


def with_pyamg(build: Callable[[Any], Any], every: int, problem: Any) -> np.ndarray:
    """A new hierarchy every so many steps."""
    state: dict[str, Any] = {"steps": 0}

    def solve(J: Any, b: np.ndarray, forcing: float) -> np.ndarray:
        if state["steps"] % every == 0:
            state["M"] = build(J).aspreconditioner()
        state["steps"] += 1
        return pyamg.krylov.cg(J, b, tol=forcing, M=state["M"])[0]

    return newton(problem, solve)


SOLVERS: dict[str, Callable[[Any], np.ndarray]] = {
    "qneig": lambda problem: qneig.inexact_newton(problem.F, problem.x0, problem.jac).x,
    "pyamg-aggregation": partial(with_pyamg, pyamg.smoothed_aggregation_solver, 1),
    "pyamg-classical": partial(with_pyamg, pyamg.ruge_stuben_solver, 1),
    "pyamg-classical-reused": partial(with_pyamg, pyamg.ruge_stuben_solver, 3),
    # Of SuperLU's orders, this is the one for a symmetric matrix.
    "spsolve": partial(newton, solve=lambda J, b, _: spsolve(J.tocsc(), b, permc_spec="MMD_AT_PLUS_A")),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, nargs=2, default=(499, 1497), help="default: the paper's 499 1497")
    parser.add_argument("--repeat", type=int, default=1, help="report the best of this many runs")
    parser.add_argument("--skip", action="append", default=[], choices=list(SOLVERS)[1:], help="leave out a peer")
    arguments = parser.parse_args()
    problem, seconds = qneig.gallery.bratu(arguments.grid), {}
    first = np.linalg.norm(problem.F(problem.x0))
    print(f"Bratu with {len(problem.x0):,} unknowns\n")
    print("| solver | seconds | times qneig's | relative residual | min u |\n|---|---|---|---|---|")
    for name, solver in SOLVERS.items():
        if name in arguments.skip:
            continue
        solver(qneig.gallery.bratu((100, 100)))  # Loads, or compiles, its code.
        times = []
        for _ in range(max(arguments.repeat, 1)):
            began = time.perf_counter()
            x = solver(problem)
            times.append(time.perf_counter() - began)
        seconds[name], residual = min(times), np.linalg.norm(problem.F(x)) / first
        if not residual <= TOL:
            raise SystemExit(f"{name} did not converge: the relative residual is {residual:.1e}")
        ratio = seconds[name] / seconds["qneig"]
        print(f"| {name} | {seconds[name]:.2f} | {ratio:.1f} | {residual:.0e} | {x.min():.6f} |", flush=True)


if __name__ == "__main__":
    main()
