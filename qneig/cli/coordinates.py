"""``--coordinates``: the rigid-body modes of a structure, from a table of the positions of its nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qneig.cli.inputs import Problem
from qneig.io.formats.stored import Hints
from qneig.io.matrices import MatrixFile
from qneig.linalg.rigid_modes import modes_from_coordinates, rigid_modes


def read_table(path: str) -> Any:
    return MatrixFile(path).read(Hints(layout="dense")).matrix.toarray()


def near_null_space(path: str, table: Any, problem: Problem) -> Any:
    """The modes as columns, with the rows that the solver is given. `table` is what `read_table` found at `path`."""
    kept = problem.kept
    if table.shape[1] == 4 and problem.labels:
        modes = _by_label(path, table, problem.labels)
    elif kept is None:
        modes = modes_from_coordinates(table, problem.rows, problem.A)
    else:
        modes = modes_from_coordinates(table, len(kept))
    return modes if kept is None else modes[kept]


def _by_label(path: str, table: Any, labels: Sequence[str]) -> Any:
    """Each row of the table is a node's number and its position. A label such as "12.3" is a node and a direction."""
    places, rows, directions = {f"{node:.0f}": row for row, node in enumerate(table[:, 0])}, [], []
    for label in labels:
        node, _, direction = label.partition(".")
        if node not in places or direction not in list("123456"):
            raise ValueError(
                f"{path} has no position for the unknown {label!r}. It needs a line for each node: its number, x, y, z."
            )
        rows.append(places[node])
        directions.append(int(direction) - 1)
    return rigid_modes(table[rows, 1:], np.array(directions))
