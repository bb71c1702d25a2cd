"""The eigensolver's options, checked."""

from __future__ import annotations

import math
from dataclasses import dataclass

from qneig.arguments import check_choice, check_integer, check_number
from qneig.precond.initial import KINDS

PRECONDITIONERS = ("auto", *KINDS, "gamg")


@dataclass(frozen=True)
class Options:
    """The arguments of `qneig.newton_grassmann` that are plain values.

    `precond` is one of `PRECONDITIONERS`, or "user" for a user's own. Only the caller can tell that from a name.
    """

    k: int = 1
    tol: float = 1e-8
    method: str = "auto"
    precond: str = "auto"
    drop_tol: float | str | None = "auto"
    update: str = "auto"
    memory: int = 10
    scale: float | str = "auto"
    max_inner: int = 50
    max_outer: int | None = None
    max_time: float | None = None
    certify: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        check_integer("k", self.k, 1)
        check_number("tol", self.tol, below=1)
        check_choice("method", self.method, ("auto", "newton", "jd"))
        if self.drop_tol not in ("auto", None):
            check_number("drop_tol", self.drop_tol)
        check_choice("update", self.update, ("auto", "bfgs", "sr1", "none"))
        check_integer("memory", self.memory, 0)
        if self.scale != "auto":
            check_number("scale", self.scale, positive=True)
        check_integer("max_inner", self.max_inner, 1)
        if self.max_outer is not None:
            check_integer("max_outer", self.max_outer, 0)
        if self.max_time not in (None, math.inf):
            check_number("max_time", self.max_time)
        check_integer("seed", self.seed, 0)
