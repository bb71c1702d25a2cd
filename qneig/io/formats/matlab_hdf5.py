"""MATLAB's MAT-files of version 7.3, which are HDF5 files. Nothing outside the file is ever opened."""

from collections.abc import Iterator
from typing import BinaryIO, TypeAlias

import h5py
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.formats.assembly import as_complex, from_compressed, from_dense
from qneig.io.formats.matlab import MAX_DEPTH
from qneig.io.formats.stored import Hints, Stored, choose, quoted
from qneig.io.limits import check_memory

# HDF5 stores nothing for parts that were never written. Deflate cannot pack tighter than about 1,030 to 1.
_BEST_COMPRESSION = 2000
_FREE_BYTES = 1 << 24
_NUMERIC_CLASSES = (b"double", b"single", b"logical", b"int", b"uint")

Variable: TypeAlias = h5py.Group | h5py.Dataset


def read(stream: BinaryIO, hints: Hints) -> Stored:
    """Read one variable, or one field of a structure."""
    try:
        with h5py.File(stream, "r") as file:
            variables = dict(_variables(file, (), set()))
            name = choose({name: _shape(variable) for name, variable in variables.items()}, hints)
            return Stored(_matrix(variables[name]), "MATLAB v7.3")
    except (OSError, KeyError, RuntimeError, TypeError, OverflowError) as error:
        raise ValueError(f"the HDF5 file is damaged or truncated: {error}") from None


def _member(group: h5py.Group, name: str) -> Variable:
    # A soft link is refused too, as its path may pass through an external one.
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{quoted(str(name))} is missing, or is a link, and links are never followed")
    member = group[name]
    if isinstance(member, h5py.Dataset) and (member.external or member.is_virtual):
        raise ValueError(f"{quoted(str(name))} keeps its data in another file, which is never opened")
    return member


def _variables(group: h5py.Group, path: tuple[str, ...], seen: set[Variable]) -> Iterator[tuple[str, Variable]]:
    for name in group:
        # "#refs#" and "#subsystem#" hold the insides of cells and objects.
        if str(name).startswith("#"):
            continue
        member, where = _member(group, name), (*path, str(name))
        if isinstance(member, h5py.Dataset):
            kind = np.bytes_(member.attrs.get("MATLAB_class", b"double"))
            if member.ndim == 2 and kind.startswith(_NUMERIC_CLASSES):
                yield ".".join(where), member
        elif "MATLAB_sparse" in member.attrs:
            yield ".".join(where), member
        elif member not in seen and len(where) <= MAX_DEPTH:
            seen.add(member)
            yield from _variables(member, where, seen)


def _shape(variable: Variable) -> tuple[int, int]:
    if isinstance(variable, h5py.Dataset):
        return variable.shape[::-1] if "MATLAB_class" in variable.attrs else variable.shape
    return int(np.asarray(variable.attrs["MATLAB_sparse"]).item()), int(_dataset(variable, "jc").size) - 1


def _dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    member = _member(group, name)
    if not isinstance(member, h5py.Dataset):
        raise ValueError(f"the sparse matrix's part {name!r} is not an array")
    return member


def _values(dataset: h5py.Dataset) -> NDArray:
    needed, stored = dataset.nbytes, min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    if needed > max(_FREE_BYTES, _BEST_COMPRESSION * stored):
        raise ValueError(f"the size {dataset.shape} is not plausible for the {stored:,} bytes that the file stores")
    check_memory(needed, f"an array of shape {dataset.shape}")
    values = np.asarray(dataset[()])
    return as_complex(values["real"], values["imag"]) if values.dtype.names == ("real", "imag") else values


def _matrix(variable: Variable) -> sp.csr_array:
    if isinstance(variable, h5py.Dataset):
        return from_dense(_values(variable).T if "MATLAB_class" in variable.attrs else _values(variable))
    pointers = _values(_dataset(variable, "jc")).ravel()
    # A matrix of zeros is saved with neither indices nor values.
    indices, values = (
        _values(_dataset(variable, name)).ravel() if name in list(variable) else np.empty(0, int)
        for name in ("ir", "data")
    )
    return from_compressed(pointers, indices, values, _shape(variable), by_columns=True)
