"""Keeps a solve in a checkpoint: resumes from the file, and saves to it at intervals and on any stop."""

from __future__ import annotations

import os
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict

from qneig.api.identity import Identity
from qneig.api.journal import Journal
from qneig.api.setting import Setting
from qneig.eigen import snapshot
from qneig.eigen.answer import answer
from qneig.eigen.correction import Corrections
from qneig.eigen.space import Pairs
from qneig.io.atomic import clear_stale
from qneig.io.checkpoint_files import Checkpoint, Destination, Origin, check_checkpoint_path
from qneig.io.checkpoint_lock import sole_use
from qneig.linalg.operators import MatrixFree
from qneig.results import EigenResult

# A new run whose Ritz vectors hold at most this many numbers saves at once, so that there is a file to look at and to
# resume. That save holds no work yet, and for a larger run it would cost a good part of a second.
_SMALL = 2_000_000


class Keeper:
    """The solver's observer when there is a checkpoint. As a context, it holds the file's lock.

    Call `attach`, then `finished`, then `resume`, and run the solver inside `guarding`.
    """

    def __init__(self, setting: Setting, checkpoint: str | os.PathLike[str], every: float) -> None:
        self.setting, self.team = setting, setting.team
        self.destination = checkpoint if isinstance(checkpoint, Destination) else Destination(os.fsdecode(checkpoint))
        self.name, self.every = self.destination.path, every
        self._path = os.path.realpath(self.name)  # A callback may change the working folder.
        self._lock = ExitStack()
        self._unsaved: Pairs | None = None  # the last pairs, if the file is behind them
        self._due, self._writing, self._failing, self._was_converged = 0.0, True, False, False

    def __enter__(self) -> Keeper:
        first = self.team.rank == 0  # The other ranks never touch the file.
        with ExitStack() as lock:
            with self.team.together():
                if first:
                    check_checkpoint_path(self.name)
                    lock.enter_context(sole_use(self.name))
            self._saved = self.setting.read(self.name) if self.team.any(first and os.path.exists(self.name)) else None
            if first:
                clear_stale(self.name)
            self._lock = lock.pop_all()
        self._origin = self.destination.origin or (self._saved.origin if self._saved else Origin())
        return self

    def __exit__(self, *details: object) -> None:
        self._lock.close()

    def attach(self, journal: Journal) -> None:
        """Raises ValueError if the file is another problem's."""
        self.journal, self.solver, self.frame = journal, journal.solver, journal.frame
        self._identity = Identity(self.setting.A, self.setting.M, self.solver, self.frame)
        self._units = {name: getattr(self.frame, name) for name in ("is_complex", "unit", "mass_unit")}
        if self._saved and (difference := self._identity.difference(self._saved)):
            raise ValueError(
                f"{self.name} was written for {difference}, and was left as it is. Name another checkpoint file. "
                "If the problem has changed only a little, the old pairs make a good start as x0."
            )

    def finished(self) -> EigenResult | None:
        """The saved result, if it is all that was asked for."""
        saved, options = self._saved, self.solver.options
        if (
            saved is not None
            and saved.result.converged
            and saved.options["k"] == options.k
            and saved.options["tol"] <= options.tol
            and saved.frame["is_complex"] == self.frame.is_complex
            and (saved.result.certificate or not options.certify)
            and self._identity.confirms(saved)
        ):
            self.destination.tell(f"{self.name} already holds the answer.")
            return saved.result
        return None

    def resume(self) -> bool:
        """Put the saved state into the solver, if there is one."""
        saved, self._saved, frame = self._saved, None, self.frame
        is_small = self.solver.pencil.size * self.solver.block <= _SMALL
        self._due = time.monotonic() + (0 if saved is None and is_small else self.every)
        if saved is None:
            return False
        self.destination.tell(f"Resuming {self.name} from step {saved.result.stats.outer:,}.")
        self._writing = saved.options["k"] <= self.solver.options.k
        if not (self._writing or saved.result.converged):
            self._warn(
                f"{self.name} holds an unfinished run for {saved.options['k']} pairs. So as not to lose any of them, "
                "this run for fewer starts from it, but saves nothing to it"
            )
        if saved.frame == self._units:
            state = snapshot.Snapshot(frame.inward(saved.basis), frame.inward(saved.window), saved.solver)
            snapshot.restore(self.solver, state)
        else:  # Only the span of the Ritz vectors means the same in all units.
            self.solver.start(frame.span(saved.basis[:, : saved.solver["live"]]))
        self.journal.follow(saved.result)
        return True

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Defer interrupts to the end of the block, and save the state if the user's operator raises."""
        with self.journal.deferring():
            try:
                yield
            except BaseException as error:
                # Anywhere else the solver may be halfway through changing its state, and the file is the better copy.
                # A save takes all ranks, and the others know nothing of this error.
                codes = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
                if MatrixFree.apply.__code__ in codes and self.team.ranks == 1:
                    self._rescue(mid_step=True)
                raise

    def __call__(self, pairs: Pairs, step: Corrections | None, event: str) -> None:
        record = self.journal.record(pairs, step, event)
        self._unsaved = pairs
        if record is None:
            return
        # A certificate's factorisation comes next. It can take minutes, or all the memory.
        before_count = self.solver.options.certify and pairs.converged and not self._was_converged
        self._was_converged = pairs.converged
        if self.team.any(before_count or time.monotonic() >= self._due):
            self.save(pairs)
        try:
            self.journal.tell(record)
        except BaseException:
            self._rescue(mid_step=False)
            raise

    @property
    def advice(self) -> str:
        """How to carry on after a stop, if the file is up to date."""
        return f"Run it again to carry on from {self.name}" if self._unsaved is None else ""

    def stop(self) -> str:
        return self.journal.stop()

    def _rescue(self, mid_step: bool) -> None:
        """Save on the way out with an exception, which no failure here may replace."""
        if self._unsaved is not None and not self.team.any(self.journal.interrupts.forced):
            with suppress(Exception):
                self.save(self._unsaved, guards_in_doubt=mid_step and self._unsaved.converged)

    def save(self, pairs: Pairs, result: EigenResult | None = None, guards_in_doubt: bool = False) -> None:
        """Save the solver's state, with the result of the run if it has ended. A failure is only a warning."""
        if not self._writing:
            return
        if result is not None and result.converged:
            self.solver.supervisor.P.clear()  # Its pairs fill much of the file, and their equations are solved.
        try:
            result = result or self.journal.result(answer(self.solver, pairs, self.frame), False)
            self._write(result, snapshot.take(self.solver, guards_in_doubt))
        except (OSError, MemoryError) as error:
            if self.team.ranks > 1 and error is not getattr(self.team, "shared", None):
                raise  # The other ranks are waiting for this one.
            if not self._failing:
                cause = getattr(error, "strerror", None) or str(error) or "out of memory"
                self._warn(f"could not write the checkpoint {self.name}: {cause}. Any earlier one is kept as it was")
            self._failing = True
        else:
            self._unsaved, self._failing = None, False
        self._due = time.monotonic() + self.every

    def _write(self, result: EigenResult, state: snapshot.Snapshot) -> None:
        options = asdict(self.solver.options) | {"checkpoint_every": self.every}
        basis, window = self.frame.outward(state.basis), self.frame.outward(state.window)
        fingerprints = self._identity.fingerprints
        self.setting.write(
            self._path,
            Checkpoint(result, self._origin, options, fingerprints, self._units, basis, window, state.record),
        )

    def _warn(self, message: str) -> None:
        if self.team.rank == 0:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
