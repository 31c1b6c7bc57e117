"""The Newton matrix [Q + Dx, G'; G, −Dy] on the active rows, and what a preconditioner for it must offer."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.nonsmooth.groups import Curvature
from pmm_petsc.problem.scaled import ScaledProblem


class NewtonSystem:
    """A shell matrix. Inactive rows keep their place and hold zeros, so that no vector changes its size."""

    def __init__(self, problem: ScaledProblem) -> None:
        self.problem = problem
        size = problem.n + problem.m
        self.diagonal = np.zeros(size)
        self.active = np.zeros(size, dtype=bool)
        self.proximal = 0.0
        #: Of the groups. Its diagonal is in `diagonal`.
        self.curvature: Curvature | None = None
        self._idle_rows = np.zeros(problem.m, dtype=bool)
        # Weights of the unknowns, for a method that minimises their error.
        self.norm: np.ndarray | None = None
        #: For `mult`, and between its calls for the preconditioner.
        self.work = np.empty(size)

    def update(
        self, proximal: float, beta: np.ndarray, active: np.ndarray, curvature: Curvature | None = None
    ) -> bool:
        """Take new penalties and a new active set, and tell whether the matrix has changed."""
        x, rows = self.problem.x, self.problem.rows
        diagonal = np.empty(beta.size)
        np.multiply(beta[x], active[x], out=diagonal[x])
        diagonal[x] += proximal
        np.divide(-1, beta[rows], out=diagonal[rows])
        if curvature is not None:
            diagonal[curvature.groups.entries] += curvature.diagonal
        same = np.array_equal(diagonal, self.diagonal) and np.array_equal(active, self.active)
        same, self.curvature = same and curvature is self.curvature, curvature
        self.diagonal, self.active, self._idle_rows = diagonal, active, ~active[rows]
        self.proximal = proximal
        return anywhere(self.problem.comm, not same)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        vector, out = x.array_r, y.array_w
        if self.norm is not None:
            vector = np.divide(vector, self.norm, out=self.work)
        self.times(vector, out)

    def times(self, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        self.problem.multiply(vector, out)
        if self.curvature is not None:
            self.curvature.add_rank_ones(vector, out, -1.0)
        np.copyto(out[self.problem.rows], 0.0, where=self._idle_rows)
        out += np.multiply(self.diagonal, vector, out=self.work)
        return out


class Preconditioner(ABC):
    """The context of a PCPYTHON. `refresh` follows the system, and tells whether that took a set-up."""

    description: str
    krylov: dict[str, Any]  # default options of the KSP that it serves
    is_factor: bool = False  # inverts the Newton matrix up to round-off
    #: The most that it wants of the path's regularisation. None for all, as a factor needs for its pivots.
    light_regularisation: float | None = None
    takes_weights: bool = False  # stays good for the smoothed path's weights, though it is no factor
    norm_per_error = 0.0  # about the Krylov method's residual norm over the error, if that is known
    rtol = 0.0  # of the solve in hand, for one that iterates itself
    inner_iterations = 0
    inner_method = "preonly"

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        self.system, self.problem, self.prefix = system, system.problem, prefix
        self.parts: dict[str, Any] = {}  # inner solvers and matrices, by the names that `view` gives them

    @classmethod
    def label(cls) -> str:
        return cls.description.partition(":")[0]

    @property
    def name(self) -> str:
        """The value of pmm_preconditioner, and what its blocks are solved by."""
        return self.description.partition(":")[0]

    @abstractmethod
    def refresh(self) -> bool: ...

    @abstractmethod
    def solve(self, residual: np.ndarray, out: np.ndarray) -> None: ...

    def head_start(self, rhs: np.ndarray) -> np.ndarray | None:
        """A part of the solution, if `solve` is good only for what that leaves of a right-hand side."""
        return None

    def solve_locally(self, residual: np.ndarray) -> np.ndarray | None:
        """A cheap solution for a residual at a few scattered entries, if it has one."""
        return None

    def complete(self, rhs: np.ndarray, solution: np.ndarray) -> None:  # noqa: B027
        """Fill in the entries of a solution that `solve` eliminates and leaves zero."""

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solve(x.array_r, y.array_w)

    def keep(self, name: str, part: Any) -> Any:
        """Own a part, in place of the last one of that name."""
        self.drop(name)
        self.parts[name] = part
        return part

    def drop(self, name: str) -> None:
        if name in self.parts:
            self.parts.pop(name).destroy()

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.description}\n")
        for name, part in self.parts.items():
            if hasattr(part, "view") and not isinstance(part, PETSc.Mat):
                viewer.printfASCII(f"{name}:\n")
                viewer.pushASCIITab()
                part.view(viewer)
                viewer.popASCIITab()

    def free(self) -> None:
        for name in list(self.parts):
            self.drop(name)
