"""Progress on standard error: a live line on a terminal, and an occasional plain one in a log."""

from __future__ import annotations

import itertools
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from qneig.cli import console

# Seconds between redraws on a terminal. A job that is over before the first draws nothing.
REDRAW_INTERVAL = 0.2

# Seconds between lines in a log: soon enough to show that a job has begun, and then about 1,400 lines a day.
LOG_INTERVALS = (5.0, 10.0, 15.0, 30.0, 60.0)


class Progress:
    """What a command is doing now. A thread of its own shows it, so the clock runs on through a long step."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._began = time.monotonic()
        self._activity = ""
        self._has_compiled = False

    def update(self, activity: str) -> None:
        """Change the text. This costs next to nothing, so it may be called at every step."""
        self._activity = activity

    def say(self, message: str) -> None:
        """A line of progress that stays."""
        if not self._quiet:
            console.say(console.printable(message))

    @contextmanager
    def showing(self, activity: str) -> Iterator[None]:
        """Show progress until the block ends, and leave no trace on a terminal."""
        self.update(activity)
        if self._quiet:
            yield
            return
        done = threading.Event()
        thread = threading.Thread(target=self._draw, args=[done], daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            console.status("")

    @contextmanager
    def solving(self) -> Iterator[None]:
        """As `showing`, and say so if kernels have to be compiled."""
        with self.showing("setting up"):
            from qneig.linalg.jit.notice import on_compile

            with on_compile(self._announce_compiling):
                yield

    def _announce_compiling(self) -> None:
        from qneig.linalg.jit.notice import NOTICE

        self.update("compiling")
        if not (self._has_compiled or self._quiet):
            console.say(NOTICE)
        self._has_compiled = True

    def _draw(self, done: threading.Event) -> None:
        live = console.is_terminal()
        intervals = (REDRAW_INTERVAL,) if live else LOG_INTERVALS
        for interval in itertools.chain(intervals, itertools.repeat(intervals[-1])):
            if done.wait(interval):
                return
            minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
            (console.status if live else console.say)(f"[{minutes}:{seconds:02}] {self._activity}")
