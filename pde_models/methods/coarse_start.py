"""Finding a start for a mesh on the coarser meshes of its hierarchy."""

from dataclasses import dataclass, field

import firedrake as fd
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.fields import PrimalDual
from pde_models.hierarchy.coarsening import coarsened, coarser_mesh
from pde_models.methods.model import Model
from pde_models.methods.one_mesh import prepare, solve_level
from pde_models.problem import ControlProblem
from pde_models.result import Iterate
from pmm_petsc import Status
from pmm_petsc.backend.matrix import times
from pmm_petsc.backend.parallel import is_collective
from pmm_petsc.result import Counts

_COARSE_ERROR, _LOOSEST = 2.0, 1e-3  # the next mesh changes a solution by more than 2/states, or than this


@dataclass
class CoarseLevels:
    """Solves from the coarsest mesh upwards. A level that fails leaves the next one to start cold."""

    counts: list[Counts] = field(default_factory=list)
    #: A line on each level, for `view`.
    notes: list[str] = field(default_factory=list)

    @PETSc.Log.EventDecorator("ControlCoarse")
    def start_for(self, fine: Model) -> Iterate | None:
        with fine.clock.assembling():
            problems = self._coarsen(fine)
        start, meshes = None, len(problems) - 1
        while len(problems) > 1:
            problem = problems.pop()
            place = f"{meshes - len(problems) + 1} of {meshes}"
            fine.options.announce(f"Solving on coarse mesh {place}, with {_size(problem)}", fine.comm)
            try:
                prolongations = _leading_to(fine, len(problems))
                solution = self._solve(Model(problem, fine.options, fine.clock, prolongations), start)
                start = solution and _prolonged(solution, problems[-1], _leading_to(fine, len(problems) - 1))
            except Exception as error:
                self._skip(_size(problem), error)
                start = None
        return start

    def _coarsen(self, fine: Model) -> list[ControlProblem]:
        """The problem on each mesh that it can be posed on, finest first."""
        problems = [fine.problem]
        try:
            while coarser_mesh(problems[-1].mesh) is not None:
                problem = coarsened(problems[-1], with_unknowns=not fine.is_linear_quadratic)
                if coarser_mesh(problem.mesh) is None:  # compile the kernels now, as part of assembly
                    zero = Iterate.zero(problem.y, problem.u)
                    _prolonged(zero, problems[-1], _leading_to(fine, len(problems) - 1))
                problems.append(problem)
        except Exception as error:
            self._skip(f"the mesh below {_size(problems[-1])}", error)
        return problems

    def _skip(self, level: str, error: Exception) -> None:
        if not is_collective(error):
            raise error
        self.notes.append(f"{level}: skipped, as {error}")

    def _solve(self, model: Model, start: Iterate | None) -> Iterate | None:
        with model.destroyed_after():
            prepare(model, start)
            enough = min(_COARSE_ERROR / model.problem.y.function_space().dim(), _LOOSEST)
            tolerance = max(model.options.settings.tol, enough)
            result, _ = solve_level(model, start, quiet=True, tolerance=tolerance)
            status, counts, point = result.status, result.counts, PrimalDual.of(result)
            result.destroy()
            self.counts.append(counts)
            self.notes.append(
                f"{_size(model.problem)}: {status.name}, {counts.newton} Newton steps, "
                f"{counts.krylov} Krylov iterations"
            )
            # Out of time, the best point so far is all that the finer levels will have.
            usable = status in (Status.OPTIMAL, Status.TIME_LIMIT)
            return model.discretisation.fields.iterate(point) if usable else None


def _leading_to(fine: Model, depth: int) -> list[PETSc.Mat]:
    """The prolongations that lead to the states so many meshes below the finest."""
    return fine.prolongations[: max(len(fine.prolongations) - depth, 0)]


def _prolonged(coarse: Iterate, problem: ControlProblem, prolongations: list[PETSc.Mat]) -> Iterate:
    fine = Iterate.zero(problem.y, problem.u)
    has_state_bounds = any(bound is not None for bound in problem.state_bounds)
    for source, target in zip(coarse, fine if has_state_bounds else fine[:3], strict=False):
        if prolongations and target.function_space() == problem.y.function_space():
            nodal.fill(target, times(prolongations[-1], nodal.values(source)))
        else:
            fd.prolong(source, target)
    return fine


def _size(problem: ControlProblem) -> str:
    return f"{problem.y.function_space().dim()} states"
