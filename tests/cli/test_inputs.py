"""Reading a problem, `qneig info` on a matrix, `qneig fetch` and `qneig search`."""

import gzip
import io
import json
import sys

import matrix_writers as write
import numpy as np
import pytest
import scipy.linalg
from collection_site import MATRICES, site_fixture  # noqa: F401
from command_line import run

from qneig.cli.inputs import load_problem
from qneig.display import console

A, M = write.symmetric(), np.diag([1.0, 2, 3, 4, 5, 6])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.pch").write_text(write.dmig(A) + write.dmig(M, "MAAX"))
    return tmp_path


def test_the_source_reads_the_problem_again_from_another_folder(folder, monkeypatch):
    (folder / "M.txt").write_text(write.abaqus(M))
    problem = load_problem("model.pch", var="KAAX", mass="M.txt", laplacian=False, mirror=None)
    monkeypatch.chdir(folder.parent)
    again = load_problem(**json.loads(json.dumps(problem.source)))
    np.testing.assert_array_equal(again.A.toarray(), A)
    np.testing.assert_array_equal(again.M.toarray(), M)
    assert (again.labels[0], again.name) == ("10.1", "KAAX in model.pch with mass M.txt")


def test_both_matrices_from_standard_input(folder, monkeypatch):
    piped = io.BytesIO(gzip.compress((folder / "model.pch").read_bytes()))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    problem = load_problem("-", var="KAAX", mass_var="MAAX")
    np.testing.assert_array_equal(problem.M.toarray(), M)
    assert problem.source is None


def test_labels_and_eigenvalues_reach_the_output():
    done = run("leftmost", "model.pch", "--var", "KAAX", "--mass-var", "MAAX")
    values, vectors = scipy.linalg.eigh(A, M)
    assert f"{values[0]:.6e}"[:7] in done.out
    assert np.argmax(abs(vectors[:, 0])) == 5 and "12.2" in done.out


def test_messages_name_flags(folder):
    refused = run("info", "model.pch")
    assert refused.status == 2 and "--var NAME, and a mass matrix with --mass-var NAME" in refused.message
    assert "Choose one with --mass-var NAME" in run("info", "model.pch", "--var", "KAAX", "--mass", "model.pch").message

    (folder / "small.txt").write_text("1 1 2\n2 1 1\n2 2 3\n")
    assert "(--layout dense) or a list of entries (--layout triplets)" in run("info", "small.txt").message
    mirrored = run("info", "small.txt", "--layout", "triplets", "--json")
    assert mirrored.json["symmetric"] and "Note: small.txt: only one" in mirrored.message
    assert "--no-mirror" in mirrored.message
    assert not run("info", "small.txt", "--layout", "triplets", "--no-mirror", "--json").json["symmetric"]


def test_info(folder):
    np.save(folder / "A.npy", scipy.linalg.block_diag(A + 1, [[1, 2], [2, 1]], -4, 0))
    facts = run("info", "A.npy", "--json").json
    assert (facts["rows"], facts["entries"], facts["symmetric"]) == (10, np.count_nonzero(A + 1) + 5, True)
    assert facts["problem"] == "A.npy"
    assert facts["diagonal"] == {"min": -4, "max": A.max() + 1, "zero": 1, "negative": 1}
    assert (facts["components"], facts["largest_component"], facts["decoupled_rows"]) == (4, 6, 2)
    shown = " ".join(run("info", "A.npy").out.split())
    for fact in [
        "10 × 10",
        "Symmetry symmetric",
        "-4 to 67.5",
        "Components 4",
        f"would choose {facts['auto']['precond']}",
    ]:
        assert fact in shown


@pytest.mark.parametrize(
    ("matrix", "reason"), [(np.triu(A), "not symmetric"), (A[:4], "not square"), (A * np.nan, "NaN")]
)
def test_info_describes_what_cannot_be_solved(folder, matrix, reason):
    np.save(folder / "A.npy", matrix)
    assert reason in run("info", "A.npy", "--json").json["refused"]
    shown = run("info", "A.npy")
    assert shown.status == 0 and reason in " ".join(shown.out.split())


def test_a_nodes_name_stays_text(folder):
    (folder / "graph.csv").write_text("from,to\n\x1b[2J,b\nb,[bold]c\n")
    shown = run("info", "graph.csv", "--laplacian").out
    assert "\\x1b[2J to [bold]c" in shown and "\x1b" not in shown


def test_a_name_in_the_collection(site):
    problem = load_problem("Beams/beam1", mass_var="M")
    np.testing.assert_array_equal(problem.A.toarray(), write.symmetric(30))
    np.testing.assert_array_equal(problem.M.toarray(), write.symmetric(30, seed=1))
    assert problem.name == "Beams/beam1 with mass M"
    assert "no such file, and the collection has no matrix 'Beams/bean1'. Did" in run("info", "Beams/bean1").message


def test_a_local_file_wins_and_a_mistyped_path_stays_local(site, folder):
    (folder / "Beams").mkdir()
    (folder / "Beams/beam1").write_bytes(write.matrix_market(A))
    assert load_problem("Beams/beam1").A.shape == (6, 6)
    for name in ["Beams/beam1.mtx", "./beam1", "a/b/c", "Beams"]:
        refused = run("info", name)
        assert refused.status == 2 and name in refused.message
    assert site.requests == []


def test_fetch_command(site):
    done = run("fetch", "Beams/beam1", "Grids/twin")
    assert done.out.splitlines() == [
        str(site.cache / "MM" / path) for path in ["Beams/beam1/beam1.mtx", "Grids/twin/twin.mtx"]
    ]
    assert done.err.count("Downloading") == 2
    assert run("fetch", "Beams/beam1").err == ""
    site.stop()
    refused = run("fetch", "Beams/beam10")
    assert refused.status == 2 and "name a mirror in QNEIG_COLLECTION_URL" in refused.message


def test_a_terminal_gets_a_bar(site, monkeypatch):
    drawn = []
    monkeypatch.setattr(console, "is_live", lambda: True)
    monkeypatch.setattr(console, "status", drawn.append)
    run("fetch", "Beams/beam1")
    assert "[-----" in drawn[0] and "#####]" in drawn[-2] and drawn[-1] == ""


def test_search_command(site):
    assert len(run("search", "--json").json) == len(MATRICES)
    table = run("search", "beam", "--spd", "--rows", "35:").out.splitlines()
    assert [line.split()[:4] for line in table[1:]] == [["Beams/beam10", "40", "120", "SPD"]]
    assert run("search", "nothing").message.startswith("No matrix matches.")
    assert [run("search", "--rows", bounds).status for bounds in ["9:1", "many", ":1e3"]] == [2, 2, 0]


def test_the_weights_flag_reaches_the_reader_and_the_source(folder):
    (folder / "edges.csv").write_text("source,target,time\na,b,4\n")
    passed_over = run("leftmost", "edges.csv", "--laplacian", "-k", "2", "--json")
    assert passed_over.json["eigenvalues"] == pytest.approx([0, 2])
    assert "--weights 3" in " ".join(passed_over.err.split())
    named = run("leftmost", "edges.csv", "--laplacian", "--weights", "time", "-k", "2", "--json")
    assert named.json["eigenvalues"] == pytest.approx([0, 8])
    assert load_problem("edges.csv", laplacian=True, weights="time").source["weights"] == "time"
