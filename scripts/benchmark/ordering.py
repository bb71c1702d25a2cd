"""Compare the order of qneig's factor with that of METIS, by the size of the factor and by the time to find it.

    python ordering.py FOLDER NAME...          It needs PyMetis. Run nothing else meanwhile.

FOLDER is where jobs.py wrote the jobs. Both get the same graph, in which the unknowns of a node are one vertex.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module

import numpy as np
import scipy.sparse as sp

from qneig.factor.dissection import Dissection
from qneig.factor.minimum_degree import minimum_degree
from qneig.factor.nodes import Graph, node_graph, same_pattern
from qneig.factor.symbolic import Tree
from qneig.linalg.nodal import unknowns_per_node
from qneig.linalg.sparse import INDEX, Csr
from qneig.linalg.team import Team, default_threads


def by_dissection(team: Team, graph: Graph) -> np.ndarray:
    return Dissection(graph).order(team)


def by_metis(graph: Graph) -> np.ndarray:
    metis = import_module("pymetis")
    arrays = (array.astype(metis.zero_copy_dtype()) for array in (graph.indptr, graph.indices))
    return np.asarray(metis.nested_dissection(metis.CSRAdjacency(*arrays))[0])


def figures(ordering: Callable[[Graph], np.ndarray], graph: Graph) -> str:
    ordering(graph)  # Compiling is off the clock.
    began, order = time.perf_counter(), ordering(graph)
    seconds, tree = time.perf_counter() - began, Tree.of(graph, order)
    return f"{tree.entries / 1e6:.1f}M, {tree.flops / 1e9:.1f} Gflop, {seconds:.2f} s"


def main(folder: str, *names: str) -> None:
    print("| Matrix | Minimum degree | Dissection | METIS |")
    with Team(default_threads()) as team:
        for name in names:
            A = Csr.from_scipy(sp.csr_array(sp.load_npz(f"{folder}/{name}.A.npz")))
            unknowns = unknowns_per_node(A)
            node = np.arange(A.rows, dtype=INDEX) // INDEX(unknowns) if unknowns > 1 else same_pattern(team, A)
            graph, orderings = node_graph(team, [A], node), (minimum_degree, partial(by_dissection, team), by_metis)
            print(f"| `{name}` |", " | ".join(figures(ordering, graph) for ordering in orderings), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 2 else sys.exit(__doc__)
