"""The control cases, their discrete problems in SciPy form, and the errors of a solution.

The matrices are Kronecker products of one-dimensional ones. They equal Firedrake's for Q1 elements on
the uniform grid, with the nodes in lexicographic order, but share no code with them.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse as sp

from benchmarks.programs import HingeProgram, QuadraticProgram
from benchmarks.table import Row


@dataclass(frozen=True)
class Case:
    """Arguments of `pde_models.cases.poisson_control`."""

    case: str
    l1: float
    l2: float
    dimension: int = 2
    state_upper: float | None = None


# For each case: the cells a side at full size, and the aims for its cost there, with a hierarchy and without.
CASES: dict[str, tuple[Case, int, tuple[float | None, float | None]]] = {
    "paper": (Case("paper", 1e-2, 1e-2), 1024, (1.8, 4)),
    "stadler": (Case("stadler", 1e-3, 1e-4), 1024, (3, 8)),
    "stadler-1e-6": (Case("stadler", 1e-3, 1e-6), 512, (7, 10)),
    "stadler-0": (Case("stadler", 1e-3, 0), 512, (9, 11)),
    "stadler-bound": (Case("stadler", 1e-3, 1e-4, state_upper=0.1), 512, (30, 90)),
    "paper-3d": (Case("paper", 1e-2, 1e-2, dimension=3), 96, (None, None)),
}
ERRORS = {"control_error": ".1e", "state_error": ".1e", "objective_error": ".1e", "accurate": ""}


class Grid:
    """A case on a uniform grid."""

    def __init__(self, case: Case, cells: int):
        self.case, self.cells = case, cells
        nodes, h = np.linspace(0, 1, cells + 1), 1 / cells
        self.line_mass = line_matrix(h / 3, h / 6, cells)
        self.line_stiffness = line_matrix(1 / h, -1 / h, cells)
        self.lumped_mass = reduce(np.kron, [self.line_mass.sum(axis=1)] * case.dimension)
        self.interior = reduce(np.kron, [(nodes > 0) & (nodes < 1)] * case.dimension)
        if case.case == "paper":
            self.boundary_value, self.bounds = 1.0, (-2.0, 1.5)
            self.target = reduce(np.kron, [np.sin(np.pi * nodes)] * case.dimension)
        else:
            self.boundary_value, self.bounds = 0.0, (-30.0, 30.0)
            wave = np.sin(2 * np.pi * nodes)
            self.target = reduce(np.kron, [wave * np.exp(2 * nodes) / 6] + [wave] * (case.dimension - 1))

    def mass(self) -> sp.csr_array:
        return kron([self.line_mass] * self.case.dimension)

    def stiffness(self) -> sp.csr_array:
        axes = range(self.case.dimension)
        return sum(kron([self.line_stiffness if i == j else self.line_mass for i in axes]) for j in axes)

    def prolongations(self) -> list[sp.csr_array]:
        """Between the interior nodes of the grids of a hierarchy, coarsest first."""
        matrices: list[sp.csr_array] = []
        cells = self.cells
        while cells % 2 == 0 and (cells > 16 or not matrices):
            hats = sp.diags_array([0.5, 1, 0.5], offsets=[-1, 0, 1], shape=(cells - 1,) * 2, format="csc")
            matrices.append(kron([hats[:, 1::2].tocsr()] * self.case.dimension))
            cells //= 2
        return matrices[::-1]

    def norm(self, values: np.ndarray) -> float:
        """The L² norm, without forming the mass matrix."""
        product = values
        for _ in range(self.case.dimension):
            product = (self.line_mass @ product.reshape(self.cells + 1, -1)).T
        return float(np.sqrt(values @ product.ravel()))

    def objective(self, y: np.ndarray, u: np.ndarray) -> float:
        smooth = self.norm(y - self.target) ** 2 + self.case.l2 * self.norm(u) ** 2
        return float(smooth / 2 + self.case.l1 * self.lumped_mass @ abs(u))

    def state(self, interior_values: np.ndarray) -> np.ndarray:
        """The state whose departure from the boundary value, at the interior nodes, is given."""
        y = np.full(self.interior.size, self.boundary_value)
        y[self.interior] += interior_values
        return y

    def program(self) -> HingeProgram:
        """The problem in x = (the argument of `state`, u), scaled so that its entries are of size one."""
        inner, scale = self.interior, self.cells**self.case.dimension
        M, K = self.mass(), self.stiffness()
        states, controls = int(inner.sum()), inner.size
        misfit = self.boundary_value - self.target
        highest = np.inf if self.case.state_upper is None else self.case.state_upper - self.boundary_value
        smooth = QuadraticProgram(
            c=scale * np.append((M @ misfit)[inner], np.zeros(controls)),
            Q=scale * sp.block_diag([M[inner][:, inner], self.case.l2 * M], format="csr"),
            A=scale / self.cells**2 * sp.hstack([K[inner][:, inner], -M[inner]], format="csr"),
            b_lower=np.zeros(states),
            b_upper=np.zeros(states),
            lower=np.repeat([-np.inf, self.bounds[0]], [states, controls]),
            upper=np.repeat([highest, self.bounds[1]], [states, controls]),
        )
        l1 = scale * self.case.l1 * np.append(np.zeros(states), self.lumped_mass)
        return HingeProgram(smooth, sp.csr_array((0, states + controls)), np.empty(0), 0, l1)


class Reference:
    """A tight solution, saved by `control_runs.save_solution`, that others are measured against."""

    def __init__(self, grid: Grid, path: str):
        self.grid = grid
        self.y, self.u = np.load(path)
        self.objective = grid.objective(self.y, self.u)
        self.state_norm, self.control_norm = grid.norm(self.y), grid.norm(self.u)

    def errors(self, y: np.ndarray, u: np.ndarray) -> Row:
        """Relative errors. `excess` is the largest ratio of an error to what is allowed."""
        control = self.grid.norm(u - self.u) / self.control_norm
        state = self.grid.norm(y - self.y) / self.state_norm
        objective = abs(self.grid.objective(y, u) / self.objective - 1)
        # With so little regularisation the control is barely determined.
        excess = max(state / 1e-4, objective / 1e-6) if self.grid.case.l2 <= 1e-6 else control / 1e-4
        errors = {"control_error": control, "state_error": state, "objective_error": objective}
        return errors | {"excess": excess, "accurate": excess < 1}


def line_matrix(diagonal: float, off_diagonal: float, cells: int) -> sp.csr_array:
    """Assemble a symmetric two-by-two element matrix along a line."""
    adjacent_cells = np.concatenate([[1], np.full(cells - 1, 2), [1]])
    beside = np.full(cells, off_diagonal)
    return sp.diags_array([beside, diagonal * adjacent_cells, beside], offsets=[-1, 0, 1], format="csr")


def kron(factors: list[sp.csr_array]) -> sp.csr_array:
    return reduce(lambda left, right: sp.kron(left, right, format="csr"), factors)
