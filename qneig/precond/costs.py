"""What a solve takes on each family of matrices, with the kind of P0 that suits it.

They are the medians that ``scripts/benchmark/costs.py constants`` prints for the gallery, the jobs and the corpus, on
two threads and in the unit of the forecast for an exact factor. Those hold no case of the two marked as estimates.
"""

from typing import NamedTuple


class Family(NamedTuple):
    setup: float  # the cost for each entry of A
    sweeps: float  # with the outer steps counted in
    reason: str


# For multigrid. A grid or a graph has no positive coupling, no long chain and no hub. Other Laplacians count
# as meshes. A solid's set-up includes finding its rotations.
GRID = Family(88, 41, "A is like a Laplacian on a grid")
GRAPH = Family(57, 44, "A is like the Laplacian of a graph")
MESH = Family(222, 105, "A is like a Laplacian")
BRICKS = Family(125, 38, "A is a large structure on a grid")
SOLID = Family(226, 84, "A is a large structure")
EDGES = Family(250, 140, "A is of edge elements")  # an estimate
SYSTEM = Family(55, 500, "A is a system on a mesh")  # an estimate

# For the diagonal, on a graph that any vertex crosses in a few steps.
EXPANDER = Family(0, 315, "the graph of A has no small separators")
