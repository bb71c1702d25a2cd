"""The convergence profile and the spectrum, drawn with matplotlib, which is imported only to draw."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qneig.cli.console import clip
from qneig.io.atomic import atomic_write, check_writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qneig.io.result_files import SavedResult
    from qneig.results import EigenResult

SUFFIXES = (".png", ".pdf", ".svg")

# File names reach the title and the legend, and a $ in one is only a $.
STYLE: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "axes.grid": True, "grid.alpha": 0.25}

# Open markers of different shapes stay visible where runs agree.
MARKERS = "osD^v<>"

# Characters of a name that fit in the legend, and the number of points past which markers blur into a band.
NAME_WIDTH = 36
MAX_MARKERS = 60


def check_figure_path(path: str) -> None:
    """Raise now what `write_figure` would raise for want of matplotlib or of a usable path."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise ValueError(f"cannot tell what to draw in {path}: end its name in .png, .pdf or .svg")
    if find_spec("matplotlib") is None:
        raise ValueError("plots need matplotlib. Install it with `pip install matplotlib`.")
    check_writable(path)


def write_figure(path: str, runs: Sequence[tuple[str, SavedResult]]) -> None:
    """Draw the named runs, and save the picture atomically."""
    import matplotlib

    with matplotlib.rc_context(STYLE), atomic_write(path) as file:
        draw(runs).savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)


def draw(runs: Sequence[tuple[str, SavedResult]]) -> Figure:
    """One run shows the residual of every pair. Several show the largest residual of each."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(10, 4.6), layout="constrained")
    profile, spectrum = figure.subplots(1, 2, width_ratios=[3, 2])
    results = [saved.result for _, saved in runs]
    # Some ways of solving need no PCG. Their steps would all lie at zero.
    by_inner = all(any(step.inner for step in result.history) for result in results if len(result.history) > 1)
    if len(runs) == 1:
        _draw_pairs(profile, results[0], by_inner)
        spectrum.plot(*_spectrum(results[0]), "o", markersize=4 if len(results[0].eigenvalues) < MAX_MARKERS else 2)
        figure.suptitle(_caption(runs[0][0], results[0]))
    else:
        _draw_runs(profile, spectrum, results, by_inner)
        legend = figure.legend(spectrum.lines, ["run"] * len(runs), loc="outside lower center", ncols=2, frameon=False)
        for text, (name, saved) in zip(legend.get_texts(), runs):
            text.set_text(_caption(name, saved.result))  # As a label, a name that begins with _ would be left out.
        figure.set_figheight(4.6 + 0.12 * len(runs))
    profile.set(title="Convergence", xlabel="cumulative inner iterations" if by_inner else "outer step")
    _use_log_scale(profile)
    spectrum.set(title="Spectrum", xlabel="number", ylabel="eigenvalue")
    spectrum.set_xlim(0.5, max(len(result.eigenvalues) for result in results) + 0.5)
    spectrum.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=False)
    for axes in (profile, spectrum):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    return figure


def _draw_pairs(axes: Axes, result: EigenResult, by_inner: bool) -> None:
    from matplotlib import colormaps

    work, residuals = _work(result, by_inner), _by_pair(result, "residuals")
    targets = _by_pair(result, "targets")
    k = residuals.shape[1]
    for pair, colour in enumerate(colormaps["viridis"](np.linspace(0.1, 0.85, k))):
        label = f"pair {pair + 1}" if k <= 6 or pair in (0, k - 1) else None
        marker = "." if len(work) <= MAX_MARKERS else ""
        axes.plot(work, residuals[:, pair], marker=marker, color=colour, linewidth=1.2, label=label)
    if len(work) and np.isfinite(last := targets[-1]).any():
        low, high = np.nanmin(last), np.nanmax(last)
        axes.axhspan(low, high, color="0.85", zorder=0)
        axes.axhline(high, color="0.4", linestyle="--", linewidth=1, label="target" if k == 1 else "targets")
    if k:
        axes.legend(loc="upper right", fontsize="small")
    axes.set_ylabel("residual ‖Au − θMu‖")


def _draw_runs(profile: Axes, spectrum: Axes, results: Sequence[EigenResult], by_inner: bool) -> None:
    for index, result in enumerate(results):
        work = _work(result, by_inner)
        style: dict[str, Any] = {
            "color": f"C{index % 10}",
            "marker": MARKERS[index % len(MARKERS)],
            "fillstyle": "none",
        }
        largest = np.fmax.reduce(_by_pair(result, "residuals"), axis=1, initial=np.nan)
        profile.plot(work, largest, markersize=4, markevery=1 + len(work) // MAX_MARKERS, linewidth=1.2, **style)
        spectrum.plot(*_spectrum(result), linestyle="", **style)
    profile.set_ylabel("largest residual ‖Au − θMu‖")


def _use_log_scale(axes: Axes) -> None:
    from matplotlib.ticker import NullFormatter

    if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")
        # The usual labels are mathtext, which is turned off.
        axes.yaxis.set_major_formatter("{x:.0e}")
        low, high = axes.get_ylim()
        axes.yaxis.set_minor_formatter(NullFormatter() if high > 10 * low else "{x:.1e}")
    else:
        axes.text(0.5, 0.5, "no iterations to show", ha="center", transform=axes.transAxes)
        axes.set_axis_off()


def _work(result: EigenResult, by_inner: bool) -> np.ndarray:
    if by_inner:
        return np.cumsum([step.inner for step in result.history])
    return np.array([step.outer for step in result.history])


def _by_pair(result: EigenResult, field: str) -> np.ndarray:
    """A field of the history, a row for each step, with NaN wherever a logarithmic axis has nothing to show."""
    rows = [getattr(step, field) for step in result.history]
    table = np.full((len(rows), max(map(len, rows), default=0)), np.nan)
    for index, row in enumerate(rows):
        table[index, : len(row)] = row
    return np.where(np.isfinite(table) & (table > 0), table, np.nan)


def _spectrum(result: EigenResult) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(1, len(result.eigenvalues) + 1), result.eigenvalues


def _caption(name: str, result: EigenResult) -> str:
    stats = result.stats
    short = name if len(name) <= NAME_WIDTH else "..." + name[3 - NAME_WIDTH :]  # Paths differ at their ends.
    warning = "" if result.converged else ", NOT CONVERGED"
    return clip(f"{short} ({stats.method}, {stats.precond}, update {stats.update}){warning}", 3 * NAME_WIDTH)
