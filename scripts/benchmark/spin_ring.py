"""The memory that the ground state of a matrix-free Heisenberg ring takes, in vectors.

    python spin_ring.py [SPINS]

With the default of 26 spins a vector has 10.4 million entries. Memory is read from /proc, so it needs Linux.
"""

import sys
from pathlib import Path

import numba
import numpy as np
from costs import status_bytes
from scipy.sparse.linalg import LinearOperator

import qneig


@numba.njit(parallel=True)
def _product(sites: int, states: np.ndarray, index: np.ndarray, x: np.ndarray) -> np.ndarray:
    y = np.empty_like(x)
    for i in numba.prange(len(states)):
        total = 0.25 * sites * x[i]
        for site in range(sites):
            pair = 1 << site | 1 << (site + 1) % sites
            if 0 < states[i] & pair < pair:
                total += 0.5 * (x[index[states[i] ^ pair]] - x[i])
        y[i] = total
    return y


def ring(sites: int) -> LinearOperator:
    """On the states with as many spins up as down."""
    states = np.flatnonzero(np.bitwise_count(np.arange(1 << sites, dtype=np.int32)) == sites // 2)
    index = np.zeros(1 << sites, np.int32)
    index[states] = np.arange(len(states))
    return LinearOperator((len(states),) * 2, lambda x: _product(sites, states, index, x), dtype=float)


if __name__ == "__main__":
    sites = int(sys.argv[1]) if len(sys.argv) > 1 else 26
    qneig.newton_grassmann(ring(10))  # Loads the kernels.
    H = ring(sites)
    Path("/proc/self/clear_refs").write_text("5")
    before, result = status_bytes("VmRSS"), qneig.newton_grassmann(H)
    vectors, stats = (status_bytes("VmHWM") - before) / (8 * H.shape[0]), result.stats
    print(f"E = {result.eigenvalues[0]:.9f}: {vectors:.1f} vectors, {stats.matvecs} products, {stats.seconds:.0f} s")
