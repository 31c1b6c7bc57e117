"""Finding a start for a mesh by posing the problem again on the coarser meshes of its hierarchy."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_type

from pde_models.assembly import nodal
from pde_models.forms.spaces import each
from pde_models.hierarchy.coarsening import coarsened, coarser_mesh, transfer
from pde_models.methods.model import Model, freed_after
from pde_models.methods.one_mesh import model_of, prepare, solve_level
from pde_models.problem import ControlProblem
from pde_models.result import Iterate
from pde_models.stages.rows import Multiplier
from pde_models.stages.system import PrimalDual
from pde_models.stages.trajectory import Trajectory
from pmm_petsc import Status
from pmm_petsc.backend.bordered import few_rows
from pmm_petsc.backend.matrix import times
from pmm_petsc.backend.parallel import is_collective
from pmm_petsc.result import Counts

# With many rows the smoothed path takes only the outline of a start. That of a ramp limit on `orbit` is 6 %
# off on the next mesh, however well it was solved.
_OUTLINE = 0.05


@dataclass
class CoarseLevels:
    """Solves from the coarsest mesh upwards. A level that fails leaves the next one to start cold."""

    counts: list[Counts] = field(default_factory=list)
    #: A line on each level, for `view`.
    notes: list[str] = field(default_factory=list)
    #: Of the constraints and terms on the last level that was posed in forms.
    _multipliers: list[Multiplier] = field(default_factory=list)
    _tail: np.ndarray = field(default_factory=lambda: np.empty(0))

    def start_for(self, fine: Model) -> PrimalDual | None:
        """None also if the algebraic solver restricts its matrices to the coarse meshes, which is quicker."""
        # The coarse matrices keep all rows.
        few, rows = few_rows(None if fine.stages.is_single else len(fine.stages)), fine.rows
        has_few_rows = fine.world.allreduce(rows.size) <= few
        is_driven = bool(fine.stage.fields.conditions.slopes)
        if fine.is_linear_quadratic and fine.prolongations and has_few_rows and not is_driven:
            return None
        # A coarse answer has no jumps on the new facets, and costs total variation more steps than it saves.
        if fine.is_linear_quadratic and not has_few_rows and _has_jumps(fine.problem):
            if fine.world.allreduce(sum(part.size for part in rows.constraints)) <= few:
                self.notes.append("skipped, as they do not help total variation")
                return None
        # Its gradients are wrong on the new cells: a slope on 32³ tetrahedra takes 30 steps instead of 20.
        is_steady = fine.is_linear_quadratic and fine.stages.is_single
        if is_steady and not has_few_rows and _bounds_gradients_in_a_solid(fine.problem):
            self.notes.append("skipped, as they do not help a bound on a gradient")
            return None
        if fine.is_linear_quadratic and not fine.stages.is_single and fine.solver._simulation().is_unstable:
            return None  # it grows at other rates on a coarse mesh, and so needs quite another control there
        least_tolerance = _OUTLINE if fine.is_linear_quadratic and not has_few_rows else 0.0
        return self._as_point(self._from_forms(fine, least_tolerance), fine)

    def _as_point(self, start: list[Iterate], model: Model) -> PrimalDual | None:
        if not start:
            return None
        return model.fields.point(start, model.rows.carried(self._multipliers))._replace(tail=self._tail)

    @PETSc.Log.EventDecorator("ControlCoarse")
    def _from_forms(self, fine: Model, least_tolerance: float) -> list[Iterate]:
        """Pose the problem again on each mesh. Gives an iterate for each scenario of this member, or none."""
        with fine.clock.assembling():
            problems = self._coarsen(fine)
        start, meshes = list[Iterate](), len(problems) - 1
        while len(problems) > 1:
            problem = problems.pop()
            place = f"{meshes - len(problems) + 1} of {meshes}"
            fine.options.announce(f"Solving on coarse mesh {place}, with {_size(problem)}", fine.world)
            try:
                prolongations = _leading_to(fine, len(problems))
                options = fine.options.on_coarse_meshes(has_nullspace=fine.problem.nullspace is not None)
                model = model_of(problem, options, fine.clock, prolongations)
                solution = self._solve(model, start, least_tolerance)
                start = [
                    _prolonged(own, problems[-1], _leading_to(fine, len(problems) - 1)) for own in solution
                ]
            except Exception as error:
                self._skip(_size(problem), error)
                start = []
        return start

    def _coarsen(self, fine: Model) -> list[ControlProblem]:
        """The problem on each mesh that it can be posed on, finest first."""
        problems = [fine.problem]
        try:
            while coarser_mesh(problems[-1].mesh) is not None:
                problem = coarsened(problems[-1], with_unknowns=not fine.is_linear_quadratic)
                if coarser_mesh(problem.mesh) is None:  # compile the kernels now, as part of assembly
                    zero = (
                        Trajectory.of([f], f, np.zeros(1), "") for f in Iterate.zero(problem.y, problem.u)
                    )
                    _prolonged(zero, problems[-1], _leading_to(fine, len(problems) - 1))
                problems.append(problem)
        except Exception as error:
            self._skip(f"the mesh below {_size(problems[-1])}", error)
        return problems

    def _skip(self, level: str, error: Exception) -> None:
        if not is_collective(error):
            raise error
        self.notes.append(f"{level}: skipped, as {error}")

    def _solve(self, model: Model, start: list[Iterate], least_tolerance: float) -> list[Iterate]:
        with freed_after(model.destroy):
            model.start = self._as_point(start, model)
            prepare(model)
            states = model.problem.y.function_space().dim()
            tolerance = max(model.options.settings.coarse_tolerance(states), least_tolerance)
            result, _ = solve_level(model, quiet=True, tolerance=tolerance)
            self.counts.append(result.counts)
            self.notes.append(f"{states} states: {result.counts.summary(result.status)}")
            # Out of time, the best point so far is all that the finer levels will have.
            is_of_use = result.status in (Status.OPTIMAL, Status.TIME_LIMIT)
            point = model.point(result, cleaned=True) if is_of_use else None
            result.destroy()
            self._multipliers = model.rows.in_functions(point.rows) if point else []
            if point is None:
                return []
            self._tail = point.tail
            return [
                model.fields.trajectories(point, scenario) for scenario in range(model.stages.numbers.size)
            ]


def _has_jumps(problem: ControlProblem) -> bool:
    on_facets = (it for J in problem.objectives for it in J.integrals() if "interior" in it.integral_type())
    return any(extract_type(integral, ufl.classes.Abs) for integral in on_facets)


def _bounds_gradients_in_a_solid(problem: ControlProblem) -> bool:
    pointwise = (constraint.e for constraint in problem.constraints if not constraint.is_integral)
    has_gradients = any(extract_type(expand_derivatives(e), ufl.classes.Grad) for e in pointwise)
    return has_gradients and problem.mesh.topological_dimension == 3


def _leading_to(fine: Model, depth: int) -> list[PETSc.Mat]:
    """The prolongations that lead to the states so many meshes below the finest."""
    return fine.prolongations[: max(len(fine.prolongations) - depth, 0)]


def _prolonged(
    coarse: Iterable[Trajectory], problem: ControlProblem, prolongations: list[PETSc.Mat]
) -> Iterate:
    fine = Iterate.zero(problem.y, problem.u)
    has_state_bounds = any(bound is not None for bound in problem.state_bounds)

    def carry(source: Any, target: Any) -> Any:
        if target is fine.state_multiplier and not has_state_bounds:
            return target
        for old, new in zip(each(source), each(target), strict=True):
            if prolongations and new.function_space() == problem.y.function_space():
                nodal.fill(new, times(prolongations[-1], nodal.values(old)))
            else:
                transfer(fd.prolong, old, new)
        return target

    def carry_all(source: Trajectory, target: Any) -> Trajectory:
        return Trajectory.of((carry(item, target) for item in source), target, source.times, source.name)

    return Iterate(*map(carry_all, coarse, fine))


def _size(problem: ControlProblem) -> str:
    return f"{problem.y.function_space().dim()} states"
