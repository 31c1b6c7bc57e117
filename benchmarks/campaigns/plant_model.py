"""The matrices of a `Plant` in plain units, from the corners of its cells. Firedrake assembles none of them.

The unknowns are the state at each step, the control at each step, and then a peak or a slack. A last entry
is 1, so that an affine function of them is one matrix.
"""

import math

import numpy as np
import scipy.sparse as sp

from benchmarks.campaigns.plants import Limit, Plant

#: The weights of the state and of those before it: in its derivative times a power of τ, and in the rest.
SCHEMES = {
    "steady": (0, [0.0], [1.0]),
    "bdf2": (1, [1.5, -2.0, 0.5], [1.0, 0.0, 0.0]),
    "leapfrog": (2, [1.0, -2.0, 1.0], [0.25, 0.5, 0.25]),  # averaged, so that any step is stable
    "euler": (1, [1.0, -1.0], [1.0, 0.0]),
}


def scheme_of(case: Plant) -> tuple[int, list[float], list[float]]:
    return next(scheme for name, scheme in SCHEMES.items() if name == "euler" or case.has(name))


class Simplices:
    """CG1 on cells that are given by cell, corner and coordinate. The order is that of `Nodes`."""

    def __init__(self, corners: np.ndarray) -> None:
        dimension = corners.shape[2]
        corners = corners[np.lexsort(corners.mean(axis=1).round(9).T)]
        x, cells = np.unique(corners.reshape(-1, dimension)[:, ::-1], axis=0, return_inverse=True)
        self.x, self.cells = x[:, ::-1].T, cells.reshape(len(corners), -1)
        self.size, self.centroids = len(x), corners.mean(axis=1).T
        frames = np.concatenate([np.ones((*self.cells.shape, 1)), corners], axis=2)
        self.volumes = abs(np.linalg.det(frames)) / math.factorial(dimension)
        self._basis = np.linalg.inv(frames)  # by cell, monomial and corner
        self.stiffness = self._assembled(self._basis[:, 1:].transpose(0, 2, 1) @ self._basis[:, 1:])
        self.mass = self.weighted_mass(np.ones(len(corners)))

    def weighted_mass(self, in_cells: np.ndarray) -> sp.csr_array:
        corners = self.cells.shape[1]
        return self._assembled(in_cells[:, None, None] * (1 + np.eye(corners)) / (corners * (corners + 1)))

    def from_cells(self) -> sp.csr_array:
        """The integral of each basis function over each cell."""
        count, corners = self.cells.shape
        places = self.cells.ravel(), np.repeat(np.arange(count), corners)
        return sp.csr_array((np.repeat(self.volumes / corners, corners), places))

    def at(self, points: np.ndarray) -> sp.csr_array:
        """The value of each basis function at each point."""
        values = np.zeros((self.size, len(points)))
        for column, point in zip(values.T, points, strict=True):
            shares = np.append(1, point) @ self._basis
            cell = shares.min(axis=1).argmax()
            column[self.cells[cell]] = shares[cell].round(14)
        return sp.csr_array(values)

    def _assembled(self, means: np.ndarray) -> sp.csr_array:
        rows, columns = np.broadcast_arrays(self.cells[:, :, None], self.cells[:, None, :])
        return sp.csr_array(((self.volumes[:, None, None] * means).ravel(), (rows.ravel(), columns.ravel())))


class Model:
    def __init__(self, case: Plant, corners: np.ndarray) -> None:
        self.case, self.space, self.tau = case, Simplices(corners), case.lengths
        space, steps = self.space, len(self.tau)
        B, self.control_mass = self._control()
        n, m = B.shape
        further = 1 if case.has("peak") else steps * n if case.has("slack") else 0
        self.size = steps * (n + m) + further
        ends = np.cumsum([0, steps * n, steps * m, further, 1])
        every = sp.eye_array(self.size + 1, format="csr")
        self.y, self.u, self.further, self.one = (every[a:b] for a, b in zip(ends, ends[1:], strict=False))
        self.states, self.controls = slice(*ends[:2]), slice(*ends[1:3])

        old = self._earlier(self.u, [np.full(m, case.coefficients["earlier_control"])])
        self.rate = sp.csr_array(self.at_steps(sp.eye_array(m), 1 / self.tau) @ (self.u - old))
        self.equations = self._equations(
            self.at_steps(B) @ ((self.u + old) / 2 if case.has("delay") else self.u)
        )
        self.misfit = self.y - self.constant(case.targets(space.x))
        #: Over space and time.
        self.My, self.Mu = (self.at_steps(M, self.tau) for M in (space.mass, self.control_mass))

    def at_steps(self, matrix: sp.csr_array, factors: np.ndarray | float = 1.0) -> sp.csr_array:
        return sp.csr_array(sp.kron(sp.diags_array(factors * np.ones(len(self.tau))), matrix))

    def constant(self, values: np.ndarray) -> sp.csr_array:
        return sp.csr_array(np.reshape(values, (-1, 1))) @ self.one

    def quantity(self, limit: Limit) -> sp.csr_array:
        space, steps = self.space, len(self.tau)
        if limit.quantity.startswith("integral"):
            e, M = (self.y, space.mass) if limit.quantity.endswith("y") else (self.u, self.control_mass)
            rows = self.at_steps(M.sum(axis=0)[None]) @ e
        elif limit.quantity == "y + u":
            rows = self.y + self.case.l2**0.5 * self.u
        else:
            rows = {"y": self.y, "u": self.u, "rate": self.rate}[limit.quantity]
        nodes = {
            "all": np.arange(rows.shape[0] // steps),
            "patch": np.unique(space.cells[self.case.in_patch(space.centroids)]),
            "side": np.flatnonzero(space.x[0] == 1),
        }[limit.where]
        times = {"each": np.eye(steps), "last": np.eye(steps)[-1:], "total": self.tau[None]}[limit.when]
        chosen = sp.eye_array(rows.shape[0] // steps, format="csr")[nodes]
        return sp.csr_array(sp.kron(sp.csr_array(times), chosen) @ rows)

    def groups(self) -> list[sp.csr_array]:
        """Each with a weight of one."""
        width, steps = 2 if self.case.control == "vector" else 1, len(self.tau)
        entries = np.arange(self.u.shape[0]).reshape(steps, -1, width)
        masses = self.control_mass.sum(axis=0)[::width]
        if self.case.has("norm"):
            weights, members = np.outer(self.tau, masses).ravel(), entries.reshape(-1, width)
        else:
            weights, members = masses, entries.transpose(1, 0, 2).reshape(len(masses), -1)
        roots = np.ones(entries.size) if self.case.has("norm") else np.repeat(self.tau**0.5, entries[0].size)
        rows = sp.csr_array(self.u * roots[:, None])[:, :-1]
        return [weight * rows[own] for weight, own in zip(weights, members, strict=True)]

    def _control(self) -> tuple[sp.csr_array, sp.csr_array]:
        """Its source in one step, and its mass matrix."""
        space, kind = self.space, self.case.control
        if kind == "field":
            return space.mass, space.mass
        if kind == "cells":
            return space.from_cells(), sp.diags_array(space.volumes).tocsr()
        if kind == "vector":
            second = space.weighted_mass(3 * space.centroids[1] - 1)
            B = sp.kron(space.mass, [[1.0, 0.0]]) + sp.kron(second, [[0.0, 1.0]])
            return sp.csr_array(B), sp.csr_array(sp.kron(space.mass, sp.eye_array(2)))
        points = self.case.points()
        return space.at(points), sp.eye_array(len(points), format="csr")

    def _earlier(self, rows: sp.csr_array, before: list[np.ndarray]) -> sp.csr_array:
        """As many steps back as there are values before the first step, which come oldest first."""
        count = len(before) * len(before[0])
        first = rows[-count:] if self.case.has("periodic") else self.constant(np.concatenate(before))
        return sp.vstack([first, rows[:-count]], format="csr")

    def _equations(self, source: sp.csr_array) -> sp.csr_array:
        case, space, numbers = self.case, self.space, self.case.coefficients
        order, changes, means = scheme_of(case)
        K = numbers["coefficient"] * space.stiffness + numbers["reaction"] * space.mass
        rows = -source - self.constant(np.tile(numbers["source"] * space.mass.sum(axis=0), len(self.tau)))
        for lag, (change, mean) in enumerate(zip(changes, means, strict=True)):
            before = [case.earlier_state(back, space.x) for back in range(lag, 0, -1)]
            matrix = self.at_steps(space.mass, change / self.tau**order) + self.at_steps(K, mean)
            rows += matrix @ (self._earlier(self.y, before) if lag else self.y)
        held = np.tile((space.x[0] == 0) & (not case.insulated), len(self.tau))
        return sp.vstack([sp.csr_array(rows)[~held], self.y[held]], format="csr")
