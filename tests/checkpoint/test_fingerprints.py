"""Digests and probes."""

import numpy as np
import scipy.sparse as sp

from qneig.checkpoint.fingerprints import MODULUS, Fingerprint, dense_digest, probe_vectors, sparse_digest

RNG = np.random.default_rng(0)
X = RNG.standard_normal((400, 300)) * (RNG.random((400, 300)) < 0.6)


def test_the_digest_is_the_documented_sum():
    def entry(i, place, x):
        z = (((i << 32) + place) * 0x9E3779B97F4A7C15 + int(np.float64(x).view(np.uint64))) % MODULUS
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % MODULUS
        z = (z ^ z >> 27) * 0x94D049BB133111EB % MODULUS
        return z ^ z >> 31

    expected = entry(0, 2, 1.5) + entry(1, 0, -2) + entry(1, 1, 3)
    assert dense_digest(np.array([[0, 1.5], [-2 + 3j, 0]])) == expected % MODULUS


def test_the_digest_does_not_depend_on_storage_and_adds_over_row_ranges():
    whole, (rows, columns) = dense_digest(X), X.shape
    indices = np.tile(np.r_[:columns, :columns][::-1], rows)  # Unsorted, with duplicates and explicit zeros.
    untidy = sp.csr_array((np.tile(X / 2, 2)[:, ::-1].ravel(), indices, 2 * columns * np.arange(rows + 1)))
    assert whole == sparse_digest(sp.csr_array(X)) == sparse_digest(untidy) == sparse_digest(sp.csr_array(X + 0j))
    assert np.array_equal(untidy.indices, np.tile(np.r_[:columns, :columns][::-1], rows))
    ranges = [(0, 0), (0, 123), (123, rows)]
    assert whole == sum(sparse_digest(sp.csr_array(X[lo:hi]), lo) for lo, hi in ranges) % MODULUS
    assert whole == sum(dense_digest(X[lo:hi], lo) for lo, hi in ranges) % MODULUS
    assert np.array_equal(probe_vectors(50)[20:], probe_vectors(30, 20))


def test_the_digest_sees_one_bit_and_any_move():
    nudged = np.where(X.max() == X, np.nextafter(X, 9), X)
    assert len({dense_digest(Y) for Y in (X, nudged, -X, X[::-1], X[:, ::-1], 1j * X)}) == 6


def test_a_penalty_does_not_hide_a_change_from_the_probe():
    def probe(diagonal):
        return Fingerprint(np.array(diagonal)[:, None] * probe_vectors(4))

    assert probe([1e36, 1, 2, 3]).matches(probe([1e36 + 1e21, 1 + 1e-15, 2, 3]), 1e-9)
    assert not probe([1e36, 1, 2, 3]).matches(probe([1e36, 1, 2.000001, 3]), 1e-9)
