"""The usual mistakes of a new user. Each message names the cause and the way on, within 80 columns."""

import shutil

import matrix_writers as write
import numpy as np
import pytest
from collection_site import site_fixture  # noqa: F401
from command_line import DATA, run

from qneig.io.containers import MATLAB

HEADER = "%%MatrixMarket matrix coordinate real general\n"
USUAL_FORM = "qneig leftmost [-k K] [--mass FILE]"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DATA, "data")
    return tmp_path


def refusal(*arguments):
    done = run(*arguments)
    assert (done.status, done.out) == (2, "")
    assert all(len(line) <= 80 and line.isprintable() for line in done.err.splitlines())
    return done.message


@pytest.mark.parametrize(
    ("arguments", "cause", "advice"),
    [
        ("leftmost data/darcy.mtx --k 3", "No such option", USUAL_FORM),
        ("leftmost data/beam_stiffness.mtx data/beam_mass.mtx", "extra argument", USUAL_FORM),
        ("leftmost data/darcy.mtx \x1b[2J", r"\x1b[2J", USUAL_FORM),
        ("leftmost data/darcy.mtx --precond ilu", "'ilu' is not one of", "`qneig leftmost --help`"),
        ("leftmost data/darcy", "no such file", "Did you mean data/darcy.mtx?"),
        ("leftmost darcy.mtx", "No such file", "Did you mean data/darcy.mtx?"),
        ("leftmost dat/darcy.mtx", "No such file", "Did you mean data/darcy.mtx?"),
        ("leftmost data", "Is a folder", "Name a matrix file"),
        ("leftmost data/darcy.mtx --mass data/beam_mass.mtx", "mass matrix is 100 × 100", "the same model"),
        ("leftmost data/darcy.mtx --var K", "holds one matrix", "Leave out --var"),
        ("newton bratu --layout dense", "--layout needs", "--matrix FILE"),
    ],
)
def test_a_mistake_gets_its_cause_and_advice(site, arguments, cause, advice):
    message = refusal(*arguments.split())
    assert cause in message and advice in message
    assert site.requests == []


def test_a_name_without_its_suffix_gets_the_file_suggested(site, monkeypatch):
    monkeypatch.chdir("data")
    assert "the closest is darcy.mtx" in refusal("leftmost", "darcy")


def test_an_empty_argument():
    assert "shell unset?" in refusal("leftmost", "data/darcy.mtx", "--mass", "")


def test_a_result_in_place_of_a_checkpoint():
    run("leftmost", "data/darcy.mtx", "-o", "modes.h5")
    assert "`qneig leftmost` starts from it with --x0" in refusal("resume", "modes.h5")


def test_nobody_is_told_to_remove_a_matrix():
    assert "remove" not in refusal("resume", "data/darcy.mtx")


@pytest.mark.parametrize(
    ("entries", "options", "place"),
    [
        ("3 3 4\n1 1 1\n2 2 1\n3 3 1\n2 3 nan\n", [], "A[2,3], counting from 1"),
        ("3 3 4\n1 1 1\n2 2 1\n3 3 1\n2 3 nan\n", ["--drop-decoupled"], "A[2,3], counting from 1"),
        ("3 3 6\n1 1 2\n2 2 2\n3 3 1\n1 2 1\n2 1 1\n2 3 1\n", [], "Row 3 looks like a fixed unknown"),
    ],
)
def test_the_solver_names_the_rows_of_the_file(folder, entries, options, place):
    (folder / "a.mtx").write_text(HEADER + entries)
    assert place in refusal("leftmost", "a.mtx", *options)
    assert place in run("info", "a.mtx", "--json", *options).json["refused"]
    assert options or place in refusal("newton", "bratu", "--matrix", "a.mtx")


def test_the_solver_names_rows_by_their_labels(folder):
    (folder / "a.csv").write_text(",p,q\np,1,0\nq,0,nan\n")
    assert refusal("leftmost", "a.csv").endswith("A['q','q']")


@pytest.mark.parametrize(("name", "columns"), [("c.npy", 1), ("c.txt", 1), ("c.txt", 2), ("c.txt", 3)])
def test_vectors_as_numpy_saves_them(name, columns):
    np.save("A.npy", write.symmetric(20))
    values, vectors = np.linalg.eigh(write.symmetric(20))
    save = np.save if name.endswith(".npy") else np.savetxt
    save(name, vectors[:, :columns].squeeze())
    beyond = run("leftmost", "A.npy", "--constraints", name, "--json").json
    np.testing.assert_allclose(beyond["eigenvalues"], values[columns : columns + 1])
    assert "has 20 rows, but the matrix has 1,036" in refusal("leftmost", "data/darcy.mtx", "--x0", name)


def test_vectors_too_large_for_the_output_are_refused_before_the_solve(monkeypatch):
    """They are complex because M is, and they have a row for the decoupled unknown."""
    np.save("A.npy", [[2, 1, 0], [1, 2, 0], [0, 0, 1]])
    np.save("M.npy", [[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]])
    monkeypatch.setattr(MATLAB, "max_array_bytes", 3 * 16 - 1)
    assert "use .h5" in refusal("leftmost", "A.npy", "--mass", "M.npy", "--drop-decoupled", "-o", "r.mat")
