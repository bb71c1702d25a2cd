"""Read a matrix from a file, whose format is told from its content."""

import os
import warnings
import zipfile
from dataclasses import replace
from typing import IO

import scipy.sparse as sp

from qneig.io import bundles, hdf5
from qneig.io.content import Content
from qneig.io.formats import harwell_boeing, matlab, matrix_market, nastran, numpy_files, output4, petsc, tables, text
from qneig.io.formats.assembly import completed, sides
from qneig.io.formats.graphs import as_laplacian
from qneig.io.formats.stored import RANDOM_WALK, Hints, Stored, refuse_name
from qneig.io.formats.unread import refuse_known, refuse_known_text

# HDF5 data may follow a block of the writer's own, such as MATLAB's header. Its size is a power of two from 512 up.
_HDF5_OFFSETS = (0, *(512 << doublings for doublings in range(7)))
# A longer text was written by a program, and programs end their last line.
_LARGEST_TYPED_FILE = 50_000


def read_matrix(
    file: str | os.PathLike[str] | IO[bytes],
    *,
    var: str | None = None,
    laplacian: bool | str = False,
    layout: str | None = None,
    index_base: int | None = None,
    mirror: bool | None = None,
    skip_lines: int | None = None,
    decimal: str | None = None,
    sum_edges: bool = False,
    weights: str | int | None = None,
) -> sp.csr_array:
    """Read a matrix from a file, whatever its name.

    The formats are Matrix Market, Harwell-Boeing and Rutherford-Boeing, MATLAB, .npz and .npy, PETSc, Abaqus,
    CalculiX, Nastran DMIG and OUTPUT4, METIS graphs, and triplets, edge lists or dense rows as text. Any may be
    compressed or in an archive. `read_model` also gives the labels of the rows, and a mass matrix aligned with them.
    The options after `laplacian` are needed only where an error asks for them.

    Parameters
    ----------
    file : path or binary stream
    var : str, optional
        The matrix to read from a file that holds several.
    laplacian : bool or "normalized"
        Take the file as an undirected graph with the weights W and the degrees D, and return its Laplacian D − W, or
        normalised I − D^(−1/2) W D^(−1/2).
    layout : {"triplets", "edges", "dense", "abaqus"}, optional
        What the rows of a text table are.
    index_base : {0, 1}, optional
        The index of the first row, in triplets or Matrix Market.
    mirror : bool, optional
        Whether to fill in a symmetric matrix from one triangle. By default that is done where the file says so, and
        for triplets that all lie in one triangle.
    skip_lines : int, optional
        The number of lines above a text table.
    decimal : {"point", "comma"}, optional
        The decimal mark. The other one then groups thousands.
    sum_edges : bool
        Add up the weights of an edge that is listed several times, which otherwise counts once.
    weights : str or int, optional
        The column of an edge list that holds the weights: its title, its place counted from 1, or the name of a
        NetworkX attribute. "none" gives every edge the weight 1. By default identifiers and times are passed over.

    Returns
    -------
    scipy.sparse.csr_array
        The whole matrix, in float64 or complex128. It need not be square or symmetric.

    Raises
    ------
    ValueError
        If the file is damaged, too large, or can be read in two ways. The message names the cause and the line.
    OSError
        If the file cannot be opened.

    Warns
    -----
    UserWarning
        For anything that had to be assumed.
    """
    hints = Hints(var, laplacian, layout, index_base, mirror, skip_lines, decimal, sum_edges, weights)
    if laplacian == RANDOM_WALK:
        raise ValueError("the random-walk Laplacian is solved as two matrices, L u = λ D u: `read_model` returns both")
    stored = MatrixFile(file).read(hints)
    for note in stored.notes:
        warnings.warn(note, stacklevel=2)
    return stored.matrix


class MatrixFile:
    """A file or stream that is unpacked once, and from which several matrices can be read.

    Errors and notes start with its name.
    """

    def __init__(self, file: str | os.PathLike[str] | IO[bytes], name: str | None = None) -> None:
        self._file = file
        self._content: Content | None = None
        name = name or (os.fspath(file) if isinstance(file, str | os.PathLike) else "the stream")
        self.name = name if name.isprintable() else repr(name)

    def read(self, hints: Hints) -> Stored:
        try:
            self._content = self._content or Content.of(self._file)
            stored = _mirrored(_read(self._content, hints), hints)
            if hints.weights is not None and stored.format not in ("edge list", "triplets"):
                hint = hints.flag("weights", hints.weights)
                raise ValueError(f"{hint} applies to a list of edges, and the format of this file is {stored.format}")
            if hints.laplacian:
                stored = as_laplacian(stored, hints)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None
        except MemoryError:
            raise ValueError(f"{self.name}: there is not enough free memory to read the matrix") from None
        return replace(stored, notes=[f"{self.name}: {note}" for note in stored.notes])


def _mirrored(stored: Stored, hints: Hints) -> Stored:
    """Fill in the triangle that the file left out."""
    symmetry = stored.symmetry or ("hermitian" if hints.mirror else None)
    if symmetry is None or hints.mirror is False:
        return stored
    notes = stored.notes
    if stored.symmetry and all(sides(stored.matrix)):
        notes = [*notes, "the file has entries in both triangles; one that is in both counts once"]
    try:
        return replace(stored, matrix=completed(stored.matrix, symmetry, stored.labels), notes=notes, symmetry=None)
    except ValueError as error:
        raise ValueError(f"{error} ({hints.flag('mirror', False)} reads the entries as they are)") from None


def _read(content: Content, hints: Hints, *, in_archive: bool = False) -> Stored:
    head = content.head
    if bundles.is_archive(head):
        with bundles.opened(content) as archive:
            if isinstance(archive, zipfile.ZipFile) and bundles.is_npz(archive):
                return numpy_files.read_npz(archive, hints)
            if in_archive:
                raise ValueError("the archive holds another archive; unpack it first")
            member, hints = bundles.member(archive, content.packed, hints)
        return _read(member, hints, in_archive=True)
    if any(head.startswith(hdf5.MAGIC, offset) for offset in _HDF5_OFFSETS):
        from qneig.io.formats import matlab_hdf5

        with content.open() as stream:
            return matlab_hdf5.read(stream, hints)
    if head[matlab.HEADER_BYTES - 4 : matlab.HEADER_BYTES] in matlab.BYTE_ORDERS:
        return matlab.read(content.read(), hints)
    if head.startswith(petsc.MAGIC):
        return petsc.read_binary(content.read(), hints)
    if head.startswith(numpy_files.MAGIC):
        refuse_name(hints)
        with content.open() as stream:
            return numpy_files.read_npy(stream, content.size)
    if word := output4.binary_word(head):
        return output4.read_binary(content.read(), word, hints)
    refuse_known(head)
    stored = _read_text(content, hints)
    if content.size > _LARGEST_TYPED_FILE and content.view()[-1:] in b"0123456789.":
        return replace(stored, notes=[*stored.notes, "the last line has no line break; is the file truncated?"])
    return stored


def _read_text(content: Content, hints: Hints) -> Stored:
    head = text.decode(content.head)
    if not content.size:
        raise ValueError("the file is empty")
    refuse_known_text(head, content.path)
    if matrix_market.BANNER.search(head):
        if companion := bundles.companion(content.path, hints.var):
            return _read(Content.of(companion), replace(hints, var=None))
        refuse_name(hints)
        return matrix_market.read(content, hints)
    source = text.decode(content.read())
    if harwell_boeing.HEADER.search(head) and (header := harwell_boeing.HEADER.search(source)):
        refuse_name(hints)
        return harwell_boeing.read(source, header)
    if output4.is_text(head):
        return output4.read_text(source, hints)
    if hints.layout is None and hints.skip_lines is None and petsc.TEXT_START.search(head):
        return petsc.read_text(source, hints)
    if nastran.CARD.search(source):
        return nastran.read(source, hints)
    refuse_name(hints)
    return tables.read(source, content.path, hints)
