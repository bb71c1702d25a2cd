"""Matrices from the SuiteSparse Matrix Collection, cached in ssgetpy's layout."""

import gzip
import os
import shutil
import tarfile
import zlib
from contextlib import suppress
from pathlib import Path

from qneig.io import catalogue
from qneig.io.atomic import lock
from qneig.io.download import DownloadError, Progress, download

_NOT_FOUND = 404
_BLOCK_BYTES = 1 << 20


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
    full_name = name if "/" in name and _file(name).is_file() else _resolve(name)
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
    return text.count("/") <= 1 and all(map(catalogue.NAME.fullmatch, text.split("/")))


def _file(full_name: str) -> Path:
    group, name = full_name.split("/")
    return catalogue.cache_folder() / "MM" / group / name / f"{name}.mtx"


def _resolve(name: str) -> str:
    try:
        return catalogue.resolve(name)
    except DownloadError as error:
        if "/" in name and error.status == _NOT_FOUND:  # a mirror that has only matrices
            return name
        cached = list((catalogue.cache_folder() / "MM").glob(f"*/{name}/{name}.mtx")) if "/" not in name else []
        if not cached:
            raise
        return catalogue.the_only(name, [f"{path.parent.parent.name}/{name}" for path in cached])


def _install(full_name: str, folder: Path, progress: Progress | None) -> None:
    # ssgetpy leaves the archive here unless it is asked to unpack.
    with suppress(FileNotFoundError, _BadArchive):
        return _unpack(folder.with_name(f"{folder.name}.tar.gz"), folder)
    partial = folder.with_name(f"{folder.name}.tar.gz.part")
    # What an earlier run left may be the start of another version of the file, so that gets a second, clean try.
    for resumed in [True, False] if partial.exists() else [False]:
        try:
            download(f"{catalogue.site()}/MM/{full_name}.tar.gz", partial, progress)
            _unpack(partial, folder)
            break
        except _BadArchive as error:
            partial.unlink()
            if not resumed:
                raise catalogue.failure(full_name, error) from None
        except DownloadError as error:
            kept = "; the next try goes on from there" if partial.exists() and partial.stat().st_size else ""
            raise catalogue.failure(full_name, DownloadError(f"{error}{kept}", error.status)) from None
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
                plain = parent == name and all(map(catalogue.NAME.fullmatch, file_name.split(".", 1)))
                data = members.extractfile(member) if plain and member.isfile() and not member.issparse() else None
                if data is None:
                    continue
                if member.size > shutil.disk_usage(staging).free:
                    raise OSError(
                        f"{file_name} takes {member.size / 1e9:,.1f} GB, more than is free in {staging.parent}"
                    )
                with (staging / file_name).open("wb") as file:
                    shutil.copyfileobj(data, file, _BLOCK_BYTES)
                    file.flush()
                    os.fsync(file.fileno())
            # The checksum comes after the last member.
            while stream.read(_BLOCK_BYTES):
                pass
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise _BadArchive(f"the archive is damaged ({error})") from None
