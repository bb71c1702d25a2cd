"""Operators, blocks of vectors, the global sum and the compiled kernels."""
