"""An active-set solver for convex quadratic problems with piecewise-linear terms, on PETSc."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pmm_petsc.parallel import to_numpy
    from pmm_petsc.problem import Problem
    from pmm_petsc.result import Result, Start, Status
    from pmm_petsc.solver import Solver, solve
    from pmm_petsc.terms import Absolute, Maximum

__all__ = ["Absolute", "Maximum", "Problem", "Result", "Solver", "Start", "Status", "solve", "to_numpy"]


def __getattr__(name: str) -> Any:
    # Names load on first use, so that importing the package does not start PETSc without its options.
    if name in __all__:
        for module in ("result", "parallel", "terms", "problem", "solver"):
            if name in (found := vars(import_module(f"{__name__}.{module}"))):
                return found[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
