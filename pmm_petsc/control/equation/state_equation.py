"""The rows K·state + B·control = b of a control problem, in the user's units, with a solver for K."""

from functools import cached_property

import numpy as np

from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.matrix import Block, borrowed, shared_submatrix, times, writable_copy, zero_matrix
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, maxima, totals
from pmm_petsc.control.equation.state_solver import MatrixSolver, StateSolver, converges
from pmm_petsc.problem.standard_form import StandardForm

_NOISE = 0.1  # in a smooth probe, so that no response cancels
_SINGULAR = 1e-14  # the image of a null vector, beside K's diagonal, is no more than round-off
_TRIAL_SHIFT, _LEAST_SHIFT = 1e-9, 1e-7  # of K's diagonal: just enough for multigrid, and for a factor
#: Solvers of K, each sturdier and costlier than the one before.
SOLVERS = ("multigrid", "hypre", "mumps")


class StateEquation:
    """Also holds the blocks of Q: H on the states and C on the controls."""

    def __init__(self, form: StandardForm, prefix: str, first_solver: str = SOLVERS[0]) -> None:
        assert form.structure is not None and form.weights is not None
        self.comm, self.prefix, self.Q, self.structure = form.comm, prefix, form.Q, form.structure
        self.is_state, self.rows = self.structure.is_state, self.structure.equation
        self.states, self.controls = self.structure.states, self.structure.controls
        self.weights, self._weights = form.weights, form.weights[self.states]
        self.size = self._weights.size
        self._random = np.random.default_rng(form.comm.rank)

        in_equation = np.zeros(form.rows.kink.size, dtype=bool)
        in_equation[self.rows] = True
        self.B = Block(shared_submatrix(form.G, in_equation, ~self.is_state))
        self.K = Block(shared_submatrix(form.G, in_equation, self.is_state, self.structure.block_size))
        self.H, self.C = self._hessian_block(self.is_state), self._hessian_block(~self.is_state)
        self._probe()
        #: Whether K is singular, and so stands here shifted by a multiple of the mass.
        self.is_shifted = False
        if self._annihilates_a_constant():
            self._shift_off_null_space()

        self._untried = list(SOLVERS[SOLVERS.index(first_solver) :])
        if not self.structure.prolongations and self._untried[0] == "multigrid":
            self._untried.pop(0)
        if anywhere(self.comm, not self.K.diagonal().all()):
            self._untried = [
                "mumps"
            ]  # a sweep would raise on one rank alone, and hypre's error would stay set
        #: The solvers that were given up, with the causes.
        self.failures: list[str] = []
        candidates = self._untried.copy()
        if (solver := self._next_solver()) is None and not self.is_shifted:
            self._shift_off_null_space()
            self._untried = candidates
            solver = self._next_solver()
        if solver is None:
            self._free_blocks()
            causes = "; ".join(dict.fromkeys(self.failures))
            raise ValueError(f"the state operator, A[:, states], cannot be inverted: {causes}")
        self._use(solver)

    def take_sturdier_solver(self, cause: str) -> bool:
        """Change to the next solver that works, if there is one."""
        if not self._untried:
            return False
        self.failures.append(f"{self.solver.name} ({cause})")
        if (solver := self._next_solver()) is None:
            return False
        self.solver.destroy()
        self._use(solver)
        return True

    def smooth_probe(self, size: int) -> np.ndarray:
        """Positive values that vary slowly along the numbering, and so break the symmetries of the mesh."""
        ramp = (self.comm.rank + np.linspace(0, 1, size)) / self.comm.size
        return 0.5 + ramp + self._random.uniform(-_NOISE, _NOISE, size)

    def _use(self, solver: MatrixSolver) -> None:
        self.solver: StateSolver = solver
        #: Those that the solver's multigrid uses.
        self.prolongations = solver.prolongations

    def _next_solver(self) -> MatrixSolver | None:
        # With each row over the root of its diagonal entry, the test is the same for fields in any units.
        row_unit = self._field_roots()
        source = self.smooth_probe(self.size) * row_unit * self._weights * ~self.isolated
        while self._untried:
            kind = self._untried.pop(0)
            levels = self.structure.prolongations if kind == "multigrid" else ()
            solver = MatrixSolver(borrowed(self.K.mat), self.prefix, self.symmetric, kind == "mumps", levels)
            try:
                if converges(solver.set_up(), self.K, self.symmetric, source, row_unit):
                    return solver
                self.failures.append(f"{solver.name} (it does not converge)")
            except Breakdown as cause:
                self.failures.append(f"{solver.name} ({cause})")
            solver.destroy()
        return None

    def _field_roots(self) -> np.ndarray:
        """For each state, the root of a typical diagonal entry of its field."""
        roots, diagonal = np.empty(self.size), self.K.diagonal()
        for field in self.structure.state_fields:
            roots[field] = np.sqrt(self.typical_entry(diagonal, field))
        return roots

    def typical_entry(self, diagonal: np.ndarray, field: slice | np.ndarray) -> float:
        """The geometric mean of a field's diagonal entries that are neither zero nor alone in their rows."""
        entries = np.abs(diagonal[field][~self.isolated[field]])
        logs = np.log(entries[entries > 0])
        log_sum, count = totals(self.comm, logs.sum(), logs.size)
        return float(np.exp(log_sum / max(count, 1)))

    def _probe(self) -> None:
        """Find from random products whether K is symmetric, and which rows hold only their diagonal entry."""
        diagonal = self.K.diagonal()
        root = np.sqrt(np.abs(diagonal))
        root[root == 0] = 1.0
        probe = self._random.standard_normal(self.size) / root
        product = self.K.times(probe)
        skew = np.abs(product - self.K.transpose_times(probe))
        size, largest_skew = maxima(self.comm, np.abs(product) / root, skew / root)
        self.symmetric = bool(largest_skew <= NEGLIGIBLE * size)
        #: Such as Dirichlet rows, whose size is arbitrary.
        self.isolated = (product == diagonal * probe) & (diagonal != 0)
        if not anywhere(self.comm, not self.isolated.all()):
            self.isolated[:] = False
        self.sign = -1.0 if totals(self.comm, np.sign(diagonal[~self.isolated]).sum())[0] < 0 else 1.0

    def _annihilates_a_constant(self) -> bool:
        diagonal = np.abs(self.K.diagonal())
        for field in self.structure.state_fields:
            constant = np.zeros(self.size)
            constant[field] = 1.0
            if not anywhere(self.comm, (np.abs(self.K.times(constant)) > _SINGULAR * diagonal).any()):
                return True
        return False

    def _shift_off_null_space(self) -> None:
        """Add a multiple of the lumped mass to K, near its least eigenvalue that is not zero."""
        shared, self.K, self.is_shifted = self.K, Block(writable_copy(self.K.mat)), True
        shared.destroy()
        diagonal = self.K.diagonal()
        # In these units of mass a typical diagonal entry of each field is one.
        mass = self._weights * self._field_roots() ** 2
        mass *= np.divide(*totals(self.comm, self.size, self._weights.sum()))
        self.K.set_diagonal(diagonal + self.sign * _TRIAL_SHIFT * mass)
        cycle = MatrixSolver(borrowed(self.K.mat), self.prefix, symmetric=True, is_factor=False).set_up()
        mode = self._random.standard_normal(self.size) / np.sqrt(mass)
        for _ in range(2):
            mode = self._without_mean(cycle.solve(mass * self._without_mean(mode)))
        cycle.destroy()
        energy, size = totals(self.comm, mode @ self.K.times(mode), mass @ mode**2)
        shift = abs(energy) / size / 2 if 0 < size < np.inf else 0.0
        self.K.set_diagonal(diagonal + self.sign * max(shift, _LEAST_SHIFT) * mass)

    def _without_mean(self, values: np.ndarray) -> np.ndarray:
        centred = values.copy()
        for field in self.structure.state_fields:
            weights = self._weights[field]
            integral, volume = totals(self.comm, weights @ values[field], weights.sum())
            centred[field] -= integral / volume
        return centred

    def _hessian_block(self, mask: np.ndarray) -> Block:
        Q = self.Q
        return Block(
            zero_matrix(int(mask.sum()), self.comm) if Q is None else shared_submatrix(Q, mask, mask)
        )

    @cached_property
    def has_cross_terms(self) -> bool:
        """Whether Q couples the states to the controls."""
        control = np.zeros(self.weights.size)
        control[self.controls] = self.smooth_probe(self.C.shape[0])
        return self.Q is not None and anywhere(self.comm, times(self.Q, control)[self.states].any())

    @cached_property
    def control_is_like_a_mass(self) -> bool:
        return self.C.is_like_a_mass(self.C.times(np.ones(self.C.shape[0])))

    @property
    def is_definite(self) -> bool:
        """Whether a symmetric K seems so: multigrid works, or its diagonal and a smooth mode agree."""
        if anywhere(self.comm, (self.sign * self.K.diagonal() <= 0).any()):
            return False
        source = self._weights * self.smooth_probe(self.size)
        return (
            not self.solver.is_factor
            or self.sign * totals(self.comm, source @ self.solver.solve(source))[0] > 0
        )

    def _free_blocks(self) -> None:
        for block in (self.K, self.B, self.H, self.C):
            block.destroy()

    def destroy(self) -> None:
        self.solver.destroy()
        self._free_blocks()
