"""Time scikit-learn and NetworkX with and without `qneig.patch_scipy()`, and print the table of docs/from-scipy.md.

python scripts/benchmark/clients.py [--repeats N] [part of a name ...]

The two versions of a whole call take turns, and the shortest time of each counts. A first patched call fills the kernel
cache. The last column compares the two answers, by the eigenvalues or the like.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from sklearn import cluster, datasets, decomposition, manifold, metrics, neighbors

import qneig

Job = tuple[str, str, Callable[[], Any]]


def documents(count: int, words: int) -> sp.csr_array:
    """Counts of words that follow Zipf's law, in an order of their own for each of 30 topics."""
    rng, length = np.random.default_rng(0), 80
    ranks = (words ** rng.random((count, length))).astype(int)
    columns = (ranks + (ranks > 20) * 997 * rng.integers(30, size=(count, 1))) % words
    counts = sp.csr_array((np.ones(columns.size), (np.repeat(np.arange(count), length), columns.ravel())))
    return sp.csr_array(counts.log1p())


def jobs() -> Iterator[Job]:
    """Each call returns something by which to compare two answers."""
    roll = datasets.make_swiss_roll(30_000, noise=0.3, random_state=0)[0]
    blobs, labels = datasets.make_blobs(20_000, 5, centers=8, cluster_std=2.5, random_state=0)
    solid = np.random.default_rng(0).random((30_000, 3)) * [3, 2, 1]
    seeded = {"random_state": 0}

    embedding = manifold.SpectralEmbedding(4, n_neighbors=12, **seeded)
    yield "SpectralEmbedding", "30,000 points in a box", lambda: np.abs(embedding.fit_transform(solid))
    clustering = cluster.SpectralClustering(8, affinity="nearest_neighbors", assign_labels="cluster_qr", **seeded)
    yield (
        "SpectralClustering",
        "20,000 points, 8 clusters",
        lambda: metrics.rand_score(labels, clustering.fit_predict(blobs)),
    )
    linear = manifold.LocallyLinearEmbedding(n_neighbors=12, **seeded)
    yield "LocallyLinearEmbedding", "15,000 points in a box", lambda: linear.fit(solid[:15_000]).reconstruction_error_
    kernel = decomposition.KernelPCA(5, kernel="rbf", gamma=0.01, **seeded)
    yield "KernelPCA", "5,000 points", lambda: kernel.fit(blobs[:5000]).eigenvalues_
    isomap = manifold.Isomap(n_neighbors=10)
    yield "Isomap", "2,000 points on a roll", lambda: isomap.fit(roll[:2000]).kernel_pca_.eigenvalues_
    text, svd = documents(40_000, 20_000), decomposition.TruncatedSVD(50, algorithm="arpack", **seeded)
    yield "TruncatedSVD", "40,000 × 20,000, 50 components", lambda: svd.fit(text).singular_values_
    graph = nx.from_scipy_sparse_array(neighbors.kneighbors_graph(roll[:20_000], 8))
    yield (
        "fiedler_vector",
        '20,000 nodes, `method="lanczos"`',
        lambda: np.abs(nx.fiedler_vector(graph, method="lanczos")),
    )


def timed(call: Callable[[], Any], patched: bool) -> tuple[float, Any]:
    with qneig.patch_scipy() if patched else nullcontext() as patch:
        began = time.perf_counter()
        answer = call()
        seconds = time.perf_counter() - began
    if patch and patch.handed_over:
        raise SystemExit(f"calls went to SciPy, so this would not time qneig: {patch.handed_over}")
    return seconds, answer


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--repeats", type=int, default=3)
    arguments, ratios = parser.parse_args(), []
    print("| Client | Data | SciPy: s | Patched: s | Ratio | Difference |\n|---|---|---|---|---|---|")
    for name, data, call in jobs():
        if any(part in name for part in arguments.names):
            timed(call, patched=True)
            runs = [[timed(call, patched) for patched in (False, True)] for _ in range(arguments.repeats)]
            (theirs, expected), (ours, found) = (min(each, key=lambda run: run[0]) for each in zip(*runs))
            ratios.append(theirs / ours)
            difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
            print(
                f"| `{name}` | {data} | {theirs:.2f} | {ours:.2f} | {ratios[-1]:.1f} | {difference:.0e} |", flush=True
            )
    print(f"\nThe geometric mean of the ratios is {np.exp(np.mean(np.log(ratios))):.1f}.")
