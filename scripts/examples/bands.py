"""The band structure of a photonic crystal of dielectric rods, with each band followed through its crossings.

Usage: python scripts/examples/bands.py [PICTURE]
"""

import sys
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import eigsh

import qneig

SIDE, BANDS, POINTS = 75, 6, 12  # grid points across the cell, bands, and wave vectors on each leg of the path
RADIUS, PERMITTIVITY = 0.2, 8.9

distance = np.hypot(*(np.indices((SIDE, SIDE)) + 0.5) / SIDE - 0.5).ravel()
M = sp.diags_array(np.where(distance < RADIUS, PERMITTIVITY, 1.0))


def laplacian(wave_vector: np.ndarray) -> sp.csr_array:
    """For the periodic part of a Bloch wave, whose differences each carry a phase."""
    cycle = sp.eye_array(SIDE, k=1) + sp.eye_array(SIDE, k=1 - SIDE)
    steps = [np.exp(1j * component / SIDE) * cycle for component in wave_vector]
    return SIDE**2 * sp.kronsum(*(2 * sp.eye_array(SIDE) - step - step.conj().T for step in steps), format="csr")


corners = np.pi * np.array([[0, 0], [1, 0], [1, 1], [0, 0]])
path = np.vstack([np.linspace(*leg, POINTS, endpoint=False) for leg in pairwise(corners)] + [corners[-1]])

sweep = qneig.Sweep(k=BANDS)
order, bands = np.arange(BANDS), []
for wave_vector in path:
    result = sweep.solve(laplacian(wave_vector), M)
    if sweep.overlaps is not None:  # Each band goes on as the mode that is most like it.
        order = linear_sum_assignment(sweep.overlaps[order], maximize=True)[1]
    bands.append(result.frequencies[order])

levels = np.sort(bands, axis=1)
print(f"the first gap runs from {levels[:, 0].max():.3f} to {levels[:, 1].min():.3f}")
reference = eigsh(laplacian(path[POINTS + 5]), BANDS, M.astype(complex), sigma=0, return_eigenvectors=False)
np.testing.assert_allclose(levels[POINTS + 5], np.sqrt(np.sort(reference.real)) / (2 * np.pi), rtol=1e-8)

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
axes.plot(bands, ".-", markersize=4)
axes.axhspan(levels[:, 0].max(), levels[:, 1].min(), color="0.9")
axes.set_xticks(POINTS * np.arange(4), ["Γ", "X", "M", "Γ"])
axes.set(xlim=(0, 3 * POINTS), ylim=(0, None), ylabel="Frequency, in units of c / a")
axes.grid(axis="x")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bands.png", dpi=100)
