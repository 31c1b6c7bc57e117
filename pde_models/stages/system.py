"""The assembled problem of one mesh, and a point of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pde_models.assembly.row_groups import Affine, Bounded


class PrimalDual(NamedTuple):
    """A rank's entries of x, of the adjoint, and of the multiplier z of the bounds and the L1 term."""

    x: np.ndarray
    adjoint: np.ndarray
    z: np.ndarray
    #: The multipliers of the constraints and then of the terms, with the solver's signs. Empty for zeros.
    rows: np.ndarray = np.empty(0)
    #: The weight of each scenario in the CVaR, for all members. Empty if it is not known.
    tail: np.ndarray = np.empty(0)


class Groups(NamedTuple):
    """For each entry of x: the first of its group, which is on the same rank, and its weight or zero."""

    labels: np.ndarray
    weights: np.ndarray

    def norms(self, x: np.ndarray) -> np.ndarray:
        """At the first entry of each."""
        return np.sqrt(np.bincount(self.labels, (self.weights * x) ** 2, x.size))


@dataclass(frozen=True, eq=False)
class System:
    """Minimise constant + c'x + x'Qx/2 + l1'|x| + terms, subject to Ax = b, the constraints and the bounds.

    A Dirichlet unknown stays in x, with its column moved to b and only a diagonal entry in its row. A matrix
    that has not changed is the same object as in the system before, and so are the weights.
    """

    constant: float
    c: np.ndarray
    Q: PETSc.Mat
    l1: np.ndarray
    #: Sums of the absolute values of one piece, or of the larger of two.
    terms: list[tuple[Affine, ...]]
    A: PETSc.Mat
    b: np.ndarray
    constraints: list[Bounded]
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    groups: Groups | None = None
    #: For each constraint and then each term, whether its rows are the sum of those of an ensemble's members.
    common: tuple[bool, ...] = ()

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest that the L1 and group terms can have at each entry."""
        own, spread = self.l1 * np.sign(x), self.l1 * (x == 0)
        if self.groups is not None:
            norms = self.groups.norms(x)[self.groups.labels]
            own += self.groups.weights**2 * x / np.where(norms > 0, norms, 1.0)
            spread += self.groups.weights * (norms == 0)
        return own - spread, own + spread

    @property
    def pieces(self) -> list[Affine]:
        """Of all terms."""
        return [piece for term in self.terms for piece in term]

    @property
    def row_matrices(self) -> list[PETSc.Mat]:
        """Of the equation and the constraints."""
        return [self.A, *(part.rows.matrix for part in self.constraints)]

    def nonsmooth_cost(self, x: np.ndarray) -> float:
        """This rank's part of the L1 term and the other terms."""
        values = [[piece(x) for piece in pieces] for pieces in self.terms]
        on_x = self.l1 @ abs(x) + (self.groups.norms(x).sum() if self.groups else 0.0)
        return float(on_x + sum((abs(v[0]) if len(v) == 1 else np.maximum(*v)).sum() for v in values))
