"""Write the sample matrices in data/ from qneig.gallery.

Usage: python scripts/make_data.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from qneig import gallery
from qneig.gallery.graphs import nearest_neighbours


def write(path: Path, matrix: sp.csr_array, comment: str, field: str = "real") -> None:
    """Write the lower triangle. SciPy's writer spells numbers differently from one version to the next."""
    lower = sp.coo_array(sp.tril(matrix, format="csr"))
    lines = [
        f"%%MatrixMarket matrix coordinate {field} symmetric",
        f"% {comment}",
        "% Made by scripts/make_data.py",
        f"{lower.shape[0]} {lower.shape[1]} {lower.nnz}",
    ]
    for row, col, value in zip(lower.row + 1, lower.col + 1, lower.data):
        lines.append(f"{row} {col}" if field == "pattern" else f"{row} {col} {value:.15g}")
    path.write_text("\n".join(lines) + "\n")


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    K, M = gallery.cantilever(50)
    graph = nearest_neighbours(300, np.random.default_rng(0))
    write(folder / "darcy.mtx", gallery.benchmark("darcy2d", scale=0.0135), "2D diffusion, lognormal conductivity")
    write(folder / "beam_stiffness.mtx", K, "Stiffness of a steel cantilever, 1 m by 20 mm by 20 mm, in SI units")
    write(folder / "beam_mass.mtx", M, "Consistent mass of the same cantilever")
    write(folder / "graph.mtx", graph, "Adjacency of 300 random points, each joined to its 10 nearest", "pattern")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).resolve().parent.parent / "data")
