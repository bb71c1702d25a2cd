"""Each kernel on tall blocks against its NumPy twin, on one thread and on three."""

import numpy as np
import pytest
from kernels import WIDTHS, EagerTeam
from numpy.testing import assert_allclose, assert_array_equal

from qneig.linalg import blocks

pytestmark = pytest.mark.parametrize("width", WIDTHS)

ROWS = 2501  # Several tiles for each thread, and a part of one.


@pytest.fixture(params=[1, 3])
def team(request):
    with EagerTeam(request.param) as team:
        yield team


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


@pytest.mark.parametrize("panels", [0, 1, 7])
def test_grams_take_one_global_sum(team, width, panels):
    X, (Y, Z) = normal(panels, ROWS, width), normal(2, ROWS, width)
    flat = X.transpose(1, 0, 2).reshape(ROWS, panels * width)
    assert_allclose(blocks.grams(team, X, Y, Z), [flat.T @ Y, flat.T @ Z], atol=1e-10)
    assert team.reductions == 1


def test_grams_in_single_precision(team, width):
    X, Y = normal(3, ROWS, width).astype(np.float32), normal(ROWS, width).astype(np.float32)
    assert_allclose(blocks.grams(team, X, Y)[0], np.hstack(X).astype(float).T @ Y, atol=1e-3)


@pytest.mark.parametrize("panels", [1, 7])
def test_combine(team, width, panels):
    X, C, Y = normal(panels, ROWS, width), normal(panels * width, width), normal(ROWS, width)
    expected = Y + np.hstack(X) @ C
    blocks.combine(team, X, C, Y)
    assert_allclose(Y, expected, atol=1e-12)


def test_rotate_overwrites_only_the_first_blocks(team, width):
    X, C = normal(5, ROWS, width), normal(5 * width, 3 * width)
    before = np.hstack(X)
    blocks.rotate(team, X, C)
    assert_allclose(np.hstack(X), np.hstack([before @ C, before[:, 3 * width :]]), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scale_rounds_once(team, width, dtype):
    X, factors, Y = normal(ROWS, width), normal(width), blocks.allocate((ROWS, width), dtype)
    blocks.scale(team, X, factors, Y)
    assert_array_equal(Y, (X * factors).astype(dtype))
    assert Y.ctypes.data % 64 == 0


def test_scale_rows(team, width):
    X, factors, Y = normal(ROWS, width), normal(ROWS), np.empty((ROWS, width))
    blocks.scale_rows(team, factors, X, Y)
    assert_array_equal(Y, factors[:, None] * X)


def test_subtract_returns_both_norms(team, width):
    (X, Y), factors = normal(2, ROWS, width), normal(width)
    expected = Y - X * factors
    norms = blocks.subtract(team, X, factors, Y)
    assert_allclose(Y, expected, atol=1e-14)
    assert_allclose(norms, np.linalg.norm([expected, X], axis=1), rtol=1e-13)


def test_columns_go_in_and_out_across_blocks(team, width):
    stack, values = normal(4, ROWS, width), normal(ROWS, 2 * width)
    expected = np.hstack(stack)
    expected[:, 1 : 1 + 2 * width] = values
    blocks.set_columns(stack, 1, values)
    assert_array_equal(blocks.columns(team, stack, 4 * width - 1), expected[:, :-1])
