"""Standard output, and standard error with its status line."""

import codecs
import io
import os
import sys
import threading
from contextlib import suppress
from typing import Any, TextIO

from qneig.display.text import WIDTH, clip, paragraph

_ERASE_LINE = "\r\x1b[K"
# A notebook obeys a carriage return, but no code that erases.
_BLANK_LINE = "\r" + " " * WIDTH + "\r"

# The symbols in our own help and messages, for a stream that lacks them, as a redirected one on Windows does.
_SPELLINGS = str.maketrans(
    {"λ": "lambda", "σ": "sigma", "θ": "theta", "π": "pi", "×": "x", "−": "-", "·": "*", "≈": "~", "≤": "<="}
    | {"‖": "||", "…": "...", "ᴴ": "^H", "ᵀ": "^T", "⁻": "^-"}
)

# Standard error is shared by the main thread and the one that draws progress.
_lock = threading.RLock()
_status_is_showing = False

# Under MPI only the first rank prints.
muted = False


def show(text: str) -> None:
    """Print on standard output. A reader that has left, as ``head`` does, is no error."""
    try:
        _write(sys.stdout, text + "\n")
    except BrokenPipeError:
        pass
    except OSError as error:
        raise OSError(error.errno, error.strerror, "standard output") from error


def say(message: str, head: str = "") -> None:
    """Print a message on standard error, above the status line. Losing standard error never ends a run."""
    first, *rest = message.split("\n")
    lines = [paragraph(first, head), *(paragraph(line, " " * len(head)) for line in rest)]
    with _lock, suppress(OSError):
        status("")
        _write(sys.stderr, "\n".join(lines) + "\n")


def note(*messages: str) -> None:
    """Say what had to be assumed or left out."""
    for message in messages:
        say(message, "Note: ")


def status(line: str) -> None:
    """Redraw the last line of a terminal or of a notebook's cell. An empty `line` removes it."""
    global _status_is_showing
    erase = _BLANK_LINE if _is_notebook() else _ERASE_LINE
    with _lock, suppress(OSError):
        if line:
            _status_is_showing = True
            _write(sys.stderr, erase + clip(line, _status_width() - 1))
        elif _status_is_showing:
            _write(sys.stderr, erase)
            _status_is_showing = False


def is_live() -> bool:
    """Whether standard error can show a status line."""
    return _is_notebook() or (sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb")


def _is_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def _status_width() -> int:
    try:
        return WIDTH if _is_notebook() else os.get_terminal_size(sys.stderr.fileno()).columns or WIDTH
    except OSError:  # The consoles of some editors say that they are terminals, and have no size.
        return WIDTH


def tolerate_any_encoding() -> None:
    """Have both streams spell out or escape a character that their encoding lacks."""
    codecs.register_error("qneig.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="qneig.spell")


def _spell(error: Any) -> tuple[str, int]:
    spelt = error.object[error.start : error.end].translate(_SPELLINGS)
    return spelt.encode("ascii", "backslashreplace").decode(), error.end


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
