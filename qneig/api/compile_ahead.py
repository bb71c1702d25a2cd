"""Puts a second core to work on a first solve.

Numba compiles on one thread, and learns of each kernel only when it is called. But every solve ends with the same
kernels. So while the solve compiles its set-up, a second process puts those into the cache. The solve
never waits for that process, and does not depend on it.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qneig.jit.notice import on_compile
from qneig.jit.store import can_save
from qneig.krylov.projected import Equations, ProjectedPCG
from qneig.linalg import blocks, dense
from qneig.linalg.operators import MatrixFree
from qneig.linalg.pencil import Pencil
from qneig.linalg.team import Team
from qneig.precond.base import Identity

# It takes the width, and then this process's import path.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as ahead; ahead.call_kernels(int(sys.argv[1]))"


def call_kernels(width: int) -> None:
    """Those of the outer loop. The short ones come last, since the solve may reach them first."""
    team, ones, running = Team(), np.ones(width), np.ones(width, bool)
    single, double = (blocks.allocate((2, 1, width), dtype) for dtype in (np.float32, np.float64))
    equations = Equations(running, running, ones, ones, ones, ones, ones, np.empty(0, int), 0.0, 1.0)
    blocks.grams(team, double, *double)
    blocks.rotate(team, double, np.eye(2 * width))
    pcg = ProjectedPCG(Pencil(MatrixFree(team, 1, np.copy), None, 1), single)
    pcg.solve(single, single, Identity(), equations, 1, bool)
    blocks.combine(team, single, np.zeros((2 * width, width)), single[0])
    blocks.grams(team, single, single[0])
    blocks.columns(team, double, 1)
    blocks.scale(team, double[0], 1.0, single[0])
    blocks.subtract(team, double[0], 1.0, double[1])
    dense.orthonormalise(np.eye(2))


def _start(width: int) -> subprocess.Popen[bytes] | None:
    # A frozen or embedding application may give its own name as that of Python.
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return None
    if not can_save():
        return None
    silent = subprocess.DEVNULL
    with contextlib.suppress(OSError):
        return subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, str(width), *map(str, sys.path)],
            stdin=silent, stdout=silent, stderr=silent, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )  # fmt: skip
    return None


@contextlib.contextmanager
def compiling_ahead(team: Team, width: int) -> Iterator[None]:
    """Start the second process at the first missing kernel, if the solve may use two cores. It ends with the block."""
    started: list[subprocess.Popen[bytes] | None] = []

    def start() -> None:
        if not started and team.threads > 1 and team.ranks == 1:
            started.append(_start(width))

    try:
        with on_compile(start, tells_user=False):
            yield
    finally:
        for process in filter(None, started):
            process.kill()
            process.wait()
