"""Text as people save it: any encoding and line end, and numbers in any usual spelling."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qneig.io.formats.stored import Hints, quoted

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = dict.fromkeys([codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE], "utf-32")
_MARKS |= dict.fromkeys([codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE], "utf-16")
# Fortran writes D or Q for E, and leaves the letter out of a three-digit exponent. Nastran leaves it out at will.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d+))?", re.I | re.A)
# NumPy and Python write (1+2j), and old NumPy (1+-2j). MATLAB writes 1+2i. Julia writes 1 + 2im, or 1f0 + 2f0im.
_UNSIGNED = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[edf][+-]?\d+)?|nan|inf)"
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED})(?=[+-]))?(?:\+(?=-))?([+-]?{_UNSIGNED})\*?(?:im|i|j)", re.I | re.A)
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) *([+-]) +(?={_UNSIGNED}\*?[ij])", re.I | re.A)
_SINGLE_OR_DOUBLE_EXPONENT = re.compile(r"(?<=[\d.])[df]", re.I)
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.I | re.A)
_SCIENTIFIC = re.compile(r"\d\.(\d+)[ed][+-]\d{2,3}$", re.I)
_CUT_NUMBER = re.compile(r"([\d.+-]|\d[ed])$", re.I)
_LONGEST_NUMBER = 64
# Numbers with fewer decimals were probably typed, and need not share a format.
_FEWEST_DECIMALS = 5
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:[^\d\{mark}]\d*)?") for mark in ",."}
_BLANK_BETWEEN_FIELDS = re.compile(r"[^\s,]\s+[^\s,]")
_QUOTED_TEXT = re.compile(r'"[^"]*"')
# A spreadsheet's #N/A and Fortran's ***** are faulty numbers, not comments.
_HASH = r"#(?!N/A|[A-Z/0]{3,7}[!?])"
_COMMENT = re.compile(rf'^[\s,;|"]*(?:{_HASH}|[%!]|\*\*(?!\*)|\*+\s*$|//|```|sep=.?"?$|$)|\s(?:{_HASH}|[%!])')
# A name may start with any of those marks, so among names a comment's mark has to stand by itself.
_COMMENT_AMONG_NAMES = re.compile(r'^[\s,;|"]*(?:[#%]+(?:\s|$)|```|sep=.?"?$|$)|\s[#%]\s')
_UNBREAKABLE_SPACE = re.compile(r"(?<=\d)[\xa0\u202f](?=\d{3})")
_LATIN_1 = {0xDC00 + byte: byte for byte in range(0x80, 0x100)}
# Enough lines to tell a separator or a number format by.
SAMPLE_LINES = 100
# A fault or an odd spelling sends only this many lines the slow way.
_BATCH_LINES = 20_000
# A dense matrix with rows this long would fill 40 GB as text, and splitting much longer lines takes minutes.
LONGEST_LINE = 1_000_000
_LARGEST_INDEX = 2**53


def decode(data: bytes) -> str:
    """Decode text, with every kind of line end turned into a line feed."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None) or _unmarked_utf16(
        data[:64]
    )
    try:
        text = data.decode(encoding, errors="replace") if encoding else data.decode("utf-8")
    except UnicodeDecodeError:
        # Numbers are the same in every 8-bit code page, and Latin-1 keeps different names different.
        text = data.decode("utf-8", errors="surrogateescape").translate(_LATIN_1)
    if not text.isascii():
        text = text.replace("\ufeff", "").replace("\N{MINUS SIGN}", "-")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix("\x1a")


def _unmarked_utf16(start: bytes) -> str | None:
    for zeros, letters, name in [(start[1::2], start[::2], "utf-16-le"), (start[::2], start[1::2], "utf-16-be")]:
        if zeros and zeros.count(0) > 0.75 * len(zeros) and 0 not in letters:
            return name
    return None


def to_number(word: str, *, bare_exponent_digits: int = 3) -> float | None:
    """Read one number, or return None. An exponent with no letter needs a point, and `bare_exponent_digits` digits."""
    if match := _NUMBER.fullmatch(word):
        mantissa, exponent, bare = match.groups()
        if bare and (len(bare) <= bare_exponent_digits or "." not in mantissa):
            return None
        return float(f"{mantissa}e{exponent or bare or 0}")
    return float(word) if _NOT_FINITE.fullmatch(word) else None


def to_value(word: str) -> float | complex | None:
    """Read one real or complex number, or return None."""
    if (number := to_number(word)) is not None:
        return number
    match = _COMPLEX.fullmatch(word[1:-1] if word.startswith("(") and word.endswith(")") else word)
    return complex(*(float(_SINGLE_OR_DOUBLE_EXPONENT.sub("e", part)) for part in match.groups("0"))) if match else None


def stops_in_number(lines: list[str]) -> bool:
    """Tell whether the last line has no line break, and breaks off the number format of the lines before it."""
    if len(lines) < 4 or not _CUT_NUMBER.search(lines[-1][-2:]) or lines[-1].lstrip().startswith(("#", "%", "$", "//")):
        return False
    *earlier, last = (_SCIENTIFIC.search(line.rstrip()[-_LONGEST_NUMBER:]) for line in lines[-SAMPLE_LINES:])
    formats = [len(match[1]) for match in earlier if match]
    return not last and 2 * len(formats) > len(earlier) and len(set(formats)) == 1 and formats[0] >= _FEWEST_DECIMALS


def check_last_number(lines: list[str]) -> None:
    """Refuse a file that stops in the middle of a number, as far as the lines before give that away."""
    if stops_in_number(lines):
        raise ValueError(
            f"line {len(lines)}: the file seems truncated in the middle of a number: {quoted(lines[-1].strip())}. "
            "If that line is complete, end it with a line break"
        )


@dataclass(frozen=True)
class Rows:
    """The lines of a file that hold data, each with its line number, and what stands between their fields."""

    lines: list[str]
    numbers: list[int]
    separator: str | None = None  # None means blanks

    @classmethod
    def of(cls, lines: list[str], skip: int = 0, *, names: bool = False, first: int = 1) -> "Rows":
        """Leave out the first `skip` lines, comments, and lines that are blank or hold only separators.

        `first` is the line number of ``lines[0]``.
        """
        comment = _COMMENT_AMONG_NAMES if names else _COMMENT
        kept, numbers = [], []
        for number, line in enumerate(lines[skip:], skip + first):
            if len(line) > LONGEST_LINE:
                if line.isspace() or line.lstrip().startswith(("#", "%")):
                    continue
                raise ValueError(
                    f"line {number} has {len(line):,} characters, and the limit is {LONGEST_LINE:,}. "
                    "Put each entry, or each row of a dense matrix, on a line of its own"
                )
            # Most lines are told to be data by these quicker tests.
            if not line.lstrip()[:1].isdigit() or "#" in line or "%" in line or "!" in line:
                found = comment.search(line)
                line = line[: found.start()] if found else line
            if line:
                kept.append(line)
                numbers.append(number)
        return cls(kept, numbers)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> "Rows":
        return Rows(self.lines[part], self.numbers[part], self.separator)

    def words(self, row: int) -> list[str]:
        return split(self.lines[row], self.separator)

    def fields(self) -> list[list[str]]:
        return [split(line, self.separator) for line in self.lines]

    def error(self, row: int, cause: str) -> ValueError:
        return ValueError(f"line {self.numbers[row]}: {cause}: {quoted(self.lines[row].strip())}")

    def with_complex_numbers_joined(self) -> "Rows":
        """Turn ``1 + 2i`` into ``1+2i``, so that blanks never split a number."""
        lines = [_SPACED_SIGN.sub(r"\1", line) if "+ " in line or "- " in line else line for line in self.lines]
        return Rows(lines, self.numbers)

    def separated(self) -> "Rows":
        """The same rows, with the separator that most of the last ones have."""
        sample = [_QUOTED_TEXT.sub("0", line) for line in self.lines[-SAMPLE_LINES:]]

        def mostly(test: Callable[[str], object]) -> bool:
            return 2 * sum(bool(test(line)) for line in sample) > len(sample)

        if mostly(lambda line: ";" in line.rstrip("; \t") or line.rstrip().endswith(";;")):
            separator: str | None = ";"
        elif mostly(lambda line: "|" in line):
            separator = "|"
        elif mostly(lambda line: "\t" in line.strip() and not re.search(r",\s", line)):
            separator = None if mostly(lambda line: re.search(r"\d +[-+.\d]", line)) else "\t"
        elif mostly(lambda line: _BLANK_BETWEEN_FIELDS.search(line) and all(map(is_numeric, line.split()))):
            separator = None
        else:
            separator = "," if mostly(lambda line: "," in line) else None
        return replace(self, separator=separator)


def is_numeric(field: str, *, real: bool = False) -> bool:
    """Tell whether a field is a number, or a `real` one, with whichever decimal mark and grouping."""
    spellings, convert = (field, field.replace(",", "").replace(".", "")), to_number if real else to_value
    return not field.endswith(",") and any(convert(spelling) is not None for spelling in spellings)


def split(line: str, separator: str | None) -> list[str]:
    """Split a line into fields, without quotes, padding, or empty fields at its end."""
    if separator is None:
        return [word.strip('"') for word in line.rstrip("; \t,").split()]
    if '"' in line:
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            fields = [line]
    else:
        fields = line.split(separator)
    fields = [field.strip() if field.isascii() else _UNBREAKABLE_SPACE.sub("", field.strip()) for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def to_table(rows: Rows, hints: Hints, width: int = 0, columns: Sequence[int] = (), *, ragged: bool = False) -> NDArray:
    """Read rows of equally many numbers, `width` if that is given. Or read only `columns` of them.

    With `ragged`, rows may differ in the columns that are not read. The table is complex if any number is written so.
    """
    if not rows:
        return np.empty((0, width))
    width = width or Counter(map(len, rows[:SAMPLE_LINES].fields())).most_common(1)[0][0]
    may_hold_comma = '"' if rows.separator == "," else ","
    if hints.decimal is None and any(may_hold_comma in line for line in rows.lines):
        fields = (pick(rows.words(row), columns) for row in range(len(rows)))
        hints = replace(hints, decimal=_decimal_mark(rows, fields, hints))
    batches = (rows[start : start + _BATCH_LINES] for start in range(0, len(rows), _BATCH_LINES))
    return np.concatenate([_read_batch(batch, hints, width, columns, ragged=ragged) for batch in batches])


def _read_batch(rows: Rows, hints: Hints, width: int, columns: Sequence[int], *, ragged: bool) -> NDArray:
    """Try NumPy's parser, which is strict and fast, before going through the fields one by one."""
    source = "\n".join(rows.lines).replace("D", "e").replace("d", "e")
    if hints.decimal != "comma" or (rows.separator != "," and "." not in source):
        lines = (source.replace(",", ".") if hints.decimal == "comma" else source).split("\n")
        with suppress(ValueError):
            table = np.loadtxt(lines, delimiter=rows.separator, comments=None, ndmin=2)
            if table.shape == (len(rows), width) and max(columns or [0]) < width:
                return table[:, columns] if columns else table
    fields = rows.fields()
    # Where blanks separate the fields, one too many may be half of a number.
    if not ragged or rows.separator is None:
        check_width(rows, fields, width)
    return fields_to_table(rows, [pick(words, columns) for words in fields], hints)


def pick(words: list[str], columns: Sequence[int]) -> list[str]:
    """Return the fields at `columns`, empty where the row is too short; or all of them."""
    return [words[place] if place < len(words) else "" for place in columns] if columns else words


def check_width(rows: Rows, fields: list[list[str]], width: int) -> None:
    """Refuse the first row that does not have `width` fields."""
    for row, words in enumerate(fields):
        if len(words) != width:
            cut = " (is the file truncated?)" if row == len(rows) - 1 and len(words) < width else ""
            raise rows.error(row, f"expected {width} fields, found {len(words)}{cut}")


def fields_to_table(rows: Rows, fields: list[list[str]], hints: Hints) -> NDArray:
    """Read equally wide rows one field at a time: slow, but it knows every spelling and names the line of a fault."""
    decimal = hints.decimal or _decimal_mark(rows, fields, hints)
    mark, grouping = (",", ".") if decimal == "comma" else (".", ",")
    table: NDArray = np.empty((len(rows), len(fields[0])))
    for row, words in enumerate(fields):
        for column, word in enumerate(words):
            is_sound = grouping not in word or _GROUPED[grouping].fullmatch(word)
            value = to_value(word.replace(grouping, "").replace(mark, ".")) if is_sound else None
            if value is None:
                remark = f" with a decimal {decimal}" if is_numeric(word) else ""
                raise rows.error(row, f"{quoted(word)} is not a number{remark}" if word else "a field is empty")
            if isinstance(value, complex):
                table = table.astype(complex, copy=False)
            table[row, column] = value
    return table


def _decimal_mark(rows: Rows, fields: Iterable[list[str]], hints: Hints) -> str:
    """Find the first mark that cannot be grouping thousands."""
    doubtful = None
    for row, words in enumerate(fields):
        for word in words:
            for mark, name, other in [(",", "comma", "point"), (".", "point", "comma")]:
                if mark not in word or not is_numeric(word):
                    continue
                if not _GROUPED[mark].fullmatch(word):
                    return name
                if word.count(mark) > 1:
                    return other
                if mark == "," and doubtful is None:
                    doubtful = row, word
    if doubtful:
        (row, word), one, other = doubtful, hints.flag("decimal", "comma"), hints.flag("decimal", "point")
        doubt = f"may be a decimal mark ({one}) or may group thousands ({other})"
        raise rows.error(row, f"the comma in {quoted(word)} {doubt}")
    return "point"


def are_whole(columns: NDArray) -> NDArray[np.bool_]:
    """Tell for each row whether its numbers are whole, and small enough to be exact."""
    return np.all((columns == np.rint(columns.real)) & (np.abs(columns) < _LARGEST_INDEX), axis=1)


def to_indices(columns: NDArray, rows: Rows) -> NDArray[np.int64]:
    whole = are_whole(columns)
    if not whole.all():
        raise rows.error(int(np.argmin(whole)), "an index is not a whole number, or is absurdly large")
    return columns.real.astype(np.int64)


def to_real(columns: NDArray, rows: Rows) -> NDArray[np.float64]:
    """Refuse columns of a table in which a number has an imaginary part."""
    if np.iscomplexobj(columns) and columns.imag.any():
        raise rows.error(int(np.argwhere(columns.imag)[0, 0]), "expected a real number, found a complex one")
    return columns.real
