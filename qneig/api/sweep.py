"""`Sweep`: one eigenproblem after another, each near the last."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from qneig.api.eigenpairs import check_keywords, checked_options, solve_on
from qneig.arguments import check_choice, check_function
from qneig.backend import backend_for_matrix
from qneig.backend.serial import Backend
from qneig.eigen.carryover import Carryover
from qneig.eigen.options import Options
from qneig.results import EigenResult


class Sweep:
    """Solves a sequence of nearby problems, such as the steps of an optimisation or the points of a band structure.

    Each result is as right as that of `newton_grassmann`, also when modes cross or the matrix jumps. The sweep keeps
    what makes the next solve faster: the order of a factor, the preconditioner with its updates, and the last few
    answers. The pattern, the size and the type of the matrices may change at any step.

    A sweep can be pickled, if its options can. The copy starts from the last answer, and builds the rest again.

    Parameters
    ----------
    k : int
        How many pairs to find.
    options
        The keywords of `newton_grassmann`, but for `M` and the checkpoint's. `x0` is the guess for the first problem.
        With ``which="buckling"`` each problem is one for `buckling`.

    Attributes
    ----------
    overlaps : ndarray or None
        ``|U_oldᴴ M U_new|`` for the last two results, with the newer M. Row i is largest in the column of the mode that
        old mode i has become. None until there are two results of the same size.

    Examples
    --------
    >>> import numpy as np, qneig
    >>> sweep = qneig.Sweep(k=2)
    >>> [sweep.solve(np.diag([1.0, t, 5.0])).eigenvalues.tolist() for t in (2.0, 0.5)]
    [[1.0, 2.0], [0.5, 1.0]]
    >>> sweep.overlaps.argmax(axis=1)
    array([1, 0])
    """

    def __init__(self, k: int = 1, **options: Any) -> None:
        if "M" in options:
            raise TypeError("the mass matrix belongs to each problem: pass it as sweep.solve(A, M)")
        check_keywords("Sweep", options)
        if options.pop("checkpoint", None) is not None:
            raise ValueError("a checkpoint holds one problem, so a sweep has none: save each result, and pass it as x0")
        self._guess = options.pop("x0", None)
        self._options: dict[str, Any] = options | {"k": k}
        if not (isinstance(which := options.get("which", "smallest"), str) and which == "buckling"):
            check_choice("which", which, ("smallest", "largest"))
        check_function("callback", options.get("callback"), optional=True)
        plain = self._options.keys() & {"threads", *(field.name for field in fields(Options))}
        self._buckling = checked_options(**{name: self._options[name] for name in plain}).which == "buckling"
        self._products: Callable[[], np.ndarray] | None = None
        self._last: EigenResult | None = None
        self._carryover, self._serial = Carryover(whole=True), Backend()

    def solve(self, A: Any, M: Any = None, *, diagonal: Any = None) -> EigenResult:
        """Solve the next problem. After an error the sweep goes on from the last problem that it solved.

        Parameters
        ----------
        A, M
            As for `newton_grassmann`, or K and G for buckling. They may be the same objects, changed in place.
        diagonal : array of shape (n,), optional
            That of this matrix-free A, in the place of the one among the options.

        Returns
        -------
        EigenResult
        """
        if self._buckling and M is None:
            raise ValueError("buckling needs two matrices: call sweep.solve(K, G)")
        # A kept preconditioner runs on the threads of the back end that built it.
        with backend_for_matrix(A, self._serial) as backend:
            rows = A.getLocalSize()[0] if backend.distributed else np.shape(A)[:1] and np.shape(A)[0]
            last = None if backend.team.any(self._last is None or len(self._last.eigenvectors) != rows) else self._last
            guess = self._guess if self._last is None else last
            options = self._options if diagonal is None else self._options | {"diagonal": diagonal}
            result = solve_on(backend, A, M, x0=guess, carryover=self._carryover, **options)
            self._products = backend.mass_products(last.eigenvectors, result.eigenvectors) if last else None
            backend.A = backend.M = None
        self._last, self._guess = result, None
        return result

    @property
    def overlaps(self) -> np.ndarray | None:
        return np.abs(self._products()) if self._products else None

    def __getstate__(self) -> dict[str, Any]:
        """Without the carryover, which belongs to this process's threads and to this release."""
        return {"options": self._options, "guess": self._guess, "last": self._last, "overlaps": self.overlaps}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Sweep.__init__(self, x0=state["guess"], **state["options"])
        self._last, self._products = state["last"], None if state["overlaps"] is None else state["overlaps"].copy

    def __repr__(self) -> str:
        return f"Sweep({', '.join(f'{name}={value!r}' for name, value in self._options.items() if np.isscalar(value))})"
