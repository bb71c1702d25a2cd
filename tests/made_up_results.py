"""Results with arbitrary contents, for the tests of whatever stores or shows them."""

import dataclasses

import numpy as np

from qneig.results import Certificate, EigenResult, Stats, Step


def made_up_result(n=7, k=3, dtype=float, **changes):
    rng = np.random.default_rng(n + k)
    vectors = rng.standard_normal((n, k)).astype(dtype)
    if dtype is complex:
        vectors += 1j * rng.standard_normal((n, k))
    values = np.sort(rng.random(k))
    history = tuple(
        Step(i, "jd", tuple(values), tuple(values * 100.0**-i), tuple(values * 1e-8), 0, 4 * i, "limit", 9 * i, i / 7)
        for i in range(5)
    )
    stats = Stats(4, 40, 45, 0.5, 0.125, "jd", "ic", "bfgs", "IC(1e-3), fill 2.1", ("θ moved",))
    certificate = Certificate("inertia", True, 1.5, k, f"Exactly {k} eigenvalues lie below 1.5.")
    result = EigenResult(values, vectors, values * 1e-9, True, certificate, history, stats, ("Row 4 is decoupled.",))
    return dataclasses.replace(result, **{"error_bounds": values * 2e-9} | changes)


def assert_same_result(first, second):
    for field in dataclasses.fields(first):
        ours, theirs = getattr(first, field.name), getattr(second, field.name)
        if isinstance(ours, np.ndarray):
            np.testing.assert_array_equal(ours, theirs, strict=True)
        else:
            assert ours == theirs and type(ours) is type(theirs), field.name
