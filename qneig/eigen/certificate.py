"""Says what is known about eigenvalues that might have been missed."""

from __future__ import annotations

from qneig.eigen.audit import Audit
from qneig.eigen.check import SEARCHES
from qneig.linalg.pencil import Frame
from qneig.results import Certificate


def certificate_of(audit: Audit, frame: Frame) -> Certificate:
    """For the audit that passed the answer of a solve with ``certify=True``."""
    if (found := audit.count) is None:
        statement = (
            f"{SEARCHES} random searches outside the returned vectors found no lower eigenvalue. "
            f"This is evidence, not proof: {audit.obstacle}."
        )
        return Certificate("random search", False, None, None, statement)
    shift, count = found.shift * frame.value_unit, found.counted // frame.copies
    finding = (
        f"below {shift:.10g}, just under the last eigenvalue returned, there are the {count} returned and no others"
        if count > 1
        else f"below {shift:.10g}, just under the last eigenvalue returned, there is only the first"
        if count
        else f"no eigenvalue is below {shift:.10g}"
    )
    return Certificate("inertia", True, shift, count, f"Proved by inertia that none was missed: {finding}.")
