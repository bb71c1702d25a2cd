"""One search around a shift σ, for the eigenvalues μ = 1 / (λ − σ) of ``B = (A − σM)⁻¹ M`` that are largest in size.

The λ that come from Ritz values of B are harmonic Ritz values of the pencil. Unlike plain Ritz values inside the
spectrum, they are never nearer to σ than the eigenvalues that they stand for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qneig.eigen.lanczos import RESOLVED, eigenpairs_of, first_crowded
from qneig.eigen.mass import mass_orthonormal
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.slicing.inverse import Inverse
from qneig.krylov.block_lanczos import BlockLanczos
from qneig.linalg import blocks
from qneig.linalg.operators import by_blocks, times
from qneig.linalg.scalars import EPS, Array, adjoint

# A search is for at most this many eigenvalues, since its cost grows with their square.
SLICE = 96

# After this many steps, an eigenvalue of B that is twice as far from the middle of the Ritz values as any of them has
# grown 1e5 times against the others.
ENOUGH_STEPS = 10

# The relative errors that the solves and the orthogonalisation of a run leave. Beside a shift they are a far larger
# share of μ, and a vector is still worth testing up to the second figure.
_ROUNDING, _BLUR = 30 * EPS, 1e-2

# The search of the whole space is accurate for the μ above this share of the largest.
_RESOLVED_IN_WHOLE = 1e-4

# From a shift right on an eigenvalue it would resolve no other, so its estimates of the next ones overshoot a little.
_PAST = 1.01

# It takes in every direction with this share of the greatest mass, which is then still known to two digits.
_LEAST_MASS = 1e-14


@dataclass(frozen=True, eq=False)
class Findings:
    theta: Array  # of the converged vectors, nearest to σ first
    reach: float  # no other eigenvalue is this near to σ, but for further copies of these
    further: Array  # estimates of the next eigenvalues
    crowd: float = np.inf  # the distance from σ of the nearest eigenvalue that may have further copies
    again: bool = False  # the search ended early, and another at the same σ will get further once these are locked
    strict: float = np.inf  # the radius if one of these vectors turns out not to have converged

    @property
    def radius(self) -> float:
        """No other eigenvalue is this near to σ."""
        return min(self.reach * (1 + 1e-12), self.crowd * (1 - 1e-12))


@dataclass
class Search:
    """The residuals aim at ``tol |θ| + floor``, in the norm of M⁻¹."""

    inverse: Inverse
    random: RandomVectors
    width: int
    tol: float
    floor: float
    blur: float = 0.0  # the share of μ up to which the floor counts, if that is more than `tol`

    def by_lanczos(
        self, Z: Array, lanczos: BlockLanczos, enough: Callable[[Findings], bool], expected: int
    ) -> tuple[Findings, Array]:
        """Search outside the span of Z, until the findings are `enough`. Also returns the converged vectors.

        `expected` is about how many of them that will take.
        """
        w = self.width
        found, C, due = Findings(np.empty(0), 0.0, np.empty(0)), np.empty((w, 0)), 0
        for T, last in lanczos.steps(self.inverse.apply, self.random.fill_balanced, blocks.stack_of(Z, w)):
            steps = T.shape[1] // w
            if last or steps >= due:
                found, C = self._harmonic_pairs(T)
                if found.again or (steps > 1 and enough(found)):
                    found = replace(found, again=found.again or found.crowd < np.inf)
                    break
                if last:
                    found, C = self._down_to_rounding(T, found, C)
                due = steps + (steps > 3) * max((expected - len(found.theta)) // w, steps // 12)
        return found, self.combined(lanczos, C)

    def combined(self, lanczos: BlockLanczos, C: Array) -> Array:
        """These combinations of the Lanczos vectors, as columns."""
        pencil = self.random.pencil
        X = pencil.allocate(-(-C.shape[1] // self.width), pencil.rows, self.width)
        if C.size:
            lanczos.add_combinations(C, X, 0)
        return blocks.columns(pencil.team, X, C.shape[1])

    def crowd(self, theta: Array) -> float:
        """As in `Findings`. A run finds no more copies of an eigenvalue than its block is wide."""
        offsets = theta - self.inverse.shift
        sides = -offsets[offsets < 0], offsets[offsets > 0]
        return min(first_crowded(np.sort(side), self.floor, 0.0, self.width) for side in sides)

    def _down_to_rounding(self, T: Array, found: Findings, C: Array) -> tuple[Findings, Array]:
        """Rounding spreads the many copies of a zero eigenvalue into a cluster, which no run resolves. So at the end
        of one, residuals as small as the rounding errors of a typical row are worth the true test.
        """
        floor = _ROUNDING * (self.random.pencil.typical_ratio + abs(self.inverse.shift))
        more, D = replace(self, floor=max(floor, self.floor), blur=_BLUR)._harmonic_pairs(T)
        if len(more.theta) <= len(found.theta):
            return found, C
        return replace(more, again=more.crowd < np.inf, strict=found.radius), D

    def _harmonic_pairs(self, T: Array) -> tuple[Findings, Array]:
        """The findings of a Lanczos run so far, and the coefficients of the converged vectors."""
        shift, m = self.inverse.shift, T.shape[1]
        mu, Y, resolved = _by_size(T[:m], RESOLVED)
        residuals = np.linalg.norm(T[m:] @ Y, axis=0)
        allowed = self.tol * np.abs(1 + shift * mu) + np.minimum(self.floor * np.abs(mu), max(self.tol, self.blur))
        converged = int(np.argmin([*(residuals <= allowed * np.abs(mu))[:resolved], False]))
        theta, radius = shift + 1 / mu[:resolved], 1 / abs(mu[converged - 1]) if converged else 0.0
        if m >= ENOUGH_STEPS * self.width and converged < resolved:
            low, high = (mu - residuals)[converged:].min(), (mu + residuals)[converged:].max()
            radius = max(radius, 1 / (abs(low + high) / 2 + high - low))
        # What is left may be too small beside the converged μ to be resolved in this run.
        again = 0 < converged == resolved < m and (m >= 2 * converged + self.width or not T[m:].any())
        found = Findings(theta[:converged], radius, theta[converged:], self.crowd(theta[:converged]), again)
        # B y / μ is better than the Ritz vector y, and has nothing along the directions that have no mass.
        return found, np.linalg.qr(T @ Y[:, :converged] / mu[:converged])[0]

    def in_whole_space(self, Z: Array, rank: int, most: int) -> tuple[Findings, Array]:
        """The same by a dense eigensolver, for an M of this low `rank`. It returns at most that many vectors."""
        pencil, team, shift = self.random.pencil, self.inverse.team, self.inverse.shift
        discs = pencil.mass_discs()
        weights = np.where(discs[0] > 0, discs[0], np.inf) if discs else np.ones(pencil.rows)
        Q = self.random.identity() if pencil.size <= 4 * rank else self.random.noise(rank + 10)
        Q = Q / np.sqrt(weights)[:, None]
        masses, V = np.linalg.eigh(team.sum(adjoint(Q) @ times(pencil.M, Q)))
        MQ = times(pencil.M, mass_orthonormal(pencil, Q @ V[:, masses > _LEAST_MASS * masses[-1]]))
        MQ = MQ @ np.linalg.qr(team.sum(adjoint(MQ) @ Z), mode="complete")[0][:, Z.shape[1] :]
        if not MQ.shape[1]:
            return Findings(np.empty(0), np.inf, np.empty(0)), MQ
        BQ = by_blocks(self.inverse.apply, MQ, self.width)
        mu, Y, resolved = _by_size(team.sum(adjoint(MQ) @ BQ), _RESOLVED_IN_WHOLE)
        resolved = min(resolved, most)
        theta, blur = shift + 1 / mu[:resolved], max(1e-10 * abs(mu[0]), 1e-300)
        radius = np.inf if resolved == len(mu) else 1 / (abs(mu[resolved]) + blur)
        further = shift + _PAST / mu[resolved:][np.abs(mu[resolved:]) > 1e-13 * abs(mu[0])]
        return Findings(theta, radius, further), BQ @ (Y[:, :resolved] / mu[:resolved])


def _by_size(T: Array, share: float) -> tuple[Array, Array, int]:
    """The eigenpairs of T, largest in size first, and how many of them are above this share of the first."""
    mu, Y = eigenpairs_of(T)
    order = np.argsort(-np.abs(mu), kind="stable")
    return mu[order], Y[:, order], int(np.count_nonzero(np.abs(mu) > share * np.abs(mu).max()))
