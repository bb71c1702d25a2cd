"""The convergence profile and the spectrum, drawn with matplotlib. That is optional, so import this only to draw."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from qneig.display.text import clip
from qneig.io.atomic import atomic_write
from qneig.io.result_files import SavedResult
from qneig.results import EigenResult, NewtonResult, Step

# From a history to the steps to draw, and the work done by the end of each.
Measure = Callable[[Sequence[Step]], tuple[Sequence[Step], np.ndarray]]

# File names reach the title and the legend, and a $ in one is only a $.
STYLE: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "axes.grid": True, "grid.alpha": 0.25}

# Open markers of different shapes stay visible where runs agree.
MARKERS = "osD^v<>"

# What fits in a legend: characters of a name, and entries.
NAME_WIDTH = 36
MAX_NAMED_PAIRS = 6

# Past this many points on a line, markers blur into a band.
MAX_MARKERS = 40


def write_figure(path: str, runs: Sequence[tuple[str, SavedResult]]) -> None:
    """Draw the named runs, and save the picture atomically."""
    with matplotlib.rc_context(STYLE), atomic_write(path) as file:
        draw(runs).savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)


def draw(runs: Sequence[tuple[str, SavedResult]]) -> Figure:
    """The residual against products with A, the residual against inner iterations, and the spectrum.

    One run shows the residual of every pair. Several show the largest residual of each.
    """
    results = [saved.result for _, saved in runs]
    if any(isinstance(result, NewtonResult) for result in results):
        return _draw_newton(runs)
    panels: list[tuple[str, str, Measure]] = [("Whole run", "products with A", _by_products)]
    if any(step.inner for result in results for step in result.history):
        panels.append(("After the start", "cumulative inner iterations", _by_inner_iterations))
    figure = Figure(figsize=(4.4 * len(panels) + 3.4, 4.3 + 0.12 * len(runs)), layout="constrained")
    *profiles, spectrum = figure.subplots(1, len(panels) + 1, width_ratios=[4] * len(panels) + [3])
    for axes, (title, unit, measure) in zip(profiles, panels):
        if len(runs) == 1:
            _draw_pairs(axes, results[0], measure)
        else:
            _draw_runs(axes, results, measure)
        axes.set(title=title, xlabel=unit)
        _use_log_scale(axes)
    _draw_spectra(spectrum, results)
    return _finished(figure, runs, spectrum)


def _draw_newton(runs: Sequence[tuple[str, SavedResult]]) -> Figure:
    """‖F‖ against Newton steps, and against inner iterations."""
    if not all(isinstance(saved.result, NewtonResult) for _, saved in runs):
        raise ValueError("results of `qneig newton` and of `qneig leftmost` do not share a picture: plot them apart")
    figure = Figure(figsize=(9.5, 4.3 + 0.12 * len(runs)), layout="constrained")
    by_step, by_inner = figure.subplots(1, 2)
    for index, (_, saved) in enumerate(runs):
        history = saved.result.history
        residuals = [step.residual if 0 < step.residual < np.inf else np.nan for step in history]
        by_step.plot([step.outer for step in history], residuals, linewidth=1.2, **_style(index))
        by_inner.plot(np.cumsum([step.inner for step in history]), residuals, linewidth=1.2, **_style(index))
    for axes, unit in ((by_step, "Newton step"), (by_inner, "cumulative inner iterations")):
        axes.set(xlabel=unit, ylabel="residual ‖F‖")
        _use_log_scale(axes)
    return _finished(figure, runs, by_step)


def _finished(figure: Figure, runs: Sequence[tuple[str, SavedResult]], axes: Axes) -> Figure:
    """Tick whole numbers, and name one run in a title, or several in a legend. `axes` has a line for each."""
    for panel in figure.axes:
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    if len(runs) == 1:
        figure.suptitle(_caption(runs[0][0], runs[0][1].result))
    else:
        legend = figure.legend(axes.lines, ["run"] * len(runs), loc="outside lower center", ncols=2, frameon=False)
        for text, (name, saved) in zip(legend.get_texts(), runs):
            text.set_text(_caption(name, saved.result))  # As a label, a name that begins with _ would be left out.
    return figure


def _by_products(history: Sequence[Step]) -> tuple[Sequence[Step], np.ndarray]:
    return history, np.array([step.matvecs for step in history])


def _by_inner_iterations(history: Sequence[Step]) -> tuple[Sequence[Step], np.ndarray]:
    """The steps before the first PCG iteration would all lie at zero, so only the last of them is kept."""
    first = next((index for index, step in enumerate(history) if step.inner), len(history))
    steps = history[max(first - 1, 0) :]
    return steps, np.cumsum([step.inner for step in steps])


def _draw_pairs(axes: Axes, result: EigenResult, measure: Measure) -> None:
    steps, work = measure(result.history)
    residuals, targets = _by_pair(steps, "residuals"), _by_pair(steps, "targets")
    k = residuals.shape[1]
    for pair, colour in enumerate(matplotlib.colormaps["viridis"](np.linspace(0.1, 0.85, k))):
        label = f"eigenpair {pair + 1}" if k <= MAX_NAMED_PAIRS or pair in (0, k - 1) else None
        marker = "." if len(steps) <= MAX_MARKERS else ""
        axes.plot(work, residuals[:, pair], marker=marker, color=colour, linewidth=1.2, label=label)
    if steps and np.isfinite(last := targets[-1]).any():
        low, high = np.nanmin(last), np.nanmax(last)
        axes.axhspan(low, high, color="0.94", zorder=0)
        axes.axhline(high, color="0.4", linestyle="--", linewidth=1, label="target" if k == 1 else "targets")
    if k:
        axes.legend(loc="upper right", fontsize="small")
    axes.set_ylabel("residual ‖Au − θMu‖")


def _draw_runs(axes: Axes, results: Sequence[EigenResult], measure: Measure) -> None:
    for index, result in enumerate(results):
        steps, work = measure(result.history)
        largest = np.fmax.reduce(_by_pair(steps, "residuals"), axis=1, initial=np.nan)
        axes.plot(work, largest, markevery=1 + len(steps) // MAX_MARKERS, linewidth=1.2, **_style(index))
    axes.set_ylabel("largest residual ‖Au − θMu‖")


def _draw_spectra(axes: Axes, results: Sequence[EigenResult]) -> None:
    for index, result in enumerate(results):
        axes.plot(np.arange(len(result.eigenvalues)) + 1, result.eigenvalues, linestyle="", **_style(index))
    axes.set(title="Spectrum", xlabel="number", ylabel="eigenvalue")
    axes.set_xlim(0.5, max(len(result.eigenvalues) for result in results) + 0.5)
    axes.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=False)


def _style(run: int) -> dict[str, Any]:
    return {"color": f"C{run % 10}", "marker": MARKERS[run % len(MARKERS)], "fillstyle": "none", "markersize": 4.5}


def _use_log_scale(axes: Axes) -> None:
    if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")
        # The usual labels are mathtext, which is turned off.
        axes.yaxis.set_major_formatter("{x:.0e}")
        low, high = axes.get_ylim()
        axes.yaxis.set_minor_formatter(NullFormatter() if high > 10 * low else "{x:.1e}")
    else:
        axes.text(0.5, 0.5, "no iterations to show", ha="center", transform=axes.transAxes)
        axes.set_axis_off()


def _by_pair(steps: Sequence[Step], field: str) -> np.ndarray:
    """A field of the history, a row for each step, with NaN wherever a logarithmic axis has nothing to show."""
    rows = [getattr(step, field) for step in steps]
    table = np.full((len(rows), max(map(len, rows), default=0)), np.nan)
    for index, row in enumerate(rows):
        table[index, : len(row)] = row
    return np.where(np.isfinite(table) & (table > 0), table, np.nan)


def _caption(name: str, result: EigenResult | NewtonResult) -> str:
    stats = result.stats
    short = name if len(name) <= NAME_WIDTH else "..." + name[3 - NAME_WIDTH :]  # Paths differ at their ends.
    warning = "" if result.converged else ", NOT CONVERGED"
    return clip(f"{short} ({stats.method}, {stats.precond}, update {stats.update}){warning}", 3 * NAME_WIDTH)
