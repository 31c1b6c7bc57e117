"""A start from the coarser meshes: each is solved as far as it resembles the next, and needs no check."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.reductions import total
from pmm_petsc.control.model import ControlModel
from pmm_petsc.control.start.galerkin import Restriction
from pmm_petsc.control.strategy import ControlStrategy
from pmm_petsc.control.units import uncontrolled_state
from pmm_petsc.pmm.loop import ProximalMethod
from pmm_petsc.pmm.newton import Newton
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.pmm.strategy import STALL, Progress
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Counts, Status
from pmm_petsc.settings import Settings


class Level(NamedTuple):
    counts: Counts | None  # None if it was passed over
    note: str  # for `view`


class _Unchecked(ControlStrategy):
    def check(self, candidate: Assessment, newton: Callable[[], Newton], *, as_given: bool) -> Assessment:
        return candidate

    def suspect(self, progress: Progress) -> None:
        return None


def coarse_start(
    form: StandardForm,
    model: ControlModel,
    settings: Settings,
    deadline: Deadline,
    announce: Callable[[str], None],
) -> tuple[Estimate | None, list[Level]]:
    """A level that fails leaves the next one to start cold."""
    levels, meshes = list[Level](), len(model.hierarchy.prolongations)

    def start_for(form: StandardForm, fine: ControlModel) -> Estimate | None:
        if not fine.hierarchy.prolongations or fine.has_many_rows:
            return None
        number, states = len(fine.hierarchy.prolongations), fine.hierarchy.prolongations[-1].getSize()[1]
        with ExitStack() as cleanup:
            try:
                cleanup.callback((restriction := Restriction(form, fine)).destroy)
                cleanup.callback((coarse := ControlModel(restriction.form, settings, fine)).destroy)
                start = start_for(restriction.form, coarse)
                announce(f"Solving on coarse mesh {number} of {meshes}, with {states} states")
                loose = settings.limited(settings.coarse_tolerance(states), None, None)
                strategy = _Unchecked(restriction.form, coarse, loose, deadline, start)
                cleanup.callback((method := ProximalMethod(strategy, start)).destroy)
                for _ in method.iterate():
                    if method.progress.stalled > STALL:
                        break
            except (Breakdown, ValueError) as cause:  # these two are raised on every rank
                levels.append(Level(None, f"{states} states: skipped, as {cause}"))
                return None
            except BaseException:
                cleanup.pop_all()  # this may have struck one rank alone
                raise
            status, counts = method.verdict.status, method.progress.counts
            levels.append(Level(counts, f"{states} states: {counts.summary(status)}"))
            fine.crawls_below = method.progress.smoothed
            if status not in (Status.OPTIMAL, Status.TIME_LIMIT):  # out of time, there is no better point
                return None
            return restriction.prolonged(strategy.estimate(method.progress.best.point))

    # An unstable plant grows at other rates on a coarse mesh, and so needs quite another control there.
    if not meshes or model.operator.growth > 1:
        return None, levels
    # Algebraic levels that make no good cycle, as for edge elements, make no good coarse problem either.
    if model.hierarchy.is_algebraic and (not model.operator.is_multilevel or _is_costly(model)):
        return None, levels
    origin = None
    if not model.hierarchy.holds_constants():  # so an offset of the state must be taken out first
        origin = np.zeros(form.c.size)
        origin[model.states] = uncontrolled_state(form, model)
        form = form.about(origin)
    if (start := start_for(form, model)) is not None and origin is not None:
        start.x[:] += origin
    model.forget_levels(but=model.H)
    return start, levels


def _is_costly(model: ControlModel) -> bool:
    """Whether the control's cost outweighs the state's. A few gradient steps then beat algebraic levels."""
    diagonal, weights = model.C.diagonal(), model.weights[model.controls]
    pairs = zip(model.structure.control_fields, model.gains.controls, strict=True)
    return all(
        total(model.comm, (unit**2 * diagonal[field] - weights[field]).sum()) > 0 for field, unit in pairs
    )
