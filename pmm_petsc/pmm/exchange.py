"""Between the user's units and the solver's: starting points in, results out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pmm_petsc.backend.parallel import vec_from
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.loop import ProximalMethod
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.pmm.strategy import Strategy, Verdict
from pmm_petsc.problem.inputs import local_part
from pmm_petsc.problem.scaled import ScaledProblem
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Counts, Result, Start, Status


class Estimate(NamedTuple):
    """A rank's entries in the user's units. y covers all rows of G, and enters the gradient as +G'y."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray

    @classmethod
    def read(cls, form: StandardForm, start: Any) -> Estimate:
        """From a Result, a Start or an x."""

        def part(name: str, value: Any, size: int) -> np.ndarray:
            return np.zeros(size) if value is None else local_part(f"start ({name})", value, size, form.comm)

        given = start if isinstance(start, Result | Start) else Start(start)
        y = np.zeros(form.rows.kink.size)
        multipliers = [given.y, given.y_hinge, *given.y_terms] if isinstance(given, Result) else [given.y]
        for block, multiplier in zip(form.blocks, multipliers, strict=False):
            y[block] = part("y", multiplier, block.stop - block.start)
        y[form.blocks[0]] *= -1
        return cls(part("x", given.x, form.c.size), y, part("z", given.z, form.c.size))

    @classmethod
    def at(cls, problem: ScaledProblem, point: Point) -> Estimate:
        multiplier = point.multiplier * problem.objective_unit / problem.value_unit()
        return cls(problem.user_x(point), multiplier[problem.rows], multiplier[problem.x])


def scaled_start(strategy: Strategy, start: Estimate | None) -> Point:
    problem = strategy.problem
    if start is None:
        return problem.origin()
    unit = problem.value_unit()
    multiplier = np.concatenate([start.z, start.y]) * unit / problem.objective_unit
    return strategy.start_near(start.x / unit[problem.x], multiplier)


def point_result(strategy: Strategy, assessment: Assessment, verdict: Verdict) -> Result:
    """The result of a point that took no work."""
    problem, comm = strategy.problem, strategy.problem.comm
    x, y, z = Estimate.at(problem, assessment.point)
    rows_of_A, *others = problem.form.blocks
    y_hinge, *y_terms = (vec_from(y[block], comm) for block in others)
    certificate = None
    if verdict.certificate is not None:
        certificate = vec_from(verdict.certificate, comm)
        certificate.normalize()
    return Result(
        status=verdict.status,
        objective=problem.user_objective(assessment.objective),
        x=vec_from(x, comm),
        y=vec_from(-y[rows_of_A], comm),
        y_hinge=y_hinge,
        y_terms=tuple(y_terms),
        z=vec_from(z, comm),
        certificate=certificate,
        residuals=assessment.residuals,
        counts=Counts(),
        times=dict.fromkeys(("solve", "setup"), strategy.deadline.elapsed()),
        history=[],
    )


def to_result(method: ProximalMethod, *, final: bool) -> Result:
    """The best point and the verdict, or the last iterate on the way."""
    progress = method.progress
    point, verdict = (progress.best, method.verdict) if final else (progress.now, Verdict(Status.ITERATING))
    result = point_result(method.strategy, point, verdict)
    result.counts, result.history = replace(progress.counts), list(progress.history)
    result.krylov_method, result.preconditioner = (
        method.linear.krylov_method,
        method.linear.preconditioner.name,
    )
    result.times["setup"] = method.setup_seconds
    return result
