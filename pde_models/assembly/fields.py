"""Where each unknown sits in x: on every rank, its states and then its controls inside the measure."""

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.forms.parts import unrestricted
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
        V, U = (unrestricted(unknown.function_space()) for unknown in (problem.y, problem.u))
        #: How many the state and the control have. A measure keeps or drops all those of a node.
        self.components: tuple[int, int] = V.block_size, U.block_size
        control_weights = nodal.control_weights(U, problem.control_measure)
        #: Marks the control unknowns inside the measure.
        self.kept = control_weights > 0
        self.drops_controls = self.comm.allreduce(not self.kept.all(), MPI.LOR)
        same_mass = U == V and problem.control_measure == fd.dx and not self.drops_controls
        self.weights = self.join(control_weights if same_mass else nodal.state_weights(V), control_weights)
        self.states = slice(0, nodal.values(problem.y).size)
        self.controls = slice(self.states.stop, None)

        self._scratch = fd.Function(problem.y.function_space())
        nodal.fill(self._scratch, np.ones(self.states.stop))
        for bc in problem.bcs:
            bc.zero(self._scratch)
        #: The states with Dirichlet data, which are also their rows of the state equation.
        self.dirichlet = np.flatnonzero(
            (nodal.values(self._scratch) == 0) | nodal.restricted_nodes(problem.y.function_space())
        )

    def dirichlet_values(self) -> np.ndarray:
        """The Dirichlet data as they are now. Restricted nodes without a condition keep the values in y."""
        if self._scratch.function_space().boundary_set:
            nodal.fill(self._scratch, nodal.values(self._problem.y))
        # A condition ties the Function that it is applied to into a reference cycle, so use this one alone.
        for bc in self._problem.bcs:
            bc.apply(self._scratch)
        return nodal.values(self._scratch)[self.dirichlet]

    def join(self, on_states: np.ndarray, on_controls: np.ndarray) -> np.ndarray:
        return np.concatenate([on_states, on_controls[self.kept] if self.drops_controls else on_controls])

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

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of this rank's states and controls in x."""
        return self.states.stop, self.weights.size - self.states.stop

    def kept_controls(self) -> PETSc.IS:
        """A new index set of the controls inside the measure, numbered as in their space."""
        first = self.comm.scan(self.kept.size) - self.kept.size
        return PETSc.IS().createGeneral((first + np.flatnonzero(self.kept)).astype(PETSc.IntType), self.comm)


def consecutive(sizes: Sequence[int], comm: MPI.Intracomm) -> list[PETSc.IS]:
    """Index sets for parts of the given local sizes that follow each other on every rank."""
    first = comm.scan(sum(sizes)) - sum(sizes)
    return [PETSc.IS().createStride(n, first + sum(sizes[:i]), 1, comm=comm) for i, n in enumerate(sizes)]


def field_sets(sizes: Sequence[int], components: Sequence[int], comm: MPI.Intracomm) -> dict[str, PETSc.IS]:
    """New index sets that tell a `Problem` where the fields are, and how many components each has."""
    states, controls = consecutive(sizes, comm)
    states.setBlockSize(components[0])
    controls.setBlockSize(components[1])
    return {"states": states, "controls": controls}
