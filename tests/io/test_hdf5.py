"""HDF5 files whose tall arrays are written by row range."""

import tracemalloc

import h5py
import numpy as np

from qneig.io.hdf5 import lay_out, write_members, write_rows


def test_row_ranges_may_come_in_any_order(tmp_path):
    X = np.arange(60).reshape(20, 3) * (1 + 2j)
    with open(tmp_path / "x.h5", "w+b") as file:
        offsets = lay_out(file, {"name": "text"}, {"group/X": (X.shape, X.dtype), "empty": ((20, 0), X.dtype)})
        for lo, hi in [(7, 20), (7, 7), (0, 7)]:
            write_rows(file, offsets["group/X"], lo, X[lo:hi])
    with h5py.File(tmp_path / "x.h5") as root:
        assert np.array_equal(root["group/X"], X) and root["empty"].shape == (20, 0) and root["name"][()] == b"text"


def test_writing_copies_no_tall_array(tmp_path):
    X = np.asfortranarray(np.random.default_rng(0).random((250_000, 4)))
    tracemalloc.start()
    try:
        with open(tmp_path / "x.h5", "w+b") as file:
            write_members(file, {"first": X, "second": X})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes / 2
    with h5py.File(tmp_path / "x.h5") as root:
        assert np.array_equal(root["first"], X) and np.array_equal(root["second"], X)
