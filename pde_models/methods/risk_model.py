"""The model of a problem whose objective is a risk of its scenarios' costs. SQP finds their weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.forms.derivatives import FormGrid
from pde_models.methods.algebraic import Algebraic, view_of
from pde_models.methods.hinges import Hinges
from pde_models.methods.model import Model
from pde_models.methods.risk import Risk, with_sum
from pde_models.methods.tail import Tail
from pde_models.stages.costs import Costs
from pde_models.stages.system import PrimalDual, System
from pmm_petsc import Result, Start, Status
from pmm_petsc.backend.parallel import vec_from
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.result import Conflict, Counts

_MEAN_TOLERANCE = 1e-2  # the control for the mean only has to show which scenarios are costly
_STATE_TOLERANCE = 1e-3  # of a simulation, beside the step that it follows
_SPARE, _WASTE = 1.25, 2.0  # times the scenarios that count: those that a new tail has, and an old one may


class RiskModel(Model):
    """Its own algebraic problem serves for the start and for simulations. Steps are solved on a `Tail`."""

    _hinges: Hinges

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self.problem.scenarios is not None
        self._risk, self._tail = Risk(self.problem.scenarios), list[tuple[Tail, Algebraic]]()
        #: Of the last model: the scenarios whose weights it may change, and the weights of all.
        self._doubtful, self._centre = np.empty(0, int), np.empty(0)
        self._evaluated = np.empty(0), np.empty(0)  # the last x, and each scenario's cost there
        self._base: Costs | None = None  # at the first iterate

    @property
    def is_one_model(self) -> bool:
        return False

    def read_data(self) -> None:
        self._base = None
        super().read_data()

    def update(self, point: PrimalDual | None = None, hessian: FormGrid | None = None) -> Model:
        """Until a solve has begun, it is the model of the mean."""
        stages, base = self.stages, self._base
        if point is None or base is None:
            stages.priorities = stages.chances
            return super().update(point, hessian)
        costs, count = self._costs(point.x), self._doubtful.size
        self._doubtful, self._centre = self._risk.choose(costs, point.tail, count)
        if self._doubtful.size != count:
            self._free_tail()
        stages.priorities = stages.of_member(self._risk.weights(self._centre))
        if self.is_linear_quadratic:
            self.discretisation.weigh(base.about(point.x))
        else:
            super().update(point, hessian)
        self._hinges = Hinges(self, self._risk, self._doubtful, self._centre)
        self._choose_tail(costs)
        self._pose(self.system)
        return self

    def begin(self) -> tuple[PrimalDual, Counts, list[Counts]] | Result:
        counts, levels = Counts(), list[Counts]()
        if self.start is None and self.is_linear_quadratic:
            tolerance = max(_MEAN_TOLERANCE, self.options.settings.tol)
            result = super().solve(None, tolerance=tolerance, quiet=True)
            if result.status in (Status.INFEASIBLE, Status.TIME_LIMIT):
                return result
            if result.status == Status.OPTIMAL:
                self.start, counts, levels = self.point(result), result.counts, result.levels
            result.destroy()
        point, self._base = self.take_start(), self.discretisation.costs
        assert self._base is not None
        x = self._simulated(point.x, _STATE_TOLERANCE)
        if self.is_linear_quadratic:  # expanded about zero, a cost has lost the digits of the state's offset
            self._base = self._base.about(x)._replace(values=self._by_forms(x)[0])
        costs = self._costs(x)
        tail = point.tail if point.tail.size == costs.size else self._risk.tail(costs)
        return point._replace(x=x, tail=tail), counts, levels

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._base is not None and self.is_linear_quadratic:
            values, residual = self._base.about(x).values, self.discretisation.linear_residual(x)
        else:
            values, residual = self._by_forms(x)
        self._evaluated = x, self.stages.of_all(values)
        return self.risk(self._evaluated[1]), residual

    def risk(self, costs: np.ndarray) -> float:
        return self._risk(costs)

    def linearised(self, direction: np.ndarray) -> float:
        costs = self.discretisation.costs
        assert costs is not None
        return self.risk(self.stages.of_all(costs.values + costs.slopes(direction)))

    def weights(self, point: PrimalDual) -> np.ndarray:
        return self._risk.weights(point.tail) if point.tail.size else super().weights(point)

    def solve(
        self, start: PrimalDual | None, callback: Callable[[Result], None] | None = None, **overrides: Any
    ) -> Result:
        assert start is not None
        result = self._tail[0][1].solve(self._on_tail(start), None, max_time=self.time_left(), **overrides)
        point = self._whole(result, start.x)
        return self._with_point(result, point._replace(x=self._simulated(point.x, _STATE_TOLERANCE)))

    def assess(self, point: PrimalDual) -> Result:
        ((tail, algebraic),) = self._tail
        result = algebraic.assess(self._on_tail(point))
        found = self._whole(result, point.x)
        if result.status == Status.OPTIMAL and not tail.chosen.all():
            # The model has not seen the other scenarios. With their exact states they must stay out of it.
            found = found._replace(x=self._simulated(found.x, 0.0))
            is_seen = self.stages.of_all(tail.chosen) > 0
            is_clear = self._risk.can_ignore(self._costs(found.x), ~is_seen, self.options.settings.tol)
            if self._simulation.has_failed or not is_clear:
                result.status = Status.ITERATING
        result.objective = self.linearised(0 * point.x) + self.l1_term(point.x)
        return self._with_point(result, found)

    def view(self, viewer: PETSc.Viewer) -> None:
        (self._tail[0][1] if self._tail else self._algebraic).solver.view(viewer)

    def destroy(self) -> None:
        self._free_tail()
        super().destroy()

    def _free_tail(self) -> None:
        while self._tail:
            for part in reversed(self._tail.pop()):
                part.destroy()

    def _costs(self, x: np.ndarray) -> np.ndarray:
        if x is not self._evaluated[0]:
            self.evaluate(x)
        return self._evaluated[1]

    def _can_simulate(self) -> bool:
        """Whether each control has its states, on which nothing depends but their cost."""
        system, states = self.system, self.fields.states
        is_bounded = np.isfinite(system.lower[states]).any() or np.isfinite(system.upper[states]).any()
        if not (self.is_linear_quadratic and all(system.common)) or anywhere(self.world, is_bounded):
            return False
        return self.solver._simulation().is_exact

    def _simulated(self, x: np.ndarray, tolerance: float) -> np.ndarray:
        """With the states of its control, if it can be: to this share of their error, or to pmm_tol."""
        fields, x = self.fields, x.copy()
        x[fields.dirichlet] = fields.dirichlet_values(x)
        if self._can_simulate():
            states, weights = x[fields.states], fields.weights[fields.states]
            enough = self.options.settings.tol * nodal.centred(
                states, weights, fields.components[0], self.world
            )
            self._simulation = self.solver._simulation()
            states -= self._simulation.solve(self.discretisation.linear_residual(x), tolerance, enough)
        return x

    def _choose_tail(self, costs: np.ndarray) -> None:
        """A new one costs a set-up for each of its scenarios. All members take equally many."""
        stages, members = self.stages, self.stages.members
        needed = (stages.priorities > 0) | (np.isin(stages.numbers, self._doubtful) & stages.is_own)
        needed |= not self._can_simulate()
        count = members.total(needed.sum(), MPI.MAX)
        for tail, _ in self._tail:
            if not members.total(np.any(needed & ~tail.chosen)) and tail.chosen.sum() <= _WASTE * count:
                return
        self._free_tail()
        chosen = np.zeros(needed.size, bool)
        chosen[np.lexsort((-costs[stages.numbers], ~needed))[: int(_SPARE * count)]] = True
        tail, settings = Tail(stages, self.fields, chosen), self.options.settings
        self._tail.append((tail, Algebraic(tail.components, tail.stages, self._levels, settings, members)))

    def _pose(self, system: System) -> None:
        ((tail, algebraic),) = self._tail
        algebraic.load(tail.system(system, self.discretisation.expansion.x, self._hinges), self._state_solver)
        self._loaded = system

    def _on_tail(self, point: PrimalDual) -> Start:
        ((tail, algebraic),) = self._tail
        point = point._replace(adjoint=self._reweighted(point.adjoint, self._centre - point.tail))
        return algebraic.as_start(tail.restricted(self.discretisation.completed(point), self._hinges.shares))

    def _whole(self, result: Result, x: np.ndarray) -> PrimalDual:
        tail, rows, weights = self._tail[0][0], self._doubtful, self._centre.copy()
        point, shares = tail.expanded(view_of(result, tail.components[0].size), x, rows.size)
        caps = self._risk.caps[rows]
        weights[rows] = with_sum(np.nan_to_num(shares) * caps, caps, weights[rows].sum())
        return point._replace(adjoint=self._reweighted(point.adjoint, weights - self._centre), tail=weights)

    def _reweighted(self, adjoint: np.ndarray, change: np.ndarray) -> np.ndarray:
        """A scenario's adjoint is its weight times that of its own cost, and what bounds add."""
        factors = self._risk.aversion * self.stages.of_member(change)
        return adjoint + (factors[:, None] * self._hinges.adjoints).ravel()

    def _with_point(self, result: Result, point: PrimalDual) -> Result:
        """In exchange for a result of the tail, one of the whole system. Its y_hinge has the weights."""
        tail, comm, count = self._tail[0][0], self.world, len(self.rows.constraints)
        shares, weights = self.rows.split(point.rows), point.tail[: point.tail.size * (comm.rank == 0)]
        arrays = point.x, np.concatenate([point.adjoint, *shares[:count]]), point.z, weights, *shares[count:]
        x, y, z, y_hinge, *terms = (vec_from(array, comm) for array in arrays)
        found = replace(result, x=x, y=y, z=z, y_hinge=y_hinge, y_terms=tuple(terms))
        if result.certificate is not None:
            expanded = tail.on_x if result.conflict is None else tail.on_rows
            found.certificate = vec_from(expanded(result.certificate.array_r), comm)
        if result.conflict is not None:
            found.conflict = Conflict(
                tail.on_rows(result.conflict.rows), *map(tail.on_x, result.conflict[1:])
            )
        result.destroy()
        return found
