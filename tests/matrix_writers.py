"""A small matrix, and writers of it in the formats that SciPy cannot write."""

import io
import tarfile
import warnings

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from qneig import read_matrix


def symmetric(n=6, seed=0, dtype=float):
    """Hermitian and positive definite, with values that a short decimal format holds exactly."""
    rng = np.random.default_rng(seed)
    lower = rng.integers(-40, 40, (n, n)) / 8 * (rng.random((n, n)) < 0.4)
    lower[-1, 0] = -1.5
    lower = np.tril(lower, -1) * (1 + 0.5j if dtype is complex else 1)
    return lower + lower.conj().T + np.diag(np.arange(n) + 10.25 * n)


def read(data, **hints):
    """Read bytes or text as a dense array, whatever the notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return read_matrix(io.BytesIO(data.encode() if isinstance(data, str) else data), **hints).toarray()


def entries(matrix, base=1):
    """Row, column and value, by columns."""
    return [(i + base, j + base, matrix[i, j]) for j, i in np.argwhere(matrix.T).tolist()]


def matrix_market(matrix, **options):
    return saved(lambda file: scipy.io.mmwrite(file, sp.coo_matrix(matrix), **options))


def triplets(matrix, separator=" ", base=1):
    return "".join(separator.join(map(str, entry)) + "\n" for entry in entries(matrix, base))


def abaqus(matrix, keys=None):
    keys = keys or [(10 + row // 2, 1 + row % 2) for row in range(len(matrix))]
    return "".join("{},{}, {},{}, {:22.15e}\n".format(*keys[i], *keys[j], v) for i, j, v in entries(matrix, 0))


def dmig(matrix, name="KAAX", form=6, keys=None):
    """As Nastran punches it: large fields, in which a minus sign touches the field before."""
    keys = keys or [(10 + row // 2, 1 + row % 2) for row in range(len(matrix))]
    lines = [f"DMIG    {name:8}{0:8}{form:8}{2:8}{0:8}{'':16}{len(matrix):8}"]
    stored = np.triu(matrix) if form == 6 else matrix
    for j in np.flatnonzero(stored.any(axis=0)):
        lines.append(f"DMIG*   {name:16}{keys[j][0]:16}{keys[j][1]:16}")
        for i in np.flatnonzero(stored[:, j]):
            lines.append(f"*       {keys[i][0]:16}{keys[i][1]:16}" + f"{stored[i, j]:16.9E}".replace("E", "D"))
    return "\n".join(lines) + "\n"


def harwell_boeing(kind, sizes, pointers, indices, values, *, right_hand_side=False):
    """With one-column indices and values that fill their columns, so that the numbers touch."""

    def block(numbers, per_line, spelling):
        words = [format(number, spelling).replace("E", "D") for number in numbers]
        return ["".join(words[at : at + per_line]) for at in range(0, len(words), per_line)]

    blocks = [block(pointers, 5, "3d"), block(indices, 7, "1d"), block(values, 3, "13.6E")]
    blocks.append(block(np.ones(sizes[0] * right_hand_side), 3, "13.6E"))
    header = [
        f"{'A title':72}KEY",
        "".join(f"{count:14}" for count in [sum(map(len, blocks)), *map(len, blocks)]),
        f"{kind:14}" + "".join(f"{size:14}" for size in sizes),
        f"{'(5I3)':16}{'(7I1)':16}{'(1P,3D13.6)':20}(3D13.6)",
        *[f"F{1:27}{0:14}"] * right_hand_side,
    ]
    return "\n".join(header + [line for lines in blocks for line in lines]) + "\n"


def assembled(matrix, kind="RSA", **options):
    stored = sp.csc_array(matrix if kind[1] in "UR" else np.tril(matrix))
    values = {"C": stored.data.astype(complex).view(float), "P": []}.get(kind[0], stored.data)
    return harwell_boeing(
        kind, [*matrix.shape, stored.nnz, 0], stored.indptr + 1, stored.indices + 1, values, **options
    )


def petsc(matrix, integer=">i4", scalar=">f8"):
    rows = sp.csr_array(matrix)
    header = np.concatenate([[1211216, *rows.shape, rows.nnz], np.diff(rows.indptr), rows.indices])
    return header.astype(integer).tobytes() + rows.data.astype(scalar).tobytes()


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def mat5(variables, **options):
    return saved(lambda file: scipy.io.savemat(file, variables, **options))


def mat73(fill):
    """A version 7.3 file, whose HDF5 part `fill` writes."""

    def save(file):
        with h5py.File(file, "w", userblock_size=512) as root:
            fill(root)

    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + saved(save)[128:]


def put_sparse(parent, name, matrix):
    columns, group = sp.csc_array(matrix), parent.create_group(name)
    group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(len(matrix)))
    group["data"] = columns.data.view([("real", float), ("imag", float)] if np.iscomplexobj(matrix) else float)
    group["ir"], group["jc"] = columns.indices.astype("u8"), columns.indptr.astype("u8")
    return group


def bundle(members, mode="w:gz"):
    """A tar archive. A member given as text is a symbolic link to that path."""

    def save(file):
        with tarfile.open(fileobj=file, mode=mode) as archive:
            for name, data in members.items():
                info = tarfile.TarInfo(name)
                if isinstance(data, str):
                    info.type, info.linkname = tarfile.SYMTYPE, data
                    archive.addfile(info)
                else:
                    info.size = len(data)
                    archive.addfile(info, io.BytesIO(data))

    return saved(save)
