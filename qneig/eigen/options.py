"""The eigensolver's options, checked."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from qneig.arguments import check_choice, check_integer, check_number, check_shared_options
from qneig.linalg.pencil import PLAIN, Names, Negated


@dataclass(frozen=True)
class Options:
    """The arguments of `qneig.newton_grassmann` that are plain values. `precond` is "auto" or a kind of P0."""

    k: int = 1
    tol: float = 1e-8
    atol: float = 0.0
    method: str = "auto"
    precond: str = "auto"
    drop_tol: float | str | None = "auto"
    update: str = "auto"
    memory: int = 10
    scale: float | str = "auto"
    max_inner: int = 50
    max_outer: int | None = None
    max_time: float | None = None
    max_matvecs: int | None = None
    max_memory: float | None = None
    certify: bool = False
    seed: int = 0
    which: str = "smallest"  # or "largest", or for `qneig.buckling` "buckling"
    sigma: float | None = None
    interval: tuple[float, float] | None = None
    above: float | None = None  # it sets `sigma` to itself, and `below` to 0
    below: int | None = None  # for `qneig.eigsh`: this many of the k are just below sigma, and the rest just above
    drop_in: str = ""  # for SciPy's calls: how SciPy would solve this one, by "products" or by a "factor"
    cutoff: float = math.inf  # an operator's pairs beyond this are not wanted. It is negated with A.

    def __post_init__(self) -> None:
        check_integer("k", self.k, 1)
        object.__setattr__(self, "k", int(self.k))  # One of NumPy's gives truth values that are no indices.
        check_choice("method", self.method, ("auto", "newton", "jd"))
        check_integer("seed", self.seed, 0)
        check_integer("max_matvecs", self.max_matvecs, 1, optional=True)
        check_number("atol", self.atol)
        if self.max_memory is not None and not (_is_real(self.max_memory) and self.max_memory > 0):
            raise ValueError(f"max_memory must be a positive number of bytes, such as 8e9, not {self.max_memory!r}")
        check_shared_options(self)
        given = {
            "which": self.which == "largest",
            "sigma": self.sigma is not None and (self.above is None or self.below is None),
            "interval": self.interval is not None,
            "above": self.above is not None,
        }
        if len(names := [name for name in given if given[name]]) > 1:
            raise ValueError(f"{' and '.join(names)} each say which eigenvalues are wanted: give only one of them")
        for name in {"sigma", "above"}.intersection(names):
            if not (_is_real(value := getattr(self, name)) and math.isfinite(value)):
                raise ValueError(f"{name} must be a finite real number, not {value!r}")
            for field in (name, "sigma"):
                object.__setattr__(self, field, float(value))
        if self.above is not None:
            object.__setattr__(self, "below", 0)
        if self.interval is not None:
            object.__setattr__(self, "interval", _checked_interval(self.interval))

    @property
    def request(self) -> str:
        """Which eigenvalues are wanted, as `EigenResult.which` names it."""
        if self.which == "buckling" or not self.interior:
            return self.which
        return "interval" if self.interval else "nearest" if self.above is None else "above"

    @property
    def interior(self) -> bool:
        """Whether there is a target or an interval."""
        return self.sigma is not None or self.interval is not None

    @property
    def names(self) -> Names:
        """Those of the pencil whose leftmost pairs are wanted: see `qneig.eigen.mirror`."""
        return {"largest": Names(Negated("A")), "buckling": Names(Negated("G"), "K")}.get(self.which, PLAIN)

    @property
    def names_steps(self) -> bool:
        """A named method or update asks for Newton's steps, so no start may do their work."""
        return self.method != "auto" or self.update not in ("auto", "none")

    @property
    def named(self) -> dict[str, str]:
        """The choices that the user has not left to the solver."""
        return {name: value for name in ("method", "precond", "update") if (value := getattr(self, name)) != "auto"}


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def _checked_interval(interval: Any) -> tuple[float, float]:
    ends = list(interval) if np.iterable(interval) else []
    if len(ends) != 2 or not all(map(_is_real, ends)):
        raise ValueError(f"interval must be two real numbers (low, high), not {interval!r}")
    low, high = map(float, ends)
    if low > high or low == math.inf or high == -math.inf:
        raise ValueError(f"interval = ({low:g}, {high:g}) holds no number: its low end has to come first")
    return low, high
