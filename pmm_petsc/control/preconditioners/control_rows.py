"""Rows E on the controls alone, such as jumps, rates and budgets, as a part of the control's block.

They need no state solve. With a mass lumped to L, the block [L + Σ, E'; E, −1/β] has a factor that is far
smaller than the Newton matrix's: it is a graph's for total variation, and next to nothing for a budget.
"""

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.bordered import BorderedFactor, dense_rows
from pmm_petsc.backend.matrix import Block, submatrix
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere
from pmm_petsc.control.equation.hessian import BlockHessianSolver, HessianSolver
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.direct import DECOUPLED
from pmm_petsc.linear.system import NewtonSystem

_STIFFEST = 1e11  # β over the control's curvature, beyond which round-off in the factor drowns that


class ControlRows:
    """`mass` solves with the control's own block, in the user's units."""

    def __init__(
        self,
        problem: ScaledControl,
        system: NewtonSystem,
        mass: HessianSolver | BlockHessianSolver,
        prefix: str,
    ) -> None:
        self._problem, self._system, self._mass, model = problem, system, mass, problem.model
        self._scale, further = problem.scale[problem.controls], np.arange(problem.m) >= model.size
        with Block(submatrix(problem.form.G, further, ~model.is_state)) as given:
            E = Block(given.scaled(problem.scale[problem.further], self._scale))
        self._is_lumped = model.facts.control_is_like_a_mass
        lumped = model.lumped[problem.controls]
        self._is_exact = not (
            self._is_lumped and anywhere(problem.comm, (lumped > (1 + NEGLIGIBLE) * model.C.diagonal()).any())
        )
        C = None if self._is_lumped else Block(model.C.scaled(self._scale, self._scale))
        with E:
            self._factor = BorderedFactor(
                C, E, np.zeros(E.shape[0]), further[further], prefix + "factor_", 0.0
            )
            self._squares, self._is_sparse = E.mapped(np.square), ~dense_rows(E)
        if C is not None:
            C.destroy()
        self._work = np.empty((2, self._scale.size))

    def refresh(self) -> None:
        problem, system = self._problem, self._system
        self._active = system.active[problem.further]
        least = problem.least_control_curvature + system.proximal
        softness = np.maximum(-system.diagonal[problem.further], 1 / (_STIFFEST * least))
        self._diagonal = (
            system.diagonal[problem.controls] + self._is_lumped * problem.curvature[problem.controls]
        )
        self._factor.factorise(self._diagonal, np.where(self._active, -softness, DECOUPLED))
        #: The diagonal of E'βE for the sparse rows, in the user's units, and the energy of a row's multiplier.
        self.stiffness = (
            self._squares.transpose_times(self._active * self._is_sparse / softness) / self._scale**2
        )
        self.energy = softness + 1 / (1 + problem.largest_curvature)

    def solve(
        self, b: np.ndarray, on_rows: np.ndarray, out: np.ndarray, multipliers: np.ndarray | None
    ) -> np.ndarray:
        """b and `out` are in the user's units. Without `multipliers`, only the smooth part of `out` is right."""
        (top, bottom), (first, work) = self._factor.rhs, self._work
        np.multiply(b, self._scale, out=top)
        np.multiply(on_rows, self._active, out=bottom)
        first[:], rows = self._factor.solve()
        if multipliers is not None:
            np.multiply(rows, self._active, out=multipliers)
        if (
            multipliers is not None and not self._is_exact
        ):  # add (C⁻¹ − L⁻¹)L·first, less what the rows forbid
            np.multiply(first, self._diagonal, out=work)
            self._mass.solve(np.divide(work, self._scale, out=work), out)
            np.subtract(np.divide(out, self._scale, out=out), first, out=top)
            top *= self._diagonal
            bottom[:] = 0.0
            second, rows = self._factor.solve()
            first += second
            np.add(multipliers, rows, out=multipliers, where=self._active)
        return np.multiply(first, self._scale, out=out)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._factor.view(viewer)

    def destroy(self) -> None:
        self._factor.destroy()
        self._squares.destroy()
