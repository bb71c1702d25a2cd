"""The options that say which matrices to read, and the problem that they describe."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

OPTION_NAMES = ("mass",)


@dataclass(frozen=True)
class Problem:
    """The matrices of A u = λ M u, and where they came from."""

    A: Any
    M: Any
    labels: Sequence[str] | None
    name: str
    source: dict[str, Any] | None


def matrix_options(command: Command) -> Command:
    """Add the options named in ``OPTION_NAMES`` to a click command."""
    return click.option("--mass", metavar="FILE", help="The mass matrix M of A u = λ M u.")(command)


def load_problem(file: str, mass: str | None = None) -> Problem:
    """Read the problem that a command's arguments describe."""
    from qneig.io.matrices import read_matrix

    source = {"file": os.path.abspath(file), "mass": mass and os.path.abspath(mass)}
    return Problem(read_matrix(file), read_matrix(mass) if mass else None, None, os.path.basename(file), source)
