"""How the eigenvalues change, and how the eigenvectors turn into each other. With ``C = Uᴴ Ū``::

    S_ij = (C − Cᴴ)_ij / 2 (θ_j − θ_i)        S_ii = θ̄_i        T_ij = S_ij (θ_i + θ_j) / 2 + (C + Cᴴ)_ij / 4

If a loss is the same for every basis of a repeated eigenvalue's vectors, then C is Hermitian there, and S_ij is zero.
"""

from dataclasses import dataclass

import numpy as np

from qneig.linalg.scalars import Array, adjoint, hermitian_part

# Two derivatives are the same if they agree to this share. That allows for a loss that is computed in float32.
_SAME = 1e-5

# The errors of a loss's derivatives are taken to be at most this many roundings.
_ROUNDINGS = 30


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Eigenpairs with their error bounds, and the derivatives of a loss by them."""

    theta: Array
    U: Array
    bounds: Array
    by_theta: Array
    by_U: Array | None
    eps: float  # of the precision in which the loss was computed

    @property
    def repeated(self) -> Array:
        """Marks each (i, j) whose eigenvalues cannot be told apart. That includes the diagonal."""
        reach = self.bounds + _ROUNDINGS * self.eps * np.abs(self.theta)
        return np.abs(self.theta - self.theta[:, None]) <= reach + reach[:, None]

    @property
    def vectors_used(self) -> Array:
        return np.zeros(len(self.theta), bool) if self.by_U is None else np.asarray(self.by_U.any(axis=0))

    @property
    def used(self) -> Array:
        """Marks the pairs on which the loss depends beyond rounding."""
        return (np.abs(self.by_theta) > self.eps * np.abs(self.by_theta).max(initial=0)) | self.vectors_used


def within_span(loss: Derivatives) -> tuple[Array, Array, Array]:
    """S, T, and a mark on each pair that the loss tells apart from another one with the same eigenvalue."""
    theta, repeated, slopes = loss.theta, loss.repeated, loss.by_theta
    S, C = np.diag(slopes), np.zeros(repeated.shape)
    told_apart = np.abs(slopes - slopes[:, None]) > _SAME * np.abs(slopes)
    if loss.by_U is not None:
        C, terms = adjoint(loss.U) @ loss.by_U, hermitian_part(np.abs(loss.U).T @ np.abs(loss.by_U))
        skew = (C - adjoint(C)) / 2
        told_apart |= np.abs(skew) > _SAME * terms
        # A small gap would magnify what is only the rounding error of a Hermitian C.
        turns = ~repeated & (np.abs(skew) > _ROUNDINGS * loss.eps * terms)
        S = S + np.divide(skew, theta - theta[:, None], out=np.zeros_like(skew), where=turns)
    np.fill_diagonal(told_apart, False)
    return S, S * (theta + theta[:, None]) / 2 + hermitian_part(C) / 2, ((told_apart | told_apart.T) & repeated).any(0)
