"""Files: matrices, results and checkpoints, and the SuiteSparse collection."""
