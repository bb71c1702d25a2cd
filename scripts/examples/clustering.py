"""Spectral clustering of three nested rings, with qneig's eigenvectors and with scikit-learn's own.

Usage: python scripts/examples/clustering.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.manifold import spectral_embedding
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import qneig

n, rng = 1500, np.random.default_rng(0)
ring, angle = np.arange(n) % 3, rng.uniform(0, 2 * np.pi, n)
radius = 1 + ring + rng.normal(0, 0.1, n)
points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
neighbours = kneighbors_graph(points, 60, mode="distance")
neighbours.data = np.exp(-((neighbours.data / 0.25) ** 2))
W = (neighbours + neighbours.T) / 2

# L u = λ D u has the eigenvectors of the random-walk Laplacian. Row i of them is where point i goes.
D = sp.diags_array(np.ravel(W.sum(axis=1)))
result = qneig.newton_grassmann(D - W, k=3, M=D)
clusters = KMeans(3, n_init=10, random_state=0).fit_predict(result.eigenvectors)

theirs = SpectralClustering(3, affinity="precomputed", random_state=0).fit_predict(W)
their_vectors = spectral_embedding(W, n_components=3, drop_first=False, random_state=0)
overlaps = np.abs(np.diag(result.eigenvectors.T @ D @ their_vectors))
print("overlap of each eigenvector with scikit-learn's:", *(f"{overlap:.6f}" for overlap in overlaps))
print(f"adjusted Rand index against scikit-learn's clusters: {adjusted_rand_score(theirs, clusters):.3f}")
print(f"adjusted Rand index against the rings:               {adjusted_rand_score(ring, clusters):.3f}")
np.testing.assert_allclose(overlaps, 1, atol=1e-6)
assert adjusted_rand_score(theirs, clusters) == 1 and adjusted_rand_score(ring, clusters) > 0.98

figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
for panel, labels, title in zip(panels, (clusters, theirs), ("qneig and k-means", "scikit-learn")):
    order = np.argsort(np.argsort([radius[labels == label].mean() for label in range(3)]))
    panel.scatter(*points.T, s=2, c=[f"C{order[label]}" for label in labels])
    panel.set(aspect="equal", title=title, xticks=[], yticks=[])
panels[2].scatter(*result.eigenvectors[:, 1:].T, s=2, c=[f"C{label}" for label in ring])
panels[2].set(title="The points, embedded", xlabel="second eigenvector", ylabel="third", xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "clustering.png", dpi=100)
