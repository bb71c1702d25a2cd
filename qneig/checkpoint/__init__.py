"""Checkpoints. `checkpointer.py` saves and resumes a solve, and `schema.py` names all that a file stores."""
