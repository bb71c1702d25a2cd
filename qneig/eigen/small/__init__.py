"""The start for small problems, in NumPy over LAPACK or SuperLU. It needs no kernel, and so nothing is compiled.

It either reaches the answer by itself, or leaves the whole solve to `qneig.eigen.solver`. Begin with `start.py`.
"""
