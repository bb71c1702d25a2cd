"""Eigenvalues of very different sizes among the wanted ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from spectra import chain, diagonal, solved, union


@pytest.mark.parametrize("rows", [10, 200])
def test_tiny_eigenvalues_above_negative_ones_keep_their_digits(rows):
    well, levels = chain(rows)
    shift = (levels[1] + levels[2]) / 2
    tiny = diagonal(shift * np.logspace(-12, -9, 8))
    matrix, values = union((sp.csr_array(well - shift * sp.eye_array(rows)), levels - shift), tiny)
    solved(matrix, values[:10])
