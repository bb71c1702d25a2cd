"""The SuiteSparse Matrix Collection: its matrices, cached in ssgetpy's layout, and its catalogue, in ssgetpy's index.

Importing ssgetpy downloads the catalogue, from a fixed address and with no time-out, unless its index has rows and is
under 90 days old. So the index is filled and dated here, and ssgetpy is imported only after that has succeeded.
"""

import csv
import difflib
import gzip
import os
import re
import shutil
import sqlite3
import sys
import tarfile
import tempfile
import time
import zlib
from contextlib import closing, suppress
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Any

from qneig.io.atomic import lock
from qneig.io.download import DownloadError, Progress, download

_BLOCK_BYTES = 1 << 20

SITE = "https://sparse.tamu.edu"
MIRROR_VARIABLE = "QNEIG_COLLECTION_URL"
# Names become parts of paths and addresses. All of the collection's are of this form.
NAME = re.compile(r"\w[\w+-]{0,99}", re.A)

# The variable that names the folder in which ssgetpy keeps its cache, and the cache's name.
_HOME, _CACHE = ("APPDATA", "ssgetpy") if sys.platform == "win32" else ("HOME", ".ssgetpy")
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


class _BadArchive(DownloadError):
    """What was downloaded is not the matrix's bundle."""


def fetch(name: str, *, progress: Progress | None = None) -> Path:
    """Download a matrix of the SuiteSparse collection, unless it is cached, and return the path of its file.

    The cache is ``~/.ssgetpy``. The environment variable ``QNEIG_COLLECTION_URL`` names a mirror.

    Parameters
    ----------
    name : str
        GROUP/NAME, or a NAME that only one group has. It must match exactly.
    progress : callable, optional
        Called during a download with the bytes so far, and the total or None.

    Returns
    -------
    pathlib.Path
        A Matrix Market file, for `qneig.read_matrix`.

    Raises
    ------
    ValueError
        If the collection has no such matrix, or several. The message suggests names.
    OSError
        If the download fails. The next call goes on from where it stopped.

    Examples
    --------
    >>> A = qneig.read_matrix(qneig.fetch("HB/bcsstk17"))  # doctest: +SKIP
    """
    if not is_name(name):
        raise ValueError(f"{name!r} is not the name of a matrix in the collection, such as 'HB/bcsstk17'")
    full_name = name if "/" in name and _file(name).is_file() else _full_name(name)
    if not _file(full_name).is_file():
        folder = _file(full_name).parent
        folder.parent.mkdir(parents=True, exist_ok=True)
        with folder.with_name(f".{folder.name}.lock").open("w") as turn:
            lock(turn, wait=True)
            # Another process may have fetched it while this one waited.
            if not _file(full_name).is_file():
                _install(full_name, folder, progress)
    return _file(full_name)


def is_name(text: str) -> bool:
    """Tell whether `text` has the form of GROUP/NAME or NAME. One with a dot, as most paths have, does not."""
    return text.count("/") <= 1 and all(map(NAME.fullmatch, text.split("/")))


def _file(full_name: str) -> Path:
    group, name = full_name.split("/")
    return _cache_folder() / "MM" / group / name / f"{name}.mtx"


def _full_name(name: str) -> str:
    """The GROUP/NAME that is `name` or ends in it, by the catalogue, or without one by the cache."""
    try:
        # A name that is not there may be newer than the catalogue.
        for max_age in (_MAX_AGE, _DAY):
            known = [entry.name for entry in _query(_ready_index(max_age=max_age))]
            if found := [full for full in known if name in (full, full.partition("/")[2])]:
                break
    except DownloadError as error:
        if "/" in name and error.status == HTTPStatus.NOT_FOUND:  # a mirror that has only matrices
            return name
        cached = list((_cache_folder() / "MM").glob(f"*/{name}/{name}.mtx")) if "/" not in name else []
        if not (found := [f"{path.parent.parent.name}/{name}" for path in cached]):
            raise
    if len(found) > 1:
        raise ValueError(f"several groups have a matrix {name!r}: {', '.join(sorted(found))}. Give the group too.")
    if not found:
        close = _close_names(name, known)
        advice = f"Did you mean {', '.join(close)}?" if close else "`qneig search` lists what it has."
        raise ValueError(f"the collection has no matrix {name!r}. {advice}")
    return found[0]


def _install(full_name: str, folder: Path, progress: Progress | None) -> None:
    # ssgetpy leaves the archive here unless it is asked to unpack.
    with suppress(FileNotFoundError, _BadArchive):
        return _unpack(folder.with_name(f"{folder.name}.tar.gz"), folder)
    partial = folder.with_name(f"{folder.name}.tar.gz.part")
    # What an earlier run left may be the start of another version of the file, so that gets a second, clean try.
    for resumed in [True, False] if partial.exists() else [False]:
        try:
            download(f"{_site()}/MM/{full_name}.tar.gz", partial, progress)
            _unpack(partial, folder)
            break
        except _BadArchive as error:
            partial.unlink()
            if not resumed:
                raise _failure(full_name, error) from None
        except DownloadError as error:
            kept = "; the next try goes on from there" if partial.exists() and partial.stat().st_size else ""
            raise _failure(full_name, DownloadError(f"{error}{kept}", error.status)) from None
    partial.unlink()


def _unpack(archive: Path, folder: Path) -> None:
    """Move the bundle's files into `folder` once they are known to be whole, the matrix itself last."""
    staging, main = folder.with_name(f".{folder.name}.unpacking"), f"{folder.name}.mtx"
    with archive.open("rb") as packed:
        if packed.read(2) != b"\x1f\x8b":
            raise _BadArchive("the server sent something other than an archive, perhaps a login or error page")
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()
    try:
        _extract(archive, folder.name, staging)
        if not (staging / main).exists():
            raise _BadArchive(f"the archive does not hold {folder.name}/{main}")
        folder.mkdir(exist_ok=True)
        for file in sorted(staging.iterdir(), key=lambda file: file.name == main):
            os.replace(file, folder / file.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _extract(archive: Path, name: str, staging: Path) -> None:
    """Copy out the regular files NAME/STEM.SUFFIX. Links and any other paths are passed over."""
    try:
        with gzip.open(archive) as stream, tarfile.open(fileobj=stream, mode="r|") as members:
            for member in members:
                parent, _, file_name = member.name.removeprefix("./").partition("/")
                plain = parent == name and all(map(NAME.fullmatch, file_name.split(".", 1)))
                if not (plain and member.isfile() and not member.issparse() and (data := members.extractfile(member))):
                    continue
                if member.size > shutil.disk_usage(staging).free:
                    size = f"{member.size / 1e9:,.1f} GB"
                    raise OSError(f"{file_name} takes {size}, more than is free in {staging.parent}")
                with (staging / file_name).open("wb") as file:
                    shutil.copyfileobj(data, file, _BLOCK_BYTES)
                    file.flush()
                    os.fsync(file.fileno())
            # The checksum comes after the last member.
            while stream.read(_BLOCK_BYTES):
                pass
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise _BadArchive(f"the archive is damaged ({error})") from None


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


def _site() -> str:
    """Return the address of the collection, or of the user's mirror."""
    address = os.environ.get(MIRROR_VARIABLE, SITE).strip().rstrip("/")
    # An empty or mistyped mirror must not fall through to the site that the user meant to avoid.
    if not re.fullmatch(r"https?://[!-~]+", address) or "@" in address:
        raise ValueError(f"{MIRROR_VARIABLE} must be an address that starts with http:// or https://, with no password")
    return address


def _cache_folder() -> Path:
    return Path(os.environ.get(_HOME) or Path.home(), _CACHE).absolute()


def _failure(what: str, error: DownloadError) -> DownloadError:
    """Say what could not be downloaded, and what to do about it."""
    advice = "Check the network" if error.status is None else "Try again later"
    return DownloadError(
        f"cannot download {what} from {_site()}: {error}. {advice}, name a mirror in {MIRROR_VARIABLE}, or give a "
        f"local file. Matrices that are already in {_cache_folder()} work offline.",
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


def _close_names(name: str, known: list[str]) -> list[str]:
    by_name: dict[str, list[str]] = {}
    for full in known:
        by_name.setdefault(full.partition("/")[2].lower(), []).append(full)
    bare = name.rpartition("/")[2].lower()
    close = [bare] if bare in by_name else difflib.get_close_matches(bare, by_name, _SUGGESTIONS, cutoff=0.7)
    return [full for match in close for full in by_name[match]][:_SUGGESTIONS]


def _query(index: Path, **constraints: Any) -> list[Entry]:
    # ssgetpy cannot be imported without this variable, and a service may run with none.
    if missing := not os.environ.get(_HOME):
        os.environ[_HOME] = str(index.parent.parent)
    try:
        from ssgetpy.db import MatrixDB
    finally:
        if missing:
            os.environ.pop(_HOME, None)
    database = MatrixDB(str(index))
    with closing(database.conn):
        return [
            Entry(f"{m.group}/{m.name}", m.rows, m.cols, m.nnz, m.dtype, m.nsym == 1, m.isspd, m.kind)
            for m in database.search(limit=-1, **constraints)
        ]


def _ready_index(*, max_age: float, refresh: bool = False) -> Path:
    """Return an index that ssgetpy will take as it is. An old one serves if no new one can be had."""
    index = _cache_folder() / "index.db"
    # The index's own date has to be kept young for ssgetpy, so this file's tells when a download was last tried.
    checked = index.with_name("qneig-catalogue-checked")
    index.parent.mkdir(parents=True, exist_ok=True)
    usable = _renew_date(index)
    if refresh or not usable or not checked.exists() or time.time() - checked.stat().st_mtime > max_age:
        try:
            _download_index(index)
        except OSError as error:
            if refresh or not usable:
                raise _failure("the catalogue", error) if isinstance(error, DownloadError) else error from None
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
        download(f"{_site()}/files/ssstats.csv", table)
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
            properties = value_type, spatial, definite, float(fields[9]), float(fields[10]), fields[11]
            rows.append((number, *fields[:2], height, width, entries, *properties))
    except (ValueError, IndexError, csv.Error):
        raise DownloadError("the server sent something else, perhaps a login page") from None
    usable = [row for row in rows if NAME.fullmatch(row[1]) and NAME.fullmatch(row[2])]
    if len(rows) < declared or not usable:
        raise DownloadError(f"the server sent {len(usable):,} of its {declared:,} lines")
    return usable
