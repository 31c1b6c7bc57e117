"""From the solver's iterates to the user's results."""

from __future__ import annotations

from dataclasses import replace

from pmm_petsc.backend.parallel import vec_from
from pmm_petsc.pmm.loop import ProximalMethod
from pmm_petsc.pmm.messages import message
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.pmm.strategy import Strategy, Verdict
from pmm_petsc.result import Counts, Result, Status


def point_result(strategy: Strategy, assessment: Assessment, verdict: Verdict, stalled: int = 0) -> Result:
    """The result of a point that took no work."""
    problem, comm = strategy.problem, strategy.problem.comm
    x, y, z = strategy.estimate(assessment.point)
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
        error_bound=assessment.error_bound,
        message=message(problem.form, verdict, assessment.error, strategy.settings.tol, stalled),
        conflict=verdict.conflict,
    )


def to_result(method: ProximalMethod, *, final: bool) -> Result:
    """The best point and the verdict, or the last iterate on the way."""
    progress = method.progress
    point, verdict = (progress.best, method.verdict) if final else (progress.now, Verdict(Status.ITERATING))
    result = point_result(method.strategy, point, verdict, progress.stalled)
    result.counts, result.history = replace(progress.counts), list(progress.history)
    result.krylov_method, result.preconditioner = (
        method.linear.krylov_method,
        method.linear.preconditioner.name,
    )
    result.times["setup"] = method.setup_seconds
    return result
