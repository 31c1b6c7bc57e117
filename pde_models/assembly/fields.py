"""Where each unknown sits in x: on every rank, its states and then its controls inside the measure."""

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.problem import ControlProblem
from pde_models.result import Iterate
from pmm_petsc import Result


class PrimalDual(NamedTuple):
    """A rank's entries of x, of the adjoint, and of the multiplier z of the bounds and the L1 term."""

    x: np.ndarray
    adjoint: np.ndarray
    z: np.ndarray

    @classmethod
    def of(cls, result: Result) -> "PrimalDual":
        return cls(*(vec.array_r.copy() for vec in (result.x, result.y, result.z)))


class Fields:
    """Translates between Functions and the vectors of the algebraic problem."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, self.comm = problem, problem.comm
        V, U = problem.y.function_space(), problem.u.function_space()
        control_weights = nodal.control_weights(U, problem.control_measure)
        #: Marks the control unknowns inside the measure.
        self.kept = control_weights > 0
        self.drops_controls = self.comm.allreduce(not self.kept.all(), MPI.LOR)
        same_mass = U == V and problem.control_measure == fd.dx and not self.drops_controls
        self.weights = self.join(control_weights if same_mass else nodal.state_weights(V), control_weights)
        self.states = slice(0, nodal.values(problem.y).size)
        self.controls = slice(self.states.stop, None)

        self._scratch = fd.Function(V)
        nodal.fill(self._scratch, np.ones(self.states.stop))
        for bc in problem.bcs:
            bc.zero(self._scratch)
        #: The states with Dirichlet data, which are also their rows of the state equation.
        self.dirichlet = np.flatnonzero(nodal.values(self._scratch) == 0)

    def dirichlet_values(self) -> np.ndarray:
        """The Dirichlet data as they are now."""
        # A condition ties the Function that it is applied to into a reference cycle, so use this one alone.
        for bc in self._problem.bcs:
            bc.apply(self._scratch)
        return nodal.values(self._scratch)[self.dirichlet]

    def join(self, on_states: np.ndarray, on_controls: np.ndarray) -> np.ndarray:
        return np.concatenate([on_states, on_controls[self.kept]])

    def split(self, x: np.ndarray, state: fd.Function, control: fd.Function) -> None:
        nodal.fill(state, x[self.states])
        every_control = np.zeros(self.kept.size)
        every_control[self.kept] = x[self.controls]
        nodal.fill(control, every_control)

    def primal_dual(self, iterate: Iterate) -> PrimalDual:
        state, control, adjoint, multiplier = map(nodal.values, iterate)
        z = self.join(multiplier, np.zeros(self.kept.size)) * self.weights
        return PrimalDual(self.join(state, control), adjoint.copy(), z)

    def iterate(self, point: PrimalDual) -> Iterate:
        """New Functions, finite even if `point` is not, and exact on the Dirichlet boundary."""
        x, adjoint, z = (np.where(np.isfinite(array), array, 0.0) for array in point)
        iterate = Iterate.zero(self._problem.y, self._problem.u)
        x[self.dirichlet] = self.dirichlet_values()
        self.split(x, iterate.state, iterate.control)
        adjoint[self.dirichlet] = z[self.dirichlet] = 0.0
        nodal.fill(iterate.adjoint, adjoint)
        nodal.fill(iterate.state_multiplier, z[self.states] / self.weights[self.states])
        return iterate

    def index_sets(self) -> list[PETSc.IS]:
        """New index sets of the states and of the controls in x."""
        return consecutive([self.states.stop, self.weights.size - self.states.stop], self.comm)

    def state_set(self) -> PETSc.IS:
        """A new index set of the states in x, with the block size of the state operator."""
        states, controls = self.index_sets()
        controls.destroy()
        states.setBlockSize(self._problem.y.function_space().block_size)
        return states

    def kept_controls(self) -> PETSc.IS:
        """A new index set of the controls inside the measure, numbered as in their space."""
        first = self.comm.scan(self.kept.size) - self.kept.size
        return PETSc.IS().createGeneral((first + np.flatnonzero(self.kept)).astype(PETSc.IntType), self.comm)


def consecutive(sizes: Sequence[int], comm: MPI.Intracomm) -> list[PETSc.IS]:
    """Index sets for parts of the given local sizes that follow each other on every rank."""
    first = comm.scan(sum(sizes)) - sum(sizes)
    return [PETSc.IS().createStride(n, first + sum(sizes[:i]), 1, comm=comm) for i, n in enumerate(sizes)]
