"""Where a command reads and writes. This is the serial site, and `qneig.cli.ranks` has the one for ``--mpi``."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from qneig.cli import console
from qneig.cli.inputs import Problem, load_problem
from qneig.cli.outputs import Outputs

if TYPE_CHECKING:
    from qneig.io.checkpoint_files import Origin
    from qneig.results import EigenResult


class Site:
    def once(self, function: Callable[[], Any]) -> Any:
        """Call a function that looks at files, and return its small result."""
        return function()

    def load(self, file: str, reading: dict[str, Any]) -> Problem:
        return load_problem(file, **reading)

    def rows(self, read: Callable[[], Any]) -> Any:
        """This process's rows of the vectors that `read` returns."""
        return read()

    def check_room(self, outputs: Outputs, problem: Problem, k: int) -> None:
        """Raise ValueError if the result file cannot take k vectors."""
        is_complex = any(matrix is not None and matrix.dtype.kind == "c" for matrix in (problem.A, problem.M))
        outputs.check(vector_bytes=problem.vector_entries(k) * (16 if is_complex else 8))

    def deliver(self, outputs: Outputs, origin: Origin, result: EigenResult, failure: str | None) -> None:
        outputs.deliver(origin.present(result), failure)


def start_mpi() -> None:
    """Start MPI and PETSc, and silence every rank but the first."""
    try:
        import petsc4py

        petsc4py.init(["qneig", "-no_signal_handler"])  # The signals and the arguments are the command's own.
        from mpi4py import MPI
    except ImportError as error:
        raise ValueError(
            f"--mpi needs mpi4py and petsc4py ({error}). In the checkout, scripts/setup_mpi installs Debian's, "
            'and `pip install ".[mpi]"` builds them.'
        ) from None
    console.muted = MPI.COMM_WORLD.rank > 0


def site_for(mpi: bool) -> AbstractContextManager[Site]:
    if not mpi:
        return nullcontext(Site())
    start_mpi()
    from qneig.cli.ranks import on_all_ranks

    return on_all_ranks()
