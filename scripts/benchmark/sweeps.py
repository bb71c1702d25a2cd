"""Sequences of nearby problems, and what the quasi-Newton updates give.

    python sweeps.py race        qneig.Sweep, and x0, against qneig's own fresh solves
    python sweeps.py updates     inner iterations and seconds without an update, with L-BFGS and with L-SR1

Run nothing else meanwhile.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

import qneig
from qneig.gallery.structures import elasticity
from qneig.precond.cholesky import CholeskyKind

Problems = Iterator[tuple[Any, Any]]


def design() -> Problems:
    """Twelve steps of a shape optimisation: the density of a clamped solid moves by up to 0.03 at each."""
    rng, shape = np.random.default_rng(0), (44, 20, 16)
    fields = [gaussian_filter(rng.standard_normal(shape), 2.0) for _ in range(2)]
    first, second = (np.tanh(field / field.std()) for field in fields)
    for step in range(12):
        density = 0.55 + 0.3 * (np.cos(0.1 * step) * first + np.sin(0.1 * step) * second)
        padded = np.pad(density, 1)
        nodes = sum(padded[i : i + 45, j : j + 21, k : k + 17] for i, j, k in np.ndindex(2, 2, 2))
        yield elasticity(density**3), sp.diags_array(np.repeat(nodes[1:].ravel() / 8, 3), format="csr")


def scf() -> Problems:
    """Twelve steps of a self-consistent field: the change of the potential falls by 0.4 at each."""
    side, spacing, rng = 40, 0.4, np.random.default_rng(0)
    weights = [-1 / 560, 8 / 315, -1 / 5, 8 / 5, -205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560]
    line = sp.diags_array(weights, offsets=range(-4, 5), shape=(side, side)) * (-0.5 / spacing**2)
    grid = (np.indices((side,) * 3).reshape(3, -1).T - side / 2) * spacing
    wells = np.array([np.exp(-np.square(grid - atom).sum(axis=1) / 2.5) for atom in rng.uniform(-4.5, 4.5, (12, 3))])
    kinetic = sp.kronsum(sp.kronsum(line, line), line)
    for step in range(12):
        depths = 2.5 + 0.3 * 0.4**step * rng.standard_normal(12)
        yield sp.csr_array(kinetic - sp.diags_array(depths @ wells)), None


def bands() -> Problems:
    """Sixteen points on a path through the Brillouin zone of a photonic crystal of rods: complex, and bands cross."""
    side = 256
    radius = np.hypot(*(np.indices((side, side)) + 0.5) / side - 0.5).ravel()

    def line(phase: float) -> Any:
        step = sp.eye_array(side, k=1) + np.exp(1j * phase) * sp.eye_array(side, k=1 - side)
        return (2 * sp.eye_array(side) - step - step.conj().T) * side**2

    for along in np.linspace(0.1, 2, 16) * np.pi:
        A = sp.kronsum(line(min(along, np.pi)), line(max(along - np.pi, 0)), format="csr")
        yield A, sp.diags_array(np.where(radius < 0.2, 8.9, 1.0), format="csr")


def timed(problems: list[tuple[Any, Any]], k: int, how: str, **options: Any) -> tuple[float, list[Any]]:
    """The seconds and the results of a sequence, solved `how`: "fresh", through "x0", or by a "sweep"."""
    sweep, results, began = qneig.Sweep(k, **options), [], time.perf_counter()
    for A, M in problems:
        guess = results[-1] if how == "x0" and results else None
        results.append(sweep.solve(A, M) if how == "sweep" else qneig.newton_grassmann(A, k, M=M, x0=guess, **options))
    return time.perf_counter() - began, results


def best_of_two(run: Callable[[], tuple[float, list[Any]]]) -> tuple[float, list[Any]]:
    """The first may have compiled."""
    return min(run(), run(), key=lambda outcome: outcome[0])


def race() -> None:
    for sequence, k in ((design, 6), (scf, 24), (bands, 8)):
        problems = list(sequence())
        runs = [best_of_two(partial(timed, problems, k, how)) for how in ("fresh", "x0", "sweep")]
        for _, results in runs[1:]:
            for result, fresh in zip(results, runs[0][1]):
                np.testing.assert_allclose(result.eigenvalues, fresh.eigenvalues, rtol=1e-8)
        times = " | ".join(f"{seconds:.1f}" for seconds, _ in runs)
        print(f"| {sequence.__name__} | {k} | {times} | {runs[0][0] / runs[2][0]:.2f} |", flush=True)


def _compare(title: str, problems: list[tuple[Any, Any]], k: int, **options: Any) -> None:
    cells = []
    for update in ("none", "bfgs", "sr1"):
        seconds, results = best_of_two(partial(timed, problems, k, "sweep", update=update, **options))
        cells.append(f"{sum(result.stats.inner for result in results):,} | {seconds:.2f}")
    print(f"| {title} | {k} | {' | '.join(cells)} |", flush=True)


def updates() -> None:
    solids, darcy = list(design())[:4], [(qneig.gallery.benchmark("darcy2d", 0.5), None)]
    _compare("Stale factor", solids, 6, precond="cholesky", method="jd")
    _compare("Stale multigrid", solids, 6, precond="amg")
    forecast = CholeskyKind._forecast
    with mock.patch.object(CholeskyKind, "_forecast", lambda *arguments: (forecast(*arguments)[0], True)):
        _compare("Factor in float32", solids[:1], 6, precond="cholesky")
    for k in (1, 3, 10):
        _compare("IC on diffusion", darcy, k, precond="ic")
    for k in (1, 6):
        _compare("IC on a solid", solids[:1], k, precond="ic")


if __name__ == "__main__":
    if sys.argv[1:] not in (["race"], ["updates"]):
        sys.exit(__doc__)
    race() if sys.argv[1] == "race" else updates()
