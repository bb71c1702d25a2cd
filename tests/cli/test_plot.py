import dataclasses

import numpy as np
import pytest
from command_line import DARCY, run
from made_up_results import made_up_result

from qneig.cli.figures import draw, write_figure
from qneig.io.result_files import SavedResult, write_result_file


def test_one_run_shows_each_pair_against_cumulative_inner_iterations():
    result = made_up_result()
    whole, profile, spectrum = draw([("a", SavedResult(result))]).axes
    np.testing.assert_array_equal(whole.lines[0].get_xdata(), [0, 9, 18, 27, 36])
    for pair in range(3):
        np.testing.assert_array_equal(profile.lines[pair].get_xdata(), [0, 4, 12, 24, 40])
        np.testing.assert_array_equal(profile.lines[pair].get_ydata(), [s.residuals[pair] for s in result.history])
    assert profile.get_yscale() == "log"
    np.testing.assert_array_equal(spectrum.lines[0].get_ydata(), result.eigenvalues)


def test_a_start_without_inner_iterations_is_left_to_the_first_panel():
    history = tuple(dataclasses.replace(step, inner=5 * (step.outer > 2)) for step in made_up_result().history)
    whole, profile, _ = draw([("a", SavedResult(made_up_result(history=history)))]).axes
    assert len(whole.lines[0].get_xdata()) == 5
    assert profile.lines[0].get_xydata().tolist() == [[5 * i, history[2 + i].residuals[0]] for i in range(3)]
    assert len(draw([("a", SavedResult(made_up_result(history=history[:3])))]).axes) == 2


def test_runs_are_overlaid_under_their_own_names():
    results = [made_up_result(), made_up_result(9, 2, converged=False)]
    figure = draw([("_a.h5", SavedResult(results[0])), ("b.h5", SavedResult(results[1]))])
    for line, result in zip(figure.axes[0].lines, results, strict=True):
        np.testing.assert_array_equal(line.get_ydata(), [max(step.residuals) for step in result.history])
    first, second = (text.get_text() for text in figure.legends[0].get_texts())
    assert first.startswith("_a.h5") and second.endswith("NOT CONVERGED")


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(("residuals", "copies"), [(None, 1), (None, 2), ((0.0, np.inf), 1)])
def test_nothing_to_show_and_odd_names_still_give_a_picture(tmp_path, residuals, copies):
    step = dataclasses.replace(made_up_result().history[0], residuals=residuals, targets=(0.0,))
    saved = SavedResult(made_up_result(history=(step,) if residuals else ()))
    write_figure(str(tmp_path / "p.svg"), [("$\\nosuch{$\x1b", saved)] * copies)
    assert "no iterations to show" in (tmp_path / "p.svg").read_text()


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.h5", "b.mtx"):
        write_result_file(name, SavedResult(made_up_result()))
    assert run("plot", "a.h5", "b.mtx").status == 0
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")
    refused = run("plot", "a.h5", DARCY)
    assert refused.status == 2 and "not a qneig result" in refused.message
