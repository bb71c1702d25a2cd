"""The solver's back end on MPI and PETSc. Importing any module here starts both."""
