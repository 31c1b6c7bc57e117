"""The model of a problem whose objective is a risk of its scenarios' costs. SQP finds their weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from pde_models.assembly import nodal
from pde_models.forms.derivatives import FormGrid
from pde_models.methods.algebraic import Algebraic, view_of
from pde_models.methods.model import Model
from pde_models.methods.risk import Risk, with_sum
from pde_models.methods.tail import Hinges, Tail
from pde_models.stages.costs import Costs
from pde_models.stages.system import PrimalDual, System
from pmm_petsc import Result, Status
from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.parallel import vec_from
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.backend.tiles import spans, tiles_of
from pmm_petsc.result import Conflict, Counts

_FEWEST_HINGES = 10  # beside those that are tied. With more scenarios, the root of their number is added.
_MEAN_TOLERANCE = 1e-2  # the control for the mean only shows which scenarios are costly
_ADJOINT_TOLERANCE = 1e-3  # of the hinges' slopes: it is the rate at which SQP converges in the end
_STATE_TOLERANCE = 1e-3  # of a simulation, beside the step that it follows
_PROXIMAL = 1e-3  # the threshold's curvature, times that which the controls give the dual problem
_WEIGHTLESS = 1e-12  # the threshold's share in the norm of the control
_WASTE = 1.5  # times the scenarios that count, beyond which the model is built anew for fewer


class RiskModel(Model):
    """Its own algebraic problem serves for simulations. Each step is solved on a `Tail`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self.problem.scenarios is not None
        self._risk, self._scenarios = Risk(self.problem.scenarios), self.problem.scenarios
        self._tail: tuple[Tail, Algebraic] | None = None
        self._hinges: Hinges | None = None
        self._doubtful, self._adjoints = np.empty(0, int), np.empty(0)
        self._evaluated = np.empty(0), np.empty(0)  # the last x, and each scenario's cost there
        self._base: Costs | None = None

    @property
    def is_one_model(self) -> bool:
        return False

    def update(self, point: PrimalDual | None = None, hessian: FormGrid | None = None) -> Model:
        """Without a point, or before a solve has begun, it is the model of the mean."""
        stages = self.stages
        if point is None or self._base is None:
            stages.priorities = stages.chances
            return super().update(point, hessian)
        if self.is_linear_quadratic:
            costs = self._base.about(point.x)
            self._choose(stages.of_all(costs.values), point.tail)
            self.discretisation.weigh(costs)
        else:
            self._choose(self._costs(point.x), point.tail)
            self._hinges = None
            super().update(point, hessian)
        self._hinges = self._linearised()
        self._load(self.system)
        return self

    def read_data(self) -> None:
        self._base = self._hinges = None
        super().read_data()

    def begin(self) -> tuple[PrimalDual, Counts, list[Counts]] | Result:
        counts, levels = Counts(), list[Counts]()
        if self.start is None and self.is_linear_quadratic:
            result = super().solve(
                None, tolerance=max(_MEAN_TOLERANCE, self.options.settings.tol), quiet=True
            )
            if result.status in (Status.INFEASIBLE, Status.TIME_LIMIT):
                return result
            if result.status == Status.OPTIMAL:
                self.start, counts, levels = self.point(result), result.counts, result.levels
            result.destroy()
        point, self._base = self.take_start(), self.discretisation.costs
        assert self._base is not None
        if self.is_linear_quadratic:
            point = point._replace(x=self._simulated(point.x, _STATE_TOLERANCE))
            # Expanded about zero, a cost has lost the digits of the state's offset.
            self._base = self._base.about(point.x)._replace(values=self._by_forms(point.x)[0])
        costs = self._costs(point.x)
        tail = point.tail if point.tail.size == costs.size else self._risk.tail(costs)
        return point._replace(tail=tail), counts, levels

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self.is_linear_quadratic:
            assert self._base is not None
            values, residual = self._base.about(x).values, self.discretisation.linear_residual(x)
        else:
            values, residual = self._by_forms(x)
        self._evaluated = x, self.stages.of_all(values)
        return self._risk(self._evaluated[1]), residual

    def risk(self, costs: np.ndarray) -> float:
        return self._risk(costs)

    def linearised(self, direction: np.ndarray) -> float:
        costs = self.discretisation.costs
        assert costs is not None
        return self._risk(self.stages.of_all(costs.values + costs.slopes(direction)))

    def solve(
        self, start: PrimalDual | None, callback: Callable[[Result], None] | None = None, **overrides: Any
    ) -> Result:
        assert start is not None and self._tail is not None
        result = self._tail[1].solve(self._as_tail_start(start), None, max_time=self.time_left(), **overrides)
        point = self._whole(result, start)
        if result.status == Status.OPTIMAL:
            point = point._replace(x=self._simulated(point.x, _STATE_TOLERANCE))
        return self._with_point(result, point)

    def assess(self, point: PrimalDual) -> Result:
        assert self._tail is not None
        result = self._tail[1].assess(self._as_tail_start(point))
        found = self._whole(result, point)._replace(tail=self._centre)
        if result.status == Status.OPTIMAL and self._leaves_some_out:
            # The model has not seen the other scenarios, which must stay below the threshold.
            found = found._replace(x=self._simulated(found.x, 0.0))
            costs = self._costs(found.x)
            seen = self.stages.of_all(1.0 * self._tail[0].chosen) > 0
            if (
                costs[~seen & (self._risk.caps > 0)] > self._risk.threshold(np.where(seen, costs, -np.inf))
            ).any():
                result.status = Status.ITERATING
        result.objective = self.linearised(0 * point.x) + self.l1_term(point.x)
        return self._with_point(result, found)

    def weights(self, point: PrimalDual) -> np.ndarray:
        return self._risk.weights(point.tail) if point.tail.size else super().weights(point)

    def view(self, viewer: Any) -> None:
        (self._tail[1] if self._tail else self._algebraic).solver.view(viewer)

    def destroy(self) -> None:
        self._free_tail()
        super().destroy()

    def _free_tail(self) -> None:
        for part in reversed(self._tail or ()):
            part.destroy()
        self._tail = None

    def _costs(self, x: np.ndarray) -> np.ndarray:
        if x is not self._evaluated[0]:
            self.evaluate(x)
        return self._evaluated[1]

    def _choose(self, costs: np.ndarray, guess: np.ndarray) -> None:
        """The weights of the next model, and which of them it may change."""
        risk, count = self._risk, self._doubtful.size
        if count < (tied := np.count_nonzero(risk.is_inside(guess))) + _FEWEST_HINGES // 2:
            count = min(2 * tied + _FEWEST_HINGES + int(costs.size**0.5) // 2, np.count_nonzero(risk.caps))
        if count != self._doubtful.size:
            self._free_tail()
        self._doubtful, self._centre = risk.choose(costs, guess, count)
        self.stages.priorities = self.stages.of_member(risk.weights(self._centre))

    @property
    def _can_simulate(self) -> bool:
        """Whether each control has states that nothing but their cost depends on."""
        system, states = self.system, self.fields.states
        is_bounded = np.isfinite(system.lower[states]).any() or np.isfinite(system.upper[states]).any()
        if not (self.is_linear_quadratic and all(system.common)) or anywhere(self.world, is_bounded):
            return False
        return self.solver._simulation().is_exact

    @property
    def _leaves_some_out(self) -> bool:
        return self._tail is not None and not self._tail[0].chosen.all()

    def _simulated(self, x: np.ndarray, tolerance: float) -> np.ndarray:
        """With the states of its control: to this share of their error, and at best to pmm_tol."""
        if not self._can_simulate:
            return x
        fields, x = self.fields, x.copy()
        x[fields.dirichlet] = fields.dirichlet_values(x)
        states, weights = x[fields.states], fields.weights[fields.states]
        variation = nodal.centred(states, weights, fields.components[0], self.world)
        residual, error = self.discretisation.linear_residual(x), np.zeros(states.size)
        self.solver._simulation().solve(residual, error, tolerance, self.options.settings.tol * variation)
        states -= error
        return x

    def _linearised(self) -> Hinges:
        risk, stages, fields, costs, rows = (
            self._risk,
            self.stages,
            self.fields,
            self.discretisation.costs,
            self._doubtful,
        )
        assert costs is not None
        simulation, values = self.solver._simulation(), costs.values.copy()
        own = np.flatnonzero(np.isin(stages.numbers, rows) & stages.is_own)
        places, tail = np.searchsorted(rows, stages.numbers[own]), self._centre[rows]
        slopes, on_controls = (
            risk.aversion * risk.caps[rows],
            np.zeros((rows.size, costs.on_controls.shape[1])),
        )
        on_controls[places] = costs.on_controls[own]
        gradients = np.zeros(costs.on_states.shape)
        gradients[own] = costs.on_states[own]
        self._adjoints = adjoints = np.zeros(gradients.shape)
        if simulation.is_exact:
            wanted = np.repeat(stages.members.total(np.isin(np.arange(values.size), own)) > 0, stages.steps)
            simulation.solve(
                gradients.ravel(), adjoints.ravel(), _ADJOINT_TOLERANCE, transpose=True, stages=wanted
            )
            residual = self.discretisation.expansion.residual.reshape(adjoints.shape)
            values -= self.comm.allreduce(np.einsum("sk,sk->s", adjoints, residual))
            on_controls[places] -= self._pulls(own)
        whole = stages.members.total(on_controls)
        mean, values = tail @ whole / tail.sum(), stages.of_all(values)
        threshold = (
            risk.threshold(values)
            if not (inside := risk.is_inside(self._centre)).any()
            else values[inside].mean()
        )
        units = stages.members.first(self.solver._simulation().control_units)[: mean.size]
        reach = self.comm.allreduce(np.square((whole - mean) * units).sum(axis=1))
        on_states = pull = None
        if simulation.is_exact:
            on_controls = (whole - mean) / stages.members.size
        else:
            reach = (
                reach
                + stages.of_all(
                    self.comm.allreduce(
                        np.square(gradients * simulation.state_units.reshape(gradients.shape)).sum(axis=1)
                    )
                )[rows]
            )
            columns = own[:, None] * gradients.shape[1] + np.arange(gradients.shape[1])
            entries = (
                (slopes[places, None] * gradients[own]).ravel(),
                (places.repeat(gradients.shape[1]), columns.ravel()),
            )
            on_states = sparse.csr_array(entries, shape=(rows.size, gradients.size))
            pull = -risk.aversion * costs.gradient(stages.of_member(np.bincount(rows, tail, values.size)))
        curvature = risk.aversion * _PROXIMAL / (reach.max() or abs(values).max() or 1.0)
        in_norm = units**2 * stages.members.total(fields.weights[fields.controls])
        weight = _WEIGHTLESS * curvature * self.comm.allreduce(in_norm.min(initial=np.inf), MPI.MIN)
        excess = slopes * (values[rows] - threshold)
        return Hinges(
            slopes[:, None] * on_controls,
            on_states,
            pull,
            excess,
            slopes,
            tail / risk.caps[rows],
            curvature,
            weight,
        )

    def _pulls(self, scenarios: np.ndarray) -> np.ndarray:
        """B'p for each of these."""
        fields, blocks = self.fields, spans(self.fields.columns)
        pulls, first = np.zeros((scenarios.size, fields.size - fields.states.stop)), fields.states.stop
        places = {scenario: place for place, scenario in enumerate(scenarios.tolist())}
        for i, j, mat, factor in tiles_of(self.system.A).tiles:
            if j >= len(self.stages) and (place := places.get(i // self.stages.steps)) is not None:
                with borrowed(mat) as block:
                    pull = block.transpose_times(self._adjoints.ravel()[blocks[i]])
                pulls[place, blocks[j].start - first : blocks[j].stop - first] += factor * pull
        return pulls

    def _load(self, system: System) -> None:
        if self._hinges is None:
            super()._load(system)
            return
        stages, members = self.stages, self.stages.members
        needed = (stages.priorities > 0) | (np.isin(stages.numbers, self._doubtful) & stages.is_own)
        needed |= not self._can_simulate
        count = int(members.total(needed.sum(), MPI.MAX))
        if self._tail is not None:
            chosen = self._tail[0].chosen
            if members.total(np.any(needed & ~chosen)) or chosen.sum() > _WASTE**2 * count:
                self._free_tail()
        if self._tail is None:
            costs = self.discretisation.costs
            assert costs is not None
            chosen = np.zeros(needed.size, bool)
            chosen[np.lexsort((-costs.values, ~needed))[: int(1.25 * count)]] = True
            tail = Tail(stages, self.fields, chosen)
            self._tail = (
                tail,
                Algebraic(tail.components, tail.stages, self._levels, self.options.settings, members),
            )
        self._loaded = system
        tail, algebraic = self._tail
        algebraic.load(tail.system(system, self.discretisation.expansion.x, self._hinges), self._state_solver)

    def _as_tail_start(self, point: PrimalDual) -> Any:
        assert self._tail is not None and self._hinges is not None
        tail, algebraic = self._tail
        point = point._replace(adjoint=self._reweighted(point.adjoint, self._centre - point.tail))
        return algebraic.as_start(tail.restricted(self.discretisation.completed(point), self._hinges.shares))

    def _reweighted(self, adjoint: np.ndarray, change: np.ndarray) -> np.ndarray:
        """A scenario's adjoint is its weight times that of its own cost, and what bounds add."""
        factors = self._risk.aversion * self.stages.of_member(change)
        return adjoint + (factors[:, None] * self._adjoints).ravel()

    def _whole(self, result: Result, centre: PrimalDual) -> PrimalDual:
        assert self._tail is not None
        (tail, _), rows, weights = self._tail, self._doubtful, self._centre.copy()
        point, shares = tail.expanded(view_of(result, tail.components[0].size), centre.x, rows.size)
        caps = self._risk.caps[rows]
        weights[rows] = with_sum(np.nan_to_num(shares) * caps, caps, weights[rows].sum())
        return point._replace(adjoint=self._reweighted(point.adjoint, weights - self._centre), tail=weights)

    def _with_point(self, result: Result, point: PrimalDual) -> Result:
        """In exchange for a result of the tail, one of the whole system."""
        assert self._tail is not None
        tail, comm, count = self._tail[0], self.world, len(self.rows.constraints)
        shares = self.rows.split(point.rows)
        y, weights = (
            np.concatenate([point.adjoint, *shares[:count]]),
            point.tail[: point.tail.size * (comm.rank == 0)],
        )
        x, y, z, y_hinge, *terms = (
            vec_from(a, comm) for a in (point.x, y, point.z, weights, *shares[count:])
        )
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
