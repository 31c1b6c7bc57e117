"""A system, steady or in time, as the solver gets it."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import firedrake as fd
import numpy as np

from benchmarks.campaigns.cases import Case, Units
from benchmarks.campaigns.draws import family_of
from benchmarks.campaigns.limits import Data, Limits, box, inside
from benchmarks.campaigns.systems import (
    Terms,
    centroids,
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
        cost_weight = fd.Constant(units.J / units.time * case.l2)
        #: All that may differ between two solves.
        self.data = [t.coefficient, t.source, t.reaction, t.start, t.target, *t.targets, cost_weight]
        t = self._in_time(t) if case.times else t
        self.F = family.equation(t)
        self.bcs = [
            fd.DirichletBC(parts[i], 0 if i else self.origin, family.clamped)
            for i in range(family.clamped_parts if family.clamped else 0)
        ]
        if family.driven:
            self.bcs.append(fd.DirichletBC(parts[0], self._in_units(t.u[0]), family.driven))

        misfit, cost = smooth_objective(t, family)
        self.J = cost_weight * cost
        if family.running:
            self.J += fd.Constant(units.J / units.time) * misfit
        if family.terminal:
            self.keywords["terminal"] = fd.Constant(units.J) * misfit
        self._limit_controls(limits)
        self._limit_quantities(limits, t)

    def problem(self) -> ControlProblem:
        kind = TransientControlProblem if self.case.times else ControlProblem
        return kind(self.F, self.J, self.y, self.u, self.bcs, **self.keywords)

    def take_data(self, other: "Posed") -> None:
        """Become the other problem, as a user would between two solves."""
        for own, new in zip(self.data, other.data, strict=True):
            if isinstance(own, list):
                own[:] = new
            else:
                own.dat.data[...] = new.dat.data_ro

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
            self.keywords["initial"] = self._in_units(first_state(t) + t.u[0])
        else:
            previous.subfunctions[0].interpolate(self._in_units(first_state(t)))
        target = t.moving_target()
        if case.listed:
            expression, target = target, []
            for end in times[1:]:
                time.assign(end)
                target.append(fd.Function(t.target.function_space()).interpolate(expression))
            self.data += target
        self.data.append(previous)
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
        all_units = cycle([units.quantity, 1.0, 1 / units.quantity])  # rows that depend may differ in size
        for limit, levels, unit in zip(self.family.limits, limits.quantities, all_units, strict=False):
            e = fd.Constant(unit) * limit.quantity(t)
            if limit.use == "state_bounds":
                self.keywords[limit.use] = tuple(
                    self._data(b, units.state[0], units.offset) for b in levels[:2]
                )
            elif limit.use == "constraint":
                sides = (self._data(b, unit, constant=not self.case.times) for b in levels[:2])
                self.keywords["constraints"].append(
                    Constraint(t.integral(e) if limit.at == "integral" else e, *sides)
                )
            else:
                weight = self._data(levels.weight, units.J / units.time / unit, constant=True)
                if limit.use == "max":
                    term = fd.max_value(e - self._data(levels.upper, unit, constant=True), 0)
                else:
                    term = abs(fd.jump(e) if limit.at == "jumps" else e)
                self.J += t.integral(weight * term, fd.dS if limit.at == "jumps" else fd.dx)

    def _data(self, data: Data | None, unit: float, offset: float = 0.0, constant: bool = False) -> Any:
        if data is None:
            return None
        values = unit * (offset + data.values)
        if data.space == "conditional":
            return self._conditional(*values[0])
        if data.space == "R0":
            if values.size == 1 and not (constant or self.case.again):
                return values.item()
            key, items = fd.Constant(values[0, 0]), values[:, 0].tolist()
            self.data += [key, items]
        else:
            if data.space == "DG0":
                values = np.where(inside(self.case, centroids(self.mesh, self.units.length)), *values[0])[
                    None
                ]
            space = make_space(self.mesh, data.space)
            key, *items = (fd.Function(space, val=row.copy()) for row in (values[0], *values))
            self.data += [key, *items]
        if len(items) > 1:
            self.keywords["series"][key] = items
        return key

    def _conditional(self, within: float, outside: float) -> Any:
        first, last = map(fd.Constant, self.units.length * box(self.case))
        x, values = fd.SpatialCoordinate(self.mesh), [fd.Constant(within), fd.Constant(outside)]
        self.data += [first, last, *values]
        return fd.conditional(fd.And(*(fd.And(first[i] < x[i], x[i] <= last[i]) for i in range(2))), *values)
