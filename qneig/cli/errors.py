"""How a command fails or is stopped: an exit status, and one message in place of a traceback.

The library's messages are put in the terms of the command line: its flags, its paths, and the rows of its files.
"""

import difflib
import glob
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import click

from qneig.backend import start_mpi
from qneig.display import console
from qneig.display.text import printable

BAD_INPUT = 2
NOT_CONVERGED = 3

# Each of these raises KeyboardInterrupt in the main thread, and the exit status is 128 plus its number.
STOP_SIGNALS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name))

# Seconds before a swallowed interrupt is raised again: long enough to have left the callback that swallowed it.
RETRY_DELAY = 0.02

# Keywords that mean the option wherever they stand in a message. Others, such as "memory", are plain words too.
_NOT_WORDS = ("tol", "x0", "precond")

_QUOTATION = r"""(?<!\S)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_KEYWORD = r"""(?<![^\s(`])(?P<name>[a-z]\w*)(?:(?:=| = )(?P<value>"\w+"|'\w+'|[\w.+-]*\w|))?(?=[,;:.)`]*(?:\s|$))"""

_PLACE = r"\b[AM]\[\d+,\d+\]|\b(?:[Rr]ow|entry) \d+\b"


class GuardedGroup(click.Group):
    """A group whose commands need only raise: ValueError and OSError become one message, and exit status 2."""

    def invoke(self, ctx: click.Context) -> Any:
        def respelt(message: object) -> str:
            return in_flags(str(message), self.get_command(ctx, ctx.invoked_subcommand or ""))

        console.tolerate_any_encoding()
        with stopping_on_signals(), warnings.catch_warnings():
            # A warning is shown without the file and line of the code that issued it.
            warnings.showwarning = lambda message, *where, **more: console.say(respelt(message), "Warning: ")
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                console.discard(sys.stdout)
                ctx.exit(0)
            except click.UsageError as error:
                # Click would neither wrap the message nor keep the user's words from steering the terminal.
                inner = error.ctx or ctx
                console.say(" ".join(error.format_message().split()), "Error: ")
                console.say(" ".join([inner.command_path, *inner.command.collect_usage_pieces(inner)]), "Usage: ")
                console.say(f"`{inner.command_path} --help` says more.")
            except (ValueError, OSError, MemoryError) as error:
                console.say(_in_plain_words(error) or respelt(error), "Error: ")
            ctx.exit(BAD_INPUT)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if ctx.resilient_parsing:  # The shell is asking for completions.
            return super().resolve_command(ctx, args)
        if "--mpi" in args[1:]:  # Now, so that a usage error is printed only once.
            console.muted = start_mpi().rank > 0
        if args[0] not in self.commands and os.path.isfile(args[0]):
            ctx.fail(f"A command comes first, as in `qneig leftmost {printable(args[0])}`.")
        if "" in args and args[0] != "search":
            raise ValueError("one of the arguments is empty. Is a variable of the shell unset?")
        return super().resolve_command(ctx, args)


def _in_plain_words(error: Exception) -> str:
    """The message for an error of the system's, or nothing for one of the library's."""
    if isinstance(error, MemoryError):
        return f"out of memory ({str(error) or 'an allocation failed'}). Ask for less, or use a larger machine."
    if not (isinstance(error, OSError) and error.strerror and error.filename):
        return ""
    advice = f" {advice_on_missing(str(error.filename))}" if isinstance(error, FileNotFoundError) else ""
    return f"{printable(str(error.filename))}: {error.strerror}.{advice}"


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


def in_flags(message: str, command: click.Command | None) -> str:
    """Respell the library's advice: ``precond="amg"`` becomes ``--precond amg``. What is quoted stays as it is."""
    options = {p.name: p for p in (command.params if command else []) if isinstance(p, click.Option)}

    def respell(match: re.Match[str]) -> str:
        name, value = match["name"], match["value"]
        if name not in options or (value is None and "_" not in name and name not in _NOT_WORDS):
            return match[0]
        flag = max(options[name].opts, key=len)
        return flag if options[name].is_flag or not value else flag + " " + value.strip("\"'")

    return re.sub(f"{_QUOTATION}|{_KEYWORD}", respell, message)


def in_file_rows(message: str, labels: Sequence[str] | None = None, kept: Any = None) -> str:
    """Renumber the rows in a solver's message, which count from 0 among those `kept`: by their labels, or from 1."""

    def renumber(index: re.Match[str]) -> str:
        row = int(index[0]) if kept is None else int(kept.nonzero()[0][int(index[0])])
        return repr(labels[row]) if labels else str(row + 1)

    message = message.replace(", counting from 0", "" if labels else ", counting from 1")
    return re.sub(_PLACE, lambda place: re.sub(r"\d+", renumber, place[0]), message)


def similar_file(path: str) -> str | None:
    """A file that a mistyped `path` may stand for: one with a close name, or with that name one folder down."""
    folder, name = os.path.split(path)
    with suppress(OSError):
        if close := difflib.get_close_matches(name, set(os.listdir(folder or ".")) - {name}, n=1):
            return os.path.join(folder, close[0])
    above = folder if os.path.isdir(folder) else os.path.dirname(folder)
    found = glob.iglob(os.path.join(glob.escape(above), "*", glob.escape(name)))
    return next(filter(os.path.isfile, found), None)


def advice_on_missing(path: str) -> str:
    similar = similar_file(path)
    return f"Did you mean {printable(similar)}?" if similar else "Check the path."
