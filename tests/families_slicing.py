"""Random problems with known answers: buckling near a mechanism, far targets, and Lagrange multipliers.

Each family takes a seed. It returns None if the answer is right, or was refused, or came with a warning and no proof.
Otherwise it describes the silent error or the false proof. `TALLY` counts the outcomes.
"""

import warnings
from collections import Counter

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import qneig

TALLY = Counter()

# Without a good preconditioner some of these problems take minutes, and then count as refused.
SECONDS = 3


def outcome(label, expected, scale, solve, *arguments, **options):
    """The verdict, and what to say of it. Eigenvalues may be off by their bounds, and by rounding at this `scale`."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            result = solve(*arguments, **{"max_time": SECONDS, "threads": 1, **options})
        except (ValueError, qneig.ConvergenceError) as error:
            return "refused", f"{label}: {error}"
    found, proved = result.eigenvalues, bool(result.certificate and result.certificate.proof)
    if len(found) == len(expected):
        allowed = np.minimum(result.error_bounds, 0.05 * np.abs(expected)) + 1e-9 * np.abs(expected) + 1e-12 * scale
        if (np.abs(found - expected) <= allowed).all():
            return "solved", label
    told = f"{label}: {found} for {expected}"
    return ("warned", told) if warned and not proved else ("wrong", f"{told}, {'proved' if proved else 'in silence'}")


def judged(*arguments, **options):
    verdict, detail = outcome(*arguments, **options)
    TALLY[verdict] += 1
    return detail if verdict == "wrong" else None


def nearest(values, sigma, k):
    return np.sort(values[np.argsort(np.abs(values - np.clip(sigma, values.min(), values.max())), kind="stable")[:k]])


def congruent(rng, *diagonals):
    """``Bᵀ D B`` for each of these D and one sparse B, so that the eigenvalues are the ratios of the diagonals."""
    n = len(diagonals[0])
    B = sp.diags_array([np.ones(n), -1.0 * (rng.random(n - 1) < rng.choice([0.7, 1]))], offsets=[0, -1], format="csr")
    B = B[:, rng.permutation(n)]
    return [sp.csr_array(B.T @ sp.diags_array(1.0 * diagonal) @ B) for diagonal in diagonals]


def halfway(rng, values):
    """A number between two neighbours among these ascending values."""
    distinct = values[np.r_[True, np.diff(values) > 1e-6 * np.abs(values[1:])]]
    first = rng.integers(min(len(distinct) - 1, rng.choice([4, len(distinct)])))
    return distinct[first] + rng.uniform(0.2, 0.4) * (distinct[first + 1] - distinct[first])


def load_request(rng, loads, k):
    """The keywords of a random request to `qneig.buckling`, and its answer among these ascending loads."""
    positive, kind = loads[loads > 0], rng.integers(4)
    if kind < 2:
        return {}, positive[:k]
    if kind == 2:
        sigma = rng.choice([0.0, halfway(rng, positive), -halfway(rng, positive), 1e30])
        distances = np.sort(np.abs(loads - np.clip(sigma, loads[0], loads[-1])))
        tied = distances[k] - distances[k - 1] < 1e-6 * distances[k]
        return ({}, positive[:k]) if tied else ({"sigma": sigma}, nearest(loads, sigma, k))
    ends = [halfway(rng, positive), halfway(rng, positive), -halfway(rng, positive), 0.0, np.inf, -np.inf]
    low, high = np.sort(rng.choice(ends, 2, replace=False))
    return {"interval": (low, high)}, loads[(low <= loads) & (loads <= high)]


def as_given(rng, A, M, definite):
    """The matrices, stored or matrix-free, and a random P0. `definite` is the matrix that a user's P0 inverts."""
    precond = rng.choice(["auto", "auto", "auto", "own", "jacobi", "ic", "amg", "cholesky"])
    if free := precond in ("auto", "own") and rng.random() < 0.5:
        A, M = sla.aslinearoperator(A), M if M is None or rng.random() < 0.3 else sla.aslinearoperator(M)
    label, options = f"{'matrix-free' if free else 'stored'}, {precond}", {"certify": rng.random() < 0.5}
    if precond == "own":
        precond = sla.LinearOperator(A.shape, sla.splu(sp.csc_array(definite)).solve, dtype=float)
    return A, M, label, options | {"precond": precond if not isinstance(precond, str) else str(precond)}


def buckling_near_a_mechanism(seed):
    rng = np.random.default_rng(seed)
    n, k, unit = rng.choice([12, 60, 250]), int(rng.integers(1, 4)), 2.0 ** rng.choice([0, 30])
    stiffness, load = (
        unit * (n + rng.permutation(n)),
        rng.choice([[1.0], [1, 1, -1], [1, 1, -1, 0]][rng.integers(3)], n),
    )
    stiffness[0] *= rng.choice([0, 1, 1, 1]) * 2.0 ** -rng.integers(5, 56)
    load[0], load[-6:] = rng.choice([1, 1, 1, -1, 0]), 1
    loads = np.sort(stiffness[load != 0] / load[load != 0])
    request, expected = load_request(rng, loads, k)
    if not request and not stiffness[0] and load[0] > 0:
        expected = np.r_[0, expected[:-1]]
    K, G = congruent(rng, stiffness, load)
    K, G, label, options = as_given(rng, K, G, K + 1e-6 * unit * sp.eye_array(n))
    label = f"{n} rows, {label}, {request}, a spring of {stiffness[0] / unit:.1e} under a load of {load[0]}"
    return judged(label, expected, 0.0, qneig.buckling, K, G, k, **request, **options)


def far_target(seed):
    rng = np.random.default_rng(seed)
    n, k, unit = rng.choice([12, 100, 400]), int(rng.integers(1, 6)), rng.choice([1, 1.6e-19, 1e12])
    values, angle = np.arange(1, n + 1) * np.pi / (n + 1), rng.choice([0, 0.2])
    T = sp.diags_array([-np.ones(n - 1), np.full(n, 2.0), -np.ones(n - 1)], offsets=[-1, 0, 1])
    values, offset = 2 - 2 * np.cos(values), rng.choice([0, 2, 4.5])
    A, M = unit * (T - offset * sp.eye_array(n)), sp.eye_array(n) - angle * T
    values = unit * (values - offset) / (1 - angle * values)
    way, far = rng.choice([-1, 1]), unit * 10.0 ** rng.choice([3, 6, 9, 13, 17, 30, 100, 280])
    if rng.random() < 0.25:  # A penalty, or a light mass, has an eigenvalue far out as well.
        outlier = rng.choice([-1, 1]) * 10.0 ** rng.choice([5, 8, 11]) / 3
        mass = 1 / abs(outlier) if angle else 1.0
        A, M = sp.block_diag([A, [[unit * outlier * mass]]]), sp.block_diag([M, [[mass]]])
        values = np.r_[values, unit * outlier]
    values, scale = np.sort(values), 10 * unit
    A, M, label, options = as_given(
        rng, sp.csr_array(A), sp.csr_array(M) if angle else None, abs(unit) * sp.eye_array(len(values))
    )
    if rng.random() < 0.6:
        request, expected = {"sigma": way * far}, nearest(values, way * far, k)
    else:
        low, high = np.sort([way * far, values[::-way][k : k + 2].mean()])
        request, expected = {"interval": (low, high)}, values[(low <= values) & (values <= high)]
    label = f"{len(values)} rows in units of {unit:g}, {'a mass, ' * bool(angle)}{label}, {request}"
    return judged(label, expected, scale, qneig.newton_grassmann, A, k, M=M, **request, **options)


def multipliers(seed):
    rng = np.random.default_rng(seed)
    n, m, k, unit = rng.choice([20, 90, 250]), rng.integers(1, 6), int(rng.integers(1, 5)), rng.choice([1, 1e9])
    buckles, stiffness = rng.random() < 0.5, unit * rng.uniform(1, 2, n)
    K = congruent(rng, stiffness)[0]
    M = sp.diags_array(rng.uniform(1, 2, n) * (rng.choice([1, 1, -1, 0], n) if buckles and rng.random() < 0.5 else 1))
    C = sp.csr_array(
        sp.eye_array(n, format="csr")[rng.choice(n, m, False)] - sp.random_array((m, n), density=2 / n, rng=rng)
    )
    Z = scipy.linalg.null_space(C.toarray())
    inverses = scipy.linalg.eigvalsh(Z.T @ (M @ Z), Z.T @ (K @ Z))
    values, kind = (
        np.sort(1 / inverses[np.abs(inverses) > 1e-12 * np.abs(inverses).max()]),
        rng.choice(["plain", "plain", "doubled", "dependent"]),
    )
    C, size = rng.choice([1, unit]) * (sp.vstack([C, C[[0]]]) if kind == "dependent" else C), unit * sp.eye_array(m)
    blocks = [[K, C.T, C.T], [C, -size, size], [C, size, -size]] if kind == "doubled" else [[K, C.T], [C, None]]
    A = sp.block_array(blocks, format="csr")
    M = sp.block_diag([M, sp.csr_array((A.shape[0] - n,) * 2)], format="csr")
    A, M, label, options = as_given(rng, A, M, sp.block_diag([K, sp.eye_array(A.shape[0] - n)]))
    label = f"{n} rows and {m} {kind} constraints of size {abs(C).max():.0e}, in units of {unit:g}, {label}"
    if buckles and np.count_nonzero(values > 0) > k + 1:
        request, expected = load_request(rng, values, k)
        return judged(f"buckling, {label}, {request}", expected, unit, qneig.buckling, A, M, k, **request, **options)
    low, high = np.sort([halfway(rng, values), rng.choice([halfway(rng, values), np.inf, -np.inf])])
    request, expected = [
        ({}, values[:k]),
        ({"which": "largest"}, values[-k:]),
        ({"sigma": (sigma := rng.choice([halfway(rng, values), 1e30]))}, nearest(values, sigma, k)),
        ({"interval": (low, high)}, values[(low <= values) & (values <= high)]),
    ][rng.integers(4)]
    return judged(f"{label}, {request}", expected, unit, qneig.newton_grassmann, A, k, M=M, **request, **options)


FAMILIES = buckling_near_a_mechanism, far_target, multipliers
