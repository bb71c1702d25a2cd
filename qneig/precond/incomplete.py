"""Incomplete Cholesky factors: IC(0), and threshold IC with the paper's drop rule.

The matrix is scaled to a unit diagonal. An entry of column j is dropped when, before division by the pivot's root,
it is below ``τ ‖A(j:n, j)‖₁``. When a pivot fails, the diagonal is raised and the factorisation starts again; once the
matrix is diagonally dominant no pivot can fail.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from qneig.jit import kernel, signed
from qneig.linalg.lanes import Lanes, lanes_of, put, row, zero
from qneig.linalg.memory import affordable_entries
from qneig.linalg.operators import Preconditioner
from qneig.linalg.sparse import INDEX, Array, Arrays, Csr, pointer_type
from qneig.precond.kind import Forecast, Kind, Traits, Work
from qneig.precond.plan import Plan

# Where "auto" starts, and the fill that it accepts, in entries of L for each entry of K's lower triangle.
_AUTO_DROP_TOL, _AUTO_FILL = 3e-3, 3.0

# Nothing but rounding errors is dropped below this.
_LEAST_DROP_TOL = 1e-13

# About how many sweeps a solve takes on the matrices that are left to IC: those that suit no other kind.
SWEEPS_WHEN_HARD = 1000

# A pivot below this, on a unit diagonal, is rounding error.
_LEAST_PIVOT = 1e-14

# The peak of the set-up, in bytes for each entry of L and for each row.
_BYTES, _BYTES_PER_ROW = 36, 80

# Multiply-adds between two looks at Ctrl-C: about a tenth of a second.
_WORK_PER_CALL = 50_000_000

_PAUSED, _FULL, _FAILED = range(3)


@kernel
def _solve(L: Arrays, inverse_diagonal: Array, X: Array, lanes: Lanes) -> None:
    # Both solves go through L by columns, so no transpose is stored, and each reads it once for all lanes.
    indptr, indices, data = L
    one = np.uint64(1)
    for j in range(len(inverse_diagonal)):
        x = inverse_diagonal[j] * row(X, j, lanes)
        put(X, j, x)
        for p in range(np.uint64(indptr[j]) + one, np.uint64(indptr[j + 1])):
            put(X, indices[p], row(X, indices[p], lanes) - data[p] * x)
    for j in range(len(inverse_diagonal) - 1, -1, -1):
        # From the end of the column, since the unknown found last is needed at its start.
        even, odd = row(X, j, lanes), zero(X, lanes)
        first, q = np.uint64(indptr[j]), np.uint64(indptr[j + 1]) - one
        while q > first + one:
            odd -= data[q].conjugate() * row(X, indices[q], lanes)
            even -= data[q - one].conjugate() * row(X, indices[q - one], lanes)
            q -= np.uint64(2)
        if q > first:
            even -= data[q].conjugate() * row(X, indices[q], lanes)
        put(X, j, inverse_diagonal[j] * (even + odd))


class Triangular(Preconditioner):
    """``(L Lᴴ)⁻¹``. Row j of `L` holds column j of the factor, its diagonal entry first."""

    def __init__(self, L: Csr, dtype: type, description: str) -> None:
        self._inverse_diagonal = (1 / L.data[L.indptr[:-1]].real).astype(dtype)
        self._L, self.description, self.entries = L.astype(dtype), description, 2 * L.entries

    def apply(self, G: Array, Z: Array, active: Array | None = None) -> None:
        np.copyto(Z, G)
        _solve(self._L.arrays, self._inverse_diagonal, Z, lanes_of(Z))


@kernel
def _factor(
    start: int, K: Arrays, scale: Array, boost: float, tau: float, L: Arrays, links: Array, column: Array
) -> tuple[int, int]:
    """Compute columns of L from `start` on, left-looking. A negative `tau` keeps the pattern of K instead.

    Column k waits, in a linked list, at the row of its next entry, ``cursor[k]``. Lists hold k + 1, and end with 0.
    """
    k_indptr, k_indices, k_data = K
    indptr, indices, data = L
    head, following, cursor, owner, pattern = links[0], links[1], links[2], links[3], links[4]
    n, work = len(scale), 0
    for j in range(start, n):
        if work > _WORK_PER_CALL:
            return j, _PAUSED
        if indptr[j] + n - j > len(data):
            return j, _FULL
        count, norm, pivot = 0, 1.0, 1.0 + boost
        for p in range(k_indptr[j], k_indptr[j + 1]):
            i = k_indices[p]
            if i > j:
                column[i], owner[i], pattern[count] = scale[i] * k_data[p].conjugate() * scale[j], j + 1, i
                norm += abs(column[i])
                count += 1
        waiting = head[j]
        while waiting:
            k = waiting - 1
            waiting, first, stop = following[k], cursor[k] + 1, signed(indptr[k + 1])
            factor = data[first - 1].conjugate()
            pivot -= (factor * factor.conjugate()).real
            work += stop - first + 4
            for q in range(np.uint64(first), np.uint64(stop)):
                i = indices[q]
                if owner[i] == j + 1:
                    column[i] -= factor * data[q]
                elif tau >= 0:
                    column[i], owner[i], pattern[count] = -factor * data[q], j + 1, i
                    count += 1
            if first < stop:
                cursor[k], following[k], head[indices[first]] = first, head[indices[first]], k + 1
        if not pivot > _LEAST_PIVOT:
            return j, _FAILED
        first = stop = signed(indptr[j]) + 1
        for c in range(count):
            if abs(column[pattern[c]]) >= tau * norm:
                indices[stop] = pattern[c]
                stop += 1
        gap = stop - first
        while gap > 1:  # Shell's sort
            gap = (gap + 1) // 3
            for p in range(first + gap, stop):
                i, at = indices[p], p
                while at >= first + gap and indices[at - gap] > i:
                    indices[at] = indices[at - gap]
                    at -= gap
                indices[at] = i
        root = math.sqrt(pivot)
        indices[first - 1], data[first - 1], indptr[j + 1] = j, root, stop
        for p in range(first, stop):
            data[p] = column[indices[p]] * (1 / root)
        if first < stop:
            cursor[j], following[j], head[indices[first]] = first, head[indices[first]], j + 1
    return n, _PAUSED


def _attempt(K: Csr, scale: Array, boost: float, tau: float, most: int) -> Csr | int:
    """L, or why there is none: `_FAILED`, or `_FULL` if it would have more than `most` entries."""
    n = K.rows
    room = min(most, K.entries + n) + n
    L: Arrays = np.zeros(n + 1, pointer_type(most + n)), np.empty(room, INDEX), np.empty(room, K.dtype)
    links, column, done = np.zeros((5, n), np.int64), np.empty(n, K.dtype), 0
    while done < n:
        done, status = _factor(done, K.arrays, scale, boost, tau, L, links, column)
        used = int(L[0][done])
        if status == _FAILED:
            return _FAILED
        if used > most * min(1, 0.2 + done / n) or (status == _FULL and room >= most + n):
            return _FULL
        if status == _FULL:
            room = min(2 * room, most + n)
            full, L = L, (L[0], np.empty(room, INDEX), np.empty(room, K.dtype))
            L[1][:used], L[2][:used] = full[1][:used], full[2][:used]
    indices = L[1][:used].copy()
    return Csr(L[0].astype(pointer_type(used)), indices, L[2][:used] / scale[indices], n)


def _incomplete_cholesky(K: Csr, diagonal: Array, plan: Plan) -> tuple[Triangular, Plan]:
    """Factor K, with the positive `diagonal` in place of its own.

    If the plan has a bound on the fill, its drop tolerance is raised until the factor is within it.
    """
    scale, boost, triangle = 1 / np.sqrt(diagonal), 0.0, (K.entries + K.rows) / 2
    drop_tol, most = plan.drop_tol, int(min(affordable_entries(), (plan.fill or np.inf) * triangle))
    most = max(most, K.entries + K.rows) if drop_tol is None else max(most, 5 * K.rows)
    while True:
        outcome = _attempt(K, scale, boost, -1.0 if drop_tol is None else drop_tol, most)
        if isinstance(outcome, Csr):
            name = "IC(0)" if drop_tol is None else f"IC({drop_tol:.2g})"
            raised = f", diagonal raised by {boost:.2g}" if boost else ""
            description = f"{name} with fill {outcome.entries / triangle:.2f}{raised}"
            return Triangular(outcome, plan.dtype, description), replace(plan, drop_tol=drop_tol)
        if outcome == _FAILED:
            # The raise that is needed is about the size of what is dropped; more would spoil the factor.
            boost = 4 * boost or max(1e-2 * (0.1 if drop_tol is None else drop_tol), 10 * _LEAST_PIVOT)
            if not math.isfinite(boost):
                raise ValueError("incomplete Cholesky overflowed: the entries of the matrix span too wide a range")
        elif plan.fill is not None and drop_tol is not None:
            drop_tol = max(3 * drop_tol, 1e-12)
        else:
            raise ValueError(
                f"with drop_tol={drop_tol} the factor would not fit in memory: use a larger one, or 'auto'"
            )


class IncompleteKind(Kind):
    @cached_property
    def traits(self) -> Traits:
        return Traits(gains_from_updates=True, single=self.context.laplacian)

    def forecast(self, work: Work, budget: float) -> Forecast | None:
        sweep = self.context.sweep_cost(2 * self.context.entries, work.vectors)
        if SWEEPS_WHEN_HARD * sweep > budget:
            return None
        reason = "A suits neither multigrid nor an exact factor"
        return Forecast(self.setup_cost(_AUTO_FILL), 0, sweep, SWEEPS_WHEN_HARD, reason)

    def complete(self, plan: Plan, work: Work) -> Plan:
        if isinstance(drop_tol := self.context.drop_tol, str):
            return replace(plan, drop_tol=_AUTO_DROP_TOL, fill=_AUTO_FILL)
        return replace(plan, drop_tol=drop_tol)

    def memory(self, plan: Plan) -> float:
        """Beyond its share of the memory, the factor drops more or gives up. For a fixed tolerance this is a guess."""
        entries = self.context.entries + self.pencil.size
        most = min((plan.fill or (1 if plan.drop_tol is None else _AUTO_FILL)) * entries / 2, affordable_entries())
        return self.context.shared_out(_BYTES * most + _BYTES_PER_ROW * self.pencil.size, plan.shift)

    def refine(self, plan: Plan, budget: float) -> Plan | None:
        if plan.fill and plan.drop_tol and plan.drop_tol > _LEAST_DROP_TOL and self.setup_cost(3 * plan.fill) <= budget:
            return replace(plan, drop_tol=plan.drop_tol / 30, fill=3 * plan.fill)
        return None

    def setup_cost(self, fill: float) -> float:
        """It includes the attempts that fail on a pivot, or on the bound on the fill."""
        A = self.context.A
        entries = min(fill * (A.matrix.entries + A.rows) / 2, A.rows * (1 + A.breadth_first.front))
        return 10 * entries * (entries / A.rows + 10) if entries < affordable_entries() else np.inf

    def build(self, plan: Plan) -> tuple[Preconditioner, Plan]:
        diagonal = self.context.diagonal(plan.shift)
        return _incomplete_cholesky(self.pencil.shifted(plan.shift), diagonal, plan)
