"""What the replacements for SciPy's calls share: how a call is handed over to SciPy, and how arguments are read."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any, ParamSpec

import numpy as np
from scipy.sparse.linalg import _eigen  # It keeps SciPy's own functions, whatever is put in their public places.

from qneig.arguments import warn

Arguments = ParamSpec("Arguments")

LOG = logging.getLogger("qneig")

# Without a shift, a `maxiter` below this asks for whatever a few of SciPy's own iterations give.
FEW_ITERATIONS = 10

# A sum of many numbers in single precision is good to about this.
SINGLE_TOL = 1e-7


class HandOver(Exception):
    """Its text says why SciPy has to take a call. Its cause, if it has one, is how qneig's solve failed."""


def scipys(name: str) -> Callable[..., Any]:
    return getattr(_eigen, name)


def hand_over(name: str, reason: object, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    LOG.info("%s was handed over to SciPy: %s", name, reason)
    if "rng" in keywords and "rng" not in (known := inspect.signature(scipys(name)).parameters):  # An older SciPy
        rng = keywords.pop("rng")
        if "random_state" in known:
            keywords["random_state"] = rng
        elif rng is not None and len(arguments) < 6 and keywords.get("v0") is None:
            keywords["v0"] = np.random.default_rng(rng).uniform(-1, 1, (keywords.get("A", *arguments[:1])).shape[0])
    return scipys(name)(*arguments, **keywords)


def drop_in(solve: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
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


def require(valid: object) -> None:
    if not valid:
        raise HandOver("SciPy refuses these arguments, or answers them in a way of its own")


def is_real(value: Any) -> bool:
    """A number, or an array of one with no axes."""
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


def is_count(value: Any, least: float = 1, most: float = np.inf) -> bool:
    return is_real(value) and least <= value <= most and value % 1 == 0


def seed_of(rng: Any) -> int:
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31 - 1))
    return 0 if rng is None else int(rng if isinstance(rng, Integral) else np.random.default_rng(rng).integers(2**31))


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
