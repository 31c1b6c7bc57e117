"""The constraints and the piecewise-linear terms of J in one stage."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_models.assembly.limits import Limit
from pde_models.assembly.row_groups import BoundedIntegral, BoundedPoints, Context, Term
from pde_models.forms.derivatives import Derivatives
from pde_models.forms.jumps import by_sides
from pde_models.forms.nonsmooth import KinkedTerm, split_objective
from pde_models.forms.parts import data_in
from pde_models.problem import ControlProblem


class StageRows:
    """All that stands beside the state equation and the smooth part of J."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        unknowns = list(problem.unknowns.values())
        present = [
            c.function for c, role in zip(problem.controls, problem.roles, strict=True) if not role.lag
        ]
        found = {n: Limit.find(n, c, problem) for n, c in enumerate(problem.constraints)}
        #: The constraints that are plain bounds, and the numbers of the others.
        self.limits, self.numbers = list(filter(None, found.values())), [n for n in found if not found[n]]
        self._given = [problem.constraints[number] for number in self.numbers]
        #: The rest of J, and the names of the kinks that are left in it.
        self.smooth, kinked, self._left = split_objective(problem.J, unknowns, present)
        self._kinked = [_by_sides(term, unknowns) for term in kinked]
        self._bounded = [c.e if c.is_integral else by_sides(c.at_its_mesh(), unknowns) for c in self._given]
        #: What `Derivatives` must write at its point too.
        self.expressions = [
            *self._bounded,
            *(e for term in self._kinked for e in (term.weight, *term.pieces)),
        ]
        self.constraints: list[BoundedIntegral | BoundedPoints] = []
        self.terms: list[Term] = []

    def pose(self, forms: Derivatives) -> None:
        """Choose the points, and give the Lagrangian the constraints that are not affine."""
        at_point = iter(forms.others)
        for number, constraint, given in zip(self.numbers, self._given, self._bounded, strict=True):
            kind = BoundedIntegral if constraint.is_integral else BoundedPoints
            self.constraints.append(kind(f"constraints[{number}]", constraint, given, next(at_point), forms))
        self.terms = [
            Term(term, next(at_point), [next(at_point) for _ in term.pieces], forms) for term in self._kinked
        ]
        lagged = [u for u, role in zip(forms.controls, self._problem.roles, strict=True) if role.lag]
        for term in self.terms:  # a term in an earlier state is none of a control
            term.is_l1 &= not any(leaf is part for leaf in data_in(term.watched) for part in lagged)
            if term.is_norm and not term.is_l1:
                raise ValueError(f"{term.name} needs a control with positive nodal weights: use CG1 or DG0")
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
        return [value for group in (*self.constraints, *self.terms, *self.limits) for value in group.watched]

    def update(self, context: Context) -> list[np.ndarray | None]:
        """Return the weights of terms such as abs(u), and of norms, if there are any."""
        for group in (*self.constraints, *self.terms, *self.limits):
            group.update(context)
        kinds = ([t.l1 for t in self.terms if t.is_l1 and t.is_norm == is_norm] for is_norm in (False, True))
        return [np.sum(weights, axis=0) if weights else None for weights in kinds]

    def destroy(self) -> None:
        for group in (*self.constraints, *self.terms):
            group.destroy()


def _by_sides(term: KinkedTerm, unknowns: Sequence[fd.Function]) -> KinkedTerm:
    if term.integral.integral_type() != "cell":
        return term
    return term._replace(pieces=tuple(by_sides(piece, unknowns) for piece in term.pieces))
