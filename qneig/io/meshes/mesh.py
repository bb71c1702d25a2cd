"""What is kept of a mesh, and what the input decks share: files that include others, and nodes with numbers."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from qneig.io.content import Content
from qneig.io.formats import text
from qneig.io.formats.stored import listed, quoted


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes and elements."""

    points: np.ndarray  # of the shape (nodes, 2) or (nodes, 3)
    numbers: np.ndarray | None  # what the model calls each node, if the file says
    cells: list[tuple[str, np.ndarray]]  # meshio's name for a shape, and its elements' nodes as rows of `points`
    notes: tuple[str, ...] = ()  # what was passed over


def require_meshio(purpose: str) -> None:
    if find_spec("meshio") is None:
        raise ValueError(
            f'{purpose} needs meshio, which comes with qneig\'s extra "mesh". Install it with `pip install meshio`.'
        )


def open_last(files: tuple[Path, ...]) -> tuple[list[str], str]:
    """The lines of the last file, and what to put after "line 5" to name it. Each of `files` includes the next."""
    *outer, path = files
    if any(map(path.samefile, outer)):
        raise ValueError(f"{quoted(path.name)} includes itself")
    return text.decode(Content.of(path).read()).split("\n"), f" of {quoted(path.name)}" if outer else ""


def find_included(name: str, files: tuple[Path, ...]) -> list[Path]:
    """The files that `name` can mean in the last of `files`: first from the job's folder, then from that file's."""
    places = (file.parent / name.replace("\\", "/") for file in (files[0], files[-1]))
    return [place for place in places if os.path.isfile(place)]


def mesh_of(positions: dict[int, Any], blocks: Iterable[tuple[str, Any]], skipped: set[str], notes: list[str]) -> Mesh:
    """`blocks` has shapes, each with its elements as rows of node numbers. `skipped` has the types without a shape."""
    rows = {number: row for row, number in enumerate(positions)}
    try:
        cells = [(shape, np.vectorize(rows.__getitem__)(nodes)) for shape, nodes in blocks]
    except KeyError as error:
        raise ValueError(f"an element has the node {error.args[0]}, which the deck does not define") from None
    if skipped:
        notes = [f"elements of the type {listed(sorted(map(quoted, skipped)))} are not drawn", *notes]
    return Mesh(np.array(list(positions.values())), np.array(list(positions), np.int64), cells, tuple(notes))
