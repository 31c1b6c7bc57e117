"""From the algebraic answer to the user's: Functions, and what each scenario has come to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pde_models.methods.agreement import assembled
from pde_models.methods.model import Model
from pde_models.methods.multipliers import constraint_multipliers, over_scenarios
from pde_models.result import ControlResult, FullIterate
from pde_models.stages.result import TransientControlResult
from pde_models.stages.system import Groups, PrimalDual
from pde_models.stages.trajectory import Trajectory
from pmm_petsc import Result


def in_functions(model: Model, algebraic: Result) -> tuple[ControlResult, PrimalDual]:
    model.remove_free_modes(algebraic)
    point, stages, in_time = model.point(algebraic, cleaned=True), model.stages, model.problem.in_time
    every = [over_scenarios(stages, multiplier) for multiplier in model.rows.in_functions(point.rows)]
    fields = model.fields.trajectories(_with_repeats(model, point))
    for field in fields.state, fields.adjoint, fields.state_multiplier:
        field.arrays = stages.members.first(field.arrays)
    iterate = FullIterate.of(fields if in_time else (field[0] for field in fields), every, point.tail)
    result = (TransientControlResult if in_time else ControlResult)(
        **vars(algebraic),
        iterate=iterate,
        local=not model.is_linear_quadratic,
        constraint_multipliers=constraint_multipliers(model, every, point.x, algebraic.z.array_r),
        row_multipliers=point.rows.copy(),
    )
    if model.problem.scenarios is not None:
        result.scenario_weights, result.scenario_states = model.weights(point), ScenarioStates(model, point.x)
    return result, point


def _with_repeats(model: Model, point: PrimalDual) -> PrimalDual:
    """A member that repeats the first scenario takes a share of its bounds' multipliers. Add them up."""
    stages, adjoint, z = model.stages, point.adjoint, point.z
    if stages.members.are_several:
        adjoint, z = adjoint.copy(), z.copy()
        for each in map(model.fields.by_scenario, (adjoint, z)):
            each[0] = stages.members.total(each[stages.numbers == 0].sum(axis=0))
    return point._replace(adjoint=adjoint, z=z)


class ScenarioStates(Sequence[Any]):
    """A Function for each scenario, or in time a sequence. Indexing is collective over an ensemble."""

    def __init__(self, model: Model, x: np.ndarray) -> None:
        stages, self._problem = model.stages, model.problem
        self._across, self._count, self._times = stages.members.across, stages.count, stages.times
        self._states = [model.fields.states_of(x, scenario) for scenario in range(stages.numbers.size)]

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[number] for number in chosen]
        place, member = divmod(chosen, self._across.size)
        values = self._across.bcast(self._states[place], root=member)
        states = Trajectory(self._problem.y, [values], self._times, "state")
        return states if self._problem.in_time else states[0]

    def __repr__(self) -> str:
        return f"<the states of {len(self)} scenarios>"


def kinked_costs(model: Model, x: np.ndarray) -> np.ndarray:
    """What the terms of J that have kinks add to the cost of each scenario."""
    stages, costs = model.stages, np.zeros(len(model.stages))
    for term in (term for term in model.stage.rows.terms if not term.is_norm):
        pieces = [
            [term.unscaled(value) * term.present_scale() for _, value in assembled(model, form, x)]
            for form in term.given
        ]
        costs += (np.abs(pieces[0]) if len(pieces) == 1 else np.max(pieces, axis=0)).sum(axis=1)
    found = stages.of_all(model.comm.allreduce(costs).reshape(-1, stages.steps) @ stages.lengths)
    if (norms := model.discretisation.expansion.norms) is not None:  # of the controls, so one for all
        labels = model.fields.group_labels(np.zeros(x.size, bool))
        found += model.world.allreduce(Groups(labels, norms[labels]).norms(x).sum())
    return found


def fill_unknowns(model: Model, result: ControlResult) -> None:
    """With the first scenario, where the last check has left the last."""
    state = result.iterate.state
    model.problem.y.assign(state[-1] if model.problem.in_time else state)
