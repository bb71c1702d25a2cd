"""Brings the solver's state in an older checkpoint up to the present format."""

from __future__ import annotations

from typing import Any

import numpy as np

from qneig.checkpoint.schema import COMPLEX_SINCE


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
