"""The problem that the loop solves: with centred columns, and without the unknowns known to be zero."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.matrix import borrowed, submatrix
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, total, totals
from pmm_petsc.general.centring import centre, find_intercept
from pmm_petsc.general.screening import idle_unknowns
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.standard_form import StandardForm

_WORTH_A_COPY = 0.5  # share of idle unknowns from which the smaller problem repays a copy of the matrices


def hessian_diagonal(form: StandardForm) -> np.ndarray:
    if form.Q is None:
        return np.zeros(form.c.size)
    with borrowed(form.Q) as Q:
        return np.abs(Q.diagonal())


class Presolve:
    """`form` has the user's rows and multipliers. Its intercept is the user's plus μ'x.

    That sum has no bounds. If the user's intercept has some, and they turn out to matter, the solve must
    start again without `centred`.
    """

    def __init__(self, user: StandardForm, *, centred: bool) -> None:
        self.user = self.form = user
        self._made: list[PETSc.Mat] = []
        self._means = np.zeros(user.c.size)
        self._kept = np.ones(user.c.size, dtype=bool)
        self._intercept = np.zeros(user.c.size, dtype=bool)
        self.drops_bounds = False
        costs = self._centre() if centred else user.c
        self._screen()
        #: c without what the centring has left of it by round-off, which must not set a unit.
        self.costs = costs[self._kept]
        self.intercept = self._intercept[self._kept]

    def _centre(self) -> np.ndarray:
        user, f = self.user, self.user.variables
        free = (f.lower < 0) & (f.upper > 0) & (user.slopes == 0) & (hessian_diagonal(user) == 0)
        with borrowed(user.G) as G:
            self._intercept = find_intercept(user.comm, G, free & (user.weights is None))
            found, cost = totals(user.comm, self._intercept.sum(), user.c[self._intercept].sum())
            centring = centre(user.comm, G, self._intercept) if found else None
        if centring is None:
            return user.c
        self._made.append(centring.G)
        self._means, c = centring.means, user.c - cost * centring.means
        lower, upper = np.where(self._intercept, -np.inf, f.lower), np.where(self._intercept, np.inf, f.upper)
        self.drops_bounds = anywhere(user.comm, ((lower != f.lower) | (upper != f.upper)).any())
        self.form = replace(user, G=centring.G, c=c, variables=replace(f, lower=lower, upper=upper))
        return np.where(np.abs(c) > NEGLIGIBLE * abs(cost) * centring.sizes, c, 0.0)

    def _screen(self) -> None:
        form, idle = self.form, idle_unknowns(self.form)
        count, unknowns = totals(form.comm, idle.sum(), idle.size)
        if not _WORTH_A_COPY * unknowns <= count < unknowns:
            return
        kept = self._kept = ~idle
        G = submatrix(form.G, np.ones(form.rows.kink.size, dtype=bool), kept)
        Q = None if form.Q is None else submatrix(form.Q, kept, kept)
        self.destroy()
        self._made = [G] if Q is None else [G, Q]
        weights = None if form.weights is None else form.weights[kept]
        self.form = replace(form, c=form.c[kept], Q=Q, G=G, variables=form.variables[kept], weights=weights)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """With zeros for the idle unknowns."""
        whole = np.zeros(self._kept.size)
        whole[self._kept] = values
        return whole

    def user_x(self, x: np.ndarray) -> np.ndarray:
        x = self.padded(x)
        x[self._intercept] -= total(self.user.comm, self._means @ x)
        return x

    def to_user(self, estimate: Estimate) -> Estimate:
        user, z = self.user, self.padded(estimate.z)
        if self.form.G.getSize() != user.G.getSize():
            with borrowed(user.G) as G:
                gradient = user.c + G.transpose_times(estimate.y)
            # The centred columns' share of the intercept's residual is no part of z.
            gradient -= self._means * total(user.comm, gradient[self._intercept].sum())
            np.copyto(z, np.clip(-gradient, user.variables.left, user.variables.right), where=~self._kept)
        x = np.clip(self.user_x(estimate.x), user.variables.lower, user.variables.upper)
        return Estimate(x, estimate.y, z)

    def breaks_bounds(self, x: np.ndarray) -> bool:
        f, x = self.user.variables, self.user_x(x)
        return anywhere(self.user.comm, ((x < f.lower) | (x > f.upper)).any())

    def from_user(self, estimate: Estimate) -> Estimate:
        x = estimate.x + self._intercept * total(self.user.comm, self._means @ estimate.x)
        return Estimate(x[self._kept], estimate.y, estimate.z[self._kept])

    def destroy(self) -> None:
        for matrix in self._made:
            matrix.destroy()
        self._made = []
