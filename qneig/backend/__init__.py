"""Where a solve runs: in this process, or on the ranks of an MPI job with PETSc.

That is decided here, once for each call or command. All other code goes through the `Backend` that it is given.
"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qneig.backend.serial import Backend


def backend_for_matrix(A: Any, serial: Backend | None = None) -> Backend:
    """The ranks of a PETSc Mat, and otherwise this process. A `serial` back end may be used again."""
    petsc = sys.modules.get("petsc4py.PETSc")  # Whoever has a Mat has imported it.
    if not (petsc and isinstance(A, petsc.Mat)):
        return serial or _open(None)
    if not A:
        raise ValueError("A is a PETSc Mat that has not been created, or has been destroyed")
    return _open(A.getComm().tompi4py())


def backend_for_command(mpi: bool) -> Backend:
    """With `mpi`, all the ranks that mpiexec started."""
    return _open(start_mpi() if mpi else None)


def start_mpi() -> Any:
    """Start MPI and PETSc for the command line, and return the communicator of all ranks."""
    try:
        import petsc4py

        petsc4py.init(["qneig", "-no_signal_handler"])  # The signals and the arguments are the command's own.
        from mpi4py import MPI
    except ImportError as error:
        raise ValueError(
            f"--mpi needs mpi4py and petsc4py ({error}). In the checkout, scripts/setup_mpi installs Debian's, "
            'and `pip install ".[mpi]"` builds them.'
        ) from None
    return MPI.COMM_WORLD


def _open(communicator: Any) -> Backend:
    if communicator is None:
        from qneig.backend.serial import Backend

        return Backend()
    from qneig.backend.petsc import PetscBackend

    return PetscBackend(communicator)
