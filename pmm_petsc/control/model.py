"""The blocks of a control problem in the user's units, and all that is known of them.

    minimise ½y'Hy + ½u'Cu + …   subject to   Ky + Bu = b

It lasts from one solve to the next. A new objective keeps K's solver.
"""

from __future__ import annotations

from contextlib import ExitStack
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.backend.auxiliary import Auxiliary
from pmm_petsc.backend.bordered import FEW_ROWS, column_counts, dense_count, few_rows
from pmm_petsc.backend.hierarchy import Hierarchy
from pmm_petsc.backend.matrix import Block, as_aij, borrowed, multiple, submatrix, zero_matrix
from pmm_petsc.backend.memory import free_bytes
from pmm_petsc.backend.multigrid import algebraic_hierarchy
from pmm_petsc.backend.reductions import anywhere, totals, typical
from pmm_petsc.backend.tiles import block_matrix, frobenius_norm, tiles_in
from pmm_petsc.control.convexity import strong_convexity
from pmm_petsc.control.equation.gains import Gains, measure_gains
from pmm_petsc.control.equation.operator import SOLVERS, Operator, StateOperator, StateSpace
from pmm_petsc.control.equation.state_solver import StateSolver
from pmm_petsc.control.equation.time_steps import SteppedOperator
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.problem.structure import Entries
from pmm_petsc.settings import Settings

_BORDER_BYTES = 48  # of a row for each entry of a vector, twice over
_FEWEST_FOR_LEVELS, _FEWEST_ON_A_LEVEL = 10_000, 200  # states: below 100² cells a cold start is as quick
_FEW_STEPS, _FIRST_COARSENING = 32, 10  # the second leaves a small mesh at least one level
FEW_CONTROLS = 1000  # a field with no more unknowns than this may be one of actuators


class Facts(NamedTuple):
    """Of the objective. They do not depend on the mesh."""

    state_is_like_a_mass: bool  # these two are of H and C: the rows of a stiffness matrix sum to zero
    control_is_like_a_mass: bool
    has_cross_terms: bool  # whether Q couples the states to the controls
    convexity: float  # γ with x'Qx ≥ γ Σ Cᵢᵢ uᵢ², or 0


class ControlModel:
    """On a coarse mesh it takes over what is known of the `finer` one, if the two are alike."""

    hierarchy: Hierarchy
    _lends_facts: bool
    #: Whether the next coarser mesh has needed the smoothed path.
    crawls_below = False

    @PETSc.Log.EventDecorator("PMMStateSetUp")
    def __init__(self, form: StandardForm, settings: Settings, finer: ControlModel | None = None) -> None:
        structure = form.structure
        assert structure is not None and form.weights is not None
        self.comm, self.prefix, self.rows = form.comm, settings.prefix, structure.equation
        self.is_state, self.states, self.controls = structure.is_state, structure.states, structure.controls
        self._in_equation = np.arange(form.rows.kink.size) < self.rows.stop
        first_solver = settings.schur_type if settings.schur_type in SOLVERS else "multigrid"
        if finer is None and (structure.state_solver or settings.has_state_options):
            first_solver = "user"
        first, *others = structure.parts
        K = submatrix(form.G, self._in_equation, self.is_state)
        K = K if structure.steps else _for_ksp(K, 1 if others else first.block_size)
        self._is_coarse = finer is not None
        self.hierarchy = (
            finer.hierarchy.coarser if finer else Hierarchy(() if others else first.prolongations)
        )
        is_scalar = not (finer or others or first.prolongations) and first.block_size == 1
        if is_scalar and first_solver == "multigrid" and not settings.has_options("schur_pc"):
            self.hierarchy = _algebraic_levels(K, structure.steps, self.prefix) or self.hierarchy
        finer = finer if finer and finer._lends_facts else None
        weights = form.weights[self.states]
        space = StateSpace(
            structure.parts, weights, self.hierarchy, structure.state_solver, self.prefix, first_solver
        )
        with ExitStack() as on_failure:
            on_failure.callback(self._free_levels)
            kind: Any = SteppedOperator if structure.steps else StateOperator
            self.operator: Operator = kind(Block(K), space, finer and finer.operator)
            on_failure.pop_all()
        self.size, self._lends_facts = self.operator.size, self.operator.is_multilevel
        self._take_blocks(form, finer)

    @PETSc.Log.EventDecorator("PMMStateSetUp")
    def update(self, form: StandardForm) -> None:
        """Take all but K from another form."""
        for block in self.B, self.H, self.C:
            block.destroy()
        self.forget_levels(but=self.K)
        vars(self).pop("has_actuators", None)
        self._take_blocks(form, None)

    def _take_blocks(self, form: StandardForm, finer: ControlModel | None) -> None:
        assert form.structure is not None and form.weights is not None
        self.structure, self.weights, self.Q, self.version = (
            form.structure,
            form.weights,
            form.Q,
            form.matrix_version,
        )
        self.B = self._block(form.G, self._in_equation, ~self.is_state)
        self.H, self.C = (self._block(form.Q, mask, mask) for mask in (self.is_state, ~self.is_state))
        #: The number of rows beside the equation.
        self.further_rows = form.G.getSize()[0] - self.K.mat.getSize()[0]
        # A steady problem keeps a few as a border, which MINRES and `coupled` take too.
        as_border = 0 if self.structure.steps else FEW_ROWS
        self.has_rows_on_controls = self.further_rows > as_border and self._has_no_state_rows(form)
        self.has_many_rows = self.further_rows > self._most_border_rows(form)
        #: Whether there are many, and each holds one state alone.
        self.has_nodal_rows = self.has_many_rows and not self.structure.steps and self._rows_are_nodal(form)
        #: Q lumped onto its diagonal, as a mass matrix is, and the sums of B's columns.
        self.lumped, self.column_sums = (
            np.empty(self.weights.size),
            self.B.transpose_times(np.ones(self.size)),
        )
        masses = []
        for block, part in (self.H, self.states), (self.C, self.controls):
            sums = block.times(np.ones(block.shape[0]))
            masses.append(block.is_like_a_mass(sums))
            self.lumped[part] = np.maximum(sums, block.diagonal().clip(min=0))
        #: The least curvature of the control over its lumped one, that of its quickest change in time.
        self.slow_share = 1.0
        if any(tile.row != tile.column for tile in tiles_in(self.C.mat)):
            with self.C.mapped(np.abs) as sizes:
                self.lumped[self.controls] = largest = sizes.times(np.ones(sums.size))
            self.slow_share = typical(self.comm, sums[largest > 0] / largest[largest > 0]) or 1.0
        self.facts: Facts = finer.facts if finer else self._find_facts(form, *masses)
        self.gains: Gains = finer.gains if finer and not self.further_rows else measure_gains(self)

    def _find_facts(self, form: StandardForm, *masses: bool) -> Facts:
        has_cross_terms = False
        if self.Q is not None:
            with Block(submatrix(self.Q, self.is_state, ~self.is_state)) as cross:
                has_cross_terms = frobenius_norm(cross.mat) > 0
        whole = self.Q if has_cross_terms else None
        return Facts(
            masses[0],
            masses[1],
            has_cross_terms,
            strong_convexity(self.C, whole, form.convexity, self.prefix),
        )

    def take_sturdier_solver(self, cause: str) -> bool:
        """Change the state solver, if there is a sturdier one, and measure again with it."""
        if changed := self.operator.take_sturdier_solver(cause):
            self.gains = measure_gains(self)
        return changed

    def discount(self, wanted: bool) -> None:
        if self.operator.discount(wanted):
            self.gains = measure_gains(self)

    @property
    def K(self) -> Block:
        return self.operator.K

    @property
    def solver(self) -> StateSolver:
        return self.operator.solver

    @property
    def elliptic(self) -> StateOperator | None:
        """K, if it is one elliptic operator, whose matrix other multigrid cycles can be built from."""
        operator = self.operator
        return operator if isinstance(operator, StateOperator) and operator.is_single else None

    @cached_property
    def has_actuators(self) -> bool:
        """Whether some controls act on much of the mesh at once, so that B C⁻¹ B' cannot be lumped."""
        sizes = totals(
            self.comm, *(self.weights[self.controls][f].size for f in self.structure.control_fields)
        )
        if sizes.min() > FEW_CONTROLS:
            return False
        return anywhere(self.comm, (column_counts(self.B) > dense_count(self.K.mat.getSize()[0])).any())

    def _block(self, mat: PETSc.Mat | None, rows: np.ndarray, columns: np.ndarray) -> Block:
        """Without steps it is a multiple of one AIJ matrix."""
        if mat is None:
            return Block(zero_matrix(int(rows.sum()), self.comm))
        if self.structure.steps:
            return Block(submatrix(mat, rows, columns))
        with Block(submatrix(mat, rows, columns)) as part:
            stored, factor = multiple(part.mat)
        if factor == 1:
            return Block(stored)
        with Block(stored):
            return Block(block_matrix([(0, 0, stored, factor)], part.shape[:1], part.shape[1:], self.comm))

    def rows_beside(self, form: StandardForm, unknowns: Entries = slice(None)) -> Block:
        """A new block with the rows beside the equation, in the columns of these unknowns."""
        columns = np.zeros_like(self.is_state)
        columns[unknowns] = True
        return Block(submatrix(form.G, ~self._in_equation, columns))

    def _has_no_state_rows(self, form: StandardForm) -> bool:
        with self.rows_beside(form, self.states) as on_states:
            return frobenius_norm(on_states.mat) == 0

    def _rows_are_nodal(self, form: StandardForm) -> bool:
        with self.rows_beside(form) as E, E.mapped(lambda entries: 1.0 * (entries != 0)) as pattern:
            counts = pattern.times(np.where(self.is_state, 1.0, 2.0))  # one control is already too many
        return not anywhere(self.comm, (counts > 1).any())

    def _most_border_rows(self, form: StandardForm) -> float:
        """As many as are few, and fit in memory."""
        if (
            (steps := self.structure.steps) is None
            or self.further_rows <= FEW_ROWS
            or self.has_rows_on_controls
        ):
            return few_rows(steps)
        largest = self.comm.allreduce(sum(form.G.getLocalSize()), MPI.MAX)
        return max(FEW_ROWS, min(few_rows(steps), free_bytes(self.comm) / (_BORDER_BYTES * largest)))

    def forget_levels(self, but: Block) -> None:
        """Free the Galerkin products of all matrices but K and this block."""
        self.hierarchy.close(but=[tile.mat for block in (self.K, but) for tile in tiles_in(block.mat)])

    def _free_levels(self) -> None:
        if not self._is_coarse:
            self.hierarchy.close()

    def destroy(self) -> None:
        for part in (self.operator, self.B, self.H, self.C):
            part.destroy()
        self._free_levels()


def _algebraic_levels(K: PETSc.Mat, steps: int | None, prefix: str) -> Hierarchy | None:
    """Many steps share those of the first, as each BoomerAMG of their own would hold two communicators."""
    first = tiles_in(K)[0].mat
    states = first.getSize()[0]
    if states < _FEWEST_FOR_LEVELS if steps is None else steps <= _FEW_STEPS or states < _FEWEST_ON_A_LEVEL:
        return None
    with borrowed(first) as block:
        if anywhere(
            K.comm.tompi4py(), not block.diagonal().all()
        ):  # which would leave hypre's error flag set
            return None
    return algebraic_hierarchy(first, prefix, min(_FEWEST_ON_A_LEVEL, states // _FIRST_COARSENING))


def _for_ksp(K: PETSc.Mat, block_size: int) -> PETSc.Mat:
    """In exchange for K, an AIJ matrix with this block size, and no null space to hide errors in."""
    tiles = tiles_in(K)
    auxiliary = Auxiliary.of(tiles[0].mat) if len(tiles) == 1 else None
    K = as_aij(K)
    if auxiliary:
        auxiliary.attach(K)
    if block_size in (1, K.getBlockSize()) and not (K.getNullSpace() or K.getTransposeNullSpace()):
        return K
    every = np.ones(K.getLocalSize()[0], dtype=bool)
    copied = submatrix(K, every, every, block_size)
    copied.setNullSpace(PETSc.NullSpace())
    copied.setTransposeNullSpace(PETSc.NullSpace())
    if auxiliary:
        auxiliary.attach(copied)
    K.destroy()
    return copied
