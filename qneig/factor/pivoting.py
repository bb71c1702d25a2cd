"""The entries of ``K = L D Lᴴ`` with pivoting, where D has blocks of size 1 × 1 and 2 × 2.

The panels are summed as in `numeric.py`. Each then becomes a front, in which `front.py` chooses the pivots. A column
that has no stable pivot there is *delayed*: it joins the front of the parent. So a Lagrange multiplier waits for one of
its unknowns, wherever the order has put it. At a root every column finds a pivot, so none has to be perturbed.

The sizes of the panels are known only afterwards. Each thread has a stretch of one array, the store. It puts its
finished panels at the bottom, and at the top a stack of the delayed columns that wait for their parents.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qneig.factor.front import PENDING, eliminate_front, gemm_address
from qneig.factor.nodes import same_types
from qneig.factor.numeric import Elimination, add_entries, pack, subtract_product
from qneig.factor.symbolic import Pattern, running_sums
from qneig.jit import helper, signed, streaming_kernel
from qneig.linalg.blocks import allocate
from qneig.linalg.lanes import Lanes, put, row, zero
from qneig.linalg.memory import MemoryLimitError, affordable_bytes
from qneig.linalg.sparse import INDEX, Array, Csr, inverse_permutation
from qneig.linalg.team import Team

# What is known of a finished panel. Its entries are followed in the store by D, by E and by its candidates' names,
# which are their rows in the order of the analysis.
_PANEL = np.dtype([(name, np.int64) for name in ("start", "height", "candidates", "pivots", "delayed_start")])

# The free part of a thread's stretch, the most candidates that its other arrays allow, and a front that did not fit.
_STRETCH = np.dtype([(name, np.int64) for name in ("bottom", "top", "widest", "height", "width")])

# A stretch of the store has this multiple of the room that its panels would take with no delays.
_SPARE = 1.3


@helper
def _sum_updates(t: int, lo: int, hi: int, job: tuple, room: tuple, T: Array, lanes: Lanes) -> None:
    (columns, starts, rows, _), firsts, updates, _, _, made, store = job
    B = room[1]
    for u in range(max(lo, firsts[t]), min(hi, firsts[t + 1])):
        s, skipped, count = signed(updates[u, 0]), signed(updates[u, 1]), signed(updates[u, 2])
        below, depth = rows[starts[s] + skipped : starts[s + 1]], made[s].pivots
        end = made[s].start + made[s].height * depth
        S, D, E = store[end - len(below) * depth :], store[end:], store[end + depth :]
        for strip in range(0, pack(S, depth, count, B, lanes), max(depth, 1)):
            coupled = zero(B, lanes)  # what the second row of a 2 × 2 pivot gets from the first
            for d in range(depth):
                x = row(B, strip + d, lanes)
                y = D[d].real * x + coupled
                put(B, strip + d, y + E[d].conjugate() * row(B, strip + d + 1, lanes) if E[d] != 0 else y)
                coupled = E[d] * x
        subtract_product(S, below, (depth, count, columns[t], columns[t + 1] - columns[t]), T, room, lanes)


@helper
def _take_delayed(s: int, job: tuple, place: Array, F: Array, shape: tuple, names: Array, stretch: Any) -> int:
    """Put the columns that the child s has delayed just before column `end` of the front. Returns their number."""
    (_, starts, rows, _), _, _, _, _, made, store = job
    (height, width, own, end), child = shape, made[s]
    count, tall = child.candidates - child.pivots, child.height - child.pivots
    below, first = rows[starts[s + 1] - tall + count : starts[s + 1]], end - count
    for j in range(count):
        names[first + j] = store[child.start + (child.height + 3) * child.pivots + j].real
        source, column = store[child.delayed_start + j * tall :], F[(first + j) * height :]
        for r in range(count):
            column[first + r] = source[r]
        for r in range(len(below)):
            at = signed(place[below[r]])
            if at < own:
                column[at], F[at * height + first + j] = source[count + r], source[count + r].conjugate()
            else:
                column[at + width - own] = source[count + r]
    if stretch.top == child.delayed_start:
        stretch.top += count * tall
    return count


@helper
def _take_own(T: Array, own: int, F: Array, height: int, width: int) -> None:
    """Begin a front with the `own` columns of its panel T, and zeros for those that the children have delayed."""
    for r in range(len(F) if width > own else 0):
        F[r] = 0
    for r in range(own):
        for c in range(r + 1):
            F[r * height + c], F[c * height + r] = T[r * own + c].conjugate(), T[r * own + c]
    for r in range(own, height - width + own):
        for c in range(own):
            F[np.uint64(c * height + r + width - own)] = T[np.uint64(r * own + c)]


@helper
def _put_away(F: Array, D: Array, E: Array, names: Array, panel: Any, stretch: Any, store: Array) -> None:
    """Move the columns of L from a front to the bottom of the stretch, row by row, and the delayed ones to its top."""
    at, height, width, pivots = stretch.bottom, panel.height, panel.candidates, panel.pivots
    for r in range(height):
        for c in range(pivots):
            store[np.uint64(at + r * pivots + c)] = F[np.uint64(c * height + r)]
    tail = store[at + height * pivots :]
    for c in range(2 * pivots + width):
        tail[c] = D[c] if c < pivots else E[c - pivots] if c < 2 * pivots else names[c - 2 * pivots]
    stretch.bottom += (height + 2) * pivots + width
    stretch.top -= (width - pivots) * (height - pivots)
    panel.start, panel.delayed_start = at, stretch.top
    for c in range(width - pivots):
        source, target = F[(pivots + c) * height + pivots :], store[stretch.top + c * (height - pivots) :]
        for r in range(height - pivots):
            target[r] = source[r]


@streaming_kernel
def _work_on(panels: Array, task: tuple, job: tuple, room: tuple, mine: tuple, lanes: Lanes) -> bool:
    """Sum the updates from `lo` to `hi`, in `sums` unless that is empty, and then `finish` each panel.

    False if a front does not fit the stretch. That has to hold the panel, D and E, the front, and the delayed columns.
    """
    (columns, starts, rows, _), _, _, K, (eldest, children), made, store = job
    (lo, hi, sums, finish), stretch, vectors, place = task, mine[0][0], mine[1], room[0]
    for t in panels:
        listed, brood = rows[starts[t] : starts[t + 1]], children[eldest[t] : eldest[t + 1]]
        width = own = columns[t + 1] - columns[t]
        for s in brood:
            width += made[s].candidates - made[s].pivots
        height, free = len(listed) + width - own, store[stretch.bottom : stretch.top]
        if finish and (3 * (height + 1) * width > len(free) or width > stretch.widest):
            stretch.height, stretch.width = height, width
            return False
        T = sums if len(sums) else free[: len(listed) * own]
        for r in range(0 if len(sums) else len(T)):
            T[r] = 0
        for r in range(len(listed)):
            place[listed[r]] = r
        _sum_updates(t, lo, hi, job, room, T, lanes)
        if finish:
            D, E, names, end = free[(height + 1) * width :], free[(height + 2) * width :], vectors[0], width
            F, panel = free[(height + 3) * width : (2 * height + 3) * width], made[t]
            add_entries(K, columns[t], own, place, T)
            _take_own(T, own, F, height, width)
            for r in range(own):
                names[r] = listed[r]
            for index in range(len(brood) - 1, -1, -1):  # The last child's columns are on top of the stack.
                end -= _take_delayed(brood[index], job, place, F, (height, width, own, end), names, stretch)
            panel.height, panel.candidates = height, width
            panel.pivots = eliminate_front(F, height, width, D, E, vectors, (*mine[2], room[1]))
            _put_away(F, D, E, names, panel, stretch, store)
    return True


@streaming_kernel
def _collect(job: tuple, layout: tuple, names: Array, D: Array, E: Array) -> None:
    """List the pivots, and the rows of each panel by their names."""
    (_, old_starts, old_rows, _), _, _, _, _, made, store = job
    columns, starts, rows, _ = layout
    for s in range(len(made)):
        height, width, pivots = made[s].height, made[s].candidates, made[s].pivots
        tail, first = store[made[s].start + height * pivots :], columns[s]
        for r in range(height):
            rows[starts[s] + r] = tail[2 * pivots + r].real if r < width else old_rows[old_starts[s + 1] - height + r]
        for c in range(pivots):
            D[first + c], E[first + c], names[first + c] = tail[c].real, tail[pivots + c], rows[starts[s] + c]


class PivotedElimination(Elimination):
    """Its L is the store. A thread that lacks room stops all of them, since the store may have to move."""

    def __init__(self, team: Team, pattern: Pattern, K: Csr) -> None:
        entries = same_types([K]), (1.0, 0.0), np.zeros(K.rows), pattern.order, pattern.position
        super().__init__(team, pattern, entries, K.dtype, False)
        self.L, self._made = np.empty(0, K.dtype), np.zeros(pattern.panels, _PANEL)
        children = running_sums(np.bincount(pattern.parent)), np.argsort(pattern.parent, kind="stable")
        self._tables = *self._job[:4], children, self._made
        self._owner, self._stretches = np.zeros(pattern.panels, int), np.zeros((self._threads, 1), _STRETCH)
        self._vectors = [(np.empty(K.rows, INDEX), *np.empty((2, K.rows), K.dtype)) for _ in self._rooms]
        self._gemm = gemm_address(K.dtype), np.array([0, 1, -1], K.dtype)
        self._sums = np.empty((self._threads, self._sums.shape[1]), K.dtype)

    def result(self) -> tuple[Pattern, Array, Array, Array]:
        """The pattern that the pivoting has led to, L, the diagonal of D, and the entries just below that."""
        self.run()
        made, names, E = self._made, np.empty(len(self.D), INDEX), np.empty(len(self.D), self.L.dtype)
        columns, starts = running_sums(made["pivots"]), running_sums(made["height"])
        rows, offsets = np.empty(starts[-1], INDEX), made["start"].copy()
        _collect((*self._tables, self.L), (columns, starts, rows, offsets), names, self.D, E)
        order, rows = self.pattern.order[names], inverse_permutation(names)[rows]
        pattern = Pattern(order, inverse_permutation(order), columns, starts, rows, offsets, self.pattern.parent)
        return pattern, self.L, self.D, E

    def _call(self, thread: int, panels: Array, stages: int, lo: int = 0, hi: int = 2**62) -> bool:
        return self._work_on(thread, panels, lo, hi, self.L[:0], True)

    def _work_on(self, thread: int, panels: Array, lo: int, hi: int, sums: Array, finish: bool) -> bool:
        mine = self._stretches[thread], self._vectors[thread], self._gemm
        return _work_on(panels, (lo, hi, sums, finish), (*self._tables, self.L), self._rooms[thread], mine, self._lanes)

    def _whole_panels(self, shares: list[Array]) -> bool:
        for thread, panels in enumerate(shares):
            self._owner[panels] = thread
        while not super()._whole_panels(shares):
            shares = [panels[self._made["height"][panels] == 0] for panels in shares]
            self._make_room()
        return True

    def _shared_panel(self, panel: Array) -> bool:
        (t,), threads = panel, self._worth(self._work[panel[0]])
        sums = self._sums[:threads, : self.pattern.offsets[t + 1] - self.pattern.offsets[t]]
        sums.fill(0)
        parts = self._share_updates(t, threads)
        self.team.map(self._work_on, [(thread, panel, lo, hi, sums[thread], False) for thread, lo, hi in parts])
        for each in sums[1:]:
            sums[0] += each
        while not self._work_on(0, panel, 0, 0, sums[0], True):
            self._make_room()
        return True

    def _make_room(self) -> None:
        """Give each thread that lacks room a new stretch, for its next front and for the panels that it has left."""
        stretches, widths, end = self._stretches[:, 0], np.diff(self.pattern.columns), len(self.L)
        sizes = np.diff(self.pattern.offsets) + 3 * widths
        left = np.bincount(self._owner, sizes * (self._made["height"] == 0), self._threads)
        widest = max(stretches["widest"].max(), 2 * stretches["width"].max(), 2 * widths.max())
        for thread, (bottom, top, _, height, width) in enumerate(stretches.tolist()):
            if top - bottom <= (needed := 3 * (height + 1) * width):
                bottom = end
                top = end = end + int(_SPARE * left[thread] + 2 * max(needed, 2 * sizes.max()))
            stretches[thread], room = (bottom, top, widest, 0, 0), self._rooms[thread]
            packed = allocate((int(widest * max(widths.max() + len(self._lanes), PENDING + 1)),), self.L.dtype)
            self._rooms[thread] = room[0], packed, room[2]
        if end * self.L.itemsize > 1.3 * affordable_bytes():  # The pages of the spare room are not touched.
            raise MemoryLimitError("pivoting has made the factor larger than the memory that it may take")
        if not len(self.L):
            self.L = np.empty(end, self.L.dtype)  # Its pages cost nothing until they are used. A resize fills them.
        self.L.resize(end, refcheck=False)
