"""A system, steady or in time, as the solver gets it."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from benchmarks.campaigns.cases import Case, Units
from benchmarks.campaigns.families import family_of
from benchmarks.campaigns.limits import Data, Limits
from benchmarks.campaigns.systems import (
    Terms,
    dimension,
    first_state,
    make_mesh,
    make_space,
    make_terms,
    smooth_objective,
)
from pde_models import Constraint, ControlProblem, TransientControlProblem


def scaled(fields: Sequence[Any], factors: Any) -> list[Any]:
    return [fd.Constant(factor) * field for field, factor in zip(fields, factors, strict=False)]


class Posed:
    """The forms of a case in the given units, on one rank."""

    def __init__(self, case: Case, units: Units, limits: Limits):
        self.case, self.units, self.family = case, units, family_of(case)
        family, self.mesh = self.family, make_mesh(case, self.family, units.length)
        spaces = [make_space(self.mesh, name) for name in family.states]
        W = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
        parts = [W.sub(i) for i in range(len(spaces))] if len(spaces) > 1 else [W]
        self.y, self.u = fd.Function(W), [fd.Function(make_space(self.mesh, n)) for n, _ in family.controls]
        self.origin = fd.Constant(np.full(spaces[0].value_shape, units.offset * units.state[0]))
        self.keywords: dict[str, Any] = {}

        tests = scaled(fd.TestFunctions(W), units.of_equations())
        controls = scaled(self.u, np.reciprocal(units.control))
        t = make_terms(case, self.mesh, units.length, self._plain(self.y), tests, controls)
        t = self._in_time(t) if case.times else t
        self.F = family.equation(t)
        self.bcs = [
            fd.DirichletBC(parts[i], 0 if i else self.origin, family.clamped)
            for i in range(family.clamped_parts if family.clamped else 0)
        ]
        if family.driven:
            self.bcs.append(fd.DirichletBC(parts[0], self._in_units(t.u[0]), family.driven))

        (misfit, cost), per_time = smooth_objective(t, family), units.J / units.time
        self.J = fd.Constant(per_time * case.l2) * cost
        if family.running:
            self.J += fd.Constant(per_time) * misfit
        if family.terminal:
            self.keywords["terminal"] = fd.Constant(units.J) * misfit
        self._limit_controls(limits)
        self._limit_quantities(limits, t)

    def problem(self) -> ControlProblem:
        kind = TransientControlProblem if self.case.times else ControlProblem
        return kind(self.F, self.J, self.y, self.u, self.bcs, **self.keywords)

    def plain_values(self, result: Any) -> tuple[np.ndarray, np.ndarray]:
        """The first part of the state at each step, and each control in turn, at each step if it varies."""
        states, controls = (result.states[1:], result.controls) if self.case.times else ([self.y], [self.u])
        y = np.concatenate([state.subfunctions[0].dat.data_ro.ravel() for state in states])
        u = [
            control.dat.data_ro.ravel() / self.units.control[i]
            for i, series in enumerate(zip(*controls, strict=True))
            for control in (series[:1] if i in self.family.steady else series)
        ]
        return y / self.units.state[0] - self.units.offset, np.concatenate(u)

    def _plain(self, state: fd.Function) -> list[Any]:
        first, *others = fd.split(state)
        return scaled([first - self.origin, *others], np.reciprocal(self.units.state))

    def _in_units(self, first_part: Any) -> Any:
        return self.origin + fd.Constant(self.units.state[0]) * first_part

    def _in_time(self, t: Terms) -> Terms:
        case, units, previous = self.case, self.units, fd.Function(self.y.function_space())
        times = units.time * (units.time_offset + np.array(case.times))
        time, tau, duration = fd.Constant(0.0), fd.Constant(1.0), fd.Constant(units.time)
        t = t._replace(time=(time - fd.Constant(times[0])) / duration, tau=tau / duration)
        factor = fd.Constant(float(not units.by_step)) + fd.Constant(float(units.by_step)) * t.tau
        if self.family.initial:
            self.keywords["initial"] = self._in_units(first_state(case, t) + t.u[0])
        else:
            previous.subfunctions[0].interpolate(self._in_units(first_state(case, t)))
        target = t.moving_target()
        if case.listed:
            expression, target = target, []
            for end in times[1:]:
                time.assign(end)
                target.append(fd.Function(t.target.function_space()).interpolate(expression))
        self.keywords |= {"previous": previous, "times": times, "time": time, "time_step": tau}
        self.keywords |= {"series": {t.target: target}, "steady": [self.u[i] for i in self.family.steady]}
        return t._replace(previous=self._plain(previous), v=[factor * v for v in t.v])

    def _limit_controls(self, limits: Limits) -> None:
        units, measures, l1, bounds = self.units, [measure for _, measure in self.family.controls], [], []
        for i, (measure, levels) in enumerate(zip(measures, limits.controls, strict=True)):
            extent = units.length ** dimension(measure) * (1 if i in self.family.steady else units.time)
            l1.append(self._data(levels.weight, units.J / units.control[i] / extent))
            bounds.append(tuple(self._data(side, units.control[i]) for side in levels[:2]))
        self.keywords |= {"l1": l1, "control_bounds": bounds, "control_measure": measures}

    def _limit_quantities(self, limits: Limits, t: Terms) -> None:
        units, self.keywords["constraints"] = self.units, []
        for limit, levels in zip(self.family.limits, limits.quantities, strict=True):
            e = fd.Constant(units.quantity) * limit.quantity(t)
            if limit.use == "state_bounds":
                self.keywords[limit.use] = tuple(
                    self._data(b, units.state[0], units.offset) for b in levels[:2]
                )
            elif limit.use == "constraint":
                sides = (self._data(b, units.quantity, constant=not self.case.times) for b in levels[:2])
                self.keywords["constraints"].append(
                    Constraint(t.integral(e) if limit.at == "integral" else e, *sides)
                )
            else:
                weight = self._data(levels.weight, units.J / units.time / units.quantity, constant=True)
                if limit.use == "max":
                    term = fd.max_value(e - self._data(levels.upper, units.quantity, constant=True), 0)
                else:
                    term = abs(fd.jump(e) if limit.at == "jumps" else e)
                self.J += t.integral(weight * term, fd.dS if limit.at == "jumps" else fd.dx)

    def _data(self, data: Data | None, unit: float, offset: float = 0.0, constant: bool = False) -> Any:
        if data is None:
            return None
        value = unit * (offset + data.values.item())
        return fd.Constant(value) if constant else value
