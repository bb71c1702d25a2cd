"""The description of a P0, from which it is built."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Plan:
    """Everything that determines a P0, so that a resumed run can build the same one."""

    kind: str  # its name in the table
    reason: str  # why it was chosen
    shift: float = 0.0
    single: bool = False  # P0 and the inner iterations are in float32
    drop_tol: float | None = None
    fill: float | None = None  # the bound on the fill within which `drop_tol` is tuned; None if that is fixed
    rounded: bool = False  # an exact factor is in float32, though the inner iterations are not
    passed: int = 0  # how many eigenvalues may lie below the shift, because their vectors are locked
    cost: float | None = field(default=None, compare=False)  # the forecast for the solve, if it was chosen by one
    memory: float = field(default=0.0, compare=False)  # the most bytes that building and keeping P0 adds

    @property
    def dtype(self) -> type:
        return np.float32 if self.single else np.float64
