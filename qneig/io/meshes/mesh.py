"""What is kept of a mesh."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes and elements.

    Attributes
    ----------
    points : ndarray, shape (nodes, 2) or (nodes, 3)
    numbers : ndarray of int, or None
        What the model calls each node, if the file says.
    cells : list of (str, ndarray)
        Blocks of elements: meshio's name for their shape, and their nodes as rows of `points`.
    notes : tuple of str
        What was passed over.
    """

    points: np.ndarray
    numbers: np.ndarray | None
    cells: list[tuple[str, np.ndarray]]
    notes: tuple[str, ...] = ()


def require_meshio(purpose: str) -> None:
    if find_spec("meshio") is None:
        raise ValueError(
            f'{purpose} needs meshio, which comes with qneig\'s extra "mesh". Install it with `pip install meshio`.'
        )
