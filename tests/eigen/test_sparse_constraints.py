"""Constraints that are too many to be made dense, and `above`."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from checkpoints import stopped
from scipy.sparse.linalg import aslinearoperator
from spectra import cavity, grid, nearest, solved

import qneig
from qneig.eigen import problem, projector

pytestmark = pytest.mark.usefixtures("compiled_route")

K, M, G, VALUES = cavity(9, 8, 7)
N = K.shape[0]


@pytest.mark.parametrize("precond", ["auto", "cholesky", "amg", "ic", "fsai", "jacobi", "none"])
def test_every_preconditioner_passes_over_the_gradients(precond):
    result = solved(K, VALUES[:5], M, constraints=G, precond=precond)
    assert np.abs(G.T @ M @ result.eigenvectors).max() < 1e-10 and not result.notes


@pytest.mark.parametrize(
    "options", [{"method": "newton"}, {"update": "sr1", "precond": "ic"}, {"x0": G[:, :4].toarray()}]
)
def test_other_ways_to_the_same_modes(options):
    solved(K, VALUES[:2], M, constraints=G, **options)


def test_operators_and_complex_matrices():
    result = qneig.newton_grassmann(aslinearoperator(K), 2, M=aslinearoperator(M), constraints=G)
    np.testing.assert_allclose(result.eigenvalues, VALUES[:2])
    phases = sp.diags_array(np.exp(1j * np.arange(N)))
    solved(phases @ K @ phases.conj(), VALUES[:4], phases @ M @ phases.conj(), constraints=phases @ G, precond="amg")


def test_the_projector_may_be_iterative(monkeypatch):
    monkeypatch.setattr(projector, "_MOST_FILL", 0)
    monkeypatch.setattr(projector, "_FEW_ENTRIES", 0)
    solved(K, VALUES[:4], M, constraints=G, precond="amg")


def test_the_auxiliary_space_makes_the_products_all_but_independent_of_the_mesh():
    def products(cells, precond):
        K, M, G, values = cavity(cells + 2, cells + 1, cells)
        return solved(K, values[:3], M, constraints=G, precond=precond).stats.matvecs

    fine = products(20, "amg")
    assert fine < 1.5 * products(7, "amg") and 3 * fine < products(20, "jacobi")


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize("precond", ["cholesky", "ic"])
def test_a_certificate_counts_only_what_meets_the_constraints(precond, dependent):
    C = sp.hstack([G, 1e9 * G[:, :70], 0 * G[:, :1], G[:, :9] - G[:, 9:18]]) if dependent else G
    certificate = solved(K, VALUES[:3], M, constraints=C, precond=precond, certify=True).certificate
    assert certificate.proof and certificate.count == 2


def test_a_mode_that_the_guess_lacks_is_found():
    modes = solved(K, VALUES[:6], M, constraints=G).eigenvectors
    solved(K, VALUES[:3], M, constraints=G, x0=modes[:, 1:], precond="amg")


@pytest.mark.parametrize("precond", ["auto", "amg"])
def test_a_target_and_an_interval(precond):
    solved(K, nearest(VALUES, 0.01, 3), M, constraints=G, sigma=0.01, precond=precond)
    result = qneig.newton_grassmann(K, M=M, constraints=G, interval=(-1, VALUES[6:8].mean()), precond=precond)
    np.testing.assert_allclose(result.eigenvalues, VALUES[:7])
    assert result.certificate.proof == (precond == "auto")


@pytest.mark.parametrize("dense_entries", [0, 1e7])
@pytest.mark.parametrize("options", [{}, {"precond": "amg"}, {"certify": True}, {"sigma": 3.0}], ids=str)
def test_constraints_outside_the_null_space(options, dense_entries, monkeypatch):
    monkeypatch.setattr(problem, "_DENSE_ENTRIES", dense_entries)
    A, C = grid(28, 23)[0], sp.random_array((644, 70), density=0.01, rng=0, format="csc")
    Z = scipy.linalg.null_space(C.T.toarray())
    result = qneig.newton_grassmann(A, 3, constraints=C, **options)
    np.testing.assert_allclose(result.eigenvalues, nearest(np.linalg.eigvalsh(Z.T @ A @ Z), options.get("sigma", 0), 3))
    assert np.abs(C.T @ result.eigenvectors).max() < 1e-10
    assert not result.certificate or result.certificate.proof == bool(dense_entries)


def test_a_checkpoint_knows_the_constraints_by_their_span(tmp_path):
    options = {"M": M, "precond": "jacobi", "checkpoint": tmp_path / "run.h5"}
    first = stopped(K, 2, constraints=G, **options)
    with pytest.raises(ValueError, match="different set of constraints"):
        qneig.newton_grassmann(K, 2, constraints=G[:, 1:], **options)
    result = qneig.newton_grassmann(K, 2, constraints=3 * G[:, ::-1], **options)
    np.testing.assert_allclose(result.eigenvalues, VALUES[:2])
    assert result.history[:4] == first.history
    assert qneig.newton_grassmann(K, 2, constraints=G.toarray(), **options).stats == result.stats


def test_an_answer_of_zeros_says_what_to_pass():
    (note,) = qneig.newton_grassmann(K, 4, M=M).notes
    assert "above=" in note and "constraints=" in note


@pytest.mark.parametrize("above", [0.0, 1e-6, 0.1, VALUES[3], VALUES[200:202].mean()])
def test_above_a_number(above):
    result = solved(K, VALUES[above * (1 + 1e-9) < VALUES][:4], M, above=above, certify=True)
    assert (result.which, result.above, result.certificate.proof) == ("above", above, True)


def test_buckling_loads_above_a_number():
    load, values = grid(60, 7)
    result = qneig.buckling(load @ load, load, 2, above=values[3:5].mean())
    np.testing.assert_allclose(result.eigenvalues, values[4:6])
    assert "smallest buckling load factors above" in repr(result)


def test_above_a_number_with_too_few_eigenvalues():
    with pytest.raises(ValueError, match="only 2"):
        qneig.newton_grassmann(sp.diags_array(np.arange(900.0)), 3, above=897.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": 1, "sigma": 1}, "sigma and above"),
        ({"above": 1, "which": "largest"}, "which and above"),
        ({"above": np.inf}, "above must be a finite"),
        ({"constraints": G[1:]}, "constraints must be numbers in the shape"),
        ({"constraints": np.nan * G}, "NaN"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        qneig.newton_grassmann(K, **options)
