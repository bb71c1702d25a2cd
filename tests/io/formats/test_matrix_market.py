import io
import re

import numpy as np
import pytest
import scipy.io
from matrix_writers import matrix_market, read, saved, symmetric

from qneig import read_matrix
from qneig.io.formats import matrix_market as reader
from qneig.io.formats.matrix_market import are_plain

BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
BODY = "1 1 20.5\n2 1 -1\n2 2 3\n3 2 -1\n3 3 4\n"
CLEAN = BANNER + "3 3 5\n" + BODY
EXPECTED = np.array([[20.5, -1, 0], [-1, 3, -1], [0, -1, 4]])


@pytest.fixture(autouse=True, params=["as a small file", "as a large file"])
def either_path(request, monkeypatch):
    """Everything here must hold too for a file that is offered to SciPy's parser first, in many blocks."""
    if request.param == "as a large file":
        monkeypatch.setattr(reader, "_FAST_FROM_BYTES", 0)
        monkeypatch.setattr(reader, "_BLOCK_BYTES", 300)


SPELLINGS = {
    "clean": CLEAN,
    **{f"value {word}": CLEAN.replace("20.5", word) for word in ["2.05D+01", "2.05d1", "+20.5", "20,5", "2.05+001"]},
    "both triangles": BANNER + "3 3 7\n" + BODY + "1 2 -1\n2 3 -1\n",
    "upper triangle": CLEAN.replace("2 1 -1", "1 2 -1").replace("3 2 -1", "2 3 -1"),
    "either triangle": CLEAN.replace("2 1 -1", "1 2 -1"),
    "an entry in two parts": BANNER + "3 3 6\n" + BODY.replace("2 1 -1", "2 1 -3\n2 1 2"),
    "marked integer": CLEAN.replace("real", "integer"),
    "capitals": CLEAN.upper(),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": BANNER + ("3 3 5\n" + BODY).replace(" ", ","),
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "comments": CLEAN.replace("2 2 3", "% row 2\n2 2 3 % the diagonal"),
    "a title": "Stiffness of 3 springs\n" + CLEAN,
    "no last newline": CLEAN[:-1],
    "a last blank": CLEAN[:-1] + " ",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "float indices": CLEAN.replace("3 2 -1", "3.0e+00 2.0 -1"),
    "float column": CLEAN.replace("3 2 -1", "3 2.0 -1"),
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
    "Latin-1": CLEAN.replace("3 3 5", "% rigidité\n3 3 5").encode("latin-1"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_matrix(spelling):
    np.testing.assert_array_equal(read(SPELLINGS[spelling]), EXPECTED)


@pytest.mark.parametrize("layout", ["coordinate", "array"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian", "skew-symmetric"])
@pytest.mark.parametrize("dtype", [int, float, complex])
def test_round_trip(layout, symmetry, dtype):
    rng = np.random.default_rng(1)
    B = (9 * rng.standard_normal((20, 20)) * (rng.random((20, 20)) < 0.3)).astype(dtype)
    B = B + 1j * B[::-1] if dtype is complex else B
    A = {"general": B[:7], "symmetric": B + B.T, "hermitian": B + B.conj().T, "skew-symmetric": B - B.T}[symmetry]
    if layout == "array":
        data = saved(lambda file: scipy.io.mmwrite(file, A, symmetry=symmetry))
        if (symmetry, dtype) == ("skew-symmetric", complex):  # some versions of SciPy write the diagonal too
            data = re.sub(rb"(?s)(20 20\n).*", rb"\1", data)
            data += "".join(f"{v.real} {v.imag}\n" for v in A.T[np.triu_indices(20, 1)]).encode()
    else:
        data = matrix_market(A, symmetry=symmetry)
    np.testing.assert_allclose(read(data), A, rtol=1e-15)


def test_pattern_and_vector():
    assert read("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n").tolist() == [[0, 1], [1, 0]]
    assert read("%%MatrixMarket vector coordinate real general\n3 1\n2 7\n").tolist() == [[0], [7], [0]]


@pytest.mark.parametrize("name", ["A.mtx", "misnamed.gz", "rigidité"])
def test_a_clean_large_file_is_left_to_scipy(tmp_path, monkeypatch, name):
    A = symmetric(400)
    (tmp_path / name).write_bytes(matrix_market(A, symmetry="symmetric"))
    monkeypatch.setattr(reader, "_read_any", lambda *arguments: pytest.fail("the slow reader ran"))
    monkeypatch.setattr(reader, "_BLOCK_BYTES", 50_000)
    np.testing.assert_array_equal(read_matrix(tmp_path / name).toarray(), A)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (CLEAN[: CLEAN.index("3 2 -1")], "truncated: line 2 declares 5 entries, but it ends on line 5 after 3"),
        (CLEAN + "3 1 1\n", "line 8: line 2 declares 5 entries, but there are 6"),
        (CLEAN[:-3], r"line 7: expected 3 fields, found 2 \(is the file truncated"),
        (BANNER, "truncated: no line with the size"),
        (CLEAN.replace("2 2 3", "2 2 3 1"), "line 5: expected 3 fields, found 4"),
        (CLEAN.replace("2 2 3", "2 2.5"), "line 5: expected 3 fields, found 2"),
        (CLEAN.replace("2 2 3", "2 4 3"), "line 5: the entry lies outside the 3 × 3 matrix"),
        (CLEAN.replace("2 2 3", "2 1.5 3"), "line 5: an index is not a whole number"),
        *[(CLEAN.replace("20.5", word), "line 3: .* is not a number") for word in ["2.0.5", "2e", "2-1", "0x1", "1_0"]],
        (CLEAN.replace("real", "pattern"), "line 3: expected 2 fields, found 3"),
        (CLEAN.replace("real", "rael"), "line 1: the banner has 'rael'"),
        (CLEAN.replace("3 3 5", "3 4 5"), "line 2: .*not square"),
        (CLEAN.replace("3 3 5", "3 3"), "line 2: expected the size"),
        (BANNER + "0 0 0\n", "line 2: the matrix is empty"),
        (CLEAN.replace("3 3 5", "3 3 -5"), "line 2: the size is negative"),
        (CLEAN.replace("3 3 5", f"3 3 {10**15}"), "line 2: .*beyond the limits"),
        (CLEAN.replace("3 3 5", f"{10**9} {10**9} 5"), "line 2: .*not plausible"),
        (BANNER.replace("coordinate", "array") + "3 3\n1\n2\n3\n4\n5\n", "truncated"),
        (BANNER + "3 3 6\n" + BODY + "1 2 -2\n", r"entry \(1, 2\) is -2 and entry \(2, 1\) is -1 \(mirror=False"),
    ],
)
def test_faults_are_named(source, message):
    with pytest.raises(ValueError, match=message):
        read(source)


def test_a_cut_in_the_last_number_is_noticed():
    whole = BANNER + "5 5 5\n" + "".join(f"{i} {i} 1.234567e+11\n" for i in range(1, 6))
    assert read(whole[:-1])[4, 4] == 1.234567e11
    for cut in range(2, 13):
        with pytest.raises(ValueError, match="line 7: the file seems truncated"):
            read(whole[:-cut])


def test_the_flag_that_an_error_names_settles_it():
    from_zero = BANNER + "2 2 2\n0 0 5\n1 0 6\n"
    with pytest.raises(ValueError, match=r"line 3: .*index_base=0"):
        read(from_zero)
    assert read(from_zero, index_base=0).tolist() == [[5, 6], [6, 0]]

    grouped = CLEAN.replace("20.5", "1,250")
    with pytest.raises(ValueError, match=r"line 3: .*decimal='comma'.*decimal='point'"):
        read(grouped)
    assert (read(grouped, decimal="comma")[0, 0], read(grouped, decimal="point")[0, 0]) == (1.25, 1250)

    np.testing.assert_array_equal(read(CLEAN, mirror=False), np.tril(EXPECTED))
    np.testing.assert_array_equal(read(CLEAN.replace("symmetric", "general"), mirror=True), EXPECTED)


def test_both_triangles_are_reported():
    with pytest.warns(UserWarning, match="both triangles"):
        read_matrix(io.BytesIO(SPELLINGS["both triangles"].encode()))


def test_the_test_of_plain_lines_agrees_with_a_regular_expression():
    rng = np.random.default_rng(2)
    # A point with no digit on either side passes too. SciPy refuses that itself.
    line = rb"[ \t\r]*\d+[ \t\r]+\d+[ \t\r]+-?(\d+\.?\d*|\.\d*)([eE][-+]?\d+)?[ \t\r]*\n"
    values, alphabet = ["7", "-0.5", ".5", "3.", "1.2345678901234567e-05", "-2E+3", "4e10"], b" \t\r\n-+.eEdD,019x"
    verdicts = set()
    for _ in range(1500):
        lines = (
            f"{' ' * rng.integers(2)}{rng.integers(999)} {rng.integers(99)}  {rng.choice(values)}\n" for _ in range(9)
        )
        data = bytearray("".join(lines).encode())
        at = rng.integers(len(data))
        data[at : at + rng.integers(2)] = [alphabet[rng.integers(len(alphabet))]] * rng.integers(2)
        expected = bool(re.fullmatch(b"(%s)+" % line, data))
        assert are_plain(b"x" + bytes(data) + b"y", 1, len(data) + 1, "uuf") == expected, data
        verdicts.add(expected)
    assert verdicts == {True, False}
