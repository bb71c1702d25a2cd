"""Model problems. Each is a SciPy CSR array, and the same arguments always give the same one."""

from qneig.gallery.benchmarks import BENCHMARKS, benchmark
from qneig.gallery.grids import laplacian, laplacian_eigenvalues
from qneig.gallery.structures import cantilever

__all__ = ["BENCHMARKS", "benchmark", "cantilever", "laplacian", "laplacian_eigenvalues"]
