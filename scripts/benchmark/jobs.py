"""Eigenproblems as users bring them: unstructured meshes, mass matrices, many pairs, real data.

    python jobs.py FOLDER [NAME ...] [--variant N]

Writes NAME.A.npz, NAME.M.npz for a mass matrix and NAME.G.npz for a gradient. Another variant has another size and
shape. The finite element jobs need `pip install ngsolve`. Four jobs need public data, in the folder that
QNEIG_JOB_DATA names:

    bunny.npz      `points` and triangular `faces` of the Stanford bunny
    groel.npz      `points`, one for each residue of GroEL-GroES
    usroads.npz    `edges` of the road network of the United States
    github.npz     `edges` of the GitHub developer network of Rozemberczki, Allen and Sarkar
"""

import argparse
import os
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

DATA = Path(os.environ.get("QNEIG_JOB_DATA", "."))

Pencil = Sequence[Any]  # A, M or None, and perhaps the constraints


def assembled(space: Any, stiffness: Any, mass: Any) -> Pencil:
    """Both matrices on the free unknowns, in the order in which NGSolve numbers them."""
    from ngsolve import BilinearForm

    free = np.flatnonzero(list(space.FreeDofs()))
    forms = [BilinearForm(form).Assemble() for form in (stiffness, mass)]
    return [sp.csr_array(tuple(np.array(part) for part in form.mat.CSR()))[free][:, free] for form in forms]


def meshed(shape: Any, size: float) -> Any:
    from netgen.occ import OCCGeometry
    from ngsolve import Mesh

    return Mesh(OCCGeometry(shape).GenerateMesh(maxh=size, curvaturesafety=1.2))


def solid(
    mesh: Any, order: int, young: float, poisson: float, density: float, by_node: bool, fixed: str = ""
) -> Pencil:
    """With `by_node` the unknowns run x y z x y z, as in most codes. Otherwise all x come first, as in NGSolve."""
    from ngsolve import H1, Grad, InnerProduct, Sym, Trace, dx

    space = H1(mesh, order=order, nodalp2=order == 2, dirichlet=fixed) ** 3
    u, v = space.TnT()
    mu, lam = young / (2 + 2 * poisson), young * poisson / ((1 + poisson) * (1 - 2 * poisson))
    energy = 2 * mu * InnerProduct(Sym(Grad(u)), Sym(Grad(v))) + lam * Trace(Grad(u)) * Trace(Grad(v))
    K, M = assembled(space, energy * dx, density * InnerProduct(u, v) * dx)
    rows = np.arange(K.shape[0]).reshape(3, -1).T.ravel()
    return (K[rows][:, rows], M[rows][:, rows]) if by_node else (K, M)


def bracket(v: int, size: float = 0.0038) -> Pencil:
    """A steel bracket with a rib and holes, bolted down: ten-node tetrahedra."""
    from netgen.occ import Box, Cylinder, X, Z

    tall = 0.10 + 0.02 * v
    shape = Box((0, 0, 0), (0.12, 0.08, 0.015)) + Box((0, 0, 0), (0.015, 0.08, tall))
    shape += Box((0, 0.034, 0), (0.06, 0.046, 0.06))
    shape -= Cylinder((-1, 0.04, tall - 0.02), X, 0.01, 2)
    for y in (0.017, 0.063):
        hole = Cylinder((0.095, y, -1), Z, 0.007, 2)
        hole.faces.name = "bolt"
        shape -= hole
    return solid(meshed(shape, size), 2, 2.1e11, 0.3, 7850, True, "bolt")


def wheel(v: int) -> Pencil:
    """A free wheel with holes, in millimetres: six rigid modes, then near doubles. Linear tetrahedra."""
    from netgen.occ import Cylinder, Z

    shape = Cylinder((0, 0, 0), Z, 100, 40 + 8 * v) - Cylinder((0, 0, -1), Z, 20, 200)
    for angle in np.arange(5 + v) * 2 * np.pi / (5 + v):
        shape -= Cylinder((60 * np.cos(angle), 60 * np.sin(angle), -1), Z, 15, 200)
    return solid(meshed(shape, 3.1), 1, 7e4, 0.33, 2.7e-9, False)


def housing(v: int) -> Pencil:
    """A thin-walled box, clamped at its rim: ten-node tetrahedra, one through the wall."""
    from netgen.occ import Box, Z

    shape = Box((0, 0, 0), (0.3 + 0.03 * v, 0.2, 0.12)) - Box((0.002, 0.002, -1), (0.298 + 0.03 * v, 0.198, 0.118))
    shape.faces.Min(Z).name = "rim"
    return solid(meshed(shape, 0.008), 2, 7e10, 0.33, 2700, True, "rim")


def room(v: int) -> Pencil:
    """The acoustic modes of an L-shaped room with a pillar: quadratic elements, hard walls."""
    from netgen.occ import Box, Cylinder, Z
    from ngsolve import H1, dx, grad

    shape = Box((0, 0, 0), (7 + v, 5, 2.8)) - Box((4, 3, -1), (9, 6, 4)) - Cylinder((2, 2, -1), Z, 0.3, 5)
    space = H1(meshed(shape, 0.2), order=2, nodalp2=True)
    u, w = space.TnT()
    return assembled(space, grad(u) * grad(w) * dx, u * w / 343**2 * dx)


def cavity(v: int, size: float = 0.024) -> Pencil:
    """A conducting cylinder with a post, on edge elements. The third matrix is the discrete gradient."""
    from netgen.occ import Cylinder, Z
    from ngsolve import HCurl, curl, dx

    shape = Cylinder((0, 0, 0), Z, 0.5, 0.6 + 0.1 * v) - Cylinder((0.1, 0, -1), Z, 0.08, 1.35)
    space = HCurl(meshed(shape, size), order=0, dirichlet=".*")
    u, w = space.TnT()
    gradient, nodal = space.CreateGradient()
    edges, nodes = (np.flatnonzero(list(part.FreeDofs())) for part in (space, nodal))
    G = sp.csr_array(tuple(np.array(part) for part in gradient.CSR()), shape=(gradient.height, gradient.width))
    return *assembled(space, curl(u) * curl(w) * dx, u * w * dx), G[edges][:, nodes]


def cotangent(points: np.ndarray, faces: np.ndarray) -> Pencil:
    """The Laplace-Beltrami pair of a triangle mesh."""
    used, faces = np.unique(faces, return_inverse=True)
    points, faces, n = points[used], faces.reshape(-1, 3), len(used)
    edges = points[np.roll(faces, 1, 1)] - points[np.roll(faces, -1, 1)]
    area = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)[:, None, None] / 2
    places = np.repeat(faces, 3, 1).ravel(), np.tile(faces, 3).ravel()
    local = np.einsum("fid,fjd->fij", edges, edges) / (4 * area), area * (1 + np.eye(3)) / 12
    return [sp.csr_array((entries.ravel(), places), shape=(n, n)) for entries in local]


def surface(v: int) -> Pencil:
    """The shape spectrum of a scanned surface, scaled to unit area."""
    scan = np.load(DATA / "bunny.npz")
    K, M = cotangent(scan["points"] * [1, 1 + 0.3 * v, 1.0], scan["faces"])
    return K, M / M.sum()


def protein(v: int) -> Pencil:
    """The Hessian of an elastic network on the residues of GroEL-GroES: six rigid modes, sevenfold symmetry."""
    points = np.load(DATA / "groel.npz")["points"].astype(float)
    pairs = cKDTree(points).query_pairs(15.0 - 2 * v, output_type="ndarray")
    bonds = points[pairs[:, 0]] - points[pairs[:, 1]]
    bonds /= np.linalg.norm(bonds, axis=1, keepdims=True)
    places = np.repeat(np.arange(len(pairs)), 6), (3 * pairs[:, :, None] + np.arange(3)).ravel()
    stretch = sp.csr_array((np.hstack([bonds, -bonds]).ravel(), places))
    return stretch.T @ stretch, None


def network(name: str, v: int) -> sp.csr_array:
    """The largest component of a real graph. A variant loses a few of its edges."""
    edges = np.load(DATA / f"{name}.npz")["edges"]
    edges = edges[np.random.default_rng(v).random(len(edges)) >= 0.03 * v]
    W = sp.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(edges.max() + 1,) * 2)
    labels = connected_components(W, directed=False)[1]
    kept = np.flatnonzero(labels == np.bincount(labels).argmax())
    return (W + W.T).sign()[kept][:, kept]


def spins(v: int) -> Pencil:
    return heisenberg(np.zeros(22), 0.2 + 0.15 * v), None


def midspectrum(v: int) -> Pencil:
    return heisenberg(np.random.default_rng(v).uniform(-2, 2, 18), 0), None


def heisenberg(fields: np.ndarray, second: float) -> sp.csr_array:
    """A ring of spins at Sz = 0, with a field at each site and next-nearest couplings."""
    length = len(fields)
    states = np.flatnonzero(np.bitwise_count(np.arange(1 << length)) == length // 2)
    index = np.zeros(1 << length, np.int32)
    index[states] = np.arange(len(states))
    H, diagonal = 0, sum(field * ((states >> site & 1) - 0.5) for site, field in enumerate(fields))
    for distance, coupling in [(1, 1.0), (2, second)][: 2 if second else 1]:
        rows, columns = [], []
        for site in range(length):
            pair = (1 << site) | (1 << (site + distance) % length)
            opposed = np.bitwise_count(states & pair) == 1
            diagonal += coupling * (0.25 - 0.5 * opposed)
            rows.append(np.flatnonzero(opposed).astype(np.int32))
            columns.append(index[states[opposed] ^ pair])
        places = np.concatenate(rows), np.concatenate(columns)
        H = H + sp.csr_array((np.full(len(places[0]), coupling / 2), places), shape=(len(states),) * 2)
    return H + sp.diags_array(diagonal)


def hubbard(v: int) -> Pencil:
    """The Hubbard ring of 11 sites with 5 + 5 electrons and a flux through it: complex."""
    sites, flux, repulsion = 11, 0.7 + v, 4.0 + 2 * v
    states = [sum(1 << site for site in chosen) for chosen in combinations(range(sites), 5)]
    index, hop = {state: i for i, state in enumerate(states)}, sp.lil_array((len(states),) * 2, dtype=complex)
    for state in states:
        for site in range(sites):
            here, there = 1 << site, 1 << (site + 1) % sites
            if state & here and not state & there:
                hop[index[state ^ here ^ there], index[state]] = -np.exp(1j * flux / sites)
    hop = sp.csr_array(hop + hop.conj().T)
    doubles = np.bitwise_count(np.bitwise_and.outer(states, states)).ravel()
    return sp.kronsum(hop, hop) + sp.diags_array(repulsion * doubles), None


def dot(v: int) -> Pencil:
    """A disordered quantum dot in a magnetic field, on a square lattice: complex."""
    side, field = 300 + 30 * v, 2e-3
    x, y = np.indices((side, side)).reshape(2, -1) - side / 2
    step = sp.diags_array(np.ones(side - 1), offsets=1)
    hop = sp.diags_array(np.exp(-0.5j * field * y)) @ sp.kron(step, sp.eye_array(side))
    hop += sp.diags_array(np.exp(0.5j * field * x)) @ sp.kron(sp.eye_array(side), step)
    potential = 4 + 2e-6 * (x**2 + y**2) + 0.05 * np.random.default_rng(v).standard_normal(side**2)
    return sp.diags_array(potential) - hop - hop.conj().T, None


def molecule(v: int) -> Pencil:
    """A real-space Kohn-Sham Hamiltonian: eighth-order differences, and a well at each of 24 atoms."""
    side, spacing, rng = 48 + 3 * v, 0.4, np.random.default_rng(v)
    weights = [-1 / 560, 8 / 315, -1 / 5, 8 / 5, -205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560]
    kinetic = sp.diags_array(weights, offsets=range(-4, 5), shape=(side, side)) * (-0.5 / spacing**2)
    grid = (np.indices((side,) * 3).reshape(3, -1).T - side / 2) * spacing
    potential = sum(
        -2.5 * np.exp(-np.square(grid - atom).sum(axis=1) / 2.5) for atom in rng.uniform(-5.5, 5.5, (24, 3))
    )
    return sp.kronsum(sp.kronsum(kinetic, kinetic), kinetic) + sp.diags_array(potential), None


def normalised(W: Any) -> Any:
    root = sp.diags_array(W.sum(axis=1) ** -0.5)
    return sp.eye_array(W.shape[0]) - root @ W @ root


def embedding(v: int) -> Pencil:
    """The normalised Laplacian of a 15-neighbour graph on overlapping clusters in 8 dimensions, as UMAP makes."""
    rng, n = np.random.default_rng(v), 100_000 + 15_000 * v
    points = 1.9 * rng.standard_normal((12, 8))[rng.integers(12, size=n)] + rng.standard_normal((n, 8))
    distances, neighbours = (found[:, 1:] for found in cKDTree(points).query(points, 16, eps=0.5))
    weights = np.exp(-(distances - distances[:, :1]) / (distances - distances[:, :1]).mean(axis=1, keepdims=True))
    W = sp.csr_array((weights.ravel(), (np.repeat(np.arange(n), 15), neighbours.ravel())), shape=(n, n))
    return normalised(W + W.T - W * W.T), None


def social(v: int) -> Pencil:
    """The normalised Laplacian of a network of mutual followers."""
    return normalised(network("github", v)), None


def roads(v: int) -> Pencil:
    """The Laplacian of the United States' main roads."""
    W = network("usroads", v)
    return sp.diags_array(W.sum(axis=1)) - W, None


def anderson(v: int) -> Pencil:
    """The Anderson model of localisation on a periodic cube, at its critical disorder."""
    side = 40 + 3 * v
    ring = sp.eye_array(side, k=1) + sp.eye_array(side, k=1 - side)
    hop = sp.kronsum(sp.kronsum(ring, ring), ring)
    return hop + hop.T + sp.diags_array(np.random.default_rng(v).uniform(-8.25, 8.25, side**3)), None


def graphene(v: int) -> Pencil:
    """A sheet of graphene with weak disorder."""
    m, n = 380 + 30 * v, 330
    hop = (
        sp.eye_array(m * n)
        + sp.kron(sp.eye_array(m, k=1), sp.eye_array(n))
        + sp.kron(sp.eye_array(m), sp.eye_array(n, k=1))
    )
    return sp.block_array([[None, hop], [hop.T, None]]) + sp.diags_array(
        np.random.default_rng(v).uniform(-0.1, 0.1, 2 * m * n)
    ), None


# The job, how many pairs its users ask for, and the shift that an expert would give a peer.
JOBS = {
    "bracket": (bracket, 20, 0),
    "wheel": (wheel, 26, -1e7),
    "housing": (housing, 50, 0),
    "room": (room, 100, -1e4),
    "surface": (surface, 200, -1e-1),
    "protein": (protein, 26, -1e-3),
    "roads": (roads, 8, -1e-6),
    "spins": (spins, 1, 0),
    "hubbard": (hubbard, 4, 0),
    "dot": (dot, 20, 0),
    "molecule": (molecule, 48, 0),
    "embedding": (embedding, 16, -1e-4),
    "social": (social, 32, -1e-4),
    "anderson": (anderson, 10, 0.0),
    "graphene": (graphene, 20, 0.05),
    "band": (housing, 30, (2 * np.pi * 4000) ** 2),
    "cavity": (cavity, 10, 5.0),
    "fermi": (molecule, 20, 0.3),
    "midspectrum": (midspectrum, 50, 0.0),
    "resonator": (lambda v: cavity(v, size=0.0135), 10, 5.0),
    "fine": (lambda v: bracket(v, size=0.0018), 20, 0),
}

# For these the shift is the target, and the nearest eigenvalues are wanted.
INTERIOR = ("anderson", "graphene", "band", "fermi", "midspectrum")

# For these a factor is too dear, and the peers work with products alone.
PLAIN = ("spins", "hubbard", "molecule", "embedding", "social")

USUAL = [name for name in JOBS if name not in ("fermi", "resonator", "fine")]


def write(folder: Path, name: str, matrices: Pencil) -> None:
    for letter, matrix in zip("AMG", matrices):
        if matrix is not None:
            matrix = sp.csr_array(matrix if letter == "G" else (matrix + matrix.conj().T) / 2)
            matrix.sum_duplicates()
            matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
            sp.save_npz(folder / f"{name}.{letter}.npz", matrix, compressed=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=USUAL)
    parser.add_argument("--variant", type=int, default=0)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in args.names:
        write(args.folder, name, JOBS[name][0](args.variant))


if __name__ == "__main__":
    main()
