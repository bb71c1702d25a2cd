"""Which pairs slicing takes as converged."""

import numpy as np
import pytest
import scipy.sparse as sp

from qneig.eigen.ritz import Criterion
from qneig.eigen.slicing.inverse import Inverse
from qneig.eigen.slicing.locked import LockedPairs
from qneig.linalg.intake import make_pencil
from qneig.linalg.team import Team


class Useless(Inverse):
    def _solve(self, B, X):
        X[:] = 0


@pytest.mark.parametrize("fell_short", [False, True])
def test_a_residual_on_a_heavy_row_is_excused_only_after_sound_steps(fell_short):
    mass, u = np.r_[np.ones(19), 1e12], np.r_[1.0, np.zeros(18), 1e-18][:, None]
    pencil, transform = make_pencil(Team(), sp.diags_array(mass * np.arange(1, 21)), sp.diags_array(mass))
    locked, inverse = LockedPairs(pencil, transform, Criterion(1, 1e-8), u[:, :0], 8), Useless(pencil, 0.0)
    inverse.fell_short = fell_short
    assert len(locked.add(u, inverse).theta) == fell_short
