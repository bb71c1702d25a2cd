"""The sparse factorisation ``K = L D Lᴴ``. Its stages, in order:

- `nodes.py`: the graph of the matrix, with the unknowns of a mesh node merged into one vertex
- `analysis.py`: an order that keeps L sparse, by `minimum_degree.py` or by `dissection.py` and `separator.py`
- `tree.py`: the elimination tree of an order, and the size of each column of L
- `symbolic.py`: L cut into dense panels, and `schedule.py`: the panels shared among threads
- `numeric.py`: the entries of L and D, by products of dense panels
- `solve.py`: solves with blocks of vectors, and the inertia

That factor has no pivoting, and is for matrices that are definite or nearly so. For all others, `scaling.py` prepares
the matrix, `pivoting.py` and `front.py` compute the entries, and `pivoted.py` has the solves and the inertia.

`superlu.py` stands in for all of these on a small matrix, and `lapack.py` on a dense one.
"""
