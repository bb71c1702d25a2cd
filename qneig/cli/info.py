"""What ``qneig info`` says about a matrix, a result or a checkpoint."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from qneig.checkpoint.files import is_checkpoint, read_checkpoint, read_header
from qneig.cli.checkpoints import how_to_carry_on
from qneig.cli.errors import in_file_rows
from qneig.cli.inputs import Problem, load_problem
from qneig.cli.outputs import show_json, show_result
from qneig.display import console
from qneig.display.text import count, paragraph
from qneig.io.result_files import is_result_file, read_result_file

_TITLE_WIDTH = 16


def show_file(file: str, reading: dict[str, Any], as_json: bool, hz: bool) -> None:
    if is_checkpoint(file):
        _show_checkpoint(file, as_json, hz)
    elif is_result_file(file):
        show_result(read_result_file(file), as_json, hz)
    else:
        show = show_json if as_json else _show_matrix
        show(_describe_matrix(load_problem(file, **reading)))


def _show_checkpoint(path: str, as_json: bool, hz: bool) -> None:
    """All of it is read, so whatever would keep a run from resuming shows here."""
    header, checkpoint = read_header(path), read_checkpoint(path)
    result = checkpoint.result
    wanted = "an interval" if result.interval else f"k = {checkpoint.options['k']}"
    show_result(checkpoint.provenance.present(result), as_json, hz)
    if as_json:
        return
    state = f"This checkpoint, for {wanted} and tol = {checkpoint.options['tol']:g}, was written at {header.written}."
    console.show("\n" + paragraph(state))
    if not result.converged:
        console.show(paragraph(how_to_carry_on(path, header.command)))


def _describe_matrix(problem: Problem) -> dict[str, Any]:
    """Describe a problem in plain data. A matrix that the solver would refuse is described too, with the reason."""
    from qneig.api.eigenpairs import route_for

    A, M = problem.A, problem.M
    description = {"problem": problem.name, "format": problem.format, "rows": A.shape[0], "columns": A.shape[1]}
    description |= _describe_entries(A)
    description["labels"] = {"first": problem.labels[0], "last": problem.labels[-1]} if problem.labels else None
    description["mass"] = None if M is None else _describe_entries(M)
    description |= _describe_coupling(A, M)
    try:
        plan = route_for(A, M=M).plan
    except ValueError as refusal:
        return description | {"auto": None, "refused": in_file_rows(str(refusal), problem.labels, problem.kept)}
    return description | {"auto": {"precond": plan.kind, "reason": plan.reason}, "refused": None}


def _describe_entries(matrix: sp.csr_array) -> dict[str, Any]:
    is_complex, finite = matrix.dtype.kind == "c", np.isfinite(matrix.data)
    diagonal = matrix.diagonal().real
    diagonal = diagonal[np.isfinite(diagonal)]
    asymmetry = None
    if matrix.shape[0] == matrix.shape[1] and finite.all():
        largest = np.abs(matrix.data).max(initial=0.0)
        asymmetry = float(np.abs((matrix - matrix.conj().T).data).max(initial=0.0) / largest) if largest else 0.0
    return {
        "entries": int(np.count_nonzero(matrix.data)),
        "type": "complex" if is_complex else "real",
        "not_finite": int(np.count_nonzero(~finite)),
        "symmetric": asymmetry == 0,
        "asymmetry": asymmetry,
        "diagonal": {
            "min": float(diagonal.min()) if diagonal.size else None,
            "max": float(diagonal.max()) if diagonal.size else None,
            "zero": int(np.count_nonzero(diagonal == 0)),
            "negative": int(np.count_nonzero(diagonal < 0)),
        },
    }


def _describe_coupling(A: sp.csr_array, M: sp.csr_array | None) -> dict[str, int | None]:
    """Count the sets of rows that A and M connect. A row that is a set by itself is decoupled."""
    if A.shape[0] != A.shape[1]:
        return dict.fromkeys(["components", "largest_component", "decoupled_rows"])
    graph = A != 0 if M is None else (A != 0) + (M != 0)
    sizes = np.bincount(connected_components(graph, directed=False)[1])
    return {"components": sizes.size, "largest_component": int(sizes.max()), "decoupled_rows": int(np.sum(sizes == 1))}


def _show_matrix(description: dict[str, Any]) -> None:
    """Print what `_describe_matrix` returned."""
    facts = [("Format", description["format"]), ("Size", f"{description['rows']:,} × {description['columns']:,}")]
    facts += _entry_facts(description)
    if labels := description["labels"]:
        facts.append(("Labels", f"{labels['first']} to {labels['last']}"))
    if mass := description["mass"]:
        facts += [(f"Mass {title.lower()}", fact) for title, fact in _entry_facts(mass)]
    if components := description["components"]:
        largest = f", the largest with {count(description['largest_component'], 'row')}" if components > 1 else ""
        facts += [("Components", f"{components:,}{largest}"), ("Decoupled rows", f"{description['decoupled_rows']:,}")]
    if auto := description["auto"]:
        facts.append(("Preconditioner", f"qneig would choose {auto['precond']}: {auto['reason']}"))
    else:
        facts.append(("Not solvable", description["refused"]))
    lines = [paragraph(fact, f"  {title:{_TITLE_WIDTH}}") for title, fact in facts if fact]
    console.show("\n".join([paragraph(description["problem"]), *lines]))


def _entry_facts(matrix: dict[str, Any]) -> list[tuple[str, str]]:
    entries = f"{matrix['entries']:,} nonzero, {matrix['type']}"
    if matrix["not_finite"]:
        entries += f", {matrix['not_finite']:,} of them NaN or infinite"
    kind = "Hermitian" if matrix["type"] == "complex" else "symmetric"
    if matrix["asymmetry"]:
        symmetry = f"differs from {kind} by up to {matrix['asymmetry']:.1e} of the largest entry"
    else:
        symmetry = kind if matrix["symmetric"] else ""
    diagonal = matrix["diagonal"]
    extent = "" if diagonal["min"] is None else f"{diagonal['min']:.6g} to {diagonal['max']:.6g}"
    signs = "".join(f", {diagonal[sign]:,} {sign}" for sign in ("zero", "negative") if diagonal[sign])
    return [("Entries", entries), ("Symmetry", symmetry), ("Diagonal", extent + signs)]
