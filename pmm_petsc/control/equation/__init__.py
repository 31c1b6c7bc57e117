"""Solvers of the state operator and of the Hessian's blocks, and the gains that set the units."""
