"""The commands and the Python of docs/mpi.md, on real ranks."""

import shlex

import numpy as np
import pytest
from launching import launch, needs_mpi
from manual import MPI_PAGE, blocks, copy_samples
from matrix_writers import petsc
from spectra import grid

import qneig

pytestmark = needs_mpi

# .ci/run gives this command to make the environment that these tests run in.
SETTING_UP = '. "$(scripts/setup_mpi)"'


@pytest.fixture(autouse=True)
def in_a_folder_with_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copy_samples(tmp_path)


@pytest.mark.parametrize(
    "line", [line for block in blocks(MPI_PAGE) for line, _ in block.commands if line != SETTING_UP]
)
def test_a_command(line, monkeypatch):
    words = shlex.split(line)
    while "=" in words[0]:
        monkeypatch.setenv(*words.pop(0).split("=", 1))
    assert (words[:2], words[3]) == (["mpiexec", "-n"], "qneig")
    done = launch(words[2], "-m", "qneig", *words[4:])
    assert done.status == 0 and "2.164398027e-04" in done.out, done.err


def test_the_python(tmp_path):
    A, values = grid(30, 23)
    (tmp_path / "A.petsc").write_bytes(petsc(A))
    done = launch(2, "-m", "mpi4py", "-c", "".join(b.code for b in blocks(MPI_PAGE) if b.language == "python"))
    assert done.status == 0, done.err
    np.testing.assert_allclose(qneig.load_result("run.h5").eigenvalues, values[:10])
    assert done.err.count("10/10 done") == 1
