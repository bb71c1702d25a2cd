"""Eigenpairs that PyTorch can differentiate. They are computed on the CPU, in double precision."""

from typing import Any

import numpy as np

from qneig.api.tensors import NO_SECOND_DERIVATIVE, Entries, Solution

try:
    import torch
except ImportError as error:
    raise ImportError("qneig.torch needs PyTorch. Install it with `pip install torch`") from error

__all__ = ["eigenpairs"]

_TYPES = torch.float32, torch.float64, torch.complex64, torch.complex128


def eigenpairs(A: Any, k: int, M: Any = None, **options: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """Find eigenvalues of ``A u = λ M u``, by default the k smallest, and their eigenvectors, with gradients.

    Parameters
    ----------
    A : torch.Tensor
        Real symmetric or complex Hermitian, in single or double precision. Dense, or sparse as COO or CSR.
    k : int
        How many pairs to find.
    M : torch.Tensor, optional
        The mass matrix.
    options
        The keywords of `qneig.newton_grassmann`. With ``which="buckling"``, A and M are K and G.

    Returns
    -------
    eigenvalues, eigenvectors : torch.Tensor
        In the precision of the matrices, and on the device of A. Their gradients are those of `qneig.gradients`.
    """
    split = [_split(B, name) for B, name in ((A, "A"), (M, "M"))[: 1 + (M is not None)]]
    solution = Solution([entries for _, entries in split], k, options)
    return _Eigenpairs.apply(solution, *(values for values, _ in split))


def _split(B: Any, name: str) -> tuple[torch.Tensor, Entries]:
    """The tensor of the values, which PyTorch follows, and the same for NumPy."""
    if not isinstance(B, torch.Tensor) or B.dtype not in _TYPES:
        what = B.dtype if isinstance(B, torch.Tensor) else type(B).__name__
        raise ValueError(
            f"{name} must be a tensor of real or complex numbers in single or double precision, not {what}"
        )
    if B.ndim != 2:
        raise ValueError(f"eigenpairs takes matrices one at a time, but {name} has the shape {tuple(B.shape)}")
    if B.layout == torch.strided:
        return B, Entries(tuple(B.shape), _array(B))
    if B.layout not in (torch.sparse_coo, torch.sparse_csr) or B.dense_dim():
        raise ValueError(f"{name} must be dense, COO or CSR, with a number in each entry")
    if B.layout == torch.sparse_coo:
        places = _array((B := B.coalesce()).indices())
    else:
        places = np.array([np.repeat(np.arange(len(B)), np.diff(_array(B.crow_indices()))), _array(B.col_indices())])
    return B.values(), Entries(tuple(B.shape), _array(B.values()), places)


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


class _Eigenpairs(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, solution: Solution, *values: torch.Tensor) -> Any:
        context.solution, result = solution, solution.result
        context.save_for_backward(*values)
        dtype, device = torch.promote_types(values[0].dtype, values[-1].dtype), values[0].device
        vectors = torch.tensor(np.ascontiguousarray(result.eigenvectors), device=device, dtype=dtype)
        return torch.tensor(result.eigenvalues.copy(), device=device, dtype=dtype.to_real()), vectors

    @staticmethod
    def backward(context: Any, *derivatives: torch.Tensor) -> Any:
        return None, *_Gradients.apply(context.solution, *derivatives, *context.saved_tensors)


class _Gradients(torch.autograd.Function):
    """It takes the values as inputs, or PyTorch would take the second derivative of a linear loss for zero."""

    @staticmethod
    def forward(context: Any, solution: Solution, by_values: Any, by_vectors: Any, *values: torch.Tensor) -> Any:
        found = solution.gradients(_array(by_values), _array(by_vectors))
        return tuple(torch.as_tensor(derivative, device=each.device) for derivative, each in zip(found, values))

    @staticmethod
    def backward(context: Any, *derivatives: torch.Tensor) -> Any:
        raise NotImplementedError(NO_SECOND_DERIVATIVE)
