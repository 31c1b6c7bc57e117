"""The constraints and the piecewise-linear terms of all steps."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from pde_models.assembly.linear_rows import Affine, Bounded, LinearRows
from pde_models.assembly.row_groups import BoundedIntegral, BoundedPoints, Term
from pde_models.assembly.rows import Rows, RowSet
from pde_models.forms.derivatives import Derivatives
from pde_models.forms.parts import data_in
from pde_models.stepping.fields import TransientFields
from pde_models.stepping.matrices import UNKNOWNS, SteppedMatrix, Store
from pde_models.stepping.trajectory import Trajectory
from pde_models.transient import TransientControlProblem
from pmm_petsc.backend.matrix import times


class RepeatedGroup:
    """The rows of one constraint or term, at each step that has a weight. They are multiplied by it."""

    def __init__(
        self,
        group: BoundedIntegral | BoundedPoints | Term,
        weights: np.ndarray,
        problem: TransientControlProblem,
        store: Store,
    ) -> None:
        self.group, self._weights, self._problem = group, weights, problem
        self.name, self.given = group.name, group.given
        self.is_affine = isinstance(group, Term) or group.is_affine
        self._steps = np.flatnonzero(weights).tolist()
        self._rows = {step: row for row, step in enumerate(self._steps)}
        self.size = group.size * len(self._steps)
        self._matrices = [SteppedMatrix(store) for _ in group.given]
        shape = len(self._steps), group.size
        self._values = np.zeros((len(self._matrices), *shape))
        self._lower, self._upper, self._violation, self._scale = np.zeros((4, *shape))
        self.linear: list[Affine] = []

    def add_step(self, fields: TransientFields, step: int, x: np.ndarray) -> None:
        """The group has been assembled about this x of the step."""
        if (row := self._rows.get(step)) is None:
            return
        group, weight = self.group, self._weights[step]
        for matrix, values, linear in zip(self._matrices, self._values, group.linear, strict=True):
            matrix.add(fields, step, linear.matrix, (None, UNKNOWNS), weight, row)
            values[row] = weight * linear(x)
        self._scale[row] = weight * group.scale
        if not isinstance(group, Term):
            self._lower[row], self._upper[row] = weight * group.bounded.lower, weight * group.bounded.upper

    def end_pass(self, fields: TransientFields, x: np.ndarray) -> bool:
        new = [matrix.end_pass(fields, [self.group.size] * len(self._steps)) for matrix in self._matrices]
        pairs = zip(self._matrices, self._values, strict=True)
        self.linear = [Affine(matrix.mat, values.ravel() - times(matrix.mat, x)) for matrix, values in pairs]
        self.bounded = Bounded(self.linear[0], self._lower.flatten(), self._upper.flatten())
        return any(new)

    def note_violation(self, step: int) -> None:
        """At the point of the forms."""
        if not (self.is_affine or isinstance(self.group, Term)) and step in self._rows:
            self._violation[self._rows[step]] = self._weights[step] * self.group.violation()

    def violation(self) -> np.ndarray:
        return self._violation.ravel()

    def rows_of(self, assembled: Any, step: int) -> np.ndarray:
        if step not in self._rows:
            return np.empty(0)
        return self.group.unscaled(assembled) * self._scale[self._rows[step]]

    def unweighted(self, on_rows: np.ndarray, step: int) -> np.ndarray | None:
        """A step's part of an array, in the scale of the group. None if the step has no rows."""
        return self._by_row(on_rows)[self._rows[step]] / self._weights[step] if step in self._rows else None

    def of_step(self, multipliers: np.ndarray, step: int) -> np.ndarray:
        """The multipliers in the Lagrangian of a step, which counts with the step's length."""
        if step not in self._rows:
            return np.zeros(self.group.size)
        return self._by_row(multipliers)[self._rows[step]] * self._weights[step] / self._problem.lengths[step]

    def in_function(self, values: np.ndarray) -> np.ndarray | Trajectory:
        """For each step, a number or a Function. Rows that stand for all steps give the same at each."""
        rows, ends = self._by_row(values), self._problem.times[1:]
        items = (self.group.in_function(rows[self._rows.get(step, -1)]) for step in range(ends.size))
        if self.group.space is None:
            return np.array(list(items))
        return Trajectory.of(items, fd.Function(self.group.space), ends, "constraint_multiplier")

    def prolonged(self, coarse: Sequence[Any]) -> np.ndarray:
        return np.concatenate([self.group.prolonged(coarse[step]) for step in self._steps])

    def destroy(self) -> None:
        for matrix in self._matrices:
            matrix.destroy()

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self._steps), self.group.size)


class TransientRows(RowSet):
    constraints: list[RepeatedGroup]
    terms: list[RepeatedGroup]

    def __init__(
        self, problem: TransientControlProblem, step: Rows, forms: Derivatives, store: Store
    ) -> None:
        self.comm, self._step, self.smooth, self.remark = problem.comm, step, step.smooth, step.remark
        before = forms.controls[len(problem.controls) :]
        for term in step.terms:  # a term in the previous state is none of a control
            term.is_l1 &= not any(
                leaf is part for e in term.watched for leaf in data_in(e) for part in before
            )
        pairs = zip(forms.controls, problem.controls, strict=False)
        steady = [own for own, control in pairs if problem.is_steady(control.function)]
        moving = [f for f in forms.variables if not any(f is own for own in steady)] + problem.moving_data

        def repeated(group: BoundedIntegral | BoundedPoints | Term) -> RepeatedGroup:
            leaves, weights = [leaf for e in group.inputs for leaf in data_in(e)], problem.lengths.copy()
            if any(leaf is problem.at_end for leaf in leaves):
                weights[:-1] = 0.0
            elif not any(
                leaf is other or problem.overlap(leaf, other) for leaf in leaves for other in moving
            ):
                weights[:-1], weights[-1] = 0.0, weights.sum()  # the same rows at each step are needed once
            return RepeatedGroup(group, weights, problem, store)

        self.constraints = list(map(repeated, step.constraints))
        self.terms = [repeated(term) for term in step.terms if not term.is_l1]
        self.linear = LinearRows(self.comm)

    @property
    def groups(self) -> list[RepeatedGroup]:
        return [*self.constraints, *self.terms]

    def of_step(self, multipliers: np.ndarray, step: int) -> np.ndarray:
        pairs = zip(self.groups, self._split(multipliers), strict=True)
        return np.concatenate([np.empty(0), *(group.of_step(values, step) for group, values in pairs)])

    def end_pass(self, fields: TransientFields, x: np.ndarray, l1: np.ndarray | None) -> tuple[bool, bool]:
        """Say whether the constraints' matrices are new, and whether the terms are."""
        new_matrices = [group.end_pass(fields, x) for group in self.constraints]
        before = [piece.offset for term in self.terms for piece in term.linear]
        new_terms = [group.end_pass(fields, x) for group in self.terms]
        after = [piece.offset for term in self.terms for piece in term.linear]
        moved = self.comm.allreduce(int(not all(map(np.array_equal, before, after))))
        bounded, terms = [part.bounded for part in self.constraints], [tuple(t.linear) for t in self.terms]
        self.linear = LinearRows(self.comm, bounded, terms, l1)
        return any(new_matrices), any(new_terms) or bool(moved)
