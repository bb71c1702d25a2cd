"""What PETSc's MatView prints."""

import io

import numpy as np
import pytest
from matrix_writers import entries, read, symmetric

from qneig import read_matrix

A, H = symmetric(), symmetric(dtype=complex)


def spelled(z, gap=" "):
    return f"{z.real:g} {'-+'[int(z.imag > 0)]} {abs(z.imag):g}{gap}i" if z.imag else f"{z.real:g}"


def viewed(matrix, kind="seqaij"):
    lines = ["Mat Object: stiffness 2 MPI processes", f"  type: {kind}"]
    for i, row in enumerate(matrix):
        if "dense" in kind:
            lines.append("".join(f"{spelled(z, '')} " for z in row))
        else:
            lines.append(f"row {i}:" + "".join(f" ({j}, {spelled(z)}) " for j, z in enumerate(row) if z))
    return "\n".join(lines) + "\n"


def for_matlab(matrix):
    parts = "{0.real:.16e} {0.imag:.16e}" if np.iscomplexobj(matrix) else "{0:.16e}"
    table = [f"{i} {j}  {parts.format(z)}" for i, j, z in entries(matrix)]
    header = ["%Mat Object: 1 MPI process", "%  type: seqaij", "% Size = 6 6 ", f"% Nonzeros = {len(table)} "]
    return "\n".join([*header, f"zzz = zeros({len(table)},3);", "zzz = [", *table, "];", " K = spconvert(zzz);\n"])


@pytest.mark.parametrize("matrix", [A, H, A * [1, 1, 1, 1, 1, 0] * np.c_[[1, 0, 1, 1, 1, 0]]])
def test_every_form(matrix):
    bare = viewed(matrix).split("\n", 2)[2]
    for source in (viewed(matrix), bare, viewed(matrix, "seqdense"), for_matlab(matrix)):
        np.testing.assert_array_equal(read(source), matrix)


def test_the_triangle_of_sbaij():
    np.testing.assert_array_equal(read(viewed(np.triu(A), "seqsbaij")), A)
    with pytest.raises(ValueError, match="mirror=True"):
        read(viewed(np.triu(H), "seqsbaij"))
    np.testing.assert_array_equal(read(viewed(np.triu(H), "seqsbaij"), mirror=True), H)


def test_several_objects_in_a_log():
    source = "Assembling\n" + viewed(A) + "Vec Object: 1 MPI process\n  type: seq\n1.\n" + viewed(2 * A) + "Done\n"
    with pytest.raises(ValueError, match=r"several matrices: '1' .6 × 6., '2'"):
        read(source)
    with pytest.warns(UserWarning, match="six digits"):
        np.testing.assert_array_equal(read_matrix(io.BytesIO(source.encode()), var="2").toarray(), 2 * A)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (viewed(A)[:-4], "line 8: expected entries"),
        (viewed(A[:5]), "truncated, or the matrix not square"),
        (viewed(A).replace("row 2", "row 3"), "line 5: expected row 2"),
        (viewed(A).replace(")  (", ")\n (", 1), "line 4: these entries belong to no row"),
        (for_matlab(A).partition("];")[0], "truncated"),
        (for_matlab(A).replace("Nonzeros = ", "Nonzeros = 1"), "entries that its header declares"),
        ("Mat Object: 1 MPI process\n  type: seqaij\n  rows=6, cols=6\n", "not its entries"),
    ],
)
def test_faults_are_named(source, message):
    with pytest.raises(ValueError, match=message):
        read(source)
