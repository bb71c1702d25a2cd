"""The clock of a solve. It stands still while any thread of the process compiles a kernel or imports Numba."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager


class _Total:
    """The seconds spent within `counting`. Blocks may nest, but the caller has to keep two threads from overlapping."""

    def __init__(self) -> None:
        self._state: tuple[float, float | None] = 0.0, None  # of the blocks that have ended; when the open one began

    def at(self, now: float) -> float:
        ended, began = self._state
        return ended if began is None else ended + max(now - began, 0.0)

    @contextmanager
    def counting(self) -> Iterator[None]:
        ended, began = self._state
        if began is not None:
            yield
            return
        try:
            self._state = ended, time.perf_counter()
            yield
        finally:
            self._state = self.at(time.perf_counter()), None


_compiling, _importing = _Total(), _Total()


def compiling() -> AbstractContextManager[None]:
    return _compiling.counting()


def importing() -> AbstractContextManager[None]:
    return _importing.counting()


class Stopwatch:
    """Starts when it is made."""

    def __init__(self) -> None:
        self._began = time.perf_counter()
        self._compiled, self._imported = _compiling.at(self._began), _importing.at(self._began)

    @property
    def seconds(self) -> float:
        now = time.perf_counter()
        paused = _compiling.at(now) - self._compiled + _importing.at(now) - self._imported
        return max(now - self._began - paused, 0.0)

    @property
    def compile_seconds(self) -> float:
        return _compiling.at(time.perf_counter()) - self._compiled
