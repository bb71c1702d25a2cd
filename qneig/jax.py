"""Eigenpairs that JAX can differentiate, in reverse mode. They are computed on the CPU, in double precision."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from qneig.api.tensors import NO_SECOND_DERIVATIVE, Entries, Solution
from qneig.arguments import check_integer

try:
    import jax
    import jax.numpy as jnp
    from jax.experimental.sparse import BCOO
except ImportError as error:
    raise ImportError("qneig.jax needs JAX. Install it with `pip install jax`") from error

__all__ = ["eigenpairs"]


def eigenpairs(A: Any, k: int, M: Any = None, **options: Any) -> tuple[jax.Array, jax.Array]:
    """Find eigenvalues of ``A u = λ M u``, by default the k smallest, and their eigenvectors, with gradients.

    It works under ``jax.jit`` and ``jax.vmap``. There, an error of the solver comes wrapped in one of JAX's.

    Parameters
    ----------
    A : jax.Array or BCOO
        Real symmetric or complex Hermitian, in single or double precision.
    k : int
        How many pairs to find. An `interval` has to hold exactly this many.
    M : jax.Array or BCOO, optional
        The mass matrix.
    options
        The keywords of `qneig.newton_grassmann`, which like k cannot be traced. With ``which="buckling"``, A and M are
        the K and G of `qneig.buckling`.

    Returns
    -------
    eigenvalues, eigenvectors : jax.Array
        In the precision of the matrices. Their gradients are those of `qneig.gradients`.
    """
    check_integer("k", k, 1)
    shapes, values, places = zip(*(_split(B, name) for B, name in ((A, "A"), (M, "M"))[: 1 + (M is not None)]))
    return _eigenpairs(_Host(shapes, jnp.result_type(*values), k, options), values, places)


def _split(B: Any, name: str) -> tuple[tuple[int, ...], jax.Array, Any]:
    if not isinstance(B, BCOO | jax.Array | np.ndarray) or B.dtype.char not in "fdFD":
        what = f"{type(B).__name__} of {B.dtype}" if hasattr(B, "dtype") else type(B).__name__
        raise ValueError(f"{name} must be an array or a BCOO matrix in single or double precision, not {what}")
    if B.ndim != 2 or (isinstance(B, BCOO) and B.n_sparse != 2):
        raise ValueError(f"{name} must be one matrix, with no batch or dense dimensions: use jax.vmap for several")
    return (B.shape, jnp.asarray(B.data), B.indices) if isinstance(B, BCOO) else (B.shape, jnp.asarray(B), None)


class _Host:
    """The functions that run in NumPy. Only arrays can pass from one to the other, so the last solve is kept here.

    For other matrices `backward` solves again, which gives the same bits as the first time.
    """

    def __init__(self, shapes: tuple[tuple[int, ...], ...], dtype: Any, k: int, options: dict[str, Any]) -> None:
        self._shapes, self._k, self._options = shapes, k, options
        self._last: tuple[list[np.ndarray], Solution] | None = None
        self.pairs = jax.ShapeDtypeStruct((k,), jnp.finfo(dtype).dtype), jax.ShapeDtypeStruct((shapes[0][0], k), dtype)

    def _solution(self, values: Any, places: Any) -> Solution:
        (values, places), last = jax.tree.map(np.array, (values, places)), self._last
        arrays = jax.tree.leaves((values, places))
        if last is None or not all(map(np.array_equal, arrays, last[0])):
            operands = [Entries(*each) for each in zip(self._shapes, values, jax.tree.map(np.transpose, places))]
            last = self._last = arrays, Solution(operands, self._k, self._options)
        return last[1]

    def forward(self, values: Any, places: Any) -> tuple[np.ndarray, np.ndarray]:
        result = self._solution(values, places).result
        if (found := len(result.eigenvalues)) != self._k:
            raise ValueError(f"the interval holds {found} eigenvalues, but k = {self._k}: JAX has to know their number")
        return result.eigenvalues.astype(self.pairs[0].dtype), result.eigenvectors.astype(self.pairs[1].dtype)

    def backward(self, values: Any, places: Any, derivatives: Any) -> tuple[np.ndarray, ...]:
        """JAX's derivatives by complex numbers are the conjugates of ours."""
        found = self._solution(values, places).gradients(*(np.asarray(each).conj() for each in derivatives))
        return tuple(each.conj() for each in found)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _call(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """Outside a trace the call is direct, so that an error keeps its type."""
    leaves = jax.tree.leaves(arguments)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return jax.pure_callback(function, shapes, *arguments, vmap_method="sequential")
    return jax.device_put(function(*arguments), next(iter(leaves[0].devices())))


@_call.defjvp
def _refuse(*arguments: Any) -> NoReturn:
    raise NotImplementedError(NO_SECOND_DERIVATIVE)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _eigenpairs(host: _Host, values: Any, places: Any) -> Any:
    return _call(host.forward, host.pairs, values, places)


def _backward(host: _Host, inputs: Any, derivatives: Any) -> Any:
    shapes = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs[0])
    return _call(host.backward, shapes, *inputs, derivatives), None


_eigenpairs.defvjp(lambda host, *inputs: (_call(host.forward, host.pairs, *inputs), inputs), _backward)
