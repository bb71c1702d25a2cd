"""The forms of ``--laplacian``, and vectors as CSV."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from command_line import DATA, run
from made_up_results import made_up_result
from scipy.sparse import csgraph

import qneig
from qneig.io.exports import write_csv
from qneig.io.result_files import SavedResult

TRADE = DATA / "trade.csv"
W = qneig.read_matrix(TRADE, layout="edges").toarray()
NORMALIZED = np.linalg.eigvalsh(csgraph.laplacian(W, normed=True))[:3]
PLAIN = np.linalg.eigvalsh(csgraph.laplacian(W))[:3]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_csv(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        titles, *rows = csv.reader(file)
    return titles, [row[0] for row in rows], np.array([row[1:] for row in rows], float)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((TRADE, "--laplacian"), PLAIN),
        (("--laplacian", TRADE), PLAIN),
        (("--laplacian", "combinatorial", TRADE), PLAIN),
        (("--laplacian", "normalized", TRADE), NORMALIZED),
        ((TRADE, "--laplacian=normalised"), NORMALIZED),
        ((TRADE, "--laplacian", "random-walk"), NORMALIZED),
    ],
)
def test_each_spelling_solves_describes_and_resumes(arguments, expected):
    assert run("leftmost", "-k", 3, "--json", *arguments).json["eigenvalues"] == pytest.approx(expected)
    assert "Laplacian of trade.csv" in run("info", *arguments).out
    run("leftmost", *arguments, "--checkpoint", "run.h5", "--max-outer", 0)
    assert run("resume", "run.h5", "-k", 3, "--json").json["eigenvalues"] == pytest.approx(expected)


def test_the_random_walk_vectors_reach_the_csv_under_their_names():
    done = run("leftmost", TRADE, "--laplacian", "random-walk", "-k", 3, "-o", "v.csv", "--json")
    titles, names, vectors = read_csv("v.csv")
    assert titles == ["name", "vector_1", "vector_2", "vector_3"] and done.json["participation"] is None
    assert tuple(names) == qneig.read_model(TRADE, laplacian=True).labels
    np.testing.assert_allclose(vectors - W @ vectors / W.sum(axis=1, keepdims=True), vectors * NORMALIZED, atol=1e-12)
    assert "is an export" in run("leftmost", TRADE, "--laplacian", "--constraints", "v.csv").message


def test_a_node_without_edges_is_a_component_in_both_forms():
    padded = np.pad(W, (0, 1))
    np.save("W.npy", padded + np.eye(13))
    with pytest.warns(UserWarning, match="1 of the nodes have no edges"):
        L, walk = qneig.read_matrix("W.npy", laplacian="normalized"), qneig.read_model("W.npy", laplacian="random-walk")
    assert (L != L.T).nnz == 0
    np.testing.assert_allclose(L.toarray(), csgraph.laplacian(padded, normed=True), atol=1e-15)
    assert qneig.newton_grassmann(walk.A, 4, M=walk.M).eigenvalues == pytest.approx([0, *NORMALIZED])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((TRADE, "--laplacian=normal"), "'normalized' or 'random-walk'"),
        ((TRADE, "--laplacian", "normal"), "(normal)"),
        ((TRADE, "--laplacian", "random-walk", "--mass", TRADE), "--laplacian random-walk the degrees are the mass"),
        (("signed.csv", "--laplacian", "normalized"), "the weights at node 'b' add up to 0"),
    ],
)
def test_mistakes(arguments, cause):
    Path("signed.csv").write_text("source,target,weight\na,b,1\nb,c,-1\nc,a,3\n")
    done = run("leftmost", *arguments)
    assert done.status == 2 and cause in done.message


@pytest.mark.parametrize(("form", "cause"), [("random-walk", "read_model"), ("sym", "laplacian must be")])
def test_read_matrix_refuses_what_is_not_one_matrix(form, cause):
    with pytest.raises(ValueError, match=cause):
        qneig.read_matrix(io.BytesIO(b"1 2\n2 3\n"), laplacian=form)


def test_names_stay_text():
    respelt = {
        "=1+1": "'=1+1",
        " @x": "' @x",
        "-2+3": "'-2+3",
        "'=a": "''=a",
        "a\x1b[2J\n": r"a\x1b[2J\n",
        "\t=b": r"\t=b",
    }
    kept = ["-5", "-1.2", 'say "a,b"; =c', "Zürich 節", "'t Zand", "<b>"]
    result = made_up_result(12, 2)
    assert write_csv("v.csv", SavedResult(result, "", [*respelt, *kept])) == len(respelt)
    _, names, vectors = read_csv("v.csv")
    assert names == [*respelt.values(), *kept] and Path("v.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    np.testing.assert_array_equal(vectors, result.eigenvectors)


def test_the_command_says_when_it_respells_a_name():
    Path("e.csv").write_text("source,target\n=SUM(A1),b\nb,c\nc,=SUM(A1)\n")
    assert "1 of the names" in run("leftmost", "e.csv", "--laplacian", "-o", "v.csv").message


def test_complex_unconverged_vectors_without_names():
    result = made_up_result(5000, 1, complex, converged=False)
    write_csv("v.csv", SavedResult(result))
    titles, rows, parts = read_csv("v.csv")
    assert titles == ["row", "unconverged_1_real", "unconverged_1_imag"] and (rows[0], rows[-1]) == ("1", "5000")
    np.testing.assert_array_equal(parts.view(complex), result.eigenvectors)


def test_the_solution_of_a_nonlinear_system():
    assert run("newton", "bratu", "--size", 6, "-o", "u.csv").status == 0
    assert np.linalg.norm(qneig.gallery.bratu((6, 6)).F(read_csv("u.csv")[2][:, 0])) < 1e-8


def test_resume_keeps_a_csv_with_more_vectors():
    sp.save_npz("A.npz", qneig.gallery.laplacian((20, 9)))
    run("leftmost", "A.npz", "-k", 3, "--checkpoint", "run.h5", "-o", "v.csv")
    assert "better result" in run("resume", "run.h5", "-k", 2).message and read_csv("v.csv")[2].shape == (180, 3)
    assert run("resume", "run.h5", "-k", 4).status == 0 and read_csv("v.csv")[2].shape == (180, 4)
