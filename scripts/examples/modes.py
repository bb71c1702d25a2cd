"""The vibration modes of a steel strip that is clamped at one end, assembled with scikit-fem.

Usage: python scripts/examples/modes.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import skfem
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import qneig

LENGTH, WIDTH, THICKNESS = 0.5, 0.03, 0.005  # m
YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0  # Pa, 1, kg/m³

mesh = skfem.MeshHex.init_tensor(np.linspace(0, LENGTH, 41), np.linspace(0, WIDTH, 3), np.linspace(0, THICKNESS, 2))
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHexS2()), intorder=4)
K = linear_elasticity(*lame_parameters(YOUNG, POISSON)).assemble(basis)
M = skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)).assemble(basis)
free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))

result = qneig.newton_grassmann(K[free][:, free], k=4, M=M[free][:, free], certify=True)
hertz = result.frequencies

# Euler-Bernoulli beam theory: three modes that bend the thickness, and one that bends the width.
roots, depths = np.array([1.8751, 4.6941, 7.8548, 1.8751]), np.array([THICKNESS] * 3 + [WIDTH])
theory = np.sort(roots**2 * depths * np.sqrt(YOUNG / (12 * DENSITY)) / (2 * np.pi * LENGTH**2))
for found, expected in zip(hertz, theory):
    print(f"{found:6.1f} Hz   beam theory {expected:6.1f} Hz")
print("none is missed:", result.certificate.proof)
np.testing.assert_allclose(hertz, theory, rtol=0.015)

modes = np.zeros((basis.N, 4))
modes[free] = result.eigenvectors
faces = mesh.facets[:, mesh.boundary_facets()].T
figure, panels = plt.subplots(2, 2, figsize=(8, 4), subplot_kw={"projection": "3d"}, layout="constrained")
for panel, mode, frequency in zip(panels.flat, modes.T, hertz):
    motion = mode[basis.nodal_dofs] / np.abs(mode).max()
    colours = plt.cm.viridis(np.linalg.norm(motion, axis=0)[faces].mean(axis=1))
    panel.add_collection(Poly3DCollection(mesh.p.T[faces], color="0.88"))
    panel.add_collection(Poly3DCollection((mesh.p + 0.05 * motion).T[faces], color=colours))
    panel.set(xlim=(0, LENGTH), ylim=(-0.06, 0.09), zlim=(-0.06, 0.06), title=f"{frequency:.1f} Hz")
    panel.set_box_aspect((LENGTH, 0.15, 0.12), zoom=1.9)
    panel.set_axis_off()
    panel.computed_zorder = False
    for collection in panel.collections:
        collection.set_clip_on(False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "modes.png", dpi=100)
