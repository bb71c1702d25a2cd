"""The inexact Newton method's options, checked."""

from __future__ import annotations

import math
from dataclasses import dataclass

from qneig.arguments import check_choice, check_integer, check_number
from qneig.precond.initial import KINDS


@dataclass(frozen=True)
class Options:
    """The arguments of `qneig.inexact_newton` that are plain values. A user's own preconditioner is "user"."""

    tol: float
    atol: float
    forcing: float | str
    precond: str
    drop_tol: float | str | None
    refresh: int | str
    update: str
    memory: int
    scale: float | str
    max_inner: int
    max_outer: int
    max_time: float | None

    def __post_init__(self) -> None:
        check_number("tol", self.tol, below=1)
        check_number("atol", self.atol)
        if self.forcing != "auto":
            check_number("forcing", self.forcing, positive=True, below=1)
        if self.precond != "user":
            check_choice("precond", self.precond, ("auto", *KINDS))
        if self.drop_tol not in ("auto", None):
            check_number("drop_tol", self.drop_tol)
        if isinstance(self.refresh, str):
            check_choice("refresh", self.refresh, ("auto", "memory", "never"))
        else:
            check_integer("refresh", self.refresh, 1)
        check_choice("update", self.update, ("auto", "bfgs", "sr1", "none"))
        check_integer("memory", self.memory, 0)
        if self.scale != "auto":
            check_number("scale", self.scale, positive=True)
        check_integer("max_inner", self.max_inner, 1)
        check_integer("max_outer", self.max_outer, 0)
        if self.max_time not in (None, math.inf):
            check_number("max_time", self.max_time)
