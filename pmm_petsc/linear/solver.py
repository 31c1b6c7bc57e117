"""Solves Newton systems with a KSP, and moves on to a sturdier preconditioner when one fails."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.ksp import Breakdown, OutOfMemory, inner_options
from pmm_petsc.backend.parallel import apply_in_place, hollow_vec
from pmm_petsc.backend.reductions import anywhere, norms
from pmm_petsc.linear.system import NewtonSystem, Preconditioner
from pmm_petsc.nonsmooth.groups import Curvature
from pmm_petsc.problem.scaled import ScaledProblem
from pmm_petsc.result import Counts

PreconditionerKind: TypeAlias = type[Preconditioner]

_TIGHTEST = 1e-12  # relative tolerance that round-off allows
# A solve that misses its tolerance by this factor still gives a good direction. A factorisation is
# forgiven far more, having nothing better behind it.
_NEAR_MISS, _NEAR_MISS_OF_FACTOR = 10, 1e8
_ROUGH = 1e-2  # where the Krylov norm says little of the error, it must fall by two more digits
_QUICK = 2  # iterations of a solve which show that the preconditioner alone would improve a solution
_REFINEMENTS = 6  # of a verified solve
_LAST_REFINEMENT = 0.1  # where round-off holds the residual up, the last may be this share of the solution
_LARGE = 1e7  # entries on a rank, from which the Krylov vectors are freed after each solve


class Accuracy(NamedTuple):
    """How well to solve: to this share of the present error, whose norm is about `size` if that is known."""

    relative: float
    size: float | None
    verified: bool = False  # whether the true residual must fall so far, whatever the preconditioner misses


class LinearSolver:
    def __init__(
        self, problem: ScaledProblem, kinds: Sequence[PreconditionerKind], prefix: str, counts: Counts
    ) -> None:
        self.system = NewtonSystem(problem)
        self._prefix, self._counts = prefix, counts
        self.untried = list(kinds)
        self._first = self.untried[0]
        self._failures: list[str] = []
        size = problem.n + problem.m
        self._matrix = PETSc.Mat().createPython(((size, None), (size, None)), self.system, comm=problem.comm)
        self._matrix.setUp()
        self._rhs, self._solution = (hollow_vec((size, None), problem.comm) for _ in range(2))
        self._is_large = anywhere(problem.comm, size > _LARGE)
        self._start_next()

    def _start_next(self) -> None:
        self.system.norm = None
        self.preconditioner = self.untried.pop(0)(self.system, self._prefix)
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        self._ksp.getPC().setPythonContext(self.preconditioner)
        options = inner_options(self.preconditioner.krylov, self._prefix)
        if options.parameters.get("ksp_max_it") not in (0, "0"):
            options.set_default_parameter("ksp_min_it", 1)
        options.set_from_options(self._ksp)
        self._fixed_tolerance = self._ksp.getTolerances()[0] if "ksp_rtol" in options.parameters else None
        self._ksp.setConvergenceHistory(2, reset=True)  # its first entry is what counts
        self._is_current = self._was_quick = False

    def solve(
        self,
        proximal: float,
        beta: np.ndarray,
        active: np.ndarray,
        rhs: np.ndarray,
        accuracy: Accuracy,
        curvature: Curvature | None = None,
    ) -> np.ndarray:
        """Raises Breakdown if no preconditioner is left that can solve this system."""
        if self.system.update(proximal, beta, active, curvature):
            self._is_current = False
        return self._solve(rhs, accuracy)

    def solve_again(
        self, rhs: np.ndarray, near: np.ndarray, accuracy: Accuracy, is_trial: bool
    ) -> np.ndarray:
        """With the same matrix, from an earlier solution. The accuracy of a trial is not verified."""
        if self.preconditioner.is_factor:
            return self._solve(rhs, accuracy)
        residual = self._residual(rhs, near)
        if not (is_trial and self._was_quick):
            return near + self._solve(residual, accuracy)
        if (first := self.preconditioner.head_start(residual)) is not None:
            near, residual = near + first, self._residual(residual, first)
        correction = np.empty_like(near)
        self.preconditioner.solve(residual, correction)
        self._counts.krylov += 1
        return near + self._finished(residual, correction)

    def _residual(self, rhs: np.ndarray, solution: np.ndarray) -> np.ndarray:
        image = self.system.times(solution, np.empty_like(solution))
        return np.subtract(rhs, image, out=image)

    def _solve(self, rhs: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        self._was_quick = False
        if not anywhere(self.system.problem.comm, rhs.any()):  # a forced first iteration would divide by zero
            return np.zeros(rhs.size)
        while True:
            try:
                return (self._verified if accuracy.verified else self._attempt)(rhs, accuracy)
            except Breakdown as cause:
                if isinstance(cause, OutOfMemory) and not isinstance(self.preconditioner, self._first):
                    self.untried = [self._first]  # slow as it was, it fits
                if not self.move_on(str(cause)):
                    raise

    @property
    def krylov_method(self) -> str:
        method = str(self._ksp.getType())
        return self.preconditioner.inner_method if method == "preonly" else method

    def move_on(self, cause: str) -> bool:
        """Change to the next preconditioner, if there is one."""
        if not self.untried:
            return False
        self._failures.append(f"{self.preconditioner.description} ({cause})")
        self._free_ksp()
        self._start_next()
        return True

    def _verified(self, rhs: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """Iterative refinement."""
        comm, residual, solution = self.system.problem.comm, rhs.copy(), np.zeros(rhs.size)
        first = before = norms(comm, rhs)[0]
        for _ in range(_REFINEMENTS):
            change = self._attempt(residual, accuracy)
            solution += change
            np.subtract(rhs, self.system.times(solution, residual), out=residual)
            x = self.system.problem.x
            left, moved, size = norms(comm, residual, change[x], solution[x])
            is_floor = before / 2 < left < first / 2 and moved <= _LAST_REFINEMENT * size
            if left <= accuracy.relative * first or is_floor:
                return solution
            before = left
        raise Breakdown("its true residual does not fall")

    def _attempt(self, rhs: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        if not self._is_current:
            with PETSc.Log.Event("PMMPCSetUp"):
                self._counts.setups += self.preconditioner.refresh()
            self._is_current = True
        if (first := self.preconditioner.head_start(rhs)) is None:
            return self._iterate(rhs, accuracy)
        left = self._residual(rhs, first)
        return (
            first + self._iterate(left, accuracy) if anywhere(self.system.problem.comm, left.any()) else first
        )

    def _iterate(self, rhs: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        rtol, atol = self._tolerances(accuracy)
        self._ksp.setTolerances(rtol=rtol, atol=atol)
        self.preconditioner.rtol, self.preconditioner.inner_iterations = rtol, 0
        with PETSc.Log.Event("PMMKrylov"):
            solution = apply_in_place(self._ksp.solve, self._rhs, rhs, self._solution, np.empty_like(rhs))
        iterations = self.preconditioner.inner_iterations or self._ksp.getIterationNumber()
        self._counts.krylov += iterations
        self._was_quick = iterations <= _QUICK
        if self._ksp.getConvergedReason() < 0:
            history = self._ksp.getConvergenceHistory()
            miss = _NEAR_MISS_OF_FACTOR if self.preconditioner.is_factor else _NEAR_MISS
            if not (
                len(history) > 1
                and self._ksp.getResidualNorm() <= min(miss * max(rtol * history[0], atol), history[0] / 2)
            ):
                raise Breakdown(f"{self._ksp.getType()} stalled")
        if self._is_large:
            self.release()
        return self._finished(rhs, solution)

    def _finished(self, rhs: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """From the Krylov method's unknowns to the system's, in place."""
        if self.system.norm is not None:
            solution /= self.system.norm
        self.preconditioner.complete(rhs, solution)
        return solution

    def _tolerances(self, accuracy: Accuracy) -> tuple[float, float]:
        if self._fixed_tolerance is not None:
            return self._fixed_tolerance, 0.0
        if self.preconditioner.is_factor:
            return _TIGHTEST, 0.0
        if accuracy.size is None:
            return accuracy.relative, 0.0
        if share := self.preconditioner.norm_per_error:
            return _TIGHTEST, share * accuracy.relative * accuracy.size
        return max(_ROUGH * min(accuracy.relative, _ROUGH), _TIGHTEST), 0.0

    def view(self, viewer: PETSc.Viewer) -> None:
        for failure in self._failures:
            viewer.printfASCII(f"gave up on {failure}\n")
        self._ksp.view(viewer)

    def release(self) -> None:
        """Let go of the Krylov method's vectors until the next solve, to make room for other work."""
        self._ksp.reset()
        self._ksp.setOperators(self._matrix)

    def _free_ksp(self) -> None:
        self._ksp.destroy()
        self.preconditioner.free()

    def destroy(self) -> None:
        self._free_ksp()
        for part in (self._matrix, self._rhs, self._solution):
            part.destroy()
