"""The ``qneig`` command: arguments, tables, progress and plots."""

import signal
from typing import Any

__all__ = ["main"]


def main(arguments: list[str] | None = None, **settings: Any) -> Any:
    """Run the command, with the process's own arguments unless others are given. `settings` are click's."""
    if arguments is None and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        # Before and after a command there is nothing to clean up, so there Ctrl-C ends the process with no traceback.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from qneig.cli.commands import commands

    return commands.main(arguments, **{"prog_name": "qneig", **settings})
