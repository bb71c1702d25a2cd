"""Every kind of P0, by the name that users give it.

Classes are named by their import paths, so that the command line can list the names without loading Numba or PETSc.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    """Where a kind's subclass of `qneig.precond.kind.Kind` is.

    Without an `mpi` class, each rank builds the `serial` one on its diagonal block. Without a `serial` class, the kind
    runs under MPI alone.
    """

    serial: str | None
    mpi: str | None = None


_SERIAL, _MPI = "qneig.precond.", "qneig.distributed.preconditioners:"

# Weakest first: when progress is slow, the solver moves only to a later line.
KINDS = {
    "user": Entry(_SERIAL + "given:UserKind"),
    "given diagonal": Entry(_SERIAL + "given:DiagonalKind"),
    "none": Entry(_SERIAL + "given:IdentityKind"),
    "jacobi": Entry(_SERIAL + "jacobi:JacobiKind"),
    "fsai": Entry(_SERIAL + "fsai:FsaiKind", _MPI + "DistributedFsaiKind"),
    "amg": Entry(_SERIAL + "multigrid.kind:MultigridKind", _MPI + "DistributedMultigridKind"),
    "gamg": Entry(None, _MPI + "GamgKind"),
    "ic": Entry(_SERIAL + "incomplete:IncompleteKind", _MPI + "BlockIncompleteKind"),
    "cholesky": Entry(_SERIAL + "cholesky:CholeskyKind", _MPI + "MumpsKind"),
}

# The kinds that stand for an operator of the user's, for `precond=None`, for a drop tolerance, and for the last resort.
USER, IDENTITY, INCOMPLETE, STRONGEST = "user", "none", "ic", "cholesky"

# The kind that stands for the argument `diagonal`.
GIVEN_DIAGONAL = "given diagonal"

# The kind for a large matrix that is known to be like a Laplacian.
MULTIGRID = "amg"

# The kind that needs neither a definite K nor a shift, and so cannot fail.
DIAGONAL = "jacobi"


def names(mpi: bool = False) -> tuple[str, ...]:
    """What a user may ask for by name. With `mpi`, that includes the kinds that run only there."""
    return tuple(name for name, entry in KINDS.items() if name not in (USER, GIVEN_DIAGONAL) and (mpi or entry.serial))
