"""What a solve in time returns, and what it takes as its start."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pde_models.assembly import nodal
from pde_models.result import ControlResult, Iterate, check_item
from pde_models.stepping.trajectory import Trajectory
from pde_models.transient import TransientControlProblem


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
        return Iterate(*(trajectory.shifted(steps) for trajectory in self.iterate))


def checked_start(problem: TransientControlProblem, given: Sequence[Any]) -> Iterate:
    """From two to four sequences. The first state, which the problem sets, may be left out."""
    fields, steps = [], problem.steps
    for number, name in enumerate(Iterate._fields):
        like, times = problem.u if name == "control" else problem.y, problem.times[1:]
        if number >= len(given):
            zeros = np.broadcast_to(0.0, (steps, nodal.values(like).size))
            fields.append(Trajectory(like, [zeros], times, name))
            continue
        items = given[number]
        if not isinstance(items, Sequence) or len(items) not in (steps, steps + (name == "state")):
            raise ValueError(
                f"the {name} of start must be a sequence, with an item for each of {steps} steps"
            )
        for item in [items.like] if isinstance(items, Trajectory) else items:
            check_item(name, item, like)
        if not isinstance(items, Trajectory):
            items = Trajectory.of(items, like, problem.times[-len(items) :], name)
        for array in items.arrays:
            nodal.require_finite(f"the {name} of start", array, None, problem.comm)
        fields.append(items)
    return Iterate(*fields)
