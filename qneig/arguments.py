"""Checks on plain arguments, with messages that name them."""

import math
import sys
import warnings
from numbers import Integral, Real
from typing import Any


def _shown(value: Any) -> str:
    return f"an array of the shape {value.shape}" if getattr(value, "ndim", 0) else repr(value)


class TooManyPairsError(ValueError):
    """k is above the number of finite eigenvalues."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the line which called qneig."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("qneig."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {_shown(value)}")


def check_integer(name: str, value: Any, least: int, *, optional: bool = False) -> None:
    if optional and value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {_shown(value)}")


def check_number(
    name: str, value: Any, *, positive: bool = False, below: float = math.inf, also: tuple[Any, ...] = ()
) -> None:
    """`also` are the values that are allowed besides, such as "auto"."""
    if isinstance(value, str | float | None) and value in also:
        return
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 <= float(value) < below and (value or not positive)):
        kind = f"{'positive' if positive else 'non-negative'} number{f' below {below:g}' if below < math.inf else ''}"
        others = "".join(f" or {other!r}" for other in also if other != math.inf)
        raise ValueError(f"{name} must be a {kind}{others}, not {_shown(value)}")


def check_function(name: str, value: Any, *, optional: bool = False) -> None:
    if not (callable(value) or (optional and value is None)):
        raise ValueError(f"{name} must be a function, not {type(value).__name__}")


def check_shared_options(options: Any) -> None:
    """The options that both outer loops have."""
    check_number("tol", options.tol, below=1)
    check_number("drop_tol", options.drop_tol, also=("auto", None))
    check_choice("update", options.update, ("auto", "bfgs", "sr1", "none"))
    check_integer("memory", options.memory, 0)
    check_number("scale", options.scale, positive=True, also=("auto",))
    check_integer("max_inner", options.max_inner, 1)
    check_integer("max_outer", options.max_outer, 0, optional=True)
    check_number("max_time", options.max_time, also=(None, math.inf))
