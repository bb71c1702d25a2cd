"""What a preconditioner is, the two that wrap something else, and an estimate of how good one is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from qneig.linalg import blocks
from qneig.linalg.operators import Operator
from qneig.linalg.team import Team

Array = np.ndarray


class Preconditioner(ABC):
    """A symmetric positive definite approximation P of an inverse."""

    description = ""
    entries = 0  # the numbers that one application reads, apart from the vectors
    backward_error = np.inf  # P is the inverse of a matrix that is within this share of its diagonal of the true one

    @abstractmethod
    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        """``Z = P G`` for two distinct blocks of one precision. Lanes outside `active` may be left as zeros."""


class Identity(Preconditioner):
    description = "no preconditioner"

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        np.copyto(Z, G)


class External(Preconditioner):
    description = "the operator that was passed"

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        self._operator.apply(G, Z, active)


def extreme_eigenvalues(
    team: Team, J: Callable[[Array, Array], None], P: Callable[[Array, Array], None], g: Array, steps: int
) -> tuple[float, float]:
    """The smallest and largest eigenvalue of ``P J``, from inside, by Lanczos steps from the vector g.

    g has shape (n, 1) and is overwritten.
    """
    z, v, previous = np.empty_like(g), np.empty_like(g), np.zeros_like(g)
    alphas: list[float] = []
    betas: list[float] = []
    for _ in range(steps):
        P(g, z)
        rho = blocks.dot(team, g, z)
        if not rho > (1e-10 * max(np.square(alphas)) if alphas else 0):  # The Krylov space is exhausted.
            break
        betas.append(rho**0.5)
        blocks.scale(team, g, 1 / betas[-1], g)
        blocks.scale(team, z, 1 / betas[-1], z)
        J(z, v)
        alphas.append(blocks.dot(team, z, v))
        blocks.subtract(team, g, alphas[-1], v)
        blocks.subtract(team, previous, betas[-1], v)
        previous, g, v = g, v, previous
    values = np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[1:], -1)) if alphas else np.ones(1)
    return float(values[0]), float(values[-1])
