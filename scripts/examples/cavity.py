"""The resonances of a conducting box, on the edge elements of scikit-fem, with the discrete gradient as constraints.

Usage: python scripts/examples/cavity.py [PICTURE]
"""

import sys
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import curl, dot

import qneig

sides = np.array([1.0, 0.8, 0.6])  # metres
mesh = skfem.MeshTet.init_tensor(*(np.linspace(0, side, round(15 * side) + 1) for side in sides))
basis = skfem.Basis(mesh, skfem.ElementTetN0())
edges, nodes = basis.complement_dofs(basis.get_dofs()), mesh.interior_nodes()
K = skfem.BilinearForm(lambda u, v, _: dot(curl(u), curl(v))).assemble(basis)[edges][:, edges]
M = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)[edges][:, edges]

# Each edge runs from its first node to its second.
signs, rows = np.tile([-1.0, 1.0], mesh.nedges), np.repeat(np.arange(mesh.nedges), 2)
G = sp.csr_array((signs, (rows, mesh.edges.T.ravel())))[edges][:, nodes]
result = qneig.newton_grassmann(K, k=3, M=M, constraints=G, certify=True)

waves = [np.sum((np.pi * np.array(m) / sides) ** 2) for m in product(range(3), repeat=3) if np.count_nonzero(m) > 1]
megahertz, exact = 299.792458 * result.frequencies, 299.792458 * np.sqrt(sorted(waves)[:3]) / (2 * np.pi)
for ours, theirs in zip(megahertz, exact):
    print(f"{ours:.1f} MHz   exact {theirs:.1f} MHz")
print(f"{G.shape[1]} zero eigenvalues are passed over, and no mode is missed: {result.certificate.proof}")
np.testing.assert_allclose(megahertz, exact, rtol=0.01)

figure, panels = plt.subplots(1, 3, figsize=(8, 2.6), layout="constrained")
x, y = np.meshgrid(np.linspace(0.01, 0.99, 30), np.linspace(0.01, 0.79, 24))
probes = basis.probes(np.array([x.ravel(), y.ravel(), np.full(x.size, 0.29)])).tocsr()[:, edges]
for panel, mode, frequency in zip(panels, result.eigenvectors.T, megahertz):
    panel.pcolormesh(x, y, np.linalg.norm((probes @ mode).reshape(3, *x.shape), axis=0), cmap="magma")
    panel.set(title=f"|E| at {frequency:.0f} MHz", xticks=[], yticks=[], aspect="equal")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "cavity.png", dpi=100)
