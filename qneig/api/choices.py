"""Reads the arguments that the public calls share."""

from __future__ import annotations

from typing import Any

from qneig.arguments import check_choice, check_integer, warn
from qneig.linalg.team import Team, default_threads
from qneig.precond.table import IDENTITY, INCOMPLETE, USER, names


def kind_of(precond: Any, drop_tol: Any = "auto", name: str = "precond", mpi: bool = False) -> str:
    """The kind of P0 that is asked for, or "auto". A drop tolerance asks for incomplete Cholesky."""
    if isinstance(precond, str):
        check_choice(name, precond, ("auto", *names(mpi)))
    kind = precond if isinstance(precond, str) else IDENTITY if precond is None else USER
    if isinstance(drop_tol, str):
        return kind
    if kind in ("auto", INCOMPLETE):
        return INCOMPLETE
    warn_of_unused("drop_tol", f"precond={INCOMPLETE!r}")
    return kind


def warn_of_unused(name: str, needs: str) -> None:
    warn(f"{name} is ignored: it has an effect only with {needs}")


def team_of(threads: int | None) -> Team:
    check_integer("threads", threads, 1, optional=True)
    return Team(threads or default_threads())
