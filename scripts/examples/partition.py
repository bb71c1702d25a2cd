"""Cut a NetworkX graph in two by its Fiedler vector: two interlocked half moons that no straight line separates.

Usage: python scripts/examples/partition.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import qneig

n, rng = 1500, np.random.default_rng(0)
moon, angle = np.arange(n) % 2, rng.uniform(0, np.pi, n)
points = np.column_stack([np.cos(angle) + moon, np.where(moon, 0.5 - np.sin(angle), np.sin(angle))])
points += rng.uniform(-0.2, 0.2, (n, 2))
graph = nx.random_geometric_graph(n, 0.15, pos=dict(enumerate(points)))

# The Laplacian's null vector is the constant one. The Fiedler vector is the lowest that is orthogonal to it.
result = qneig.newton_grassmann(nx.laplacian_matrix(graph), constraints=np.ones(n))
connectivity, fiedler = result.eigenvalues[0], result.eigenvectors[:, 0]
side = fiedler > 0

# NetworkX has a solver of its own, and the moons are known.
expected = nx.algebraic_connectivity(graph, method="tracemin_lu", tol=1e-10, seed=0)
agreement = max(np.mean(side == moon), np.mean(side != moon))
print(f"algebraic connectivity {connectivity:.8f}   NetworkX {expected:.8f}")
print(f"{nx.cut_size(graph, np.flatnonzero(side).tolist())} of {graph.number_of_edges()} edges are cut")
print(f"{agreement:.1%} of the vertices are with their own moon")
np.testing.assert_allclose(connectivity, expected, rtol=1e-8)
assert agreement > 0.99

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), width_ratios=(3, 2), layout="constrained")
colours = np.where(side, "tab:orange", "tab:blue")
nx.draw(graph, points, left, node_size=5, node_color=colours, edge_color="0.75", width=0.3)
left.set(aspect="equal", title="The two sides")
order = np.argsort(fiedler)
right.scatter(range(n), fiedler[order], s=5, c=colours[order])
right.set(title="The Fiedler vector", xlabel="vertices, sorted")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "partition.png", dpi=100)
