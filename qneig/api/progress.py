"""Progress on standard error: a live line on a terminal or in a notebook, and an occasional plain one in a log."""

import itertools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qneig.display import console
from qneig.display.text import printable
from qneig.jit.notice import NOTICE, on_compile
from qneig.results import Step

# Seconds between redraws on a terminal. A job that is over before the first draws nothing.
REDRAW_INTERVAL = 0.2

# Seconds between lines in a log: soon enough to show that a job has begun, and then about 1,400 lines a day.
LOG_INTERVALS = (5.0, 10.0, 15.0, 30.0, 60.0)


class Progress:
    """What a run is doing now. A thread of its own shows it, so the clock runs on through a long step."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet, self._began = quiet, time.monotonic()
        self._activity, self._has_compiled = "", False

    def update(self, activity: str) -> None:
        """Change the text. This costs next to nothing, so it may be called at every step."""
        self._activity = activity

    def say(self, message: str) -> None:
        """A line of progress that stays."""
        if not self._quiet:
            console.say(printable(message))

    @property
    def line(self) -> str:
        """The time since the run began, and what it is doing."""
        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        return f"[{minutes}:{seconds:02}] {self._activity}"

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
        with self.showing("setting up"), on_compile(self._announce_compiling):
            yield

    def _announce_compiling(self) -> None:
        self.update("compiling")
        if not (self._has_compiled or self._quiet):
            console.say(NOTICE)
        self._has_compiled = True

    def _draw(self, done: threading.Event) -> None:
        live = console.is_live()
        intervals = (REDRAW_INTERVAL,) if live else LOG_INTERVALS
        for interval in itertools.chain(intervals, itertools.repeat(intervals[-1])):
            if done.wait(interval):
                return
            (console.status if live else console.say)(self.line)


def describe_step(step: Step) -> str:
    """One line of progress, about the first eigenpair that has yet to converge."""
    if step.phase == "slice":
        return f"shift {step.outer}: {step.locked} found so far"
    if step.phase == "check":
        return f"step {step.outer}: checking that no eigenvalue was missed"
    text, pairs = f"step {step.outer}", list(zip(step.eigenvalues, step.residuals, step.targets))
    if len(pairs) > 1:
        text += f", {step.locked}/{len(pairs)} done"
    if pairs:
        theta, residual, target = next((pair for pair in pairs if pair[1] > pair[2]), pairs[-1])
        text += f": λ ≈ {theta:.6e}, residual {residual:.1e}, needs {target:.0e}"
    return text


@contextmanager
def reporting(progress: bool, callback: Callable[[Step], object] | None, quiet: bool) -> Iterator[Any]:
    """With `progress`, show the solve that runs in the block, and leave its last line standing. Yields its callback."""
    if not progress:
        yield callback
        return
    display, last = Progress(quiet), "done"

    def show_and_tell(step: Step) -> None:
        nonlocal last
        display.update(last := describe_step(step))
        if callback:
            callback(step)

    with display.solving():
        yield show_and_tell
    display.update(last)  # A kernel may have been compiled since.
    display.say(display.line)
