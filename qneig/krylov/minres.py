"""Paige and Saunders's MINRES for a symmetric indefinite K, on all lanes of a block at once."""

from collections.abc import Callable

import numpy as np

from qneig.linalg import blocks
from qneig.linalg.operators import Action
from qneig.linalg.scalars import Array
from qneig.linalg.team import Team


class LostDefiniteness(ValueError):
    """``rᴴ P r < 0`` in a lane of the block `r`. Rounding can cause that where P is projected, and so singular."""

    def __init__(self, r: Array) -> None:
        super().__init__("MINRES broke down: its preconditioner is not positive definite to working precision")
        self.r = r


def minres(
    team: Team, K: Action, P: Action, B: Array, X: Array, tol: float, most: int, stop: Callable[[], object]
) -> tuple[int, float]:
    """Solve ``K X = B`` under the positive definite P. Returns the iterations, and the worst relative residual.

    It ends when every residual has fallen by `tol` in the norm of P, after `most` iterations, or when `stop` says so.
    """
    # r and its predecessor are Lanczos vectors, and v = P r. The directions d make X the iterate of least residual.
    r, previous, v, product, d, older = blocks.allocate((6, *B.shape), B.dtype)
    r[:], X[:] = B, 0
    P(r, v)
    if ((squares := blocks.dots(team, r, v)[0]) < 0).any():
        raise LostDefiniteness(r)
    beta = left = first = np.sqrt(squares)
    cosine, sine, carried, far = -np.ones_like(beta), *np.zeros((3, len(beta)))
    iterations = 0
    while iterations < most and not ((left <= tol * first).all() or stop()):
        iterations += 1
        blocks.scale(team, r, _reciprocal(beta), r)
        blocks.scale(team, v, _reciprocal(beta), v)
        K(v, product)
        blocks.subtract(team, previous, beta, product)
        alpha = blocks.dots(team, v, product)[0]
        blocks.subtract(team, r, alpha, product)
        previous, r, product = r, product, previous
        near, pivot = cosine * carried + sine * alpha, sine * carried - cosine * alpha
        blocks.subtract(team, older, far, v)
        blocks.subtract(team, d, near, v)
        older, d, v = d, v, older
        P(r, v)
        beta = np.sqrt(np.abs(squares := blocks.dots(team, r, v)[0]))
        far, carried, inverse = sine * beta, -cosine * beta, _reciprocal(np.hypot(pivot, beta))
        cosine, sine = pivot * inverse, beta * inverse
        blocks.scale(team, d, inverse, d)
        blocks.subtract(team, d, -cosine * left * (left > tol * first), X)
        left, beta = sine * left, beta * (squares >= 0)
        if (left > tol * first)[squares < 0].any():  # In a lane that is solved, r is rounding error of either sign.
            raise LostDefiniteness(r)
    return iterations, float((left * _reciprocal(first)).max())


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
