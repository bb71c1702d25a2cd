"""Lines of row, column and value. CalculiX's .sti and .mas files are such lines, with labels in a .dof file."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qneig.io.content import Content
from qneig.io.formats import text
from qneig.io.formats.assembly import as_complex, from_entries, sides
from qneig.io.formats.stored import Hints, Stored, quoted

_CALCULIX_SUFFIXES = (".sti", ".mas", ".dam")
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz")


def read(table: NDArray, rows: text.Rows, path: Path | None, hints: Hints) -> Stored:
    """Assemble a square matrix that is just large enough for the entries."""
    indices = text.to_indices(table[:, :2], rows)
    base = hints.index_base if hints.index_base is not None else int(indices.min() != 0)
    if indices.min() < base:
        raise rows.error(int(np.argmax(np.any(indices < base, axis=1))), f"an index is less than {base}")
    indices -= base
    if table.shape[1] == 4:
        values = as_complex(*text.to_real(table[:, 2:], rows).T)
    else:
        values = table[:, 2] if table.shape[1] == 3 else np.ones(len(table))
    size = int(indices.max()) + 1
    try:
        matrix = from_entries(indices[:, 0], indices[:, 1], values, (size, size))
    except ValueError as error:
        raise rows.error(int(np.argmax(indices.max(axis=1))), str(error)) from None

    dof_file = _dof_file(path)
    if dof_file:
        labels = _read_labels(dof_file)
        if len(labels) != size or np.any(indices[np.argmax(indices.min(axis=1))] != size - 1):
            raise ValueError(
                f"{quoted(dof_file.name)} lists {len(labels):,} degrees of freedom, but the last diagonal entry is in "
                f"row {indices.min(axis=1).max() + 1:,}: the file is truncated, or the two are from different runs"
            )
        return Stored(matrix, "CalculiX", labels, symmetry="symmetric")

    notes = []
    if matrix.nnz < len(table):
        notes.append(f"{len(table) - matrix.nnz:,} entries repeat a position, and were summed")
    if unused := size - np.count_nonzero(np.bincount(indices.ravel())):
        notes.append(f"{unused:,} of the {size:,} rows have no entries")
    symmetry = None
    if hints.mirror is None and sum(sides(matrix)) == 1:
        symmetry = "hermitian"
        notes.append(f"only one triangle is stored, so it was mirrored ({hints.flag('mirror', False)} leaves it)")
    return Stored(matrix, "triplets", notes=notes, symmetry=symmetry, index_base=base)


def _dof_file(path: Path | None) -> Path | None:
    if path is None:
        return None
    plain = path.with_suffix("") if path.suffix.lower() in _COMPRESSION_SUFFIXES else path
    if plain.suffix.lower() not in _CALCULIX_SUFFIXES:
        return None
    names = [plain.stem + suffix + packed for suffix in (".dof", ".DOF") for packed in ("", *_COMPRESSION_SUFFIXES)]
    return next((found for name in names if (found := path.with_name(name)).is_file()), None)


def _read_labels(dof_file: Path) -> list[str]:
    """Labels repeat: CalculiX expands a shell's or a beam's node into several, and lists them all under its number."""
    try:
        rows = text.Rows.of(text.decode(Content.of_file(dof_file).read()).split("\n"))
        labels = [line.strip() for line in rows.lines]
        for row, label in enumerate(labels):
            node, _, component = label.partition(".")
            if not (node.isdigit() and component.isdigit()):
                raise rows.error(row, "expected a node and degree of freedom, such as 12.3")
    except ValueError as error:
        raise ValueError(f"{quoted(dof_file.name)}: {error}") from None
    return labels
