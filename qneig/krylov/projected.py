"""Notay's PCG for the correction equation ``Π (A − ηM) Π s = −r``, on all lanes of a block at once.

With ``Π = I − U Uᵀ M``, and U holding the current vector u among others::

    s = 0;  g = −r;  β = θ − η
    repeat:
        z = Π P g;   ρ = gᵀz;   d = z + (ρ / ρ_old) d
        v = Πᵀ (A − ηM) d;   α = ρ / dᵀv
        s += α d;   g −= α v;   β −= α ρ;   τ² = sᵀMs

The next Newton iterate ``(u + s) / ‖u + s‖`` is then known at every step, with no further product::

    θ_new = η + β / (1 + τ²)        ‖r_new‖² = ‖g‖² / (1 + τ²) + φ²,   φ = |β| τ / (1 + τ²)

The second identity is exact for one vector and no M, and an estimate otherwise. Each lane is divided by its ‖r‖, which
keeps it within the range of float32. An iteration makes three passes besides A and P, and three global sums.
For complex vectors, each transpose is a conjugate transpose, and each scalar above is a real part.

Lifting: where ``P ≈ (A − σM)⁻¹``, we add ``(η − σ) M U UᵀM`` to ``A − ηM`` in place of projecting. That reads U half as
often. On the complement of U the operator is unchanged, and on U it becomes ``A − σM``, which P inverts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qneig.jit import kernel, signed, streaming_kernel
from qneig.krylov.exits import Exit
from qneig.linalg.blocks import TILE, allocate, combine_tile, dot_tile, gram_tile, ranges, real_zero
from qneig.linalg.lanes import Lanes, inner, lanes_of, put, row
from qneig.linalg.operators import Preconditioner
from qneig.linalg.pencil import Pencil
from qneig.linalg.scalars import Array, squared

# Rows of the table that holds each lane's scalars. _G is the lowest ‖g‖ so far, and _ENOUGH is the
# reason for which a running lane could stop, if it has one.
_ETA, _NORM, _MASS, _TARGET, _FORCING, _RISE = range(6)
_BETA, _TAU2, _RHO, _ALPHA, _RATIO, _G, _ESTIMATE, _ENOUGH, _STEPS = range(6, 15)

# Notay's exits apply once ‖g‖ has fallen by this factor, and one of them when ‖g‖ is within this factor of φ.
_FALLEN, _NEAR_PHI = math.sqrt(0.1), 15.0

# Within this factor of the target PCG ignores the forcing term: a few more iterations save a whole outer step.
_IN_REACH = 100.0

# A lane that has done enough runs on beside the others for free, till ‖g‖ is under φ or this share of the forcing term.
_BEYOND = 3e-3


@streaming_kernel
def _products(lo: int, hi: int, U: Array, v: Array, d: Array, Md: Array, s: Array, lanes: Lanes, sums: Array) -> None:
    """``Uᵀ v``, followed by ``dᵀv``, ``dᵀMd`` and ``sᵀMd`` for each lane. Three sums take no longer than one."""
    step, m = TILE // len(lanes), U.shape[0] * len(lanes)
    for start in range(lo, hi, step):
        stop = min(start + step, hi)
        dv = dMd = sMd = real_zero(d, lanes)
        for i in range(start, stop):
            dv += inner(row(d, i, lanes), row(v, i, lanes))
            dMd += inner(row(d, i, lanes), row(Md, i, lanes))
            sMd += inner(row(s, i, lanes), row(Md, i, lanes))
        put(sums, m, row(sums, m, lanes) + dv)
        put(sums, m + 1, row(sums, m + 1, lanes) + dMd)
        put(sums, m + 2, row(sums, m + 2, lanes) + sMd)
        gram_tile(start, stop, U, lanes, v, lanes, sums)


@streaming_kernel
def _direction(lo: int, hi: int, U: Array, C: Array, z: Array, table: Array, d: Array, lanes: Lanes) -> None:
    """``d = z + U C + (ρ / ρ_old) d``."""
    step = TILE // len(lanes)
    ratio = real_zero(d, lanes) + row(table, _RATIO, lanes)
    for start in range(lo, hi, step):
        stop = min(start + step, hi)
        for i in range(start, stop):
            put(d, i, row(z, i, lanes) + ratio * row(d, i, lanes))
        combine_tile(start, stop, U, lanes, C, d, signed(0), lanes)


@streaming_kernel
def _advance(lo: int, hi: int, MU: Array, C: Array, vectors: tuple, table: Array, lanes: Lanes, sums: Array) -> None:
    """``s += α d`` and ``g −= α (Ad − η Md) − MU C``, summing ‖g‖²."""
    d, Ad, Md, s, g = vectors
    step = TILE // len(lanes)
    alpha, eta = real_zero(d, lanes) + row(table, _ALPHA, lanes), real_zero(d, lanes) + row(table, _ETA, lanes)
    for start in range(lo, hi, step):
        stop = min(start + step, hi)
        for i in range(start, stop):
            put(s, i, row(s, i, lanes) + alpha * row(d, i, lanes))
            put(g, i, row(g, i, lanes) - alpha * (row(Ad, i, lanes) - eta * row(Md, i, lanes)))
        combine_tile(start, stop, MU, lanes, C, g, signed(0), lanes)
        dot_tile(start, stop, g, g, lanes, sums, signed(0))


@kernel
def _step_lengths(sums: Array, table: Array, exits: Array) -> None:
    for j in range(len(exits)):
        table[_ALPHA, j] = 0.0
        if exits[j] != Exit.RUNNING:
            continue
        dAd, dMd, sMd = sums[-3, j].real, sums[-2, j].real, sums[-1, j].real
        rho, norm, curvature = table[_RHO, j], table[_NORM, j], dAd - table[_ETA, j] * dMd
        table[_STEPS, j] += 1
        if not math.isfinite(rho + curvature):
            exits[j] = Exit.OVERFLOW
            continue
        if curvature > 0:
            alpha = rho / curvature
        else:  # θ falls along d for ever, so d is what the search space lacks: go as far as u + s is long.
            alpha = math.copysign(math.sqrt((1 + table[_TAU2, j]) / dMd) / norm, rho) if dMd > 0 else 0.0
            exits[j] = Exit.CURVATURE
        if rho <= 0:
            exits[j] = Exit.INDEFINITE
        gain = norm * norm * alpha * (2 * rho - alpha * curvature)
        table[_ALPHA, j] = alpha
        table[_BETA, j] -= gain
        table[_TAU2, j] = abs(table[_TAU2, j] + norm * norm * alpha * (2 * sMd + alpha * dMd))


@kernel
def _test_exits(squares: Array, table: Array, exits: Array, most: int) -> None:
    for j in range(len(exits)):
        if exits[j] != Exit.RUNNING:
            continue
        norm, target, length = table[_NORM, j], table[_TARGET, j], 1 + table[_TAU2, j]
        g, previous = norm * math.sqrt(squares[0, j]), table[_G, j]
        phi = abs(table[_BETA, j]) * math.sqrt(table[_TAU2, j]) / length * table[_MASS, j]
        table[_G, j], table[_ESTIMATE, j] = min(g, previous), math.sqrt(g * g / length + phi * phi)
        fallen, forced = g < _FALLEN * norm, table[_FORCING, j] * norm if g > _IN_REACH * target else 0.0
        nonlinear = fallen and phi > target / 2
        if not table[_ENOUGH, j]:
            table[_ENOUGH, j] = (
                Exit.NONLINEAR.value if nonlinear and g < _NEAR_PHI * phi else Exit.FORCING.value if g < forced else 0
            )
        enough, rising = signed(table[_ENOUGH, j]), fallen and table[_RISE, j] * previous < g
        if table[_ESTIMATE, j] <= target:
            exits[j] = Exit.TOLERANCE
        elif enough and (rising or table[_STEPS, j] >= most or (nonlinear and g < phi) or g < _BEYOND * forced):
            exits[j] = enough
        elif rising:
            exits[j] = Exit.RISING
        elif table[_STEPS, j] >= most:
            exits[j] = Exit.MAX_INNER


@dataclass(frozen=True, eq=False)
class Equations:
    """One correction equation in each lane."""

    active: Array  # the lanes that have one
    leading: Array  # the lanes that PCG waits for; the others only keep them company
    theta: Array
    eta: Array
    norm: Array  # ‖r‖
    mass: Array  # ‖Mu‖
    target: Array  # for ‖r_new‖
    held: Array  # rows that are left out
    forcing: float  # for ‖g‖ / ‖r‖
    rise: float  # how far above its lowest value ‖g‖ may rise
    lift: Array | None = None  # η − σ, if U is to be lifted and not projected out


@dataclass(frozen=True, eq=False)
class Iterations:
    """Why PCG stopped for each equation, and after how many iterations."""

    exits: Array
    steps: Array

    @property
    def exit(self) -> str:
        """The reason of the equation that took longest."""
        return Exit(self.exits[self.steps.argmax()]).label if self.steps.any() else ""

    def met(self, *exits: Exit) -> bool:
        return bool(np.isin(self.exits, exits).any())


@dataclass(frozen=True, eq=False)
class Outcome(Iterations):
    theta: Array  # of the next Newton iterate
    residual: Array  # likewise


class ProjectedPCG:
    """The caller puts ``−r / ‖r‖`` in `g`, and finds ``s / ‖r‖`` in `s`.

    The work space begins with the one or two blocks in `lent`, which need not keep their contents between solves.
    """

    def __init__(self, pencil: Pencil, lent: Array) -> None:
        self.pencil = pencil
        own = [allocate(lent.shape[1:], lent.dtype) for _ in range(4 - len(lent))]
        self.g, self.z, self.s, self.d = list(lent) + own
        self.Md = self.d if pencil.M is None else allocate(self.d.shape, lent.dtype)
        self._exits = np.empty(0)

    @property
    def met_trouble(self) -> bool:
        """Whether a lane of the running solve has met negative curvature, or broken down."""
        return any(Exit.CURVATURE <= reason <= Exit.OVERFLOW for reason in self._exits.tolist())

    def solve(
        self, U: Array, MU: Array, P: Preconditioner, equations: Equations, most: int, stop: Callable[[], object]
    ) -> Outcome:
        """Iterate at most `most` times, or until `stop` returns something true."""
        team, A, M = self.pencil.team, self.pencil.A, self.pencil.M
        s, g, d, z, Md, Ad = self.s, self.g, self.d, self.z, self.Md, self.z
        lanes, w, m, bounds = lanes_of(s), s.shape[1], U.shape[0] * U.shape[2], ranges(team, s, 3 + len(U))
        table = np.zeros((_STEPS + 1, w))
        table[:_FORCING] = equations.eta, equations.norm, equations.mass, equations.target
        table[_FORCING], table[_RISE] = equations.forcing, equations.rise
        table[_BETA], table[_G] = equations.theta - equations.eta, equations.norm
        exits = self._exits = np.where(equations.active, Exit.RUNNING, Exit.IDLE)
        projected, inside = U if equations.lift is None else U[:0], np.zeros((m, w))
        s.fill(0)

        def products(V: Array, *vectors: Array) -> Array:
            return team.total(_products, bounds, (len(V) * w + 3, w), V, *vectors, lanes, dtype=self.pencil.dtype)

        def waiting() -> bool:
            return bool((equations.leading & (exits == Exit.RUNNING) & (table[_ENOUGH] == 0)).any())

        while waiting() and not stop():
            running = exits == Exit.RUNNING
            P.apply(g, z, running)
            self.pencil.constrain(z, rough=True)
            z[equations.held] = 0
            sums = products(MU, z, g, z, z)
            with np.errstate(all="ignore"):  # `_step_lengths` sees an overflow.
                table[_RATIO] = np.where(running & (table[_STEPS] > 0), sums[m].real / table[_RHO], 0)
            table[_RHO] = sums[m].real
            inside = sums[:m] + table[_RATIO] * inside  # UᵀMd, unless that is projected out
            team.run(_direction, bounds, projected, -sums[:m], z, table, d, lanes)
            A.apply(d, Ad, running)
            self.pencil.remove_reactions(Ad)
            Ad[equations.held] = 0
            if M is not None:
                M.apply(d, Md, running)
                Md[equations.held] = 0
            sums = products(projected, Ad, d, Md, s)
            if equations.lift is not None:
                sums = np.vstack([-equations.lift * inside, sums])
                sums[m] += equations.lift * squared(inside).sum(axis=0)
            _step_lengths(sums, table, exits)
            if not np.isfinite(sums).all():
                exits[equations.active] = Exit.OVERFLOW
                d.fill(0)
                break
            C = sums[:m] * table[_ALPHA]
            squares = team.total(_advance, bounds, (1, w), MU, C, (d, Ad, Md, s, g), table, lanes)
            _test_exits(squares, table, exits, most)

        reasons = np.where(table[_ENOUGH], table[_ENOUGH], Exit.INTERRUPTED if waiting() else Exit.FORCING)
        exits = np.where(exits == Exit.RUNNING, reasons.astype(int), exits)
        theta = table[_ETA] + table[_BETA] / (1 + table[_TAU2])
        return Outcome(exits, table[_STEPS].astype(int), theta, table[_ESTIMATE])
