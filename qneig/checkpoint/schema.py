"""The records in a checkpoint's ``state``, which docs/long-runs.md describes.

Each record maps the name in the file to the attribute that holds the value today. The names in the file never change.
An attribute may be renamed freely, as long as its line here follows. A name that an older file lacks keeps its default.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

# Raised only for a change that an older reader would misread. Every later release has to read every earlier version.
# Version 2 adds the other requests and the state of spectrum slicing, version 3 complex arithmetic, and version 4 the
# products of a basis and a result that rests on `atol`. Version 5 adds `above`, and a target or an interval that is
# solved from an end. A file is written as the lowest version that can hold it.
REQUESTS_SINCE, COMPLEX_SINCE, COSTLY_SINCE, FROM_END_SINCE = 2, 3, 4, 5
FORMAT_VERSION = 5

Record = dict[str, str]
Holder = TypeVar("Holder")


def _record(*unchanged: str, **renamed: str) -> Record:
    return {name: name for name in unchanged} | renamed


# state["options"], which also has "checkpoint_every"
OPTIONS = _record(
    *("k", "tol", "method", "precond", "drop_tol", "update", "memory", "scale"),
    *("max_inner", "max_outer", "max_time", "certify", "seed"),
    *("which", "sigma", "interval", "atol", "max_matvecs", "above"),
)

# The options that older files lack, with the values that they imply.
LATER_OPTIONS = {"atol": 0.0, "max_matvecs": None, "above": None}
REQUEST_OF_VERSION_1 = {"which": "smallest", "sigma": None, "interval": None}

# state["frame"]
UNITS = _record("is_complex", "unit", "mass_unit")

# state["solver"]["plan"], ["progress"] and ["pace"]
PLAN = _record("kind", "reason", "shift", "single", "drop_tol", "fill", "passed", "rounded")
PROGRESS = _record(
    "sweeps", "distance", "theta", "best_distance", "best_sum", spent="total_sweeps", idle="idle_windows"
)
STEP_CONTROL = _record("starting", "steps", "previous")

# state["solver"]["check"], which also has the flags "hinted" and "narrow" for the origin of the vectors
RANDOM_SEARCH = _record("empty", "before", owed="needed")


def dump(record: Record, holder: Any) -> dict[str, Any]:
    return {stored: getattr(holder, attribute) for stored, attribute in record.items()}


def load(record: Record, holder: Holder, saved: dict[str, Any]) -> Holder:
    """A copy of the dataclass `holder`, with the saved values."""
    values = {attribute: saved[stored] for stored, attribute in record.items() if stored in saved}
    return replace(holder, **values)  # type: ignore[type-var]
