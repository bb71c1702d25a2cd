"""The inexact Newton method's options, checked."""

from dataclasses import dataclass

from qneig.arguments import check_choice, check_integer, check_number, check_shared_options


@dataclass(frozen=True)
class Options:
    """The arguments of `qneig.inexact_newton` that are plain values. A user's own preconditioner is "user"."""

    tol: float
    atol: float
    forcing: float | str
    precond: str
    drop_tol: float | str | None
    refresh: int | str
    update: str
    memory: int
    scale: float | str
    max_inner: int
    max_outer: int | None
    max_time: float | None

    def __post_init__(self) -> None:
        check_number("atol", self.atol)
        check_number("forcing", self.forcing, positive=True, below=1, also=("auto",))
        if isinstance(self.refresh, str):
            check_choice("refresh", self.refresh, ("auto", "memory", "never"))
        else:
            check_integer("refresh", self.refresh, 1)
        check_shared_options(self)
