"""The nonlinear model problems, and the finite elements under one of them."""

import numpy as np
import pytest
import scipy.sparse as sp

import qneig
from qneig import gallery
from qneig.gallery.structures import darcy


@pytest.mark.parametrize(
    "problem", [gallery.bratu((5, 4), 0.3), gallery.phi2(np.array([[0, 1], [1, 2]])), gallery.darcy_bratu((2, 2, 2))]
)
def test_the_jacobian_is_the_derivative(problem):
    u, v = np.random.default_rng(0).standard_normal((2, len(problem.x0)))
    np.testing.assert_allclose(problem.jac(u) @ v, problem.F(u + 1e-30j * v).imag * 1e30, rtol=1e-12)


def test_the_darcy_matrix_is_definite_and_no_stencil():
    A = gallery.darcy_bratu((9, 8, 7)).A
    assert A.shape == (504, 504) and (A != A.T).nnz == 0 and np.linalg.eigvalsh(A.toarray())[0] > 0
    couplings = abs(A.toarray()) > 1e-9 * A.diagonal()
    assert (couplings.sum(axis=1).reshape(9, 8, 7)[1:-1, 1:-1, 1:-1] == 15).all()
    assert A.diagonal().max() > 100 * A.diagonal().min()


def error_of_manufactured_solution(cells):
    """−div(k grad u) + exp(u) = f, with k = exp(x) and a u that meets the boundary conditions."""
    centres = (np.arange(cells) + 0.5) / cells
    mesh = darcy(np.broadcast_to(np.exp(centres)[:, None, None], (cells,) * 3), np.random.default_rng(0))
    assert mesh.volumes.sum() == pytest.approx(1 - 0.5 / cells, rel=0.01)
    (x, y, z), A, mass = np.pi * mesh.points.T, mesh.stiffness, mesh.volumes
    exact, slope = (np.cos(y) * np.cos(z) * factor for factor in (np.sin(x / 2), np.pi / 2 * np.cos(x / 2)))
    f = np.exp(x / np.pi) * (2.25 * np.pi**2 * exact - slope) + np.exp(exact)
    u = qneig.inexact_newton(
        lambda u: A @ u + mass * (np.exp(u) - f), 0 * f, lambda u: A + sp.diags_array(mass * np.exp(u))
    ).x
    return np.sqrt(mass @ (u - exact) ** 2)


def test_the_finite_elements_are_of_second_order():
    assert 1.8 < np.log2(error_of_manufactured_solution(10) / error_of_manufactured_solution(20)) < 2.2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gallery.bratu(np.ones((2, 3))), "not square"),
        (lambda: gallery.bratu(np.eye(2) * 1j), "complex"),
        (lambda: gallery.phi2((3, 0)), "shape"),
        (lambda: gallery.phi2((3, 3), np.nan), "lam"),
        (lambda: gallery.darcy_bratu((4, 4)), "three integers"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
