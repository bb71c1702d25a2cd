"""How a command fails: an exit status, and one message in place of a traceback."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from qneig.backend import start_mpi
from qneig.cli.messages import advice_on_missing, in_flags
from qneig.cli.signals import stopping_on_signals
from qneig.display import console
from qneig.display.text import printable

BAD_INPUT = 2
NOT_CONVERGED = 3


class GuardedGroup(click.Group):
    """A group whose commands need only raise: ValueError and OSError become one message, and exit status 2."""

    def invoke(self, ctx: click.Context) -> Any:
        console.tolerate_any_encoding()
        with stopping_on_signals(), _plain_warnings(ctx):
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                console.discard(sys.stdout)
                ctx.exit(0)
            except click.UsageError as error:
                _report_usage(error, error.ctx or ctx)
                ctx.exit(BAD_INPUT)
            except (ValueError, OSError, MemoryError) as error:
                _report(error, _running(ctx))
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


def _running(ctx: click.Context) -> click.Command | None:
    """The command that the group's context has started."""
    assert isinstance(ctx.command, click.Group)
    return ctx.command.get_command(ctx, ctx.invoked_subcommand or "")


def _report_usage(error: click.UsageError, ctx: click.Context) -> None:
    """Click would neither wrap the message nor keep the user's words from steering the terminal."""
    console.say(" ".join(error.format_message().split()), "Error: ")
    console.say(" ".join([ctx.command_path, *ctx.command.collect_usage_pieces(ctx)]), "Usage: ")
    console.say(f"`{ctx.command_path} --help` says more.")


def _report(error: Exception, command: click.Command | None) -> None:
    """Print an expected failure."""
    if isinstance(error, MemoryError):
        message = f"out of memory ({str(error) or 'an allocation failed'}). Ask for less, or use a larger machine."
    elif isinstance(error, OSError) and error.strerror and error.filename:
        message = f"{printable(str(error.filename))}: {error.strerror}."
        if isinstance(error, FileNotFoundError):
            message += " " + advice_on_missing(str(error.filename))
    else:
        message = in_flags(str(error), command)
    console.say(message, "Error: ")


@contextmanager
def _plain_warnings(ctx: click.Context) -> Iterator[None]:
    """Show a warning as a message, without the file and line of the code that issued it."""

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        console.say(in_flags(str(message), _running(ctx)), "Warning: ")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
