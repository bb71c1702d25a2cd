"""The bound states of H = −½∇² + V(x) + V(y), with the kinetic energy applied by FFT and no matrix stored.

Usage: python scripts/examples/schrodinger.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import irfft2, rfft2
from scipy.sparse.linalg import LinearOperator

import qneig

n, box, depth = 96, 14.0, 6
x = (np.arange(n) - n / 2) * box / n
well = -depth * (depth + 1) / 2 / np.cosh(x) ** 2
potential = well[:, None] + well
waves = 2 * np.pi * np.fft.fftfreq(n, box / n)
kinetic = (waves[:, None] ** 2 + waves[: n // 2 + 1] ** 2) / 2


def hamiltonian(psi: np.ndarray) -> np.ndarray:
    psi = psi.reshape(n, n)
    return (irfft2(kinetic * rfft2(psi)) + potential * psi).ravel()


def damp_short_waves(residual: np.ndarray) -> np.ndarray:
    return irfft2(rfft2(residual.reshape(n, n)) / (kinetic + 20)).ravel()


H, P = (LinearOperator((n * n, n * n), function, dtype=float) for function in (hamiltonian, damp_short_waves))
result = qneig.newton_grassmann(H, k=10, precond=P)

# A Pöschl-Teller well has the levels −(depth − j)² / 2, and those of the two directions add up.
levels = -((depth - np.arange(depth)) ** 2) / 2
exact = np.sort(np.add.outer(levels, levels).ravel())[:10]
print("found", *(f"{energy:6.2f}" for energy in result.eigenvalues))
print("exact", *(f"{energy:6.2f}" for energy in exact))
np.testing.assert_allclose(result.eigenvalues, exact, rtol=1e-8)

figure, panels = plt.subplots(2, 5, figsize=(8, 3.7), layout="constrained")
for panel, energy, psi in zip(panels.flat, result.eigenvalues, result.eigenvectors.T):
    largest = np.abs(psi).max()
    panel.pcolormesh(x, x, psi.reshape(n, n), cmap="RdBu_r", vmin=-largest, vmax=largest, shading="gouraud")
    panel.set(xlim=(-2.5, 2.5), ylim=(-2.5, 2.5), xticks=[], yticks=[], aspect="equal", title=f"E = {energy:.1f}")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "schrodinger.png", dpi=100)
