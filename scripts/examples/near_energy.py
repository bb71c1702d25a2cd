"""The states near an energy in the middle of a spectrum: a square lattice with more and more disorder.

Usage: python scripts/examples/near_energy.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import qneig

side, energy = 100, 0.5
chain = sp.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(side, side))
hopping, potential = sp.kronsum(chain, chain), np.random.default_rng(0).uniform(-0.5, 0.5, side**2)

figure, panels = plt.subplots(1, 3, figsize=(8, 3.1), layout="constrained")
for panel, disorder in zip(panels, (1, 5, 10)):
    H = hopping + sp.diags_array(disorder * potential)
    result = qneig.newton_grassmann(H, k=6, sigma=energy, certify=True)
    densities = result.eigenvectors**2
    sites = np.mean(1 / np.sum(densities**2, axis=0))

    low, high = result.eigenvalues[[0, -1]]
    print(f"disorder {disorder:2}: energies {low:.6f} to {high:.6f}, each state on about {sites:4.0f} sites")
    assert result.certificate.proof
    np.testing.assert_allclose(result.eigenvalues, np.sort(eigsh(H.tocsc(), 6, sigma=energy)[0]), rtol=1e-8)

    nearest = np.argmin(np.abs(result.eigenvalues - energy))
    panel.imshow(np.sqrt(densities[:, nearest]).reshape(side, side), cmap="magma")
    panel.set(title=f"disorder {disorder}, E = {result.eigenvalues[nearest]:.4f}", xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "near_energy.png", dpi=100)
