"""Sees to it that an interrupt is not lost, and can hold it back until the solver's state has been saved."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_SIGNALS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name))

# Launchers often signal a process and then its group. A repeat within this many seconds is no second key press.
_ECHO = 0.1


@contextmanager
def _intercepted(holds_back: Callable[[int, BaseException], bool]) -> Iterator[None]:
    """Offer it whatever a signal's handler raises. Outside the main thread no signal arrives, so nothing changes."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    handlers: dict[int, Any] = {n: h for n in _SIGNALS if in_main_thread and callable(h := signal.getsignal(n))}

    def intercept(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as error:
            if not holds_back(number, error):
                raise

    try:
        for number in handlers:
            signal.signal(number, intercept)
        yield
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is intercept:
                signal.signal(number, handler)


class Interrupts:
    """A signal's own handler runs at once, as ever. Only the exception that it raises may have to wait."""

    def __init__(self) -> None:
        self.pending: BaseException | None = None
        self.forced = False  # a second Ctrl-C has asked for an end without saving
        self._since = 0.0
        self._raised: BaseException | None = None

    @property
    def waited(self) -> float:
        """The seconds for which an interrupt has been held back."""
        return 0.0 if self.pending is None else time.monotonic() - self._since

    def watched(self) -> AbstractContextManager[None]:
        """Within the block, `raise_if_lost` knows of each interrupt."""
        return _intercepted(self._note)

    def raise_if_lost(self) -> None:
        """Python drops what is raised in a finaliser, and NumPy what is raised while it looks for an attribute."""
        if self._raised is not None and self.pending is None:
            raise self._raised

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Hold an interrupt back, and raise it when the block ends."""
        with _intercepted(self._defer):
            yield
        if self.pending is not None:
            raise self.pending

    def _note(self, number: int, error: BaseException) -> bool:
        self._raised = error
        return False

    def _defer(self, number: int, error: BaseException) -> bool:
        if self.pending is None:
            self.pending, self._since = error, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._since > _ECHO:
            self.forced = True
            return False
        return True
