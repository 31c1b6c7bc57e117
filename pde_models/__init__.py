"""Optimal control problems written in UFL, solved by `pmm_petsc`."""

from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pde_models.forms.constraint import Constraint
    from pde_models.problem import ControlProblem
    from pde_models.result import ControlConvergenceError, ControlResult, Iterate
    from pde_models.scenarios import Scenarios
    from pde_models.solver import ControlSolver
    from pde_models.stages.result import TransientControlResult
    from pde_models.transient import TransientControlProblem

__all__ = [
    "Constraint",
    "ControlConvergenceError",
    "ControlProblem",
    "ControlResult",
    "ControlSolver",
    "Iterate",
    "Scenarios",
    "TransientControlProblem",
    "TransientControlResult",
]
_MODULES = {
    "Constraint": "forms.constraint",
    "ControlProblem": "problem",
    "ControlSolver": "solver",
    "Scenarios": "scenarios",
    "TransientControlProblem": "transient",
    "TransientControlResult": "stages.result",
}


# Assembly and mesh transfers lean on parts of Firedrake that change from one release to the next.
_FIREDRAKE_RELEASES = ("2026.10",)


def _check_firedrake() -> None:
    """Refuse another release by name, before one of its modules is missed."""
    for found in metadata.distributions(name="firedrake"):
        if ".".join(found.version.split(".")[:2]) in _FIREDRAKE_RELEASES:
            return
        raise ImportError(
            f"pde_models supports Firedrake {', '.join(_FIREDRAKE_RELEASES)}, but {found.version} is "
            "installed. Deactivate it, and run/env builds one that fits."
        )


_check_firedrake()


def __getattr__(name: str) -> Any:
    """Import on first use, so that a script can check its arguments before it waits for Firedrake."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'result')}"), name)


def __dir__() -> list[str]:
    return __all__
