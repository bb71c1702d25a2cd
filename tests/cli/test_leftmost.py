import dataclasses
import inspect
import os

import numpy as np
import pytest
import scipy.io
from command_line import DARCY, DATA, run

import qneig
from qneig.cli import outputs
from qneig.cli.eigenpairs import leftmost_command
from qneig.cli.options import given
from qneig.io.result_files import read_result_file

pytestmark = pytest.mark.usefixtures("either_route")

HEADER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture(scope="module")
def spectrum():
    return np.linalg.eigvalsh(scipy.io.mmread(DARCY).toarray())


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_table(spectrum):
    done = run("leftmost", DARCY, "-k", 3, "--certify")
    lines = done.out.splitlines()
    assert done.status == 0
    assert lines[0] == "darcy.mtx (1,036 rows): the 3 smallest eigenvalues"
    np.testing.assert_allclose([float(line.split()[1]) for line in lines[3:6]], spectrum[:3], rtol=1e-8)
    assert "\nProof " in done.out
    assert max(map(len, lines)) <= 80


def test_json_has_the_results_fields_and_the_file_has_the_same(spectrum):
    done = run("leftmost", DARCY, "-k", 2, "--json", "-o", "r.h5", "--plot", "r.png")
    assert done.status == 0 and done.json["converged"] is True
    assert {field.name for field in dataclasses.fields(qneig.EigenResult)} - set(done.json) == {
        "eigenvectors",
        "labels",
    }
    np.testing.assert_allclose(done.json["eigenvalues"], spectrum[:2], rtol=1e-8)
    assert qneig.load_result("r.h5").eigenvalues.tolist() == done.json["eigenvalues"]
    assert run("info", "r.h5", "--json").json == done.json
    assert sorted(os.listdir()) == ["r.h5", "r.png"]


def test_frequencies_of_the_beam():
    done = run("leftmost", DATA / "beam_stiffness.mtx", "--mass", DATA / "beam_mass.mtx", "-k", 3, "--hz", "--json")
    np.testing.assert_allclose(done.json["frequencies_hz"], [16.710, 104.72, 293.22], rtol=1e-4)


def test_labels_from_the_file_reach_the_output_and_the_saved_result(tmp_path):
    (tmp_path / "star.txt").write_text("hub a\nhub b\nhub c\n")
    done = run("leftmost", "star.txt", "--laplacian", "-k", 4, "--json", "-o", "r.mtx")
    assert done.json["largest_at"][3] == "hub"
    assert sorted(read_result_file("r.mtx").labels) == ["a", "b", "c", "hub"]


def test_the_graphs_laplacian():
    adjacency = scipy.io.mmread(DATA / "graph.mtx").toarray()
    expected = np.linalg.eigvalsh(np.diag(adjacency.sum(1)) - adjacency)[:2]
    done = run("leftmost", DATA / "graph.mtx", "--laplacian", "-k", 2, "--json")
    np.testing.assert_allclose(done.json["eigenvalues"], expected, atol=1e-9)


def test_named_options_reach_the_solver(spectrum):
    options = "--method newton --precond ic --drop-tol none --update sr1 --memory 5 --scale auto --max-inner 7"
    done = run("leftmost", DARCY, "--json", *options.split(), "--seed", 4, "--threads", 1, "--tol", 1e-9)
    assert [done.json["stats"][name] for name in ("method", "precond", "update")] == ["newton", "ic", "sr1"]
    assert max(step["inner"] for step in done.json["history"] if step["phase"] == "newton") <= 7
    np.testing.assert_allclose(done.json["eigenvalues"], spectrum[:1], rtol=1e-8)
    assert given({"drop_tol": "none", "precond": "none", "tol": None}) == {"drop_tol": None, "precond": "none"}


def test_the_help_gives_the_solvers_defaults():
    keywords = inspect.signature(qneig.newton_grassmann).parameters
    helps = {option.name: getattr(option, "help", "") for option in leftmost_command.params}
    for name in keywords.keys() & helps.keys():
        if (default := keywords[name].default) not in (None, False) or name == "seed":
            stated = helps[name].partition("[default: ")[2].rstrip("]")
            assert type(default)(stated) == default, name


def test_a_result_serves_as_start_and_as_constraints(spectrum):
    first = run("leftmost", DARCY, "-k", 2, "--json", "--precond", "ic", "-o", "first.npz").json
    again = run("leftmost", DARCY, "-k", 2, "--json", "--precond", "ic", "--x0", "first.npz").json
    assert again["stats"]["matvecs"] < first["stats"]["matvecs"]
    scipy.io.mmwrite("columns.mtx", qneig.load_result("first.npz").eigenvectors, precision=17)
    for file in ("first.npz", "columns.mtx"):
        beyond = run("leftmost", DARCY, "--json", "--constraints", file).json
        np.testing.assert_allclose(beyond["eigenvalues"], spectrum[2:3], rtol=1e-7)
    assert "is a result, not a matrix" in run("leftmost", "first.npz").message


@pytest.mark.parametrize("limit", [("--max-outer", 1), ("--max-time", 1e-9)])
def test_a_run_that_stops_early_is_shown_saved_and_marked(limit):
    done = run("leftmost", DARCY, "--precond", "jacobi", *limit, "-o", "r.mat")
    assert done.status == 3
    assert "NOT CONVERGED" in done.out and "smallest" not in done.out
    assert limit[0] in done.message
    assert qneig.load_result("r.mat").converged is False


@pytest.mark.parametrize(
    ("entries", "options", "cause"),
    [
        ("2 3 1\n1 1 1\n", [], "square"),
        ("2 2 3\n1 1 1\n2 2 1\n1 2 5\n", [], "symmetric"),
        ("2 2 2\n1 1 nan\n2 2 1\n", [], "nan"),
        ("2 2 2\n1 1 1\n2 2 1\n", ["-k", 3], "3"),
        ("2 2 2\n1 1 1\n2 2 1\n", ["--mass", DARCY], "036"),
        ("2 2 2\n1 1 1\n2 2 1\n", ["--mass", "absent.mtx"], "absent.mtx"),
        ("2 2 2\n1 1 1\n2 2 1\n", ["--tol", "nan"], "--tol"),
        ("2 2 2\n1 1 1\n2 2 1\n", ["--drop-tol", "small"], "'auto' or 'none'"),
    ],
)
def test_bad_input_gets_one_message(tmp_path, entries, options, cause):
    (tmp_path / "a.mtx").write_text(HEADER + entries)
    done = run("leftmost", "a.mtx", *options)
    assert (done.status, done.out, done.err.count("Error:")) == (2, "", 1)
    assert cause in done.message.lower()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-o", "no/r.h5"], "folder does not exist"),
        (["-o", "r.txt"], ".h5, .npz, .mat or .mtx"),
        (["--plot", "r.bmp"], ".png, .pdf or .svg"),
        (["--plot", "no/r.png"], "folder does not exist"),
        (["-o", "./a.mtx"], "would replace an input"),
    ],
)
def test_a_bad_output_is_found_before_the_matrix_is_read(tmp_path, options, cause):
    (tmp_path / "a.mtx").write_text("not a matrix")
    done = run("leftmost", "a.mtx", *options)
    assert done.status == 2 and cause in done.message
    assert (tmp_path / "a.mtx").read_text() == "not a matrix"


def test_a_missing_matplotlib_is_found_before_the_matrix_is_read(monkeypatch):
    monkeypatch.setattr(outputs, "find_spec", lambda name: None)
    done = run("leftmost", "absent.mtx", "--plot", "r.png")
    assert done.status == 2 and "pip install matplotlib" in done.message


def test_a_misspelt_file_gets_a_suggestion():
    done = run("leftmost", DATA / "darcey.mtx")
    assert done.status == 2 and f"Did you mean {DARCY}?" in done.message


def test_a_forgotten_command_gets_a_suggestion():
    done = run(DARCY)
    assert done.status == 2 and f"qneig leftmost {DARCY}" in done.message


def test_frequencies_without_a_mass_matrix_come_with_a_note():
    assert "identity" in " ".join(run("leftmost", DARCY, "--hz", "--json").json["notes"])
    assert run("leftmost", DARCY, "--mass", DARCY, "--hz", "--json").json["notes"] == []
