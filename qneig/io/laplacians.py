"""The Laplacians of a graph with the weights W and the degrees D.

The random-walk Laplacian ``I − D⁻¹W`` is not symmetric, so it is given as the pencil ``(D − W, D)``.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from qneig.io.formats.assembly import completed
from qneig.io.formats.stored import NORMALIZED, RANDOM_WALK, Hints, Stored, quoted


def laplacian(stored: Stored, hints: Hints) -> Stored:
    """Take a matrix's entries off the diagonal as W, and make ``D − W``, or normalised ``I − D^(−1/2) W D^(−1/2)``."""
    weights, notes = stored.matrix, stored.notes
    if weights.shape[0] != weights.shape[1]:
        raise ValueError(f"a graph's matrix is square, and this one is {weights.shape[0]:,} × {weights.shape[1]:,}")
    if weights.dtype.kind == "c":
        raise ValueError("a Laplacian needs real weights, and this matrix is complex")
    weights = sp.csr_array(sp.tril(weights, -1) + sp.triu(weights, 1))
    weights.eliminate_zeros()
    if (weights != weights.T).nnz:
        notes = [*notes, "the directed graph was taken as undirected"]
        try:
            weights = sp.csr_array(weights + weights.T) if hints.sum_edges else completed(weights, labels=stored.labels)
        except ValueError as error:
            raise ValueError(f"for a Laplacian {error} ({hints.flag('sum_edges')} adds the two directions)") from None
    if negative := np.count_nonzero(weights.data < 0):
        remark = "; is the file a Laplacian already?" if negative == weights.nnz else ""
        notes = [*notes, f"{negative // 2:,} edges have negative weights{remark}"]
    degrees = np.asarray(weights.sum(axis=1)).ravel()
    if hints.laplacian in (NORMALIZED, RANDOM_WALK):
        notes = notes + _check_degrees(degrees, weights, stored, hints)
    if hints.laplacian == NORMALIZED:
        scales, edges = _or_one(degrees) ** -0.5, weights.tocoo()
        # The two scales are multiplied first, which keeps the matrix symmetric to the last bit.
        edges.data = edges.data * (scales[edges.row] * scales[edges.col])
        weights, degrees = edges.tocsr(), np.sign(degrees)
    return replace(stored, matrix=sp.diags_array(degrees, format="csr") - weights, notes=notes)


def degree_matrix(L: sp.csr_array) -> sp.csr_array:
    """D of the random-walk pencil, from ``L = D − W``."""
    return sp.diags_array(_or_one(L.diagonal()), format="csr")


def _or_one(degrees: np.ndarray) -> np.ndarray:
    """With the degree 1, a node that has no edges has the eigenvalue 0, like any other component."""
    return np.where(degrees == 0, 1.0, degrees)


def _check_degrees(degrees: np.ndarray, weights: sp.csr_array, stored: Stored, hints: Hints) -> list[str]:
    """Refuse a degree that cannot be divided by, and return a note on any nodes without edges."""
    has_edges = np.diff(weights.indptr) > 0
    if (faulty := np.flatnonzero(has_edges & ~((degrees > 0) & np.isfinite(degrees)))).size:
        node = quoted(stored.labels[faulty[0]]) if stored.labels else faulty[0] + 1
        raise ValueError(
            f"the {hints.laplacian} Laplacian needs positive degrees, but the weights at node {node} add up to "
            f"{degrees[faulty[0]]:g}"
        )
    alone = np.count_nonzero(~has_edges)
    return [f"{alone:,} of the nodes have no edges, and each adds an eigenvalue 0"] if alone else []
