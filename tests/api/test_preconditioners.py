"""The public preconditioners keep SciPy's conventions on shapes."""

import numpy as np
import pytest
import scipy

import qneig

A = qneig.gallery.laplacian((5, 4))
INVERSE = np.linalg.inv(A.toarray())


@pytest.fixture(params=["ic", "bfgs"])
def P(request):
    exact = qneig.IncompleteCholesky(A, 0.0)
    return exact if request.param == "ic" else qneig.LBFGS(exact)


@pytest.mark.parametrize("shape", [(20,), (20, 1), (20, 3), (20, 20), (20, 0)])
def test_vectors_and_columns(P, shape):
    X = np.random.default_rng(0).normal(size=shape)
    for operator in (P, P.T, P.H):
        assert (operator @ X).shape == shape
        np.testing.assert_allclose(operator @ X, INVERSE @ X, atol=1e-13)


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="this SciPy has no batches")
def test_batches(P):
    X = np.random.default_rng(0).normal(size=(2, 20, 20))
    np.testing.assert_allclose(P.matvec(X), X @ INVERSE, atol=1e-13)
    np.testing.assert_allclose(P.matmat(X), INVERSE @ X, atol=1e-13)
