"""Write the samples in data/: matrices from qneig.gallery, a model for CalculiX, and a list of edges.

Usage: python scripts/make_data.py [FOLDER]
"""

import sys
from itertools import combinations, pairwise, product
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from qneig import gallery
from qneig.gallery.benchmarks import nearest_neighbours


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


# The nodes of a 20-node brick in CalculiX's order, in half edges: the corners, and then the middles of the edges.
BRICK = "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021"

BRACKET_STEP = """\
*MATERIAL, NAME=STEEL
*ELASTIC
210000, 0.3
*DENSITY
7.85e-9
*SOLID SECTION, ELSET=BRACKET, MATERIAL=STEEL
*BOUNDARY
FOOT, 1, 3
*STEP
*FREQUENCY, SOLVER=MATRIXSTORAGE
6
*END STEP
"""


def bracket() -> str:
    """An angle of steel 4 mm thick, which stands on the end of one leg."""
    x, y, z = [0, 4, 12, 24, 36, 48, 60], [0, 15, 30], [0, 8, 22, 36, 50, 64, 76, 80]
    numbers: dict[tuple[float, ...], int] = {}
    elements = []
    for box in product(*map(pairwise, (x, y, z))):
        if box[0][0] == x[0] or box[2][1] == z[-1]:
            places = [tuple(a + (b - a) * int(h) / 2 for (a, b), h in zip(box, node)) for node in BRICK.split()]
            elements.append([numbers.setdefault(place, len(numbers) + 1) for place in places])
    lines = ["** A steel bracket in mm, t and s. Made by scripts/make_data.py", "*NODE"]
    lines += ["{}, {:g}, {:g}, {:g}".format(number, *place) for place, number in numbers.items()]
    lines.append("*ELEMENT, TYPE=C3D20, ELSET=BRACKET")
    for number, nodes in enumerate(elements, 1):
        lines += [", ".join(map(str, [number, *nodes[:15]])) + ",", ", ".join(map(str, nodes[15:]))]
    lines += ["*NSET, NSET=FOOT", *(str(number) for place, number in numbers.items() if place[2] == 0)]
    return "\n".join([*lines, BRACKET_STEP])


def trade() -> str:
    """Invented trade between twelve towns: heavy within each of three groups, and light between them."""
    towns = "Alder Ash Aspen Azalea Balsa Beech Birch Box Cedar Cherry Cork Cypress".split()  # noqa: SIM905
    rng, lines = np.random.default_rng(0), ["source,target,weight"]
    for first, second in combinations(towns, 2):
        if first[0] == second[0]:
            lines.append(f"{first},{second},{rng.integers(5, 20)}")
        elif rng.random() < 0.2:
            lines.append(f"{first},{second},{rng.integers(1, 3)}")
    return "\n".join(lines) + "\n"


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    K, M = gallery.cantilever(50)
    graph = nearest_neighbours(300, np.random.default_rng(0))
    write(folder / "darcy.mtx", gallery.benchmark("darcy2d", scale=0.0135), "2D diffusion, lognormal conductivity")
    write(folder / "beam_stiffness.mtx", K, "Stiffness of a steel cantilever, 1 m by 20 mm by 20 mm, in SI units")
    write(folder / "beam_mass.mtx", M, "Consistent mass of the same cantilever")
    write(folder / "graph.mtx", graph, "Adjacency of 300 random points, each joined to its 10 nearest", "pattern")
    (folder / "bracket.inp").write_text(bracket())
    (folder / "trade.csv").write_text(trade())


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).resolve().parent.parent / "data")
