"""Eigenvalues of very different sizes among the wanted ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from spectra import chain, diagonal, random_case, solved, union

pytestmark = pytest.mark.usefixtures("either_route")


@pytest.mark.parametrize("rows", [10, 200])
def test_tiny_eigenvalues_above_negative_ones_keep_their_digits(rows):
    well, levels = chain(rows)
    shift = (levels[1] + levels[2]) / 2
    tiny = diagonal(shift * np.logspace(-12, -9, 8))
    matrix, values = union((sp.csr_array(well - shift * sp.eye_array(rows)), levels - shift), tiny)
    solved(matrix, values[:10])


def test_an_exact_factor_moves_past_locked_pairs_to_a_far_cluster():
    band, levels = chain(600)
    cluster = sp.csr_array(1e-3 * band + 5 * sp.eye_array(600)), 1e-3 * levels + 5
    matrix, values = union(chain(3), cluster)
    result = solved(matrix, values[:6], precond="cholesky", method="jd")
    assert result.stats.events
    assert result.stats.matvecs < 5000


@pytest.mark.parametrize("precond", ["auto", "cholesky", "ic"])
def test_zero_rows_are_not_hidden_behind_the_tiny_eigenvalues_of_a_beam(precond):
    line, levels = chain(300)
    matrix, values = union((line @ line, levels**2), diagonal([0, 0, 0, 0, 1, 1, 2, 3]))
    for seed in range(40):
        solved(matrix, values[:3], precond=precond, seed=seed)


@pytest.mark.parametrize("precond", ["cholesky", "amg"])
def test_decoupled_rows_above_a_null_space_are_not_taken_for_penalties(precond):
    case = random_case(22525, rows=400)
    for seed in range(50, 58):
        solved(case.A, [0, 0, case.expected[2]], precond=precond, method="newton", seed=seed)
