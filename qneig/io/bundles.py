"""Archives of matrix files, such as the collection's. Members are read into memory, never unpacked to their paths."""

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from qneig.io.content import Content
from qneig.io.formats.stored import Hints, listed, quoted
from qneig.io.limits import check_memory, check_unpacked

_ZIP_MAGIC, _TAR_MAGIC, _TAR_OFFSET = (b"PK\x03\x04", b"PK\x05\x06"), b"ustar", 257
# Descriptions and names of rows that travel with a matrix.
_ASIDES = (".txt", ".md", ".html", ".pdf", ".png", ".dof")
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, OverflowError)


def is_archive(head: bytes) -> bool:
    """Tell a zip or tar archive by its first bytes."""
    return head.startswith(_ZIP_MAGIC) or (head.startswith(_TAR_MAGIC, _TAR_OFFSET) and b"\0" in head[:_TAR_OFFSET])


@contextmanager
def opened(content: Content) -> Iterator[zipfile.ZipFile | tarfile.TarFile]:
    """Open an archive. Damage that shows while it is in use becomes a ValueError."""
    try:
        with content.open() as stream:
            is_zip = content.head.startswith(_ZIP_MAGIC)
            yield _checked(zipfile.ZipFile(stream), content.packed) if is_zip else tarfile.TarFile(fileobj=stream)
    except _DAMAGE as error:
        raise ValueError(f"the archive is damaged or truncated: {error}") from None
    except RuntimeError as error:  # how zipfile reports a password or an unknown method
        raise ValueError(f"the archive cannot be unpacked: {error}") from None


def _checked(archive: zipfile.ZipFile, packed: int) -> zipfile.ZipFile:
    if any(member.header_offset < 0 for member in archive.infolist()):
        raise zipfile.BadZipFile("a part is missing")
    largest = max((member.file_size for member in archive.infolist() if not member.filename.endswith("/")), default=0)
    check_memory(largest, "a file in the archive")
    if "[Content_Types].xml" in archive.namelist():
        raise ValueError("the file is an Office document; save the sheet as CSV")
    if not is_npz(archive):  # The arrays of a real matrix may be constant, and then pack as well as anything can.
        check_unpacked(packed, largest)
    return archive


def is_npz(archive: zipfile.ZipFile) -> bool:
    """Tell whether the files in it are all NumPy arrays."""
    return {name[-4:] for name in archive.namelist() if not name.endswith("/")} == {".npy"}


def member(archive: zipfile.ZipFile | tarfile.TarFile, packed: int, hints: Hints) -> tuple[Content, Hints]:
    """Read the file that is meant, and return it with the hints that are left for it."""
    if isinstance(archive, zipfile.ZipFile):
        files: dict[PurePosixPath, Any] = {PurePosixPath(name): name for name in archive.namelist() if name[-1:] != "/"}
    else:
        files = {PurePosixPath(each.name): each for each in archive if each.isfile() and not each.issparse()}
    paths = [path for path in files if not path.name.startswith(".")]
    if not paths:
        raise ValueError("the archive holds no regular file (links are never followed)")
    matrices = [path for path in paths if path.suffix.lower() not in _ASIDES] or paths
    # In the collection the matrix is NAME/NAME.mtx, and one that belongs with it NAME/NAME_M.mtx.
    chosen = [path for path in matrices if path.stem == path.parent.name] or matrices
    if hints.var is not None:
        named = [path for path in paths if hints.var in (str(path), path.name, path.stem)]
        if named := named or [path for path in paths if path.stem == f"{path.parent.name}_{hints.var}"]:
            chosen, hints = named, replace(hints, var=None)
        elif len(matrices) > 1:
            chosen = matrices
    if len(chosen) > 1:
        names = listed([quoted(str(path)) for path in chosen])
        raise ValueError(f"the archive holds several files: {names}. Choose one with {hints.flag('var', 'NAME')}")
    opener: Any = archive.open if isinstance(archive, zipfile.ZipFile) else archive.extractfile
    with opener(files[chosen[0]]) as stream:
        return Content.of(stream, packed), hints


def companion(path: Path | None, var: str | None) -> Path | None:
    """Find NAME_VAR.mtx beside NAME.mtx, as in a bundle that was unpacked."""
    if path is None or var is None or not var.replace("_", "").isalnum():
        return None
    beside = path.with_name(f"{path.stem}_{var}{path.suffix}")
    return beside if beside.is_file() else None
