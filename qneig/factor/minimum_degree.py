"""The approximate minimum degree order (Amestoy, Davis and Duff, 1996).

Eliminating a vertex makes a clique of its neighbours. The clique is kept as one *element*, a list of its *variables*
(the vertices that are left), so the graph never grows. Each variable lists its elements, and then the variables that it
still touches directly. A step does this::

    take a variable p of least score, and join its elements and variables into the new element Lp
    for each element e that meets Lp, find |Le \\ Lp|
    bound the degree of each variable i in Lp by |Lp \\ i| + Σ |Le \\ Lp| + its direct neighbours
    merge the variables of Lp that now have the same lists

All sizes count rows of the matrix, of which a variable may stand for several. The *score* is not the degree itself, but
a guess at the new fill for each row that is eliminated (Rothberg and Eisenstat, 1998). That saves a fifth of the flops.
"""

from __future__ import annotations

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from qneig.factor.nodes import Graph
from qneig.jit import helper, kernel, signed
from qneig.linalg import deadline
from qneig.linalg.sparse import Array

# All that is known of a vertex shares a cache line.
_VERTEX = np.dtype(
    [
        ("start", np.int64),  # of its list: in `lists` for a variable, and in `pool` for an element
        ("mark", np.int64),  # 0 for an absorbed element; otherwise compared with the step's tag
        ("length", np.int32),
        ("elements", np.int32),  # how many entries at the front of a variable's list are elements
        ("weight", np.int32),  # 0 once it is eliminated or merged, and negated while it is in Lp
        ("degree", np.int32),  # for an element, its size
        ("next", np.int32),  # among the variables of its score, or of its hash
        ("previous", np.int32),
        ("hash", np.int32),
        ("follower", np.int32),  # the next in the chain of variables that are eliminated together
        ("last", np.int32),  # the end of that chain
        ("stage", np.int32),  # It is in no list of `heads` until the earlier stages are over.
        ("score", np.int32),
    ],
    align=True,
)
_NONE = -1

# The newest element of a variable is a clique already. This share of it is taken off the fill: all would be too greedy.
_CLIQUE = 0.9

# The entries of lists that are read between two looks at the deadline: about a fifth of a second.
_WORK_PER_CALL = 20_000_000


@helper
def _score(degree: int, clique: int, weight: int) -> int:
    """The root of the fill, so that there are no more than twice as many scores as rows."""
    return int(2 * np.sqrt((float(degree) * degree - _CLIQUE * clique * clique) / np.sqrt(weight)))


@helper
def _link(V: Array, heads: Array, i: int) -> None:
    first = heads[V[i].score]
    V[i].next, V[i].previous, heads[V[i].score] = first, _NONE, i
    if first != _NONE:
        V[first].previous = i


@helper
def _unlink(V: Array, heads: Array, i: int) -> None:
    after, before = V[i].next, V[i].previous
    if after != _NONE:
        V[after].previous = before
    if before != _NONE:
        V[before].next = after
    else:
        heads[V[i].score] = after


@helper
def _merge(V: Array, i: int, into: int) -> None:
    V[V[into].last].follower, V[into].last, V[i].weight = i, V[i].last, 0


@helper
def _write_chain(V: Array, i: int, out: Array) -> int:
    count = 0
    while i != _NONE:
        out[count] = i
        count += 1
        i = V[i].follower
    return count


@helper
def _compact(V: Array, pool: Array, order: Array) -> int:
    """Move the live elements to the front of the pool. They lie there in the order of elimination."""
    used = 0
    for e in order:
        if V[e].elements == _NONE and V[e].mark:
            for q in range(V[e].length):
                pool[used + q] = pool[V[e].start + q]
            V[e].start = used
            used += V[e].length
    return used


@helper
def _form_element(V: Array, lists: Array, heads: Array, p: int, pool: Array, count: int) -> int:
    """Write Lp to the pool from `count` on, and return its end. The elements of p are absorbed."""
    for q in range(V[p].start, V[p].start + V[p].elements + 1):
        if q < V[p].start + V[p].elements:
            e = V[lists[q]]
            members, e.mark = pool[e.start : e.start + e.length], 0
        else:
            members = lists[q : V[p].start + V[p].length]
        for i in members:
            if V[i].weight > 0:
                V[i].weight, pool[count] = -V[i].weight, i
                count += 1
                if V[i].stage == V[p].stage:
                    _unlink(V, heads, i)
    return count


@helper
def _prune(V: Array, lists: Array, i: int, p: int, tag: int) -> int:
    """Drop from the list of i all that Lp covers, and put p first. Returns the degree of i outside Lp."""
    start, elements = V[i].start, V[i].elements
    end, outside, total = start, 0, 0
    for e in lists[start : start + elements]:
        if V[e].mark > tag:
            outside, total, lists[end] = outside + V[e].mark - tag, total + e, e
            end += 1
        else:
            V[e].mark = 0
    middle = end
    for j in lists[start + elements : start + V[i].length]:
        if V[j].weight > 0:
            outside, total, lists[end] = outside + V[j].weight, total + j, j
            end += 1
    # There is room for p: the list has lost either p itself, or an element of p.
    lists[end] = lists[middle]
    lists[middle] = lists[start]
    lists[start] = p
    V[i].elements, V[i].length, V[i].hash = middle - start + 1, end - start + 1, total & 0x7FFFFFFF
    return outside


@helper
def _merge_twins(V: Array, lists: Array, i: int, tag: int) -> None:
    """Merge the variables with equal lists in the chain that begins at i. The marks from `tag` on are free."""
    while i != _NONE and V[i].next != _NONE:
        for x in lists[V[i].start + 1 : V[i].start + V[i].length]:
            V[x].mark = tag + i
        j = signed(V[i].next) if V[i].weight else _NONE
        while j != _NONE:
            same = V[j].weight != 0 and V[j].hash == V[i].hash and V[j].length == V[i].length
            same &= V[j].stage == V[i].stage
            for x in lists[V[j].start + 1 : V[j].start + V[j].length * same]:
                same &= V[x].mark == tag + i
            if same:
                V[i].weight += V[j].weight
                _merge(V, j, i)
            j = signed(V[j].next)
        i = signed(V[i].next)


@kernel
def _eliminate(arrays: tuple, waiting: Array, end: int, work: int) -> tuple[bool, float]:
    """Go on until the first `end` of the `waiting` vertices are gone, or the `work` is spent.

    Returns whether they are gone, and the flops of their columns. The vertices wait in the order of their stages.
    """
    V, lists, pool, heads, buckets, order, state = arrays
    left, done, used, tag, first, admitted = state
    total, least, flops = len(heads) // 2, 0, 0.0
    for i in range(0 if done else len(V)):
        V[i].follower, V[i].last = _NONE, i
        if V[i].weight:
            degree = 0
            for j in lists[V[i].start : V[i].start + V[i].length]:
                degree += V[j].weight
            V[i].degree, V[i].score = degree, 2 * degree
    while True:
        while first < end and not V[waiting[first]].weight:
            first += 1
        if first == end or work <= 0:
            break
        admitted = max(admitted, first)
        while admitted < end and V[waiting[admitted]].stage == V[waiting[first]].stage:
            if V[waiting[admitted]].weight:
                _link(V, heads, signed(waiting[admitted]))
            admitted, least = admitted + 1, 0
        while heads[least] == _NONE:
            least += 1
        p = signed(heads[least])
        _unlink(V, heads, p)
        if used + len(V) > len(pool):
            used = _compact(V, pool, order[:done])
        before, left, V[p].weight = left, left - V[p].weight, 0
        members, size = pool[used : _form_element(V, lists, heads, p, pool, used)], 0
        for i in members:  # This leaves tag + |Le \ Lp| in the mark of each element e.
            size, work = size - V[i].weight, work - V[i].length
            for e in lists[V[i].start : V[i].start + V[i].elements]:
                if V[e].mark:
                    V[e].mark = (V[e].mark if V[e].mark >= tag else tag + V[e].degree) + V[i].weight
        mask = len(buckets) - 1 if len(members) > 64 else 255  # A small element stays within a few cache lines.
        for i in members:
            outside = _prune(V, lists, signed(i), p, tag)
            if outside:
                bucket = V[i].hash & mask
                V[i].degree, V[i].next, buckets[bucket] = min(V[i].degree, outside), buckets[bucket], i
            else:  # It touches nothing but Lp, so it goes with p.
                size, left = size + V[i].weight, left + V[i].weight
                _merge(V, i, p)
        tag += total + 1
        for i in members:
            if V[i].weight:
                _merge_twins(V, lists, signed(buckets[V[i].hash & mask]), tag)
                buckets[V[i].hash & mask] = _NONE
        tag += len(V)
        V[p].start, V[p].elements, V[p].degree, V[p].mark = used, _NONE, size, 1
        for i in members:
            if V[i].weight:
                V[i].weight = -V[i].weight
                V[i].degree, pool[used] = min(V[i].degree + size, left) - V[i].weight, i
                V[i].score, used = _score(signed(V[i].degree), size - V[i].weight, signed(V[i].weight)), used + 1
                if V[i].stage == V[p].stage:
                    least = min(least, V[i].score)
                    _link(V, heads, i)
        flops += (before - left) * (size + (before - left) / 2) ** 2
        V[p].length = used - V[p].start
        done += _write_chain(V, p, order[done:])
    state[0], state[1], state[2], state[3], state[4], state[5] = left, done, used, tag, first, admitted
    return first == end, flops


def _advance(arrays: tuple, waiting: Array, end: int) -> float:
    gone, flops = False, 0.0
    while not gone:
        gone, more = _eliminate(arrays, waiting, end, _WORK_PER_CALL)
        flops += more
        deadline.check()
    return flops


def minimum_degree(graph: Graph, stages: Array | None = None, free_from: Sequence[int] = ()) -> Array:
    """With `stages`, a vertex waits for all those of earlier stages.

    `free_from` names stages, in rising order, from which on that rule is tried without. The cheapest ending is kept.
    """
    n, lengths, weights = graph.size, np.diff(graph.indptr), graph.weights.astype(np.int32)
    # Nearly full rows would take quadratic time, and they belong at the end anyway.
    full = np.flatnonzero(lengths > 16 + 10 * n**0.5)
    weights[full] = 0
    V, waiting, rows = np.zeros(n, _VERTEX), np.arange(n), int(weights.sum())
    V["start"], V["length"], V["weight"] = graph.indptr[:-1], lengths, weights
    if stages is not None:
        V["stage"], waiting = stages, np.argsort(stages, kind="stable")
    pool, order = np.empty(len(graph.indices) + 3 * n, np.int32), np.empty(n, np.int32)
    order[n - len(full) :] = full
    heads, buckets = (np.full(size, _NONE, np.int32) for size in (2 * rows + 2, max(256, 1 << n.bit_length())))
    arrays = V, graph.indices.astype(np.int32), pool, heads, buckets, order, np.array([rows, 0, 0, 2, 0, 0])
    flops, endings = 0.0, []
    for stage in free_from:
        flops += _advance(arrays, waiting, int(np.count_nonzero(V["stage"] < stage)))
        fork: tuple = tuple(array.copy() for array in arrays)
        np.minimum(V["stage"], stage, out=fork[0]["stage"])
        endings.append((flops + _advance(fork, waiting, n), fork[5]))
        del fork
    endings.append((flops + _advance(arrays, waiting, n), order))
    return min(endings, key=itemgetter(0))[1]
