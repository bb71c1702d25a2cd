"""Holds an interrupt back until the solver's state has been saved."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name))

# Launchers often signal a process and then its group. A repeat within this many seconds is no second key press.
_ECHO = 0.1


class Interrupts:
    """A signal's own handler runs at once, as ever. Only the exception that it raises has to wait."""

    def __init__(self) -> None:
        self.pending: BaseException | None = None
        self.forced = False  # a second Ctrl-C has asked for an end without saving
        self._since = 0.0

    @property
    def waited(self) -> float:
        """The seconds for which an interrupt has been held back."""
        return 0.0 if self.pending is None else time.monotonic() - self._since

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Raise what is pending when the block ends. Outside the main thread no signal arrives, so nothing changes."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        handlers: dict[int, Any] = {n: h for n in _SIGNALS if in_main_thread and callable(h := signal.getsignal(n))}

        def defer(number: int, frame: Any) -> None:
            try:
                handlers[number](number, frame)
            except BaseException as error:
                if self.pending is None:
                    self.pending, self._since = error, time.monotonic()
                elif number == signal.SIGINT and time.monotonic() - self._since > _ECHO:
                    self.forced = True
                    raise

        try:
            for number in handlers:
                signal.signal(number, defer)
            yield
        finally:
            for number, handler in handlers.items():
                if signal.getsignal(number) is defer:
                    signal.signal(number, handler)
        if self.pending is not None:
            raise self.pending
