"""How a command ends: exit statuses, signals, and one message in place of a traceback."""

from __future__ import annotations

import difflib
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from qneig.cli import console

BAD_INPUT = 2
NOT_CONVERGED = 3

# Each of these raises KeyboardInterrupt in the main thread, and the exit status is 128 plus its number.
STOP_SIGNALS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name))

# Seconds before a swallowed interrupt is raised again: long enough to have left the callback that swallowed it.
RETRY_DELAY = 0.02

# Keywords that mean the option wherever they stand in a message. Others, such as "memory", are plain words too.
NOT_WORDS = ("tol", "x0", "precond")


class GuardedGroup(click.Group):
    """A group whose commands need only raise: ValueError and OSError become one message, and exit status 2."""

    def invoke(self, ctx: click.Context) -> Any:
        console.tolerate_any_encoding()
        with _stopping_on_signals(), _plain_warnings():
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                console.discard(sys.stdout)
                ctx.exit(0)
            except click.ClickException as error:
                if console.muted:
                    ctx.exit(error.exit_code)
                raise
            except (ValueError, OSError, MemoryError) as error:
                _report(error, self.get_command(ctx, ctx.invoked_subcommand or ""))
                ctx.exit(BAD_INPUT)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if "--mpi" in args[1:] and not ctx.resilient_parsing:  # Now, so that a usage error is printed only once.
            from qneig.cli.sites import start_mpi

            start_mpi()
        if args[0] not in self.commands and os.path.isfile(args[0]) and not ctx.resilient_parsing:
            ctx.fail(f"A command comes first, as in `qneig leftmost {console.printable(args[0])}`.")
        return super().resolve_command(ctx, args)


def _report(error: Exception, command: click.Command | None) -> None:
    """Print an expected failure."""
    if isinstance(error, MemoryError):
        message = f"out of memory ({str(error) or 'an allocation failed'}). Ask for less, or use a larger machine."
    elif isinstance(error, OSError) and error.strerror and error.filename:
        message = f"{console.printable(str(error.filename))}: {error.strerror}."
        if isinstance(error, FileNotFoundError):
            message += " " + _advice_on_missing(str(error.filename))
    else:
        message = in_flags(str(error), command)
    console.say(message, "Error: ")


def _advice_on_missing(path: str) -> str:
    folder, name = os.path.split(path)
    with suppress(OSError):
        if close := difflib.get_close_matches(name, set(os.listdir(folder or ".")) - {name}, n=1):
            return console.printable(f"Did you mean {os.path.join(folder, close[0])}?")
    return "Check the path."


def in_flags(message: str, command: click.Command | None) -> str:
    """Respell the library's advice for the command line: ``precond="amg"`` becomes ``--precond amg``."""
    options = {p.name: p for p in (command.params if command else []) if isinstance(p, click.Option)}

    def respell(match: re.Match[str]) -> str:
        option, value = options.get(match["name"]), match["value"]
        if option is None or (value is None and "_" not in match["name"] and match["name"] not in NOT_WORDS):
            return match[0]
        flag = max(option.opts, key=len)
        return flag if option.is_flag or not value else flag + " " + value.strip("\"'")

    keyword = r"""(?<![^\s(`])(?P<name>[a-z]\w*)(?:(?:=| = )(?P<value>"\w+"|'\w+'|[\w.+-]*\w|))?(?=[,;:.)`]*(?:\s|$))"""
    return re.sub(keyword, respell, message)


@contextmanager
def _stopping_on_signals() -> Iterator[None]:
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


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show a warning as a message, without the file and line of the code that issued it."""

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        console.say(str(message), "Warning: ")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
