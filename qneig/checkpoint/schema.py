"""The records in a checkpoint's ``state``, which docs/long-runs.md describes.

Each record maps the name in the file to the attribute that holds the value today. The names in the file never change.
An attribute may be renamed freely, as long as its line here follows. A name that an older file lacks keeps its default.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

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
LATER_OPTIONS = {"which": "smallest", "sigma": None, "interval": None, "atol": 0.0, "max_matvecs": None, "above": None}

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


def migrated(version: int, state: dict[str, Any]) -> dict[str, Any]:
    """``state["solver"]``, as this release would have written it.

    Before version 3 a complex problem was solved as a real one of twice the size, in which every eigenvalue was double.
    Its Ritz vectors were saved as complex columns, two for each eigenvector, so their span carries over. Its update
    pairs do not, since they were orthogonal only in the real sense.
    """
    solver = state["solver"]
    if version >= COMPLEX_SINCE or not state["frame"]["is_complex"] or "slices" in solver:
        return solver
    return solver | {
        "wanted": solver["wanted"] // 2,
        "width": solver["width"] // 2,
        "guards_in_doubt": True,  # The columns are no basis, so a Rayleigh-Ritz step has to come first.
        "plan": solver["plan"] | {"passed": solver["plan"].get("passed", 0) // 2},
        "progress": solver["progress"] | {"best_sum": np.inf},
        "update": solver["update"] | {"slots": [], "small": []},
    }
