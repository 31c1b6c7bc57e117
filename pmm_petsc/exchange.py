"""Between the user's units and the solver's: starting points in, results out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.inputs import local_part
from pmm_petsc.optimality import Assessment
from pmm_petsc.parallel import vec_from
from pmm_petsc.piecewise import Point
from pmm_petsc.pmm import ProximalMethod
from pmm_petsc.result import Result, Start, Status
from pmm_petsc.scaled import ScaledProblem
from pmm_petsc.standard_form import StandardForm


class WarmStart(NamedTuple):
    """Local arrays in the user's units; y covers all rows of G, with the solver's sign."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray


def read_start(form: StandardForm, start: Any) -> WarmStart:
    def part(name: str, value: Any, size: int) -> np.ndarray:
        return np.zeros(size) if value is None else local_part(f"start ({name})", value, size, form.comm)

    if isinstance(start, WarmStart):
        return start
    given = start if isinstance(start, Result | Start) else Start(start)
    y = np.zeros(form.rows.kink.size)
    multipliers = [given.y, given.y_hinge, *given.y_terms] if isinstance(given, Result) else [given.y]
    for block, multiplier in zip(form.blocks, multipliers, strict=False):
        y[block] = part("y", multiplier, block.stop - block.start)
    y[form.blocks[0]] *= -1
    return WarmStart(part("x", given.x, form.c.size), y, part("z", given.z, form.c.size))


def warm_start(problem: ScaledProblem, point: Point) -> WarmStart:
    multiplier = point.multiplier * problem.objective_unit / problem.value_unit()
    return WarmStart(problem.user_x(point), multiplier[problem.rows], multiplier[problem.x])


def scaled_start(problem: ScaledProblem, start: WarmStart | None) -> Point:
    """A point whose multipliers are subgradients at its values, near the given one."""
    if start is None:
        return problem.origin()
    unit = problem.value_unit()
    x, y = start.x / unit[problem.x], start.y * unit[problem.rows] / problem.objective_unit
    Qx, Gty, Gx = problem.products(x, y)
    weights = np.ones(problem.n + problem.m)
    z = start.z * unit[problem.x] / problem.objective_unit
    if problem.equation is not None:
        controls = problem.equation.controls
        Gx = problem.terms.lower[problem.rows]  # or the residual, magnified by h⁻², would pass into y
        z[controls] = -(problem.c + Qx + Gty)[controls]
        weights[problem.x][controls] = np.maximum(problem.curvature[controls], 0.04)
    return problem.terms.project(np.concatenate([x, Gx]), np.concatenate([z, y]), weights)


def to_result(method: ProximalMethod, assessment: Assessment, status: Status) -> Result:
    problem, comm = method.problem, method.problem.comm
    x, y, z = warm_start(problem, assessment.point)
    rows_of_A, *others = problem.form.blocks
    y_hinge, *y_terms = (vec_from(y[block], comm) for block in others)
    return Result(
        status=status,
        objective=problem.user_objective(assessment.objective),
        x=vec_from(x, comm),
        y=vec_from(-y[rows_of_A], comm),
        y_hinge=y_hinge,
        y_terms=tuple(y_terms),
        z=vec_from(z, comm),
        certificate=_certificate(method, status),
        residuals=assessment.residuals,
        counts=replace(method.counts),
        times={"solve": method.deadline.elapsed(), "setup": method.setup_seconds},
        history=list(method.history),
    )


def _certificate(method: ProximalMethod, status: Status) -> PETSc.Vec | None:
    if method.certificate is None or status == Status.ITERATING:
        return None
    certificate = vec_from(method.certificate, method.problem.comm)
    certificate.normalize()
    return certificate
