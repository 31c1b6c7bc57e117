"""From the constraints and the piecewise-linear terms of J to `LinearRows`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.chain import Chain
from pde_models.assembly.changes import Changes
from pde_models.assembly.fields import Fields
from pde_models.assembly.linear_rows import LinearRows
from pde_models.assembly.row_groups import BoundedIntegral, BoundedPoints, Context, Term
from pde_models.forms.derivatives import Derivatives
from pde_models.forms.jumps import by_sides
from pde_models.forms.nonsmooth import KinkedTerm, split_objective
from pde_models.problem import ControlProblem
from pmm_petsc.backend.reductions import total

#: That of an integral, or a density or a share at each point; in time, a sequence of those.
Multiplier: TypeAlias = Any


class RowSet(ABC):
    """All that stands beside the state equation and the smooth part of J."""

    comm: MPI.Intracomm
    constraints: list[Any]
    terms: list[Any]

    @property
    @abstractmethod
    def groups(self) -> list[Any]:
        """Those that have rows in the solver."""

    def violations(self, x: np.ndarray, *, exact: bool) -> np.ndarray:
        """Their sum for each constraint, by the linear rows or, if the forms are at x, as they really are."""
        sums = [
            (part.violation() if exact and not part.is_affine else part.bounded.violation(x)).sum()
            for part in self.constraints
        ]
        return np.array([total(self.comm, value) for value in sums])

    def largest(self, by_constraint: Sequence[np.ndarray]) -> np.ndarray:
        return np.array(
            [nodal.largest(values, self.comm) for values in by_constraint[: len(self.constraints)]]
        )

    def in_functions(self, multipliers: np.ndarray, with_terms: bool = True) -> list[Multiplier]:
        """The constraints', positive on the upper bound, and then the terms'."""
        finite = np.where(np.isfinite(multipliers), multipliers, 0.0)
        pairs = zip(self.groups if with_terms else self.constraints, self._split(finite), strict=False)
        return [group.in_function(values) for group, values in pairs]

    def prolonged(self, coarse: Sequence[Multiplier]) -> np.ndarray:
        """Multipliers from those of the next coarser mesh."""
        if len(coarse) != len(self.groups) or not coarse:
            return np.empty(0)
        return np.concatenate(
            [group.prolonged(given) for group, given in zip(self.groups, coarse, strict=True)]
        )

    def filled(self, multipliers: np.ndarray) -> np.ndarray:
        return np.concatenate([np.empty(0), *self._split(multipliers)])

    def fits(self, multipliers: np.ndarray) -> bool:
        return not total(self.comm, multipliers.size != sum(group.size for group in self.groups))

    def destroy(self) -> None:
        for group in (*self.constraints, *self.terms):
            group.destroy()

    def _split(self, multipliers: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([0, *(group.size for group in self.groups)])
        return np.split(multipliers if multipliers.size else np.zeros(ends[-1]), ends[1:])[:-1]


class Rows(RowSet):
    """Of a steady problem, or of one time step."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, self.comm = problem, problem.comm
        unknowns = list(problem.unknowns.values())
        #: The rest of J, and the names of the kinks that are left in it.
        self.smooth, kinked, self._left = split_objective(problem.J, unknowns)
        self._kinked = [_by_sides(term, unknowns) for term in kinked]
        self._bounded = [
            c.e if c.is_integral else by_sides(c.at_its_mesh(), unknowns) for c in problem.constraints
        ]
        #: What `Derivatives` must write at its point too.
        self.expressions = [
            *self._bounded,
            *(e for term in self._kinked for e in (term.weight, *term.pieces)),
        ]
        self.constraints: list[BoundedIntegral | BoundedPoints] = []
        self.terms: list[Term] = []
        self.linear = LinearRows(self.comm)

    def pose(self, forms: Derivatives) -> None:
        """Choose the points, and give the Lagrangian the constraints that are not affine."""
        at_point = iter(forms.others)
        for number, (constraint, given) in enumerate(
            zip(self._problem.constraints, self._bounded, strict=True)
        ):
            kind = BoundedIntegral if constraint.is_integral else BoundedPoints
            self.constraints.append(kind(f"constraints[{number}]", constraint, given, next(at_point), forms))
        self.terms = [
            Term(term, next(at_point), [next(at_point) for _ in term.pieces], forms) for term in self._kinked
        ]
        curved = [part.lagrangian for part in self.constraints if not part.is_affine]
        forms.constraint_terms = (
            ufl.Form([it for form in curved for it in form.integrals()]) if curved else None
        )

    @property
    def remark(self) -> str:
        """For a solve that has failed: the nonsmooth parts of J that were left to SQP."""
        names = " and ".join(self._left)
        cause = "is no abs or max_value of affine expressions with a weight >= 0, so SQP took it to be smooth"
        return names and f"{names} in J {cause}"

    @property
    def watched(self) -> list[Any]:
        return [value for group in (*self.constraints, *self.terms) for value in group.watched]

    def update(
        self,
        x: np.ndarray,
        fields: Fields,
        changes: Changes,
        chain: Chain,
        assemble: Callable[[ufl.Form], PETSc.Mat],
    ) -> tuple[bool, bool]:
        """With the forms at x. Say whether the constraints' matrices are new, and whether the terms are."""
        context = Context(x, fields, changes, chain, assemble)
        new_matrices, new_terms = (
            [g.update(context) for g in groups] for groups in (self.constraints, self.terms)
        )
        weights = [term.l1 for term in self.terms if term.is_l1]
        self.linear = LinearRows(
            self.comm,
            [part.bounded for part in self.constraints],
            [tuple(term.linear) for term in self._own_terms],
            np.sum(weights, axis=0) if weights else None,
        )
        return any(new_matrices), any(
            new and not t.is_l1 for new, t in zip(new_terms, self.terms, strict=True)
        )

    def set_multipliers(self, multipliers: np.ndarray) -> None:
        """Those of the Lagrangian."""
        for part, values in zip(self.constraints, self._split(multipliers), strict=False):
            if not part.is_affine:
                part.set_multiplier(values)

    @property
    def _own_terms(self) -> list[Term]:
        return [term for term in self.terms if not term.is_l1]

    @property
    def groups(self) -> list[BoundedIntegral | BoundedPoints | Term]:
        return [*self.constraints, *self._own_terms]


def _by_sides(term: KinkedTerm, unknowns: Sequence[fd.Function]) -> KinkedTerm:
    if term.integral.integral_type() != "cell":
        return term
    return term._replace(pieces=tuple(by_sides(piece, unknowns) for piece in term.pieces))
