"""The sparse factorisation ``K = L D Lᴴ``. Its stages, in order:

- `nodes.py`: the graph of the matrix, with the unknowns of a mesh node merged into one vertex
- `analysis.py`: an order that keeps L sparse, by `minimum_degree.py` or by `dissection.py` and `separator.py`
- `symbolic.py`: the elimination tree, L cut into dense panels, and the panels shared among threads
- `numeric.py`: the entries of L and D, by products of dense panels
- `solve.py`: solves with blocks of vectors, and the inertia

That factor has no pivoting, and is for matrices that are definite or nearly so. All others get that of `pivoted.py`,
whose entries `pivoting.py` and `front.py` compute. On a small matrix, `small.py` stands in for all of these.
"""
