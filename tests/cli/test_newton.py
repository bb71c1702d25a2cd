"""``qneig newton``, and its results in the other commands."""

import numpy as np
import pytest
import scipy.io
from command_line import DARCY, run

import qneig


@pytest.mark.parametrize(("name", "rows"), [("bratu", 144), ("phi2", 144), ("fem", 1728)])
def test_each_problem_converges(name, rows):
    done = run("newton", name, "--size", 12, "--json", "--precond", "ic", "--update", "sr1", "--refresh", 2)
    assert done.status == 0 and done.json["converged"] and done.json["rows"] == rows and "x" not in done.json
    assert done.json["residual"] <= 1e-10 * done.json["history"][0]["residual"]
    assert (done.json["stats"]["precond"], done.json["stats"]["update"]) == ("ic", "sr1")


@pytest.mark.parametrize("suffix", [".h5", ".npz", ".mat", ".mtx"])
def test_a_users_matrix_and_a_saved_result(tmp_path, suffix):
    path = tmp_path / f"u{suffix}"
    done = run("newton", "bratu", "--matrix", DARCY, "-o", path)
    result = qneig.load_result(path)
    assert done.status == 0 and result.converged and len(result.history) == result.stats.outer + 1
    assert np.linalg.norm(scipy.io.mmread(DARCY) @ result.x + np.exp(result.x)) < 1e-8
    assert run("info", path).out == done.out and "bratu on darcy.mtx" in done.out


def test_no_solution_exits_3_and_keeps_the_last_iterate(tmp_path):
    done = run("newton", "bratu", "--size", 12, "--lam", 0.05, "-o", tmp_path / "u.h5")
    assert done.status == 3 and "NOT CONVERGED" in done.out and "turning point" in done.message
    assert not qneig.load_result(tmp_path / "u.h5").converged


def test_a_run_carries_on_from_a_result_of_its_own_size(tmp_path):
    path = tmp_path / "u.h5"
    assert run("newton", "bratu", "--size", 12, "--max-outer", 3, "-o", path).status == 3
    done = run("newton", "bratu", "--size", 12, "--x0", path, "--json")
    assert done.status == 0 and done.json["history"][0]["residual"] == qneig.load_result(path).residual
    assert run("newton", "bratu", "--size", 13, "--x0", path).status == 2


def test_max_memory_refuses_a_solve_that_cannot_fit_and_otherwise_limits_the_preconditioner():
    problem = "newton", "bratu", "--size", 150, "--max-outer", 1, "--json"
    refused = run(*problem, "--max-memory", "1M")
    assert refused.status == 2 and "needs about" in refused.message and "--max-memory is 1 MB" in refused.message
    free, held = (run(*problem, *limit).json["stats"]["reason"] for limit in [(), ("--max-memory", "11M")])
    assert "multigrid" in free and "nothing stronger fits in memory" in held


def test_pictures(tmp_path):
    newton, eigen, picture = (tmp_path / name for name in ("$u$.h5", "modes.h5", "both.svg"))
    assert run("newton", "bratu", "--size", 8, "-o", newton, "--plot", tmp_path / "u.png").status == 0
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")
    assert run("plot", newton, newton, "-o", picture).status == 0 and "Newton step" in picture.read_text("utf-8")
    run("leftmost", DARCY, "-o", eigen)
    mixed = run("plot", newton, eigen, "-o", picture)
    assert mixed.status == 2 and "plot them apart" in mixed.message


def test_bad_input_exits_2(tmp_path):
    scipy.io.mmwrite(tmp_path / "skew.mtx", np.array([[2.0, 1.0], [0.5, 2.0]]))
    for arguments, cause in [
        (["--matrix", tmp_path / "skew.mtx"], "not symmetric"),
        (["--matrix", tmp_path / "skew.mtx", "-o", tmp_path / "skew.mtx"], "would replace an input"),
        (["--matrix", DARCY, "--size", 5], "leave out --size"),
        (["--size", 10**8], "along one side"),
        (["--refresh", "often"], "not a number of steps"),
        (["--forcing", 2], "forcing"),
        (["--lam", "nan"], "finite"),
    ]:
        done = run("newton", "bratu", *arguments)
        assert (done.status, done.out) == (2, "") and cause in done.message
