"""The eigensolver's options, checked."""

from __future__ import annotations

from dataclasses import dataclass

from qneig.arguments import check_choice, check_integer, check_shared_options


@dataclass(frozen=True)
class Options:
    """The arguments of `qneig.newton_grassmann` that are plain values. `precond` is "auto" or a kind of P0."""

    k: int = 1
    tol: float = 1e-8
    method: str = "auto"
    precond: str = "auto"
    drop_tol: float | str | None = "auto"
    update: str = "auto"
    memory: int = 10
    scale: float | str = "auto"
    max_inner: int = 50
    max_outer: int | None = None
    max_time: float | None = None
    certify: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        check_integer("k", self.k, 1)
        check_choice("method", self.method, ("auto", "newton", "jd"))
        check_integer("seed", self.seed, 0)
        check_shared_options(self)
