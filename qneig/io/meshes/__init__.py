"""Meshes: reading the nodes and elements of a model, and writing its mode shapes for ParaView."""

import io
import os
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from qneig.io.atomic import PathLike
from qneig.io.formats.stored import naming
from qneig.io.meshes import input_deck, nastran_deck
from qneig.io.meshes.mesh import Mesh, require_meshio


def read_mesh(path: PathLike) -> Mesh:
    """Read an .inp file, a Nastran deck, or through meshio any other mesh. The suffix tells the format."""
    Path(path).open("rb").close()  # A file that cannot be opened is an OSError, in every format.
    with naming(os.fspath(path)):
        if Path(path).suffix.lower() == ".inp":
            mesh = input_deck.read(Path(path))
        else:
            mesh = nastran_deck.read(Path(path)) if nastran_deck.recognises(Path(path)) else _through_meshio(Path(path))
        if not len(mesh.points):
            raise ValueError("it has no nodes")
    return mesh


def _through_meshio(path: Path) -> Mesh:
    require_meshio("a mesh other than an .inp file or a Nastran deck")
    import meshio

    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said):
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:  # Each format fails in its own way. Some print the cause and exit.
        cause = " ".join(said.getvalue().split()) if isinstance(error, SystemExit) else error
        raise ValueError(f"meshio cannot read it ({cause})") from None
    numbers = getattr(mesh, "points_id", mesh.point_data.get("node"))
    numbers = None if numbers is None else np.asarray(numbers, np.int64).ravel()
    return Mesh(np.asarray(mesh.points), numbers, [(block.type, block.data) for block in mesh.cells])
