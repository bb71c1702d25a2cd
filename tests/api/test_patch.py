"""`qneig.patch_scipy`: where it reaches, what it returns, and how calls get back to SciPy."""

import logging
import os
import pickle
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from sklearn import datasets, decomposition, manifold
from spectra import grid

import qneig
from qneig.api import eigsh_selection

ORIGINALS = {name: getattr(sla, name) for name in ("eigsh", "svds", "lobpcg")}
A, VALUES = grid(17, 13)
X = np.random.default_rng(0).normal(size=(len(VALUES), 3))


def is_original(module=sla):
    (answer,) = {getattr(module, name) is function for name, function in ORIGINALS.items()}
    return answer


@pytest.fixture
def solves(monkeypatch):
    """The problems that reach qneig's solver."""
    calls, solve_on = [], eigsh_selection.solve_on
    monkeypatch.setattr(
        eigsh_selection, "solve_on", lambda *given, **named: calls.append(1) or solve_on(*given, **named)
    )
    return calls


def test_modules_are_patched_and_restored_whenever_they_import(monkeypatch):
    def imported(name):
        monkeypatch.setitem(sys.modules, name, module := types.ModuleType(name))
        exec("from scipy.sparse.linalg import eigsh, svds, lobpcg", vars(module))
        return module

    early = imported("early")
    with qneig.patch_scipy():
        late = imported("late")
        assert not any(map(is_original, (sla, early, late)))
        assert pickle.loads(pickle.dumps(sla.eigsh))(A, 1)[0] == pytest.approx(VALUES[-1])
    assert all(map(is_original, (sla, early, late)))


def test_it_lasts_until_every_patch_is_undone():
    first, second = qneig.patch_scipy(), qneig.patch_scipy()
    first.undo()
    first.undo()
    assert not is_original()
    second.undo()
    assert is_original()


def test_threads_may_patch_and_solve_at_once(solves):
    def work(_):
        with qneig.patch_scipy():
            return sla.eigsh(A, 2, which="SA")[0]

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(work, range(16))), [VALUES[:2]] * 16)
    assert len(solves) == 16
    assert is_original()


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128, np.int64])
def test_results_have_scipys_types(dtype, solves):
    def results():
        B, start = A.astype(dtype), X.astype(np.result_type(dtype, np.float32))
        values = sla.eigsh(B, 2, return_eigenvectors=False)
        found = values, *sla.eigsh(B, 2), *sla.svds(B, 2), *sla.lobpcg(B, start, maxiter=300)
        return [(each.dtype, each.shape) for each in found]

    expected = results()
    with qneig.patch_scipy() as patch:
        assert results() == expected
    assert len(solves) >= 4
    assert not patch.handed_over


def test_a_hand_over_reaches_scipy_itself_and_is_reported(solves, caplog):
    with qneig.patch_scipy() as patch, caplog.at_level(logging.INFO, "qneig"):
        values = sla.svds(sp.diags_array(2.0 ** np.arange(40)), 1, maxiter=5, return_singular_vectors=False)
    np.testing.assert_allclose(values, 2.0**39)
    assert not solves
    ((function, reason),) = patch.handed_over
    assert (function, reason[:11]) == ("svds", "maxiter = 5")
    assert caplog.messages == [f"svds was handed over to SciPy: {reason}"]


def test_scipy_gets_what_qneig_refuses_or_fails_on(monkeypatch):
    lopsided = A + 1e-9 * sp.eye_array(len(VALUES), k=1)
    with pytest.raises(ValueError, match="not symmetric"):
        qneig.eigsh(lopsided, 2, which="SA")
    with qneig.patch_scipy() as patch:
        np.testing.assert_allclose(sla.eigsh(lopsided, 2, which="SA")[0], VALUES[:2], rtol=1e-6)
        monkeypatch.setattr(eigsh_selection, "solve_on", lambda *given, **named: 1 / 0)
        np.testing.assert_allclose(sla.eigsh(A, 2)[0], VALUES[-2:])
    assert [reason.split(":")[0] for _, reason in patch.handed_over] == ["ValueError", "ZeroDivisionError"]


def test_assigning_the_function_by_hand_does_not_recurse(monkeypatch):
    monkeypatch.setattr(sla, "eigsh", qneig.eigsh)
    assert sla.eigsh(sp.diags_array(2.0 ** np.arange(40)), 1, maxiter=5)[0] == pytest.approx(2.0**39)


POINTS = datasets.make_swiss_roll(400, random_state=0)[0]
CLIENTS = {
    "SpectralEmbedding": lambda: manifold.SpectralEmbedding(n_neighbors=10, random_state=0).fit_transform(POINTS),
    "KernelPCA": lambda: decomposition.KernelPCA(3, kernel="rbf", gamma=0.01).fit_transform(POINTS),
    "TruncatedSVD": lambda: decomposition.TruncatedSVD(2, algorithm="arpack").fit_transform(POINTS),
    "fiedler_vector": lambda: nx.fiedler_vector(nx.grid_2d_graph(9, 13), method="lobpcg", tol=1e-10, seed=0),
}


@pytest.mark.parametrize("name", CLIENTS)
def test_a_client_gets_the_same_answer_from_qneig(name, solves):
    expected = CLIENTS[name]()
    with qneig.patch_scipy() as patch:
        np.testing.assert_allclose(np.abs(CLIENTS[name]()), np.abs(expected), atol=1e-6)
    assert solves
    assert not patch.handed_over


SMALL_CALLS = """
import sys, numpy as np, scipy.sparse as sp, scipy.sparse.linalg as sla, qneig

with qneig.patch_scipy() as patch:
    for sides in (5, 4), (17, 13), (43, 41):
        A = qneig.gallery.laplacian(sides)
        n, free = A.shape[0], sla.aslinearoperator(A)
        M, start = sp.eye_array(n) - A / 16, np.random.default_rng(0).normal(size=(n, 1))
        for which in "LM", "LA", "SA", "BE":
            sla.eigsh(A, 2, which=which), sla.eigsh(free, 2, which=which)
            for mode in ("normal", "buckling", "cayley") * (n < 300):
                sla.eigsh(A, 2, M, 1.1, which, mode=mode)
        sla.eigsh(A, 2, which="SM"), sla.eigsh(A, 2, sigma=1.1), sla.svds(A[:, 1:], 2)
        sla.lobpcg(A, start, Y=start**2, largest=False)
        qneig.newton_grassmann(A, interval=(0.5, 0.6)), qneig.buckling(A, M, 2)
        first, ties = 1.0 * (np.arange(n) == 0), sp.eye_array(2, n)
        bordered, mass = sp.block_array([[A, ties.T], [ties, None]]), sp.block_diag([M, sp.csr_array((2, 2))])
        held, light = A + sp.diags_array(1e30 * first), sp.diags_array(1.0 * (np.arange(n) % 2))
        for K, B in (held, M), (bordered, mass), (A, light), (1e-200 * A, None), (0 * A, None):
            sla.eigsh(K, 3, B, which="SA"), sla.eigsh(K, 3, B, sigma=0)
    weak = sp.diags_array([[1, 1, 1e-11, 1, 1.0]] * 2, offsets=[1, -1]).toarray()  # A graph that is all but cut
    sla.eigsh(np.diag(weak.sum(axis=1)) - weak, 2, sigma=-1e-5)
    sla.lobpcg(lambda X: np.arange(50.0)[:, None] * X, start[:50], M=lambda X: X)
assert not patch.handed_over, patch.handed_over
assert "numba" not in sys.modules
"""


def test_no_small_call_compiles_anything(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", SMALL_CALLS], env=environment, check=True)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
