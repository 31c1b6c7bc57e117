"""What workers run for the `systems` suite: a random system, posed in its units, solved and judged."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import firedrake as fd
import numpy as np

from benchmarks.campaign_runner import ALLOWANCE, DEFAULT_TOLERANCE
from benchmarks.system_cases import (
    FAMILIES,
    Case,
    Units,
    dimension,
    draw,
    draw_units,
    make_mesh,
    make_space,
    make_terms,
    smooth_objective,
)
from benchmarks.system_oracle import Answer, Limits, Reduced
from benchmarks.table import Row
from pde_models import Constraint, ControlConvergenceError, ControlProblem, ControlResult, ControlSolver


def scaled(fields: Any, factors: Any) -> list[Any]:
    return [fd.Constant(factor) * field for field, factor in zip(fields, factors, strict=True)]


def pose(case: Case, units: Units, limits: Limits) -> ControlProblem:
    family, mesh = FAMILIES[case.family], make_mesh(case, units.length)
    spaces = [make_space(mesh, name) for name in family.states]
    W = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
    y, controls = fd.Function(W), [fd.Function(make_space(mesh, name)) for name, _ in family.controls]
    states = scaled(fd.split(y), np.reciprocal(units.states))
    tests = scaled(fd.TestFunctions(W), units.equations)
    t = make_terms(case, mesh, units.length, states, tests, scaled(controls, np.reciprocal(units.controls)))
    first = W.sub(0) if len(spaces) > 1 else W
    bcs = [fd.DirichletBC(first, 0, family.clamped)] if family.clamped else []
    if family.driven:
        bcs.append(fd.DirichletBC(first, fd.Constant(units.states[0]) * t.u[0], family.driven))

    misfit, cost = smooth_objective(t, family.controls)
    J, constraints = fd.Constant(units.J) * misfit + fd.Constant(units.J * case.l2) * cost, []
    if family.use:
        e, weight = (
            fd.Constant(units.quantity) * family.quantity(t),
            fd.Constant(units.J * limits.weight / units.quantity),
        )
        lower, upper = (
            b if b is None else fd.Constant(b * units.quantity) for b in (limits.lower, limits.upper)
        )
        if family.use == "variation":
            J += t.integral(weight * abs(fd.jump(e)), fd.dS)
        elif family.use in ("misfit", "soft"):
            J += t.integral(weight * (abs(e) if family.use == "misfit" else fd.max_value(e - upper, 0)))
        else:
            constraints.append(Constraint(t.integral(e) if family.use == "mean" else e, lower, upper))

    keywords = control_keywords(family.controls, units, limits)
    return ControlProblem(family.equation(t), J, y, controls, bcs, constraints=constraints, **keywords)


def control_keywords(controls: Sequence[tuple[str, Any]], units: Units, limits: Limits) -> Row:
    measures = [measure for _, measure in controls]
    l1 = [
        limits.l1 * units.J / unit / units.length ** dimension(measure)
        for unit, measure in zip(units.controls, measures, strict=True)
    ]
    bounds = [
        (-bound * unit, bound * unit) if bound else (None, None)
        for bound, unit in zip(limits.bounds, units.controls, strict=True)
    ]
    return {"l1": l1, "control_bounds": bounds, "control_measure": measures}


def solve_seed(seed: int, parameters: Row, plain: bool) -> Row:
    case, units = draw(seed), draw_units(seed, plain)
    answer = Answer(case, Reduced(case), FAMILIES[case.family].use)

    def values(result: ControlResult) -> list[np.ndarray]:
        return [u.dat.data_ro.ravel() for u in result.iterate.control]

    return solve_and_judge(lambda: pose(case, units, answer.limits), values, units, answer, parameters)


def solve_and_judge(
    posed: Callable[[], ControlProblem],
    values: Callable[[ControlResult], list[np.ndarray]],
    units: Units,
    answer: Answer,
    parameters: Row,
) -> Row:
    """`values` gives those of each control, in the oracle's order."""
    start = time.perf_counter()
    try:
        with ControlSolver(posed(), solver_parameters=parameters) as solver:
            result = solver.solve()
    except ControlConvergenceError as error:
        result = error.result
    except ValueError as error:
        return {"status": f"REFUSED: {error}", "unsolved": True}
    result.destroy()
    row: Row = {"status": result.status.name, **asdict(result.counts), "message": result.message}
    row["seconds"] = time.perf_counter() - start
    u = np.concatenate([own / unit for own, unit in zip(values(result), units.controls, strict=True)])
    tolerance = float(parameters.get("pmm_tol", DEFAULT_TOLERANCE))
    return row | judge(
        answer, u, result.objective / units.J, row["status"] == "OPTIMAL", result.error_bound, tolerance
    )


def judge(
    answer: Answer, u: np.ndarray, objective: float, optimal: bool, bound: float, tolerance: float
) -> Row:
    """An error counts only as far as it exceeds the oracle's uncertainty. The objective checks the state."""
    error, doubt, allowed = answer.error(u[answer.model.acts]), answer.uncertainty, ALLOWANCE * tolerance
    excess = objective / answer.objective - 1
    row: Row = {"error": error, "excess": excess, "error_bound": bound, "uncertainty": doubt}
    wrong = error - doubt > allowed or abs(excess) > allowed or u[~answer.model.acts].any()
    row |= {"wrongly_optimal": optimal and wrong, "unsolved": not optimal}
    row |= {
        "bound_too_low": math.isnan(bound) or error - doubt > bound,
        "oracle_unsure": not doubt <= allowed,
    }
    return row | ({"ratio": bound / max(error, doubt)} if optimal else {})
