"""A Krylov method of PETSc's on an operator and a preconditioner that are functions of local arrays."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.backend.ksp import inner_options
from pmm_petsc.backend.parallel import apply_in_place, hollow_vec
from pmm_petsc.backend.reductions import anywhere, norms

#: Writes the image of its first argument into its second.
Action: TypeAlias = Callable[[np.ndarray, np.ndarray], Any]


_GOOD_CYCLE = 0.3  # the contraction above which FGMRES repays its twenty vectors; Poisson's cycle has 0.1
_MOST_ITERATIONS = 60  # a cycle that needs more is no solver of its operator


class Convergence(NamedTuple):
    converged: bool
    iterations: int
    residual: float


class _Shell:
    """The context of a MATPYTHON or a PCPYTHON."""

    def __init__(self, action: Action, size: int) -> None:
        self._action, self._input = action, np.empty(size)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        np.copyto(self._input, x.array_r)  # `placeArray` takes no read-only array
        self._action(self._input, y.array_w)

    apply = mult


class Krylov:
    """The two actions may overwrite their input."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        size: int,
        operator: Action,
        preconditioner: Action,
        prefix: str,
        defaults: Mapping[str, Any],
    ) -> None:
        sizes = size, None
        self._matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(operator, size), comm=comm)
        self._matrix.setUp()
        self._rhs, self._solution = (hollow_vec(sizes, comm) for _ in range(2))
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self._matrix)
        self.ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        self.ksp.getPC().setPythonContext(_Shell(preconditioner, size))
        inner_options(defaults, prefix).set_from_options(self.ksp)

    def solve(self, b: np.ndarray, out: np.ndarray, rtol: float, atol: float = 0.0) -> Convergence:
        ksp = self.ksp
        if not anywhere(ksp.comm.tompi4py(), b.any()):  # a forced first iteration would divide by zero
            out[:] = 0.0
            return Convergence(True, 0, 0.0)
        ksp.setTolerances(rtol=rtol, atol=atol)
        apply_in_place(ksp.solve, self._rhs, b, self._solution, out)
        residual = float(ksp.getResidualNorm())
        converged = ksp.getConvergedReason() > 0 or residual == 0
        return Convergence(converged, int(ksp.getIterationNumber()), residual)

    def destroy(self) -> None:
        for part in (self.ksp, self._matrix, self._rhs, self._solution):
            part.destroy()


def improve(
    comm: MPI.Intracomm,
    operator: Action,
    cycle: Action,
    b: np.ndarray,
    x: np.ndarray,
    rtol: float,
    atol: float,
    prefix: str,
) -> Convergence:
    """Correct x until its true residual is so small: by cycles while those gain much, then by FGMRES."""
    residual, correction = np.empty_like(b), np.empty_like(b)
    before, cycles = math.inf, 0
    while True:
        operator(x, residual)
        size, first = norms(comm, np.subtract(b, residual, out=residual), b)
        goal = max(rtol * first, atol)
        if size <= goal or not size < _GOOD_CYCLE * before:
            break
        cycle(residual, correction)
        x += correction
        before, cycles = size, cycles + 1
    if size <= goal or not math.isfinite(size):
        return Convergence(bool(size <= goal), cycles, float(size))
    krylov = Krylov(
        comm, b.size, operator, cycle, prefix, {"ksp_type": "fgmres", "ksp_max_it": _MOST_ITERATIONS}
    )
    outcome = krylov.solve(residual, correction, 0.0, goal)
    krylov.destroy()
    x += correction
    return outcome
