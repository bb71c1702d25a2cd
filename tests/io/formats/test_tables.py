import io

import numpy as np
import pytest
from matrix_writers import entries, read, symmetric, triplets

from qneig import read_matrix
from qneig.io.formats.stored import Hints
from qneig.io.matrices import MatrixFile

A = symmetric()
ENTRIES = entries(A)
PATH = [[1, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 1]]


def lines(template, rows=ENTRIES):
    return "".join(template.format(*row, n=n) + "\n" for n, row in enumerate(rows))


def dense(separator):
    return "".join(separator.join(map(str, row)) + "\n" for row in A)


SAVED_AS = {
    **{f"separated by {separator!r}": triplets(A, separator) for separator in [" ", "\t", ",", ", ", ";", " | "]},
    **{f"decimal commas and {separator!r}": triplets(A, separator).replace(".", ",") for separator in " \t;"},
    "quoted decimal commas": lines('{},{},"{}"').replace(".", ","),
    "from zero": triplets(A, base=0),
    "lower triangle": triplets(np.tril(A)),
    "upper triangle": triplets(np.triu(A)),
    "floats": lines("{:.8e} {:.8e} {:.8e}"),
    "Fortran": lines("{:5} {:5} {:20.12E}").replace("E", "D"),
    "titles": "Stiffness, run 2\n\nrow,col,value\n" + triplets(A, ",") + ",,\n",
    "unknown titles": "Zeile;Spalte;Wert\n" + triplets(A, ";"),
    "Excel's hint": "sep=;\n" + triplets(A, ";"),
    "columns in another order": "value,j,i,remark\n" + lines("{2},{1},{0},checked"),
    "a data frame": ",row,col,data\n" + lines("{n},{},{},{}"),
    "a data frame with no titles": ",0,1,2\n" + lines("{n},{},{},{}"),
    "comments": "# made today\n" + triplets(A).replace("\n", " # one\n% two\n", 1),
    "a size line": f"6 6 {len(ENTRIES)}\n" + triplets(A),
    "UTF-16": triplets(A, "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": ("Raideur à 20 °C\n" + triplets(A, ";")).encode("cp1252"),
    "dense": dense(" "),
    "dense with titles": "a,b,c,d,e,f\n" + dense(","),
    "dense with names": ",a,b,c,d,e,f\n" + lines("{},{}", zip("abcdef", dense(",").split())),
    "a dense data frame": ",0,1,2,3,4,5\n" + lines("{},{}", enumerate(dense(",").split())),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_tables_as_people_save_them(way):
    np.testing.assert_array_equal(read(SAVED_AS[way]), A)


def test_one_decimal_mark_holds_for_a_whole_long_file():
    source = "1;1;1.250\n" + "".join(f"{i};{i};2\n" for i in range(2, 30_000))
    assert read_matrix(io.BytesIO(f"{source}30000;30000;2,5\n".encode())).diagonal()[[0, -1]].tolist() == [1250, 2.5]
    with pytest.raises(ValueError, match="line 30000: '2x' is not a number"):
        read(source + "30000;30000;2x\n")


def test_grouped_thousands():
    for source in ['1,1,"1,234.5"\n2,2,2.5\n', "1;1;1.234,5\n2;2;2,5\n", "1;1;1\xa0234,5\n2;2;2,5\n"]:
        assert read(source).tolist() == [[1234.5, 0], [0, 2.5]]


@pytest.mark.parametrize(
    ("source", "readings"),
    [
        ("1 1 2\n1 2 1\n2 2 3\n", [({"layout": "dense"}, 3), ({"layout": "triplets"}, 2)]),
        ("1 2 3 4\n3 5 3 4\n", [({"layout": "triplets"}, 5), ({"layout": "edges"}, 4)]),
        ("9 9 3\n1 1 1\n2 2 1\n3 3 1\n", [({"skip_lines": 1, "layout": "triplets"}, 3), ({"skip_lines": 0}, 9)]),
        ("7 4\n1 2\n2 3\n3 1\n4 1\n", [({"skip_lines": 1}, 4), ({"skip_lines": 0}, 5)]),
    ],
)
def test_two_readings_are_both_named(source, readings):
    with pytest.raises(ValueError) as refusal:
        read(source)
    for hints, size in readings:
        name, value = next(iter(hints.items()))
        assert f"{name}={value!r}" in str(refusal.value)
        assert read(source, **hints).shape == (size, size)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        *[(f"i,j,value\n{cell},1,2\n" + triplets(A, ","), "line 2: ") for cell in ["n/a", "#DIV/0!", "", "*****"]],
        ("n/a" + dense(",")[4:], "line 1: .* is not a number"),
        (triplets(A) + "6 6", r"expected 3 fields, found 2 \(is the file truncated"),
        ("i,j,value\n1,1,\n2,2,\n", "line 2: a field is empty"),
        ("i,j,stiffness,mass\n1,1,2,3\n", "either of the columns 'stiffness' and 'mass'"),
        ("1 1 2.5\n2 2 3,5\n", "line 2: '3,5' is not a number with a decimal point"),
        ("1 1 2\n-1 2 3\n", "line 2: an index is less than 1"),
        ("1 1 2\n1 999999999 3\n", "line 2: .*not plausible"),
        (f"6 6 {len(ENTRIES)}\n" + lines("{} {} {}", ENTRIES[:-2]), "line 1: .*size of a truncated file"),
        ("row,col,value\n", "empty"),
        ("# nothing\n\n", "empty"),
        ("1\n2\n3\n", "neither square nor a list of entries"),
        ("Dear colleague,\nthe matrix follows.\n", "no format that qneig reads"),
        (",b,a\na,0,1\nb,1,0\n", "not in the order of the rows"),
        ("# Created by Octave\n# name: K\n# type: matrix\n1 1 2\n# name: M\n1 1 3\n", "Octave"),
    ],
)
def test_faults_are_named(source, message):
    with pytest.raises(ValueError, match=message):
        read(source)


@pytest.mark.parametrize(
    ("source", "note"),
    [
        (triplets(np.tril(A)), "mirrored .mirror=False"),
        (triplets(A) + "1 1 1\n", "were summed"),
        ("1 1 1\n4 4 1\n", "2 of the 4 rows have no entries"),
        pytest.param("".join(f"{i} {i} 2.5\n" for i in range(1, 9000))[:-2], "no line break", id="cut"),
        ("1 2\n2 3\n3 1\n", "adjacency matrix"),
        ("from,to,toll\n1,2,1999\n2,1,1999\n", "'toll' was taken as the values"),
    ],
)
def test_assumptions_are_reported(source, note):
    with pytest.warns(UserWarning, match=note):
        read_matrix(io.BytesIO(source.encode()))


@pytest.mark.parametrize(
    ("source", "labels"),
    [
        ("10 20\n20 30\n30 45\n", ["10", "20", "30", "45"]),
        ("# both ways, and a loop\n0\t1\n1\t0\n1\t2\n2\t1\n2\t3\n3\t3\n", ["0", "1", "2", "3"]),
        ("source,target,weight\n1,2,1\n2,3,1\n3,4,1\n", ["1", "2", "3", "4"]),
        ('Source,Target,Type\nZoë,"Ek, C",x\n"Ek, C",#tag,x\n#tag,*,x\n', ["Zoë", "Ek, C", "#tag", "*"]),
        ("a b {}\nb c {}\nc d {}\n", list("abcd")),
        (",a,b,c,d\na,0,1,0,0\nb,1,0,1,0\nc,0,1,0,1\nd,0,0,1,0\n", list("abcd")),
        (lines("{} {}", [(10**18 + i, 10**18 + i + 1) for i in range(3)]), [str(10**18 + i) for i in range(4)]),
        ("%%MatrixMarket matrix coordinate pattern general\n4 4 4\n1 2\n3 2\n3 4\n4 4\n", None),
    ],
)
def test_the_laplacian_of_a_path(source, labels):
    stored = MatrixFile(io.BytesIO(source.encode())).read(Hints(laplacian=True))
    assert stored.matrix.toarray().tolist() == PATH
    assert stored.labels == labels


@pytest.mark.parametrize(
    "source", ["1 2 3\n2 1 4\n", "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 3\n2 1 4\n"]
)
def test_an_edge_with_two_weights(source):
    with pytest.raises(ValueError, match="sum_edges=True"):
        read(source, laplacian=True)
    assert read(source, laplacian=True, sum_edges=True).tolist() == [[7, -7], [-7, 7]]


def test_a_first_edge_that_may_be_titles():
    source = "person,friend\nann,bob\nbob,cy\n"
    with pytest.raises(ValueError, match=r"line 1: .*skip_lines=1.*skip_lines=0"):
        read(source, laplacian=True)
    assert [len(read(source, laplacian=True, skip_lines=skip)) for skip in (1, 0)] == [3, 5]


@pytest.mark.parametrize("unit", ["1 ", "1,", "1", "a;", '"'])
@pytest.mark.parametrize("above", ["", "1 1 2\n", "%%MatrixMarket matrix array real general\n"])
def test_an_overlong_line_is_refused_before_it_is_split(above, unit):
    with pytest.raises(ValueError, match=f"line {1 + bool(above)} has .* characters, and the limit is 1,000,000"):
        read(above + unit * 1_000_001)


def test_a_comment_may_be_of_any_length():
    np.testing.assert_array_equal(read("% " + "x" * 2_000_000 + "\n" + triplets(A)), A)


COMPLEX_SPELLINGS = {
    "NumPy": lambda z: f" ({z.real:.18e}{z.imag:+.18e}j)",
    "old NumPy": lambda z: f"({z.real:.18e}+{z.imag:.18e}j)",
    "Python": lambda z: str(complex(z)),
    "MATLAB": lambda z: f"{z.real:g}{z.imag:+g}i" if z.imag else f"{z.real:g}",
    "MATLAB's display": lambda z: f"{z.real:9.4f} {'-+'[int(z.imag >= 0)]} {abs(z.imag):7.4f}i",
    "Julia": lambda z: f"{z.real} {'-+'[int(z.imag >= 0)]} {abs(z.imag)}im",
    "Julia in single precision": lambda z: f"{z.real}f0 {'-+'[int(z.imag >= 0)]} {abs(z.imag)}f0im",
}


@pytest.mark.parametrize("separator", [" ", "\t", ",", ", ", ";"])
@pytest.mark.parametrize("writer", COMPLEX_SPELLINGS)
def test_complex_numbers(writer, separator):
    spell = COMPLEX_SPELLINGS[writer]
    for size in (2, 3, 4, 5, 6):
        H = symmetric(size, dtype=complex)
        np.testing.assert_array_equal(read("".join(separator.join(map(spell, row)) + "\n" for row in H)), H)
    listed = [(i, j, spell(value)) for i, j, value in entries(H)]
    np.testing.assert_array_equal(read(lines(separator.join(["{}"] * 3), listed)), H)


def test_complex_numbers_with_no_real_part_or_with_decimal_commas():
    assert read(",a,b\na,0j,-1j\nb,1j,(2+0j)\n").tolist() == [[0, -1j], [1j, 2]]
    assert read("1,5;0,5-2,5i\n0,5+2,5i;3\n").tolist() == [[1.5, 0.5 - 2.5j], [0.5 + 2.5j, 3]]
    assert read("1 -2i\n2i 1\n").tolist() == [[1, -2j], [2j, 1]]


@pytest.mark.parametrize(
    ("source", "hints"),
    [
        ("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1+2i\n", {}),
        ("1 2 1\n2 3 1+2i\n", {"laplacian": True}),
        ("1 1 1 0\n2 2 1+2i 3\n", {"layout": "triplets"}),
    ],
)
def test_a_complex_number_where_a_real_one_belongs(source, hints):
    with pytest.raises(ValueError, match=r"line \d: expected a real number"):
        read(source, **hints)


@pytest.mark.parametrize("size", [2, 3, 4, 5, 6])
def test_a_data_frame_without_its_index(size):
    for matrix in (symmetric(size), symmetric(size, dtype=complex), abs(symmetric(size)) * 8):
        source = "".join(",".join(map(str, row)) + "\n" for row in [range(size), *matrix])
        np.testing.assert_array_equal(read(source), matrix)


def test_column_numbers_or_a_first_entry():
    assert read("7,3,9,5\n0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0\n", laplacian=True).tolist() == PATH
    assert read("0,1\n1,2\n2,3\n", laplacian=True).tolist() == PATH
    assert read("0,1,2\n0,0,4.0\n1,1,2.5\n").tolist() == [[4, 0], [0, 2.5]]
    assert read("0,1,2\n0,0,4\n1,1,2.5\n1,0,2\n").tolist() == [[4, 2], [2, 2.5]]
    source = "0,1,2\n2,1,0\n1,2,1\n0,1,2\n"
    with pytest.raises(ValueError, match=r"layout='dense'.*skip_lines=0"):
        read(source)
    assert read(source, layout="dense").tolist() == [[2, 1, 0], [1, 2, 1], [0, 1, 2]]
    assert read(source, skip_lines=0, mirror=False).tolist() == [[0, 4, 0], [0, 0, 1], [0, 0, 0]]
