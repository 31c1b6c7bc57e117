"""Constraints on a state or a control itself, in a region or at the last step. They are plain bounds."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl

from pde_models.assembly import nodal
from pde_models.assembly.bounds import bounds
from pde_models.assembly.fields import StageFields, scattered
from pde_models.assembly.row_groups import Context
from pde_models.forms.constraint import Constraint, with_shape
from pde_models.forms.parts import entries_of, operators_in, unrestricted
from pde_models.forms.spaces import parts_of
from pde_models.problem import ControlProblem
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere


class Limit:
    """Of one stage. `kept` marks the unknowns of `space` that it bounds, and `entries` has them in x."""

    def __init__(
        self,
        number: int,
        constraint: Constraint,
        part: int,
        V: fd.functionspaceimpl.WithGeometry,
        components: list[int],
    ) -> None:
        """`part` counts the parts of the state, and then the controls."""
        self.number, self.name, self.constraint = number, f"constraints[{number}]", constraint
        self._part, self._components, self._block_size = part, components, V.block_size
        scalar = fd.FunctionSpace(V.mesh(), (V.ufl_element().sub_elements or [V.ufl_element()])[0])
        self.space, self.measure = with_shape(scalar, constraint.e.ufl_shape), constraint.measure or ufl.dx
        self.watched = [constraint.lower, constraint.upper]

    @classmethod
    def find(cls, number: int, constraint: Constraint, problem: ControlProblem) -> Limit | None:
        """None if it needs rows. So does one that holds everywhere and always, at its own nodes."""
        is_partial = constraint.when == "last" or (
            constraint.measure is not None and constraint.when == "each"
        )
        if constraint.is_integral or constraint.space or not is_partial or operators_in(constraint.e):
            return None
        given = entries_of(constraint.e)
        pairs = zip(problem.controls, problem.roles, strict=True)
        functions, part = [problem.y, *(c.function for c, role in pairs if not role.lag)], 0
        for function in functions:
            own = iter(entries_of(function))
            for V in parts_of(unrestricted(function.function_space())):
                components = {entry: i for i, entry in zip(range(V.value_size), own, strict=False)}
                if nodal.is_nodal(V) and all(entry in components for entry in given):
                    return cls(number, constraint, part, V, [components[entry] for entry in given])
                part += 1
        return None

    def place(self, fields: StageFields) -> None:
        """Controls outside their own measure are zero, and stay out."""
        states, controls = fields.components
        if (control := self._part - len(states.sizes)) < 0:
            places = np.arange(states.size)[states.parts[self._part]]
        else:
            inside = fields.states.stop + np.arange(controls.size)[controls.parts[control]]
            places = scattered(inside + 1, fields.kept[control]).astype(int) - 1
        places = places.reshape(-1, self._block_size)[:, self._components].ravel()
        weights = nodal.control_weights(self.space, self.measure, f"the measure of {self.name}")[0]
        self.kept = (weights > 0) & (places >= 0)
        if not anywhere(self.space.comm, self.kept.any()):
            raise ValueError(f"the measure of {self.name} lies wholly outside that of its control")
        self.entries, self.weights = places[self.kept], weights[self.kept]

    def update(self, context: Context) -> None:
        if context.changes.mesh_moved:
            self.place(context.fields)
        if context.changes.affect(*self.watched):
            sides = self.constraint.lower, self.constraint.upper
            self._given = bounds(f"the bounds of {self.name}", sides, self.space, self.kept, self.measure)
        # As with state bounds, one that the Dirichlet data meet is redundant.
        data = context.x[self.entries]
        miss = abs(data - np.clip(data, *self._given))
        met = np.isin(self.entries, context.fields.fixed) & (
            miss <= NEGLIGIBLE * nodal.largest(data, self.space.comm)
        )
        self.bounds = np.where(met, -np.inf, self._given[0]), np.where(met, np.inf, self._given[1])
