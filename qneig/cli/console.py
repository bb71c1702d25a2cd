"""Text for standard output and standard error. Whatever came from a file is printed as text, never obeyed."""

from __future__ import annotations

import io
import json
import os
import sys
import textwrap
import threading
import unicodedata
from contextlib import suppress
from typing import Any, TextIO

WIDTH = 80

_ERASE_LINE = "\r\x1b[K"

# Standard error is shared by the main thread and the one that draws progress.
_lock = threading.RLock()
_status_is_showing = False

# Under MPI only the first rank prints.
muted = False


def printable(text: str) -> str:
    """`text` with control characters, line ends and undecodable bytes spelt out as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def columns(text: str) -> int:
    """How many cells of a terminal `text` fills."""
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def clip(text: str, width: int) -> str:
    """`text`, made printable, and cut short if it is wider than `width`."""
    text = printable(text)
    if columns(text) <= width:
        return text
    text = text[:width]
    while text and columns(text) > width - 3:
        text = text[:-1]
    return text + "..."


def paragraph(text: str, head: str = "") -> str:
    """`text`, made printable and wrapped, hanging from `head`. Paths and flags are never split."""
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=head,
        subsequent_indent=" " * len(head),
        break_long_words=False,
        break_on_hyphens=False,
    )


def count(number: int, noun: str, plural: str = "") -> str:
    """As in "1 row" and "1,036 rows"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def show(text: str) -> None:
    """Print on standard output. A reader that has left, as ``head`` does, is no error."""
    try:
        _write(sys.stdout, text + "\n")
    except BrokenPipeError:
        pass
    except OSError as error:
        raise OSError(error.errno, error.strerror, "standard output") from error


def show_json(value: Any) -> None:
    """Print strict JSON, in which null stands for a number that is not finite."""
    from qneig.io.records import to_plain

    show(json.dumps(to_plain(value, non_finite=lambda _: None), allow_nan=False))


def say(message: str, head: str = "") -> None:
    """Print a message on standard error, above the status line. Losing standard error never ends a run."""
    first, *rest = message.split("\n")
    lines = [paragraph(first, head), *(paragraph(line, " " * len(head)) for line in rest)]
    with _lock, suppress(OSError):
        status("")
        _write(sys.stderr, "\n".join(lines) + "\n")


def status(line: str) -> None:
    """Redraw the terminal's last line. An empty `line` removes it."""
    global _status_is_showing
    with _lock, suppress(OSError):
        if line:
            width = os.get_terminal_size(sys.stderr.fileno()).columns or WIDTH
            _status_is_showing = True
            _write(sys.stderr, _ERASE_LINE + clip(line, width - 1))
        elif _status_is_showing:
            _write(sys.stderr, _ERASE_LINE)
            _status_is_showing = False


def is_terminal() -> bool:
    """Whether standard error can show a status line."""
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def tolerate_any_encoding() -> None:
    """Have standard output escape a character that its encoding lacks, as standard error already does."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def discard(stream: TextIO) -> None:
    """Send a broken stream to the null device, so that Python's last flush does not fail on it again."""
    with suppress(OSError), open(os.devnull, "wb") as null:
        os.dup2(null.fileno(), stream.fileno())


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None or muted:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        discard(stream)
        raise
