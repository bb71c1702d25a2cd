"""Moves the material of a cantilever so that its first frequency is as high as it can be, at a fixed weight.

Usage: python scripts/examples/design.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import qneig

ELEMENTS, TIP_MASS, STEPS = 40, 0.3, 40
h = 1 / ELEMENTS

# Of an Euler-Bernoulli element of unit depth, for the deflection and h times the slope at each end.
STIFFNESS = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
MASS = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * h / 420
unknowns = 2 * np.arange(ELEMENTS)[:, None] + np.arange(4)


def assemble(weights: np.ndarray, element: np.ndarray) -> sp.csr_array:
    """The sum of the elements' matrices, without the two unknowns of the clamped end."""
    places = np.repeat(unknowns, 4, axis=1).ravel(), np.tile(unknowns, 4).ravel()
    return sp.csr_array((np.outer(weights, element).ravel(), places))[2:, 2:]


def pencil(depth: np.ndarray) -> tuple[sp.csr_array, sp.csr_array]:
    tip = sp.diags_array(TIP_MASS * (np.arange(2 * ELEMENTS) == 2 * ELEMENTS - 2))
    return assemble(depth**3, STIFFNESS), assemble(depth, MASS) + tip


def derivative(depth: np.ndarray, result: qneig.EigenResult) -> np.ndarray:
    """dλ = uᴴ (dA − λ dM) u, for the depth of each element."""
    value, u = result.eigenvalues[0], np.r_[0, 0, result.eigenvectors[:, 0]][unknowns]
    return 3 * depth**2 * np.einsum("ei,ij,ej->e", u, STIFFNESS, u) - value * np.einsum("ei,ij,ej->e", u, MASS, u)


sweep = qneig.Sweep(k=1)
depth, frequencies = np.ones(ELEMENTS), []
for _ in range(STEPS):
    result = sweep.solve(*pencil(depth))
    frequencies.append(result.frequencies[0])
    gradient = derivative(depth, result)
    depth = depth * np.exp(0.03 * (gradient - gradient.mean()) / (h * result.eigenvalues[0])).clip(0.95, 1.05)
    depth /= depth.mean()

change, size = np.random.default_rng(0).standard_normal(ELEMENTS), 1e-3
formula = derivative(depth, sweep.solve(*pencil(depth))) @ (depth * change)
up, down = (sweep.solve(*pencil(depth * (1 + way * size * change))).eigenvalues[0] for way in (1, -1))
print(f"the first frequency rose from {frequencies[0]:.3f} to {frequencies[-1]:.3f}")
print(f"derivative by the formula {formula:.3f}, by finite differences {(up - down) / (2 * size):.3f}")
np.testing.assert_allclose(formula, (up - down) / (2 * size), rtol=1e-3)

figure, (shape, history) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
shape.stairs(depth / 2, np.linspace(0, 1, ELEMENTS + 1), baseline=-depth / 2, fill=True)
shape.set(xlabel="Distance from the clamp", ylabel="Depth")
history.plot(frequencies, ".-")
history.set(xlabel="Step", ylabel="First frequency")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "design.png", dpi=100)
