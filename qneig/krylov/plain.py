"""PCG for one positive definite system ``J s = b``::

    s = 0;  g = b
    repeat:
        z = P g;   ρ = gᵀz;   d = z + (ρ / ρ_old) d
        v = J d;   α = ρ / dᵀv
        s += α d;   g −= α v

The system is divided by ‖b‖, which keeps g within the range of a P0 in float32. An iteration takes three global sums.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.blas import dnrm2

from qneig.krylov.exits import Exit
from qneig.linalg.blocks import allocate, combine, dot, subtract
from qneig.linalg.operators import Operator, Preconditioner
from qneig.linalg.scalars import Array, as_real
from qneig.linalg.team import Team


def norm(x: Array) -> float:
    """‖x‖ without overflow in the squares; infinite if an entry is not finite."""
    return float(dnrm2(as_real(x.ravel()))) if np.isfinite(x).all() else math.inf


@dataclass(frozen=True, eq=False)
class Solution:
    s: Array
    exit: Exit
    steps: int
    reduction: float  # ‖g‖ / ‖b‖


class PlainPCG:
    """Owns the work space, for one system after another."""

    def __init__(self, team: Team, rows: int, dtype: DTypeLike = float) -> None:
        self.team = team
        self._blocks = [allocate((rows, 1), dtype) for _ in range(4)]

    def solve(
        self, J: Operator, P: Preconditioner, b: Array, forcing: float, most: int, stop: Callable[[float], object]
    ) -> Solution:
        """Iterate until ``‖g‖ ≤ forcing · ‖b‖``, at most `most` times. b has shape (n,), and is not zero.

        `stop` hears ``‖g‖ / ‖b‖`` after each iteration, and ends the solve by returning something true.
        """
        team, (s, g, d, z), size = self.team, self._blocks, norm(b)
        np.divide(b, size, out=g[:, 0])
        s.fill(0)
        d.fill(0)
        steps, reduction, rho, reason = 0, 1.0, math.inf, Exit.MAX_INNER

        while steps < most:
            P.apply(g, z)
            previous, rho = rho, dot(team, g, z)
            if not 0 < rho < math.inf:
                reason = Exit.INDEFINITE if math.isfinite(rho) else Exit.OVERFLOW
                break
            combine(team, d[None], np.array([[rho / previous]]), z)
            d, z = z, d
            J.apply(d, z)
            curvature = dot(team, d, z)
            if not 0 < curvature < math.inf:
                reason = Exit.CURVATURE if math.isfinite(curvature) else Exit.OVERFLOW
                break
            combine(team, d[None], np.array([[rho / curvature]]), s)
            steps, reduction = steps + 1, float(subtract(team, z, rho / curvature, g)[0, 0])
            if stop(reduction) or reduction <= forcing:
                reason = Exit.TOLERANCE if reduction <= forcing else Exit.INTERRUPTED
                break
        return Solution(size * s[:, 0], reason, steps, reduction)
