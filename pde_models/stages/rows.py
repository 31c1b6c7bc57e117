"""The constraints and the piecewise-linear terms of all stages."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from pde_models.assembly import nodal
from pde_models.assembly.row_groups import Affine, Bounded, BoundedIntegral, BoundedPoints, Term
from pde_models.assembly.stage import Stage
from pde_models.forms.parts import data_in
from pde_models.problem import Kind
from pde_models.stages.limits import RepeatedLimit
from pde_models.stages.matrices import StagedMatrix, Store
from pde_models.stages.schedule import Stages
from pde_models.stages.trajectory import Trajectory
from pmm_petsc.backend.matrix import times
from pmm_petsc.backend.reductions import anywhere, total
from pmm_petsc.backend.tiles import spans, tiles_in

#: For each stage: the number of an integral, or a Function with a density or a share at each point.
Multiplier: TypeAlias = np.ndarray | Trajectory


class RepeatedGroup:
    """The rows of one constraint or term, at each stage that has a weight. They are multiplied by it.

    Those of a total are added up. `_rows` has the row of blocks that each such stage adds to.
    """

    def __init__(
        self,
        group: BoundedIntegral | BoundedPoints | Term,
        weights: tuple[np.ndarray, np.ndarray],
        is_common: bool,
        store: Store,
    ) -> None:
        """`weights` are those of the scenarios and of the steps. Common rows are in the last scenario."""
        self.group, self.is_common, self._store = group, is_common, store
        self._weights, self._steps = np.outer(*weights).ravel(), weights[1].size
        self._curved = None if isinstance(group, Term) or group.is_affine else group
        self._is_total = not isinstance(group, Term) and group.constraint.when == "total"
        stages = np.flatnonzero(self._weights)
        wholes, rows = np.unique(stages // self._steps if self._is_total else stages, return_inverse=True)
        self._rows = dict(zip(stages.tolist(), rows.tolist(), strict=True))
        #: The stage that completes each row of blocks, and gives it its bounds.
        self._last = {row: stage for stage, row in self._rows.items()}
        self._bound_weights = (weights[0] if self._is_total else self._weights)[wholes]
        self._shape = len(self._last), group.size
        self.size, self.matrices = math.prod(self._shape), [StagedMatrix(store.fields) for _ in group.given]
        self._values = np.zeros((len(self.matrices), *self._shape))
        self._bounds, self._given_bounds = np.zeros((2, 2, *self._shape))
        self._scale, self._exact = dict[int, np.ndarray](), dict[int, np.ndarray]()
        self.linear: tuple[Affine, ...] = ()

    @property
    def bounded(self) -> Bounded:
        return Bounded(self.linear[0], *(side.flatten() for side in self._bounds))

    def add_stage(self, stage: int, x: np.ndarray) -> None:
        """The group has been assembled about this x of the stage."""
        if (row := self._rows.get(stage)) is None:
            return
        group, weight = self.group, self._weights[stage]
        for matrix, values, linear in zip(self.matrices, self._values, group.linear, strict=True):
            matrix.add(self._store.placed(tiles_in(linear.matrix), stage, row), weight)
            values[row] += weight * linear(x)
        self._scale[stage] = group.scale
        if not isinstance(group, Term):
            self._given_bounds[:, row] = self._bound_weights[row] * np.array(group.given_bounds)
            own = group.given_bounds if self._is_total else group.bounded[1:]
            self._bounds[:, row] = self._bound_weights[row] * np.array(own)

    def end_pass(self, x: np.ndarray) -> None:
        mats = [matrix.end_pass([self.group.size] * len(self._last)) for matrix in self.matrices]
        self.linear = tuple(
            Affine(M, v.ravel() - times(M, x)) for M, v in zip(mats, self._values, strict=True)
        )
        self._values[:] = 0.0

    def set_multiplier(self, multipliers: np.ndarray, stage: int, weight: float) -> None:
        """In the Lagrangian of a stage, which counts with `weight`."""
        if self._curved:
            self._curved.set_multiplier(self._at(multipliers, stage) * self._weights[stage] / weight)

    def _at(self, on_rows: np.ndarray, stage: int) -> np.ndarray:
        """Rows that stand for several stages give the same at each."""
        step = stage % self._steps
        first = self._weights.size - self._steps if self.is_common else stage - step
        row = self._rows.get(first + step, self._rows.get(first + self._steps - 1))
        return np.zeros(self._shape[1]) if row is None else on_rows.reshape(self._shape)[row]

    def note_violation(self, stage: int) -> None:
        """At the point of the forms."""
        if self._curved and stage in self._rows:
            self._exact[stage] = self._curved.values()

    def violation(self, x: np.ndarray, exact: bool) -> np.ndarray:
        """By the linear rows or, if the forms were last at x, as it really is."""
        if not (exact and self._curved):
            return self.bounded.violation(x)
        values = self._summed(self._exact)
        return abs(values - np.clip(values, *self._given_bounds))

    def rows_of(self, assembled: Iterable[Any]) -> np.ndarray:
        """From one of the group's forms, at each stage."""
        wanted = ((stage, value) for stage, value in enumerate(assembled) if stage in self._rows)
        return self._summed({k: self.group.unscaled(value) * self._scale[k] for k, value in wanted}).ravel()

    def _summed(self, by_stage: dict[int, np.ndarray]) -> np.ndarray:
        rows = np.zeros(self._shape)
        for stage, values in by_stage.items():
            rows[self._rows[stage]] += self._weights[stage] * values
        return rows

    def unweighted(self, on_rows: np.ndarray, stage: int) -> np.ndarray | None:
        """A stage's part of an array, in the scale of the group. None unless the stage completes rows."""
        if (row := self._rows.get(stage)) is None or self._last[row] != stage:
            return None
        return on_rows.reshape(self._shape)[row] / self._bound_weights[row]

    def in_function(self, values: np.ndarray, times: np.ndarray) -> Multiplier:
        items = (self.group.in_function(self._at(values, stage)) for stage in range(times.size))
        if self.group.space is None:
            return np.array(list(items))
        return Trajectory.of(items, fd.Function(self.group.space), times, "constraint_multiplier")

    def carried(self, given: Multiplier | None) -> np.ndarray:
        """From an item for each stage, or for each step of all scenarios alike."""
        is_alike = isinstance(given, np.ndarray if self.group.space is None else Trajectory)
        if given is None or not is_alike or len(given) not in (self._weights.size, self._steps):
            return np.zeros(self.size)
        return np.ravel([self.group.carried(given[stage % len(given)]) for stage in self._last.values()])


class Rows:
    """Their multipliers are kept in one array, in which an empty one stands for zeros."""

    def __init__(self, stages: Stages, stage: Stage, store: Store) -> None:
        self.comm, self._times, forms = stages.members.world, stages.ends, stage.forms
        pairs = zip(forms.controls, stages.problem.roles, strict=True)
        moving = set(map(id, forms.variables)) - {id(u) for u, role in pairs if role.kind == Kind.SHARED}

        def repeated(group: BoundedIntegral | BoundedPoints | Term) -> RepeatedGroup:
            when = "each" if isinstance(group, Term) else group.constraint.when
            weights = stages.weights_for(when)
            if stages.is_terminal(group.inputs):
                weights[:-1] = 0.0
            elif moving.isdisjoint(map(id, data_in(group.inputs))) and not stages.moves(group.inputs):
                weights[:-1], weights[-1] = 0.0, weights.sum()  # the same rows at each step are needed once
            shares = np.full(stages.numbers.size, stages.share)
            if is_common := stages.is_common(group.inputs, stage):
                shares[:-1], shares[-1] = 0.0, shares.sum()
            elif isinstance(group, Term):
                shares = stages.chances
            return RepeatedGroup(group, (shares, weights), is_common, store)

        self.constraints = list(map(repeated, stage.rows.constraints))
        self.terms = [repeated(term) for term in stage.rows.terms if not term.is_l1]
        self.limits = [RepeatedLimit(limit, stages, store.fields) for limit in stage.rows.limits]
        self.groups = [*self.constraints, *self.terms]
        #: On this rank.
        self.size = sum(group.size for group in self.groups)

    def split(self, multipliers: np.ndarray) -> list[np.ndarray]:
        filled = multipliers if multipliers.size else np.zeros(self.size)
        return [filled[span] for span in spans(group.size for group in self.groups)]

    def fitted(self, multipliers: np.ndarray) -> np.ndarray:
        """Zeros in place of those of other rows."""
        return np.zeros(self.size) if anywhere(self.comm, multipliers.size != self.size) else multipliers

    def pull(self, multipliers: np.ndarray) -> np.ndarray:
        """What the rows add to the gradient of the Lagrangian."""
        shares = iter(self.split(multipliers))
        parts = [part.linear[0].transpose_times(-next(shares)) for part in self.constraints]
        for term, share in zip(self.terms, shares, strict=True):
            parts += [
                piece.transpose_times(w) for piece, w in zip(term.linear, (share, 1 - share), strict=False)
            ]
        return np.sum(parts, axis=0)

    def violations(self, x: np.ndarray, *, exact: bool) -> np.ndarray:
        """Their sum for each constraint."""
        return np.array([total(self.comm, part.violation(x, exact).sum()) for part in self.constraints])

    def largest(self, by_group: Sequence[np.ndarray]) -> np.ndarray:
        """For each constraint."""
        return np.array([nodal.largest(values, self.comm) for values in by_group[: len(self.constraints)]])

    def in_functions(self, multipliers: np.ndarray) -> list[Multiplier]:
        """The constraints', positive on the upper bound, and then the terms'."""
        finite = np.where(np.isfinite(multipliers), multipliers, 0.0)
        pairs = zip(self.groups, self.split(finite), strict=True)
        return [group.in_function(values, self._times) for group, values in pairs]

    def carried(self, given: Sequence[Multiplier | None]) -> np.ndarray:
        """From what `in_functions` gave on this mesh, or on the next coarser one."""
        if len(given) != len(self.groups) or not given:
            return np.empty(0)
        return np.concatenate(list(map(RepeatedGroup.carried, self.groups, given)))

    def destroy(self) -> None:
        for matrix in (matrix for group in self.groups for matrix in group.matrices):
            matrix.mat.destroy()
