"""Tells whether a checkpoint belongs to the problem at hand."""

from typing import Any

import numpy as np

from qneig.checkpoint.files import Checkpoint
from qneig.checkpoint.fingerprints import MODULUS, Fingerprint, probe_vectors, sparse_digest
from qneig.eigen.solver import Solver
from qneig.linalg.intake import is_matrix_free
from qneig.linalg.operators import times
from qneig.linalg.pencil import Transform
from qneig.linalg.scalars import adjoint, squared

# How far a row of an operator's product may move: a sum in another order, or an inner solve, with room to spare.
_ROUNDING = {False: 1e-9, True: 1e-5}

_TITLES = {"A": "matrix", "M": "mass matrix", "constraints": "set of constraints"}


class Identity:
    """The fingerprints of a problem. A and M are this process's rows, as a `Backend` holds them."""

    def __init__(self, A: Any, M: Any, solver: Solver, transform: Transform) -> None:
        self.solver, self.transform, self.team = solver, transform, solver.pencil.team
        shares = self.team.gather(A.shape[0])
        self.rows, first = sum(shares), sum(shares[: self.team.rank])
        self.rounding = _ROUNDING[any(is_matrix_free(B) and B.dtype in (np.float32, np.complex64) for B in (A, M))]
        self.fingerprints: dict[str, Fingerprint] = {}
        pencil, X, C = solver.pencil, probe_vectors(A.shape[0], first), solver.constraints
        units = solver.route.sign * transform.unit, transform.mass_unit
        for name, given, operator, unit in zip("AM", (A, M), (pencil.A, pencil.M), units):
            if given is None:
                continue
            if is_matrix_free(given) or self.team.ranks > 1:
                product = unit * transform.outward(times(operator, transform.inward(X)))
            else:
                product = (given @ X).astype(complex if given.dtype.kind == "c" else float, copy=False)
            digest = None if is_matrix_free(given) else sum(self.team.gather(sparse_digest(given, first))) % MODULUS
            self.fingerprints[name] = Fingerprint(product, digest)
        if C.shape[1] or pencil.projector:  # C Cᴴ is the same for every M-orthonormal basis of their span.
            X = np.ascontiguousarray(transform.inward(X))
            product = pencil.projector.spanned(X) if pencil.projector else C @ pencil.team.sum(adjoint(C) @ X)
            self.fingerprints["constraints"] = Fingerprint(transform.outward(product) / transform.mass_unit)

    def difference(self, saved: Checkpoint) -> str:
        """What else the checkpoint was made for, or nothing if it was made for this problem."""
        if (rows := sum(self.team.gather(len(saved.basis)))) != self.rows:
            return f"a different matrix, with {rows:,} rows where this one has {self.rows:,}"
        request = saved.options["which"], saved.options["sigma"], tuple(saved.options["interval"] or ())
        options = self.solver.options
        if request != (options.which, options.sigma, options.interval or ()) or saved.options["above"] != options.above:
            return f"other eigenvalues ({saved.result.which}{''.join(f' {value}' for value in request[1:] if value)})"
        for name, title in _TITLES.items():
            theirs, ours = saved.fingerprints.get(name), self.fingerprints.get(name)
            if theirs and ours:
                same = self._same_span(theirs, ours) if name == "constraints" else theirs.matches(ours, self.rounding)
                if self.team.any(not same):
                    return f"a different {title}"
            elif theirs or ours:
                return f"a different problem, {'with' if theirs else 'without'} a {title}"
        return ""

    def confirms(self, saved: Checkpoint) -> bool:
        """Whether the saved pairs are as good as they were. A probe misses a small change, but a residual does not."""
        both = (*saved.fingerprints.items(), *self.fingerprints.items())
        if all(fingerprint.digest is not None for name, fingerprint in both if name != "constraints"):
            return True
        pencil, transform, result, C = self.solver.pencil, self.transform, saved.result, self.solver.constraints
        X = transform.inward(result.eigenvectors) * transform.mass_unit**0.5
        theta = self.solver.route.sign * result.eigenvalues / transform.value_unit
        MX = times(pencil.M, X)
        R = np.asfortranarray(times(pencil.A, X) - MX * theta)
        R -= times(pencil.M, C) @ pencil.team.sum(adjoint(C) @ R)
        for r in R.T:
            pencil.remove_reactions(r[:, None])
        residual, mass = np.sqrt(pencil.team.sum(np.array([squared(block).sum(axis=0) for block in (R, MX)])))
        allowed = np.maximum(self.solver.options.tol * np.abs(theta) * mass, result.residuals / transform.residual_unit)
        return bool((residual <= allowed).all())

    def _same_span(self, theirs: Fingerprint, ours: Fingerprint) -> bool:
        # Orthonormalising spreads rounding errors over all rows, so these are compared as a whole.
        return self.team.max(np.abs(theirs.probe - ours.probe)) <= self.rounding * self.team.max(np.abs(theirs.probe))
