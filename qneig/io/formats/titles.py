"""What stands above a text table: captions, the titles of its columns, and a line with its size."""

import re

import numpy as np

from qneig.io.formats import text
from qneig.io.formats.stored import Hints, quoted

MOST_LINES = 10

ROW, COLUMN, VALUE, IMAGINARY = range(4)
_KNOWN = {
    ROW: "i row rows source src from u node1 id1 start fromnodeid",
    COLUMN: "j col cols column columns target dst dest to v node2 id2 end tonodeid",
    VALUE: "value values val data entry weight w real re",
    IMAGINARY: "imag im imaginary",
}
_ROLES = {title: role for role, titles in _KNOWN.items() for title in titles.split()}
_END_WITH_SUFFIX = re.compile(r"(source|src|from|target|dst|dest|to)(?:id|node|nodeid)")


def roles(titles: list[str]) -> dict[int, int]:
    """Map ROW, COLUMN and so on to their places among the titles. Empty unless those two are found."""
    found: dict[int, int] = {}
    for place, title in enumerate(titles):
        word = re.sub(r"[\W_]|index$|idx$", "", title.lower())
        role = _ROLES.get(end[1] if (end := _END_WITH_SUFFIX.fullmatch(word)) else word)
        if role is not None:
            found.setdefault(role, place)
    return found if ROW in found and COLUMN in found else {}


def split_off(rows: text.Rows, separator: str | None, hints: Hints) -> tuple[list[str], text.Rows, list[str]]:
    """Return the last title line's fields, the rows of numbers below it, and notes.

    A line as wide as the data with a number in it is data, so that a fault in the first row is reported, not skipped.
    """
    width = len(text.split(rows.lines[-1], separator))
    titles: list[str] = []
    notes: list[str] = []
    for start, line in enumerate(rows.lines[: MOST_LINES + 1]):
        words = text.split(line, separator)
        numeric = [text.is_numeric(word) for word in words]
        if all(numeric) or (any(numeric) and len(words) == width and not _counts_columns(words)):
            return titles, rows[start:], notes
        if re.search(r"\d", line) and not roles(words) and not _counts_columns(words):
            notes.append(f"line {rows.numbers[start]} was taken as a title: {quoted(line.strip())}")
        titles = words if roles(words) or not roles(titles) else titles
    raise rows.error(0, f"no rows of numbers follow (longer titles need {hints.flag('skip_lines', 'N')})")


def _counts_columns(words: list[str]) -> bool:
    """Tell the titles of a data frame that has none: an empty cell, then 0, 1, 2."""
    return len(words) > 2 and words == ["", *map(str, range(len(words) - 1))]


def without_column_numbers(rows: text.Rows, separator: str | None, hints: Hints) -> tuple[text.Rows, list[str]]:
    """Drop a first line of whole numbers that only name the columns, as a data frame saved without its index has."""
    top = text.split(rows.lines[0], separator)
    if hints.skip_lines == 0 or len(rows) < 3 or not all(map(str.isdigit, top)) or len(set(top)) < max(len(top), 2):
        return rows, []
    counting = top == [str(place) for place in range(len(top))]
    if len(rows) == len(top) + 1 and hints.layout in (None, "dense"):
        is_header = _heads_a_dense_matrix(rows, separator, hints, counting=counting)
    elif counting and len(top) == 3:
        # As an entry, this line would have had its value written as 2.0, like the others.
        values = ["".join(text.split(line, separator)[2:]) for line in rows.lines[1 : text.SAMPLE_LINES]]
        is_header = all("." in value for value in values) and any(value.endswith(".0") for value in values)
    else:
        is_header = False
    return (rows[1:], [f"line {rows.numbers[0]} was taken as the columns' titles"]) if is_header else (rows, [])


def _heads_a_dense_matrix(rows: text.Rows, separator: str | None, hints: Hints, *, counting: bool) -> bool:
    """Judge n + 1 rows of n fields, whose first row is distinct whole numbers: 0, 1, 2 and so on if `counting`."""
    fields = [text.split(line, separator) for line in rows.lines[1:]]
    size = len(fields)
    if any(len(words) != size for words in fields):
        return False
    if counting and (hints.layout == "dense" or size > 3):
        return True
    symmetric = fields == [list(column) for column in zip(*fields)]
    if size > 3:
        return symmetric
    # With two or three columns this may be a short list of edges or entries.
    if not counting:
        return False
    if not all(word.isdigit() for words in fields for word in words[:2]):
        return symmetric or not all(word.removesuffix(".0").isdigit() for words in fields for word in words[:2])
    if symmetric and size == 3:
        raise rows.error(
            0,
            f"this may be the titles of a dense matrix ({hints.flag('layout', 'dense')}) "
            f"or the first entry of a list ({hints.flag('skip_lines', 0)})",
        )
    return False


def without_size_line(rows: text.Rows, separator: str | None, hints: Hints) -> tuple[text.Rows, list[str]]:
    """Drop a first line "rows columns entries" or "nodes edges", or refuse if it may as well be data."""
    first = text.split(rows.lines[0], separator)
    if hints.skip_lines is not None or hints.layout == "dense" or len(rows) < 4 or len(first) not in (2, 3):
        return rows, []
    if not all(word.isascii() and word.isdigit() and len(word) < 16 for word in first):
        return rows, []
    sizes, counted = [int(word) for word in first], len(rows) - 1
    complete = sizes[-1] == counted
    truncated = len(sizes) == 3 and sizes[0] == sizes[1] and sizes[2] > counted
    if not (complete or truncated):
        return rows, []
    positions = text.to_table(rows[1:], separator, hints)[:, :2].real
    if positions.shape[1] < 2 or np.any(positions > (sizes[0], sizes[-2])):
        return rows, []
    # An entry at the same position further down shows that the first line is not one.
    if complete and len(sizes) == 3 and np.any(np.all(positions == sizes[:2], axis=1)):
        return rows[1:], [f"line {rows.numbers[0]} was taken as the size, not as an entry"]
    raise rows.error(
        0,
        f"this may be the size{' of a truncated file' * truncated} ({hints.flag('skip_lines', rows.numbers[0])}) "
        f"or the first entry ({hints.flag('skip_lines', rows.numbers[0] - 1)})",
    )
