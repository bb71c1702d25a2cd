"""The starts: each fills the search space with first Ritz vectors, from which Newton's steps go on.

Three have files of their own: block Lanczos over an exact factor, and two that need products alone, plain Lanczos and
a Chebyshev filter. Those two may take long, so they go on in outer steps, between which the solve can be saved.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from itertools import chain

import numpy as np

from qneig.eigen.mass import by_mass, mass_spectrum
from qneig.eigen.newton.correction import Corrections
from qneig.eigen.newton.preconditioner import AdaptivePreconditioner
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import RitzPairs
from qneig.eigen.space import SearchSpace, UnboundedError
from qneig.linalg import blocks
from qneig.linalg.operators import Preconditioner, by_blocks, times
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, adjoint, as_real, squared
from qneig.precond.given import GivenDiagonal
from qneig.precond.plan import Plan

# A tolerance this tight still sees a low mode whose share in the start has been cut a thousandfold.
_TIGHT = 1e-6

# The length of the noise on a unit vector, and the power of the diagonal with which it falls off.
_NOISE, _FALL = 0.1, 4


class Origin(Enum):
    """Where the first vectors came from. That tells which eigenvectors they may lack."""

    RANDOM = "random"  # none
    GUESS = "guess"  # any
    LANCZOS = "lanczos"  # the copies of an eigenvalue beyond the width of the Lanczos block


def rayleigh_quotient(pencil: Pencil, x: Array) -> tuple[float, float]:
    """θ for a vector, and its residual in the units of θ. That is infinite if the vector has no mass."""
    team, x = pencil.team, np.ascontiguousarray(x)[:, None]
    Ax, Mx = (np.ascontiguousarray(times(operator, x)) for operator in (pencil.A, pencil.M))
    energy, mass = blocks.dots(team, x, Ax, Mx)[:, 0]
    if not mass > 0:
        return 0.0, np.inf
    residual, length = blocks.subtract(team, Mx, energy / mass, Ax)[:, 0]
    return float(energy / mass), float(residual / length)


@dataclass
class Start(ABC):
    """A long start ends early if `stop` returns something true."""

    space: SearchSpace
    preconditioner: AdaptivePreconditioner
    random: RandomVectors
    stop: Callable[[], object] = bool
    last_run: tuple[int, float] | None = None  # of block Lanczos: how many pairs were locked before it, and its σ

    @abstractmethod
    def fill(self) -> Origin:
        """Leave first Ritz vectors in the space."""

    def plan(self, expected: Array | None) -> Plan:
        """The plan for P0, given the eigenvalues that are `expected`."""
        return self.preconditioner.first_plan

    def fill_from(self, guess: Array) -> Origin:
        """As `fill`, with the best vectors in the span of the columns of `guess`."""
        space = self.space
        if guess.shape[1] > space.block.count:
            space.absorb(guess, space.block.count)
            guess = space.vectors(space.live)
        blocks.set_columns(space.room_for(space.block.count), 0, guess)
        return self.fill_after(guess.shape[1])

    def fill_after(self, written: int) -> Origin:
        """As `fill`, when so many vectors of a guess have been written into the space."""
        self.space.live, count = 0, self.space.block.count
        if written < count:
            blocks.set_columns(self.space.V, written, self.guards(count - written))
        self.rayleigh_ritz(count)
        return Origin.GUESS

    def guards(self, count: int) -> Array:
        """Columns to put beside a guess."""
        return self.random.balanced(count)

    def advance(self, pairs: RitzPairs, stop: Callable[[], object]) -> Corrections | None:
        """Take one more outer step, or return None to let Newton's steps go on from these pairs."""
        return None

    def check_preconditioner(self, pairs: RitzPairs) -> Preconditioner | None:
        """One that suits the curvature test better than P0 does. It takes blocks of either precision."""
        return None

    def release(self) -> None:  # noqa: B027
        """Give up any work space."""

    def rayleigh_ritz(self, written: int) -> None:
        """Turn the vectors that have been written into Ritz vectors, and make up any that are missing or dependent."""
        if written:
            # Beside a null space they can be so nearly dependent that rounding makes their Gram matrix indefinite.
            with contextlib.suppress(UnboundedError):
                self.space.restart(0, written, self.space.block.count)
        add_random(self.space, self.random, self.space.block.count)


def add_random(space: SearchSpace, random: RandomVectors, count: int) -> Origin:
    """If the space lacks Ritz vectors, bring their number up to `count` with random ones."""
    if space.live < space.block.count:
        X = random.identity() if space.block.whole else random.balanced(count)
        if space.block.whole and not mass_spectrum(space.pencil).lowest:
            X = by_mass(space.pencil, X)[0]
        space.restart_from(space.live, X, count)
        if space.block.whole and space.live < count:
            # In energy, the two ends of a very stiff link are the same unit vector. A's eigenvectors tell them apart.
            A = space.team.sum(adjoint(X) @ times(space.pencil.A, X))
            space.restart_from(0, X @ np.linalg.eigh(A)[1], count)
    return Origin.RANDOM


class RandomStart(Start):
    def fill(self) -> Origin:
        return add_random(self.space, self.random, self.space.block.count)


class DavidsonStart(Start):
    """For a costly operator with a preconditioner: the vectors that P0 favours. They may lack any eigenvector.

    With a diagonal they are the unit vectors of its lowest entries. Noise that falls off with the entries gives them a
    share of the states of other symmetries, most of which then show before the check has to find them.
    """

    def fill(self) -> Origin:
        self.space.restart_from(0, self.guards(self.space.block.count), self.space.block.count)
        add_random(self.space, self.random, self.space.block.count)
        return Origin.GUESS

    def guards(self, count: int) -> Array:
        team, P0, X = self.space.team, self.preconditioner.P.P0, self.random.balanced(count)
        if not isinstance(P0, GivenDiagonal):
            return by_blocks(P0.apply, X, 1)
        X *= ((P0.spread / (P0.ratios - P0.lowest[0] + P0.spread)) ** _FALL)[:, None]
        X *= _NOISE / np.sqrt(team.sum(squared(X).sum(axis=0)))
        own = [
            (P0.ratios[row], team.rank, row) for row in np.argsort(P0.ratios, kind="stable")[: self.space.block.count]
        ]
        # Beside a guess, the lowest entries are taken to be those of its vectors.
        for column, (_, rank, row) in enumerate(sorted(chain(*team.gather(own)))[: self.space.block.count][-count:]):
            X[row : row + (rank == team.rank), column] += 1
        return X


class SmoothedStart(Start):
    """Random vectors after a few steps of inverse iteration, ``x ← P0 M x``, which cost less than outer steps."""

    def fill(self) -> Origin:
        space, count = self.space, self.space.block.count
        team, M, P0, stack = space.team, space.pencil.M, self.preconditioner.P.P0, space.room_for(count)
        scratch, weights = space.scratch(self.preconditioner.plan.dtype), self.random.weights(len(stack) * space.width)
        G, Z = scratch if len(scratch) == 2 else (scratch[0], np.empty_like(scratch[0]))
        # Each step cuts the share of a low mode that P0 treats badly, and that share has to stay above the tolerance.
        # In float32, a third step would leave little but a solid's bending modes, and a second little but a null space.
        context = self.preconditioner.context
        most = 2 if space.criterion.tol > _TIGHT or context.large_solid else 3
        steps = most if self.preconditioner.traits.uniform and (context.distributed or not context.free) else 1
        for X in stack:
            self.random.draw(Z)
            if weights is not None:
                blocks.scale_rows(team, weights.astype(Z.real.dtype), Z, Z)
            for _ in range(steps):
                if M is None:
                    G, Z = Z, G
                else:
                    M.apply(Z, G)
                P0.apply(G, Z)
            blocks.scale(team, Z, 1.0, X)
            if team.any(not np.isfinite([as_real(Z).min(initial=0), as_real(Z).max(initial=0)]).all()):
                X[:] = self.random.balanced(X.shape[1])
        self.rayleigh_ritz(count)
        return Origin.RANDOM
