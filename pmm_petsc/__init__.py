"""An active-set solver for convex quadratic problems with piecewise-linear terms, on PETSc."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pmm_petsc.backend.gram import gram
    from pmm_petsc.backend.parallel import to_numpy
    from pmm_petsc.backend.tiles import block_matrix
    from pmm_petsc.problem.convexity import NotConvexError
    from pmm_petsc.problem.problem import Problem
    from pmm_petsc.problem.terms import Absolute, Maximum
    from pmm_petsc.result import Result, Start, Status
    from pmm_petsc.settings import Settings
    from pmm_petsc.solver import Solver, solve

__all__ = ["Absolute", "Maximum", "NotConvexError", "Problem", "Result", "Settings", "Solver", "Start"]
__all__ += ["Status", "block_matrix", "gram", "solve", "to_numpy"]
_MODULES = (
    "result",
    "backend.parallel",
    "backend.gram",
    "backend.tiles",
    "problem.terms",
    "problem.problem",
    "problem.convexity",
    "solver",
)


def __getattr__(name: str) -> Any:
    # Names load on first use, so that importing the package does not start PETSc without its options.
    if name in __all__:
        for module in _MODULES:
            if name in (found := vars(import_module(f"{__name__}.{module}"))):
                return found[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
