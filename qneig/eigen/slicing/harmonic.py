"""A search by Jacobi-Davidson, for any positive definite M. With ``K = A − σM``, each step does this::

    U = the Ritz vectors in the span of those harmonic Ritz vectors of V that are nearest to σ
    solve Πᴴ (A − ηM) Π s = −r loosely by MINRES, for the first block of pairs that have not converged
    add s to the basis V

Π projects out U and the locked vectors. η begins as σ, which draws V to the eigenvalues nearest to it, and moves to θ
as a residual falls. Harmonic Ritz vectors leave a residual that is orthogonal to ``P0 K V``. Unlike plain Ritz values,
theirs do not come near σ by mixing eigenvectors from both sides.

Loose solves under a P0 may pass over an eigenvalue. So a range counts as covered only as far as Lanczos steps on K⁻¹M,
from a random vector outside the converged ones, rule out another.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count, islice

import numpy as np
from scipy.linalg import schur

from qneig.eigen.lanczos import eigenpairs_of
from qneig.eigen.measure import Meter
from qneig.eigen.ritz import Criterion, Measures
from qneig.eigen.slicing.inverse import Iterative
from qneig.eigen.slicing.search import Findings, Search
from qneig.krylov.lanczos import coefficients, ritz_values, rules_out
from qneig.linalg import blocks
from qneig.linalg.scalars import Array, adjoint

# A search is for at most this many pairs. U has this many blocks more, and V this many more than U.
MOST_PAIRS, _GUARD_BLOCKS, _SPARE_BLOCKS = 24, 2, 6

# MINRES reduces a residual by this factor. The first block is random, so for it the factor is divided by √n.
_FORCING = 1e-2

# η stays this many residuals from θ, on the side of σ, until that is less than the spread of U's Ritz values.
_CAUTION = 30

# So many pairs are found beyond the range that is to be covered, which gives the check a gap.
_BEYOND = 3

# The check takes at most this many Lanczos steps, and overlooks an eigenvalue with this chance.
_MOST_CHECKS, _CHANCE = 60, 1e-4

# It gives up after this many steps in which no further pair has converged.
_PATIENCE = 25


def vectors_needed(pairs: int, width: int) -> int:
    """For V, M U and the work of MINRES."""
    return 2 * min(pairs, MOST_PAIRS) + (2 * _GUARD_BLOCKS + _SPARE_BLOCKS + 14) * width


class JacobiDavidson:
    """Searches outside the span of the M-orthonormal Z, for about the `expected` number of pairs."""

    passed_over = False  # it found nothing, or the check did not bear out what it found

    def __init__(self, search: Search, Z: Array, expected: int, meter: Meter, criterion: Criterion) -> None:
        assert isinstance(search.inverse, Iterative)
        self._search, self._inverse, self._meter, self._criterion = search, search.inverse, meter, criterion
        self._pencil, self._team, w = meter.pencil, meter.team, search.width
        self._wanted = min(expected or MOST_PAIRS, MOST_PAIRS) + _BEYOND
        self._fixed, self._kept = -(-Z.shape[1] // w), -(-self._wanted // w) + _GUARD_BLOCKS
        self._stack = self._pencil.allocate(self._fixed + self._kept + _SPARE_BLOCKS, len(Z), w)
        self._mass = self._pencil.allocate(self._fixed + self._kept, len(Z), w) if self._pencil.M else self._stack
        self._V, self._size = self._stack[self._fixed :], 0
        self._work = self._pencil.allocate(4, len(Z), w)
        # Vᴴ K V, and Vᴴ K P0 K V, Vᴴ K P0 M V and Vᴴ M P0 M V
        self._small = np.zeros((4, *[len(self._V) * w] * 2), self._pencil.dtype)
        blocks.set_columns(self._stack, 0, Z)
        for panel in range(self._fixed):
            self._pencil.times_mass(self._stack[panel], self._mass[panel])

    def run(self, enough: Callable[[Findings], bool], stop: Callable[[], object]) -> tuple[Findings, Array]:
        """As `Search.by_lanczos`."""
        search, shift, best, since = self._search, self._inverse.shift, 0, 0
        self._expand(search.random.fill_balanced(self._V[0]))
        for step in count():
            pairs, R, lanes = self._extract()
            converged = int(np.argmin([*pairs.locked, False]))
            theta, distances = pairs.theta[:converged], np.abs(pairs.theta - shift)
            reach = float(distances[: max(converged - _BEYOND + 1, 0)].max(initial=0))
            found = Findings(theta, reach, pairs.theta[converged:])
            best, since = (converged, step) if converged > best else (best, since)
            if enough(found) or converged >= self._wanted or step - since > _PATIENCE or stop():
                break
            back = np.minimum(distances, _CAUTION * pairs.radius) * (_CAUTION * pairs.radius > np.ptp(distances))
            forcing = _FORCING if step else _FORCING / self._pencil.size**0.5
            self._expand(self._correction(R, (pairs.theta - np.copysign(back, pairs.theta - shift))[lanes], forcing))
        X = blocks.columns(self._team, self._V, converged)
        if reach:
            found = replace(found, reach=self._clear_radius(found, enough, stop))
        self.passed_over = not (enough(found) or found.reach == reach > 0)
        return replace(found, again=not enough(found)), X

    def _clear_radius(self, found: Findings, enough: Callable[[Findings], bool], stop: Callable[[], object]) -> float:
        """A distance from σ, up to the reach of the findings, within which there is no other eigenvalue."""
        pencil, random, w = self._pencil, self._search.random, self._V.shape[2]
        panels, spare = -(-len(found.theta) // w), -len(found.theta) % w
        U, MU = self._stack[: self._fixed + panels], self._mass[: self._fixed + panels]
        U[-1, :, w - spare :] = MU[-1, :, w - spare :] = 0
        P, tol = partial(self._precondition, U, MU), _CHANCE / pencil.size**0.5

        def solve(B: Array, X: Array) -> None:
            self._inverse.minres(self._inverse.shift, P, B, X, tol)

        pencil.constrain(q := random.balanced(1))
        blocks.combine(self._team, U, -blocks.grams(self._team, MU, q)[0], q)
        radii, clear, entries = found.reach * np.linspace(1, 0, 50, endpoint=False), 0.0, []
        for entry in islice(coefficients(self._team, solve, pencil.M.apply if pencil.M else None, q), _MOST_CHECKS):
            entries.append(entry)
            if stop() or np.abs(ritz_values(entries)).max() * found.reach > 1:
                break
            sides = entries, [(-alpha, beta) for alpha, beta in entries]
            clear = next((r for r in radii if all(rules_out(T, -1 / r, pencil.size, _CHANCE) for T in sides)), 0.0)
            if clear == found.reach or enough(replace(found, reach=clear)):
                break
        return float(clear)

    def _expand(self, X: Array) -> None:
        """Make the next block of V, which is X, M-orthonormal to all before it, and add to the small matrices."""
        pencil, team, w, (KX, MX, Y, KY) = self._pencil, self._team, X.shape[1], self._work
        before, shift = self._stack[: self._fixed + self._size], self._inverse.shift
        for _ in range(3):
            pencil.constrain(X)
            if len(before):
                blocks.combine(team, before, -blocks.grams(team, before, pencil.times_mass(X, MX))[0], X)
            squares, C = eigenpairs_of(blocks.grams(team, X[None], pencil.times_mass(X, MX))[0])
            blocks.rotate(team, X[None], C / np.sqrt(np.maximum(squares, 1e-15 * squares[-1] + 1e-300)))
        self._size += 1
        V, new, m = self._V[: self._size], slice((self._size - 1) * w, self._size * w), self._size * w
        pencil.apply_shifted(shift, X, KX)
        columns = [blocks.grams(team, V, KX)[0]]
        for side in (KX, pencil.times_mass(X, MX)):
            self._inverse.precondition(side, Y)
            pencil.apply_shifted(shift, Y, KY)
            columns += list(blocks.grams(team, V, KY, pencil.times_mass(Y, KX)))
        H, F, Eh, E, G = columns
        for matrix, column, row in zip(self._small, (H, F, E, G), (H, F, Eh, G)):
            matrix[new, :m], matrix[:m, new] = adjoint(row), column

    def _extract(self) -> tuple[Measures, Array, Array]:
        """Put U first in V, nearest first. Returns its measures, and the residuals and indices of the next block."""
        w, panels = self._V.shape[2], min(self._size, self._kept)
        m, p = self._size * w, panels * w
        H, F, E, G = small = self._small[:, :m, :m]
        Q = _leading(F, E, p)
        U = Q[:, :p] @ eigenpairs_of(adjoint(Q[:, :p]) @ H @ Q[:, :p])[1]
        lengths = [np.einsum("ij,ij->j", U.conj(), B @ U).real for B in (F, G)]
        Q[:, :p] = U[:, np.argsort(lengths[0] / lengths[1], kind="stable")]
        Q = Q[:, :p] if self._size == len(self._V) else Q
        blocks.rotate(self._team, self._V[: self._size], Q)
        self._size, small[:, : Q.shape[1], : Q.shape[1]] = Q.shape[1] // w, adjoint(Q) @ small @ Q
        parts, residuals = [], []
        lanes: list[int] = []
        for panel in range(panels):
            MU = self._pencil.times_mass(self._V[panel], self._mass[self._fixed + panel])
            parts.append(self._meter(self._V[panel], R := self._work[0], MU, np.ones(w, bool), self._criterion))
            for lane in np.flatnonzero(~parts[-1].locked | (panel == panels - 1))[: w - len(lanes)]:
                residuals.append(R[:, lane].copy())
                lanes.append(panel * w + lane)
        return Measures.joined(parts), blocks.stack_of(np.transpose(residuals), w)[0], np.array(lanes)

    def _precondition(self, U: Array, MU: Array, R: Array, Z: Array) -> None:
        """``Z = Π P0 Πᴴ R``. R is projected in place."""
        blocks.combine(self._team, MU, -blocks.grams(self._team, U, R)[0], R)
        self._inverse.precondition(R, Z)
        blocks.combine(self._team, U, -blocks.grams(self._team, MU, Z)[0], Z)

    def _correction(self, R: Array, eta: Array, forcing: float) -> Array:
        team, end, S = self._team, self._fixed + min(self._size, self._kept), self._V[self._size]
        self._inverse.minres(eta, partial(self._precondition, self._stack[:end], self._mass[:end]), R, S, forcing)
        blocks.scale(team, S, 1 / np.sqrt(np.maximum(blocks.dots(team, S, S)[0], 1e-300)), S)
        return S


def _leading(F: Array, E: Array, count: int) -> Array:
    """A unitary matrix whose first columns span the y with the largest |μ| in ``E y = μ F y``."""
    scale = np.abs(F.diagonal()).clip(1e-300)[:, None] ** -0.5
    B = scale * np.linalg.lstsq(scale * F * scale.T, scale * E, rcond=1e-15)[0]
    sizes = np.append(np.sort(np.abs(np.linalg.eigvals(B)))[::-1], 0)
    least = (sizes[count - 1] + sizes[count]) / 2 * (1 - 1e-9)
    return schur(B, sort=lambda *parts: abs(complex(*parts)) > least)[1]
