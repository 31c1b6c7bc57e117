"""Where each unknown sits in x: on every rank, its states and then its controls inside the measure."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.dirichlet import Dirichlet
from pde_models.assembly.layout import Layout, joined
from pde_models.forms.parts import unrestricted
from pde_models.forms.spaces import parts_of
from pde_models.problem import ControlProblem
from pde_models.result import Iterate
from pmm_petsc import Result


class PrimalDual(NamedTuple):
    """A rank's entries of x, of the adjoint, and of the multiplier z of the bounds and the L1 term."""

    x: np.ndarray
    adjoint: np.ndarray
    z: np.ndarray
    #: The multipliers of the constraints and of the terms of J. An empty array stands for zeros.
    rows: np.ndarray = np.empty(0)

    @classmethod
    def of(cls, result: Result, states: int) -> "PrimalDual":
        """For a rank that has so many states."""
        x, y, z = (vec.array_r.copy() for vec in (result.x, result.y, result.z))
        return cls(x, y[:states], z, np.concatenate([y[states:], *(vec.array_r for vec in result.y_terms)]))


class Fields:
    """Translates between Functions and the vectors of the algebraic problem."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, self.comm = problem, problem.comm
        parts = parts_of(unrestricted(problem.y.function_space()))
        spaces = [unrestricted(control.function.function_space()) for control in problem.controls]
        measures = [control.measure for control in problem.controls]
        #: For each control, whether its weights are the integrals of its basis functions.
        masses, self.is_lumped = zip(*map(nodal.control_weights, spaces, measures), strict=True)
        #: Of all unknowns of the controls' spaces.
        self.every_control = nodal.layout_of(spaces)
        #: Marks those inside their measures. A measure keeps or drops all components of a node.
        self.kept = joined(masses) > 0
        self.drops_controls = self.comm.allreduce(not self.kept.all(), MPI.LOR)
        inside = [int(np.count_nonzero(self.kept[part])) for part in self.every_control.parts]
        #: Of the states in x, and of the controls.
        self.components = nodal.layout_of(parts), self.every_control.resized(inside)
        known = {U: mass for U, mass, dm in zip(spaces, masses, measures, strict=True) if dm == fd.dx}
        on_states = [
            known[V] if V in known and not self.drops_controls else nodal.state_weights(V) for V in parts
        ]
        self.weights = self.join(joined(on_states), joined(masses))
        self.states = slice(0, self.components[0].size)
        self.controls = slice(self.states.stop, None)

        self.conditions = Dirichlet(problem)
        #: The states with Dirichlet values, which are also their rows of the state equation.
        self.dirichlet = self.conditions.rows
        #: Those whose values are data, and do not follow a control.
        self.fixed = np.setdiff1d(self.dirichlet, self.conditions.driven, assume_unique=True)

    def dirichlet_values(self, x: np.ndarray) -> np.ndarray:
        """With the data as they are now, and the controls of x."""
        return self.conditions.values(self._spread(x) if self.conditions.slopes else x[:0])

    def join(self, on_states: np.ndarray, on_controls: np.ndarray) -> np.ndarray:
        return np.concatenate([on_states, on_controls[self.kept] if self.drops_controls else on_controls])

    def split(self, x: np.ndarray, state: fd.Function, control: fd.Function | Sequence[fd.Function]) -> None:
        nodal.fill(state, x[self.states])
        nodal.fill(control, self._spread(x))

    def _spread(self, x: np.ndarray) -> np.ndarray:
        every_control = np.zeros(self.kept.size)
        every_control[self.kept] = x[self.controls]
        return every_control

    def visit(self, x: np.ndarray) -> Iterator[float]:
        """Put x into the problem's own Functions, as the one step that there is, of length one."""
        self.split(x, self._problem.y, self._problem.u)
        yield 1.0

    def x_of(self, iterate: Iterate) -> np.ndarray:
        return self.join(nodal.values(iterate.state), nodal.values(iterate.control))

    def primal_dual(self, iterate: Iterate) -> PrimalDual:
        z = self.join(nodal.values(iterate.state_multiplier), np.zeros(self.kept.size)) * self.weights
        return PrimalDual(self.x_of(iterate), nodal.values(iterate.adjoint).copy(), z)

    def present_point(self) -> PrimalDual:
        """The state and the controls as they stand."""
        y, u = self._problem.y, self._problem.u
        return self.primal_dual(Iterate.zero(y, u)._replace(state=y, control=u))

    def iterate(self, point: PrimalDual) -> Iterate:
        """New Functions, finite even if `point` is not, and exact on the Dirichlet boundary."""
        x, adjoint, z = (np.where(np.isfinite(array), array, 0.0) for array in point[:3])
        iterate = Iterate.zero(self._problem.y, self._problem.u)
        x[self.dirichlet] = self.dirichlet_values(x)
        self.split(x, iterate.state, iterate.control)
        adjoint[self.dirichlet] = z[self.fixed] = 0.0
        nodal.fill(iterate.adjoint, adjoint)
        nodal.fill(iterate.state_multiplier, z[self.states] / self.weights[self.states])
        return iterate

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of this rank's states and controls in x."""
        return self.states.stop, self.weights.size - self.states.stop


def consecutive(sizes: Sequence[int], comm: MPI.Intracomm) -> list[PETSc.IS]:
    """Index sets for parts of the given local sizes that follow each other on every rank."""
    first = comm.scan(sum(sizes)) - sum(sizes)
    return [PETSc.IS().createStride(n, first + sum(sizes[:i]), 1, comm=comm) for i, n in enumerate(sizes)]


def field_sets(components: tuple[Layout, Layout], comm: MPI.Intracomm) -> dict[str, list[PETSc.IS]]:
    """New index sets that tell a `Problem` where the parts are, and how many components each has."""
    states, controls = components
    sets = consecutive(states.sizes + controls.sizes, comm)
    for entries, block_size in zip(sets, states.block_sizes + controls.block_sizes, strict=True):
        entries.setBlockSize(block_size)
    return {"states": sets[: len(states.sizes)], "controls": sets[len(states.sizes) :]}
