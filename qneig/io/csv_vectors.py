"""The vectors of a result as CSV, with a line for each row of the matrix: for data frames and spreadsheets."""

import csv
import io
import os
import re
from collections.abc import Iterator

import numpy as np

from qneig.io.atomic import PathLike, atomic_write
from qneig.io.result_files import SavedResult

# A spreadsheet takes a cell that starts like this for a formula, and an apostrophe before it for the mark of text.
_FORMULA = re.compile(r"'*\s*[=+\-@＝＋－＠]")
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?", re.ASCII)
# Control characters, line and paragraph separators, and undecodable bytes.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_TITLES = re.compile(rb'(\xef\xbb\xbf)?"(name|row)","(vector|unconverged)_1')

# Rows that are formatted at a time, which bounds the memory that their text takes.
_ROWS = 1 << 12


def write_csv(path: PathLike, saved: SavedResult) -> int:
    """Save atomically, and return how many of the rows' names had to be respelt to stay text."""
    result = saved.result
    vectors = result.eigenvectors if hasattr(result, "eigenvectors") else result.x.reshape(-1, 1)
    names = range(1, len(vectors) + 1) if saved.labels is None else [_as_text(label) for label in saved.labels]
    titles = ["row" if saved.labels is None else "name", *_titles(vectors, result.converged)]
    # Excel takes a file for UTF-8 only if it starts with a byte order mark.
    encoding = "utf-8" if all(str(name).isascii() for name in names) else "utf-8-sig"
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding, newline="")
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(titles)
        for start in range(0, len(vectors), _ROWS):
            numbers = np.ascontiguousarray(vectors[start : start + _ROWS]).view(float).tolist()
            writer.writerows([name, *row] for name, row in zip(names[start : start + _ROWS], numbers))
        text.detach()
    return sum(name != label for name, label in zip(names, saved.labels or ()))


def is_written_csv(path: PathLike) -> bool:
    """Whether `write_csv` wrote this file. A pipe is not opened."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return bool(_TITLES.match(file.read(64)))


def count_converged(path: PathLike) -> int:
    """How many converged vectors a file from `write_csv` has."""
    with open(path, "rb") as file:
        return len(set(re.findall(rb'"vector_(\d+)', file.readline())))


def _titles(vectors: np.ndarray, converged: bool) -> Iterator[str]:
    for number in range(1, vectors.shape[1] + 1):
        for part in ("_real", "_imag") if vectors.dtype.kind == "c" else ("",):
            yield f"{'vector' if converged else 'unconverged'}_{number}{part}"


def _as_text(label: str) -> str:
    name = _CONTROL.sub(lambda character: ascii(character[0])[1:-1], label)
    return f"'{name}" if _FORMULA.match(name) and not _PLAIN_NUMBER.fullmatch(name) else name
