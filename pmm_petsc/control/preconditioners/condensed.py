"""Condensation onto the controls, for few controls or few observations.

With S = K⁻¹B the reduced Hessian is C + Σ + S'HS. Nyström's method finds UU' ≈ S'HS from products with random
controls. That does not depend on the active set, which enters by Woodbury's formula.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.linalg import lu_factor, lu_solve

from pmm_petsc.backend.krylov import Action, Krylov
from pmm_petsc.backend.low_rank import nystrom
from pmm_petsc.backend.memory import free_bytes
from pmm_petsc.backend.reductions import total
from pmm_petsc.control.condensation import Condensation, Pulses
from pmm_petsc.control.preconditioners.base import ControlPreconditioner
from pmm_petsc.control.preconditioners.control_block import on_controls
from pmm_petsc.linear.system import NewtonSystem

_BATCH = 8  # probes that estimate the trace of what UU' leaves out, and then join it
_LEFT_OUT = 4  # that trace over the control's curvature, which bounds the condition number
_MOST_RANK, _MEMORY_SHARE = 1000, 0.1  # three arrays of this many controls are held
_SOLVE_PER_CURVATURE = 1e-2  # an error δ of a state solve changes the reduced Hessian by δ


class Condensed(ControlPreconditioner):
    description = "condensed: state and adjoint solves around a reduced Hessian of low rank"

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        problem, states = self.problem, self.model.size
        self._use_gmres(next_is_cheap=False)
        self._scale_states, self._scale, self._scale_rows = problem.parts(problem.scale)
        self._state_solve = self._solver("state", problem.state_operator, problem.state_cycle)
        self._adjoint_solve = self._solver("adjoint", problem.adjoint_operator, problem.adjoint_cycle)
        self._random, controls = np.random.default_rng(problem.comm.rank), self._scale.size
        self._U, self._probes = np.empty((0, controls)), 0
        self._on_states, self._on_controls = np.empty((4, states)), np.empty((3, controls))
        fitting = _MEMORY_SHARE * free_bytes(problem.comm) / (24 * problem.comm.allreduce(controls, MPI.MAX))
        self._most_rank = min(_MOST_RANK, fitting, total(problem.comm, controls) + _BATCH)
        self._left_out, self._tolerance = np.inf, 0.0

    def _solver(self, name: str, operator: Action, cycle: Action) -> Action:
        if self.model.solver.is_factor:
            return cycle
        options = {"ksp_type": "fgmres", "ksp_max_it": 60}
        krylov = Krylov(self.problem.comm, self.model.size, operator, cycle, self.prefix + "check_", options)
        self.keep(name, krylov)
        return lambda b, out: krylov.solve(b, out, self._tolerance)

    def _refresh(self) -> bool:
        curvature, rank = self.problem.least_control_curvature + self.system.proximal, self._probes
        self._tolerance = _SOLVE_PER_CURVATURE * min(curvature, 1.0)
        while self._left_out > _LEFT_OUT * curvature and self._probes < self._most_rank:
            self._add_probes()
        self.control_solver.shift(self._added_diagonal()[1])
        self._solved = np.empty_like(self._U)
        for mode, solved in zip(self._U, self._solved, strict=True):
            self._control_solve(mode, solved)
        core = self.problem.comm.allreduce(self._U @ self._solved.T)
        self._core, self._shares = np.linalg.inv(np.eye(len(core)) + core), np.empty((2, len(core)))
        self._weigh_by_energy(0.0)
        return self._probes > rank

    def _add_probes(self) -> None:
        """Extend U by an approximation of what it leaves out, as a block of Cholesky's method does.

        Approximating all probes at once would sum their round-off, and drop modes that matter as noise.
        """
        comm, (zero, state, adjoint, _) = self.problem.comm, self._on_states
        probes = self._random.standard_normal((_BATCH, self._scale.size))
        images, zero[:] = np.empty_like(probes), 0.0
        for probe, image in zip(probes, images, strict=True):
            self._respond(zero, probe, zero, state, adjoint)
            self._pull(adjoint, image)
        images -= comm.allreduce(probes @ self._U.T) @ self._U
        self._left_out = total(comm, np.vdot(probes, images)) / _BATCH
        self._U = np.vstack([self._U, nystrom(comm, probes, images)])
        self._probes += _BATCH

    def _respond(
        self, source: np.ndarray, u: np.ndarray, load: np.ndarray, state: np.ndarray, adjoint: np.ndarray
    ) -> None:
        """K·state = source − Bu and K'·adjoint = load − H·state, in scaled units."""
        work = self._on_states[3]
        self.model.B.times(np.multiply(self._scale, u, out=self._on_controls[2]), work)
        work *= self._scale_rows
        self._state_solve(np.subtract(source, work, out=work), state)
        self.H.times(np.multiply(self._scale_states, state, out=adjoint), work)
        work *= self._scale_states
        self._adjoint_solve(np.subtract(load, work, out=work), adjoint)

    def _pull(self, adjoint: np.ndarray, out: np.ndarray) -> None:
        self.model.B.transpose_times(np.multiply(self._scale_rows, adjoint, out=self._on_states[3]), out)
        out *= self._scale

    def _control_solve(self, b: np.ndarray, out: np.ndarray) -> None:
        self.control_solver.solve(np.divide(b, self._scale, out=self._on_controls[2]), out)
        out /= self._scale

    def _reduced_solve(self, b: np.ndarray, out: np.ndarray) -> None:
        """Overwrites b."""
        on_modes, shares = self._shares
        self._control_solve(b, out)
        self.problem.comm.Allreduce(MPI.IN_PLACE, np.matmul(self._U, out, out=on_modes))
        out -= np.matmul(np.matmul(self._core, on_modes, out=shares), self._solved, out=b)

    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        problem, (_, state, adjoint, _), (u, work, _) = self.problem, self._on_states, self._on_controls
        load, for_control, source = problem.parts(residual)
        u[:] = 0.0
        self._respond(source, u, load, state, adjoint)
        self._pull(adjoint, work)
        self._reduced_solve(np.subtract(for_control, work, out=work), u)
        self._respond(source, u, load, state, adjoint)
        out[problem.states], out[problem.controls], out[problem.adjoints] = state, u, adjoint
        out[problem.further] = 0.0


class FewControls(Condensed):
    description = "condensed: state and adjoint solves around the exact reduced Hessian"

    @classmethod
    def label(cls) -> str:
        return "condensed exactly"

    @cached_property
    def condensation(self) -> Condensation:
        pulses = Pulses.find(self.model)
        assert pulses is not None
        return Condensation(self.problem, pulses)

    def _refresh(self) -> bool:
        problem, hessian = self.problem, self.condensation.hessian
        self._tolerance = _SOLVE_PER_CURVATURE * min(
            problem.least_control_curvature + self.system.proximal, 1
        )
        added = np.concatenate(problem.comm.allgather(self.system.diagonal[problem.controls]))
        if curvature := on_controls(problem, self.system):
            own = np.zeros((2, problem.n - self.model.size))
            own[:, curvature.groups.entries] = curvature.vector, curvature.groups.membership.numbers
            vector, group = np.hstack(problem.comm.allgather(own))
            hessian = hessian - np.outer(vector, vector) * np.equal.outer(group, group)
        self._factor, self._whole = (
            lu_factor(hessian + np.diag(added), check_finite=False),
            np.empty(added.size),
        )
        self._weigh_by_energy(0.0)
        return True

    def _reduced_solve(self, b: np.ndarray, out: np.ndarray) -> None:
        whole, own = self._whole, self.condensation.own
        whole[:] = 0.0
        whole[own] = b
        self.problem.comm.Allreduce(MPI.IN_PLACE, whole)
        out[:] = lu_solve(self._factor, whole, overwrite_b=True, check_finite=False)[own]
