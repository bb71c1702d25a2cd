"""The script that reproduces the paper, at tiny sizes."""

import json
import runpy
from pathlib import Path

import pytest
from command_line import DARCY

SCRIPT = Path(__file__).resolve().parent.parent / "scripts/reproduce_paper.py"


@pytest.fixture
def reproduce(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr("sys.argv", [SCRIPT.name, "--quick", "--out", str(tmp_path), *arguments])
        runpy.run_path(str(SCRIPT), run_name="__main__")
        return capsys.readouterr()

    return run


def test_the_quick_mode_runs_every_experiment_once(reproduce, tmp_path):
    first = reproduce()
    assert first.out.count("\n## ") == 7 and "not converged" not in first.out
    assert {path.stem for path in tmp_path.glob("*.png")} == {"compact", "phi2", "monte-carlo", "emilia"}
    again = reproduce("fem")
    assert "running" in first.err and "running" not in again.err and again.out in first.out


def test_any_matrix_can_stand_in(reproduce, tmp_path):
    assert "darcy.mtx" in reproduce("emilia", "--matrix", str(DARCY)).out
    values = [json.loads(path.read_text())["eigenvalue"] for path in tmp_path.glob("eigenpair-*.json")]
    assert values == pytest.approx([values[0]] * 4)
