"""What the eigenvectors of a structure mean: which node and direction each row is, and the mass that a mode moves.

A row's node and direction come from its label, or from the positions of the nodes. Every guess is put to the stiffness
matrix: a rigid motion exerts no force, except on the rows next to a support.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.linalg.rigid_modes import rigid_modes
from qneig.results import Participation

Array = np.ndarray

DIRECTIONS = ("x", "y", "z", "rx", "ry", "rz")

_LABEL = re.compile(r"(-?\d{1,18})\.(\d{1,2})", re.ASCII)

# A force below this share of the terms that it sums is none. That allows for positions with five digits.
_NO_FORCE = 1e-4
# The same where only the rounding of the matrix's entries has a part.
_EXACTLY_NONE = 1e-9
# Entries this far below the rest of their row are rounding, whatever they add up to.
_NOISE = 1e-8
# With the right order of the unknowns, at least this share of the nodes lies clear of the supports.
_CLEAR_SHARE = 0.25
# CalculiX numbers its own nodes last, so the search for them reads this many rows from the end.
_LAST_ROWS = 9000
# CalculiX makes up to this many nodes of a shell's, and more of a beam's. No position tells how a beam's would twist.
_SHELL_COPIES = 3
# The motions through a shell's thickness are coupled to their neighbours alone, so CG needs far fewer iterations.
_ITERATIONS = 1000


class MisfitError(ValueError):
    """The labels or the positions do not say how the rows of this matrix move."""


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The place and the direction of each row of a matrix."""

    directions: Array  # an index into `DIRECTIONS`, or −1 for a row that no rigid motion moves, such as a pressure
    nodes: Array | None = None  # an index into `positions`, which means nothing where the direction is −1
    positions: Array | None = None  # of the shape (nodes, 3)
    can_turn: bool = False  # whether the positions give the rigid rotations
    notes: tuple[str, ...] = ()  # what had to be assumed
    off_surface: Array | None = None  # what each rotation adds on rows off their node's position: see `_off_surface`

    def rigid_motions(self) -> tuple[tuple[str, ...], Array]:
        """The names of the directions that the model has, and a column for a unit motion in each.

        The rotations are about the axes through the origin.
        """
        moves = [bool(np.any(self.directions == axis)) for axis in range(3)]
        turns = [self.can_turn and moves[axis - 1] and moves[axis - 2] for axis in range(3)]
        present = np.flatnonzero([*moves, *turns])
        known = self.nodes is not None and self.positions is not None
        places = self.positions[self.nodes] if known else np.zeros((len(self.directions), 3))  # type: ignore[index]
        motions = rigid_modes(places, np.maximum(self.directions, 0)) * (self.directions >= 0)[:, None]
        if self.off_surface is not None:
            motions[:, 3:] += self.off_surface
        return tuple(DIRECTIONS[index] for index in present), motions[:, present]


def by_label(A: Any, labels: Sequence[str], numbers: Array | None = None, positions: Array | None = None) -> Unknowns:
    """For labels such as "12.3": node 12, along z. `positions` are those of the nodes with these `numbers`.

    Positions without numbers are taken to be those of the nodes 1, 2, 3 and so on, if the matrix bears that out.
    """
    nodes, directions = _parsed(labels)
    # CalculiX expands each node of a shell or a beam into several, which lie off its position and share its label.
    _, firsts, label, copies = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    is_expanded, is_beam = copies.max() > 1, copies.max() > _SHELL_COPIES
    if positions is None:
        if is_expanded or _has_incompatible_modes(A, nodes, directions):
            raise MisfitError(
                "CalculiX has added nodes of its own to this model, and only the mesh tells them from the real ones"
            )
        return Unknowns(directions)

    places = _places(A, nodes, directions, np.arange(len(positions)) + 1 if numbers is None else numbers)
    unknowns = Unknowns(np.where(places < 0, -1, directions), places, _in_space(positions), not is_beam)
    if added := len(np.unique(nodes[(places < 0) & (directions >= 0)])):
        note = f"{added:,} nodes of the matrix come after those of the mesh, and were taken as internal to elements"
        unknowns = replace(unknowns, notes=(note,))
    if is_expanded and not is_beam:
        unknowns = replace(unknowns, off_surface=_off_surface(A, unknowns, firsts[label]))
    shifted, turned = _free_of_force(A, unknowns)
    fits = not is_beam and 2 * np.count_nonzero(shifted & turned) >= np.count_nonzero(shifted)
    if numbers is None and not (fits and shifted.any()):
        raise MisfitError(
            "the mesh has no node numbers, and the matrix does not fit nodes numbered from 1 in its order"
        )
    if fits or is_beam:
        return unknowns
    note = "a rigid rotation of these nodes strains the matrix, so rotations are left out. Is this the model's mesh?"
    return replace(unknowns, can_turn=False, notes=(*unknowns.notes, note))


def by_position(A: Any, positions: Array, kept: Array | None = None) -> Unknowns:
    """For a position for each node, or for each row. The rows may be ordered by node or by direction.

    If `kept` is given, A has only those of the rows.
    """
    rows, positions = A.shape[0] if kept is None else len(kept), _in_space(positions)
    layouts = [(0, 1, 2), (0, 1, 2, 3, 4, 5), *([] if np.ptp(positions[:, 2]) else [(0, 1), (0, 1, 5)])]
    row, best, best_share = np.arange(rows) if kept is None else np.flatnonzero(kept), None, 0.0
    for layout in layouts:
        count, rest = divmod(rows, len(layout))
        if rest or len(positions) not in (count, rows):
            continue
        for node, place in (np.divmod(row, len(layout)), np.divmod(row, count)[::-1]):
            unknowns = Unknowns(np.array(layout)[place], row if len(positions) == rows else node, positions, True)
            strained = ~np.logical_and(*_free_of_force(A, unknowns))
            if (share := 1 - len(np.unique(node[strained])) / len(np.unique(node))) > best_share:
                best, best_share = unknowns, share
    if best is None or best_share < _CLEAR_SHARE:
        raise MisfitError(
            f"the {len(positions):,} positions do not fit the {rows:,} rows of the matrix. Rows without labels need "
            "the nodes in their own order, each with all of its 2, 3 or 6 unknowns, and without the nodes whose "
            "unknowns were removed"
        )
    return best


def numbered_positions(table: Array) -> tuple[Array, Array]:
    """Split a table whose rows are a node's number, x, y and z."""
    if table.ndim != 2 or table.shape[1] != 4 or not np.array_equal(table[:, 0], np.round(table[:, 0])):
        raise MisfitError("for labelled rows the coordinates need four columns: a node's number, x, y and z")
    return table[:, 0].astype(np.int64), table[:, 1:]


def _parsed(labels: Sequence[str]) -> tuple[Array, Array]:
    """Abaqus gives negative numbers to the nodes that are internal to an element."""
    matches = [_LABEL.fullmatch(label) for label in labels]
    if None in matches:
        raise MisfitError(f"the label {labels[matches.index(None)]!r} is no node and direction, such as '12.3'")
    nodes, components = np.array([match.groups() for match in matches if match], np.int64).T
    return nodes, np.where((nodes > 0) & (components >= 1) & (components <= 6), components - 1, -1)


def _in_space(positions: Array) -> Array:
    if positions.ndim != 2 or positions.shape[1] not in (2, 3) or not positions.size or np.iscomplexobj(positions):
        raise MisfitError(f"the positions must be real numbers in 2 or 3 columns, not in the shape {positions.shape}")
    if not np.isfinite(positions).all():
        raise MisfitError("the positions hold NaN or infinity")
    return np.pad(positions.astype(float), ((0, 0), (0, 3 - positions.shape[1])))


def _places(A: Any, nodes: Array, directions: Array, numbers: Array) -> Array:
    """Where each row's node is among `numbers`, or −1 for one that the finite element program added."""
    order = np.argsort(numbers)
    if (repeated := numbers[order][1:][np.diff(numbers[order]) == 0]).size:
        raise MisfitError(f"node {repeated[0]} has two positions")
    places = order[np.minimum(np.searchsorted(numbers[order], nodes), len(numbers) - 1)]
    found = numbers[places] == nodes
    if (missing := nodes[~found & (directions >= 0)]).size:
        with_all, without = (Unknowns(each) for each in (directions, np.where(found, directions, -1)))
        are_real = _free_of_force(A, with_all)[0].sum() > _free_of_force(A, without)[0].sum()
        if are_real or not found.any() or missing.min() < numbers.max():
            raise MisfitError(f"node {missing.min()} of the matrix has no position. Is this the model's mesh?")
    return np.where(found, places, -1)


def _free_of_force(A: Any, unknowns: Unknowns) -> tuple[Array, Array]:
    """Mark the rows on which no translation exerts a force, and those on which no rotation does."""
    if unknowns.positions is not None:  # Far from the origin, any rotation looks like a translation.
        unknowns = replace(unknowns, positions=unknowns.positions - unknowns.positions.mean(axis=0))
    names, motions = unknowns.rigid_motions()
    turns, sizes = np.array([name.startswith("r") for name in names], bool), abs(A)
    marks = []
    for group in (motions[:, ~turns], motions[:, turns]):
        terms = sizes @ (np.abs(group) + _NOISE * np.abs(group).max(axis=1, initial=0, keepdims=True))
        marks.append((np.abs(A @ group) <= _NO_FORCE * terms).all(axis=1))
    return marks[0], marks[1]


def _off_surface(A: Any, unknowns: Unknowns, firsts: Array) -> Array:
    """For CalculiX's shells: how each rotation moves the two faces against each other, and the nodes added at folds.

    The mesh has the middle surface alone, so these motions are found as the ones that take the least energy.
    `firsts` gives the first row with each row's label.
    """
    from scipy.sparse.linalg import cg

    assert unknowns.positions is not None
    rows, known, identity = np.arange(len(firsts)), unknowns.directions >= 0, sp.eye_array(len(firsts), format="csr")
    Z = sp.vstack([(identity - identity[firsts])[known & (firsts != rows)], identity[~known]], format="csr").T
    places = (unknowns.positions - unknowns.positions.mean(axis=0))[unknowns.nodes]
    turns = rigid_modes(places, np.maximum(unknowns.directions, 0))[:, 3:] * known[:, None]
    forces = (A @ turns) * _free_of_force(A, unknowns)[0][:, None]  # Those of the supports are left out.
    stiffness = sp.csr_array(Z.T @ A @ Z)
    scaling = sp.diags_array(1 / np.where(stiffness.diagonal() > 0, stiffness.diagonal(), 1))
    amounts = [cg(stiffness, -force, rtol=_EXACTLY_NONE, maxiter=_ITERATIONS, M=scaling)[0] for force in forces.T @ Z]
    return Z @ np.transpose(amounts)


def _has_incompatible_modes(A: Any, nodes: Array, directions: Array) -> bool:
    """Whether some node is the amplitude of a mode inside an element, such as CalculiX's C3D8I.

    Such a node stays at rest in a translation. So it feels no force when the nodes with lower numbers move as one,
    and it does when all nodes move. With a real node it is the other way round.
    """
    translates = (directions >= 0) & (directions < 3)
    last = np.flatnonzero(translates)[np.argsort(nodes[translates], kind="stable")[-_LAST_ROWS:]]
    entries = sp.csr_array(A)[last].tocoo()

    def feels_nothing(moved: Array) -> Array:
        places, values = (entries.row[moved], directions[entries.col[moved]]), entries.data[moved]
        forces, terms = (sp.coo_array((each, places), shape=(len(last), 3)).toarray() for each in (values, abs(values)))
        return np.abs(forces).max(axis=1) < _EXACTLY_NONE * terms.max(axis=1)

    everything = translates[entries.col]
    at_rest = feels_nothing(everything & (nodes[entries.col] < nodes[last][entries.row])) & ~feels_nothing(everything)
    return bool(np.any(np.unique(nodes[last][at_rest], return_counts=True)[1] == 3))


@dataclass(frozen=True, eq=False)
class Inertia:
    """All that is needed of the mass matrix: ``M r`` and ``rᵀ M r`` for the rigid motion r in each direction.

    For a mode u with ``uᵀ M u = 1``, the participation factor is ``Γ = uᵀ M r`` and the effective mass is Γ².
    Over all modes those add up to ``rᵀ M r``, the mass that the motion moves.
    """

    directions: tuple[str, ...]
    loads: np.ndarray
    totals: np.ndarray

    @classmethod
    def of(cls, M: Any, unknowns: Unknowns) -> Inertia:
        """A direction in which there is no mass is left out."""
        return cls.along(M, *unknowns.rigid_motions())

    @classmethod
    def along(cls, M: Any, names: tuple[str, ...], motions: np.ndarray) -> Inertia:
        """The same for any motions, as columns."""
        loads = np.asarray(M @ motions) if names else motions
        totals = np.einsum("ij,ij->j", motions, loads)
        if not (massive := totals > 0).any():
            raise MisfitError("no row with mass is a displacement along x, y or z")
        return cls(tuple(name for name, has in zip(names, massive) if has), loads[:, massive], totals[massive])

    def participation(self, vectors: np.ndarray) -> Participation:
        """For M-orthonormal vectors."""
        factors = vectors.T @ self.loads
        masses = np.square(factors)
        return Participation(self.directions, factors, masses, self.totals, masses.cumsum(0) / self.totals)
