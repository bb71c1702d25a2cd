"""Model problems. Each matrix is a SciPy CSR array, and the same arguments always give the same one."""

from qneig.gallery.benchmarks import BENCHMARKS, benchmark
from qneig.gallery.grids import laplacian, laplacian_eigenvalues
from qneig.gallery.nonlinear import bratu, darcy_bratu, phi2
from qneig.gallery.structures import cantilever

__all__ = [
    "BENCHMARKS",
    "benchmark",
    "bratu",
    "cantilever",
    "darcy_bratu",
    "laplacian",
    "laplacian_eigenvalues",
    "phi2",
]
