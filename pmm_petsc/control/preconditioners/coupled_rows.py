"""Coupled multigrid for many rows that hold the state."""

import numpy as np

from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.control.preconditioners.coupled import Coupled
from pmm_petsc.control.preconditioners.local_rows import LocalRows
from pmm_petsc.control.preconditioners.nodal_rows import NodalRows
from pmm_petsc.control.preconditioners.patch import ContactPatch, without_controls
from pmm_petsc.linear.direct import DECOUPLED
from pmm_petsc.linear.system import NewtonSystem

# Where a factor of the whole is cheap, it takes over beyond these shares: of the states, if rows hold them,
# and of those, if no control acts there. A bound on the gradient over 40 % of 64² triangles takes twice as
# long on a patch, and under a boundary control up to four times.
_MOST_HELD, _MOST_BARE = 0.35, 0.05


class CoupledWithRows(Coupled):
    description = "coupled: multigrid on state and adjoint together, with the rows in the state's block"
    takes_rows = True

    @classmethod
    def label(cls) -> str:
        return "coupled with rows"

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        self._rows: NodalRows = self.keep("rows", NodalRows(self.problem, system))

    @property
    def _diagonal(self) -> np.ndarray:
        return self._with_rows

    def _refresh(self) -> bool:
        self._with_rows = self._rows.refresh()
        return super()._refresh()

    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        """With no multipliers on the rows, so that GMRES works on the system without them."""
        super()._solve(self._rows.eliminated(residual), out)

    def complete(self, rhs: np.ndarray, solution: np.ndarray) -> None:
        self._rows.complete(rhs, solution)


class CoupledWithPatch(Coupled):
    """The cycle knows nothing of the rows, so the head start must leave it no residual where they count.

    Each iteration ends with a solve on the patch, and so leaves none there either.
    """

    description = "coupled: multigrid on state and adjoint together, and a factor round the stiff rows"
    takes_rows = True
    # With all of it rough multipliers creep, and a bound on the slope takes twice the steps.
    light_regularisation = 1e-4

    @classmethod
    def label(cls) -> str:
        return "coupled with a patch"

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        self._rows: LocalRows = self.keep("rows", LocalRows(self.problem, system))
        self._patch = self.keep("contact set", ContactPatch(self.problem, prefix, self._rows.touching))

    def _refresh(self) -> bool:
        super()._refresh()
        assert self.system.norm is not None
        self.system.norm[self.problem.further] = np.sqrt(self._rows.energy)
        return True

    def _cover(self, in_contact: np.ndarray, is_held: np.ndarray, switching: np.ndarray) -> None:
        rows, diagonal = self.problem.further, self._diagonal.copy()
        diagonal[rows][~self.system.active[rows]] = DECOUPLED
        stiff, held = self._rows.refresh()
        if self.problem.factor_is_cheap():
            self._leave_to_a_factor(held & ~self.model.operator.isolated)
        self._patch.cover(in_contact | stiff, diagonal, self._layers)
        self._rows.eliminate(kept=self._patch.rows)

    def _leave_to_a_factor(self, held: np.ndarray) -> None:
        problem, B = self.problem, self.model.B
        if (count := problem.count(held)) > _MOST_HELD * B.mat.getSize()[0]:
            raise Breakdown("the rows hold so many states that a factor of the whole is quicker")
        if problem.count(without_controls(B, held)) > _MOST_BARE * count:
            raise Breakdown("the rows hold states that have no controls of their own")

    def solve_locally(self, residual: np.ndarray) -> np.ndarray | None:
        out = self._near_the_residual(self._rows.eliminated(residual), self._patch)
        self._rows.complete(residual, out)
        return out

    def head_start(self, rhs: np.ndarray) -> np.ndarray | None:
        if not self._patch.is_in_use:
            return None
        self._rows.complete(rhs, first := self._patch.solve(self._rows.eliminated(rhs)))
        return first

    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        super()._solve(self._rows.eliminated(residual), out)
        self._rows.complete(residual, out)
