"""Shares the panels of a factor among threads.

Panels in different subtrees of the elimination tree do not touch each other. So each thread gets whole subtrees, and
the panels above them, the top of the tree, come afterwards.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence

import numpy as np

from qneig.jit import kernel
from qneig.linalg import deadline
from qneig.linalg.sparse import Array
from qneig.linalg.team import Team

# The solve's own thread looks at its deadline after this many seconds of waiting for another thread.
_PATIENCE = 0.1

# The cuts that are tried: each puts in the top all panels whose subtree has more than this share of a thread's work.
_CUTS = (1.1, 0.6, 0.3, 0.15, 0.07, 0.03)


@kernel
def _sum_subtrees(parent: Array, sums: Array) -> None:
    for s in range(len(parent)):
        sums[parent[s]] += sums[s]


def share_subtrees(parent: Array, work: Array, threads: int, top_speed: float) -> tuple[list[Array], Array]:
    """The panels of each thread, and those of the top, for the cut that finishes first.

    The top runs `top_speed` times as fast as one thread does.
    """
    if threads == 1:
        return [np.arange(len(parent))], np.arange(0)
    below = np.append(work, 0.0)
    _sum_subtrees(parent, below)
    total, below[-1] = below[-1], np.inf
    best: tuple[float, list[Array], Array] = np.inf, [], np.arange(0)
    for cut in _CUTS:
        top = below > cut * total / threads
        lower = np.flatnonzero(~top)
        # In postorder, a run of lower panels that ends at the child of a top panel is a set of whole subtrees.
        ends = np.append(0, np.flatnonzero(top[parent[lower]]) + 1)
        done = np.append(0, np.cumsum(work[lower]))[ends]
        nearest = np.searchsorted((done[1:] + done[:-1]) / 2, done[-1] * np.arange(threads + 1) / threads)
        time = np.diff(done[nearest]).max() + (total - done[-1]) / top_speed
        if time < best[0]:
            best = time, np.split(lower, ends[nearest[1:-1]]), np.flatnonzero(top[:-1])
        if time < 1.03 * total / threads:
            break
    return best[1:]


def run_steps(team: Team, jobs: Sequence[Iterable[bool]]) -> bool:
    """Go through each job on a thread of its own, and return whether every step gave True.

    After a False, at the deadline and at Ctrl-C, each thread stops at the end of its step.
    """
    stopped, finished = threading.Event(), threading.Semaphore(0)

    def work(thread: int) -> None:
        try:
            for succeeded in jobs[thread]:
                if stopped.is_set() or not succeeded:
                    return stopped.set()
                if thread == 0:
                    deadline.check()
        finally:
            finished.release()
        for _ in jobs if thread == 0 else ():
            while not finished.acquire(timeout=_PATIENCE):
                deadline.check()

    try:
        team.map(work, [(thread,) for thread in range(len(jobs))])
        return not stopped.is_set()
    finally:
        stopped.set()
