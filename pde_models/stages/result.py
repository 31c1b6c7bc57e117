"""What a solve in time returns, and what any solve takes as its start."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from pde_models.assembly import nodal
from pde_models.forms.parts import unrestricted
from pde_models.forms.spaces import each, is_on_points
from pde_models.problem import ControlProblem
from pde_models.result import ControlResult, FullIterate, Iterate, multipliers_of, tail_of
from pde_models.stages.trajectory import Trajectory, later
from pde_models.transient import TransientControlProblem
from pmm_petsc.backend.reductions import anywhere


@dataclass(kw_only=True)
class TransientControlResult(ControlResult):
    """Each field of its `iterate` is a sequence in time, and so is each of its `constraint_multipliers`."""

    @property
    def states(self) -> Trajectory:
        """The initial state, and that at the end of each step."""
        return self.iterate.state

    @property
    def controls(self) -> Trajectory:
        """One for each step: a Function, or a tuple of them if the problem has a list of controls."""
        return self.iterate.control

    @property
    def adjoints(self) -> Trajectory:
        """For each step, the multiplier p of its part of the Lagrangian: its length times J - F(p)."""
        return self.iterate.adjoint

    def shifted(self, steps: int = 1) -> Iterate:
        """A start for the same problem so many steps later, as in model-predictive control."""
        if not isinstance(steps, int | np.integer) or steps < 0:
            raise ValueError(f"steps must be a whole number, 0 or more, not {steps!r}")
        multipliers = [
            m.shifted(steps) if isinstance(m, Trajectory) else m[later(len(m), steps)]
            for m in multipliers_of(self)
        ]
        return FullIterate.of(
            (trajectory.shifted(steps) for trajectory in self.iterate), multipliers, tail_of(self)
        )


def checked_start(problem: ControlProblem, start: Any) -> list[Trajectory]:
    """Its two to four fields. In time the first state, which the problem sets, may be left out."""
    given, fields = start.iterate if isinstance(start, ControlResult) else start, []
    if not isinstance(given, Sequence) or not 2 <= len(given) <= len(Iterate._fields):
        raise ValueError(
            "start must be a result, or Functions (state, control[, adjoint[, state_multiplier]])"
        )
    for name, items in zip(Iterate._fields, given, strict=False):
        like, times = problem.u if name == "control" else problem.y, np.zeros(1)
        if isinstance(problem, TransientControlProblem):
            times, steps = problem.times, problem.steps
            if not isinstance(items, Sequence) or len(items) not in (steps, steps + (name == "state")):
                raise ValueError(
                    f"the {name} of start must be a sequence, with an item for each of {steps} steps"
                )
        else:
            items = [items]
        given_like = items.like if isinstance(items, Trajectory) else items[0]
        orders = _orders(name, given_like, like)
        if not isinstance(items, Trajectory):
            for item in items:
                _check_item(name, item, given_like)
            items = Trajectory.of(items, like, times[-len(items) :], name)
        arrays = [array[:, order] for array, order in zip(items.arrays, orders, strict=True)]
        items = Trajectory(like, arrays, items.times, name)
        for array in items.arrays:
            nodal.require_finite(f"the {name} of start", array, None, problem.comm)
        fields.append(items)
    return fields


def _orders(name: str, given: Any, like: Any) -> list[np.ndarray | slice]:
    """Where each Function of `like` finds its values. A checkpoint makes its own mesh of the same points."""
    found = [_at_same_points(*pair) for pair in zip(each(given), each(like), strict=False)]
    if len(found) == len(each(given)):
        given = [
            f if order is None else own for f, own, order in zip(each(given), each(like), found, strict=False)
        ]
    _check_item(name, given, like)
    return [slice(None) if order is None else order for order in found]


def _at_same_points(given: Any, like: fd.Function) -> np.ndarray | None:
    if not (isinstance(given, fd.Function) and given.ufl_shape == like.ufl_shape):
        return None
    if not (is_on_points(given.function_space()) and is_on_points(like.function_space())):
        return None
    theirs, ours = (np.atleast_2d(f.function_space().mesh().coordinates.dat.data_ro.T) for f in (given, like))
    taken, placed = np.lexsort(theirs), np.lexsort(ours)
    if anywhere(like.comm, not np.array_equal(theirs[:, taken], ours[:, placed])):
        return None
    width = like.function_space().value_size
    return (width * taken[np.argsort(placed), None] + np.arange(width)).ravel()


def _check_item(name: str, given: Any, like: Any) -> None:
    spaces = [unrestricted(f.function_space()) if isinstance(f, fd.Function) else None for f in each(given)]
    if spaces != [unrestricted(f.function_space()) for f in each(like)]:
        kind = "a Function for each control," if isinstance(like, tuple) else "a Function"
        raise ValueError(f"the {name} of start must be {kind} in the problem's space for it")
