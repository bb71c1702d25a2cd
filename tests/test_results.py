"""How an `EigenResult` prints, and its frequencies."""

from xml.etree import ElementTree

import numpy as np
import pytest
from made_up_results import made_up_result

import qneig


def test_frequencies_are_zero_within_the_bound_and_keep_the_sign_outside_it():
    values = (2 * np.pi) ** 2 * np.array([-4, -1e-12, 1e-12, 1e-6, 9])
    result = made_up_result(7, 5, eigenvalues=values, error_bounds=np.full(5, 1e-9))
    assert result.frequencies.tolist() == [pytest.approx(-2), 0, 0, pytest.approx(1e-3), pytest.approx(3)]
    for change in ({"error_bounds": None}, {"error_bounds": np.full(5, 1e9), "converged": False}):
        assert made_up_result(7, 5, eigenvalues=values, **change).frequencies == pytest.approx(
            [-2, -1e-6, 1e-6, 1e-3, 3]
        )


def test_a_result_prints_as_a_table():
    result = qneig.newton_grassmann(np.diag([1.0, 2, 3]) + 0.5, 2, certify=True)
    lines = repr(result).splitlines()
    assert str(result) == repr(result) and lines[0] == "EigenResult (3 rows): the 2 smallest eigenvalues"
    assert lines[2].split() == ["#", "eigenvalue", "residual", "error", "bound"]
    assert [float(line.split()[1]) for line in lines[3:5]] == pytest.approx(result.eigenvalues)
    assert result.certificate.statement in " ".join(str(result).split())


def test_a_long_table_keeps_its_ends():
    result = made_up_result(300, 200, labels=tuple(f"n{row}" for row in range(300)), converged=False)
    heading, table, _ = str(result).split("\n\n")
    rows = [line.split() for line in table.splitlines()[1:]]
    assert "NOT CONVERGED" in heading
    assert [row[0] for row in rows] == [*map(str, range(1, 21)), "...", *map(str, range(181, 201))]
    assert rows[-1][-1] == f"n{np.abs(result.eigenvectors[:, -1]).argmax()}"


def test_a_notebook_gets_a_table_in_which_names_stay_text():
    name = '<script>alert("&")</script>'
    result = made_up_result(labels=(name + "\x00",) * 7, notes=("<img src=x>",))
    page = ElementTree.fromstring(result._repr_html_().replace("<br>", "<br/>"))
    rows = [[cell.text for cell in row] for row in page.iter("tr")]
    assert [float(row[1]) for row in rows[1:]] == pytest.approx(result.eigenvalues)
    assert rows[1][-1] == name + r"\x00" and "<img src=x>" in "".join(page.itertext())
    assert not {"script", "img"} & {element.tag for element in page.iter()}
