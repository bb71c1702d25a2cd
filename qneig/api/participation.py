"""`participation`: how much of a structure's mass each mode moves."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.arguments import warn
from qneig.io.meshes import read_mesh
from qneig.linalg.operands import as_vector
from qneig.modal import Inertia, Unknowns, by_label, by_position, numbered_positions
from qneig.results import EigenResult, Participation

# The solver's vectors meet this by far, and those of another mass matrix do not.
_NORM_TOLERANCE = 1e-4


def participation(
    result: EigenResult,
    K: Any,
    M: Any,
    *,
    labels: Sequence[str] | None = None,
    coordinates: Any = None,
    mesh: str | os.PathLike[str] | None = None,
    directions: Mapping[str, Any] | None = None,
) -> Participation:
    """Find the participation factors and the effective modal masses of a structure's modes, in each direction.

    Labels alone give the translations. The positions of the nodes, from `coordinates` or `mesh`, add the rotations
    about the axes through the origin. Or pass motions of your own as `directions`.

    Parameters
    ----------
    result : EigenResult
        The modes.
    K, M : sparse matrix or array, or ndarray
        The real stiffness and mass that `result` solves. K shows how the rows are ordered, and whether the nodes fit.
    labels : sequence of str, optional
        The node and the degree of freedom of each row, such as "12.3", as from `read_model`. By default the result's.
    coordinates : array, optional
        With labels, four columns: a node's number, x, y and z. Without, two or three columns, and a row for each node
        that has unknowns, or for each unknown.
    mesh : path, optional
        A file to take the nodes from: a deck of CalculiX, Abaqus or Nastran, or any mesh that meshio reads.
    directions : dict of str to array of shape (n,), optional
        In place of the three above: a name for each direction, and how far a unit motion in it moves each row.

    Returns
    -------
    Participation
        It has ``directions``, ``factors``, ``effective_masses``, ``total_masses`` and ``cumulative_fractions``.

    Raises
    ------
    ValueError
        If the result has not converged or belongs to other matrices, or if the labels or the nodes do not fit K.
    """
    K, M = (_real_matrix(matrix, name, len(result.eigenvectors)) for matrix, name in ((K, "K"), (M, "M")))
    vectors = result.eigenvectors
    if not result.converged or result.which == "buckling" or np.iscomplexobj(vectors):
        raise ValueError("participation needs real modes of vibration that have converged")
    if not np.allclose(np.einsum("ij,ij->j", vectors, M @ vectors), 1, rtol=0, atol=_NORM_TOLERANCE):
        raise ValueError("the modes are not normalised for this M. Pass the K and M that were solved, in that order")
    if directions is not None:
        if not (labels is None and coordinates is None and mesh is None):
            raise ValueError("directions takes the place of labels, coordinates and mesh: pass it alone")
        return _along(M, directions).participation(vectors)
    unknowns = _unknowns(K, result.labels if labels is None else labels, coordinates, mesh)
    for note in unknowns.notes:
        warn(note)
    return Inertia.of(M, unknowns).participation(vectors)


def _real_matrix(matrix: Any, name: str, rows: int) -> sp.csr_array:
    if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)) or matrix.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a sparse matrix or an array of real numbers")
    if matrix.shape != (rows, rows):
        raise ValueError(f"{name} has the shape {matrix.shape}, but the modes have {rows:,} rows")
    return sp.csr_array(matrix)


def _along(M: sp.csr_array, directions: Any) -> Inertia:
    if not (isinstance(directions, Mapping) and directions and all(isinstance(name, str) for name in directions)):
        raise ValueError('directions must give a name to each vector, as in {"ground": r}')
    motions = np.transpose([as_vector(r, f"directions[{name!r}]", M.shape[0]) for name, r in directions.items()])
    for name, motion in zip(directions, motions.T):
        if not motion @ (M @ motion) > 0:
            raise ValueError(f"directions[{name!r}] moves no mass")
    return Inertia.along(M, tuple(directions), motions)


def _unknowns(K: sp.csr_array, labels: Sequence[str] | None, coordinates: Any, mesh: Any) -> Unknowns:
    if coordinates is not None and mesh is not None:
        raise ValueError("coordinates and mesh say the same thing: pass one of them")
    if labels is not None and len(labels) != K.shape[0]:
        raise ValueError(f"there are {len(labels):,} labels for {K.shape[0]:,} rows")
    if mesh is not None:
        nodes = read_mesh(mesh)
        for note in nodes.notes:
            warn(note)
        return by_position(K, nodes.points) if labels is None else by_label(K, labels, nodes.numbers, nodes.points)
    if coordinates is not None:
        table = np.asarray(coordinates)
        return by_position(K, table) if labels is None else by_label(K, labels, *numbered_positions(table))
    if labels is None:
        raise ValueError(
            "nothing gives the directions of the rows: pass labels, coordinates or mesh, or your own directions"
        )
    return by_label(K, labels)
