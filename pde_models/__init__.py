"""Optimal control problems written in UFL, solved by `pmm_petsc`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pde_models.problem import ControlProblem
    from pde_models.result import ControlConvergenceError, ControlResult, Iterate
    from pde_models.solver import ControlSolver

__all__ = ["ControlConvergenceError", "ControlProblem", "ControlResult", "ControlSolver", "Iterate"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that a script can check its arguments before it waits for Firedrake."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = {"ControlProblem": "problem", "ControlSolver": "solver"}.get(name, "result")
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return __all__
