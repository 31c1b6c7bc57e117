"""The multipliers of the constraints, as a result has them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pde_models.methods.model import Model
from pde_models.stages.rows import Multiplier
from pde_models.stages.schedule import Stages
from pde_models.stages.trajectory import Trajectory


def constraint_multipliers(
    model: Model, of_rows: Sequence[Multiplier], x: np.ndarray, z: np.ndarray
) -> list[Any]:
    """One that holds once, or in a steady problem, has a number or a Function in place of a sequence."""
    found = dict(zip(model.stage.rows.numbers, of_rows, strict=False))
    if model.rows.limits:
        system, z = model.system, np.where(np.isfinite(z), z, 0.0)
        least, largest = system.slopes(x)
        sides = (np.minimum(z - least, 0.0), system.lower), (np.maximum(z - largest, 0.0), system.upper)
        for repeated in model.rows.limits:
            own = [repeated.claim(force, bound, side) for side, (force, bound) in enumerate(sides)]
            found[repeated.limit.number] = over_scenarios(model.stages, repeated.multiplier(own[0] + own[1]))

    def last(multiplier: Multiplier) -> Any:
        return multiplier[-1] if isinstance(multiplier, Trajectory) else float(multiplier[-1])

    return [
        found[number] if model.problem.in_time and constraint.when == "each" else last(found[number])
        for number, constraint in enumerate(model.problem.constraints)
    ]


def over_scenarios(stages: Stages, multiplier: Multiplier) -> Multiplier:
    """One for each step: what the objective gains if a bound gives way in all scenarios."""
    if stages.share == 1:
        return multiplier

    def summed(array: np.ndarray) -> np.ndarray:
        each = array.reshape(stages.numbers.size, stages.steps, *array.shape[1:])
        return stages.share * stages.members.total(each.sum(axis=0))

    if isinstance(multiplier, np.ndarray):
        return summed(multiplier)
    arrays = list(map(summed, multiplier.arrays))
    return Trajectory(multiplier.like, arrays, multiplier.times[: stages.steps], multiplier.name)
