"""A result as a table or as JSON."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from qneig.cli.json_output import show_json
from qneig.display import console
from qneig.display.text import WIDTH, clip, count, paragraph
from qneig.io.result_files import SavedResult
from qneig.results import EigenResult, NewtonResult, Stats

GAP = "   "

# The fields of a result that have an entry for each unknown, which JSON leaves out.
_LONG = ("eigenvectors", "x", "labels")


def show_result(saved: SavedResult, as_json: bool = False, hz: bool = False) -> None:
    """Print a result on standard output."""
    if isinstance(saved.result, NewtonResult):
        _show_solution(saved, as_json)
    elif as_json:
        show_json(_as_object(saved, hz))
    else:
        table = [_table(saved, hz)] if len(saved.result.eigenvalues) else []
        console.show("\n\n".join([_heading(saved, hz), *table, _footer(saved.result, hz)]))


def frequencies(eigenvalues: np.ndarray) -> np.ndarray:
    """√λ / 2π, with the sign of λ, so that an unstable mode does not pass for a sound one."""
    return np.sign(eigenvalues) * np.sqrt(np.abs(eigenvalues)) / (2 * np.pi)


def _largest_at(saved: SavedResult) -> list[str]:
    """The label of the row where each eigenvector is largest: the place that moves most in that mode."""
    if saved.labels is None:
        return []
    return [str(saved.labels[np.abs(vector).argmax()]) for vector in saved.result.eigenvectors.T]


def _as_object(saved: SavedResult, hz: bool) -> dict[str, Any]:
    result = saved.result
    document = {field.name: getattr(result, field.name) for field in fields(result) if field.name not in _LONG}
    document |= {"problem": saved.problem, "rows": len(result.eigenvectors)}
    if hz:
        document["frequencies_hz"] = frequencies(result.eigenvalues)
    if saved.labels is not None:
        document["largest_at"] = _largest_at(saved)
    return document


def _heading(saved: SavedResult, hz: bool) -> str:
    rows, k = saved.result.eigenvectors.shape
    problem = f"{saved.problem or 'A matrix'} ({count(rows, 'row')})"
    if not saved.result.converged:
        return paragraph(f"{problem}: NOT CONVERGED. These estimates are the best so far, and may be wrong.")
    return paragraph(f"{problem}: {_what_was_found(saved.result, k, hz)}")


def _what_was_found(result: EigenResult, k: int, hz: bool) -> str:
    def shown(value: float) -> str:
        return f"{float(frequencies(np.array(value))):.7g} Hz" if hz else f"{value:.10g}"

    if result.interval:
        low, high = result.interval
        where = (
            f"up to {shown(high)}"
            if np.isinf(low)
            else f"from {shown(low)} " + ("up" if np.isinf(high) else f"to {shown(high)}")
        )
        return f"{f'the {k} eigenvalues' if k > 1 else 'the one eigenvalue' if k else 'no eigenvalue'} {where}"
    number, plural = (f"{k} ", "s") if k > 1 else ("", "")
    if result.sigma is not None:
        return f"the {number}eigenvalue{plural} nearest {shown(result.sigma)}"
    if result.which == "buckling":
        return f"the {number}lowest buckling load factor{plural}"
    return f"the {number}{result.which} eigenvalue{plural}"


def _table(saved: SavedResult, hz: bool) -> str:
    result = saved.result
    table = {
        "#": [str(number + 1) for number in range(len(result.eigenvalues))],
        ("load factor" if result.which == "buckling" else "eigenvalue") if result.converged else "estimate": [
            f"{value:.9e}" for value in result.eigenvalues
        ],
    }
    if hz:
        table["frequency (Hz)"] = [f"{value:#.7g}".rstrip(".") for value in frequencies(result.eigenvalues)]
    table["residual"] = [f"{value:.1e}" for value in result.residuals]
    if result.error_bounds is not None:
        table["error bound"] = [f"{value:.1e}" for value in result.error_bounds]
    lines = _aligned(table)
    if labels := _largest_at(saved):
        room = WIDTH - len(lines[0] + GAP)
        lines = [line + GAP + clip(label, room) for line, label in zip(lines, ["largest at", *labels])]
    return "\n".join(lines)


def _aligned(table: dict[str, list[str]]) -> list[str]:
    columns = [[title, *cells] for title, cells in table.items()]
    widths = [max(map(len, column)) for column in columns]
    return ["  " + GAP.join(map(str.rjust, row, widths)) for row in zip(*columns)]


def _what_ran(stats: Stats, matrix: str) -> list[tuple[str, str]]:
    work = [count(stats.outer, "step"), count(stats.inner, "inner iteration"), count(stats.matvecs, "product")]
    return [
        ("Method", f"{stats.method}, preconditioner {stats.precond}, update {stats.update}"),
        ("Why", stats.reason),
        *(("Event", event) for event in stats.events),
        ("Work", f"{', '.join(work)} with {matrix}"),
        ("Time", f"{stats.seconds:.2f} s ({stats.setup_seconds:.2f} s of set-up) on {_workers(stats)}"),
        (
            "Compile",
            f"{stats.compile_seconds:.2f} s more, which later runs are spared" if stats.compile_seconds else "",
        ),
    ]


def _footer(result: EigenResult, hz: bool) -> str:
    entries = _what_ran(result.stats, "A")
    if result.certificate is not None:
        entries.append(("Proof" if result.certificate.proof else "Check", result.certificate.statement))
    entries += [("Note", note) for note in result.notes]
    if hz and np.any(result.eigenvalues < 0):
        entries.append(("Note", "A negative frequency is a negative eigenvalue: a zero's rounding, or an instability."))
    return _listed(entries)


def _listed(entries: list[tuple[str, str]]) -> str:
    return "\n".join(paragraph(text, f"{title:8}") for title, text in entries if text)


def _show_solution(saved: SavedResult, as_json: bool) -> None:
    """The result of ``qneig newton``: its steps, and the range of x."""
    result: NewtonResult = saved.result
    x, steps = result.x, result.history
    if as_json:
        document = {field.name: getattr(result, field.name) for field in fields(result) if field.name not in _LONG}
        show_json(document | {"problem": saved.problem, "rows": x.size, "min": x.min(), "max": x.max()})
        return
    state = "converged" if result.converged else "NOT CONVERGED. The last iterate is no solution."
    table = {
        "step": [str(step.outer) for step in steps],
        "residual": [f"{step.residual:.2e}" for step in steps],
        "inner": [str(step.inner) if step.outer else "" for step in steps],
        "length": [f"{step.length:.2g}" if step.outer else "" for step in steps],
    }
    parts = [
        paragraph(f"{saved.problem or 'A system'} ({count(x.size, 'unknown')}): {state}"),
        "\n".join(line.rstrip() for line in _aligned(table)),
        _listed([("Range", f"u from {x.min():.7g} to {x.max():.7g}"), *_what_ran(result.stats, "J")]),
    ]
    console.show("\n\n".join(parts))


def _workers(stats: Stats) -> str:
    threads = count(stats.threads, "thread")
    return threads if stats.ranks == 1 else f"{stats.ranks} ranks of {threads}"
