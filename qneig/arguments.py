"""Checks on plain arguments, with messages that name them."""

import math
from numbers import Integral, Real
from typing import Any


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_integer(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")


def check_number(name: str, value: Any, *, positive: bool = False, below: float = math.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not 0 <= float(value) < below
        or (positive and not value)
    ):
        limit = f" below {below:g}" if below < math.inf else ""
        raise ValueError(f"{name} must be a {'positive' if positive else 'non-negative'} number{limit}, not {value!r}")
