import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg

from qneig import gallery

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("shape", [1, 2, 9, (5, 4), (1, 6), (3, 4, 2)])
def test_laplacian_has_its_closed_form_spectrum(shape, boundary):
    computed = np.linalg.eigvalsh(gallery.laplacian(shape, boundary).toarray())
    np.testing.assert_allclose(computed, gallery.laplacian_eigenvalues(shape, boundary), atol=1e-13)


def test_last_axis_runs_fastest():
    np.testing.assert_array_equal(gallery.laplacian((2, 3)).toarray()[0], [4, -1, 0, -1, 0, 0])


def test_cantilever_vibrates_as_beam_theory_says():
    K, M = gallery.cantilever(40)
    omega = np.sqrt(scipy.linalg.eigh(K.toarray(), M.toarray(), eigvals_only=True)[:3])
    roots = np.array([1.8751040687, 4.6940911330, 7.8547574382])  # of cos x cosh x = −1
    np.testing.assert_allclose(omega, roots**2 * np.sqrt(210e9 * 0.02**2 / 12 / 7850), rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1e-3])
@pytest.mark.parametrize("name", gallery.BENCHMARKS)
def test_benchmarks_are_positive_definite_and_repeatable(name, scale):
    A = gallery.benchmark(name, scale, seed=3)
    assert abs(A - A.T).max() == 0
    spectrum = np.linalg.eigvalsh(A.toarray())
    assert spectrum[0] > 1e-10 * spectrum[-1] > 0
    assert A.has_canonical_format and A.indices.dtype == np.int32
    assert abs(A - gallery.benchmark(name, scale, seed=3)).max() == 0


@pytest.mark.parametrize("name", ["darcy2d", "darcy3d", "elasticity3d", "knn3d", "powerlaw"])
def test_seed_selects_the_problem(name):
    assert abs(gallery.benchmark(name, 1e-3, seed=0) - gallery.benchmark(name, 1e-3, seed=1)).max() > 0


def test_scale_multiplies_the_rows():
    assert [gallery.benchmark("plate2d", scale).shape[0] for scale in (1, 0.25)] == [14_300, 3575]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gallery.benchmark("poisson"), "one of 'poisson2d'"),
        (lambda: gallery.benchmark("knn3d", float("nan")), "scale"),
        (lambda: gallery.laplacian((3, 0)), "positive integers"),
        (lambda: gallery.laplacian(2.5), "positive integers"),
        (lambda: gallery.laplacian_eigenvalues(3, "free"), "boundary"),
        (lambda: gallery.cantilever(0), "elements"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_samples_are_what_the_script_makes(tmp_path):
    runpy.run_path(str(ROOT / "scripts/make_data.py"))["main"](tmp_path)
    made = sorted(tmp_path.iterdir())
    assert [path.name for path in made] == sorted(path.name for path in (ROOT / "data").iterdir())
    for path in made:
        if path.suffix != ".mtx":
            assert path.read_text() == (ROOT / "data" / path.name).read_text()
            continue
        kept = scipy.io.mmread(ROOT / "data" / path.name)
        np.testing.assert_allclose(scipy.io.mmread(path).toarray(), kept.toarray(), rtol=1e-12)
