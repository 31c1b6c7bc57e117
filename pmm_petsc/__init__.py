"""An active-set solver for convex quadratic problems with piecewise-linear terms, on PETSc."""

from pmm_petsc.parallel import to_numpy
from pmm_petsc.problem import Problem
from pmm_petsc.result import Result, Start, Status
from pmm_petsc.solver import Solver, solve
from pmm_petsc.terms import Absolute, Maximum

__all__ = ["Absolute", "Maximum", "Problem", "Result", "Solver", "Start", "Status", "solve", "to_numpy"]
