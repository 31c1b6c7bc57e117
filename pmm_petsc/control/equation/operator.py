"""The state operator K of one elliptic equation or system, and the choice of a solver for it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from pmm_petsc.backend.auxiliary import FEWEST_CYCLES, Auxiliary, affordable_cycles
from pmm_petsc.backend.hierarchy import Hierarchy
from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.matrix import Block, borrowed, writable_copy
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, maxima, norms, total, totals
from pmm_petsc.control.equation.auxiliary_solver import AuxiliarySolver
from pmm_petsc.control.equation.null_space import (
    MULTIPLIER_SHIFT,
    annihilates_constant,
    shift_off_constants,
    without_mean,
)
from pmm_petsc.control.equation.state_solver import MatrixSolver, ShiftableSolver, StateSolver, converges
from pmm_petsc.control.equation.sweep import Splitting
from pmm_petsc.control.equation.system_solver import SystemSolver, UserSolver
from pmm_petsc.problem.structure import Entries, Part, StateSolverFactory, fields_of

_NEAR = 0.1  # of an error, which a cycle for another matrix may leave beside the tenth that its own does
_NOISE = 0.1  # in a smooth probe, so that no response cancels
#: Solvers of K, each sturdier and costlier than the one before.
SOLVERS = ("user", "multigrid", "hypre", "mumps")


def smooth_probe(comm: MPI.Intracomm, size: int) -> np.ndarray:
    """Positive values that vary slowly along the numbering, and so break the symmetries of the mesh."""
    probe = np.random.default_rng(comm.rank).uniform(0.5 - _NOISE, 0.5 + _NOISE, size)
    probe += np.linspace(comm.rank / comm.size, (comm.rank + 1) / comm.size, size)
    return probe


class StateSpace(NamedTuple):
    """What an operator is told beside its entries."""

    parts: Sequence[Part]
    weights: np.ndarray
    hierarchy: Hierarchy  # of a state of one part
    factory: StateSolverFactory | None
    prefix: str
    first_solver: str


class Operator(ABC):
    """K with a solver, and what is known of it. Frees its block."""

    solver: StateSolver
    symmetric: bool
    #: Marks the rows that hold only their diagonal entry, such as Dirichlet rows, whose size is arbitrary.
    isolated: np.ndarray
    #: Whether a part of the state is free or unstable, so that K differs from the problem's by much.
    is_shifted: bool
    #: By how much a state grows without control, if that is much, and whether K is discounted for it now.
    growth, is_discounted = 1.0, False
    #: How many equal parts of K nothing joins.
    scenarios = 1
    #: The solvers that were given up, with the causes.
    failures: list[str]

    def __init__(self, K: Block) -> None:
        self.K, self.comm, self.size = K, K.mat.comm.tompi4py(), K.shape[0]
        self._random = np.random.default_rng(self.comm.rank)

    @property
    @abstractmethod
    def is_singular(self) -> bool: ...

    @property
    @abstractmethod
    def is_multilevel(self) -> bool:
        """Whether the hierarchy's cycle solves the problem's own K, so that coarse meshes resemble it."""

    @property
    def least_useful_shift(self) -> float:
        """The condition number of the reduced Hessian from which `shifted_solver` pays for its set-up."""
        return 1.0 if isinstance(self.solver, ShiftableSolver) else math.inf

    @abstractmethod
    def shifted_solver(self, shift: np.ndarray) -> StateSolver:
        """A new solver, not yet set up, for K + diag(shift)."""

    @abstractmethod
    def take_sturdier_solver(self, cause: str) -> bool:
        """Change to the next solver that works, if there is one."""

    def discount(self, wanted: bool) -> bool:
        """Take an unstable plant's growth out of K, or leave it in. Say whether K has changed."""
        return False

    @abstractmethod
    def compatible(self, density: np.ndarray) -> np.ndarray:
        """The source with this density, less what a free constant of the state cannot take."""

    @abstractmethod
    def pivots(self) -> np.ndarray:
        """The diagonal of K, with that of its Schur block on the multipliers."""

    def typical_entry(self, diagonal: np.ndarray, field: Entries) -> float:
        """The geometric mean of a field's diagonal entries that are neither zero nor alone in their rows."""
        entries = np.abs(diagonal[field][~self.isolated[field]])
        logs = np.log(entries[entries > 0])
        log_sum, count = totals(self.comm, logs.sum(), logs.size)
        return float(np.exp(log_sum / max(count, 1)))

    def destroy(self) -> None:
        self.solver.destroy()
        self.K.destroy()


class StateOperator(Operator):
    """Frees its block if it raises, too. What is known of a `finer` one is not found again."""

    sign: float  # of its diagonal

    def __init__(self, K: Block, space: StateSpace, finer: "StateOperator | None" = None) -> None:
        super().__init__(K)
        self._parts, self._weights, self.hierarchy, self._factory, self.prefix, first_solver = space
        self._fields = fields = fields_of(self._parts)
        self.is_shifted, self.failures, self._free_fields = False, [], []
        if finer is not None:
            self.symmetric, self.sign, self._is_multiplier = finer.symmetric, finer.sign, [False]
            self.isolated = self._in_multiplier = np.zeros(self.size, dtype=bool)
            self.solver, self._untried = self._new_solver("multigrid").set_up(), list[str]()
            return
        self._probe()
        self._auxiliary = Auxiliary.of(K.mat) if self.symmetric and len(self._parts) == 1 else None
        self._free_fields = [field for field in fields if annihilates_constant(self.K, field, fields)]
        if self._free_fields:
            self._shift_off_null_space()

        self._untried = self._candidates(first_solver)
        if (solver := self._next_solver()) is None and not self.is_shifted:
            self._free_fields = []
            self._shift_off_null_space()
            self._untried = self._candidates(first_solver)
            solver = self._next_solver()
        if solver is None:
            self.K.destroy()
            causes = "; ".join(dict.fromkeys(self.failures))
            raise ValueError(f"the state operator, A[:, states], cannot be inverted: {causes}")
        self.solver = solver

    def take_sturdier_solver(self, cause: str) -> bool:
        if not self._untried:
            return False
        self.failures.append(f"{self.solver.name} ({cause})")
        if (solver := self._next_solver()) is None:
            return False
        self.solver.destroy()
        self.solver = solver
        return True

    def shifted_solver(self, shift: np.ndarray) -> StateSolver:
        assert isinstance(self.solver, ShiftableSolver)
        return self.solver.shifted(shift)

    def serves(self, other: Block) -> bool:
        """Whether another matrix is so near that this solver will do for it."""
        diagonal = self.K.diagonal()
        if self.is_singular or isinstance(self.solver, UserSolver):
            return False
        if anywhere(self.comm, (np.abs(other.diagonal() - diagonal) > _NEAR * np.abs(diagonal)).any()):
            return False
        unit, probes = self._probes
        errors = (self.solver.solve(other.times(x) - self.K.times(x)) * unit for x in probes)
        return bool(norms(self.comm, *errors).max() <= _NEAR)

    @cached_property
    def _probes(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The weights of the states, and a smooth and a rough state of norm one in them."""
        unit = self.row_unit(self.solver)
        source = self.compatible(smooth_probe(self.comm, self.size)) * unit * ~self.isolated
        probes = self.solver.solve(source), self._random.standard_normal(self.size) / unit
        return unit, [x / (norms(self.comm, x * unit)[0] or 1.0) for x in probes]

    def compatible(self, density: np.ndarray) -> np.ndarray:
        return self._weights * without_mean(self.K, density, self._free_fields, self._weights)

    @property
    def is_singular(self) -> bool:
        return self.is_shifted or bool(self._free_fields)

    @property
    def is_single(self) -> bool:
        """Whether K is one elliptic operator, whose matrix other multigrid cycles can be built from."""
        return isinstance(self.solver, MatrixSolver) and len(self._parts) == 1

    @property
    def uses_hierarchy(self) -> bool:
        return isinstance(self.solver, MatrixSolver) and bool(self.solver.prolongations)

    @property
    def is_multilevel(self) -> bool:
        return not self.is_singular and self.uses_hierarchy

    @property
    def is_definite(self) -> bool:
        """Whether a symmetric K seems so: multigrid works, or its diagonal and a smooth mode agree."""
        if anywhere(self.comm, (self.sign * self.K.diagonal() <= 0).any()):
            return False
        if not self.solver.is_factor:
            return True
        source = self._weights * smooth_probe(self.comm, self.size)
        return self.sign * total(self.comm, source @ self.solver.solve(source)) > 0

    def _candidates(self, first: str) -> list[str]:
        kinds, parts = list(SOLVERS[SOLVERS.index(first) :]), self._parts
        if (
            not (self.hierarchy.prolongations or any(part.prolongations for part in parts))
            and "multigrid" in kinds
        ):
            kinds.remove("multigrid")
        if len(parts) == 1 and anywhere(self.comm, not self.K.diagonal().all()):
            # A sweep would raise on one rank alone, and hypre's error flag would stay set.
            return [kind for kind in kinds if kind in ("user", "mumps")]
        if self._auxiliary and "hypre" in kinds and self._affordable_cycles >= FEWEST_CYCLES:
            # After one plain cycle, which is cheaper where it works.
            kinds.insert(kinds.index("hypre") + ("multigrid" not in kinds), "auxiliary")
        return kinds

    @cached_property
    def _affordable_cycles(self) -> float:
        """Zero where the diagonal shows that K is not definite."""
        is_indefinite = anywhere(self.comm, (self.sign * self.K.diagonal()[~self.isolated] <= 0).any())
        return 0.0 if is_indefinite else affordable_cycles(self.K.mat)

    def _new_solver(self, kind: str) -> StateSolver:
        K = borrowed(self.K.mat)
        if kind == "user":
            return UserSolver(K, self.prefix, self.symmetric, self._factory, self._parts)
        if kind == "auxiliary":
            assert self._auxiliary is not None
            return AuxiliarySolver(K, self.prefix, self._auxiliary, self.hierarchy, self._affordable_cycles)
        parts = [part if kind == "multigrid" else part._replace(prolongations=()) for part in self._parts]
        if len(parts) == 1 or kind == "mumps":
            return MatrixSolver(
                K,
                self.prefix,
                self.symmetric,
                kind == "mumps",
                self.hierarchy if kind == "multigrid" else None,
            )
        in_order = [parts[number] for number in np.argsort(self._is_multiplier, kind="stable")]
        return SystemSolver(
            K, self.prefix, self.symmetric, Splitting(in_order, sum(self._is_multiplier), self._weights)
        )

    def _next_solver(self) -> StateSolver | None:
        while self._untried:
            solver = self._new_solver(self._untried.pop(0))
            try:
                solver.set_up()
                # With each row over the root of its operator's size, fields in any units count alike.
                row_unit = self.row_unit(solver)
                source = self.compatible(smooth_probe(self.comm, self.size)) * row_unit * ~self.isolated
                works = converges(solver, self.K, self.symmetric, source, row_unit)
                if works and not (isinstance(solver, SystemSolver) and not solver.has_converged):
                    return solver
                self.failures.append(f"{solver.name} (it does not converge)")
            except Breakdown as cause:
                self.failures.append(f"{solver.name} ({cause})")
            except Exception:  # from the user's function or options, before there is any solver
                if isinstance(solver, UserSolver):
                    solver.destroy()
                    self.K.destroy()
                raise
            solver.destroy()
        return None

    def pivots(self) -> np.ndarray:
        return np.where(self._in_multiplier, self._schur_diagonal, self.K.diagonal())

    def row_unit(self, solver: StateSolver) -> np.ndarray:
        """For each state, the root of a typical diagonal entry of its field, or of its Schur block."""
        if isinstance(solver, SystemSolver):
            return solver.row_unit
        roots, diagonal = np.empty(self.size), self.pivots()
        for field in self._fields:
            roots[field] = np.sqrt(self.typical_entry(diagonal, field))
        return roots

    @cached_property
    def _schur_diagonal(self) -> np.ndarray | float:
        """That of −B₂ diag(A)⁻¹ B₁ on the multipliers, from K∘K if B₁ is ±B₂'."""
        if not any(self._is_multiplier):
            return 0.0
        diagonal = self.K.diagonal() * ~self._in_multiplier
        inverse = np.divide(1, diagonal, out=np.zeros(self.size), where=diagonal != 0)
        with self.K.mapped(np.square) as squares:
            sizes = np.sqrt(squares.times(np.abs(inverse)) * squares.transpose_times(np.abs(inverse)))
        probe = self._random.standard_normal(self.size) * self._in_multiplier
        return -np.copysign(sizes, total(self.comm, probe @ self.K.times(inverse * self.K.times(probe))))

    def _probe(self) -> None:
        """Find from random products whether K is symmetric, and which rows hold only their diagonal entry."""
        diagonal = self.K.diagonal()
        probe = self._random.standard_normal(self.size)
        self.isolated = (self.K.times(probe) == diagonal * probe) & (diagonal != 0)
        if not anywhere(self.comm, not self.isolated.all()):
            self.isolated[:] = False
        self.sign = -1.0 if total(self.comm, np.sign(diagonal[~self.isolated]).sum()) < 0 else 1.0
        parts, self._in_multiplier = self._parts, np.zeros(self.size, dtype=bool)
        self._is_multiplier = [
            not anywhere(self.comm, diagonal[p.mask & ~self.isolated].any()) for p in parts
        ]
        if all(self._is_multiplier):
            self._is_multiplier = [False] * len(parts)
        for part, is_multiplier in zip(parts, self._is_multiplier, strict=True):
            self._in_multiplier |= part.mask & ~self.isolated & is_multiplier

        root = np.sqrt(np.abs(self.pivots()))
        root[root == 0] = 1.0
        probe /= root
        product = self.K.times(probe)
        skew = np.abs(product - self.K.transpose_times(probe))
        size, largest_skew = maxima(self.comm, np.abs(product) / root, skew / root)
        self.symmetric = bool(largest_skew <= NEGLIGIBLE * size)

    def _shift_off_null_space(self) -> None:
        shared, self.K = self.K, Block(writable_copy(self.K.mat))
        shared.destroy()
        if not any(self._is_multiplier):
            shift_off_constants(self.K, self._fields, self._weights, self.prefix)
            self.is_shifted = True
            return
        # A saddle point has no cycle to find its least mode with. A constant pressure changes nothing else.
        diagonal = self.K.diagonal()
        shift = self._schur_diagonal * self._in_multiplier
        for field in self._free_fields:
            self.is_shifted |= anywhere(self.comm, not self._in_multiplier[field].all())
        self.is_shifted |= not self._free_fields
        self.K.set_diagonal(diagonal + MULTIPLIER_SHIFT * (shift + self.is_shifted * diagonal))
