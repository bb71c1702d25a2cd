"""Make jobs for job_race.py from a folder of real meshes, graphs and matrices.

    python corpus.py DATA FOLDER
    python job_race.py FOLDER

Each file in DATA is an .npz with `points` and `tetrahedra`, `points` and `faces`, `edges`, or the `rows`, `columns` and
`values` of a lower triangle.

A volume mesh becomes a free elastic solid, a surface its Laplace-Beltrami pair, and a graph the Laplacian of its
largest component. The number of pairs follows from the name. FOLDER/jobs.json lists what was made.
"""

import json
import sys
import zlib
from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from jobs import Pencil, cotangent, normalised, write
from scipy.sparse.csgraph import connected_components

EDGES = list(combinations(range(4), 2))


def solid(points: np.ndarray, cells: np.ndarray, quadratic: bool) -> Pencil:
    """Steel, one metre in size, with a lumped mass. Quadratic elements get a node in the middle of each edge."""
    points = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
    corners = np.concatenate([np.ones((len(cells), 4, 1)), points[cells]], axis=2)
    grad, volume = np.linalg.inv(corners)[:, 1:].transpose(0, 2, 1), abs(np.linalg.det(corners)) / 6
    gradients, shares = [grad], np.full(4, 1 / 4)
    if quadratic:
        middles = np.unique(np.sort(cells[:, EDGES], axis=2).reshape(-1, 2), axis=0, return_inverse=True)[1]
        cells, shares = (
            np.c_[cells, len(points) + middles.reshape(-1, 6)],
            np.r_[np.full(4, 1 / 36), np.full(6, 4 / 27)],
        )
        gradients = [
            np.stack(
                [(4 * at[i] - 1) * grad[:, i] for i in range(4)]
                + [4 * (at[i] * grad[:, j] + at[j] * grad[:, i]) for i, j in EDGES],
                axis=1,
            )
            for at in (5 - 5**0.5) / 20 + np.eye(4) / 5**0.5
        ]
    outer = sum(np.einsum("e,eai,ebj->eaibj", volume / len(gradients), g, g) for g in gradients)
    local = 1.2e11 * outer + 8.1e10 * (outer.transpose(0, 1, 4, 3, 2) + np.einsum("eakbk,ij->eaibj", outer, np.eye(3)))
    rows = (3 * cells[:, :, None] + np.arange(3)).reshape(len(cells), -1).astype(np.int32)
    K = sp.csr_array((local.ravel(), (np.repeat(rows, rows.shape[1], 1).ravel(), np.tile(rows, rows.shape[1]).ravel())))
    return K, sp.diags_array(np.repeat(np.bincount(cells.ravel(), 7850 * np.outer(volume, shares).ravel()), 3))


def largest_component(edges: np.ndarray) -> sp.csr_array:
    W = sp.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(edges.max() + 1,) * 2)
    labels = connected_components(W, directed=False)[1]
    kept = np.flatnonzero(labels == np.bincount(labels).argmax())
    return (W + W.T).sign()[kept][:, kept]


def job(data: Any, pick: Callable[[list[int]], int]) -> tuple[Pencil, int, float, list[str], float | None]:
    """The matrices, k, the peers' shift, the peers, and the target."""
    if "tetrahedra" in data:
        K, M = solid(data["points"].astype(float), data["tetrahedra"], quadratic=len(data["points"]) < 9000)
        return (K, M), pick([16, 26, 46]), -1e4, ["eigsh_cholmod"], None
    if "faces" in data:
        K, M = cotangent(data["points"].astype(float), data["faces"])
        return (K, M / M.sum()), pick([10, 50, 100]), -0.1, ["eigsh_cholmod"], None
    if "edges" in data:
        W = largest_component(data["edges"])
        if W.sum(axis=1).max() > 100:
            return (normalised(W),), pick([2, 10, 30]), -1e-4, ["eigsh_plain", "primme_plain", "eigsh_cholmod"], None
        return (sp.diags_array(W.sum(axis=1)) - W,), pick([2, 10, 30]), -1e-6, ["eigsh_cholmod", "primme_jacobi"], None
    lower = sp.csr_array((data["values"], (data["rows"], data["columns"])), shape=(data["rows"].max() + 1,) * 2)
    A = lower + sp.tril(lower, -1).T
    if A.diagonal().min() <= 0:
        return (A,), 10, 1e-3, ["eigsh_superlu", "eigsh_pardiso_ldl"], 1e-3
    return (A,), pick([1, 6, 20]), 0, ["eigsh_cholmod", "primme_jacobi"], None


def main(source: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    made = {}
    for path in sorted(source.glob("*.npz")):
        draw = zlib.crc32(path.stem.encode())
        matrices, *made[path.stem] = job(np.load(path), lambda choices, draw=draw: choices[draw % len(choices)])
        write(folder, path.stem, matrices)
    (folder / "jobs.json").write_text(json.dumps(made, indent=1))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:])) if len(sys.argv) == 3 else sys.exit(__doc__)
