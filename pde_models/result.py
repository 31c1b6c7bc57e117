"""What a control solve returns, or raises."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError

from pmm_petsc import Result


class Iterate(NamedTuple):
    """All that a solve needs to go on from a point. `ControlSolver.solve` takes it as `start`."""

    state: fd.Function
    #: A Function, or a tuple of them if the problem has a list of controls.
    control: Any
    adjoint: fd.Function
    #: The multiplier of the state bounds as a density: positive on the upper bound, negative on the lower.
    state_multiplier: fd.Function

    @classmethod
    def zero(cls, y: fd.Function, u: fd.Function | Sequence[fd.Function]) -> "Iterate":
        """New Functions for the state `y` and the control or controls `u`, named after the fields."""

        def new(
            like: fd.Function | Sequence[fd.Function], name: str
        ) -> fd.Function | tuple[fd.Function, ...]:
            if isinstance(like, fd.Function):
                return fd.Function(like.function_space(), name=name)
            return tuple(new(function, f"{name}_{i}") for i, function in enumerate(like))

        return cls(*map(new, (y, u, y, y), cls._fields))


class FullIterate(Iterate):
    """With the multipliers of the constraints and terms, which spare a later solve their search."""

    #: For each, its values at each stage. None stands for zeros.
    multipliers: Sequence[Any] = ()
    #: The weight of each scenario in a CVaR. The fields are those of the first scenario.
    tail = np.empty(0)

    @classmethod
    def of(cls, fields: Iterable[Any], multipliers: Sequence[Any], tail: Any = ()) -> "FullIterate":
        iterate = cls(*fields)
        iterate.multipliers, iterate.tail = multipliers, np.array(tail, dtype=float)
        return iterate


def multipliers_of(start: Any) -> Sequence[Any]:
    """Of anything that a solve takes as its start."""
    return getattr(start.iterate if isinstance(start, ControlResult) else start, "multipliers", ())


def tail_of(start: Any) -> np.ndarray:
    return getattr(start.iterate if isinstance(start, ControlResult) else start, "tail", FullIterate.tail)


@dataclass(kw_only=True)
class ControlResult(Result):
    """A `pmm_petsc.Result` with the answer in Functions too."""

    #: Functions that belong to this result: later solves leave them alone.
    iterate: Iterate
    #: True if the problem is not linear-quadratic, so that an optimum is only known to be local.
    local: bool = False
    #: For each constraint a number, or a Function with its density. Positive on the upper bound.
    constraint_multipliers: list[Any] = field(default_factory=list)
    #: This rank's multipliers of the constraints and terms as the solver has them, for a later start.
    row_multipliers: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    #: With scenarios: the J of each, its factor in the objective, and its state.
    scenario_costs: np.ndarray = field(default_factory=lambda: np.empty(0))
    scenario_weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    scenario_states: Sequence[Any] = ()

    @property
    def adjoint(self) -> fd.Function:
        """The multiplier p of the Lagrangian J - F(p)."""
        return self.iterate.adjoint


class ControlConvergenceError(ConvergenceError):
    """A solve that did not end optimal. `result` holds its status and its best iterate."""

    def __init__(self, result: ControlResult) -> None:
        ending = f"The control solve ended {result.status.name} after {result.counts.pmm} PMM iterations"
        super().__init__(f"{ending}: {result.message}" if result.message else ending)
        self.result = result
