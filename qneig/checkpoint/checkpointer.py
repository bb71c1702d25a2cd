"""Keeps a solve in a checkpoint: resumes from the file, and saves to it at intervals and on any stop."""

from __future__ import annotations

import os
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from qneig.backend.serial import Backend
from qneig.checkpoint import schema, state
from qneig.checkpoint.files import Checkpoint, Provenance, check_checkpoint_path, read_checkpoint, write_checkpoint
from qneig.checkpoint.identity import Identity
from qneig.checkpoint.lock import sole_use
from qneig.eigen.answer import result_of
from qneig.eigen.descent import Descent
from qneig.eigen.mirror import mirrored
from qneig.eigen.monitor import Monitor
from qneig.eigen.slicing.solver import SlicingSolver
from qneig.eigen.solver import News
from qneig.io.atomic import clear_stale
from qneig.linalg.operators import MatrixFree
from qneig.results import EigenResult

# A new run whose Ritz vectors hold at most this many numbers saves at once, so that there is a file to look at and to
# resume. That save holds no work yet, and for a larger run it would cost a good part of a second.
_SMALL, _GUARDS = 2_000_000, 3


class Checkpointer:
    """The solver's observer when there is a checkpoint. As a context, it holds the file's lock.

    Call `attach`, then `finished`, then `resume`, and run the solver inside `guarding`. Only the first rank opens the
    file. The command line passes the `provenance` that it wants saved, and a function to `tell` its user of a resume.
    """

    def __init__(
        self,
        backend: Backend,
        path: str | os.PathLike[str],
        every: float,
        provenance: Provenance | None = None,
        tell: Callable[[str], object] = lambda message: None,
    ) -> None:
        self.backend, self.team, self.name, self.every = backend, backend.team, os.fsdecode(path), every
        self._provenance, self._tell = provenance, tell
        self._path = os.path.realpath(self.name)  # A callback may change the working folder.
        self._lock = ExitStack()
        self._unsaved = False  # whether the file is behind the solver
        self._due, self._writing, self._failing, self._was_converged = 0.0, True, False, False

    def __enter__(self) -> Checkpointer:
        def claim() -> tuple[bool, str]:
            try:
                check_checkpoint_path(self.name)
            except ValueError as error:
                if not os.path.isfile(self.name):
                    raise
                return True, str(error)  # That is no obstacle if the file already holds the answer.
            lock.enter_context(sole_use(self.name))
            return os.path.exists(self.name), ""

        with ExitStack() as lock:
            exists, self._unwritable = self.backend.once(claim)
            self._saved = self._read() if exists else None
            if not self._unwritable:
                self.backend.on_first(lambda: clear_stale(self.name))
            self._lock = lock.pop_all()
        self._provenance = self._provenance or (self._saved.provenance if self._saved else None)
        return self

    def __exit__(self, *details: object) -> None:
        self._lock.close()

    @property
    def holds_slices(self) -> bool:
        """Whether the saved state is that of a `SlicingSolver`."""
        return self._saved is not None and "slices" in self._saved.solver

    @property
    def saved_end(self) -> tuple[int, int] | None:
        """`Route.end`, if the saved state is that of a descent from an end."""
        end = self._saved.solver.get("end") if self._saved else None
        return (end[0], end[1]) if end else None

    def attach(self, monitor: Monitor) -> None:
        """Raises ValueError if the file is another problem's."""
        self.solver: Any = monitor.solver
        self.monitor, self.transform = monitor, monitor.solver.transform
        self.stop, self.must_pause = monitor.stop, monitor.must_pause
        self._identity = Identity(self.backend.A, self.backend.M, self.solver, self.transform)
        self._units = schema.dump(schema.UNITS, self.transform)
        if self._saved and (difference := self._identity.difference(self._saved)):
            raise ValueError(
                f"{self.name} was written for {difference}, and was left as it is. Name another checkpoint file. "
                "If the problem has changed only a little, the old pairs make a good start as x0."
            )

    def finished(self) -> EigenResult | None:
        """The saved result, if it is all that was asked for."""
        saved, options = self._saved, self.monitor.options
        if (
            saved is not None
            and saved.result.converged
            and saved.options["k"] == options.k
            and saved.options["tol"] <= options.tol
            and saved.options["atol"] <= options.atol
            and saved.units["is_complex"] == self.transform.is_complex
            and (saved.result.certificate or not options.certify)
            and (saved.result.error_bounds is not None or self._unwritable)
            and self._identity.confirms(saved)
        ):
            self._tell(f"{self.name} already holds the answer.")
            return saved.result
        return None

    def resume(self) -> bool:
        """Put the saved state into the solver, if there is one. Raises ValueError if the file cannot be written."""
        if self._unwritable:
            raise ValueError(self._unwritable)
        saved, self._saved, transform = self._saved, None, self.transform
        is_small = self.solver.pencil.size * (self.solver.options.k + _GUARDS) <= _SMALL
        self._due = time.monotonic() + (0 if saved is None and is_small else self.every)
        if saved is None:
            return False
        self._tell(f"Resuming {self.name} from step {saved.result.stats.outer:,}.")
        self._writing = saved.options["k"] <= self.monitor.options.k
        if not (self._writing or saved.result.converged):
            self._warn(
                f"{self.name} holds an unfinished run for {saved.options['k']} pairs. So as not to lose any of them, "
                "this run for fewer starts from it, but saves nothing to it"
            )
        # Only the span of the Ritz vectors means the same in all units, and to both solvers.
        solver, ritz_vectors = self.solver, saved.basis[:, : saved.solver["live"]]
        same_loop = isinstance(solver, SlicingSolver) == ("slices" in saved.solver)
        if saved.units == self._units and same_loop and saved.solver.get("end", [1])[0] == solver.route.sign:
            restore = state.restore_slices if isinstance(solver, SlicingSolver) else state.restore
            basis, window, work = map(transform.inward, (saved.basis, saved.window, saved.work))
            restore(solver, state.State(basis, window, work, saved.solver))
        else:
            solver.start(ritz_vectors, self.monitor.used_up)
        self.monitor.follow(saved.result)
        return True

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Defer interrupts to the end of the block, and save the state if the user's operator raises."""
        with self.monitor.deferring():
            try:
                yield
            except BaseException as error:
                # Anywhere else the solver may be halfway through changing its state, and the file is the better copy.
                # A save takes all ranks, and the others know nothing of this error.
                codes = [call.f_code for call, _ in traceback.walk_tb(error.__traceback__)]
                if MatrixFree.apply.__code__ in codes and self.team.ranks == 1:
                    self._rescue(mid_step=True)
                raise

    def __call__(self, news: News) -> None:
        record, self._unsaved = self.monitor.record(news), True
        if record is None:
            return
        # A certificate's factorisation comes next. It can take minutes, or all the memory.
        before_count = self.solver.options.certify and self.monitor.verifying and not self._was_converged
        self._was_converged = self.monitor.verifying
        if self.team.any(before_count or time.monotonic() >= self._due):
            self.save()
        try:
            self.monitor.tell(record)
        except BaseException:
            self._rescue(mid_step=False)
            raise

    @property
    def advice(self) -> str:
        """How to carry on after a stop."""
        if not self._unsaved:
            return f"Run it again to carry on from {self.name}"
        return f"This state was not saved to {self.name}. Allow more, and carry on with this result as x0"

    def _rescue(self, mid_step: bool) -> None:
        """Save on the way out with an exception, which no failure here may replace."""
        if (self._unsaved or (mid_step and self.monitor.history)) and not self.team.any(self.monitor.interrupts.forced):
            with suppress(Exception):
                self.save(guards_in_doubt=mid_step and self.monitor.verifying)

    def save(self, result: EigenResult | None = None, guards_in_doubt: bool = False) -> None:
        """Save the solver's state, with the result of the run if it has ended. A failure is only a warning."""
        if not self._writing:
            return
        solver, is_descent = self.solver, isinstance(self.solver, Descent)
        if result is not None and result.converged and is_descent:
            solver.preconditioner.P.clear()  # Its pairs fill much of the file, and their equations are solved.
        try:
            now = state.capture(solver, guards_in_doubt) if is_descent else state.capture_slices(solver)
            self._write(result or result_of(self.monitor, done=False), now)
        except (OSError, MemoryError) as error:
            if self.team.ranks > 1 and error is not getattr(self.team, "shared", None):
                raise  # The other ranks are waiting for this one.
            if not self._failing:
                cause = getattr(error, "strerror", None) or str(error) or "out of memory"
                self._warn(f"could not write the checkpoint {self.name}: {cause}. Any earlier one is kept as it was")
            self._failing = True
        else:
            self._unsaved, self._failing = False, False
        self._due = time.monotonic() + self.every

    def _read(self) -> Checkpoint:
        """This rank's rows of the file. Under MPI the arrays stay on the disk until they are handed out."""
        backend = self.backend
        whole = backend.on_first(lambda: read_checkpoint(self.name, mapped=backend.distributed))
        outline = backend.once(lambda: whole.with_arrays(X[:0].copy() for X in whole.arrays))
        saved = outline.with_arrays([backend.scatter(X) for X in (whole or outline).arrays])
        return replace(saved, result=mirrored(saved.result.which, saved.result))

    def _write(self, result: EigenResult, now: state.State) -> None:
        options = schema.dump(schema.OPTIONS, self.monitor.options) | {"checkpoint_every": self.every}
        basis, window, work = map(self.transform.outward, (now.basis, now.window, now.work))
        provenance, fingerprints = self._provenance or Provenance(), self._identity.fingerprints
        result = mirrored(result.which, result)
        own = Checkpoint(result, provenance, options, fingerprints, self._units, basis, window, work, now.record)
        self.backend.gather(own.arrays, lambda *whole: write_checkpoint(self._path, own.with_arrays(whole)))

    def _warn(self, message: str) -> None:
        if self.team.rank == 0:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
