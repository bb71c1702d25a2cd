"""The script that reproduces the paper, at tiny sizes."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from command_line import DARCY

SCRIPT = Path(__file__).resolve().parent.parent / "scripts/reproduce_paper.py"


def saved_runs(folder):
    return [json.loads(path.read_text()) for path in folder.glob("leftmost-*.json")]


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
    values = [run["eigenvalue"] for run in saved_runs(tmp_path)]
    assert values == pytest.approx([values[0]] * 4)


def test_every_update_goes_from_the_papers_start_to_the_leftmost_pair(reproduce, tmp_path):
    reproduce("emilia")
    runs = saved_runs(tmp_path)
    A = runpy.run_path(str(SCRIPT))["tetrahedral_solid"](*json.loads(runs[0]["key"])[1][1:])
    assert [run["eigenvalue"] for run in runs] == pytest.approx([np.linalg.eigvalsh(A.toarray())[0]] * 4)
    for run in runs:
        assert run["profile"][0] == pytest.approx(runs[0]["profile"][0], rel=1e-3)
        assert run["profile"][0][1] < 1e-2 and run["profile"][-1][1] < 2e-8


def test_the_solid_is_elastic_and_as_dense_as_emilia():
    shape = (5, 4, 3)
    A = runpy.run_path(str(SCRIPT))["tetrahedral_solid"](*shape)
    assert A.shape[0] == 3 * np.prod(shape) and np.diff(A.indptr).max() == 45 and (A != A.T).nnz == 0
    # A translation strains only the cells at the clamped face.
    forces = (A @ np.tile(np.eye(3), (np.prod(shape), 1))).reshape(shape[0], -1)
    assert np.abs(forces[1:]).max() < 1e-12 * np.abs(forces[0]).max()
