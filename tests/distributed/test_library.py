from pathlib import Path

import pytest
from launching import launch, needs_mpi

pytestmark = needs_mpi

FAILING_PRODUCT = """
import qneig
from petsc4py import PETSc
from spectra import grid
from spreading import WORLD, spread

class Shell:
    calls = 0

    def mult(self, _, x, y):
        stored.mult(x, y)
        self.calls += 1
        if WORLD.rank == 1 and self.calls == 9:
            y.array[0] = float("nan")

stored = spread(grid(30, 30)[0])
shell = PETSc.Mat().createPython(stored.getSizes(), Shell())
shell.setUp()
qneig.newton_grassmann(shell)
"""


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_every_rank(ranks):
    tests = Path(__file__).with_name("on_ranks.py")
    run = launch(ranks, "-m", "mpi4py", "-m", "pytest", "-xq", "--color=no", "-p", "no:cacheprovider", tests)
    assert run.status == 0, run.out + run.err
    assert run.out.count(" passed") == ranks


def test_an_error_on_one_rank_in_mid_step_ends_the_job():
    run = launch(2, "-c", FAILING_PRODUCT)
    assert run.status == 2
    assert "rank 1 raised ValueError('A returned NaN" in run.err
