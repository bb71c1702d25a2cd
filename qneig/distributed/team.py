"""The ranks of an MPI communicator as one team, and which of them holds which rows.

The team sums, shares decisions, and has an error end every rank.
"""

from __future__ import annotations

import contextlib
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from qneig.linalg.scalars import Array
from qneig.linalg.team import Team

_ALARMS = ("time", "signal")

# Seconds that a rank with an error waits for the others to meet one too, before it ends the job. For an error
# that they have been told of it waits longer.
_GRACE, _LONG_GRACE = 5.0, 120.0

# An even split keeps the 2, 3 or 6 unknowns of a node together.
_NODE = 6


class Ranks(Team):
    """As a context, it makes sure that an error on one rank cannot leave the others waiting."""

    def __init__(self, comm: Any) -> None:
        super().__init__()
        self.comm, self._failures = comm.Dup(), comm.Dup()
        self.mail = pkl5.Intracomm(self.comm)  # For objects of any size.
        self.rank, self.ranks = comm.rank, comm.size
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node = self.comm.allreduce(node.size, MPI.MAX)
        node.Free()
        self._raised, self._heard = np.zeros(len(_ALARMS)), np.zeros(len(_ALARMS))
        self._owned: list[Any] = []
        self.shared: BaseException | None = None  # the last error that was raised on all ranks at once

    def __enter__(self) -> Ranks:
        return self

    def __exit__(self, *details: object) -> None:
        super().__exit__()
        if isinstance(error := details[1], BaseException) and not self._all_failed(error):
            self._abort(error)
        self.destroy_since(0)
        self.comm.Free()
        self._failures.Free()

    def _all_failed(self, error: BaseException) -> bool:
        request = self._failures.Ibarrier()
        deadline = time.monotonic() + (_LONG_GRACE if error is self.shared else _GRACE)
        with contextlib.suppress(KeyboardInterrupt):
            while not (done := request.Test()) and time.monotonic() < deadline:
                time.sleep(0.001)
            return bool(done)
        return False

    def _abort(self, error: BaseException) -> None:
        """End the whole job, with the exit status that the command line gives such an error."""
        expected = isinstance(error, ValueError | OSError | MemoryError)
        status = 2 if expected else 130 if isinstance(error, KeyboardInterrupt) else 1
        try:
            if status == 1:
                sys.excepthook(type(error), error, error.__traceback__)
            print(f"qneig: ending all ranks, since rank {self.rank} raised {error!r}", file=sys.stderr, flush=True)
        finally:
            self.comm.Abort(status)

    def sum_over_ranks(self, values: np.ndarray) -> np.ndarray:
        # The alarms ride along, so that a decision to stop costs no message.
        message = np.concatenate([values.ravel(), self._raised])
        self.comm.Allreduce(MPI.IN_PLACE, message)
        self._heard = message[values.size :]
        return message[: values.size].reshape(values.shape)

    def gather(self, value: Any) -> list[Any]:
        self.reductions += 1
        return self.comm.allgather(value)

    def heard(self, alarm: str, raised: bool) -> bool:
        self._raised[_ALARMS.index(alarm)] += raised
        return bool(self._heard[_ALARMS.index(alarm)])

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        own = None
        try:
            yield
        except BaseException as error:
            own = error
        for rank, theirs in enumerate(self.gather(None if own is None else _portable(own))):
            if theirs is not None:
                self.shared = own if own is not None and rank == self.rank else theirs
                raise self.shared

    def own(self, thing: Any) -> Any:
        """Destroy this PETSc object with the team. That takes all ranks, so it cannot be left to Python."""
        self._owned.append(thing)
        return thing

    @property
    def owned(self) -> int:
        return len(self._owned)

    def destroy_since(self, owned: int) -> None:
        while len(self._owned) > owned:
            self._owned.pop().destroy()

    def check_arithmetic(self) -> None:
        """Every rank solves the small dense problems for itself, so they all have to round alike."""
        X = np.random.default_rng(0).random((37, 37))
        bits = np.linalg.eigh(X @ X.T)[1].tobytes()
        if self.any(bits != self.comm.bcast(bits)):
            raise ValueError(
                "the ranks do not round alike: run them on one kind of processor with one NumPy, "
                "or give them all the same OPENBLAS_CORETYPE"
            )


def _portable(error: BaseException) -> BaseException:
    """The error, or one that says the same if it cannot be sent."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank raised {type(error).__name__}: {error}")


@dataclass(frozen=True, eq=False)
class Layout:
    """Rank r holds the rows from ``bounds[r]`` up to ``bounds[r + 1]``."""

    team: Ranks
    bounds: Array

    @classmethod
    def of(cls, team: Ranks, rows: int) -> Layout:
        return cls(team, np.cumsum([0, *team.gather(rows)]))

    @classmethod
    def even(cls, team: Ranks, size: int) -> Layout:
        return cls(team, np.append(size * np.arange(team.ranks) // team.ranks // _NODE * _NODE, size))

    @property
    def first(self) -> int:
        return int(self.bounds[self.team.rank])

    @property
    def rows(self) -> int:
        return int(self.bounds[self.team.rank + 1]) - self.first

    @property
    def size(self) -> int:
        return int(self.bounds[-1])

    def owners(self, rows: Array) -> Array:
        return np.searchsorted(self.bounds, rows, "right") - 1

    def deal(self, whole: Any) -> Any:
        """Each rank's rows of an array or CSR matrix that the first rank has. The last rank takes any surplus."""
        team = self.team
        if team.rank:
            return team.mail.recv(source=0)
        ends = [*self.bounds[:-1].tolist(), None]
        for rank in range(1, team.ranks):
            team.mail.send(whole[ends[rank] : ends[rank + 1]].copy(), rank)
        return whole[: ends[1]].copy()

    def lend(self, arrays: Sequence[Array], function: Callable[..., Any]) -> None:
        """Call `function` on the first rank with a `RemoteRows` for each array. Its error is raised on all ranks."""
        team = self.team
        with team.together():
            if team.rank:
                while request := team.mail.recv(source=0):
                    which, lo, hi = request
                    team.mail.send(np.ascontiguousarray(arrays[which][lo:hi]), 0)
                return
            try:
                function(*(RemoteRows(self, which, array) for which, array in enumerate(arrays)))
            finally:
                for rank in range(1, team.ranks):
                    team.mail.send(None, rank)


class RemoteRows:
    """Stands for a whole array on the first rank. A slice of its rows is fetched from the ranks that hold them."""

    ndim = 2

    def __init__(self, layout: Layout, which: int, own: Array) -> None:
        self._layout, self._which, self._own = layout, which, own
        self.shape, self.dtype, self.flags = (layout.size, own.shape[1]), own.dtype, SimpleNamespace()

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Array:
        (start, stop, _), bounds, mail = rows.indices(len(self)), self._layout.bounds, self._layout.team.mail
        pieces = [self._own[start:stop]]
        for rank in range(1, len(bounds) - 1):
            if (lo := max(start, bounds[rank])) < (hi := min(stop, bounds[rank + 1])):
                mail.send((self._which, lo - bounds[rank], hi - bounds[rank]), rank)
                pieces.append(mail.recv(source=rank))
        return np.concatenate(pieces)
