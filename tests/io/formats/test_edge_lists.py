"""Which column of an edge list is its weights, and NetworkX's lists."""

import io

import numpy as np
import pytest
from matrix_writers import matrix_market, read

from qneig.io.formats.stored import Hints
from qneig.io.matrices import MatrixFile

# The nodes first occur in rising order, so names and numbers give the same matrix.
ENDS = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4), (1, 4)]
WEIGHTS, ONES = [1.5, 0.75, 2.25, 4.5, 1.0, 2.0], [1] * 6
SECONDS = [1_700_000_000 + 977 * n * n for n in range(6)]


def laplacian(weights):
    W = np.zeros((5, 5))
    W[tuple(zip(*ENDS))] = weights
    return (np.diag((W + W.T).sum(axis=1)) - W - W.T).tolist()


def graph(titles, template, prefix="", **hints):
    """Read a list in which {a} and {b} are nodes, {w} is a weight, {n} a serial number and {t} a Unix time."""
    rows = [
        template.format(a=f"{prefix}{a}", b=f"{prefix}{b}", w=w, n=n + 1, t=t)
        for n, ((a, b), w, t) in enumerate(zip(ENDS, WEIGHTS, SECONDS))
    ]
    stored = MatrixFile(io.BytesIO("\n".join([titles, *rows, ""]).encode())).read(Hints(laplacian=True, **hints))
    return stored.matrix.toarray().tolist(), " ".join(stored.notes)


@pytest.fixture(params=["", "node"], ids=["numbers", "names"])
def prefix(request):
    return request.param


@pytest.mark.parametrize(
    "title", ["id", "ID", "edge_id", "EdgeID", "osmid", "key", "timestamp", "time", "Date", "created_at", "ts", "year"]
)
def test_a_title_shows_that_a_column_is_no_weight(title, prefix):
    for ends in ("source,target", "person,friend"):
        found, notes = graph(f"{ends},{title}", "{a},{b},{w}", prefix)
        assert found == laplacian(ONES)
        assert f"'{title}' was taken as a" in notes and "weights=3" in notes


@pytest.mark.parametrize("field", ["{n}", "{t}", "{t}000", "{t}.25", "2024-03-0{n}", "202403{n:02}", "0{n}:30:00"])
@pytest.mark.parametrize("titles", ["", "source,target,x"])
def test_content_shows_that_a_column_is_no_weight(titles, field, prefix):
    found, notes = graph(titles, "{a},{b}," + field, prefix)
    assert found == laplacian(ONES)
    assert "every edge has the weight 1" in notes


@pytest.mark.parametrize(
    ("titles", "template", "weights", "note"),
    [
        ("id,source,target", "{n},{a},{b}", ONES, "'id' was taken as an identifier"),
        ("id,person,friend", "{n},{a},{b}", ONES, "'person' and 'friend' as the nodes"),
        ("id,source_id,target_id,toll", "{n},{a},{b},{w}", WEIGHTS, "'toll' was taken as the values"),
        ("id,source,target,weight", "{n},{a},{b},{w}", WEIGHTS, "'weight' was taken as the values"),
        ("from,to,timestamp,paid", "{a},{b},{t},{w}", WEIGHTS, "'paid' was taken as the values"),
        ("from,to,travel_time", "{a},{b},{w}", WEIGHTS, "'travel_time' was taken as the values"),
        ("from,to,jaccard_index", "{a},{b},{w}", WEIGHTS, "'jaccard_index' was taken as the values"),
        ("from,to,trips_per_year", "{a},{b},{w}", WEIGHTS, "'trips_per_year' was taken as the values"),
        ("from,to,count", "{a},{b},{n}", range(1, 7), "'count' was taken as the values"),
        ("from,to,bytes", "{a},{b},{t}", SECONDS, "'bytes' was taken as the values"),
        ("from,to,k", "{a},{b},1.{n}e9", [1e9 + n * 1e8 for n in range(1, 7)], "'k' was taken as the values"),
        ("", "{a} {b} {w} {t}", WEIGHTS, "column 3 was taken as the values"),
        ("", "{a} {b} {t} {w}", WEIGHTS, "column 4 was taken as the values"),
    ],
)
def test_the_column_that_was_used_is_named(titles, template, weights, note, prefix):
    found, notes = graph(titles, template, prefix)
    assert found == laplacian(list(weights))
    assert note in notes


def test_plain_weights_need_no_note(prefix):
    for titles in ("", "source,target,weight"):
        assert graph(titles, "{a},{b},{w}", prefix) == (laplacian(WEIGHTS), "")


def test_the_values_of_a_matrix_are_not_judged_by_content():
    for titles in ("", "row,col,k\n"):
        source = titles + "".join(f"{i},{i},{i}\n" for i in range(1, 9))
        assert read(source).diagonal().tolist() == list(range(1, 9))


@pytest.mark.parametrize(
    ("choice", "weights"), [("none", ONES), ("Time", SECONDS), ("time", SECONDS), (3, WEIGHTS), ("4", SECONDS)]
)
def test_the_user_names_the_column(choice, weights, prefix):
    assert graph("from,to,weight,Time", "{a},{b},{w},{t}", prefix, weights=choice) == (laplacian(weights), "")
    assert graph("", "{a} {b} {w} {t}", prefix, weights=4) == (laplacian(SECONDS), "")


@pytest.mark.parametrize("cell", ["", "n/a", "about 2"])
def test_a_fault_in_the_first_weight_does_not_hide_the_column(cell):
    with pytest.raises(ValueError, match="line 2: "):
        read(f"source,target,toll\n0,1,{cell}\n1,2,2.5\n2,3,4\n", laplacian=True)


def test_titles_alone():
    with pytest.raises(ValueError, match="only the titles"):
        read("id,source,target\n", laplacian=True)


def test_a_choice_that_cannot_be_followed():
    with pytest.raises(ValueError, match="no single column is named 'cost'; the columns are 'from', 'to', 'x'"):
        graph("from,to,x", "{a},{b},{w}", weights="cost")
    with pytest.raises(ValueError, match="column 2 holds nodes"):
        graph("", "{a},{b},{w}", weights=2)
    with pytest.raises(ValueError, match="applies to a list of edges"):
        read(matrix_market(np.eye(2)), laplacian=True, weights="none")


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ", ", ";"])
@pytest.mark.parametrize(
    ("attributes", "weights"),
    [
        ("{{}}", ONES),
        ("{{'weight': {w}}}", WEIGHTS),
        ("{{'weight': np.float64({w})}}", WEIGHTS),
        ("{{'id': {n}, 'label': \"it's, 'weight': 9}}\", 'at': {{'weight': [1, 2]}}, 'weight': {w}}}", WEIGHTS),
        ("{{'timestamp': {t}}}", ONES),
    ],
)
def test_networkx(attributes, weights, delimiter, prefix):
    assert graph("", delimiter.join(["{a}", "{b}", attributes]), prefix)[0] == laplacian(weights)


def test_networkx_attributes_are_chosen_and_named():
    template = "(0, {a}) (0, {b}) {{'length': {w}}}"
    found, notes = graph("", template)
    assert found == laplacian(ONES) and "'length', none was taken" in notes
    assert graph("", template, weights="length") == (laplacian(WEIGHTS), "")
    assert graph("", "{a} {b} {{'weight': {w}}}", weights="none") == (laplacian(ONES), "")
    with pytest.raises(ValueError, match="no edge has the attribute 'cost'"):
        graph("", template, weights="cost")
    assert read("2 1 {'weight': 3}\n1 0 {}\n").tolist() == [[0, 1, 0], [1, 0, 3], [0, 3, 0]]


@pytest.mark.parametrize("line", ["1 2 {'weight': 2", "1 2 {'weight': 1+1}", "1 2 {'weight': len('ab')}", "1 2 3 {}"])
def test_a_faulty_networkx_line_is_refused_and_never_evaluated(line):
    with pytest.raises(ValueError, match="line 2: "):
        read(f"0 1 {{}}\n{line}\n")
