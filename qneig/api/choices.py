"""Reads the arguments that the public calls share."""

from __future__ import annotations

import warnings
from typing import Any

from qneig.arguments import check_choice, check_integer
from qneig.linalg.team import Team, default_threads


def kind_of(precond: Any, kinds: tuple[str, ...], drop_tol: Any = "auto", name: str = "precond") -> str:
    """The P0 that is asked for: "auto", one of `kinds`, or "user" for an operator. A drop tolerance asks for "ic"."""
    if isinstance(precond, str):
        check_choice(name, precond, ("auto", *kinds))
    kind = precond if isinstance(precond, str) else "none" if precond is None else "user"
    if isinstance(drop_tol, str) or kind == "ic":
        return kind
    if kind == "auto":
        return "ic"
    warn_of_unused("drop_tol", "precond='ic'", depth=1)
    return kind


def warn_of_unused(name: str, needs: str, depth: int = 0) -> None:
    """`depth` counts the functions between the public call and this one."""
    warnings.warn(f"{name} is ignored: it has an effect only with {needs}", UserWarning, stacklevel=3 + depth)


def team_of(threads: int | None) -> Team:
    check_integer("threads", threads, 1, optional=True)
    return Team(threads or default_threads())
