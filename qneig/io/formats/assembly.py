"""From a file's arrays to a checked CSR matrix.

SciPy's compiled routines trust their indices, so nothing from a file reaches them before it is checked here.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qneig.io.limits import check_size

# Two stored copies of one entry may differ by what single precision or a short format loses.
_MIRROR_TOLERANCE = 1e-6


def as_double(values: NDArray) -> NDArray:
    """Convert numbers of any type to native float64 or complex128."""
    if values.dtype.kind not in "biufc":
        raise ValueError(f"the entries are not numbers, but of type {values.dtype}")
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)


def as_complex(real: NDArray, imaginary: NDArray) -> NDArray:
    if real.shape != imaginary.shape:
        raise ValueError(f"there are {real.size:,} real parts but {imaginary.size:,} imaginary parts")
    values = real.astype(np.complex128)
    values.imag = imaginary
    return values


def from_dense(array: NDArray) -> sp.csr_array:
    """Keep the nonzero entries of a two-dimensional array. A vector becomes one column."""
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2:
        raise ValueError(f"the array has shape {array.shape}, and a matrix has two dimensions")
    check_size((array.shape[0], array.shape[1]), array.size)
    return sp.csr_array(as_double(array))


def from_entries(rows: NDArray, columns: NDArray, values: NDArray, shape: tuple[int, int]) -> sp.csr_array:
    """Assemble entries that count from 0. Those at one position are summed."""
    if not (values.ndim == 1 and rows.shape == columns.shape == values.shape):
        raise ValueError(f"there are {rows.size:,} rows, {columns.size:,} columns and {values.size:,} values")
    check_size(shape, values.size)
    positions = (_indices(rows, shape[0]), _indices(columns, shape[1]))
    matrix = sp.csr_array((as_double(values), positions), shape=shape)
    check_size(shape, matrix.nnz)  # One entry, however often it is repeated, does not make a size plausible.
    return matrix


def from_labelled_entries(keys: NDArray, values: NDArray) -> tuple[sp.csr_array, list[str]]:
    """Assemble entries whose `keys` are row node, row component, column node and column component.

    Returns the matrix, ordered by node and then component, and its labels, such as "12.3".
    """
    nodes, node_places = np.unique(keys[:, ::2].ravel(), return_inverse=True)
    components, component_places = np.unique(keys[:, 1::2].ravel(), return_inverse=True)
    codes, places = np.unique(node_places * components.size + component_places, return_inverse=True)
    pairs = zip(nodes[codes // components.size].tolist(), components[codes % components.size].tolist())
    labels = [f"{node}.{component}" for node, component in pairs]
    return from_entries(places[::2], places[1::2], values, (codes.size, codes.size)), labels


def from_compressed(
    pointers: NDArray, indices: NDArray, values: NDArray, shape: tuple[int, int], *, by_columns: bool
) -> sp.csr_array:
    """Assemble compressed rows or columns that count from 0."""
    major, minor = shape[::-1] if by_columns else shape
    if indices.ndim != 1 or values.ndim != 1:
        raise ValueError("the indices and values of a sparse matrix must have one dimension")
    check_size(shape, values.size)
    count = check_pointers(pointers, major, min(indices.size, values.size))
    pointers = pointers.astype(np.int32 if count < 2**31 else np.int64)
    arrays = (as_double(values[:count]), _indices(indices[:count], minor), pointers)
    matrix = sp.csc_array(arrays, shape=shape).tocsr() if by_columns else sp.csr_array(arrays, shape=shape, copy=True)
    matrix.sum_duplicates()
    return matrix


def check_pointers(pointers: NDArray, lines: int, stored: int) -> int:
    """Check the starts of `lines` compressed rows or columns, and return the number of entries that they span."""
    if pointers.dtype.kind not in "iu" or pointers.shape != (lines + 1,):
        raise ValueError(f"the size calls for {lines + 1:,} whole-number pointers, and there are {pointers.size:,}")
    if pointers[0] != 0 or np.any(pointers[1:] < pointers[:-1]):
        raise ValueError("the pointers to the rows or columns do not rise from the first entry")
    if pointers[-1] > stored:
        raise ValueError(f"the pointers span {pointers[-1]:,} entries, but only {stored:,} are stored")
    return int(pointers[-1])


def _indices(indices: NDArray, size: int) -> NDArray:
    if indices.size and indices.dtype.kind not in "iu":
        raise ValueError(f"the indices are not whole numbers, but of type {indices.dtype}")
    if indices.size and (indices.min() < 0 or indices.max() >= size):
        entry = np.flatnonzero((indices < 0) | (indices >= size))[0]
        raise ValueError(f"entry {entry + 1:,} lies outside the matrix, which has {size:,} rows or columns")
    return indices.astype(np.int32, copy=False)


def sides(matrix: sp.csr_array) -> tuple[bool, bool]:
    """Tell whether a matrix with sorted rows stores anything below, and anything above, its diagonal."""
    rows, first, last = _row_ends(matrix)
    return bool(np.any(matrix.indices[first] < rows)), bool(np.any(matrix.indices[last] > rows))


def _row_ends(matrix: sp.csr_array) -> tuple[NDArray, NDArray, NDArray]:
    """Return the rows that hold entries, and where the first and the last entry of each are stored."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return rows, matrix.indptr[rows], matrix.indptr[rows + 1] - 1


def completed(part: sp.csr_array, symmetry: str = "symmetric", labels: list[str] | None = None) -> sp.csr_array:
    """Fill in a "symmetric", "hermitian" or "skew-symmetric" matrix from the entries that are stored.

    These may lie on either side of the diagonal. One that is stored on both sides counts once, and must agree.
    """
    if symmetry == "hermitian" and part.dtype.kind != "c":
        symmetry = "symmetric"
    if part.shape[0] != part.shape[1]:
        raise ValueError(f"a {symmetry} matrix must be square, and this one is {part.shape[0]:,} × {part.shape[1]:,}")
    image = part.T.tocsr()
    if symmetry == "hermitian":
        np.conjugate(image.data, out=image.data)
    elif symmetry == "skew-symmetric":
        np.negative(image.data, out=image.data)

    below, above = sides(image)
    if below and above:
        return _merged(part, image, symmetry, labels)
    # In a triangle the diagonal is at one end of each row, so it is dropped without a pass over the entries.
    rows, first, last = _row_ends(image)
    ends = last if below else first
    image.data[ends[image.indices[ends] == rows]] = 0
    return part + image


def _merged(part: sp.csr_array, image: sp.csr_array, symmetry: str, labels: list[str] | None) -> sp.csr_array:
    mirrored = image.tocoo()
    rows, columns, values = mirrored.row, mirrored.col, mirrored.data
    own = np.asarray(part[rows, columns]).ravel()
    root_diagonal = np.sqrt(np.abs(part.diagonal()))
    with np.errstate(invalid="ignore", over="ignore"):
        noise = np.minimum(root_diagonal[rows], root_diagonal[columns]) ** 2 * np.finfo(float).eps * 100
        differ = np.abs(own - values) > _MIRROR_TOLERANCE * np.abs(values) + noise
    clashes = np.flatnonzero(differ & (own != 0) & (values != 0) & (rows != columns))
    if clashes.size:
        i, j = rows[clashes[0]], columns[clashes[0]]
        row, column = (labels[i], labels[j]) if labels else (i + 1, j + 1)
        raise ValueError(
            f"the matrix should be {symmetry}, but entry ({row}, {column}) is {part[i, j]:.10g} "
            f"and entry ({column}, {row}) is {part[j, i]:.10g}"
        )
    # The lower triangle's copy serves both sides, so that the result is symmetric to the last bit.
    taken = (values != 0) & (rows != columns) & ((own == 0) | (rows < columns))
    change = (rows[taken], columns[taken])
    kept = part - sp.csr_array((own[taken], change), shape=part.shape)
    return kept + sp.csr_array((values[taken], change), shape=part.shape)
