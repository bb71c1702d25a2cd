"""Eigenproblems whose answers are known, and a judge that shares no code with the solver."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

EPS = np.finfo(float).eps


def chain(n):
    matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return matrix, 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2


def path(n):
    ends = np.zeros(n)
    ends[[0, -1]] = 1
    return sp.csr_array(chain(n)[0] - sp.diags_array(ends)), 4 * np.sin(np.arange(n) * np.pi / (2 * n)) ** 2


def ring(n):
    corners = sp.coo_array(([1.0, 1.0], ([0, n - 1], [n - 1, 0])), shape=(n, n))
    return sp.csr_array(chain(n)[0] - corners), np.sort(4 * np.sin(np.arange(n) * np.pi / n) ** 2)


def diagonal(values):
    return sp.diags_array(np.asarray(values, float), format="csr"), np.sort(np.asarray(values, float))


def product(first, *rest):
    matrix, values = first
    for other, others in rest:
        matrix, values = sp.kronsum(matrix, other, format="csr"), np.add.outer(values, others).ravel()
    return sp.csr_array(matrix), np.sort(values)


def union(*parts):
    return sp.csr_array(sp.block_diag([p[0] for p in parts])), np.sort(np.concatenate([p[1] for p in parts]))


def grid(*sides):
    return product(*map(chain, sides))


def cavity(*cells):
    """Stiffness, mass, gradient and nonzero eigenvalues of edge elements on the bricks of a conducting box."""
    steps = [sp.eye_array(m, m - 1) - sp.eye_array(m, m - 1, k=-1) for m in cells]
    masses = [sp.eye_array(m - 1) - D.T @ D / 6 for m, D in zip(cells, steps)]
    axes = range(3)

    def kron(along, across, *directions):
        a, b, c = (along[d] if d in directions else across[d] for d in axes)
        return sp.kron(a, sp.kron(b, c))

    def derivative(axis, component):
        return kron(steps, [edges[d] if d == component else nodes[d] for d in axes], axis)

    edges, nodes = [sp.eye_array(m) for m in cells], [sp.eye_array(m - 1) for m in cells]
    faces = [(1, 2), (2, 0), (0, 1)]
    curl = sp.block_array(
        [[derivative(i, j) if d == j else -derivative(j, i) if d == i else None for d in axes] for i, j in faces]
    )
    K = curl.T @ sp.block_diag([kron(edges, masses, *face) for face in faces]) @ curl
    M, G = sp.block_diag([kron(edges, masses, d) for d in axes]), sp.vstack([derivative(d, None) for d in axes])
    cosines = np.meshgrid(*(np.cos(np.pi * np.arange(m) / m) for m in cells), indexing="ij")
    values, copies = sum(6 * (1 - c) / (2 + c) for c in cosines), sum(1 * (c < 1) for c in cosines) - 1
    return *map(sp.csr_array, (K, M, G)), np.sort(np.repeat(values.ravel(), copies.clip(0).ravel()))


def shifted(problem, shift):
    return sp.csr_array(problem[0] + shift * sp.eye_array(len(problem[1]))), problem[1] + shift


HARD_SPECTRA = {
    "a cube, with triple eigenvalues": grid(9, 9, 9),
    "a torus, singular with fourfold eigenvalues": product(ring(20), ring(20)),
    "more copies than a block holds": union(*[chain(25)] * 30),
    "more components than a block holds": union(*map(path, range(10, 40))),
    "seven copies, then five more": union(*[chain(40)] * 7, *[chain(39)] * 5),
    "a cluster of width 1e-6": product(diagonal(1e-7 * np.arange(12)), chain(50)),
    "indefinite": shifted(grid(23, 17), -0.2),
    "negative definite": shifted(grid(23, 17), -20),
    "far above zero": shifted(grid(23, 17), 1e4),
    "a zero diagonal": shifted(grid(23, 17), -4),
    "a beam": (chain(200)[0] @ chain(200)[0], chain(200)[1] ** 2),
    "a graded diagonal": diagonal(np.logspace(8, -8, 300)),
    "the identity": diagonal(np.ones(300)),
    "the zero matrix": diagonal(np.zeros(300)),
}


def nearest(values, target, k):
    return np.sort(values[np.argsort(np.abs(values - target), kind="stable")[:k]])


def fault(A, M, values, vectors, expected, blur=0.0, tol=1e-8):
    """What is wrong with these pairs, or None. `blur` is the error in the expected values."""
    A = sp.csr_array(A)
    if values.shape != expected.shape or vectors.shape != (A.shape[0], len(expected)):
        return f"shapes {values.shape} and {vectors.shape}"
    MU = vectors if M is None else M @ vectors
    if not np.abs(vectors.conj().T @ MU - np.eye(len(values))).max(initial=0) <= 1e-8:
        return "the vectors are not orthonormal"
    if (np.diff(values) < 0).any():
        return "the values are not ascending"
    sizes = np.abs(A.diagonal())
    rounding = abs(A) @ np.abs(vectors) + (sizes[sizes > 0].min() if sizes.any() else 0) * np.abs(vectors)
    allowed = tol * np.abs(values) * np.linalg.norm(MU, axis=0) + 100 * EPS * np.linalg.norm(rounding, axis=0)
    residuals = np.linalg.norm(A @ vectors - MU * values, axis=0)
    if not (residuals <= allowed).all():
        return f"residuals {residuals} exceed {allowed}"
    slack = 10 * tol * np.abs(expected) + 200 * EPS * (np.abs(vectors) * rounding).sum(axis=0) + blur
    if not (np.abs(values - expected) <= slack).all():
        j = np.argmax(np.abs(values - expected) - slack)
        return f"eigenvalue {j} is {values[j]:.10g}, not {expected[j]:.10g}"
    return None


def solved(A, expected, M=None, **options):
    """Solve for as many pairs as are expected, and insist that they are right."""
    import qneig

    result = qneig.newton_grassmann(A, len(expected), M=M, **options)
    problem = fault(A, M, result.eigenvalues, result.eigenvectors, np.asarray(expected), tol=options.get("tol", 1e-8))
    assert result.converged
    assert problem is None, problem
    return result


def _graph(rng, n, edges, spread):
    rows = np.concatenate([np.arange(1, n), rng.integers(n, size=edges)])
    columns = np.concatenate([(np.arange(1, n) * rng.random(n - 1)).astype(int), rng.integers(n, size=edges)])
    weights = sp.coo_array((10 ** rng.uniform(-spread, spread, len(rows)) * (rows != columns), (rows, columns)), (n, n))
    return sp.csr_array(weights + weights.T)


def _piece(rng, n):
    """A name, a matrix of about n rows, its eigenvalues, and their error."""
    name = str(rng.choice(["line", "grid", "cube", "beam", "diagonal", "cluster", "graph", "signed", "wells"]))

    def line(length):
        return (chain, path, ring)[rng.integers(3)](max(3, round(length)))

    if name in ("line", "grid", "cube"):
        dimensions = ("line", "grid", "cube").index(name) + 1
        side = line(n ** (1 / dimensions))
        return (
            name,
            *product(*(side if rng.random() < 0.6 else line(n ** (1 / dimensions)) for _ in range(dimensions))),
            0,
        )
    if name == "beam":
        matrix, values = line(min(n, 300))
        return name, matrix @ matrix, values**2, 0
    if name == "diagonal":
        return name, *diagonal(rng.integers(0, 1 + n // 3, n) if rng.random() < 0.5 else 10 ** rng.uniform(-8, 2, n)), 0
    if name == "cluster":
        return name, *product(diagonal(1 + 10 ** rng.uniform(-5, -2) * rng.random(5)), line(n / 5)), 0
    n = max(3, min(n, 400))
    if name == "wells":
        matrix = chain(n)[0] + sp.diags_array(rng.uniform(-1, 1, n) * 10 ** rng.uniform(-2, 1))
    else:
        matrix = _graph(rng, n, int(rng.integers(2 * n)), rng.uniform(0, 2))
        matrix = sp.diags_array(matrix.sum(axis=1)) - matrix if name == "graph" else matrix
    values = np.linalg.eigvalsh(matrix.toarray())
    return name, sp.csr_array(matrix), values, 30 * EPS * np.abs(values).max()


@dataclass
class Case:
    label: str
    A: object
    M: object
    expected: np.ndarray
    blur: float
    matrix_free: bool = False
    options: dict = field(default_factory=dict)
    spectrum: np.ndarray | None = None  # all the finite eigenvalues, but those of penalties

    def elsewhere(self, seed):
        """The same matrices, with a request for the nearest eigenvalues, an interval or the largest."""
        rng, values, k = np.random.default_rng([seed, 1]), self.spectrum, len(self.expected)
        gaps = np.flatnonzero(
            np.diff(values) > 1e-6 * np.abs(values[1:]) + 1e-11 * np.abs(values).max() + 10 * self.blur
        )
        places = np.r_[values[0] - np.abs(values).max() / 10 - 1e-300, 0.69 * values[gaps] + 0.31 * values[gaps + 1]]
        at, kind = rng.integers(len(places)), rng.integers(2 if "penalty" in self.label else 3)
        low, high = places[at], places[min(at + k, len(places) - 1)]
        request, expected = [
            ({"sigma": low}, nearest(values, low, k)),
            ({"interval": (low, high)}, values[(low < values) & (values < high)]),
            ({"which": "largest"}, values[-k:]),
        ][kind]
        options = {name: self.options[name] for name in ("seed", "certify")} | request
        return replace(self, label=f"{self.label} {request}", expected=expected, options=options)

    def solve(self):
        import qneig

        A = sla.aslinearoperator(self.A) if self.matrix_free else self.A
        return qneig.newton_grassmann(A, len(self.expected) or 1, M=self.M, **self.options)

    def fault(self):
        result = self.solve()
        return fault(self.A, self.M, result.eigenvalues, result.eigenvectors, self.expected, self.blur)


def random_case(seed, rows=1500, counts=(1, 1, 1, 2, 3, 5, 10, 10, 17, 40)):
    """A union of random pieces, some repeated, disguised by scaling, congruence, permutation and phases."""
    rng = np.random.default_rng(seed)
    labels, parts, blur = [], [], 0.0

    def chance(probability, label):
        happens = rng.random() < probability
        labels.extend([label] * happens)
        return happens

    for _ in range(rng.choice([1, 1, 2, 3])):
        name, matrix, values, error = _piece(rng, int(rows ** rng.uniform(0.3, 1)))
        factor, copies = 10 ** rng.uniform(-3, 3) if rng.random() < 0.3 else 1.0, rng.choice([1, 1, 1, 2, 3, 7])
        parts += [(matrix * factor, values * factor)] * copies
        labels.append(f"{copies} × {factor:.0e} {name}({len(values)})")
        blur = max(blur, error * factor)
    A, values = union(*parts)
    n, M, typical = A.shape[0], None, np.median(np.abs(values)) or 1.0
    k = min(int(rng.choice(counts)), n)
    if chance(0.25, "shifted"):
        shift = typical * rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 1)
        A, values, blur = A + shift * sp.eye_array(n), values + shift, blur + 4 * EPS * (abs(shift) + abs(A).max())
    if chance(0.3, "mass"):
        massless = n // 2 * chance(0.4, "singular")
        A = sp.block_diag([A, typical * sp.eye_array(massless)]) if massless else A
        M, n = sp.diags_array(1.0 * (np.arange(n + massless) < n)), n + massless
        C = sp.diags_array(10 ** rng.uniform(-0.5, 0.5, n))
        if chance(0.6, "consistent"):
            mixing = sp.eye_array(n) + 0.3 * sp.eye_array(n, k=1) + 0.2 * sp.eye_array(n, k=-max(1, massless))
            C, blur = mixing @ C, blur + 10 * EPS * abs(A).max()
        A, M = C.T @ A @ C, C.T @ M @ C
    if chance(0.1, "penalty"):
        coupling = sp.coo_array((np.full(3, -typical), (rng.integers(n, size=3), np.arange(3))), (n, 3))
        A = sp.block_array([[A, coupling], [coupling.T, 1e36 * typical * sp.eye_array(3)]])
        M, n, blur = None if M is None else sp.block_diag([M, sp.eye_array(3)]), n + 3, blur + 1e-30 * typical
    T = sp.eye_array(n, format="csr")
    if chance(0.5, "permuted"):
        T = T[rng.permutation(n)]
    if chance(0.12, "complex"):
        T = T @ sp.diags_array(np.exp(2j * np.pi * rng.random(n)))
    unit, mass_unit = 10 ** rng.uniform(-20, 20, 2) if chance(0.4, "units") else (1.0, 1.0)
    A, M = (None if X is None else sp.csr_array(T @ X @ T.conj().T * by) for X, by in ((A, unit), (M, mass_unit)))
    A, M = (None if X is None else sp.csr_array((X + X.conj().T) / 2) for X in (A, M))
    unit /= 1.0 if M is None else mass_unit

    options = {"seed": int(rng.integers(100)), "certify": rng.random() < 0.2}
    if rng.random() < 0.3:
        options |= {
            "precond": str(rng.choice(["ic", "ic", "amg", "cholesky"])),
            "update": str(rng.choice(["bfgs", "sr1"])),
        }
    if rng.random() < 0.1:
        options["method"] = "newton"
    if M is None and k + 3 < n < 500 and "penalty" not in labels and chance(0.3, "misleading start"):
        options["x0"] = np.linalg.eigh(A.toarray())[1][:, rng.integers(1, 4) :][:, :k]
    free = "precond" not in options and "penalty" not in labels and n < 1000 and chance(0.1, "matrix-free")
    shown = {name: value for name, value in options.items() if name != "x0"}
    return Case(
        f"n={n} k={k} {', '.join(labels)} {shown}", A, M, values[:k] * unit, blur * unit, free, options, values * unit
    )


def random_sequence(seed, rows=1500, steps=5):
    """Cases of one pattern whose pieces are scaled and shifted a little at each step, and now and then a lot.

    The pieces are not coupled, so a mode of one that drops below those of another is orthogonal to all earlier answers.
    """
    rng = np.random.default_rng([seed, 2])
    pieces = [_piece(rng, int(rows ** rng.uniform(0.6, 1))) for _ in range(rng.integers(2, 4))]
    pieces += pieces[-1:] * rng.integers(3)
    n = sum(len(piece[2]) for piece in pieces)
    k, T = min(int(rng.choice([1, 2, 3, 6, 10, 20])), n), sp.eye_array(n, format="csr")[rng.permutation(n)]
    T = T @ sp.diags_array(np.exp(2j * np.pi * rng.random(n))) if rng.random() < 0.2 else T
    has_mass = rng.random() < 0.3
    T = T @ sp.diags_array(rng.uniform(0.5, 2, n)) if has_mass else T
    M = sp.csr_array(sp.diags_array((T @ T.conj().T).diagonal().real)) if has_mass else None
    options = {"seed": seed, "precond": str(rng.choice(["auto", "auto", "auto", "amg", "ic", "cholesky"]))}
    free = options["precond"] == "auto" and n < 1000 and rng.random() < 0.2
    spread = max(piece[2][min(k, len(piece[2]) - 1)] - piece[2][0] for piece in pieces) or 1.0
    offsets, speeds = rng.random((2, len(pieces))) * [[spread], [spread * 10 ** rng.uniform(-4, 0)]]
    for step in range(steps):
        offsets = rng.permutation(offsets) if rng.random() < 0.15 else offsets + speeds * rng.choice([0, 1, 1, 1])
        factors = 1 + 0.02 * step * np.arange(len(pieces))
        A, values = union(
            *(
                (factor * B + (offset - factor * own[0]) * sp.eye_array(len(own)), factor * (own - own[0]) + offset)
                for (_, B, own, _), factor, offset in zip(pieces, factors, offsets)
            )
        )
        blur, A = 2 * max(piece[3] for piece in pieces) + 20 * EPS * abs(A).max(), T @ A @ T.conj().T
        label = (
            f"step {step} n={n} k={k} {[piece[0] for piece in pieces]} {A.dtype} mass={has_mass} free={free} {options}"
        )
        yield Case(label, sp.csr_array((A + A.conj().T) / 2), M, values[:k], blur, free, dict(options), values)


def first_fault_along(cases, through_x0=False, **options):
    """Solve a sequence by a sweep, or with each result as the next x0."""
    import qneig

    sweep = result = None
    for case in cases:
        A, k = sla.aslinearoperator(case.A) if case.matrix_free else case.A, len(case.expected)
        sweep = sweep or qneig.Sweep(k, **case.options, **options)
        if through_x0:
            result = qneig.newton_grassmann(A, k, M=case.M, x0=result, **case.options, **options)
        else:
            result = sweep.solve(A, case.M)
        if problem := fault(case.A, case.M, result.eigenvalues, result.eigenvectors, case.expected, case.blur):
            return f"{case.label}: {problem}"
    return None


def heisenberg(sites, second):
    """The ring of spins ½ at Sz = 0, with this coupling between next-nearest neighbours."""
    states = np.array([state for state in range(1 << sites) if state.bit_count() == sites // 2])
    index, H = np.zeros(1 << sites, int), 0
    index[states] = np.arange(len(states))
    for distance, coupling in ((1, 1.0), (2, second)):
        for site in range(sites):
            pair = 1 << site | 1 << (site + distance) % sites
            opposed = (states & pair != 0) & (states & pair != pair)
            places = np.flatnonzero(opposed), index[states[opposed] ^ pair]
            flips = sp.csr_array((np.full(opposed.sum(), 0.5), places), shape=(len(states),) * 2)
            H = H + coupling * (flips + sp.diags_array(0.25 - 0.5 * opposed))
    return sp.csr_array(H)
