"""A small elastic block, as matrices and as the files that a finite element program would export."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from matrix_writers import abaqus

SIDES, DENSITY = (4.0, 1.5, 1.0), 3.0
MASS = DENSITY * np.prod(SIDES)


@dataclass
class Block:
    """The unknowns are ordered by node. The nodes' numbers have gaps, and are in no order."""

    K: sp.csr_array
    M: sp.csr_array
    points: np.ndarray
    tetrahedra: np.ndarray
    numbers: np.ndarray
    free: np.ndarray  # the rows of all nodes that K and M still have

    @property
    def keys(self):
        return [(self.numbers[row // 3], row % 3 + 1) for row in self.free]

    @property
    def labels(self):
        return [f"{node}.{direction}" for node, direction in self.keys]

    @property
    def table(self):
        return np.column_stack([self.numbers, self.points])

    def deck(self):
        nodes = (", ".join(map(str, [number, *point])) for number, point in zip(self.numbers, self.points.tolist()))
        elements = (", ".join(map(str, [at, *self.numbers[cell]])) for at, cell in enumerate(self.tetrahedra, 1))
        return "\n".join(["*NODE", *nodes, "*ELEMENT, TYPE=C3D4", *elements, ""])

    def export(self, folder):
        for name, matrix in (("K.mtx", self.K), ("M.mtx", self.M)):
            (folder / name).write_text(abaqus(matrix.toarray(), self.keys))
        (folder / "job.inp").write_text(self.deck())


def block(clamped=False):
    skfem = pytest.importorskip("skfem")
    from skfem.helpers import dot
    from skfem.models.elasticity import linear_elasticity

    mesh = skfem.MeshTet.init_tensor(*(np.linspace(0, side, count) for side, count in zip(SIDES, (7, 3, 3))))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
    K, M = linear_elasticity().assemble(basis), skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)).assemble(basis)
    free = np.flatnonzero(np.repeat(mesh.p[0] > 0 if clamped else np.ones(mesh.nvertices, bool), 3))
    K, M = (sp.csr_array((each + each.T) / 2)[free][:, free] for each in (K, M))
    numbers = 10 + 3 * np.random.default_rng(0).permutation(mesh.nvertices)
    return Block(K, M, mesh.p.T, mesh.t.T, numbers, free)
