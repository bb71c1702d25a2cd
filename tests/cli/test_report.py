import numpy as np
import pytest
from command_line import DARCY, run
from made_up_results import made_up_result

from qneig.cli.eigenpairs import leftmost_command
from qneig.cli.errors import in_flags
from qneig.display.text import columns
from qneig.io.result_files import SavedResult, write_result_file


@pytest.fixture
def info(tmp_path):
    def show(saved, *options):
        write_result_file(tmp_path / "r.npz", saved)
        return run("info", tmp_path / "r.npz", *options)

    return show


def test_the_table_says_what_ran_and_what_was_established(info):
    out = info(SavedResult(made_up_result(), "a.mtx")).out
    for text in (
        "Jacobi-Davidson, preconditioner ic, improved by BFGS updates",
        "fill 2.1",
        "θ moved",
        "lie below 1.5",
        "Row 4 is decoupled",
    ):
        assert text in out


def test_labels_name_the_row_that_moves_most(info):
    result = made_up_result(3, 2, eigenvectors=np.array([[0.1, 0.8], [-0.9, 0.1], [0.2, 0.3]]))
    saved = SavedResult(result, "k.mtx", ["node 1 x", "node 1 y", "node 2 x"])
    assert info(saved, "--json").json["largest_at"] == ["node 1 y", "node 1 x"]
    assert [line.split("   ")[-1] for line in info(saved).out.splitlines()[2:5]] == [
        "largest at",
        "node 1 y",
        "node 1 x",
    ]


def test_the_widest_table_fits_and_text_from_files_stays_text(info):
    values = np.full(120, -1.5e-300)
    result = made_up_result(120, 120, eigenvalues=values, error_bounds=-values / 9, notes=("word " * 60 + "\x1b[2J",))
    out = info(SavedResult(result, "[red]a\x1b]0;b\x07\n.mtx", ["\x1b[1m" + "節" * 90] * 120), "--hz").out
    assert max(map(columns, out.splitlines())) <= 80
    assert "\x1b" not in out and r"[red]a\x1b]0;b\x07\n.mtx" in out
    assert "negative frequency" in out


def test_json_is_strict(info):
    result = made_up_result(residuals=np.array([np.nan, np.inf, 1.0]), converged=False)
    assert info(SavedResult(result), "--json").json["residuals"] == [None, None, 1.0]


def test_info_describes_a_matrix():
    assert "1,036" in run("info", DARCY).out
    assert 1036 in run("info", DARCY, "--json").json.values()


@pytest.mark.parametrize(
    ("library", "command_line"),
    [
        ('Raise max_outer, or try precond="amg".', "Raise --max-outer, or try --precond amg."),
        (
            "max_outer = 3 was reached. Use it as x0, or loosen tol",
            "--max-outer 3 was reached. Use it as --x0, or loosen --tol",
        ),
        ("max_time=1e-09 passed (pass certify=True)", "--max-time 1e-09 passed (pass --certify)"),
        ("no memory for this method in runs/max_time.mtx", "no memory for this method in runs/max_time.mtx"),
        ("line 1: no format: 'set tol=3 and max_time here'", "line 1: no format: 'set tol=3 and max_time here'"),
        ("cannot read tol=3/k=2.mtx", "cannot read tol=3/k=2.mtx"),
    ],
)
def test_advice_names_flags(library, command_line):
    assert in_flags(library, leftmost_command) == command_line
