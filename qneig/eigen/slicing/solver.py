"""The outer loop for eigenvalues inside the spectrum, which is known as spectrum slicing::

    while the range that matters has a part that is not covered:
        choose a shift σ in it, and factor A − σM, which also counts the eigenvalues below σ
        start:  block Lanczos steps on (A − σM)⁻¹ M, outside the locked vectors nearby
        Newton steps on the true residuals, and lock the pairs that converge
        verify: mark the range around σ as covered, unless the counts show that an eigenvalue is missing

It needs no definite A − σM. So it also finds the leftmost eigenvalues when there are Lagrange multipliers, and when the
spectrum spans so many orders of magnitude that the descent of `qneig.eigen.descent` stalls.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from qneig.arguments import TooManyPairsError
from qneig.eigen.buckling import mechanism
from qneig.eigen.mass import mass_orthonormal, mass_rank
from qneig.eigen.problem import Problem
from qneig.eigen.random_vectors import RandomVectors
from qneig.eigen.ritz import NOISE_FLOOR, Criterion, Measures
from qneig.eigen.route import Check, Route
from qneig.eigen.slicing.inverse import ROUGH
from qneig.eigen.slicing.locked import LockedPairs
from qneig.eigen.slicing.placement import Ends, Placement
from qneig.eigen.slicing.search import SLICE, Findings, Search
from qneig.eigen.slicing.searcher import Searcher
from qneig.eigen.slicing.shifts import BreakdownError, Shifts
from qneig.eigen.solver import Evidence, News, Observer, Solver
from qneig.eigen.targets import Around, Leftmost, Range
from qneig.krylov.minres import LostDefiniteness
from qneig.linalg.deadline import Interrupted
from qneig.linalg.scalars import EPS, Array
from qneig.results import Step

# Lanczos aims at this share of the tolerance, and at a share of that if its vectors have failed the true test.
# It follows no looser tolerance than the third figure, and needs no tighter one than the fourth.
_AIM, _TIGHTER, _LOOSEST, _TIGHTEST = 0.05, 1e-2, 1e-8, 1e-15

# With fewer dimensions than this left, a dense eigensolver takes the place of Lanczos.
_WHOLE = 160

# A search deflates the locked vectors that are nearest its shift: at least this many.
_DEFLATED = 2 * SLICE

# The solve has stalled after this many searches in a row that locked nothing.
_PATIENCE = 40

# Shifts keep this multiple of the rounding errors away from an eigenvalue, or from an end that may be one.
_CLEAR = 1e3

# From a shift that is this multiple of their size, and of a typical row, eigenvalues cannot be told apart.
_REMOTE = 1e3


class SlicingSolver(Solver):
    """A step is one search around a shift. The `constraints` are M-orthonormal."""

    def __init__(self, problem: Problem, route: Route) -> None:
        pencil, options, transform = problem.pencil, problem.options, problem.transform
        self.pencil, self.options, self.transform = pencil, options, transform
        self.route, self.constraints, self._buckling = route, problem.constraints, problem.buckling
        self.target = target = copy(problem.target)
        self.random = RandomVectors(pencil, options.seed)
        self.stop: Callable[[], object] = bool
        self.criterion = replace(Criterion.of(options, pencil, transform), noise=NOISE_FLOOR * pencil.noise)
        self._rank = self._rank_of_mass(_WHOLE + self.constraints.shape[1] + (target.count or 0))
        if (available := self._rank - self.constraints.shape[1]) < (target.count or 0):
            raise TooManyPairsError(
                f"k = {options.k} is too large: there are only {available} finite eigenvalues. Ask for fewer"
            )
        self.locked = LockedPairs(pencil, transform, self.criterion, self.constraints, 8)
        self._searcher = Searcher(problem, route, self.locked)
        self.shifts = Shifts(problem.chooser, route, self.locked.border, lambda: self.stop())
        # Newton's steps cannot remove what rough solves leave along the next eigenvectors.
        self.shifts.fine = options.tol < ROUGH
        if self._buckling:
            self.shifts.far = max(self.shifts.far, 2 * self._buckling.largest)
        self._placement = Placement(self.shifts, 0.4 * SLICE, _CLEAR * self._floor)
        self.ends = Ends(target, self.shifts, self.locked, _CLEAR * self._floor)
        self._proved: list[Range] | None = None  # the ranges in which the counts confirm the answer
        self.breakdown = ""  # "singular" or "rounding", if the run ended for lack of a usable factor
        self._idle = self._most = 0  # searches since the last one that locked something, and the pairs at that time
        self._iterations = 0  # of MINRES, up to the last report
        self._aim = _AIM * min(options.tol, _LOOSEST)
        self._crowded: float | None = None  # the eigenvalue with further copies at which the last search ended
        self._findings: dict[int, Findings] = {}  # of the last search, under the number of its shift

    def _rank_of_mass(self, enough: int) -> int:
        """Exact if it is below `enough`. Otherwise it is taken to be the number of rows with mass."""
        if (rank := mass_rank(self.random, enough)) < enough:
            return rank
        mass = self.pencil.mass_discs()
        return sum(self.pencil.team.gather(int(np.count_nonzero(mass[0])))) if mass else self.pencil.size

    def start(self, guess: Array | None, stop: Callable[[], object]) -> None:
        """Lock the pairs in the span of the user's columns that have converged already."""
        if guess is not None and not self.constraints.shape[1]:
            X = mass_orthonormal(self.pencil, self.transform.span(guess))
            self.locked.add(self.locked.ritz_vectors(self.transform.outward(X)), None)

    def run(self, observer: Observer) -> bool:
        self.stop = observer.stop
        try:
            if self._buckling:
                self.ends.check_supports(self._buckling, self.options.interior, self.stop)
            if self._searcher.filter:
                density = self._searcher.filter.density
                self.shifts.coverage.searched += [(-np.inf, density.lowest), (density.highest, np.inf)]
            self.ends.prepare(looks_far=self.options.sigma is not None or self._buckling is not None)
            if isinstance(self.target, Leftmost) and not self.shifts.obstacle:
                self.target.centre = self._placement.near_left_end(self.target.count)
            self._report(observer, searched=False)
            if not super().run(observer):
                return False
        except (Interrupted, LostDefiniteness):
            self._report(observer, searched=False)
            return False
        except BreakdownError as error:
            self.breakdown = "singular" if self.shifts.is_singular() else "rounding"
            if self._buckling and self.breakdown == "singular":
                raise mechanism("it has a rigid-body motion that G does not load") from None
            if self._buckling and self._is_remote(error.args[0]):
                raise mechanism("rounding errors spoil every factor near its lowest load") from None
            self._report(observer, searched=False)  # The history may still be empty.
            return False
        lowest_loads = self._buckling and not self.options.interior  # Too few of those get a message of their own.
        if not (isinstance(self.target, Around) or lowest_loads) and len(self.chosen) < (self.target.count or 0):
            raise TooManyPairsError(
                f"k = {self.options.k} is too large: there are only {len(self.chosen)} finite eigenvalues"
            )
        found = self.locked.measures[self.chosen]
        shares = found.bounds / np.maximum(np.abs(found.theta), 1e-200)
        reached = shares.max(initial=0, where=found.residual > self.criterion.atol)
        self.needed_tol = reached if self.pencil.noise and reached > 2 * self.options.tol > 0 else 0.0
        return True

    def iterate(self, observer: Observer) -> bool:
        while gaps := self._gaps():
            if self.stop() or self._idle >= _PATIENCE:
                return False
            self._place_shift(gaps)
            self._search()
            self._report(observer, searched=True)
            self.ends.count_infinite_loads()
            found = len(self.values)
            self._idle, self._most = (self._idle + 1, self._most) if found <= self._most else (0, found)
        return True

    def _report(self, observer: Observer, searched: bool) -> None:
        inner, self._iterations = self.shifts.iterations - self._iterations, self.shifts.iterations
        observer(News("slice" if searched else "start", self.locked.measures[self.chosen], searched, inner))

    def answer(self) -> tuple[Measures, Array]:
        wanted, X = self.locked.measures[self.chosen], self.locked.vectors(self.chosen)
        if self._buckling:
            self._buckling.multipliers.restore(X, wanted.theta * self.transform.value_unit)
        return wanted, X

    def evidence(self) -> Evidence:
        if self._proved is None:
            return Evidence(self.shifts.obstacle or "the inertia counts do not agree with the pairs")
        ranges, values = self._proved or [(self.target.centre,) * 2], self.values
        count = sum(int(np.count_nonzero((low < values) & (values < high))) for low, high in ranges)
        sure = all(self.shifts.is_sure(end) for ends in self._proved for end in ends if np.isinf(end))
        doubt = "M is singular to rounding on rows that are not zero, so a huge eigenvalue may pass for an infinite one"
        return Evidence("", ranges[0][0], ranges[-1][1], count, "" if sure else doubt)

    @property
    def notes(self) -> tuple[str, ...]:
        if not (count := self.shifts.dependent):
            return ()
        subject = "1 constraint depends" if count == 1 else f"{count} constraints depend"
        return (f"{subject} on the others. That changes no eigenvalue, but the multipliers are not unique.",)

    @property
    def setup_seconds(self) -> float:
        return self.shifts.setup_seconds

    def what_ran(self, history: Sequence[Step]) -> tuple[str, str, str, str]:
        shifts, searcher = self.shifts, self._searcher
        how = f"a polynomial of degree {searcher.filter.degree:,}" if searcher.filter else shifts.description
        how += f", at {shifts.made} shift{'s' * (shifts.made != 1)}"
        return searcher.method, shifts.plan.kind, "none", f"{shifts.plan.reason}: {how}"

    @property
    def too_tight(self) -> bool:
        """Whether pairs have failed the true test even where Lanczos aimed as low as it can."""
        return self._aim < _TIGHTEST

    @property
    def values(self) -> Array:
        return self.locked.measures.theta

    @property
    def chosen(self) -> Array:
        """The indices of the wanted pairs among the locked ones."""
        return self.target.select(self.values, self.locked.slack)

    @property
    def _last(self) -> Findings | None:
        """The findings of the last search, if the shift has not moved since."""
        return self._findings.get(self.shifts.made)

    def _gaps(self) -> list[Range]:
        coverage = self.shifts.coverage
        coverage.drop_doubtful_counts(self.values, self.locked.slack)
        coverage.reopen_where_missing(self.values)
        return coverage.gaps(self.values, self.ends.needed())

    def verify(self, observer: Observer) -> bool:
        """Count at the ends of the range that matters, if a proof is due."""
        shifts, self._proved = self.shifts, None
        if self.route.verification is not Check.COUNT:
            return True
        missing = {ends: shifts.coverage.missing(self.values, *ends) for ends in self.ends.count()}
        self._proved = None if any(missing.values()) else list(missing)
        for ends in missing if not self._gaps() else ():
            if missing[ends] > 0:
                shifts.coverage.reopen(*ends)
        return not self._gaps()

    def _place_shift(self, gaps: list[Range]) -> None:
        """Choose the shift of the next search, in the gap that is nearest to the target's centre."""
        centre, inverse, last = self.target.centre, self.shifts.inverse, self._last
        crowded, self._crowded = self._crowded, None
        if crowded is not None and not any(low < crowded < high for low, high in self.ends.needed()):
            if self._placement.move_beside(crowded, gaps):  # No more copies are needed, and they block the view.
                return
        elif last and last.again:
            return
        low, high = min(gaps, key=lambda gap: -1 if gap[0] < centre < gap[1] else min(map(self.target.distance, gap)))
        # MINRES cannot solve within a point's width of an eigenvalue, so it starts beside an interval that narrow.
        narrow = self.shifts.obstacle and high - low < 4 * self.ends.margin(centre)
        if last or (self.target.count is None and not narrow) or not low <= centre <= high:
            self._placement.move_into((low, high), self.target, self.values, last)
        elif not (inverse and inverse.shift == centre):
            self.shifts.move(centre)

    def _search(self) -> None:
        """Search around the present shift, lock what converges, and mark the range as covered."""
        inverse = self.shifts.inverse
        assert inverse is not None
        shift, self.random.reach = inverse.shift, max(self.random.reach, abs(inverse.shift))
        tol = max(self._aim, _TIGHTEST, self.pencil.noise)
        search = Search(inverse, self.random, self.shifts.width, tol, self._floor)
        inverse.loose = inverse.fell_short = False
        found, X, reach = self._start_vectors(search, shift)
        cut_short = inverse.fell_short or (self.shifts.obstacle and self.stop())  # Then it shows no range as clear.
        if self._buckling:  # Loads crowd at θ = 0, so Lanczos blows up what K cannot see. A Newton step restores it.
            X[self.shifts.context.multipliers] = 0
        within = np.abs(found.theta - shift) < reach
        failed = self.locked.add(self.transform.outward(X[:, within]), inverse)
        if self._buckling:
            self._buckling.check_resolved(self.values, self.locked.slack)
        if self._is_remote(shift) and not within.all():
            found = Findings(found.theta[within], reach, np.append(found.theta[~within], found.further))
        if (radius := min(found.radius, reach, found.strict if len(failed.theta) else np.inf)) and not cut_short:
            self.shifts.coverage.searched.append(self._covered(shift, radius, found.crowd <= min(found.reach, reach)))
        self._findings = {self.shifts.made: found}
        self.reopen_around(failed)

    def _covered(self, shift: float, radius: float, crowded: bool) -> Range:
        """If the range ends at an eigenvalue that may have more copies, its locked value says exactly where.

        Any gap before it would be searched, and yield copy after copy of an eigenvalue such as that of a null space.
        """
        values, slack = self.values, self.locked.slack
        if crowded and len(values):
            misfits = np.abs(np.abs(values - shift) - radius)
            if misfits[nearest := int(misfits.argmin())] < _LOOSEST * radius + slack[nearest]:
                self._crowded = float(values[nearest])
                least = slack[np.abs(values - self._crowded) <= slack[nearest]].min()
                end = float(self._crowded - np.sign(self._crowded - shift) * least / 2)
                return min(end, 2 * shift - end), max(end, 2 * shift - end)
        return shift - radius, shift + radius

    def _start_vectors(self, search: Search, shift: float) -> tuple[Findings, Array, float]:
        """The findings, their vectors, and the distance from the shift within which none of them is locked already."""
        pencil, width, wanted = self.pencil, search.width, self.target.count
        nearby, reach = self._nearby(shift)
        resolved = (1 - 1 / _REMOTE) * abs(shift) if self._is_remote(shift) else np.inf
        reach = min(reach, resolved)
        if (left := self._rank - self.constraints.shape[1] - len(nearby)) < _WHOLE:
            Z = np.hstack([self.constraints, self.transform.span(self.locked.vectors(np.arange(len(self.values))))])
            return *search.in_whole_space(Z, self._rank, 2 * ((wanted or pencil.size) + width)), resolved
        Z, enough = self.transform.span(self.locked.vectors(nearby)), partial(self._is_enough, shift, reach)
        return *self._searcher.run(search, Z, enough, self.target, left, self.stop), reach

    def _is_remote(self, shift: float) -> bool:
        return abs(shift) > _REMOTE * self.pencil.typical_ratio

    def _is_enough(self, shift: float, reach: float, found: Findings) -> bool:
        """Whether a search can end: it has got as far as it may, or it covers all that is still needed."""
        new, radius = np.sort(found.theta), min(found.reach * (1 + 1e-12), reach)
        values = np.concatenate([self.values, new])
        slack, order = np.append(self.locked.slack, 1e-13 * np.abs(new) + self._floor), np.argsort(values)
        needed = self.ends.widened or self.target.needed(values[order], slack[order])
        covered = shift - radius, shift + radius
        return radius >= reach or not self.shifts.coverage.gaps(values[order], needed, (covered,))

    def _nearby(self, shift: float) -> tuple[Array, float]:
        """The locked pairs that a search at this shift deflates, and the distance within which that is all of them."""
        distances = np.abs(self.values - shift)
        ascending = np.sort(distances)[_DEFLATED:]
        covered = self._last.radius if self._last and self._last.again else 0.0
        radius = 1.5 * max(ascending[0], covered) if len(ascending) else np.inf
        return np.flatnonzero(distances <= radius), 0.99 * distances[distances > radius].min(initial=np.inf)

    def reopen_around(self, failed: Measures) -> None:
        """Pairs that did not converge are sought again, from a shift right beside them and with more care."""
        for theta, bound in zip(failed.theta, failed.bounds):
            margin = max(1e-6 * abs(theta), 10 * min(bound, 1e-3 * abs(theta)), _CLEAR * self._floor)
            self.shifts.coverage.reopen(theta - margin, theta + margin)
        if len(failed.theta):
            self._aim, self.shifts.fine = _TIGHTER * self._aim, True
            self._findings = {self.shifts.made: Findings(np.empty(0), 0.0, failed.theta)}

    @cached_property
    def _floor(self) -> float:
        """About the least rounding error in an eigenvalue."""
        pencil = self.pencil
        softest = getattr(pencil.A, "least_diagonal", 0.0) / (pencil.M.typical_size if pencil.M else 1.0)
        return float(EPS * max(min(softest or np.inf, pencil.typical_ratio), pencil.outlier_scale))
