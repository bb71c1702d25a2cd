"""Prints a result, as tables or as JSON."""

from dataclasses import fields
from typing import Any

from qneig.cli.json_output import show_json
from qneig.display import console
from qneig.display.reports import eigen_report, largest_at, newton_report
from qneig.display.tables import as_text
from qneig.display.text import count
from qneig.io.result_files import SavedResult
from qneig.results import NewtonResult

# The fields of a result that have an entry for each unknown, which JSON leaves out.
_LONG = ("eigenvectors", "x", "labels")


def show_result(saved: SavedResult, as_json: bool = False, hz: bool = False) -> None:
    """Print a result on standard output."""
    result = saved.result
    if as_json:
        show_json(_as_object(saved, hz))
    elif isinstance(result, NewtonResult):
        subject = f"{saved.problem or 'A system'} ({count(result.x.size, 'unknown')})"
        console.show(as_text(newton_report(result, subject)))
    else:
        subject = f"{saved.problem or 'A matrix'} ({count(len(result.eigenvectors), 'row')})"
        console.show(as_text(eigen_report(result, subject, saved.labels, hz=hz)))


def _as_object(saved: SavedResult, hz: bool) -> dict[str, Any]:
    result = saved.result
    document = {field.name: getattr(result, field.name) for field in fields(result) if field.name not in _LONG}
    document["problem"] = saved.problem
    if isinstance(result, NewtonResult):
        return document | {"rows": result.x.size, "min": result.x.min(), "max": result.x.max()}
    document["rows"] = len(result.eigenvectors)
    if hz:
        document["frequencies_hz"] = result.frequencies
    if saved.labels is not None:
        document["largest_at"] = largest_at(result, saved.labels)
    return document
