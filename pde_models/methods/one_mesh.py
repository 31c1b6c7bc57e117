"""Solving on one mesh: at once if the problem is linear-quadratic, and else by SQP."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pde_models.methods.model import Model
from pde_models.methods.risk_model import RiskModel
from pde_models.methods.sqp import SQP
from pde_models.problem import ControlProblem
from pmm_petsc import Result, Status

_REFINING_ITERATIONS = 20  # from an answer a few are enough, unless it is degenerate: then no number is


def model_of(problem: ControlProblem, *arguments: Any) -> Model:
    is_averse = problem.scenarios is not None and problem.scenarios.is_averse
    return (RiskModel if is_averse else Model)(problem, *arguments)


def prepare(model: Model) -> None:
    """Assemble and check the data, about the first iterate if they depend on it."""
    model.read_data()
    if model.is_linear_quadratic:
        model.update()
        return
    point, hessian = model.first_point(), next(iter(model.hessians.values()))
    # With no adjoint, it is the Hessian of J.
    model.update(point._replace(adjoint=0 * point.adjoint, rows=0 * point.rows), hessian)


def solve_level(
    model: Model,
    callback: Callable[[Result], None] | None = None,
    *,
    quiet: bool = False,
    tolerance: float | None = None,
) -> tuple[Result, Counter[str]]:
    """Solve a prepared model from its start. Also return the SQP steps, by the Hessian that gave them."""
    if model.is_one_model:
        result = model.solve(model.start and model.take_start(), callback, quiet=quiet, tolerance=tolerance)
        return result, Counter()
    if isinstance(first := model.begin(), Result):
        return first, Counter()
    sqp = SQP(model, quiet)
    point, sqp.counts, levels = first
    return replace(sqp.solve(point, callback), levels=levels), sqp.steps


def refined(model: Model, result: Result, callback: Callable[[Result], None] | None) -> Result:
    """Solve once more if round-off in the data, which were assembled about zero, has limited the answer.

    Assembled about the answer, and started there, the equation's large terms cancel bit for bit.
    """
    # An optimal result has a message only if round-off has limited its control or its state.
    if not (model.is_one_model and result.status == Status.OPTIMAL and result.message):
        return result
    point = model.point(result)
    point.x[model.fields.dirichlet] = model.fields.dirichlet_values(point.x)
    most = min(_REFINING_ITERATIONS, model.options.settings.max_it)
    second = model.update(point).solve(point, callback, quiet=True, max_it=most)
    kept, other = (second, result) if second.status == Status.OPTIMAL else (result, second)
    kept.counts, kept.levels = result.counts + second.counts, result.levels
    other.destroy()
    return kept
