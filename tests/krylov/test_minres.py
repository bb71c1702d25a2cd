"""MINRES on a block."""

import numpy as np
import pytest
from spectra import grid

from qneig.krylov.minres import minres
from qneig.linalg.team import Team

K = grid(9, 8)[0].toarray() - 2.05 * np.eye(72)
B = np.random.default_rng(0).normal(size=(72, 4)) * [1, 1e-9, 0, 1e9]


def solve(weights, most):
    X = np.empty_like(B)
    minres(
        Team(),
        lambda V, Y: np.matmul(K, V, out=Y),
        lambda V, Y: np.multiply(weights, V, out=Y),
        B,
        X,
        1e-13,
        most,
        bool,
    )
    return X


def test_each_lane_is_solved():
    np.testing.assert_allclose(solve(np.linspace(1, 2, 72)[:, None], 500), np.linalg.solve(K, B), rtol=1e-8)


def test_the_residual_is_the_least_in_the_krylov_space():
    basis = np.stack([np.linalg.matrix_power(K, power) @ B[:, 0] for power in range(5)], axis=1)
    np.testing.assert_allclose(
        solve(1.0, 5)[:, 0], basis @ np.linalg.lstsq(K @ basis, B[:, 0], rcond=None)[0], rtol=1e-8
    )


def test_an_indefinite_preconditioner_is_refused():
    with pytest.raises(ValueError, match="positive definite"):
        solve(-1.0, 5)


def test_a_preconditioner_that_is_indefinite_only_by_rounding_is_taken():
    """The first lane is solved in two steps. What is left of its r lies where P is just below zero."""
    K, B = np.diag([1.0, -2, 3, 5, 7]), np.array([[1, 1, 0, 0, 1], [1, 1, 1, 1, 0.0]]).T.copy()
    weights, X = np.array([1, 1, 1, 1, -1e-30])[:, None], np.empty_like(B)
    minres(
        Team(), lambda V, Y: np.matmul(K, V, out=Y), lambda V, Y: np.multiply(weights, V, out=Y), B, X, 1e-9, 9, bool
    )
    np.testing.assert_allclose((K @ X)[:4], B[:4], atol=1e-12)
