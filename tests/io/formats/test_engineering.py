"""Harwell-Boeing, and the exports of finite element programs."""

import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from matrix_writers import abaqus, assembled, dmig, harwell_boeing, read, symmetric, triplets

from qneig.io.formats.stored import Hints
from qneig.io.matrices import MatrixFile
from qneig.io.models import read_pencil

A, H = symmetric(), symmetric(dtype=complex)
LABELS = ["10.1", "10.2", "11.1", "11.2", "12.1", "12.2"]


def opened(source):
    return MatrixFile(io.BytesIO(source.encode()))


def pencil(stiffness, mass, **hints):
    return read_pencil(opened(stiffness), Hints(**hints), opened(mass))


@pytest.mark.parametrize("right_hand_side", [False, True])
@pytest.mark.parametrize(
    ("kind", "matrix"),
    [
        ("RSA", A),
        ("RUA", np.triu(A)),
        ("RRA", A[:4]),
        ("RZA", np.tril(A, -1) - np.triu(A, 1)),
        ("CHA", H),
        ("CSA", A * (1 + 2j)),
        ("PSA", (A != 0) * 1.0),
    ],
)
def test_harwell_boeing(kind, matrix, right_hand_side):
    np.testing.assert_array_equal(read(assembled(matrix, kind, right_hand_side=right_hand_side)), matrix)


def test_harwell_boeing_from_scipy(tmp_path):
    scipy.io.hb_write(tmp_path / "A.rua", sp.csc_matrix(A / 7))
    np.testing.assert_allclose(read((tmp_path / "A.rua").read_bytes()), A / 7, rtol=1e-15)


def test_elements_are_assembled():
    source = harwell_boeing("RSE", [3, 2, 4, 6], [1, 3, 5], [1, 2, 3, 2], [1, -1, 2, 3, -4, 5])
    assert read(source).tolist() == [[1, -1, 0], [-1, 7, -4], [0, -4, 3]]


def test_fortran_scale_factor_and_exponents():
    header = "title\n4 1 1 1\nrua 2 2 2 0\n(3I2) (2I2) {}\n 1 2 3\n 1 2\n"
    assert read(header.format("(2P,2F6.1)") + " 150.0 250.0\n").diagonal().tolist() == [1.5, 2.5]
    assert read(header.format("(1P2E9.2)") + " 1.50-100 2.50E 01\n").diagonal().tolist() == [1.5e-100, 25]


def diagonal_in_fortran(layout, line):
    return opened(f"title\n3 1 1 1\nrua 2 2 2 0\n(3I2) (2I2) {layout}\n 1 2 3\n 1 2\n{line}\n").read(Hints())


@pytest.mark.parametrize(
    ("layout", "line", "values"),
    [
        ("(1P,2F8.1)", "  2.0E+0    30.0", [2, 3]),
        ("(1P,2E8.1)", "    20.0  3.0D+0", [2, 3]),
        ("(-2P2G8.1)", "    0.02 3.0+100", [2, 3e100]),
        ("(2(1P,D8.1))", "     200    -3.0", [2, -0.3]),
        ("(2F8.2)", "     200    -1.5", [2, -1.5]),
        ("(2F4.2)", "1234-100", [12.34, -1]),
        ("(2P,2E8.3)", "  2000E1 3000E 0", [20, 3]),
    ],
)
def test_fortran_scales_each_field_by_what_it_lacks(layout, line, values):
    found = diagonal_in_fortran(layout, line)
    assert found.matrix.diagonal().tolist() == values
    assert "the Fortran format scales them" in found.notes[0]


def test_values_that_ignore_their_fortran_format_are_read_as_written():
    found = diagonal_in_fortran("(1P,2E20.12)", "2 3.5")
    assert found.matrix.diagonal().tolist() == [2, 3.5]
    assert "free text" in found.notes[0]
    assert diagonal_in_fortran("(1P,2F8.1)", "  2.0E+0       0").notes == []


def test_every_truncation_of_harwell_boeing_is_refused():
    source = assembled(A)
    for end in range(source.index("RSA") + 1, len(source) - 1):
        with pytest.raises(ValueError):
            read(source[:end])


@pytest.mark.parametrize("stored", [np.tril(A), np.triu(A), A])
def test_abaqus(stored):
    found = opened("** a comment\n" + abaqus(stored)).read(Hints())
    np.testing.assert_array_equal(found.matrix.toarray(), A)
    assert (found.labels, found.format) == (LABELS, "Abaqus")


def test_five_lines_of_abaqus_are_no_dense_matrix():
    K = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
    np.testing.assert_array_equal(read(abaqus(np.tril(K))), K)
    for source in ("1,1,1,1,2\n" * 5, "1,1,1,1,1.0\n" * 5):
        with pytest.raises(ValueError, match="may be a dense matrix"):
            read(source)


def test_abaqus_with_internal_nodes():
    keys = [(1, 1), (1, 2), (2, 1), (2, 2), (-1, 1), (-1, 2)]
    found, order = opened(abaqus(np.tril(A), keys)).read(Hints()), [4, 5, 0, 1, 2, 3]
    np.testing.assert_array_equal(found.matrix.toarray(), A[order][:, order])
    assert found.labels[:3] == ["-1.1", "-1.2", "1.1"]


def test_calculix(tmp_path):
    (tmp_path / "job.sti.gz").write_bytes(gzip.compress(triplets(np.triu(A)).encode()))
    (tmp_path / "job.mas").write_text("".join(triplets(np.triu(A)).splitlines(keepends=True)[:-1]))
    (tmp_path / "job.dof").write_text("\n".join(LABELS))
    found = MatrixFile(tmp_path / "job.sti.gz").read(Hints())
    np.testing.assert_array_equal(found.matrix.toarray(), A)
    assert (found.labels, found.notes) == (LABELS, [])
    with pytest.raises(ValueError, match=r"lists 6 degrees of freedom.*truncated"):
        MatrixFile(tmp_path / "job.mas").read(Hints())


def test_calculix_shells_repeat_their_labels(tmp_path):
    labels, M = ["1.3", "2.1", "2.2", "2.1", "2.2", "3.1"], np.diag([1.0, 2, 3, 4, 5, 6])
    for job, listed in [("job", labels), ("other", labels[::-1])]:
        (tmp_path / f"{job}.dof").write_text("\n".join(listed))
        (tmp_path / f"{job}.mas").write_text(triplets(M))
    (tmp_path / "job.sti").write_text(triplets(np.triu(A)))
    stiffness = MatrixFile(tmp_path / "job.sti")
    found = read_pencil(stiffness, Hints(), MatrixFile(tmp_path / "job.mas"))
    assert (found.A.toarray().tolist(), found.M.toarray().tolist(), found.labels) == (A.tolist(), M.tolist(), labels)
    with pytest.raises(ValueError, match="some share a label"):
        read_pencil(stiffness, Hints(), MatrixFile(tmp_path / "other.mas"))


def test_dmig_punch():
    source = "GRID    10\n" + dmig(A) + "$ a comment\n" + dmig(np.triu(A), "BAAX", form=1) + dmig(A, "VAX", form=9)
    with pytest.raises(ValueError, match=r"several matrices: 'KAAX' .6 × 6., 'BAAX' .6 × 6.\. .*var="):
        read(source)
    with pytest.raises(ValueError, match="'VAX' is rectangular"):
        read(source, var="VAX")
    np.testing.assert_array_equal(read(source, var="kaax"), A)
    np.testing.assert_array_equal(read(source, var="BAAX"), np.triu(A))


@pytest.mark.parametrize(
    "source",
    [
        "DMIG,K,0,6,1\nDMIG,K,7,1,,7,1,3.+5,,+A\n+A,9,,-2.5-1\nDMIG,K,9,,,9,0,4.\n",
        "DMIG    K       0       6       1\n"
        "DMIG    K       7       1               7       1       3.+5            +A\n"
        "+A      9               -.25\n"
        "DMIG    K       9                       9       0       4.0E0\n",
    ],
)
def test_dmig_in_free_and_small_fields(source):
    found = opened(source).read(Hints())
    assert (found.matrix.toarray().tolist(), found.labels) == ([[3e5, -0.25], [-0.25, 4]], ["7.1", "9.0"])


@pytest.mark.parametrize("comment", ["$ note", "# note", "// note, 2", "   # note", "\t//", "% note", "! note"])
def test_a_comment_anywhere_in_dmig_drops_nothing(comment):
    for ending in (f"\n{comment}\n", f" {comment}\n"):
        np.testing.assert_array_equal(read(dmig(A).replace("\n", ending)), A)


@pytest.mark.parametrize("stray", ["; note", "-----", "see the report", "10,1,2.0"])
def test_other_text_inside_a_dmig_entry_is_refused(stray):
    with pytest.raises(ValueError, match=r"line 3: .* interrupts a DMIG entry"):
        read(f"DMIG,K,0,6,1\nDMIG,K,1,1,,1,1,2.0\n{stray}\n,2,1,-1.0\n")
    assert read(f"DMIG,K,0,6,1\nDMIG,K,1,1,,1,1,2.0\n{stray}\nCBAR,1\n,2,1,-1.0\n").tolist() == [[2]]


def test_complex_dmig():
    assert read("DMIG,K,0,1,3\nDMIG,K,1,1,,1,1,2.,90.\n")[0, 0] == 2 + 90j
    assert read("DMIG,K,0,1,3,,1\nDMIG,K,1,1,,1,1,2.,90.\n")[0, 0] == pytest.approx(2j)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (dmig(A)[:-17] + "\n", "expected a value, found nothing"),
        (dmig(A)[:-5], "truncated in the middle of a number"),
        (dmig(A).split("\n", 1)[1], "line 1: the matrix 'KAAX' has no header"),
        (dmig(A) + dmig(A), "a second matrix is named 'KAAX'"),
        (abaqus(np.tril(A))[:-9], "truncated in the middle of a number"),
        (assembled(A).replace("(5I3)", "(5X3)"), "line 4: '.5X3.' is not a Fortran format"),
        (assembled(A).replace("6             6", "6   99999999999"), "line 3: .*beyond the limits"),
    ],
)
def test_faults_are_named(source, message):
    with pytest.raises(ValueError, match=message):
        read(source)


@pytest.mark.parametrize("write", [abaqus, dmig])
def test_mass_is_aligned_by_its_labels(write):
    found = pencil(write(A), write(np.diag([1.0, 2, 3]), keys=[(12, 1), (10, 2), (5, 1)]))
    assert found.labels == [*LABELS, "5.1"]
    np.testing.assert_array_equal(found.A.toarray(), np.pad(A, (0, 1)))
    np.testing.assert_array_equal(found.M.toarray(), np.diag([0, 2, 0, 0, 1, 0, 3]))
    assert "mass but no stiffness" in found.notes[0]


def test_mass_from_another_model():
    with pytest.raises(ValueError, match="no row in common"):
        pencil(abaqus(A), abaqus(np.eye(2), keys=[(1, 1), (1, 2)]))
    with pytest.raises(ValueError, match="is 6 × 6, but the mass matrix is 5 × 5"):
        pencil(assembled(A), assembled(A[:5, :5]))


@pytest.mark.parametrize("base", [0, 1])
def test_triplets_of_a_mass_with_empty_ends(base):
    M = np.diag([0, 1.0, 2, 3, 4, 0])
    np.testing.assert_array_equal(pencil(triplets(A, base=base), triplets(M, base=base)).M.toarray(), M)
    with pytest.raises(ValueError, match=r"index_base=0.*index_base=1"):
        pencil(assembled(A), triplets(M, base=base))
    np.testing.assert_array_equal(pencil(assembled(A), triplets(M, base=base), index_base=base).M.toarray(), M)
