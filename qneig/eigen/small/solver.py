"""Solves a small problem by LAPACK, by block Lanczos over a factor, or by Lanczos steps on A itself.

Pairs are the answer only if they pass the stopping test, are M-orthonormal, have narrow error bounds, and are sure to
be the wanted ones. LAPACK's are, if its errors are below the tolerance. For those from a factor, inertia counts must
show it. Where counts would cost more than the solve, they are made only if there is doubt.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from qneig.eigen.bounds import LOOSE, eigenvalue_scale
from qneig.eigen.lanczos import crowded
from qneig.eigen.measure import ORTHONORMAL, Meter
from qneig.eigen.mirror import INFINITE_LOAD
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import NOISE_FLOOR, Criterion, Measures
from qneig.eigen.route import Check, Route, StartKind
from qneig.eigen.small.pencil import SmallPencil, Solve, dense, orthonormal
from qneig.eigen.small.problem import BUDGET, FEW_ROWS, MOST_ROWS, SmallProblem, usual_steps
from qneig.eigen.small.products import Products
from qneig.eigen.solver import Evidence, News, Observer, Solver
from qneig.eigen.targets import Around, Leftmost, Loads, Target, target_of
from qneig.eigen.verify.inertia import MARGINS
from qneig.jit.clock import Stopwatch
from qneig.krylov.block_lanczos import BlockLanczos
from qneig.linalg.intake import is_matrix_free
from qneig.linalg.operators import MatrixFree, times
from qneig.linalg.scalars import EPS, Array, adjoint
from qneig.results import Step

# A looser tolerance would save little, and blur the count.
_LOOSEST_TOL = 1e-8

# Pairs with wider error bounds than this share of their scale need the steps of `qneig.eigen.verify.refinement`.
_WIDEST = _LOOSEST_TOL**0.5

# Not so for a dense matrix or a tiny call of SciPy's, if they are within this share of even the smallest row.
_AT_ROUNDING = 100 * EPS

# LAPACK's eigenvalues are exact for a matrix within about this share of the norm.
_LAPACK_ERROR = 10 * EPS

# Inside the spectrum a factor without pivoting has large errors. So a count there keeps this share of θ away from it.
_CLEAR = 1e-11

# Eigenvalues outside an interval are found too if they are within this share of an end, and may prove to be inside.
_BESIDE = 1e-6

# Lanczos takes on an interval with at most this many eigenvalues.
_MOST_IN_INTERVAL = 100

# A zero eigenvalue is rounded by less than these shares of the largest: in float64, and if A was made in float32.
_ROUNDINGS = 10 * EPS, 1e-6

# The most runs of Lanczos, each with a better shift. A run ends after the second figure times the usual steps.
_RUNS, _PATIENCE = 4, 6

# Errors are relative to the largest μ = 1 / (λ − σ). If a wanted one is below this share of it, σ is too near.
_BLURRED = 1e-6

# The residuals aim at this share of the tolerance, and this multiple of the rounding in the smallest row.
_AIM, _AIM_AT_FLOOR = 0.3, 5

# σ is best about this share of the spread of the wanted eigenvalues below the first. This factor off, it is poor.
_SHARE_OF_SPREAD, _POOR = 0.05, 30


class SmallSolver(Solver):
    """The start does all the work. It tells its observer of nothing but an answer."""

    setup_seconds = 0.0
    _pairs: Measures
    _vectors: Array

    def __init__(self, problem: SmallProblem, route: Route) -> None:
        self.problem, self.route, self.options = problem, route, (options := problem.options)
        self._matrix_free = problem.is_operator and route.start is StartKind.LANCZOS
        self.pencil = problem.operator[0] if self._matrix_free else problem.pencil
        self.transform = problem.operator[1] if self._matrix_free else problem.pencil.transform
        self.random = RandomVectors(self.pencil, options.seed)
        noise = NOISE_FLOOR * self.pencil.noise * bool(options.drop_in or not options.tol)
        self._criterion = Criterion(options.k, min(options.tol, _LOOSEST_TOL), noise)  # It does not use `atol`.
        self._converged = self._sure = False

    def start(self, guess: Array | None, stop: Callable[[], object]) -> None:
        problem, options, start = self.problem, self.options, self.route.start
        # A trial of Lanczos on an operator comes before its entries are known.
        if not (self._matrix_free or problem.is_plain) or not self._may_try(stop):
            return
        unit, typical = self.transform.value_unit, self.pencil.typical_ratio
        self._target = target_of(options, unit, typical) if options.interior else Leftmost(options.k)
        # Whatever overflows here fails the tests on the answer.
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            if start is StartKind.LANCZOS:
                self._by_products(stop)
            elif start is StartKind.BLOCK_LANCZOS or not self._by_lapack():
                self._by_factor(stop)

    def iterate(self, observer: Observer) -> bool:
        return self._converged

    def verify(self, observer: Observer) -> bool:
        if self.options.certify or self.options.interval or not self._sure:
            with np.errstate(all="ignore"):
                evidence = self._counted()
            if evidence is None:
                self._converged, self.in_doubt = False, True
                return False
            self._evidence = evidence
        if self.options.interval:  # An eigenvalue is inside unless it is outside by more than its error.
            theta, rounding = self._pairs.theta, self._pairs.rounding_error
            inside = self._target.select(theta, np.minimum(self._pairs.bounds, _CLEAR * np.abs(theta) + 30 * rounding))
            self._pairs, self._vectors = self._pairs[inside], self._vectors[:, inside]
        criterion = replace(Criterion.of(self.options, self.pencil, self.transform), noise=self._criterion.noise)
        observer(News("slice" if self.options.interior else "start", self._pairs.under(criterion)))
        return True

    def answer(self) -> tuple[Measures, Array]:
        return self._pairs, np.asfortranarray(self._vectors)

    def evidence(self) -> Evidence:
        return self._evidence

    def what_ran(self, history: Sequence[Step]) -> tuple[str, str, str, str]:
        plan, factor = self.route.plan, "LAPACK" if isinstance(self.problem.A, np.ndarray) else "SuperLU"
        method, how = {
            StartKind.LAPACK: ("lapack", self.route.start.value),
            StartKind.LANCZOS: ("lanczos", "Lanczos in NumPy, from products alone"),
            StartKind.BLOCK_LANCZOS: ("block-lanczos", f"Lanczos in NumPy, over a factor by {factor}"),
        }[self.route.start]
        return method, plan.kind, "none", f"{plan.reason}: {how}"

    def _may_try(self, stop: Callable[[], object]) -> bool:
        self.problem.allowance -= self.route.plan.cost or 0.0
        return self.problem.allowance >= 0 and not stop()

    def _accept(self, U: Array, norm: float = 0.0) -> bool:
        """Measure these M-normalised vectors, and keep them if they have converged. The `norm` is an operator's."""
        pencil, k = self.pencil, U.shape[1]
        C, MC = (U[:, :0],) * 2 if self._matrix_free else self.problem.pencil.constraints
        if not k:
            self._pairs, self._vectors, self._converged = Measures.joined([]), U, True
            return True
        meter, (R, MU) = Meter(pencil, (C[None], MC[None]) if C.size else None), pencil.allocate(2, *U.shape)
        MU, every = MU if pencil.M else U, np.ones(k, bool)
        if self._matrix_free:
            pencil.A.apply(U, R)
            pairs = meter.from_products(U, R, MU, every, self._criterion, norm * every, 1.0 * every)
        else:
            products, pairs = pencil.A.products, meter(U, R, MU, every, self._criterion)
            if is_matrix_free(self.problem.A):  # These were products with its entries, and not with the operator.
                pencil.A.products = products
        overlaps = adjoint(np.hstack([U, C]) if C.size else U) @ MU - np.eye(k + C.shape[1], k)
        if not np.abs(overlaps).max() < max(ORTHONORMAL, *pairs.blur):
            return False
        if not (narrow := self._is_narrow(pairs)) and not self._matrix_free:
            narrow = self._is_narrow(pairs := meter.sharpened(pairs, [U]))
        order = np.argsort(pairs.theta, kind="stable")
        self._pairs, self._vectors = pairs[order], U[:, order]
        self._converged = bool(pairs.locked.all() and narrow and self._are_wanted(pairs))
        return self._converged

    def _is_narrow(self, pairs: Measures) -> bool:
        pencil = self.pencil
        widest = (LOOSE if pencil.noise else _WIDEST) * eigenvalue_scale(pairs, pencil)
        tiny = self.options.drop_in and pencil.rows <= FEW_ROWS
        if not self._matrix_free and (tiny or self.problem.pencil.is_dense):
            widest = max(widest, _AT_ROUNDING * self.problem.pencil.ratios.min())
        return bool(pairs.bounds.max() <= widest)

    def _are_wanted(self, pairs: Measures) -> bool:
        """Whether their error bounds leave no doubt of that. The compiled solver has the diagnosis if they are not."""
        options, theta, bounds = self.options, pairs.theta, pairs.bounds
        if options.above is not None:
            return bool((theta - bounds).min() > options.above / self.transform.value_unit)
        lowest_loads = options.which == "buckling" and not options.interior
        return not lowest_loads or (theta + bounds).max() < -INFINITE_LOAD * self.pencil.typical_ratio

    def _counted(self) -> Evidence | None:
        """None unless inertia counts confirm the pairs. A void count is tried again further from them."""
        pairs, target, theta = self._pairs, self._target, self._pairs.theta
        least = pairs.bounds if self.options.interval else pairs.resolution
        least = np.maximum(least, (_CLEAR if self.options.interior else EPS) * np.abs(theta)).clip(1e-300)
        for multiple in MARGINS:
            ranges = target.needed(theta, margin := multiple * least)
            if len(theta) and margin.max() > LOOSE * eigenvalue_scale(pairs, self.pencil):
                return None
            if self.options.interval:  # An eigenvalue at an end counts as inside, so the counts are made beyond it.
                pad = margin.max(initial=(multiple - MARGINS[0]) * EPS * self.pencil.typical_ratio)
                ranges = [(low - pad, high + pad) for low, high in ranges]
            ranges = [(low, max(low, high)) for low, high in ranges] or [(target.centre,) * 2]
            counted = sum(self._count(high, theta) - self._count(low, theta) for low, high in ranges if low < high)
            if counted >= (returned := sum(np.count_nonzero((low < theta) & (theta < high)) for low, high in ranges)):
                return Evidence("", ranges[0][0], ranges[-1][1], int(returned)) if counted == returned else None
        return None

    def _count(self, shift: float, theta: Array | None = None) -> float:
        """NaN if there is no factor, or if rounding may carry one of these θ across the shift."""
        pencil = self.problem.pencil
        X, room = np.empty((pencil.rows, 0)), np.empty(0)
        if theta is not None:
            X, room = self._vectors, np.abs(theta - shift) / 2 - np.minimum(self._pairs.resolution, self._pairs.bounds)
        if self.options.interior:  # Small pivots may have spoilt rows on which those vectors vanish.
            X, room = np.c_[X, pencil.scales], np.append(room, _WIDEST * min(pencil.typical_ratio, pencil.norm))
        return pencil.count(shift, X, room)

    def _by_lapack(self) -> bool:
        """Whether it has succeeded. If not, it may on the whole inverse of ``A − σM``, as beside penalties."""
        pencil, border, target = self.problem.pencil, self.problem.pencil.constraints[1], self._target
        if pencil.massless.any() or (target.count or 1) > pencil.rows - border.shape[1]:
            return False
        A, M = (B and dense(B.entries) for B in (pencil.A, pencil.M))
        if border.size:
            Z = np.linalg.qr(border, mode="complete")[0][:, border.shape[1] :]
            A, M = (B if B is None else adjoint(Z) @ B @ Z for B in (A, M))
        subset = None if self.options.interior else (0, self.options.k - 1)
        with pencil.threaded():
            driver = None if subset or M is not None else "evd"
            values, U = scipy.linalg.eigh(A, M, subset_by_index=subset, driver=driver, check_finite=False)
        error = _LAPACK_ERROR * np.abs(values).max(initial=pencil.ratios.max())
        U = U if subset else U[:, target.select(values, error + _BESIDE * np.abs(values))]
        if self._are_enough(target, U.shape[1]) and self._accept(Z @ U if border.size else U):
            exact = pencil.is_lumped and not pencil.is_graded
            self._sure = exact and error <= MARGINS[0] * self._pairs.resolution.max(initial=0)
        return self._converged

    def _are_enough(self, target: Target, found: int) -> bool:
        """Only `eigsh` asks for so many on each side of a target, or as many as there are."""
        return found >= (target.count or 0) or (isinstance(self._target, Around) and self.options.above is None)

    def _by_products(self, stop: Callable[[], object]) -> None:
        pencil, unit, A = self.pencil, self.transform.unit, self.pencil.A
        # The compiled solver finds out how far noise lets it get. Products with penalties are all rounding error.
        if pencil.noise > self._criterion.noise or (isinstance(pencil, SmallPencil) and pencil.is_graded):
            return
        criterion = replace(self._criterion, cutoff=self.options.cutoff / unit)
        products = Products(pencil, self.random, criterion, lambda: A.products > self.route.patience or stop())
        start, *known = A.opening if isinstance(A, MatrixFree) else [self.random.noise(1)]
        if (U := products.find(start, known)) is not None:
            self.problem.carryover.lanczos = [(a * unit, b * unit) for a, b in products.entries]
            self._sure = self._accept(orthonormal(pencil, U), min(products.norm, pencil.rows * A.typical_size))

    def _by_factor(self, stop: Callable[[], object]) -> None:
        target, problem, pencil = self._target, self.problem, self.problem.pencil
        # Loads are at both ends of the spectrum. The whole inverse of a large dense matrix may not fit in memory.
        if isinstance(target, Loads) or (not self.route.block.width and pencil.rows > MOST_ROWS):
            return
        if self.options.interval:
            pad = _LAPACK_ERROR * pencil.norm
            low, high = (end + side * (pad + _BESIDE * abs(end)) for end, side in zip(target.core, (-1, 1)))
            k = self._count(high) - (below := self._count(low))
            if not 0 < k <= (min(pencil.rows // 8, _MOST_IN_INTERVAL) if self.route.block.width else pencil.rows):
                self._converged = k == 0 and self._accept(np.empty((pencil.rows, 0), pencil.dtype))
                return
            target = Leftmost(int(k)) if below == pencil.count(-np.inf) else Around(low, 0, int(k))
        definite = isinstance(target, Leftmost)
        nudged = [target.centre + share * min(pencil.typical_ratio, pencil.norm) for share in (0, _BLURRED)]
        shifts: Iterable[float] | None = self._first_shifts() if definite else nudged
        for run in range(_RUNS):
            if not (shifts and (not run or self._may_try(stop))):
                return
            watch = Stopwatch()
            factors = ((solve, shift) for shift in shifts if (solve := pencil.inverse(shift, definite)))
            problem.factor = problem.factor or next(factors, None)
            self.setup_seconds += watch.seconds
            if not problem.factor:
                return
            solve, shift = problem.factor
            MU, shifts = self._run(target, solve, shift, stop)
            # A step of inverse iteration damps what Ritz vectors have in the stiff directions.
            if MU is not None and self._accept(orthonormal(pencil, solve(MU))):
                self._sure = not self._rivalled and self._may_skip_count(shift)
                return
            if shifts:
                problem.factor = None

    def _first_shifts(self) -> Iterator[float]:
        """Gershgorin's bound unless it is negative. Then zero, as A may still be semidefinite, and then the bound."""
        pencil = self.problem.pencil
        bound, largest = pencil.lower_bound, pencil.norm
        # The bound may be an eigenvalue, as for a graph. The next is then seldom nearer than on a path of this length.
        gap = pencil.ratios.min() / pencil.rows**2 + _ROUNDINGS[0] * largest
        if (positive := bound > -_ROUNDINGS[0] * largest) or pencil.like_a_graph:
            yield (bound if positive and pencil.is_lumped else 0.0) - gap
        if (pencil.A.diagonal >= 0)[~pencil.multipliers].all():
            yield from (-share * largest for share in _ROUNDINGS)
        yield from (min(bound, 0.0) * multiple - _ROUNDINGS[1] * largest for multiple in (1, 10, 1e4))

    def _projections(
        self, inverse: Solve, k: int, stop: Callable[[], object]
    ) -> Iterator[tuple[Array, bool, Callable[[Array], Array]]]:
        """Now and then the T of `BlockLanczos`, whether it is the last, and the function ``Y → M Q Y``.

        With a width of zero, Q is a basis of all the unknowns with mass.
        """
        pencil, w = self.problem.pencil, self.route.block.width
        if not w:
            M = dense(pencil.M.entries) + np.diag(pencil.massless) if pencil.M else np.eye(pencil.rows)
            MQ = np.linalg.cholesky(M)[:, ~pencil.massless].astype(pencil.dtype)
            yield adjoint(MQ) @ inverse(MQ), True, MQ.dot
            return
        due = usual_steps(k, w)
        room = min(_PATIENCE * due, pencil.rows - pencil.constraints[0].shape[1] - w)
        lanczos = BlockLanczos(pencil, w, max(room // w, 1), stop)

        def draw(X: Array) -> Array:
            return np.divide(self.random.draw(X), np.sqrt(pencil.mass)[:, None], out=X)

        def combined(Y: Array) -> Array:
            lanczos.add_combinations(Y, U := pencil.allocate(1, pencil.rows, Y.shape[1]), 0)
            return times(pencil.M, U[0])

        for T, last in lanczos.steps(lambda B, X: np.copyto(X, inverse(B)), draw, pencil.allocate(0, pencil.rows, w)):
            if (m := T.shape[1]) >= k and (last or m >= due):
                yield T, last, combined
                due = m + max(4 * w, m // 6)
        self.in_doubt = True  # The Krylov space ended early, as it does when there are more copies than lanes.

    def _run(
        self, target: Target, inverse: Solve, shift: float, stop: Callable[[], object]
    ) -> tuple[Array | None, list[float] | None]:
        """M times the vectors if they have converged, nearest first, and better shifts if this one was poor."""
        pencil, k, w = self.problem.pencil, target.count or 0, self.route.block.width
        floor, tol = _AIM_AT_FLOOR * EPS * pencil.ratios.min(), _AIM * self._criterion.tol
        definite = isinstance(target, Leftmost)
        for T, last, combined in self._projections(inverse, k, stop):
            mu, Y = np.linalg.eigh(T[: (m := T.shape[1])])
            if not w:  # Each constraint leaves a μ that is zero but for rounding.
                finite = np.argsort(np.argsort(-np.abs(mu))) < pencil.count(np.inf) - pencil.count(-np.inf)
                mu, Y = mu[finite], Y[:, finite]
            largest = np.abs(mu).max(initial=0)
            order = np.argsort(1 / (mu := np.maximum(mu, EPS * largest) if definite else mu))
            theta = shift + 1 / mu[order]
            # Only the whole space can show that there are no more.
            if len(chosen := target.select(theta, 0 * theta)) < k and (w or not self._are_enough(target, len(chosen))):
                return None, None
            if not len(chosen):
                self._accept(np.empty((pencil.rows, 0), pencil.dtype))
                return None, None
            spread = theta[min(chosen[-1] + 1, len(theta) - 1)] - theta[chosen[0]]
            chosen = order[chosen][np.argsort(-np.abs(mu[order][chosen]))]
            residuals = np.linalg.norm(T[m:] @ Y, axis=0)
            # On the other side of the shift, the edge of a band may still be on its way past the last of these.
            nearest_other = 1 / np.delete(np.abs(mu) + residuals, chosen).max(initial=0)
            self._rivalled = not definite and nearest_other < 1 / abs(mu[chosen[-1]]) + 2 * abs(shift - target.centre)
            theta, mu, Y = shift + 1 / mu[chosen], np.abs(mu[chosen]), Y[:, chosen]
            errors = residuals[chosen] / mu
            radius, blurred = errors / mu, mu[-1] < _BLURRED * largest
            distance = max(_SHARE_OF_SPREAD * spread, radius[0], _BLURRED / largest)
            too_far, too_near = _POOR * distance * largest < 1, blurred or distance * largest > _POOR
            # The first Ritz value may still be well above the eigenvalue.
            better = [theta[0] - multiple * distance for multiple in (1, 8, 64)] if too_far or too_near else None
            if not definite and too_near:
                better = [shift + _SHARE_OF_SPREAD * (theta[-1] - shift) / k]
            if not blurred and ((radius <= tol * np.abs(theta) + floor) | (errors <= EPS)).all():
                return combined(Y), better
            if blurred or last or (definite and too_far and m > 2 * usual_steps(k, w)):
                return None, better if definite or too_near else None
        return None, None

    def _may_skip_count(self, shift: float) -> bool:
        """Only if counts are dear, no cluster may have further copies, and the rows are of like size."""
        pencil, pairs, width = self.problem.pencil, self._pairs, self.route.block.width
        least_flops = pencil.is_dense and (np.count_nonzero(pencil.A.entries) / 2) ** 2 / pencil.rows  # without fill
        dear = self.route.verification is not Check.COUNT or least_flops > BUDGET
        return bool(width and dear and not crowded(pairs.theta, pairs.resolution, shift, width) and pencil.is_even())
