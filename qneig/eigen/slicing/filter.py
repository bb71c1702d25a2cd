"""A search by block Lanczos on a polynomial p(M⁻¹A) that peaks at the shift, for a diagonal M (as in EVSL).

p is the Chebyshev series of a delta function, with Lanczos's σ factors to damp its ripples. The largest eigenvalues μ
of the polynomial belong to the λ in its main lobe. Two λ on either side share a μ, so the λ come from a Rayleigh-Ritz
step with A on the converged vectors.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebval

from qneig.eigen.density_of_states import DensityOfStates
from qneig.eigen.lanczos import eigenpairs_of
from qneig.eigen.slicing.search import ENOUGH_STEPS, Findings, Search
from qneig.krylov.block_lanczos import BlockLanczos
from qneig.krylov.chebyshev import ChebyshevSeries
from qneig.linalg import blocks
from qneig.linalg.operators import Operator, by_blocks
from qneig.linalg.scalars import Array, adjoint

# On the circle that the spectrum is mapped to, p falls to a half within this angle divided by its degree.
_HALF_ANGLE, _LEAST_DEGREE = 2.7, 4

# The lobe is made to hold this many more eigenvalues than are wanted, down to half its height.
_SPARE = 50

# The ripples of p stay well below this share of its peak.
_FOOT = 0.15

# Rounding in the polynomial allows no smaller residual than this.
_ROUNDING = 1e-11

# Lanczos cannot tell two μ apart that are within this multiple of its residuals.
_SAME = 100

# After misjudged searches the lobe is made narrower, but by no more than this.
_NARROWEST = 1 / 64


def degree_for(density: DensityOfStates, shift: float, wanted: float, widening: float = 1.0) -> int:
    radius, half = widening * density.radius(shift, wanted + _SPARE), (density.highest - density.lowest) / 2
    angles = np.arccos(np.clip((shift + np.array([-radius, radius]) - density.lowest) / half - 1, -1, 1))
    return max(int(2 * _HALF_ANGLE / max(angles[0] - angles[1], 1e-9)), _LEAST_DEGREE)


class Filter:
    """It lasts from one search to the next, and learns by how much the density of states misjudges the lobe."""

    def __init__(self, A: Operator, density: DensityOfStates) -> None:
        self.density, self.widening, self.degree = density, 1.0, 0
        self._series = ChebyshevSeries(A, density.inverse_mass, (density.lowest, density.highest))

    def search(
        self, search: Search, Z: Array, lanczos: BlockLanczos, enough: Callable[[Findings], bool], expected: int
    ) -> tuple[Findings, Array]:
        """As `Search.by_lanczos`."""
        shift, w = search.inverse.shift, search.width
        self.degree = degree_for(self.density, shift, expected, self.widening)
        series, distances, heights = self._lobe(shift)
        polynomial = partial(self._series.apply, series)
        # Errors along far eigenvectors weigh most in a residual, but Newton's steps remove those in a few products.
        allowed = np.clip(search.tol * abs(shift) / distances[-1], _ROUNDING, max(search.tol, _ROUNDING))
        found, X, inside, last = Findings(np.empty(0), 0.0, np.empty(0)), Z[:, :0], 0, False
        for T, last in lanczos.steps(polynomial, search.random.fill_balanced, blocks.stack_of(Z, w)):
            m, (mu, Y) = T.shape[1], eigenpairs_of(T[: T.shape[1]])
            mu, Y = mu[::-1], Y[:, ::-1]
            residuals, inside = np.linalg.norm(T[m:] @ Y, axis=0), int(np.count_nonzero(mu > _FOOT))
            converged = int(np.argmin([*(residuals <= allowed)[:inside], False]))
            level = mu[converged - 1] if converged else np.inf
            if settled := m >= ENOUGH_STEPS * w and converged < m:
                low, high = (mu - residuals)[converged:].min(), (mu + residuals)[converged:].max()
                level = min(level, high + (high - low) / 2)
            if converged != X.shape[1]:
                found, X = _ritz_pairs(search, lanczos, Y[:, :converged])
            # A run finds no more vectors for one μ than its block is wide.
            if found.crowd == np.inf and converged >= w:
                first, following = mu[: converged - w + 1], mu[w - 1 : converged]
                level = max(level, first[first - following < _SAME * allowed].max(initial=0))
            reach = distances[heights > max(level, _FOOT)].max(initial=0)
            found = replace(found, reach=reach, further=shift + 1.01 * reach * np.array([-1, 1]))
            if enough(found) or (settled and converged == inside and level < 2 * _FOOT):
                last = False
                break
        # A run that ran out of room had too many eigenvalues in its lobe. One with few needs a wider lobe.
        change = 0.5 if last and self.widening > _NARROWEST else 2.0 if inside < expected + _SPARE / 2 else 1.0
        self.widening *= change
        return replace(found, again=found.crowd < np.inf or (change != 1 and not enough(found))), X

    def _lobe(self, shift: float) -> tuple[Array, Array, Array]:
        """The series of p, some distances from the shift, and the least that p is on the spectrum within each."""
        low, half, j = self.density.lowest, (self.density.highest - self.density.lowest) / 2, np.arange(self.degree + 1)
        angle = np.arccos(centre := np.clip((shift - low) / half - 1, -1, 1))
        series = np.where(j, 1, 0.5) * np.cos(j * angle) * np.sinc(j / (self.degree + 1))
        series /= chebval(centre, series)
        feet = np.cos(np.clip(angle + 2 * _HALF_ANGLE / self.degree * np.array([-1, 1]), 0, np.pi))
        offsets = np.linspace(0, np.abs(feet - centre).max(), 400)
        sides = chebval(np.clip([centre - offsets, centre + offsets], -1, 1), series)
        return series, half * offsets, np.minimum.accumulate(sides.min(axis=0))


def _ritz_pairs(search: Search, lanczos: BlockLanczos, C: Array) -> tuple[Findings, Array]:
    """Of A, in the span of these combinations of the Lanczos vectors."""
    pencil, X = search.random.pencil, search.combined(lanczos, C)
    theta, Y = eigenpairs_of(pencil.team.sum(adjoint(X) @ by_blocks(pencil.A.apply, X, search.width)))
    order = np.argsort(np.abs(theta - search.inverse.shift), kind="stable")
    return Findings(theta[order], 0.0, np.empty(0), search.crowd(theta), strict=0.0), X @ Y[:, order]
