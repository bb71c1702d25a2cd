"""Random problems with known answers: graded and indefinite masses, hubs, and costly operators.

They are judged as those of `families_slicing` are.
"""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from families_slicing import TALLY, halfway, judged, nearest

import qneig


def maybe_operators(rng, A, M):
    kind = rng.choice(["stored", "stored", "A", "both"])
    wrap = sla.aslinearoperator
    return kind, wrap(A) if kind != "stored" else A, wrap(M) if kind == "both" and M is not None else M


def some_request(rng, values, k):
    """Keywords, and the eigenvalues that they ask for."""
    middle = halfway(rng, values[: 4 * k + 4])
    return [
        ({}, values[:k]),
        ({}, values[:k]),
        ({"which": "largest"}, values[-k:]),
        ({"sigma": middle + 1e-3}, nearest(values, middle + 1e-3, k)),
        ({"interval": (-np.inf, middle)}, values[values < middle]),
    ][rng.integers(5)]


def graded_pair(rng, values, power, share, signs=1.0):
    """``BᵀDB`` and ``BᵀB``, exact in floating point. Scaling its diagonal leaves M a condition of ``4 ** power``."""
    n = len(values)
    light = (np.arange(n) % 2 == 1) & ((rng.random(n) < share) | (np.arange(n) == 1))
    B = sp.diags_array([np.where(light, 2.0**-power, 1), 1.0 - np.arange(n - 1) % 2], offsets=[0, 1], format="csr")
    B = B[:, rng.permutation(n)]
    return (sp.csr_array(B.T @ sp.diags_array(D * np.ones(n)) @ B) for D in (values, signs))


def graded_mass(seed):
    rng = np.random.default_rng(seed)
    n, k, power = 2 * int(rng.choice([6, 10, 40, 150, 600])), int(rng.integers(1, 5)), int(rng.integers(6, 21))
    values, share = rng.permutation(n) + 1.0, rng.choice([0, 0.1, 1])
    if rng.random() < 0.5:  # The lowest mode is a light one.
        values[[1, values.argmin()]] = values[[values.argmin(), 1]]
    kind, A, M = maybe_operators(rng, *graded_pair(rng, values, power, share))
    request, expected = some_request(rng, np.sort(values), k)
    label = f"a graded mass, n={n}, power={power}, share={share}, {kind}, {request}"
    return judged(label, expected, 0, qneig.newton_grassmann, A, k, M=M, certify=rng.random() < 0.5, **request)


def indefinite_mass(seed):
    """Its negative eigenvalue is the lowest of the pencil. Below 1e-5 of the rest, it may be taken for a zero."""
    rng = np.random.default_rng(seed)
    n, k, power = 2 * int(rng.choice([6, 40, 300, 1500])), int(rng.integers(1, 5)), int(rng.integers(2, 16))
    values, signs = rng.permutation(n) + 1.0, np.where(np.arange(n) == 1, -1.0, 1.0)
    kind, A, M = maybe_operators(rng, *graded_pair(rng, values, power, 0, signs))
    label, certify = f"an indefinite mass, n={n}, power={power}, {kind}", rng.random() < 0.5
    return judged(label, np.sort(values * signs)[:k], 0, qneig.newton_grassmann, A, k, M=M, certify=certify)


def hub(seed):
    """A hub that is joined to every vertex of a ring, which adds its weight to each eigenvalue of the ring but 0."""
    rng = np.random.default_rng(seed)
    n, weight, size = int(rng.choice([3000, 10_000, 30_000])), rng.uniform(0.1, 3), 10 ** rng.uniform(-6, 6)
    ring = sp.diags_array([1.0, 1.0, 1.0, 1.0], offsets=[1, -1, n - 1, 1 - n], shape=(n, n))
    W = size * sp.block_array([[None, np.full((1, n), weight)], [np.full((n, 1), weight), ring]], format="csr")
    kind, L, _ = maybe_operators(rng, sp.csr_array(sp.diags_array(W.sum(axis=1)) - W), None)
    label = f"a hub, n={n}, {kind}"
    before = TALLY["refused"]
    options = {"seed": seed, "certify": rng.random() < 0.3, "max_time": None, "max_matvecs": 100_000}
    fault = judged(label, np.zeros(1), 1e4 * size, qneig.newton_grassmann, L, **options)
    return fault or (f"{label}: not solved" if TALLY["refused"] > before else None)


def costly_operator(seed):
    """Blocks that no product couples, some of them alike. The lowest state need not be where the diagonal is lowest."""
    rng = np.random.default_rng(seed)
    k, size, is_complex = int(rng.choice([1, 1, 2, 5, 12])), int(rng.choice([60, 150, 300])), rng.random() < 0.2
    parts = []
    for _ in range(rng.integers(2, 5)):
        C = sp.random_array((size, size), density=8 / size, rng=rng, dtype=complex if is_complex else float)
        levels = rng.uniform(0, 2) + rng.choice([3, 30]) * rng.random(size) ** rng.choice([0.5, 1])
        parts += [sp.diags_array(levels) - rng.choice([0.02, 0.1, 0.5]) * (C + C.conj().T)] * rng.choice([1, 1, 2, 3])
    offset = rng.choice([0, -100])
    H = sp.csr_array(sp.block_diag(parts) + offset * sp.eye_array(size * len(parts)))
    values = np.sort(np.concatenate([np.linalg.eigvalsh(part.toarray()) for part in parts])) + offset
    request, expected = some_request(rng, values, k)
    if "sigma" in request:
        request, expected = {"interval": (middle := -halfway(rng, -values[::-1][: 3 * k + 4]), 1e3)}, None
        expected = values[values > middle]
    diagonal, n = H.diagonal().real, H.shape[0]
    helps = [
        {},
        {"diagonal": diagonal},
        {"diagonal": diagonal + rng.normal(0, 0.1, n)},
        {"x0": rng.normal(size=(n, k))},
    ]
    if not request:
        helps += [{"precond": sp.diags_array(1 / (diagonal - diagonal.min() + 0.1))}]
    options = request | helps[rng.integers(len(helps))] | {"tol": rng.choice([1e-6, 1e-8, 1e-11, 0]), "seed": seed}
    label = f"a costly operator, n={n}, k={k}, {request}, {list(options)}, tol={options['tol']}"
    return judged(label, expected, 100, qneig.newton_grassmann, sla.aslinearoperator(H), k, **options)


FAMILIES = graded_mass, indefinite_mass, hub, costly_operator
