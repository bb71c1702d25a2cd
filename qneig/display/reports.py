"""What is shown of a result, by the command line and by ``print`` alike.

`qneig.results` imports this module, so its records are not named in the annotations here.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qneig.display.tables import Block, Heading, Remarks, Table
from qneig.display.text import count

# A printed result with more eigenvalues than this shows the first and the last ones.
MOST_ROWS = 40

# A smaller share of the total mass is rounding, as where a mode's symmetry makes it zero.
_NO_SHARE = 1e-14

_METHODS = {
    "jd": "Jacobi-Davidson", "newton": "Newton", "lapack": "LAPACK", "lanczos": "Lanczos",
    "block-lanczos": "block Lanczos", "chebyshev": "Chebyshev filter", "gradient": "gradient steps",
    "rayleigh-ritz": "Rayleigh-Ritz",
}  # fmt: skip
_UNSTABLE = "A negative frequency stands for a negative eigenvalue: an instability, or a zero in rounded matrices."


def hertz(eigenvalues: Any) -> np.ndarray:
    """√λ / 2π, with the sign of λ, so that an unstable mode does not pass for a sound one."""
    return np.sign(eigenvalues) * np.sqrt(np.abs(eigenvalues)) / (2 * np.pi)


def largest_at(result: Any, labels: Sequence[str]) -> list[str]:
    """The label of the row where each eigenvector is largest: the place that moves most in that mode."""
    return [str(labels[np.abs(vector).argmax()]) for vector in result.eigenvectors.T]


def eigen_report(
    result: Any, subject: str, labels: Sequence[str] | None, *, hz: bool = False, whole: bool = True
) -> list[Block]:
    """An `EigenResult`, of the problem that `subject` names. Unless `whole`, long tables lose their middle rows."""
    k = len(result.eigenvalues)
    warning = "NOT CONVERGED. These estimates are the best so far, and may be wrong."
    blocks: list[Block] = [Heading(f"{subject}: {_what_was_found(result, hz) if result.converged else warning}")]
    if k:
        blocks.append(_eigenvalues(result, labels, hz, whole))
    if k and result.participation is not None:
        blocks += participation_report(result.participation, whole=whole)
    remarks = _what_ran(result.stats, "A")
    if result.certificate is not None:
        remarks.append(("Proof" if result.certificate.proof else "Check", result.certificate.statement))
    remarks += [("Note", note) for note in result.notes]
    if hz and np.any(result.frequencies < 0):
        remarks.append(("Note", _UNSTABLE))
    return [*blocks, Remarks(remarks)]


def participation_report(participation: Any, *, whole: bool) -> list[Block]:
    """A `Participation`, with a line for each mode and a column for each direction."""

    def columns(values: np.ndarray, style: str) -> dict[str, list[str]]:
        cells = [[format(value, style) if value or "%" in style else "0" for value in column] for column in values.T]
        return _numbered(dict(zip(participation.directions, cells)), whole)

    counts = participation.effective_masses > _NO_SHARE * participation.total_masses
    masses = columns(counts * participation.effective_masses, ".3e")
    for cells, total in zip(masses.values(), ["model", *(f"{total:.3e}" for total in participation.total_masses)]):
        cells.append(total)
    return [
        Heading("Participation factors"),
        Table(columns(counts * participation.factors, ".3e"), gap="  "),
        Heading("Effective modal masses, and the mass of the whole model"),
        Table(masses, gap="  "),
        Heading("Running totals of the effective masses, as shares of the model's"),
        Table(columns(participation.cumulative_fractions, ".1%")),
    ]


def newton_report(result: Any, subject: str) -> list[Block]:
    """A `NewtonResult`: its steps, and the range of its solution."""
    x, steps = result.x, result.history
    columns = {
        "step": [str(step.outer) for step in steps],
        "residual": [f"{step.residual:.2e}" for step in steps],
        "inner iterations": [str(step.inner) if step.outer else "" for step in steps],
        "step length": [f"{step.length:.2g}" if step.outer else "" for step in steps],
    }
    return [
        Heading(f"{subject}: {'converged' if result.converged else 'NOT CONVERGED. The last iterate is no solution.'}"),
        Table(columns),
        Remarks([("Range", f"u from {x.min():.7g} to {x.max():.7g}"), *_what_ran(result.stats, "the Jacobian")]),
    ]


def _what_was_found(result: Any, hz: bool) -> str:
    def shown(value: float) -> str:
        return f"{hertz(value):.7g} Hz" if hz else f"{value:.10g}"

    k, noun = len(result.eigenvalues), "buckling load factor" if result.which == "buckling" else "eigenvalue"
    if result.interval:
        low, high = result.interval
        upwards = "up" if np.isinf(high) else f"to {shown(high)}"
        where = f"up to {shown(high)}" if np.isinf(low) else f"from {shown(low)} {upwards}"
        return f"{f'the {k} {noun}s' if k > 1 else f'the one {noun}' if k else f'no {noun}'} {where}"
    number, plural = (f"{k} ", "s") if k > 1 else ("", "")
    if result.above is not None:
        return f"the {number}smallest {noun}{plural} above {shown(result.above)}"
    if result.sigma is not None:
        return f"the {number}{noun}{plural} nearest {shown(result.sigma)}"
    return f"the {number}{'lowest' if result.which == 'buckling' else result.which} {noun}{plural}"


def _cells(cells: list[str], whole: bool) -> list[str]:
    return cells if whole or len(cells) <= MOST_ROWS else [*cells[: MOST_ROWS // 2], "...", *cells[-MOST_ROWS // 2 :]]


def _numbered(columns: dict[str, list[str]], whole: bool) -> dict[str, list[str]]:
    numbers = [str(number) for number, _ in enumerate(next(iter(columns.values())), 1)]
    return {title: _cells(cells, whole) for title, cells in {"#": numbers, **columns}.items()}


def _eigenvalues(result: Any, labels: Sequence[str] | None, hz: bool, whole: bool) -> Table:
    title = "estimate" if not result.converged else "load factor" if result.which == "buckling" else "eigenvalue"
    columns = {title: [f"{value:.9e}" for value in result.eigenvalues]}
    if hz:
        columns["frequency (Hz)"] = [f"{value:#.7g}".rstrip(".") if value else "0" for value in result.frequencies]
    columns["residual"] = [f"{value:.1e}" for value in result.residuals]
    if result.error_bounds is not None:
        columns["error bound"] = [f"{value:.1e}" for value in result.error_bounds]
    names = [] if labels is None else ["largest at", *_cells(largest_at(result, labels), whole)]
    return Table(_numbered(columns, whole), names)


def _what_ran(stats: Any, matrix: str) -> list[tuple[str, str]]:
    preconditioner = "no preconditioner" if stats.precond == "none" else f"preconditioner {stats.precond}"
    update = "" if stats.update == "none" else f", improved by {stats.update.upper()} updates"
    work = [count(stats.outer, "step"), count(stats.inner, "inner iteration"), count(stats.matvecs, "product")]
    workers = ("" if stats.ranks == 1 else f"{stats.ranks} ranks of ") + count(stats.threads, "thread")
    compiling = f"{stats.compile_seconds:.2f} s more, for kernels that later runs will find in the cache"
    return [
        ("Method", f"{_METHODS.get(stats.method, stats.method)}, {preconditioner}{update}"),
        ("Why", stats.reason),
        *(("Event", event) for event in stats.events),
        ("Work", f"{', '.join(work)} with {matrix}"),
        ("Time", f"{stats.seconds:.2f} s on {workers}, of which {stats.setup_seconds:.2f} s for the preconditioner"),
        ("Compile", compiling if stats.compile_seconds else ""),
    ]
