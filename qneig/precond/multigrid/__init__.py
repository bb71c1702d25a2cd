"""Algebraic multigrid by smoothed aggregation. `kind.py` offers it as a P0, and `levels.py` builds it."""
