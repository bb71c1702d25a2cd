"""The eigensolver. Begin with `solver.py`, which has the outer loop. Nothing here opens a file."""
