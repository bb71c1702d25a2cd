"""Lanczos steps on one vector at a time. There is one recurrence, `_recur`, with or without a basis.

`coefficients` keeps four vectors, and gives only the tridiagonal matrix, from which to estimate a spectrum.
`ThickRestartLanczos` keeps a basis Q and a real symmetric T with ``A Q[:j] = Q[: j + 1] T``. When the basis is full, it
is replaced by its lowest Ritz vectors and its last vector (Wu and Simon).
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal
from scipy.linalg.lapack import dsyevr

from qneig.jit import streaming_kernel
from qneig.linalg import blocks, deadline, dense
from qneig.linalg.operators import Action
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, as_real
from qneig.linalg.team import Team

# A new vector that is shorter than this share of the largest entry of T is rounding error. Without a basis to
# orthogonalise against, and perhaps in float32, that holds from the second figure.
_EXHAUSTED, _RESOLVED = 1e-15, 1e-5

# Gram-Schmidt is repeated when it takes away more than this share of what it leaves.
_CANCELLED = 0.5


@streaming_kernel
def _subtract_and_dot(lo: int, hi: int, factor: float, x: Array, y: Array, z: Array, sums: Array) -> None:
    """``y −= factor · x``, summing ``yᵀz`` in the same pass."""
    total = 0.0
    for i in range(np.uint64(lo), np.uint64(hi)):
        y[i] -= factor * x[i]
        total += y[i] * z[i]
    sums[0] += total


def _flat(x: Array) -> Array:
    """All the coefficients are real, so a complex vector can be taken as a real one of twice the length."""
    return as_real(x.reshape(-1))


def _recur(team: Team, beta: float, previous: Array, q: Array, z: Array, w: Array) -> tuple[float, float]:
    """``w ← w − β previous − α q`` with ``α = zᴴw``, for flat vectors. Returns α and ‖w‖."""
    if not team.compiled:
        w -= beta * previous
        w -= (alpha := z @ w) * q
        return alpha, (w @ w) ** 0.5
    alpha = team.total(_subtract_and_dot, blocks.ranges(team, w, 3), (1,), float(beta), previous, w, z)[0]
    return alpha, blocks.subtract(team, q[:, None], alpha, w[:, None])[0, 0]


def coefficients(team: Team, J: Action, P: Action | None, q: Array) -> Generator[tuple[float, float], None, None]:
    """The diagonal entry and the one below it, for each column of the Lanczos matrix of ``P J``. No P is the identity.

    q has shape (n, 1) and is overwritten. It ends when the Krylov space is exhausted.
    """
    z, w, previous, largest = np.empty_like(q) if P else q, np.empty_like(q), np.zeros_like(q), 0.0

    def length() -> float:
        """That of q in the inner product of P, which leaves ``z = P q``."""
        if P:
            P(q, z)
        return max(blocks.dot(team, q, z), 0.0) ** 0.5

    beta = length()
    while _RESOLVED * largest < beta < np.inf:
        deadline.check()
        for x in (q, z) if P else (q,):
            blocks.scale(team, x, 1 / beta, x)
        J(z, w)
        alpha, beta = _recur(team, beta, *map(_flat, (previous, q, z, w)))
        previous, q, w, z = q, w, previous, z if P else w
        beta, largest = length() if P else beta, max(largest, abs(alpha))
        yield alpha, beta


def extreme_eigenvalues(team: Team, J: Action, P: Action | None, q: Array, steps: int) -> tuple[float, float]:
    """The smallest and largest eigenvalue of ``P J``, from inside, by Lanczos steps from the vector q."""
    values = ritz_values([*islice(coefficients(team, J, P, q), steps)] or [(1.0, 0.0)])
    return float(values[0]), float(values[-1])


def ritz_values(entries: Sequence[tuple[float, float]]) -> Array:
    """For what `coefficients` has yielded."""
    alphas, betas = np.array(entries).T
    return eigvalsh_tridiagonal(alphas, betas[:-1], check_finite=False, lapack_driver="sterf")


def share_below(entries: Sequence[tuple[float, float]], x: float) -> float:
    """About the share of the eigenvalues below x, by Gauss quadrature on the coefficients from a random vector."""
    alphas, betas = np.array(entries).T
    values, vectors = eigh_tridiagonal(alphas, betas[:-1], check_finite=False, lapack_driver="stev")
    return float(np.square(vectors[0, values < x]).sum())


def rules_out(entries: Sequence[tuple[float, float]], x: float, rows: int, chance: float) -> bool:
    """Whether these coefficients, from a random vector, show that no eigenvalue is at or below x.

    If all Ritz values are above x, the squared share of such an eigenvector in the start is at most ``1 / Σ p_j(x)²``,
    for the Lanczos polynomials p_j. A random vector has less than ``t² / rows`` at a chance of about t.
    """
    before, p, total, coupling = 0.0, 1.0, 1.0, 0.0
    for alpha, beta in entries:
        if (scaled := (alpha - x) * p - coupling * before) <= 0:
            return False
        before, p, coupling = p, scaled / max(beta, 1e-100), beta
        if (total := total + min(p, 1e100) ** 2) * chance**2 > rows:
            return True
    return False


class ThickRestartLanczos:
    """Has room for `room` vectors and one more. `draw` fills a block with noise. From the second restart on, it uses
    only the `later_room`.

    The basis loses its orthogonality only along Ritz vectors that have converged. So a run that ends with its first
    converged pair does not reorthogonalise.
    """

    def __init__(
        self, pencil: Pencil, room: int, wanted: int, draw: Callable[[Array], object], later_room: int
    ) -> None:
        self._pencil, self._team, self._draw = pencil, pencil.team, draw
        self._room, self._wanted, self._reorthogonalise, self._later_room = room, wanted, wanted > 1, later_room
        self.Q, self._T = pencil.allocate(room + 1, pencil.rows, 1), np.zeros((room + 1, room + 1))
        self._flat = [_flat(q) for q in self.Q]
        self.size = self.restarts = self._kept = 0
        self.largest = 0.0  # the largest entry of T so far
        self.dropped = 0.0  # the sum of the squares that reorthogonalising has taken away, and that T lacks
        self._known: list[Array] = []
        self.entries: list[tuple[float, float]] = []  # as `coefficients` gives them, up to the first restart
        self._last: tuple[Array, Array, Array] | None = None  # the Ritz pairs, if they are known

    def begin(self, known: Sequence[Array] = ()) -> None:
        """Take ``Q[0]`` as the first vector. The products of the first steps may be `known`, for unit vectors."""
        self._known = list(known)
        self._normalise(0, blocks.dot(self._team, self.Q[0], self.Q[0]) ** 0.5)

    def extend(self, steps: int, stop: Callable[[], object]) -> int:
        """Take this many steps, or as many as there is room for, unless `stop` says so. Returns their number."""
        if self.size == self._room:
            self._restart()
        first = self.size
        while self.size < min(first + steps, self._room):
            self._step(self.size)
            self.size, self._last = self.size + 1, None
            if stop():
                break
        return self.size - first

    def ritz_pairs(self, all_: bool = True) -> tuple[Array, Array, Array]:
        """The Ritz values, their residuals as multiples of the last vector of Q, and their vectors in terms of Q.

        Without `all_` a single wanted pair comes alone, which is far cheaper.
        """
        j = self.size
        if self._wanted == 1 and not all_:
            theta, Y = dsyevr(self._T[:j, :j], range="I", lower=True, il=1, iu=1)[:2]
            return theta[:1], self._T[j, :j] @ Y, Y
        theta, Y = dense.eigenpairs(self._T[:j, :j])
        self._last = theta, self._T[j, :j] @ Y, Y
        return self._last

    def saved(self) -> tuple[Array, dict[str, Any]]:
        """The basis as columns, and the rest of the state as plain data. It holds even if a product has just failed."""
        j, T = self.size, self._T
        state = {"kept": self._kept, "restarts": self.restarts, "arrow": T[self._kept, : self._kept].tolist()}
        state |= {"diagonal": T.diagonal()[:j].tolist(), "below": T.diagonal(-1)[:j].tolist()}
        return self.Q[: j + 1, :, 0].T, state

    def resume(self, basis: Array, state: dict[str, Any]) -> bool:
        """Go on from what `saved` returned, if there is room for it."""
        if (j := basis.shape[1] - 1) > self._room:
            return False
        self.Q[: j + 1, :, 0], self.size, self._kept, self.restarts = basis.T, j, state["kept"], state["restarts"]
        self._T[range(j), range(j)], self._T[range(1, j + 1), range(j)] = state["diagonal"], state["below"]
        self._T[self._kept, : self._kept] = state["arrow"]
        return True

    def _step(self, j: int) -> None:
        team, Q, q, T = self._team, self.Q, self._flat, self._T
        if self._known:
            Q[j + 1] = self._known.pop(0)
        else:
            self._pencil.A.apply(Q[j], Q[j + 1])
        if j == self._kept and j:
            blocks.combine(team, Q[:j], -T[j, :j, None], Q[j + 1])
        beta = T[j, j - 1] if j > self._kept else 0.0
        T[j, j], length = _recur(team, beta, q[max(j - 1, 0)], q[j], q[j], q[j + 1])
        self.largest = max(self.largest, abs(T[j, j]), length)
        if self._reorthogonalise:
            length, removed = self._orthogonalise(j + 1)
            self.dropped += removed
        T[j + 1, j] = self._normalise(j + 1, length)
        if not self.restarts:
            self.entries.append((T[j, j], T[j + 1, j]))

    def _orthogonalise(self, j: int) -> tuple[float, float]:
        """Make vector j orthogonal to all before it. Returns its length, and the square of what it has lost."""
        lost = 0.0
        for _ in range(3):
            products = blocks.grams(self._team, self.Q[: j + 1], self.Q[j])[0]
            blocks.combine(self._team, self.Q[:j], -products[:j], self.Q[j])
            lost += (removed := np.vdot(products[:j], products[:j]).real)
            if removed <= _CANCELLED**2 * (left := products[j, 0].real - removed):
                return float(left**0.5), lost
        return 0.0, lost

    def _normalise(self, j: int, length: float) -> float:
        """Returns the length, or zero if noise had to take the place of a vector that held nothing new."""
        found = length
        if not length > _EXHAUSTED * self.largest:
            self._draw(self.Q[j])
            found, length = 0.0, self._orthogonalise(j)[0] or np.inf
        blocks.scale(self._team, self.Q[j], 1 / length, self.Q[j])
        return found

    def _restart(self) -> None:
        self._room = min(self._room, self._later_room) if self.restarts else self._room
        (theta, _, Y), j, T = self._last or self.ritz_pairs(), self.size, self._T
        keep = self._wanted + (self._room - self._wanted) // 3
        couplings = T[j, :j] @ Y[:, :keep]
        blocks.rotate(self._team, self.Q[:j], Y[:, :keep])
        self.Q[keep] = self.Q[j]
        T[:] = 0
        T[:keep, :keep], T[keep, :keep] = np.diag(theta[:keep]), couplings
        self.size, self._kept, self.restarts = keep, keep, self.restarts + 1
