"""The accurate product, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from qneig.linalg.accurate import GAIN, AccurateProduct
from qneig.linalg.sparse import Csr
from qneig.linalg.team import Team


def test_cancellation_costs_far_fewer_digits_than_usual():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(30, 30)) * (rng.random((30, 30)) < 0.3)
    dense[7] = 0
    dense -= np.diag(dense.sum(axis=1))
    x, y = 1 + 1e-12 * rng.normal(size=(30, 1)), np.empty((30, 1))
    AccurateProduct(Csr.from_scipy(sp.csr_array(dense))).multiply(Team(), x, y)
    exact = [float(sum(Fraction(a) * Fraction(b) for a, b in zip(row, x[:, 0]))) for row in dense]
    assert np.abs(y[:, 0] - exact).max() < np.abs(dense @ x[:, 0] - exact).max() / GAIN
