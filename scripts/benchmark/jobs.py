"""Eigenproblems as users bring them: unstructured meshes, mass matrices, many pairs, real data.

    python jobs.py FOLDER [NAME ...] [--variant N]

Writes NAME.A.npz, and NAME.M.npz where there is a mass matrix. Another variant has another size and shape. The finite
element jobs need `pip install ngsolve`. Three jobs need public data, in the folder that QNEIG_JOB_DATA names:

    bunny.npz      `points` and triangular `faces` of the Stanford bunny
    groel.npz      `points`, one for each residue of GroEL-GroES
    usroads.npz    `edges` of the road network of the United States
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

DATA = Path(os.environ.get("QNEIG_JOB_DATA", "."))

Pencil = Sequence[Any]  # A, and M or None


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
    "anderson": (anderson, 10, 0.0),
    "graphene": (graphene, 20, 0.05),
    "band": (housing, 30, (2 * np.pi * 4000) ** 2),
    "fine": (lambda v: bracket(v, size=0.0018), 20, 0),
}

# For these the shift is the target, and the nearest eigenvalues are wanted.
INTERIOR = ("anderson", "graphene", "band")
USUAL = [name for name in JOBS if name != "fine"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=USUAL)
    parser.add_argument("--variant", type=int, default=0)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in args.names:
        for letter, matrix in zip("AM", JOBS[name][0](args.variant)):
            if matrix is not None:
                matrix = sp.csr_array((matrix + matrix.T) / 2)
                matrix.sum_duplicates()
                matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
                sp.save_npz(args.folder / f"{name}.{letter}.npz", matrix, compressed=False)


if __name__ == "__main__":
    main()
