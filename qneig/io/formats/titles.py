"""The titles and the size above a text table, and which of its columns hold the two ends and the weights."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from qneig.io.formats import text
from qneig.io.formats.stored import NO_WEIGHTS, Hints, listed, quoted

MOST_TITLE_LINES = 10

ROW, COLUMN, VALUE, IMAGINARY = range(4)
_KNOWN = {
    ROW: "i row rows source src from u node1 id1 start fromnodeid",
    COLUMN: "j col cols column columns target dst dest to v node2 id2 end tonodeid",
    VALUE: "value values val data entry weight w real re",
    IMAGINARY: "imag im imaginary",
}
_ROLES = {title: role for role, titles in _KNOWN.items() for title in titles.split()}
_END_WITH_SUFFIX = re.compile(r"(source|src|from|target|dst|dest|to)(?:id|node|nodeid)")

_IDENTIFIER, _TIME = "an identifier", "a time"

# These match a title once `_words` has made it lower-case words with one blank between them.
_ROW_NUMBER_TITLE = re.compile(r"(?:(?:edge|link|row) ?)?(?:id|index|idx)|unnamed \d+")
_IDENTIFIER_TITLE = re.compile(
    r"(?:.* )?(?:id|ids|identifier|uuid|guid|[efgoru]id|(?:osm|object)id)|id .*|edge|unnamed \d+"
    r"|(?:(?:edge|link|row|line|record) ?)?(?:id|index|idx|key)"
    r"|(?:edge|link|row|line|record|serial) ?(?:no|nr|num|number)"
)
# A duration, such as travel_time, is a weight.
_TIME_TITLE = re.compile(
    r"(?:.* )?(?:time ?stamps?|date ?time|date|epoch|unix ?time|ts|utc)(?: .*)?|year|time|month|day|when"
    r"|(?:start|end|event|creation|created|create|update|updated|posix|arrival|departure) ?(?:time|year)"
    r"|(?:created|updated|modified)(?: at| on)?|.* at"
)
# Under these titles the content is not judged: a count may well run 1, 2, 3.
_QUANTITY_TITLE = re.compile(
    r"(?:.* )?(?:weight|value|count|cost|length|dist|distance|strength|capacity|score|rating|amount|flow|volume"
    r"|similarity|stiffness|conductance|duration|frequency|byte)s?"
)
_MATRIX_TITLE = re.compile(r"(?:i|rows?)(?: ?(?:index|idx|id))?")

_DATE_OR_CLOCK = re.compile(
    r"(?:\d{4}([-/])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4})(?:[T ]\d.*)?|\d\d?:\d\d(?::\d\d.*)?"
    r"|(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[0-2]\d[0-5]\d[0-5]\d)?"
)
# Unix times from 1990 to 2040, in seconds, and the units that they come in.
_FIRST_SECOND, _LAST_SECOND = 631_152_000, 2_208_988_800
_UNITS_PER_SECOND = (1, 1e3, 1e6, 1e9)
# Weights of that size, such as a stiffness of 1.5e9, are told from times by being multiples of this.
_ROUND_SECONDS = 1e6
# Times with fractions of a second are told from such weights by lying within this span, which is three years.
_LOG_SECONDS = 1e8
# The weights of a small example may be 1, 2, 3, 4 by chance, and more of them may be so in another order.
_FEWEST_IN_ORDER, _FEWEST_SHUFFLED = 5, 20


def roles_of(titles: list[str]) -> dict[int, int]:
    """Map ROW, COLUMN and so on to their places among the titles. Empty unless those two are found."""
    found: dict[int, int] = {}
    for place, title in enumerate(titles):
        word = re.sub(r"[\W_]|index$|idx$", "", title.lower())
        role = _ROLES.get(end[1] if (end := _END_WITH_SUFFIX.fullmatch(word)) else word)
        if role is not None:
            found.setdefault(role, place)
    return found if ROW in found and COLUMN in found else {}


def without_titles(rows: text.Rows, hints: Hints) -> tuple[list[str], text.Rows, list[str]]:
    """Return the last title line's fields, the rows of numbers below it, and notes.

    A line as wide as the data with a number in it is data, so that a fault in the first row is reported, not skipped.
    """
    width = len(rows.words(-1))
    titles: list[str] = []
    notes: list[str] = []
    for start, line in enumerate(rows.lines[: MOST_TITLE_LINES + 1]):
        words = rows.words(start)
        numeric = [text.is_numeric(word) for word in words]
        if all(numeric) or (any(numeric) and len(words) == width and not _counts_columns(words)):
            return titles, rows[start:], notes
        if re.search(r"\d", line) and not roles_of(words) and not _counts_columns(words):
            notes.append(f"line {rows.numbers[start]} was taken as a title: {quoted(line.strip())}")
        titles = words if roles_of(words) or not roles_of(titles) else titles
    raise rows.error(0, f"no rows of numbers follow (longer titles need {hints.flag('skip_lines', 'N')})")


def _counts_columns(words: list[str]) -> bool:
    """Tell the titles of a data frame that has none: an empty cell, then 0, 1, 2."""
    return len(words) > 2 and words == ["", *map(str, range(len(words) - 1))]


def without_column_numbers(rows: text.Rows, hints: Hints) -> tuple[text.Rows, list[str]]:
    """Drop a first line of whole numbers that only name the columns, as a data frame saved without its index has."""
    top = rows.words(0)
    if hints.skip_lines == 0 or len(rows) < 3 or not all(map(str.isdigit, top)) or len(set(top)) < max(len(top), 2):
        return rows, []
    counting = top == [str(place) for place in range(len(top))]
    if len(rows) == len(top) + 1 and hints.layout in (None, "dense"):
        is_header = _heads_a_dense_matrix(rows, hints, counting=counting)
    elif counting and len(top) == 3:
        # As an entry, this line would have had its value written as 2.0, like the others.
        values = ["".join(words[2:]) for words in rows[1 : text.SAMPLE_LINES].fields()]
        is_header = all("." in value for value in values) and any(value.endswith(".0") for value in values)
    else:
        return rows, []
    return (rows[1:], [f"line {rows.numbers[0]} was taken as the columns' titles"]) if is_header else (rows, [])


def _heads_a_dense_matrix(rows: text.Rows, hints: Hints, *, counting: bool) -> bool:
    """Judge n + 1 rows of n fields, whose first row is distinct whole numbers: 0, 1, 2 and so on if `counting`."""
    fields = rows[1:].fields()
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
        one, other = hints.flag("layout", "dense"), hints.flag("skip_lines", 0)
        raise rows.error(0, f"this may be the titles of a dense matrix ({one}) or the first entry of a list ({other})")
    return False


def without_size_line(rows: text.Rows, hints: Hints) -> tuple[text.Rows, list[str]]:
    """Drop a first line "rows columns entries" or "nodes edges", or refuse if it may as well be data."""
    first = rows.words(0)
    if hints.skip_lines is not None or hints.layout == "dense" or len(rows) < 4 or len(first) not in (2, 3):
        return rows, []
    if not all(word.isascii() and word.isdigit() and len(word) < 16 for word in first):
        return rows, []
    sizes, counted = [int(word) for word in first], len(rows) - 1
    complete = sizes[-1] == counted
    truncated = len(sizes) == 3 and sizes[0] == sizes[1] and sizes[2] > counted
    if not (complete or truncated):
        return rows, []
    positions = text.to_table(rows[1:], hints)[:, :2].real
    if positions.shape[1] < 2 or np.any(positions > (sizes[0], sizes[-2])):
        return rows, []
    # An entry at the same position further down shows that the first line is not one.
    if complete and len(sizes) == 3 and np.any(np.all(positions == sizes[:2], axis=1)):
        return rows[1:], [f"line {rows.numbers[0]} was taken as the size, not as an entry"]
    raise in_doubt(rows, hints, f"the size{' of a truncated file' * truncated}", "the first entry")


def in_doubt(rows: text.Rows, hints: Hints, heading: str, data: str) -> ValueError:
    """The error for a first row that may be a `heading` to skip, or `data`."""
    skip, keep = (hints.flag("skip_lines", lines) for lines in (rows.numbers[0], rows.numbers[0] - 1))
    return rows.error(0, f"this may be {heading} ({skip}) or {data} ({keep})")


@dataclass(frozen=True)
class Columns:
    """A table's rows, and the titles above them, which may be none."""

    names: list[str]
    rows: text.Rows

    def title(self, place: int) -> str:
        return self.names[place] if place < len(self.names) else ""

    def called(self, place: int) -> str:
        """Name a column in a message."""
        return f"the column {quoted(self.title(place))}" if self.title(place) else f"column {place + 1}"

    def fields(self, place: int) -> Iterator[str]:
        """Go down a column. Lines are split as they are reached, so a test that fails early is cheap."""
        return (text.pick(self.rows.words(row), [place])[0] for row in range(len(self.rows)))

    def holds_numbers(self, place: int) -> bool:
        """Tell a column of numbers or dates by its first field or by most, so that one faulty cell cannot hide it."""
        sample = islice(self.fields(place), text.SAMPLE_LINES)
        numeric = [text.is_numeric(field) or is_number_or_date(field) for field in sample]
        return numeric[0] or 2 * sum(numeric) >= len(numeric)

    def why_no_weight(self, place: int, *, by_content: bool = True) -> str | None:
        """Return "an identifier" or "a time" if the column's title or content shows it to be that."""
        title = _words(self.title(place))
        if _QUANTITY_TITLE.fullmatch(title):
            return None
        if _IDENTIFIER_TITLE.fullmatch(title):
            return _IDENTIFIER
        if _TIME_TITLE.fullmatch(title):
            return _TIME
        if by_content and _are_serial_numbers(self.fields(place)):
            return _IDENTIFIER
        return _TIME if by_content and _are_times(lambda: self.fields(place)) else None


def wanted_columns(columns: Columns, hints: Hints) -> tuple[list[int], list[str]]:
    """Return the places of the two ends and of any weights, and notes that say what was chosen."""
    roles = roles_of(columns.names)
    ends, notes = ([roles[ROW], roles[COLUMN]], []) if roles else _untitled_ends(columns)
    if hints.weights is not None:
        return ends + _named_column(columns, ends, hints), notes
    if roles:
        titled = (place for place, title in enumerate(columns.names) if title and place not in roles.values())
        others = list(filter(columns.holds_numbers, titled))
    else:
        others = list(range(ends[1] + 1, len(columns.rows.words(0))))
    if VALUE in roles:
        values = [roles[role] for role in (VALUE, IMAGINARY) if role in roles]
        return ends + values, [_taken(columns, values[0], hints)] if others else []
    if IMAGINARY in roles:
        raise ValueError("a column holds imaginary parts, but none has the title 'real'")

    # A matrix's values may be anything, so there only a title can rule a column out.
    is_matrix = not hints.asks_for_graph and bool(_MATRIX_TITLE.fullmatch(_words(columns.title(ends[0]))))
    reasons = {place: columns.why_no_weight(place, by_content=not is_matrix) for place in others}
    candidates = [place for place in others if not reasons[place]]
    if roles and len(candidates) > 1:
        one, another = (columns.title(place) for place in candidates[:2])
        raise ValueError(
            f"either of the columns {quoted(one)} and {quoted(another)} may hold the values; name one with "
            f"{hints.flag('weights', 'TITLE')}, or use {hints.flag('weights', NO_WEIGHTS)}"
        )
    if candidates:
        is_plain = not roles and len(others) == 1 and not columns.title(candidates[0])
        return ends + candidates[:1], notes if is_plain else [*notes, _taken(columns, candidates[0], hints)]
    if others:
        causes = listed([f"{columns.called(place)} was taken as {reasons[place]}" for place in others])
        advice = f"{hints.flag('weights', others[0] + 1)} uses {columns.called(others[0])}"
        notes.append(f"{causes}, so every edge has the weight 1 ({advice})")
    return ends, notes


def is_number_or_date(field: str) -> bool:
    return text.is_numeric(field, real=True) or bool(_DATE_OR_CLOCK.fullmatch(field))


def numbers_the_rows(title: str) -> bool:
    """Tell a title such as id or edge_index."""
    return bool(_ROW_NUMBER_TITLE.fullmatch(_words(title)))


def _taken(columns: Columns, place: int, hints: Hints) -> str:
    advice = f"{hints.flag('weights', 'COLUMN')} names another, and {hints.flag('weights', NO_WEIGHTS)} uses none"
    return f"{columns.called(place)} was taken as the values ({advice})"


def _untitled_ends(columns: Columns) -> tuple[list[int], list[str]]:
    """Where no titles name the ends, they are the first two columns, or the two after one that numbers the rows."""
    if len(columns.names) < 3 or len(columns.rows.words(0)) < 3:
        return [0, 1], []
    second, third = map(_words, columns.names[1:3])
    if not columns.names[0]:  # a data frame's index
        return [1, 2], []
    # In id,parent_id,length the first column is a node.
    look_alike = bool(_IDENTIFIER_TITLE.fullmatch(second)) == bool(_IDENTIFIER_TITLE.fullmatch(third))
    third_is_node = look_alike and not _QUANTITY_TITLE.fullmatch(third) and not _TIME_TITLE.fullmatch(third)
    if numbers_the_rows(columns.names[0]) and third_is_node and len(set(columns.fields(0))) == len(columns.rows):
        nodes = f"{quoted(columns.names[1])} and {quoted(columns.names[2])}"
        return [1, 2], [f"{columns.called(0)} was taken as an identifier, and {nodes} as the nodes"]
    return [0, 1], []


def _named_column(columns: Columns, ends: list[int], hints: Hints) -> list[int]:
    """Find the column that the user named, by its title or by its place from 1."""
    if hints.weights == NO_WEIGHTS:
        return []
    name, width = str(hints.weights), max(len(columns.names), len(columns.rows.words(0)))
    places = [place for place, title in enumerate(columns.names) if title == hints.weights]
    places = places or [place for place in range(width) if name == str(place + 1)]
    places = places or [place for place, title in enumerate(columns.names) if title.lower() == name.lower()]
    if len(places) != 1:
        known = listed([quoted(title) for title in columns.names]) if columns.names else f"numbered 1 to {width}"
        raise ValueError(f"no single column is named {quoted(name)}; the columns are {known}")
    if places[0] in ends:
        raise ValueError(f"{columns.called(places[0])} holds nodes, and so cannot hold the weights")
    return places


def _words(title: str) -> str:
    """Turn edgeId and EDGE_ID into "edge id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title[:100]).lower()))


def _are_serial_numbers(fields: Iterator[str]) -> bool:
    """Tell whether a column holds each whole number of some range once."""
    numbers: dict[int, None] = {}
    for field in fields:
        if not (field.isascii() and field.isdigit() and len(field) < 20) or int(field) in numbers:
            return False
        numbers[int(field)] = None
    fewest = _FEWEST_IN_ORDER if list(numbers) == sorted(numbers) else _FEWEST_SHUFFLED
    return len(numbers) >= fewest and max(numbers) - min(numbers) + 1 == len(numbers)


def _are_times(fields: Callable[[], Iterator[str]]) -> bool:
    """Tell whether a column holds nothing but dates, times of day or Unix times."""
    if all(map(_DATE_OR_CLOCK.fullmatch, fields())):
        return True
    for unit in _UNITS_PER_SECOND:
        if all(_FIRST_SECOND <= (text.to_number(field) or 0) / unit <= _LAST_SECOND for field in fields()):
            numbers = [text.to_number(field) or 0.0 for field in fields()]
            is_round = all(number % (_ROUND_SECONDS * unit) == 0 for number in numbers)
            is_log = max(numbers) - min(numbers) < _LOG_SECONDS * unit
            return not is_round and (is_log or all(number.is_integer() for number in numbers))
    return False
