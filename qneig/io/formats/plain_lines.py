"""A fast test that lines hold plain numbers and nothing else.

SciPy's Matrix Market parser stops at the first character that it does not know and drops the rest of the line, so it
reads 2.05D+01 as 2.05 and 20,5 as 20. Its result can be trusted only for lines that pass this test.

The test has to cost a fraction of the parsing, which rules out a regular expression. So each class of characters
becomes a bit string with one bit a byte, and one more bit string holds a cursor for every line. Adding a class to the
cursors carries each of them to the end of its run of that class: one addition moves all the lines on by a token.
"""

from mmap import mmap

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.uint64]

_ONE, _LAST = np.uint64(1), np.uint64(63)


def are_plain(data: bytes | mmap, start: int, stop: int, fields: str) -> bool:
    """Tell whether every line of ``data[start:stop]`` holds just `fields` and ends in a line feed.

    `fields` has "u" for a number of digits alone, "i" for one that may be negative, and "f" for any decimal number.
    A run of more than 64 digits or blanks may give a false "no".
    """
    text = np.frombuffer(data, np.uint8, stop - start, start)
    if text[-1] != ord("\n"):
        return False
    mask = np.empty(-(-text.size // 64) * 64, bool)
    mask[text.size :] = False
    nothing = np.zeros(mask.size // 64, np.uint64)

    def any_of(characters: bytes) -> Bits:
        found = nothing
        for character in characters:
            if data.find(bytes([character]), start, stop) >= 0:
                np.equal(text, character, out=mask[: text.size])
                found = _pack(mask) if found is nothing else found | _pack(mask)
        return found

    newline, blank, minus, point, letter_e = map(any_of, (b"\n", b" \t\r", b"-", b".", b"eE"))
    shifted = np.subtract(text, ord("0"), out=mask[: text.size].view(np.uint8))
    np.less(shifted, 10, out=mask[: text.size])
    digit = _pack(mask)

    cursors = _step(newline)
    cursors[0] |= _ONE
    if (cursors & blank).any():
        cursors = _skip_run(cursors, blank)
    for number, field in enumerate(fields):
        if number:
            cursors = _skip_run(cursors & blank, blank)
        if field != "u":
            cursors = _skip_one(cursors, minus)
        if field != "f":
            cursors = _skip_run(cursors & digit, digit)
            continue
        cursors = _skip_run(cursors & (digit | point), digit)
        if point is not nothing:
            cursors = _skip_run(_skip_one(cursors, point), digit)
        if letter_e is not nothing:
            exponents = cursors & letter_e
            cursors ^= exponents
            cursors |= _skip_run(_skip_one(_step(exponents), minus | any_of(b"+")) & digit, digit)
    return np.array_equal(cursors, newline) or np.array_equal(_skip_run(cursors, blank) & newline, newline)


def _pack(mask: NDArray[np.bool_]) -> Bits:
    return np.packbits(mask, bitorder="little").view("<u8")


def _step(cursors: Bits) -> Bits:
    moved = cursors << _ONE
    moved[1:] |= cursors[:-1] >> _LAST
    return moved


def _skip_one(cursors: Bits, kind: Bits) -> Bits:
    on = cursors & kind
    return (cursors ^ on) | _step(on)


def _skip_run(cursors: Bits, kind: Bits) -> Bits:
    moved = cursors + kind
    moved[1:] += moved[:-1] < kind[:-1]
    moved &= ~kind
    return moved
