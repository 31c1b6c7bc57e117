"""What workers run for the `transients` suite: a problem in time, posed in its units, solved and judged."""

from typing import Any

import firedrake as fd
import numpy as np

from benchmarks.system_cases import make_mesh, make_space, make_terms, smooth_objective
from benchmarks.system_oracle import Answer, Limits
from benchmarks.system_runs import control_keywords, scaled, solve_and_judge
from benchmarks.table import Row
from benchmarks.transient_cases import (
    FAMILIES,
    Case,
    Step,
    Units,
    bounded_integral,
    draw,
    draw_units,
    first_state,
    moving_target,
)
from benchmarks.transient_oracle import AllSteps
from pde_models import Constraint, TransientControlProblem


def pose(case: Case, all_units: Units, limits: Limits) -> TransientControlProblem:
    family, units = FAMILIES[case.family], all_units.steady
    mesh = make_mesh(case, units.length)
    spaces = [make_space(mesh, name) for name in family.states]
    W = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
    parts = [W.sub(i) for i in range(len(spaces))] if len(spaces) > 1 else [W]
    y, previous = fd.Function(W), fd.Function(W)
    controls = [fd.Function(make_space(mesh, name)) for name, _ in family.controls]
    origin = fd.Constant(np.full(spaces[0].value_shape, all_units.state_origin * units.states[0]))

    def plain(state: fd.Function) -> list[Any]:
        first, *others = fd.split(state)
        return scaled([first - origin, *others], np.reciprocal(units.states))

    def in_units(first_part: Any) -> Any:
        return origin + fd.Constant(units.states[0]) * first_part

    times = all_units.time * (all_units.time_origin + np.array(case.times))
    time, tau, duration = fd.Constant(0.0), fd.Constant(1.0), fd.Constant(all_units.time)
    plain_time, plain_tau = (time - fd.Constant(times[0])) / duration, tau / duration
    factor = (
        fd.Constant(float(not all_units.times_step)) + fd.Constant(float(all_units.times_step)) * plain_tau
    )
    tests = [factor * v for v in scaled(fd.TestFunctions(W), units.equations)]
    t = make_terms(case, mesh, units.length, plain(y), tests, scaled(controls, np.reciprocal(units.controls)))
    F = family.equation(Step(t, plain(previous), plain_time, plain_tau, fd.Constant(case.theta)))
    bcs = [fd.DirichletBC(parts[i], 0 if i else origin, family.clamped) for i in range(family.clamped_parts)]
    if family.driven:
        bcs.append(fd.DirichletBC(parts[0], in_units(t.u[0]), family.driven))

    (misfit, cost), per_time = smooth_objective(t, family.controls), units.J / all_units.time
    J = fd.Constant(per_time * case.l2) * cost
    if family.running:
        J += fd.Constant(per_time) * misfit
    keywords = control_keywords(family.controls, units, limits)
    for number in set(range(len(controls))) - set(family.steady):
        keywords["l1"][number] /= all_units.time
    if family.terminal:
        keywords["terminal"] = fd.Constant(units.J) * misfit
    if family.initial:
        keywords["initial"] = in_units(first_state(case, t) + t.u[0])
    else:
        previous.subfunctions[0].interpolate(in_units(first_state(case, t)))
    if family.bounded:
        sides = np.array([limits.lower, limits.upper])
        if family.bounded == "state":
            keywords["state_bounds"] = tuple(units.states[0] * (all_units.state_origin + sides))
        else:
            integral = fd.Constant(units.quantity) * bounded_integral(family, t)
            keywords["constraints"] = [Constraint(integral, *(units.quantity * sides))]

    target = moving_target(case, t, units.length, plain_time)
    if case.listed:
        expression, target = target, []
        for end in times[1:]:
            time.assign(end)
            target.append(fd.Function(t.target.function_space()).interpolate(expression))
    keywords |= {"previous": previous, "times": times, "time": time, "time_step": tau}
    keywords |= {"series": {t.target: target}, "steady": [controls[number] for number in family.steady]}
    return TransientControlProblem(F, J, y, controls, bcs, **keywords)


def solve_seed(seed: int, parameters: Row, plain: bool) -> Row:
    case, units = draw(seed), draw_units(seed, plain)
    family = FAMILIES[case.family]
    answer = Answer(case, AllSteps(case), "bounds" if family.bounded else None)

    def values(result: Any) -> list[np.ndarray]:
        return [
            np.concatenate([u.dat.data_ro.ravel() for u in (series[:1] if i in family.steady else series)])
            for i, series in enumerate(zip(*result.controls, strict=True))
        ]

    return solve_and_judge(lambda: pose(case, units, answer.limits), values, units.steady, answer, parameters)
