"""Checkpoints on disk. docs/long-runs.md describes the format.

A checkpoint is an HDF5 result file of the best pairs so far, with one more group that holds what a resume needs.
"""

from __future__ import annotations

import json
import os
import stat
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from qneig.checkpoint import schema
from qneig.checkpoint.fingerprints import Fingerprint, dense_digest
from qneig.io import hdf5, result_files
from qneig.io.atomic import PathLike, atomic_write, check_writable
from qneig.io.result_files import SavedResult, check_version, is_result_file, read_result_file, to_members, to_plain
from qneig.results import EigenResult

GROUP = "checkpoint"

_reporting_damage = partial(result_files.reporting_damage, advice="Restore it from a copy, or remove it to start anew")


@dataclass(frozen=True, eq=False)
class Provenance:
    """What the command line knows of a problem, beyond its matrices.

    `kept` marks the rows that the solver was given, if any were left out. `command` is plain data for ``qneig resume``.
    """

    problem: str = ""
    labels: Sequence[str] | None = None
    kept: np.ndarray | None = None
    command: dict[str, Any] | None = None

    def present(self, result: EigenResult) -> SavedResult:
        """The solver's result as it is shown and saved: with zeros in the rows that were left out."""
        if self.kept is not None:
            vectors = np.zeros((len(self.kept), result.eigenvectors.shape[1]), result.eigenvectors.dtype)
            vectors[self.kept] = result.eigenvectors[:]
            result = replace(result, eigenvectors=vectors)
        return SavedResult(result, self.problem, self.labels)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Every array has the rows that the solver was given, in the caller's order."""

    result: EigenResult
    provenance: Provenance
    options: dict[str, Any]
    fingerprints: dict[str, Fingerprint]  # of "A", and of "M" and "constraints" if the problem has them
    units: dict[str, Any]  # the units of `basis`, `window`, `work` and `solver`
    basis: np.ndarray
    window: np.ndarray
    work: np.ndarray
    solver: dict[str, Any]

    @property
    def arrays(self) -> list[np.ndarray]:
        """All that has a row for each unknown."""
        probes = (fingerprint.probe for fingerprint in self.fingerprints.values())
        return [self.result.eigenvectors, self.basis, self.window, self.work, *probes]

    def with_arrays(self, arrays: Iterable[Any]) -> Checkpoint:
        vectors, basis, window, work, *probes = arrays
        prints = {name: replace(f, probe=probe) for (name, f), probe in zip(self.fingerprints.items(), probes)}
        result = replace(self.result, eigenvectors=vectors)
        return replace(self, result=result, basis=basis, window=window, work=work, fingerprints=prints)


class Header(NamedTuple):
    """What can be said of a checkpoint without reading its vectors."""

    written: str
    options: dict[str, Any]
    command: dict[str, Any] | None


def check_checkpoint_path(path: PathLike) -> None:
    """Raise ValueError if no checkpoint could be written to `path`."""
    try:
        check_writable(path)
    except OSError as error:
        raise ValueError(f"cannot write the checkpoint {path}: {error.strerror}. Choose another path.") from error


def write_checkpoint(path: PathLike, checkpoint: Checkpoint) -> None:
    """Save atomically and durably."""
    provenance, fingerprints = checkpoint.provenance, checkpoint.fingerprints
    arrays = {"basis": checkpoint.basis, "window": checkpoint.window}
    if checkpoint.work.shape[1]:
        arrays["work"] = checkpoint.work
    arrays |= {f"probe_{name}": fingerprint.probe for name, fingerprint in fingerprints.items()}
    if provenance.kept is not None:
        arrays["kept"] = provenance.kept.astype(np.uint8)[:, None]
    state = {
        "written": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "options": checkpoint.options,
        "command": provenance.command,
        "fingerprints": {name: None if f.digest is None else f"{f.digest:016x}" for name, f in fingerprints.items()},
        "frame": checkpoint.units,
        "solver": checkpoint.solver,
        "arrays": {name: _description(array) for name, array in arrays.items()},
    }
    text = json.dumps(to_plain(state), allow_nan=False)
    own: Any = {"format_version": _version(checkpoint), "checksum": zlib.crc32(text.encode()), "state": text, **arrays}
    members = to_members(provenance.present(checkpoint.result))
    with atomic_write(path) as file:
        hdf5.write_members(file, members | {f"{GROUP}/{name}": value for name, value in own.items()})


def _version(checkpoint: Checkpoint) -> int:
    """The lowest version of the format that can hold it."""
    if "end" in checkpoint.solver or checkpoint.options["above"] is not None:
        return schema.FROM_END_SINCE
    if "products" in checkpoint.solver or checkpoint.options["atol"]:
        return schema.COSTLY_SINCE
    plain = checkpoint.result.which == "smallest" and "slices" not in checkpoint.solver
    return schema.COMPLEX_SINCE if checkpoint.units["is_complex"] else 1 if plain else schema.REQUESTS_SINCE


def read_checkpoint(path: PathLike, mapped: bool = False) -> Checkpoint:
    """Read and verify all of a checkpoint. ValueError says that it is damaged, is too new, or is not one.

    With `mapped`, its arrays stay on the disk until they are used.
    """
    with _opened(path) as (file, state):
        arrays: dict[str, Any] = hdf5.read(file, state["arrays"], mapped, GROUP)
        for name, description in state["arrays"].items():
            if name not in arrays or _description(arrays[name]) != description:
                raise ValueError(f"{name} does not match its checksum")
    saved = read_result_file(path, mapped)
    with _reporting_damage(path):
        kept = arrays["kept"][:, 0] != 0 if "kept" in arrays else None
        fingerprints = {
            name: Fingerprint(arrays[f"probe_{name}"], None if digest is None else int(digest, 16))
            for name, digest in state["fingerprints"].items()
        }
        return Checkpoint(
            saved.result if kept is None else replace(saved.result, eigenvectors=saved.result.eigenvectors[kept]),
            Provenance(saved.problem, saved.labels, kept, state["command"]),
            state["options"],
            fingerprints,
            state["frame"],
            arrays["basis"],
            arrays["window"],
            arrays["work"] if "work" in arrays else np.empty((len(arrays["basis"]), 0)),
            state["solver"],
        )


def read_header(path: PathLike) -> Header:
    """It raises what `read_checkpoint` does, but for damage to the vectors."""
    with _opened(path) as (_, state):
        return Header(state["written"], state["options"], state["command"])


def is_checkpoint(path: PathLike) -> bool:
    """Whether `path` is a result file with a checkpoint's group."""
    if not (is_result_file(path) and _is_hdf5(path)):
        return False
    import h5py

    with open(path, "rb") as file, _reporting_damage(path), h5py.File(file, "r") as root:
        return isinstance(root.get(GROUP, getlink=True), h5py.HardLink)


def _is_hdf5(path: PathLike) -> bool:
    with open(path, "rb") as file:
        return file.read(len(hdf5.MAGIC)) == hdf5.MAGIC


@contextmanager
def _opened(path: PathLike) -> Iterator[tuple[BinaryIO, dict[str, Any]]]:
    """The open file, and its verified state. An error in the block is reported as damage."""
    if not is_checkpoint(path):
        if is_result_file(path):
            raise ValueError(f"{path} is a result, not a checkpoint. To start from its pairs, give it as x0.")
        if stat.S_ISREG(os.stat(path).st_mode) and _is_hdf5(path):
            with open(path, "rb") as file, _reporting_damage(path):
                hdf5.read(file, ["format"])  # It may be a checkpoint that is too damaged to say so.
        raise ValueError(f"{path} is not a qneig checkpoint, and was left as it is. Name another file.")
    with open(path, "rb") as file, _reporting_damage(path):
        version = int(hdf5.read(file, ["format_version"], group=GROUP)["format_version"])
        check_version(path, version, schema.FORMAT_VERSION)
        header = hdf5.read(file, ["state", "checksum"], group=GROUP)
        if zlib.crc32(str(header["state"]).encode()) != header["checksum"]:
            raise ValueError("state does not match its checksum")
        state = json.loads(str(header["state"]))
        state["options"] = _with_infinities(schema.LATER_OPTIONS | state["options"])
        state["solver"] = _with_infinities(schema.migrated(version, state))
        yield file, state


def _description(array: np.ndarray) -> dict[str, Any]:
    return {"shape": list(array.shape), "digest": f"{dense_digest(array):016x}"}


def _with_infinities(value: Any) -> Any:
    """Undo what `to_plain` does to numbers that are not finite."""
    if isinstance(value, dict):
        return {name: _with_infinities(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_with_infinities(item) for item in value]
    return float(value) if value in ("inf", "-inf", "nan") else value
