"""A solver of a definite system in 3D: a polynomial in a cycle that knows its slowest modes.

Such a cycle suits CG, but alone it gains little. Chebyshev's iteration gains as much, and is a linear map.
"""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.auxiliary import Auxiliary
from pmm_petsc.backend.hierarchy import Hierarchy
from pmm_petsc.backend.krylov import Krylov
from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.matrix import Block, plus_diagonal

_LEFT = 0.15  # of an error, about as after a cycle for the Laplacian
# CG has met the ends of the spectrum when it has gained so much. A solid with ν = 0.49 takes about 25 steps.
_TRIAL_TOLERANCE, _MOST_ITERATIONS = 1e-4, 60
_MARGIN = 1.05  # on the largest eigenvalue, beyond which the polynomial would grow


class AuxiliarySolver:
    """For a symmetric operator, whose block it frees."""

    is_factor = False

    def __init__(
        self,
        operator: Block,
        prefix: str,
        given: Auxiliary,
        hierarchy: Hierarchy,
        most_cycles: float = math.inf,
    ) -> None:
        self._most_cycles = most_cycles
        self._prefix, self._given, self._prolongations = prefix, given, hierarchy.prolongations
        self._cycle, self.name = given.cycle(operator, prefix + "schur_auxiliary_", hierarchy), given.name
        self._work = np.empty((3, self._cycle.block.shape[0]))

    def set_up(self) -> AuxiliarySolver:
        self._cycle.set_up()
        least, largest = self._ends = self._spectrum()
        self.degree = math.ceil(math.acosh(1 / _LEFT) / math.acosh((largest + least) / (largest - least)))
        if self.degree > self._most_cycles:
            raise Breakdown(f"a factor is quicker than {self.degree} cycles")
        return self

    def _spectrum(self) -> tuple[float, float]:
        """The ends of that of the cycle times the operator."""
        K, comm = self._cycle.block, self._cycle.block.mat.comm.tompi4py()
        source = np.sqrt(np.abs(K.diagonal())) * np.random.default_rng(comm.rank).uniform(-1, 2, K.shape[0])
        options = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": _MOST_ITERATIONS}
        trial = Krylov(comm, source.size, K.times, self._cycle.solve, self._prefix + "schur_trial_", options)
        trial.ksp.setComputeSingularValues(True)
        converged = trial.solve(source, self._work[0], _TRIAL_TOLERANCE).converged
        largest, least = trial.ksp.computeExtremeSingularValues()
        trial.destroy()
        if not (converged and least > 0):
            raise Breakdown("it does not converge")
        return least, _MARGIN * max(largest, 1.0)

    def like(self, operator: Block) -> AuxiliarySolver:
        with closing(Hierarchy(self._prolongations)) as hierarchy:
            return AuxiliarySolver(operator, self._prefix, self._given, hierarchy)

    def shifted(self, diagonal: np.ndarray) -> AuxiliarySolver:
        return self.like(plus_diagonal(self._cycle.block, diagonal))

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        (least, largest), (residual, step, work) = self._ends, self._work
        centre, radius = (largest + least) / 2, (largest - least) / 2
        residual[:], ratio = b, radius / centre
        out = np.divide(self._cycle.solve(residual, step), centre, out=out)
        step[:] = out
        for _ in range(self.degree - 1):
            residual -= self._cycle.block.times(step, work)
            before, ratio = ratio, 1 / (2 * centre / radius - ratio)
            step *= ratio * before
            step += np.multiply(self._cycle.solve(residual, work), 2 * ratio / radius, out=work)
            out += step
        return out

    solve_transpose = solve

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.degree} steps of Chebyshev's iteration, each with this cycle:\n")
        self._cycle.view(viewer)

    def destroy(self) -> None:
        self._cycle.destroy()
