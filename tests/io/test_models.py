"""`qneig.read_model`."""

import inspect
import io

import numpy as np
import pytest
from matrix_writers import abaqus, dmig, matrix_market, symmetric

import qneig
from qneig.cli.options import READING_NAMES

A = symmetric()
LABELS = ("10.1", "10.2", "11.1", "11.2", "12.1", "12.2")


def stream(source):
    return io.BytesIO(source.encode())


def test_it_takes_every_reading_option_of_the_command_line():
    assert set(inspect.signature(qneig.read_model).parameters) == {"path", *READING_NAMES}


def test_mass_is_aligned_by_label(tmp_path):
    (tmp_path / "K.mtx").write_text(abaqus(A))
    (tmp_path / "M.mtx").write_text(abaqus(np.diag([1.0, 2]), keys=[(12, 1), (10, 2)]))
    with pytest.warns(UserWarning, match="4 of the 6 rows have no mass"):
        model = qneig.read_model(tmp_path / "K.mtx", str(tmp_path / "M.mtx"))
    np.testing.assert_array_equal(model.A.toarray(), A)
    np.testing.assert_array_equal(model.M.toarray(), np.diag([0, 2, 0, 0, 1, 0]))
    assert (model.labels, model.kept) == (LABELS, None)


def test_a_matrix_alone():
    model = qneig.read_model(io.BytesIO(matrix_market(A)))
    np.testing.assert_array_equal(model.A.toarray(), A)
    assert (model.M, model.labels) == (None, None)


def test_both_matrices_from_one_stream():
    source = dmig(A) + dmig(2 * A, "MAAX")
    np.testing.assert_array_equal(qneig.read_model(stream(source), var="KAAX", mass_var="MAAX").M.toarray(), 2 * A)
    both = stream(source)
    with pytest.raises(ValueError, match="Choose one with mass_var='NAME'"):
        qneig.read_model(both, both, var="KAAX")


def test_labels_follow_the_rows_that_remain():
    K = np.array([[2.0, 0, -1], [0, 1e36, 0], [-1, 0, 2]])
    with pytest.warns(UserWarning, match="left out 1 decoupled row of 3"):
        model = qneig.read_model(stream(dmig(K)), drop_decoupled=True)
    assert model.A.toarray().tolist() == [[2, -1], [-1, 2]]
    assert (model.labels, model.kept.tolist()) == (("10.1", "11.1"), [True, False, True])


def test_graph_options_leave_the_mass_alone():
    mass = io.BytesIO(matrix_market(np.diag([1.0, 2])))
    with pytest.warns(UserWarning, match="same order"):
        model = qneig.read_model(stream("from,to,x,y\na,b,2,3\n"), mass, laplacian=True, weights="y")
    assert (model.A.toarray().tolist(), model.M.diagonal().tolist()) == ([[3, -3], [-3, 3]], [1, 2])
