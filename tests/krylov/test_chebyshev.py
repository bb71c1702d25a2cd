"""The Chebyshev recurrence against the polynomial itself."""

import numpy as np
import pytest
from kernels import EagerTeam, as_matrix
from numpy.polynomial import Chebyshev
from spectra import grid

from qneig.krylov.chebyshev import Polynomial, chebyshev, growth
from qneig.linalg.operators import Stored
from qneig.linalg.sparse import Csr

A = grid(7, 6)[0]
VALUES, VECTORS = np.linalg.eigh(A.toarray())
INTERVAL, THETA = (2.0, 8.0), np.array([0.3, 0.8, 1.5, 2.0])


def filtered(X, degree):
    T = Chebyshev.basis(degree, domain=INTERVAL)
    return VECTORS @ (T(VALUES)[:, None] / T(THETA) * (VECTORS.T @ X))


@pytest.mark.parametrize("degree", [1, 2, 9])
def test_it_applies_the_polynomial_directly_or_as_a_correction(degree):
    X = np.random.default_rng(0).standard_normal((42, 4))
    with EagerTeam(2) as team:
        for y, r, expected in [(X, 0 * X, filtered(X, degree)), (0 * X, A @ X - X * THETA, filtered(X, degree) - X)]:
            Y, done = chebyshev(team, Csr.from_scipy(A), np.array([y, r, np.nan * X]), THETA, INTERVAL, degree, bool)
            np.testing.assert_allclose(Y, expected, atol=1e-12)
            assert done == degree


def test_growth_is_that_of_the_polynomial():
    T = Chebyshev.basis(30, domain=INTERVAL)
    np.testing.assert_allclose(np.cosh(30 * growth(THETA, INTERVAL)), np.abs(T(THETA)))


def test_the_preconditioner_is_positive_definite_even_below_theta():
    matrix = Csr.from_scipy(A)
    P = as_matrix(Polynomial(Stored(EagerTeam(1), matrix), matrix, 1.5, INTERVAL, 10), 42)
    np.testing.assert_allclose(P, P.T, atol=1e-10)
    assert np.linalg.eigvalsh(P).min() > 0
