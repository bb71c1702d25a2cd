"""What `qneig.torch` and `qneig.jax` share: the solve and its gradients, for the entries of tensors in NumPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qneig.api.buckling import buckling
from qneig.api.eigenpairs import newton_grassmann
from qneig.api.gradients import gradients
from qneig.linalg.scalars import Array, hermitian_part, scalar_type

NO_SECOND_DERIVATIVE = "qneig's eigenpairs have first derivatives only: their gradient cannot be differentiated again"

# A check by finite differences changes one entry at a time. So the Hermitian part is solved, as long as the matrix
# differs from it by less than this share of each row. Beyond that the solver gets the matrix itself, and refuses it.
_ASYMMETRY = 1e-2


@dataclass(frozen=True, eq=False)
class Entries:
    """A dense matrix, or a sparse one with its rows and columns in `places`. Places out of range are padding."""

    shape: tuple[int, ...]
    values: Array
    places: Array | None = None

    def matrix(self) -> Any:
        """A copy in double precision."""
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"eigenpairs takes square matrices, not the shape {self.shape}")
        values = self.values.astype(scalar_type(np.float64, self.values))
        if self.places is None:
            return hermitian_part(values) if _is_nearly_hermitian(values) else values
        inside, places = self._inside(self.places)
        B = sp.csr_array((values[inside], places), shape=self.shape)
        if not (B != B.conj().T).nnz or not _is_nearly_hermitian(B):
            return B
        # Unlike a sum of matrices, this keeps the zeros that are stored.
        halves = np.append(values[inside], values[inside].conj()) / 2
        return sp.csr_array((halves, np.hstack([places, places[::-1]])), shape=self.shape)

    def like_values(self, derivative: Any) -> Array:
        if self.places is None:
            return derivative.astype(self.values.dtype)
        (inside, places), values = self._inside(self.places), np.zeros_like(self.values)
        values[inside] = derivative[places] if inside.any() else 0
        return values

    def _inside(self, places: Array) -> tuple[Array, tuple[Array, Array]]:
        inside = places.max(axis=0) < self.shape[0]
        return inside, (places[0, inside], places[1, inside])


def _is_nearly_hermitian(B: Any) -> bool:
    return bool((abs(B - B.conj().T).sum(axis=1) <= _ASYMMETRY * abs(B).sum(axis=1)).all())


class Solution:
    """The `result` for A and perhaps M, with the keywords of `newton_grassmann`, or ``which="buckling"``."""

    def __init__(self, operands: list[Entries], k: int, options: dict[str, Any]) -> None:
        self._operands, options = operands, dict(options)
        self._A, self._M = [*(each.matrix() for each in operands), None][:2]
        if options.get("which") == "buckling":
            del options["which"]
            self.result = buckling(self._A, self._M, k, **options)
        else:
            self.result = newton_grassmann(self._A, k, M=self._M, **options)

    def gradients(self, by_values: Array, by_vectors: Array) -> list[Array]:
        """By the values of each operand."""
        found = gradients(self._A, self.result, self._M, by_values, by_vectors if by_vectors.any() else None)
        return [each.like_values(derivative) for each, derivative in zip(self._operands, found)]
