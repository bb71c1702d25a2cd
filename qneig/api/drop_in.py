"""What the replacements for SciPy's calls share: how a call is handed over to SciPy, and how arguments are read."""

import inspect
import logging
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from numbers import Integral
from typing import Any, ParamSpec

import numpy as np
from scipy.sparse.linalg import _eigen  # It keeps SciPy's own functions, whatever is put in their public places.

from qneig.arguments import warn
from qneig.linalg.intake import is_matrix_free
from qneig.results import ConvergenceError

Arguments = ParamSpec("Arguments")

LOG = logging.getLogger("qneig")

# Without a shift, a `maxiter` below this asks for whatever a few of SciPy's own iterations give.
_FEW_ITERATIONS = 10

# In single precision, SciPy's residuals are above this share of λ. With a shift, it can only be said of λ − σ.
_SINGLE_TOL = 1e-7


class HandOver(Exception):
    """Its text says why SciPy has to take a call. Its cause, if it has one, is how qneig's solve failed."""


def scipys(name: str) -> Callable[..., Any]:
    return getattr(_eigen, name)


def hand_over(name: str, reason: object, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    LOG.info("%s was handed over to SciPy: %s", name, reason)
    if "rng" in keywords and "rng" not in (known := inspect.signature(scipys(name)).parameters):  # An older SciPy
        keywords = {key.replace("rng", "random_state"): value for key, value in keywords.items()}
        keywords = {key: value for key, value in keywords.items() if key in known}
    return scipys(name)(*arguments, **keywords)


def backed_by_scipy(solve: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """The function, with SciPy's of the same name taking the calls for which it raises `HandOver`."""

    @wraps(solve)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Any:
        try:
            return solve(*arguments, **keywords)
        except HandOver as error:
            reason, failure = str(error), error.__cause__
        if isinstance(failure, ValueError):
            warn(f"qneig refused this problem, so SciPy solves it with no checks: {failure}")
        try:
            return hand_over(solve.__name__, reason, arguments, keywords)
        except _eigen.ArpackNoConvergence as theirs:
            raise failure if isinstance(failure, _eigen.ArpackNoConvergence) else theirs from None

    return call


@contextmanager
def handing_over() -> Iterator[None]:
    """For a solve on which SciPy may do better."""
    try:
        yield
    except ConvergenceError as error:
        raise HandOver("qneig did not converge") from error
    except ValueError as error:
        raise HandOver(f"qneig refused the problem: {error}") from error


def require(valid: object) -> None:
    if not valid:
        raise HandOver("SciPy refuses these arguments, or answers them in a way of its own")


def is_real(value: Any) -> bool:
    """A number, or an array of one with no axes."""
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


def is_count(value: Any, least: float = 1, most: float = np.inf) -> bool:
    return is_real(value) and least <= value <= most and value % 1 == 0


def options_for(A: Any, tol: Any, start: Any, steps: Any, rng: Any, sigma: Any = None) -> dict[str, Any]:
    """As `newton_grassmann` takes them. An operator in single precision sets its own limit on `tol`, by its noise."""
    if rng is None and start is not None:  # It is only a hint, but as in SciPy another one should give another run.
        rng = zlib.crc32(np.asarray(start).tobytes())
    elif isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31 - 1)
    seed = (rng or 0) if isinstance(rng, Integral | None) else np.random.default_rng(rng).integers(2**31)
    tol = max(float(tol), _SINGLE_TOL * (is_single(A) and not (sigma or is_matrix_free(A))))
    return {"tol": tol, "x0": start, "max_outer": steps and int(steps), "seed": int(seed)}


def require_many(maxiter: int | None) -> None:
    if maxiter is not None and maxiter < _FEW_ITERATIONS:
        raise HandOver(f"maxiter = {maxiter} asks for whatever a few of SciPy's iterations give")


def from_pydata(A: Any) -> Any:
    """SciPy's form of an array from pydata's package `sparse`. Anything else stays as it is."""
    return A.asformat("coo").to_scipy_sparse() if type(A).__module__.partition(".")[0] == "sparse" else A


def is_single(A: Any) -> bool:
    return getattr(A, "dtype", None) in (np.float32, np.complex64)


def in_precision(found: Any, single: bool) -> Any:
    """An array, or each in a tuple, in single precision if that is asked for."""
    if isinstance(found, tuple):
        return tuple(in_precision(each, single) for each in found)
    return found.astype("F" if np.iscomplexobj(found) else "f") if single and found is not None else found
