"""The SuiteSparse collection's catalogue, kept in ssgetpy's index and searched with ssgetpy.

Importing ssgetpy downloads the catalogue, from a fixed address and with no time-out, unless its index has rows and is
under 90 days old. So the index is filled and dated here, and ssgetpy is imported only after that has succeeded.
"""

import csv
import difflib
import os
import re
import sqlite3
import sys
import tempfile
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qneig.io.download import DownloadError, download

SITE = "https://sparse.tamu.edu"
MIRROR_VARIABLE = "QNEIG_COLLECTION_URL"
# Names become parts of paths and addresses. All of the collection's are of this form.
NAME = re.compile(r"\w[\w+-]{0,99}", re.A)

_DAY = 86_400
# The catalogue changes about once a year.
_MAX_AGE = 30 * _DAY
_SUGGESTIONS = 5
_SCHEMA = """
    CREATE TABLE MATRICES (id INTEGER PRIMARY KEY, matrixgroup TEXT, name TEXT, rows INTEGER, cols INTEGER,
        nnz INTEGER, dtype TEXT, is2d3d INTEGER, isspd INTEGER, psym REAL, nsym REAL, kind TEXT);
    CREATE TABLE update_table (update_date TIMESTAMP);
    INSERT INTO update_table VALUES (datetime('now'));
"""


@dataclass(frozen=True)
class Entry:
    """One matrix in the catalogue. `name` is GROUP/NAME."""

    name: str
    rows: int
    columns: int
    entries: int
    type: str
    symmetric: bool
    positive_definite: bool
    kind: str


def site() -> str:
    """Return the address of the collection, or of the user's mirror."""
    address = os.environ.get(MIRROR_VARIABLE, SITE).strip().rstrip("/")
    # An empty or mistyped mirror must not fall through to the site that the user meant to avoid.
    if not re.fullmatch(r"https?://[!-~]+", address) or "@" in address:
        raise ValueError(f"{MIRROR_VARIABLE} must be an address that starts with http:// or https://, with no password")
    return address


def cache_folder() -> Path:
    """Return the folder that ssgetpy uses."""
    variable, name = _cache_place()
    return Path(os.environ.get(variable) or Path.home(), name).absolute()


def _cache_place() -> tuple[str, str]:
    return ("APPDATA", "ssgetpy") if sys.platform == "win32" else ("HOME", ".ssgetpy")


def failure(what: str, error: DownloadError) -> DownloadError:
    """Say what could not be downloaded, and what to do about it."""
    advice = "Check the network" if error.status is None else "Try again later"
    return DownloadError(
        f"cannot download {what} from {site()}: {error}. {advice}, name a mirror in {MIRROR_VARIABLE}, or give a "
        f"local file. Matrices that are already in {cache_folder()} work offline.",
        error.status,
    )


def search(
    text: str = "", *, spd: bool = False, rows: tuple[int | None, int | None] | None = None, refresh: bool = False
) -> list[Entry]:
    """List the matrices that have every word of `text` in their group, name or kind, in any letter case."""
    index = _ready_index(max_age=_MAX_AGE, refresh=refresh)
    # The words are matched here: ssgetpy would paste them into SQL as they are, and can only look in one field.
    words = text.lower().split()
    entries = _query(index, isspd=spd or None, rowbounds=rows)
    return [entry for entry in entries if all(word in f"{entry.name} {entry.kind}".lower() for word in words)]


def resolve(name: str) -> str:
    """Return the GROUP/NAME that is exactly `name`, or that has `name` as its second part."""
    # A name that is not there may be newer than the catalogue.
    for max_age in (_MAX_AGE, _DAY):
        known = [entry.name for entry in _query(_ready_index(max_age=max_age))]
        found = [full for full in known if name in (full, full.partition("/")[2])]
        if found:
            return the_only(name, found)
    close = _close_names(name, known)
    advice = f"Did you mean {', '.join(close)}?" if close else "`qneig search` lists what it has."
    raise ValueError(f"the collection has no matrix {name!r}. {advice}")


def the_only(name: str, found: list[str]) -> str:
    """Return the one GROUP/NAME that was found for a bare name."""
    if len(found) > 1:
        raise ValueError(f"several groups have a matrix {name!r}: {', '.join(sorted(found))}. Give the group too.")
    return found[0]


def _close_names(name: str, known: list[str]) -> list[str]:
    by_name: dict[str, list[str]] = {}
    for full in known:
        by_name.setdefault(full.partition("/")[2].lower(), []).append(full)
    bare = name.rpartition("/")[2].lower()
    close = [bare] if bare in by_name else difflib.get_close_matches(bare, by_name, _SUGGESTIONS, cutoff=0.7)
    return [full for match in close for full in by_name[match]][:_SUGGESTIONS]


def _query(index: Path, **constraints: Any) -> list[Entry]:
    # ssgetpy cannot be imported without this variable, and a service may run with none.
    variable = _cache_place()[0]
    missing = not os.environ.get(variable)
    if missing:
        os.environ[variable] = str(index.parent.parent)
    try:
        from ssgetpy.db import MatrixDB
    finally:
        if missing:
            os.environ.pop(variable, None)
    database = MatrixDB(str(index))
    with closing(database.conn):
        return [
            Entry(f"{m.group}/{m.name}", m.rows, m.cols, m.nnz, m.dtype, m.nsym == 1, m.isspd, m.kind)
            for m in database.search(limit=-1, **constraints)
        ]


def _ready_index(*, max_age: float, refresh: bool = False) -> Path:
    """Return an index that ssgetpy will take as it is. An old one serves if no new one can be had."""
    index = cache_folder() / "index.db"
    # The index's own date has to be kept young for ssgetpy, so this file's tells when a download was last tried.
    checked = index.with_name("qneig-catalogue-checked")
    index.parent.mkdir(parents=True, exist_ok=True)
    usable = _renew_date(index)
    if refresh or not usable or not checked.exists() or time.time() - checked.stat().st_mtime > max_age:
        try:
            _download_index(index)
        except OSError as error:
            if refresh or not usable:
                raise failure("the catalogue", error) if isinstance(error, DownloadError) else error from None
        with suppress(OSError):  # a cache may be read-only
            checked.touch()
    return index


def _renew_date(index: Path) -> bool:
    """Keep ssgetpy from finding the index too old. Return False if it is missing, empty or damaged."""
    if not index.is_file():
        return False
    try:
        with closing(sqlite3.connect(index)) as database, database:
            query = "SELECT MAX(update_date) BETWEEN datetime('now', '-60 days') AND datetime('now') FROM update_table"
            if not database.execute(query).fetchone()[0]:
                database.execute("DELETE FROM update_table")
                database.execute("INSERT INTO update_table VALUES (datetime('now'))")
            return bool(database.execute("SELECT * FROM MATRICES").fetchall())
    except sqlite3.Error:
        return False


def _download_index(index: Path) -> None:
    with tempfile.TemporaryDirectory(prefix=".qneig-", dir=index.parent) as scratch:
        table, new = Path(scratch, "ssstats.csv"), Path(scratch, index.name)
        download(f"{site()}/files/ssstats.csv", table)
        rows = _parse(table.read_text(encoding="utf-8-sig", errors="replace").splitlines())
        try:
            with closing(sqlite3.connect(new)) as database, database:
                database.executescript(_SCHEMA)
                database.executemany("INSERT INTO MATRICES VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
        except (sqlite3.Error, OverflowError) as error:
            raise OSError(f"cannot write the catalogue to {index}: {error}") from None
        os.replace(new, index)


def _parse(lines: list[str]) -> list[tuple[Any, ...]]:
    """Read ssstats.csv: the number of matrices, a date, and a line for each matrix."""
    rows: list[tuple[Any, ...]] = []
    try:
        declared = int(lines[0])
        for number, fields in enumerate(filter(None, csv.reader(lines[2:])), 1):
            height, width, entries, real, binary, spatial, definite = map(int, fields[2:9])
            value_type = "binary" if binary else "real" if real else "complex"
            symmetry = (float(fields[9]), float(fields[10]))
            rows.append(
                (number, *fields[:2], height, width, entries, value_type, spatial, definite, *symmetry, fields[11])
            )
    except (ValueError, IndexError, csv.Error):
        raise DownloadError("the server sent something else, perhaps a login page") from None
    usable = [row for row in rows if NAME.fullmatch(row[1]) and NAME.fullmatch(row[2])]
    if len(rows) < declared or not usable:
        raise DownloadError(f"the server sent {len(usable):,} of its {declared:,} lines")
    return usable
