"""Text that is safe to print and fits a terminal. Whatever came from a file is shown as text, never obeyed."""

import textwrap
import unicodedata

WIDTH = 80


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
    wrapper = textwrap.TextWrapper(WIDTH, head, " " * len(head), break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(printable(text))


def count(number: int, noun: str, plural: str = "") -> str:
    """As in "1 row" and "1,036 rows"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
