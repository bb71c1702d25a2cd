"""Results on disk. docs/results.md describes the format.

A result becomes a flat set of members, one for each field, which any of the `containers` can hold.
"""

import json
import os
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from qneig import __version__
from qneig.io.atomic import PathLike, atomic_write, check_writable
from qneig.io.containers import Members, hdf5, matlab, matrix_market, npz
from qneig.io.containers.rows import map_rows
from qneig.io.records import field_types, from_plain, to_plain
from qneig.results import EigenResult, NewtonResult

FORMAT = "qneig result"

# Raised only for a change that an older reader would misread. New members and new fields need no new version.
# Version 2 adds eigenvalues other than the smallest, and version 3 those above a number. A result is written as the
# lowest version that can hold it.
FORMAT_VERSION = 3

KINDS: dict[str, type] = {"eigen": EigenResult, "newton": NewtonResult}

CONTAINERS: dict[str, ModuleType] = {".h5": hdf5, ".hdf5": hdf5, ".npz": npz, ".mat": matlab, ".mtx": matrix_market}

# Rows that go into the checksum at a time, so that it never copies a whole array.
CHECKSUM_ROWS = 1 << 14


@dataclass(frozen=True)
class SavedResult:
    """A result, the name of the problem that it solves, and the label of each row if the matrix had any."""

    result: Any
    problem: str = ""
    labels: Sequence[str] | None = None


def load_result(path: PathLike) -> Any:
    """Read a result that qneig saved.

    Parameters
    ----------
    path : str or path
        An HDF5, NumPy, MATLAB or Matrix Market file from ``qneig ... -o``. Its content decides, not its suffix.

    Returns
    -------
    EigenResult or NewtonResult
        Every field as it was saved, bit for bit. Look at ``converged``: a run that stopped early is saved too.
        ``labels`` names each row, if the matrix file did.

    Raises
    ------
    ValueError
        If the file is damaged, is not a qneig result, or needs a newer qneig.
    OSError
        If it cannot be opened.
    """
    saved = read_result_file(path)
    return replace(saved.result, labels=saved.labels)


def check_result_path(path: PathLike, array_bytes: int = 0) -> None:
    """Raise now what `write_result_file` would raise about `path`, for a result whose largest array has that size."""
    _container_for_writing(path, array_bytes)
    check_writable(path)


def write_result_file(path: PathLike, saved: SavedResult) -> None:
    """Save atomically and durably, in the file type that the suffix names.

    For HDF5 the vectors need not be at hand: it is enough that they give slices of their rows.
    """
    members = to_members(saved)
    container = _container_for_writing(path, max(getattr(value, "nbytes", 0) for value in members.values()))
    with atomic_write(path) as file:
        container.write(file, members)


def read_result_file(path: PathLike, mapped: bool = False) -> SavedResult:
    """Read all that `write_result_file` saved. It raises what `load_result` does.

    With `mapped`, the vectors of an HDF5 file stay on the disk until they are used.
    """
    with open(path, "rb") as file:
        container = _container_for_reading(file)

        def read(names: Collection[str]) -> Members:
            file.seek(0)
            return container.read(file, names) if container else {}

        with reporting_damage(path):
            is_ours = _is_ours(read(["format"]))
        if not is_ours:
            raise ValueError(f"{path} is not a qneig result. `qneig leftmost MATRIX -o result.h5` makes one.")
        with reporting_damage(path):
            version = _integer(read(["format_version"])["format_version"])
        check_version(path, version, FORMAT_VERSION)
        with reporting_damage(path):
            header = read(["contents", "checksum"])
            names = json.loads(str(header["contents"]))
            views = map_rows(path, names) if mapped and container is hdf5 else {}
            members = _verified({**read([name for name in names if name not in views]), **views}, header)
        if members.get("kind") not in KINDS:
            raise ValueError(f"{path} holds a kind of result that needs a newer qneig than {__version__}.")
        with reporting_damage(path):
            return _from_members(members)


def count_converged(path: PathLike) -> int:
    """How many converged eigenvectors the result in a file has."""
    result = read_result_file(path, mapped=True).result
    return len(getattr(result, "eigenvalues", ())) if result.converged else 0


def is_result_file(path: PathLike) -> bool:
    """Whether `path` is a file that says it is a qneig result. A pipe is not opened, and nothing large is read."""
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file, reporting_damage(path):
            container = _container_for_reading(file)
            return container is not None and _is_ours(container.read(file, ["format"]))
    except (OSError, ValueError):
        return False


def to_members(saved: SavedResult) -> Members:
    """Arrays stay arrays, a flag is 0 or 1, and every other field is JSON text."""
    kind = next(name for name, record in KINDS.items() if isinstance(saved.result, record))
    fields = {name: getattr(saved.result, name) for name in field_types(KINDS[kind])}
    members: Members = {"kind": kind, "qneig_version": __version__}
    if saved.labels is not None:
        fields["labels"] = list(saved.labels)
    for name, value in {"problem": saved.problem, **fields}.items():
        if isinstance(value, bool | np.bool_):
            members[name] = int(value)
        elif hasattr(value, "ndim") and not isinstance(value, np.generic):
            members[name] = value
        else:
            members[name] = json.dumps(to_plain(value), allow_nan=False)
    contents = {name: None if isinstance(value, str) else np.shape(value) for name, value in members.items()}
    version = 1 if fields.get("which", "smallest") == "smallest" else 2 if fields["above"] is None else FORMAT_VERSION
    header: Members = {"format": FORMAT, "format_version": version, "contents": json.dumps(contents)}
    return {**header, "checksum": _checksum(members), **members}


def _verified(stored: Members, header: Members) -> Members:
    """The members that the header lists, in their own shapes, once the checksum has confirmed them."""
    members: Members = {}
    for name, shape in json.loads(str(header["contents"])).items():
        members[name] = str(stored[name]) if shape is None else np.reshape(stored[name], shape)
    if _checksum(members) != _integer(header["checksum"]):
        raise ValueError("its checksum does not match")
    return members


def _from_members(members: Members) -> SavedResult:
    plain: dict[str, Any] = {}
    record = KINDS[str(members["kind"])]
    for name in members.keys() & {*field_types(record), "problem", "labels"}:
        value = members[name]
        plain[name] = json.loads(value) if isinstance(value, str) else value if np.ndim(value) else _integer(value)
    labels = from_plain(tuple[str, ...] | None, plain.pop("labels"))
    return SavedResult(from_plain(record, plain), from_plain(str, plain["problem"]), labels)


def _checksum(members: Members) -> int:
    """CRC-32 of the names and values, the same in every container and on every machine."""
    crc = 0
    for name, value in members.items():
        crc = zlib.crc32(name.encode(), crc)
        if isinstance(value, str):
            crc = zlib.crc32(value.encode(), crc)
            continue
        array: Any = value if np.ndim(value) else np.atleast_1d(value)
        for start in range(0, len(array), CHECKSUM_ROWS):
            rows = np.array(
                array[start : start + CHECKSUM_ROWS], "<c16" if np.iscomplexobj(array) else "<f8", order="C"
            )
            numbers = rows.view("<f8")
            # Text loses the sign of a NaN.
            numbers[np.isnan(numbers)] = np.nan
            crc = zlib.crc32(numbers.tobytes(), crc)
    return crc


def _container_for_writing(path: PathLike, array_bytes: int) -> ModuleType:
    suffix = Path(path).suffix.lower()
    if suffix not in CONTAINERS:
        raise ValueError(f"cannot tell what to write to {path}: end its name in .h5, .npz, .mat or .mtx")
    if array_bytes > CONTAINERS[suffix].MAX_ARRAY_BYTES:
        raise ValueError(f"a {suffix} file cannot hold vectors of {array_bytes / 1e9:.1f} GB: use .h5")
    return CONTAINERS[suffix]


def _container_for_reading(file: BinaryIO) -> ModuleType | None:
    head = file.read(64)
    file.seek(0)
    return next((container for container in CONTAINERS.values() if container.recognises(head)), None)


def _is_ours(members: Members) -> bool:
    return isinstance(members.get("format"), str) and members["format"] == FORMAT


def _integer(value: Any) -> int:
    return int(np.asarray(value).item())


def check_version(path: PathLike, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(f"{path} has format version {version}, which needs a newer qneig than {__version__}.")


@contextmanager
def reporting_damage(path: PathLike, advice: str = "Copy it again, or repeat the run") -> Iterator[None]:
    """Turn whatever goes wrong in reading `path` into a ValueError."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # Each container's library has exceptions of its own for a broken file.
        cause = f"{error} is missing" if isinstance(error, KeyError) and len(str(error)) < 30 else error
        raise ValueError(f"{path} is damaged ({cause}). {advice}.") from error
