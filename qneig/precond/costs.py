"""What a solve takes on each family of matrices, with the kind of P0 that suits it.

``scripts/benchmark/costs.py constants`` measures such figures, in the unit of the forecast for an exact factor. On one
thread it overstates those of the Laplacians, whose large members gain more from a second thread than a factor does.
"""

from __future__ import annotations

from typing import NamedTuple


class Family(NamedTuple):
    setup: float  # the cost for each entry of A
    sweeps: float  # with the outer steps counted in
    reason: str


# For multigrid. A grid or a graph has no positive coupling, no long chain and no hub. Other Laplacians count
# as meshes. A solid's set-up includes finding its rotations.
GRID = Family(55, 37, "A is like a Laplacian on a grid")
GRAPH = Family(85, 48, "A is like the Laplacian of a graph")
MESH = Family(110, 120, "A is like a Laplacian")
SOLID = Family(265, 61, "A is a large structure")
EDGES = Family(250, 140, "A is of edge elements")
SYSTEM = Family(55, 500, "A is a system on a mesh")

# For the diagonal, on a graph that any vertex crosses in a few steps.
EXPANDER = Family(0, 300, "the graph of A has no small separators")
