"""``qneig rightmost``, ``near``, ``between`` and ``buckling``."""

import numpy as np
import pytest
import scipy.sparse as sp
from command_line import run
from spectra import grid, nearest

from qneig import load_result

A, VALUES = grid(31, 23)
HERTZ = np.sqrt(VALUES) / (2 * np.pi)
LOADS = np.sort(VALUES**2 / (VALUES - 0.07))

CASES = {
    "the 3 largest eigenvalues": (("rightmost", "A.npz", "-k", 3), VALUES[-3:]),
    "the 2 eigenvalues nearest 1.3": (("near", "A.npz", "--target", 1.3, "-k", 2), nearest(VALUES, 1.3, 2)),
    "eigenvalues from 0.1 Hz to 0.11 Hz": (
        ("between", "A.npz", "--low", 0.1, "--high", 0.11, "--hz"),
        VALUES[(HERTZ > 0.1) & (HERTZ < 0.11)],
    ),
    "eigenvalues up to 0.1": (("between", "A.npz", "--high", 0.1), VALUES[VALUES < 0.1]),
    "no eigenvalue from -2 to -1": (("between", "A.npz", "--low", -2, "--high", -1), VALUES[:0]),
    "the 2 lowest buckling load factors": (("buckling", "K.npz", "A.npz", "-k", 2), VALUES[:2]),
    "the 4 buckling load factors nearest 0": (
        ("buckling", "K.npz", "G.npz", "--target", 0, "-k", 4),
        nearest(LOADS, 0, 4),
    ),
    "buckling load factors from -0.1 to 0.3": (
        ("buckling", "K.npz", "G.npz", "--low", -0.1, "--high", 0.3),
        LOADS[(LOADS > -0.1) & (LOADS < 0.3)],
    ),
}


@pytest.fixture(autouse=True)
def matrices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sp.save_npz("A.npz", A)
    sp.save_npz("K.npz", A @ A)
    sp.save_npz("G.npz", sp.csr_array(A - 0.07 * sp.eye_array(len(VALUES))))


@pytest.mark.parametrize("heading", CASES)
def test_the_table_the_files_and_the_picture(heading):
    command, expected = CASES[heading]
    done = run(*command, "--plot", "run.png")
    assert done.status == 0 and heading in done.out
    for name in ("result.h5", "result.npz", "result.mat", "result.mtx"):
        assert run(*command, "-o", name, "--json").json["eigenvalues"] == pytest.approx(expected)
        assert load_result(name).eigenvalues == pytest.approx(expected)
        assert heading.partition(" from")[0] in run("info", name).out


@pytest.mark.parametrize("heading", CASES)
def test_resume_repeats_the_request(heading):
    command, expected = CASES[heading]
    run(*command, "--checkpoint", "run.h5", "--max-outer", 0)
    assert run("info", "run.h5").status == 0
    assert run("resume", "run.h5", "--json").json["eigenvalues"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (("between", "A.npz"), "--low, --high or both"),
        (("between", "A.npz", "--low", 2, "--high", 1), "no interval"),
        (("near", "A.npz"), "--target"),
        (("buckling", "K.npz", "G.npz", "--target", 1, "--high", 2), "not both"),
        (("near", "A.npz", "--target", "nan"), "finite"),
    ],
)
def test_mistakes(command, cause):
    done = run(*command)
    assert done.status == 2 and cause in done.message


def test_a_dry_run_with_no_forecast_of_memory_gives_none():
    np.save("small.npy", np.diag([1.0, 2.0, 3.0]))
    plan = run("leftmost", "small.npy", "--dry-run", "--json").json
    assert plan["max_memory"] is None and "Memory" not in plan["route"] and plan["total_memory"] > 0
