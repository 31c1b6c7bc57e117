"""PETSc and MPI on local arrays. Nothing here knows of optimisation."""
