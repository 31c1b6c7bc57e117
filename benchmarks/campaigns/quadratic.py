"""Sparse quadratic programs, solved to round-off by means that share no code with the solver.

Clarabel finds the rows that hold. Their equations are then solved in extended precision, and the answer
counts only if it meets the other rows and its multipliers have the right signs.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

LONG = np.longdouble
SHIFT = 1e-13  # of the diagonal, since rows may depend on each other
RESIDUAL = 1e-14  # the most that an equation may miss, beside its terms
SLACK = 1e-12  # the most that a row or the sign of a multiplier may miss
MAX_REFINEMENTS, MAX_EXCHANGES = 30, 12


class Affine(NamedTuple):
    matrix: Any
    offset: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x + self.offset


def stacked(maps: Sequence[Affine], size: int) -> Affine:
    matrices = [sp.csr_array((0, size)), *(sp.csr_array(A) for A, _ in maps)]
    return Affine(sp.vstack(matrices, format="csr"), np.concatenate([[], *(b for _, b in maps)]))


class Conditions:
    """Those for the least x'Hx/2 + g'x where the rows are zero, in x and then the multipliers."""

    def __init__(self, slope: Affine, rows: Affine):
        (H, g), (A, b) = slope, rows
        matrix = sp.block_array([[H, A.T], [A, None]], format="csr")
        self.matrix, self.right = matrix.astype(LONG), -np.concatenate([g, b])
        scale = np.ones(len(self.right))
        for _ in range(6):
            largest = (abs(matrix) * scale).max(axis=1).toarray().ravel() * scale
            scale /= np.sqrt(np.where(largest > 0, largest, 1))
        shift = sp.diags_array(np.repeat([SHIFT, -SHIFT], [len(g), len(b)]))
        factors = splu(sp.csc_array(matrix * scale * scale[:, None] + shift))
        self.scale = scale
        self.inverse: Callable[[np.ndarray], np.ndarray] = lambda r: (
            scale * factors.solve((scale * r).astype(float))
        )

    def solve(self, start: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
        """The solution nearest to the start, and whether it is one."""
        z, last = np.zeros(len(self.right), LONG) + (0 if start is None else start), np.inf
        for _ in range(MAX_REFINEMENTS):
            z += self.inverse(self.right - self.matrix @ z)
            miss = abs(self.scale * (self.right - self.matrix @ z)).max()
            if miss >= last / 2:
                break
            last = miss
        return z.astype(float), bool(miss <= RESIDUAL * abs(z / self.scale).max())

    def response(self, z: np.ndarray, noise: float) -> np.ndarray:
        """How the solution moves if each term has this relative error."""
        signs = np.random.default_rng(0).choice([-1, 1], len(z))
        return self.inverse(noise * signs * (abs(self.matrix) @ abs(z) + abs(self.right)))


class Program(NamedTuple):
    """Minimise x'Hx/2 + g'x + weights' max(0, hinges), where equations = 0 and inequalities <= 0."""

    slope: Affine  # Hx + g
    equations: Affine
    inequalities: Affine
    hinges: Affine
    weights: np.ndarray

    def value(self, x: np.ndarray) -> float:
        return float(x @ (self.slope(x) + self.slope.offset) / 2 + self.weights @ self.hinges(x).clip(min=0))

    def minimise(self, sizes: np.ndarray, gain: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The optimum, and how far noise in the data moves it: NaN if it was not found.

        `sizes` are those to expect of the unknowns, and `gain` that of a change in the objective.
        """
        slope, rows = self.lifted(sizes, gain)
        fixed, x = np.arange(len(rows.offset)) < len(self.equations.offset), np.full(len(sizes), np.nan)
        for shift, step in (1e-12, 0.99), (1e-10, 0.8), (1e-8, 0.5):  # the later ones are sturdier
            x, z = interior_point(slope, rows, int(fixed.sum()), shift, step)
            for margin in 1, 1e3, 1e6:  # in a narrow band both sides have a small slack
                holds = fixed | (z > -margin * rows(x))
                if found := polished(slope, rows, fixed, holds, np.append(x, z), noise):
                    return sizes * found[0][: len(sizes)], sizes * found[1][: len(sizes)]
        return sizes * x[: len(sizes)], np.nan * sizes

    def lifted(self, sizes: np.ndarray, gain: float) -> tuple[Affine, Affine]:
        """In scaled unknowns, and one more above each hinge. The equations are the first rows."""
        A, b = stacked([self.equations, self.inequalities, self.hinges], len(sizes))
        A, count = sp.csr_array(A * sizes), len(self.weights)
        norms = abs(A).max(axis=1).toarray().ravel()
        norms[norms == 0] = 1
        first = len(b) - count
        blocks = [[A / norms[:, None], -sp.eye_array(len(b), count, k=-first)], [None, -sp.eye_array(count)]]
        H = sp.block_diag([self.slope.matrix * sizes * sizes[:, None], sp.csr_array((count, count))])
        g = np.append(sizes * self.slope.offset, self.weights * norms[first:])
        rows = Affine(sp.block_array(blocks, format="csr"), np.append(b / norms, np.zeros(count)))
        return Affine(sp.csr_array(H) / gain, g / gain), rows


def interior_point(slope: Affine, rows: Affine, equations: int, shift: float, step: float) -> tuple[Any, Any]:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
    settings.static_regularization_constant, settings.max_step_fraction = shift, step
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(rows.offset) - equations)]
    P, A = sp.csc_matrix(sp.triu(slope.matrix)), sp.csc_matrix(rows.matrix)
    solution = clarabel.DefaultSolver(P, slope.offset, A, -rows.offset, cones, settings).solve()
    return np.array(solution.x), np.array(solution.z)


def polished(
    slope: Affine, rows: Affine, fixed: np.ndarray, holds: np.ndarray, start: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Exchange rows until all conditions hold. Dependent rows keep multipliers near the interior start's."""
    size = len(slope.offset)
    x, z = np.split(start, [size])
    for _ in range(MAX_EXCHANGES):
        conditions = Conditions(slope, Affine(rows.matrix[holds], rows.offset[holds]))
        point, is_solved = conditions.solve(np.append(x, z[holds]))
        wrong = rows(point[:size]) > SLACK
        wrong[holds] = ~fixed[holds] & (point[size:] < -SLACK)
        if not wrong.any():
            # Rows that contradict each other would hide behind their huge multipliers.
            is_solved &= bool(np.all(abs(rows(point[:size])[holds]) <= SLACK))
            return (point[:size], conditions.response(point, noise)[:size]) if is_solved else None
        holds ^= wrong
    return None
