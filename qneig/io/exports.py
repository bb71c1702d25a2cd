"""The vectors of a result alone: as CSV for data frames and spreadsheets, and on a mesh as .vtu for ParaView."""

from __future__ import annotations

import csv
import io
import os
import re
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from qneig.io.atomic import PathLike, atomic_write
from qneig.io.meshes.mesh import Mesh
from qneig.io.result_files import SavedResult
from qneig.modal import Unknowns
from qneig.results import EigenResult

CSV, VTU = ".csv", ".vtu"

# A spreadsheet takes a cell that starts like this for a formula, and an apostrophe before it for the mark of text.
_FORMULA = re.compile(r"'*\s*[=+\-@＝＋－＠]")
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?", re.ASCII)
# Control characters, line and paragraph separators, and undecodable bytes.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_TITLES = re.compile(rb'(\xef\xbb\xbf)?"(name|row)","(vector|unconverged)_1')

# Rows that are formatted at a time, which bounds the memory that their text takes.
_ROWS = 1 << 12


def write_csv(path: PathLike, saved: SavedResult) -> int:
    """Save a line for each row of the matrix. Returns how many of the rows' names had to be respelt to stay text."""
    result = saved.result
    vectors = result.eigenvectors if hasattr(result, "eigenvectors") else result.x.reshape(-1, 1)
    names = range(1, len(vectors) + 1) if saved.labels is None else [_as_text(label) for label in saved.labels]
    noun = "vector" if result.converged else "unconverged"
    parts = ("_real", "_imag") if vectors.dtype.kind == "c" else ("",)
    titles = [f"{noun}_{column + 1}{part}" for column in range(vectors.shape[1]) for part in parts]
    # Excel takes a file for UTF-8 only if it starts with a byte order mark.
    encoding = "utf-8" if all(str(name).isascii() for name in names) else "utf-8-sig"
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding, newline="")
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(["row" if saved.labels is None else "name", *titles])
        for start in range(0, len(vectors), _ROWS):
            numbers = np.ascontiguousarray(vectors[start : start + _ROWS]).view(float).tolist()
            writer.writerows([name, *row] for name, row in zip(names[start : start + _ROWS], numbers))
        text.detach()
    return sum(name != label for name, label in zip(names, saved.labels or ()))


def is_written_csv(path: PathLike) -> bool:
    """Whether `write_csv` wrote this file. A pipe is not opened."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return bool(_TITLES.match(file.read(64)))


def _as_text(label: str) -> str:
    name = _CONTROL.sub(lambda character: ascii(character[0])[1:-1], label)
    return f"'{name}" if _FORMULA.match(name) and not _PLAIN_NUMBER.fullmatch(name) else name


@dataclass(frozen=True, eq=False)
class ModeShapes:
    """A mesh, and the matrix that takes an eigenvector to the values at its nodes: one for each, or three."""

    mesh: Mesh
    to_nodes: sp.csr_array

    @classmethod
    def of_scalars(cls, mesh: Mesh) -> ModeShapes:
        """For a matrix with one row for each node, in the mesh's order."""
        return cls(mesh, sp.eye_array(len(mesh.points), format="csr"))

    @classmethod
    def of_displacements(cls, mesh: Mesh, unknowns: Unknowns, kept: np.ndarray | None) -> ModeShapes:
        """`unknowns` has the `kept` rows. A node without rows is at rest, and rows with one label are averaged."""
        assert unknowns.nodes is not None
        moving = (unknowns.directions >= 0) & (unknowns.directions < 3)
        targets = 3 * unknowns.nodes[moving] + unknowns.directions[moving]
        rows = np.arange(len(moving)) if kept is None else np.flatnonzero(kept)
        shape = 3 * len(mesh.points), len(moving if kept is None else kept)
        return cls(mesh, sp.csr_array((1 / np.bincount(targets)[targets], (targets, rows[moving])), shape=shape))

    def write(self, path: PathLike, result: EigenResult, hz: bool) -> None:
        """Save atomically. No text from the user's files goes into the XML, since meshio does not escape it."""
        import meshio

        points = np.pad(self.mesh.points, ((0, 0), (0, 3 - self.mesh.points.shape[1])))
        arrays = {} if self.mesh.numbers is None else {"node": self.mesh.numbers}
        for name, vector in zip(_names(result, hz), result.eigenvectors.T):
            values = self.to_nodes @ vector
            values = values if len(values) == len(points) else values.reshape(-1, 3)
            is_complex = np.iscomplexobj(values)
            arrays |= {f"{name} real": values.real, f"{name} imag": values.imag} if is_complex else {name: values}
        cells = [(shape, _wedges(nodes, points) if shape == "wedge" else nodes) for shape, nodes in self.mesh.cells]
        cells = cells or [("vertex", np.arange(len(points))[:, None])]
        # meshio opens a file by its name, and an SMB share refuses that for the one that `atomic_write` has locked.
        with tempfile.TemporaryDirectory(prefix="qneig-") as folder:
            try:
                meshio.vtu.write(draft := Path(folder, "modes.vtu"), meshio.Mesh(points, cells, arrays))
            except KeyError as error:
                raise ValueError(f"a .vtu file cannot hold elements of the type {error}") from None
            with draft.open("rb") as source, atomic_write(path) as file:
                shutil.copyfileobj(source, file)


def _wedges(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The order in which meshio has to get wedges, for their volumes to be positive in VTK.

    VTK wants the normal of the first triangle to point to the second. meshio mirrors each wedge as it writes, since VTK
    once wanted the opposite. A file may have either order.
    """
    points_inward = np.linalg.det(points[nodes[:, 1:4]] - points[nodes[:, :1]]) >= 0
    return np.where(points_inward[:, None], nodes[:, [0, 2, 1, 3, 5, 4]], nodes)


def _names(result: EigenResult, hz: bool) -> list[str]:
    """As in "mode 03 (761.19 Hz)". The zeros keep the modes in order in ParaView's menu."""
    values = [f"{value:.6g} Hz" for value in result.frequencies] if hz else [f"{v:.6g}" for v in result.eigenvalues]
    noun, digits = "mode" if result.converged else "NOT CONVERGED", len(str(len(values)))
    return [f"{noun} {number:0{digits}} ({value})" for number, value in enumerate(values, 1)]


def count_converged(path: PathLike) -> int:
    """How many converged vectors an export has."""
    with open(path, "rb") as file:
        if Path(path).suffix.lower() == CSV:
            return len(set(re.findall(rb'"vector_(\d+)', file.readline())))
        return len({number for line in file for number in re.findall(rb'Name="mode (\d+) ', line)})
