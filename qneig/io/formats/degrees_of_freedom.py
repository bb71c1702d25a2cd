"""Matrices whose rows and columns are named by a node and one of its degrees of freedom."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.formats.assembly import from_entries


def from_labelled_entries(keys: NDArray, values: NDArray) -> tuple[sp.csr_array, list[str]]:
    """Assemble entries whose `keys` are row node, row component, column node and column component.

    Returns the matrix, ordered by node and then component, and its labels, such as "12.3".
    """
    nodes, node_places = np.unique(keys[:, ::2].ravel(), return_inverse=True)
    components, component_places = np.unique(keys[:, 1::2].ravel(), return_inverse=True)
    codes, places = np.unique(node_places * components.size + component_places, return_inverse=True)
    pairs = zip(nodes[codes // components.size].tolist(), components[codes % components.size].tolist())
    labels = [f"{node}.{component}" for node, component in pairs]
    return from_entries(places[::2], places[1::2], values, (codes.size, codes.size)), labels
