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

_SWEEPS = 3  # on the controls of a start
_LEAST_WEIGHT = 0.04  # of a proximal step, for a control that costs next to nothing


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
    z = start.z * unit[problem.x] / problem.objective_unit
    weights = np.broadcast_to(1.0, unit.size)
    if problem.equation is None:
        return problem.terms.project(np.concatenate([x, Gx]), np.concatenate([z, y]), weights)

    controls = problem.equation.controls
    x[controls], z[controls] = _settled(problem, x[controls], -(problem.c + Qx + Gty)[controls])
    Gx = problem.terms.lower[problem.rows]  # or the residual, magnified by h⁻², would pass into y
    return problem.terms.project(np.concatenate([x, Gx]), np.concatenate([z, y]), weights)


def _settled(problem: ScaledProblem, start: np.ndarray, descent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Controls and their multipliers after accelerated proximal gradient steps, with the adjoint held.

    An interpolated control is wrong mainly at its kinks. Finding those here saves a Newton step.
    """
    equation = problem.equation
    assert equation is not None
    terms, scale = problem.terms[problem.x][equation.controls], problem.scale[problem.x][equation.controls]
    curvature = problem.curvature[equation.controls]
    weights = np.maximum(curvature, _LEAST_WEIGHT)
    hessian, proximal = equation.control_hessian(), weights - curvature
    last, (now, multiplier, _) = start, terms.project(start, descent, weights)
    for _ in range(_SWEEPS if equation.control_is_like_a_mass else 0):
        ahead = 1.5 * now - 0.5 * last
        moved = ahead - start
        slope = descent - scale * hessian.times(scale * moved) - proximal * moved
        last, (now, multiplier, _) = now, terms.project(ahead, slope, weights)
    hessian.destroy()
    return now, multiplier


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
        krylov_method=method.linear.krylov_method,
        preconditioner=method.linear.preconditioner.name,
    )


def _certificate(method: ProximalMethod, status: Status) -> PETSc.Vec | None:
    if method.certificate is None or status == Status.ITERATING:
        return None
    certificate = vec_from(method.certificate, method.problem.comm)
    certificate.normalize()
    return certificate
