"""The gap of the Ising chain in a transverse field, H = −Σ ZᵢZᵢ₊₁ − h Σ Xᵢ, as h crosses the phase transition.

Usage: python scripts/examples/spin_chain.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.linalg import svdvals

import qneig

# Bit i of a state's number is spin i. Z reads that bit, and X flips it.
spins = 12
states = np.arange(2**spins)
Z = [1 - 2 * (states >> site & 1) for site in range(spins)]
bonds = sp.diags_array(sum(Z[site] * Z[site + 1] for site in range(spins - 1)), dtype=float)
flips = sum(sp.csr_array((np.ones(2**spins), (states, states ^ 1 << site))) for site in range(spins))

fields = np.linspace(0.25, 2, 8)
results = [qneig.newton_grassmann(-bonds - h * flips, k=4) for h in fields]
energies = np.array([result.eigenvalues for result in results])
order = [(sum(Z) / spins) ** 2 @ result.eigenvectors[:, 0] ** 2 for result in results]


def exact(h: float) -> np.ndarray:
    """The open chain is one of free fermions, whose energies are twice the singular values of a bidiagonal matrix."""
    quanta = 2 * svdvals(h * np.eye(spins) + np.eye(spins, k=1))
    return np.sort((1 - np.array(Z).T) / 2 @ quanta)[:4] - quanta.sum() / 2


for h, levels in zip(fields[1::2], energies[1::2]):
    print(f"h = {h:.1f}   E0 {levels[0]:11.7f}   exact {exact(h)[0]:11.7f}   gap {levels[1] - levels[0]:.5f}")
np.testing.assert_allclose(energies, [exact(h) for h in fields], rtol=1e-8)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.1), layout="constrained")
fine = np.linspace(0, 2, 81)
left.plot(fine, [exact(h)[1:] - exact(h)[0] for h in fine], color="0.7", label=["free fermions", None, None])
left.plot(fields, energies[:, 1:] - energies[:, :1], "o", color="C0", markersize=4, label=["qneig", None, None])
left.set(title="The three lowest excitations", xlabel="field h", ylabel="E − E₀")
left.legend()
right.plot(fields, order, "o-", markersize=4)
right.set(title="Order in the ground state", xlabel="field h", ylabel="⟨(ΣZ / N)²⟩", ylim=(0, 1))
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "spin_chain.png", dpi=100)
