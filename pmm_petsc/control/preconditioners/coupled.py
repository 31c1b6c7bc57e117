"""The default preconditioner where the control is cheap, or the state has bounds."""

from functools import cached_property

import numpy as np

from pmm_petsc.backend.tiles import stored_entries
from pmm_petsc.control.equation.operator import StateOperator
from pmm_petsc.control.preconditioners.base import ControlPreconditioner
from pmm_petsc.control.preconditioners.paired import PairedMultigrid
from pmm_petsc.control.preconditioners.patch import ContactPatch, neighbours
from pmm_petsc.linear.system import NewtonSystem

_STIFF = 1e-2  # of Σ·D to K², from which the rough part of D matters
# The share of H that counts as Σ, for a few free controls. Maurer and Mittelmann's Dirichlet control takes
# 27 iterations with it, and 98 without.
_SWITCHING = 0.1
_LABOURED = 30  # cycles for one Newton matrix, after which the patch is worth more; a cap takes about 10
_UNASKED = 0.1  # of a cheap factor: what a patch may cost before that, as a wide cap in a solid may need none
# In a large solid it may cost as many cycles as have been needed, or this many. A shell of n nodes costs
# so many times n^1.5/entries(K). A wide cap needs none on 32³ tetrahedra, and stalls without on 48³ cubes.
_FEW_CYCLES, _SHELL_CYCLES = 10, 40
# Of neighbours. Many also cover what the coarser meshes miss of the set's edge, but in a large solid they
# save no iteration of Stadler's case, and double its time. With one, errors by held controls grow.
_LAYERS, _LEAST_LAYERS = 16, 2
_ENOUGH_LAYERS, _WIDE = 8, 0.1  # where the patch has this share of the nodes, as round a wide cap


class Coupled(ControlPreconditioner):
    """Eliminates the controls, and gives [H + Σ, K'; K, −D] one multigrid cycle, for GMRES.

    D, the controls' share of the Schur complement, is lumped. That is wrong for rough modes, which count
    only where a bound holds the state, so an exact solve around the contact set follows the cycle. Deep
    inside a wide set, with free controls, the error is only that of a lumped mass, so the patch is hollow.
    """

    description = "coupled: multigrid on state and adjoint together"
    takes_weights, light_regularisation = True, 1.0  # less costs the cap at 512² cells half more cycles

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        self._use_gmres(next_is_cheap=self.problem.factor_is_cheap())
        model = self.model
        self._patch = self.keep("contact set", ContactPatch(self.problem, prefix))
        self._mass, self._stiff = self.H.diagonal(), _STIFF * model.K.diagonal() ** 2
        self._pairs = np.empty((2, model.size, 2))
        self._cycles, self._most_cycles, self._is_hollow = 0, _FEW_CYCLES, True
        self._covers_contact = False

    @cached_property
    def _cycle(self) -> PairedMultigrid:
        operator = self.model.operator
        assert isinstance(operator, StateOperator)
        cycle = PairedMultigrid(self.H, operator, self.prefix)
        return self.keep("state and adjoint", cycle)

    def _refresh(self) -> bool:
        on_states, on_controls, on_rows = self._added_diagonal()
        self.control_solver.shift(on_controls)
        D = np.abs(self.model.B.times(self.model.column_sums / self.control_solver.lumped)) - on_rows
        has_contact = self.problem.has_state_bounds or self.takes_rows
        if has_contact:
            in_contact = (on_states > self._mass) & (on_states * D > self._stiff)
            is_held = on_controls > self.model.lumped[self.problem.controls]
            self._cover(in_contact, is_held, _SWITCHING * self._mass * D > self._stiff)
        # A patch of many layers mends what the sweeps get wrong, and is better off with the true D.
        is_mended = self._patch.is_in_use and self.problem.factor_is_cheap()
        self._cycle.shift(np.column_stack([on_states, -D]), steadied=has_contact and not is_mended)
        self._weigh_by_energy(D * self.problem.scale[self.problem.adjoints] ** 2)
        return True

    def _cover(self, in_contact: np.ndarray, is_held: np.ndarray, switching: np.ndarray) -> None:
        """With the least patch that has kept GMRES quick: a cheap one or none, a hollow one, or the whole."""
        problem, model = self.problem, self.model
        if self._cycles > _LABOURED and self._patch.is_in_use:
            self._is_hollow &= not problem.factor_is_cheap(problem.count(in_contact))
        self._cycles, self._most_cycles = 0, max(self._cycles, self._most_cycles)
        nodes = in_contact | switching
        if self._is_hollow:
            nodes &= switching | neighbours(model.K.times, ~in_contact) | neighbours(model.B.times, is_held)
        nodes &= self._is_worth_a_patch(nodes)
        self._patch.cover(nodes, self._diagonal, self._layers)
        self._covers_contact = self._patch.holds(in_contact)

    def _is_worth_a_patch(self, nodes: np.ndarray) -> bool:
        problem = self.problem
        if problem.factor_is_cheap():
            return self._most_cycles > _LABOURED or problem.factor_is_cheap(problem.count(nodes), _UNASKED)
        size = problem.count(self._layers(nodes)[-1])
        return _SHELL_CYCLES * size**1.5 <= self._most_cycles * stored_entries(self.model.K.mat)

    def _layers(self, contact: np.ndarray) -> list[np.ndarray]:
        problem, K, layers = self.problem, self.model.K, [contact]
        for _ in range(_LAYERS if problem.factor_is_cheap() else _LEAST_LAYERS):
            wider = layers[-1] | neighbours(K.times, layers[-1])
            size = problem.count(wider)
            is_wide = len(layers) > _ENOUGH_LAYERS and size > _WIDE * K.mat.getSize()[0]
            if is_wide or (len(layers) > _LEAST_LAYERS and not problem.factor_is_cheap(size)):
                break
            layers.append(wider)
        return layers

    def solve_locally(self, residual: np.ndarray) -> np.ndarray | None:
        is_enough = self._covers_contact and not self.problem.further_rows
        return self._near_the_residual(residual, self._patch) if is_enough else None

    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        self._cycles += 1
        for_state, for_control, for_rows = self._split(residual)
        _, adjoint, work = self._state_work
        control, control_work = self._control_work
        (rhs, solution), B = self._pairs, self.model.B

        rhs[:, 0] = for_state
        np.subtract(
            for_rows, B.times(self.control_solver.solve_for_source(for_control, control), work), rhs[:, 1]
        )
        self._cycle.solve(rhs.ravel(), solution.ravel())
        adjoint[:] = solution[:, 1]
        for_control -= B.transpose_times(adjoint, control_work)
        self._join(solution[:, 0], self.control_solver.solve(for_control, control), adjoint, out)
        self._patch.correct(residual, out)
