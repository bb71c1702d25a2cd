"""The span of the last few answers of a sweep.

Along a smooth path, the span of p answers holds the polynomial of degree p − 1 that extrapolates them. A Rayleigh-Ritz
step on it does at least as well as that polynomial, and needs to know neither the step lengths nor which mode is which.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qneig.eigen.space import SearchSpace
from qneig.linalg import blocks, dense, memory
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, adjoint, hermitian_part

_MOST_ANSWERS = 7

# An answer is kept if it cuts the error of the start by e to this power, and by one more e for this many columns in the
# span: the Rayleigh-Ritz step costs their square.
_LEAST_GAIN, _COLUMNS_PER_FOLDING = 0.3, 64

# A span that has shrunk to one answer tries a second again after this many solves.
_RETRY = 4


@dataclass(eq=False)
class Span:
    """`stack` has the Ritz vectors of the last solve, guards included, and then what each earlier answer adds."""

    stack: Array
    count: int  # the columns of one answer, each of which takes whole blocks
    panels: int  # those blocks
    waiting: int = 0  # solves until a second answer is tried again

    def __post_init__(self) -> None:
        self._sums: list[float] = []  # of the wanted Ritz values of the start: without the oldest answer, and with it

    @property
    def answers(self) -> int:
        return len(self.stack) // self.panels

    def fits(self, space: SearchSpace) -> bool:
        return not space.team.any(self.stack.shape[1:] != space.V.shape[1:] or self.stack.dtype != space.V.dtype)

    def write_ritz_vectors(self, space: SearchSpace, wanted: int, count: int) -> int:
        """Put the lowest Ritz vectors of the span into the space. Returns their number."""
        U, self._sums = space.room_for(count), []
        if self.answers == 1:
            U[: self.panels] = self.stack[: len(U)]
            return min(self.count, count)
        H, G = _projected(space.pencil, self.stack)
        theta = H.diagonal().real[:wanted] / G.diagonal().real[:wanted].clip(1e-300)
        for m in (len(H) - self.panels * space.width, len(H)):
            try:
                ritz = dense.ritz(H[:m, :m], G[:m, :m], self.count, wanted, theta.min(), np.abs(theta).max() or 1.0)
            except dense.NotDefiniteError:
                return 0
            found = min(count, ritz.finite)
            C = ritz.Y[:, :found] / np.sqrt(ritz.mu[:found])
            self._sums.append(float(np.trace(adjoint(C[:, :wanted]) @ H[:m, :m] @ C[:, :wanted]).real))
        U.fill(0)
        blocks.add_product(space.team, self.stack, C, U)
        return found

    def enter(self, space: SearchSpace, wanted: int) -> None:
        """Make all of the span a part of a basis that keeps its products."""
        self._sums = []
        for part in np.split(self.stack, [len(self.stack) - self.panels])[self.answers == 1 :]:
            space.restart_from(space.live, part[:, :, 0].T, space.block.count)
            self._sums.append(float(space.ritz_pairs().theta[:wanted].sum()))

    @classmethod
    def after(cls, earlier: Span | None, space: SearchSpace, theta: Array) -> Span:
        """The span that follows a solve, whose wanted eigenvalues are `theta`."""
        team, U = space.team, space.room_for(space.live)
        kept, waiting = earlier._worth_keeping(theta) if earlier and earlier.fits(space) else (0, 0)
        kept *= bool(earlier and earlier.panels == len(U))
        kept = min(kept, max(min(team.gather(memory.spare_bytes() // max(4 * U.nbytes, 1))) - 1, 0))
        stack = space.pencil.allocate((1 + kept) * len(U), *U.shape[1:])
        stack[: len(U)] = U
        # Answers differ little, so each block is reduced to what is new in it. That changes no leading span.
        gram = np.zeros((len(stack) * space.width,) * 2, stack.dtype)
        for panel, X in enumerate(stack if kept else ()):
            before, lanes = panel * space.width, space.lanes(panel)
            if earlier and panel >= len(U):
                X[:] = earlier.stack[panel - len(U)]
                C = np.linalg.lstsq(gram[:before, :before], blocks.grams(team, stack[:panel], X)[0], rcond=1e-12)[0]
                blocks.combine(team, stack[:panel], -C, X)
            products = blocks.grams(team, stack[: panel + 1], X)[0]
            lengths = np.sqrt(products[lanes].diagonal().real)
            scale = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
            blocks.scale(team, X, scale, X)
            products[lanes] *= scale[:, None]
            gram[: lanes.stop, lanes], gram[lanes, : lanes.stop] = products * scale, adjoint(products * scale)
        return cls(stack, space.live, len(U), waiting)

    def _worth_keeping(self, theta: Array) -> tuple[int, int]:
        """How many of these answers to keep beside a new one, and the next value of `waiting`."""
        if len(self._sums) < 2:
            return (0, self.waiting - 1) if self.waiting else (self.answers if self.answers == 1 else 0, 0)
        rounding = 1e-14 * np.abs(theta).sum()
        without, with_oldest = (max(total - theta.sum(), rounding, 1e-300) for total in self._sums)
        gain = np.log(without / with_oldest) / 2  # The error of θ is the square of that of its vector.
        if gain >= _LEAST_GAIN + self.answers * self.count / _COLUMNS_PER_FOLDING:
            return min(self.answers, _MOST_ANSWERS - 1), 0
        return self.answers - 2, _RETRY * (self.answers == 2)


def _projected(pencil: Pencil, stack: Array) -> tuple[Array, Array]:
    """``Vᴴ A V`` and ``Vᴴ M V`` for the columns V of a stack."""
    w, (AX, MX) = stack.shape[2], pencil.allocate(2, *stack.shape[1:])
    H, G = np.zeros((2, len(stack) * w, len(stack) * w), stack.dtype)
    for panel, X in enumerate(stack):
        pencil.A.apply(X, AX)
        lanes, both = slice(panel * w, (panel + 1) * w), (AX, pencil.times_mass(X, MX))
        for matrix, products in zip((H, G), blocks.grams(pencil.team, stack[: panel + 1], *both)):
            matrix[lanes, : lanes.stop], matrix[: lanes.stop, lanes] = adjoint(products), products
    return hermitian_part(H), hermitian_part(G)
