"""Results on disk. docs/results.md describes the format.

A result becomes a flat set of members, one for each field, which any of the `containers` can hold. Dataclasses become
plain JSON values and come back by their annotations, so that a new field needs no code here.
"""

import io
import json
import math
import os
import types
import typing
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qneig import __version__
from qneig.io import hdf5
from qneig.io.atomic import PathLike, atomic_write, check_writable
from qneig.io.containers import BY_SUFFIX, HDF5, Container
from qneig.io.hdf5 import Members
from qneig.results import EigenResult, NewtonResult

FORMAT = "qneig result"

# Raised only for a change that an older reader would misread. New members and new fields need no new version.
# Version 2 adds eigenvalues other than the smallest, and version 3 those above a number. A result is written as the
# lowest version that can hold it.
FORMAT_VERSION = 3

KINDS: dict[str, type] = {"eigen": EigenResult, "newton": NewtonResult}

# Rows that go into the checksum at a time, so that it never copies a whole array.
CHECKSUM_ROWS = 1 << 14


class Refusal(ValueError):
    """A file is sound, but is not one that can be read."""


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
    with open(path, "rb") as file, reporting_damage(path):
        if not _is_ours(file):
            raise Refusal(f"{path} is not a qneig result. `qneig leftmost MATRIX -o result.h5` makes one.")
        check_version(path, _read(file, ["format_version"])["format_version"], FORMAT_VERSION)
        header = _read(file, ["contents", "checksum"])
        shapes = json.loads(str(header["contents"]))
        stored = _read(file, list(shapes), mapped)
        members: Members = {
            name: str(stored[name]) if shape is None else np.reshape(stored[name], shape)
            for name, shape in shapes.items()
        }
        if _checksum(members) != _integer(header["checksum"]):
            raise ValueError("its checksum does not match")
        if members.get("kind") not in KINDS:
            raise Refusal(f"{path} holds a kind of result that needs a newer qneig than {__version__}.")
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
            return _is_ours(file)
    except (OSError, ValueError):
        return False


def to_members(saved: SavedResult) -> Members:
    """Arrays stay arrays, a flag is 0 or 1, and every other field is JSON text."""
    kind = next(name for name, record in KINDS.items() if isinstance(saved.result, record))
    values = {name: getattr(saved.result, name) for name in _field_types(KINDS[kind])}
    members: Members = {"kind": kind, "qneig_version": __version__}
    if saved.labels is not None:
        values["labels"] = list(saved.labels)
    for name, value in {"problem": saved.problem, **values}.items():
        if isinstance(value, bool | np.bool_):
            members[name] = int(value)
        elif hasattr(value, "ndim") and not isinstance(value, np.generic):
            members[name] = value
        else:
            members[name] = json.dumps(to_plain(value), allow_nan=False)
    contents = {name: None if isinstance(value, str) else np.shape(value) for name, value in members.items()}
    version = 1 if values.get("which", "smallest") == "smallest" else 2 if values["above"] is None else FORMAT_VERSION
    header: Members = {"format": FORMAT, "format_version": version, "contents": json.dumps(contents)}
    return {**header, "checksum": _checksum(members), **members}


def _from_members(members: Members) -> SavedResult:
    plain: dict[str, Any] = {}
    record = KINDS[str(members["kind"])]
    for name in members.keys() & {*_field_types(record), "problem", "labels"}:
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
        dtype = "<c16" if np.iscomplexobj(array) else "<f8"
        for start in range(0, len(array), CHECKSUM_ROWS):
            numbers = np.array(array[start : start + CHECKSUM_ROWS], dtype, order="C").view("<f8")
            # Text loses the sign of a NaN.
            numbers[np.isnan(numbers)] = np.nan
            crc = zlib.crc32(numbers.tobytes(), crc)
    return crc


def _container_for_writing(path: PathLike, array_bytes: int) -> Container:
    suffix = Path(path).suffix.lower()
    if suffix not in BY_SUFFIX:
        raise ValueError(f"cannot tell what to write to {path}: end its name in .h5, .npz, .mat or .mtx")
    if array_bytes > BY_SUFFIX[suffix].max_array_bytes:
        raise ValueError(f"a {suffix} file cannot hold vectors of {array_bytes / 1e9:.1f} GB: use .h5")
    return BY_SUFFIX[suffix]


def _read(file: BinaryIO, names: list[str], mapped: bool = False) -> Members:
    """The named members, from whichever container the file is. There are none if it is no container."""
    file.seek(0)
    head = file.read(64)
    file.seek(0)
    container = next((each for each in BY_SUFFIX.values() if head.startswith(each.magic)), None)
    return hdf5.read(file, names, mapped) if container is HDF5 else container.read(file, names) if container else {}


def _is_ours(file: BinaryIO) -> bool:
    return isinstance(name := _read(file, ["format"]).get("format"), str) and name == FORMAT


def _integer(value: Any) -> int:
    return int(np.asarray(value).item())


def check_version(path: PathLike, version: Any, newest: int) -> None:
    if (version := _integer(version)) > newest:
        raise Refusal(f"{path} has format version {version}, which needs a newer qneig than {__version__}.")


@contextmanager
def reporting_damage(path: PathLike, advice: str = "Copy it again, or repeat the run") -> Iterator[None]:
    """Turn whatever goes wrong in reading `path` into a ValueError."""
    try:
        yield
    except (MemoryError, ImportError, io.UnsupportedOperation, Refusal):
        raise
    except Exception as error:  # Each container's library has exceptions of its own for a broken file.
        cause = f"{error} is missing" if isinstance(error, KeyError) and len(str(error)) < 30 else error
        raise ValueError(f"{path} is damaged ({cause}). {advice}.") from error


def to_plain(value: Any, non_finite: Callable[[float], Any] = str) -> Any:
    """`value` as dicts, lists and scalars that strict JSON can hold.

    JSON has no infinity and no NaN, so `non_finite` gives what stands for one. By default that is its name.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else non_finite(value)
    if isinstance(value, list | tuple):
        return [to_plain(item, non_finite) for item in value]
    if isinstance(value, dict):
        return {name: to_plain(item, non_finite) for name, item in value.items()}
    if is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name), non_finite) for field in fields(value)}
    return value


def from_plain(annotation: Any, value: Any) -> Any:
    """Undo `to_plain` for a value of the type `annotation`, or raise `TypeError`.

    A dataclass ignores names that it does not know, and uses its defaults for those that are absent.
    """
    if annotation is float and (type(value) in (float, int) or value in ("inf", "-inf", "nan")):
        return float(value)
    if annotation is bool and value in (0, 1):
        return bool(value)
    if annotation is np.ndarray and isinstance(value, list):
        return np.array(value, float)
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        for choice in arguments:
            try:
                return from_plain(choice, value)
            except TypeError:
                continue
    elif origin is tuple:
        if isinstance(value, list):
            items = arguments[:1] * len(value) if arguments[-1] is ... else arguments
            return tuple(from_plain(*pair) for pair in zip(items, value, strict=True))
    elif hasattr(annotation, "__dataclass_fields__"):
        if isinstance(value, dict):
            known = _field_types(annotation)
            return annotation(**{name: from_plain(known[name], item) for name, item in value.items() if name in known})
    elif annotation is Any or isinstance(value, origin or annotation):
        return value
    raise TypeError(f"found {type(value).__name__} in place of {getattr(annotation, '__name__', annotation)}")


@cache
def _field_types(record: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(record)
    return {field.name: hints[field.name] for field in fields(record)}
