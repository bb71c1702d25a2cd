"""Stops a command in good order on a signal."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from qneig.display import console

# Each of these raises KeyboardInterrupt in the main thread, and the exit status is 128 plus its number.
STOP_SIGNALS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name))

# Seconds before a swallowed interrupt is raised again: long enough to have left the callback that swallowed it.
RETRY_DELAY = 0.02


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Turn each stop signal into KeyboardInterrupt, so that clean-up runs, and that into the signal's exit status."""
    received: list[int] = []

    def interrupt(number: int, frame: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt(signal.Signals(number))  # Under MPI this tells the ranks that got no signal.

    def on_unraisable(event: Any) -> None:
        # Python swallows an exception in a finaliser or a ctypes callback, and Numba's compiler runs many of those.
        if received and isinstance(event.exc_value, KeyboardInterrupt):
            timer = threading.Timer(RETRY_DELAY, signal.raise_signal, [received[0]])
            timer.daemon = True
            timer.start()
        else:
            old_hook(event)

    in_main_thread = threading.current_thread() is threading.main_thread()
    # A signal that the parent ignores stays ignored, as a shell expects of its background jobs.
    numbers = [n for n in STOP_SIGNALS if in_main_thread and signal.getsignal(n) not in (signal.SIG_IGN, None)]
    old_handlers = {number: signal.signal(number, interrupt) for number in numbers}
    old_hook, sys.unraisablehook = sys.unraisablehook, on_unraisable
    try:
        yield
    except BaseException as error:
        # Compiled code can pass an interrupt on as an exception of another type.
        if not received and not isinstance(error, KeyboardInterrupt):
            raise
        told = [cause for cause in error.args if isinstance(cause, signal.Signals)]
        number = signal.Signals([*received, *told, signal.SIGINT][0])
        console.say(f"Interrupted by {number.name}.")
        raise click.exceptions.Exit(128 + number) from None
    finally:
        sys.unraisablehook = old_hook
        for number, handler in old_handlers.items():
            signal.signal(number, handler)
