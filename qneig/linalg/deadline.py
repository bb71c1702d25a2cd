"""Lets long work that has no pairs to show, such as a factorisation, be broken off when its solve has to stop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_OVERDUE: ContextVar[Callable[[], str]] = ContextVar("overdue", default=str)


class Interrupted(Exception):
    """Its text says why the solve has to stop."""


def check() -> None:
    """Call this about once a second, on the thread of the solve. It does nothing outside `enforced`."""
    if reason := _OVERDUE.get()():
        raise Interrupted(reason)


@contextmanager
def enforced(overdue: Callable[[], str]) -> Iterator[None]:
    """Within the block, `check` raises Interrupted whenever `overdue` returns a reason."""
    token = _OVERDUE.set(overdue)
    try:
        yield
    finally:
        _OVERDUE.reset(token)
