"""Who does the work: the threads of this process, and the global sum over all processes.

Kernels release the GIL and take a range of rows, so plain Python threads can share them out. Unlike Numba's own
thread pools these belong to one solve, which makes concurrent solves and forked workers safe.
"""

from __future__ import annotations

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from queue import SimpleQueue
from typing import Any

import numpy as np

from qneig.linalg import deadline, machine
from qneig.linalg.scalars import Array

Kernel = Callable[..., Any]

# Waking a thread costs about as much as streaming this many bytes, so no part is made smaller.
GRAIN = 1_500_000

# The threads take the GIL one after another, so each also delays the whole call by the time of this many bytes.
_TURN = 200_000

# The solve's own thread looks at its deadline after this many seconds of waiting for another thread.
_PATIENCE = 0.1

_VARIABLES = ("QNEIG_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def default_threads() -> int:
    """The first thread count set in the environment, within the cores that this process may use."""
    cores = machine.cores()
    for name in _VARIABLES:
        text = os.environ.get(name, "").split(",")[0].strip()
        if text.isdecimal() and int(text) > 0:
            return min(int(text), cores)
    return cores


def _serve(tasks: SimpleQueue[Any], replies: SimpleQueue[Any]) -> None:
    while (task := tasks.get()) is not None:
        try:
            reply = task[0](*task[1])
        except BaseException as error:
            reply = error
        del task
        replies.put(reply)
        del reply


class Team:
    """Runs kernels on ranges of rows. The ranges depend on the thread count alone, so results are reproducible.

    Threads start when first needed, and end with the ``with`` block. A team that is not `compiled` has NumPy do the
    work on blocks, so that a small problem need not wait for the compiler. A distributed team overrides `rank`,
    `ranks`, `sum_over_ranks`, `gather`, `heard` and `together`. Every rank has to make the same calls of these.
    """

    rank, ranks = 0, 1

    def __init__(self, threads: int = 1, compiled: bool = True) -> None:
        self.threads, self.compiled = threads, compiled
        self.reductions = 0
        self._workers: list[tuple[SimpleQueue[Any], SimpleQueue[Any]]] = []

    def __enter__(self) -> Team:
        return self

    def __exit__(self, *details: object) -> None:
        while self._workers:
            self._workers.pop()[0].put(None)

    def sum_over_ranks(self, values: Array) -> Array:
        return values

    def sum(self, values: Array) -> Array:
        """The global sum, through which every inner product goes."""
        self.reductions += 1
        return self.sum_over_ranks(values)

    def gather(self, value: Any) -> list[Any]:
        """Each rank's small value, in the order of the ranks."""
        return [value]

    def any(self, flags: Any) -> bool:
        return any(self.gather(bool(np.any(flags))))

    def min(self, values: Any) -> float:
        return min(self.gather(float(np.min(values, initial=np.inf))))

    def max(self, values: Any) -> float:
        return max(self.gather(float(np.max(values, initial=-np.inf))))

    def heard(self, alarm: str, raised: bool) -> bool:
        """Whether any rank has raised the alarm "time" or "signal". Other ranks hear of it with the next sum."""
        return raised

    def together(self) -> contextlib.AbstractContextManager[None]:
        """For a block with no communication in it: an error on one rank is raised on all."""
        return contextlib.nullcontext()

    def parts(self, traffic: int) -> int:
        """How many threads are worth waking to stream this many bytes: p take ``traffic / p + p · _TURN``."""
        return max(1, min(self.threads, traffic // GRAIN, math.isqrt(traffic // _TURN)))

    def split(self, rows: int, traffic: int) -> list[int]:
        parts = self.parts(traffic)
        return [rows * part // parts for part in range(parts + 1)]

    def map(self, function: Kernel, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Make each call on a thread of its own."""
        if len(calls) == 1 or self.threads == 1:
            return [function(*call) for call in calls]
        while len(self._workers) < len(calls) - 1:
            self._workers.append((SimpleQueue(), SimpleQueue()))
            threading.Thread(target=_serve, args=self._workers[-1], daemon=True, name="qneig").start()
        try:
            for (tasks, _), call in zip(self._workers, calls[1:]):
                tasks.put((function, call))
            results = [function(*calls[0]), *(replies.get() for _, replies in self._workers[: len(calls) - 1])]
        except BaseException:
            self.__exit__()  # The threads end, since their late replies must not answer a later call.
            raise
        for result in results:
            if isinstance(result, BaseException):
                raise result
        return results

    def run(self, kernel: Kernel, bounds: Sequence[int], *arguments: Any) -> list[Any]:
        """Call ``kernel(lo, hi, *arguments)`` for each range."""
        if len(bounds) == 2:
            return [kernel(*bounds, *arguments)]
        return self.map(kernel, [(lo, hi, *arguments) for lo, hi in pairwise(bounds)])

    def total(self, kernel: Kernel, bounds: Sequence[int], shape: tuple, *arguments: Any, dtype: Any = float) -> Array:
        """The global sum of what ``kernel(lo, hi, *arguments, sums)`` adds to `sums`."""
        if len(bounds) == 2:
            kernel(*bounds, *arguments, sums := np.zeros(shape, dtype))
            return self.sum(sums)
        partial = [np.zeros(shape, dtype) for _ in bounds[1:]]
        self.map(kernel, [(lo, hi, *arguments, sums) for lo, hi, sums in zip(bounds, bounds[1:], partial)])
        return self.sum(sum(partial[1:], partial[0]))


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


@cache
def blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_holders: list[Any] = []
_holders_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_holders_lock.acquire, after_in_parent=_holders_lock.release, after_in_child=_holders_lock.release
    )


@contextlib.contextmanager
def blas_threads(count: int, folder: str = "") -> Iterator[None]:
    """For the libraries whose path has this folder in it.

    The limit is process-wide, so limits are lifted newest first, whichever solve ends first.
    """
    paths = [each.filepath for each in blas_libraries().lib_controllers if folder in each.filepath]
    with _holders_lock:
        _holders.append(blas_libraries().select(filepath=paths).limit(limits=count))
    try:
        yield
    finally:
        with _holders_lock:
            _holders.pop().restore_original_limits()


def quiet_blas() -> contextlib.AbstractContextManager[None]:
    """Keep BLAS to one thread: its idle threads spin on the cores that the kernels need."""
    return blas_threads(1)
