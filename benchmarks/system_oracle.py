"""The answer to a random system, by means that share no code with the solver.

Firedrake assembles one matrix for all fields in plain units. The state is eliminated by dense least squares,
and Clarabel solves for the controls. The limits are set from the optimum without them, so that they bind.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import firedrake as fd
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from benchmarks.system_cases import FAMILIES, Case, make_mesh, make_space, make_terms, smooth_objective

TOLERANCES = 1e-11, 1e-14  # the distance between the two answers is the uncertainty
LEAST_UNCERTAINTY = 1e-9
_GOOD_GAP = 1e-9  # Clarabel calls far larger ones almost solved


class Affine(NamedTuple):
    matrix: np.ndarray
    offset: np.ndarray

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.matrix @ u + self.offset


@dataclass
class Limits:
    """In plain units."""

    l1: float
    bounds: list[float | None]  # on the size of each control
    lower: float | None = None  # of the quantity
    upper: float | None = None
    weight: float = 0.0


def dense(form: Any) -> np.ndarray:
    assembled = fd.assemble(form, mat_type="aij")
    if len(form.arguments()) == 1:
        return np.concatenate([part.data_ro.ravel() for part in assembled.dat])
    return sp.csr_array(assembled.petscmat.getValuesCSR()[::-1], assembled.petscmat.getSize()).toarray()


def tied_space(mesh: Any, names: Sequence[str]) -> tuple[Any, np.ndarray, np.ndarray]:
    """The mixed space of the fields, the matrix from their unknowns to its values, and each one's field."""
    # A Real number is a DG0 field whose values are tied together.
    Z = fd.MixedFunctionSpace([make_space(mesh, name.replace("R0", "DG0")) for name in names])
    ties = [
        np.ones((V.dim(), 1)) if name == "R0" else np.eye(V.dim()) for V, name in zip(Z, names, strict=True)
    ]
    return Z, la.block_diag(*ties), np.repeat(np.arange(len(names)), [tie.shape[1] for tie in ties])


def boundary_rows(space: Any, side: int) -> np.ndarray:
    nodes = fd.DirichletBC(space, 0, side).nodes
    return (space.block_size * nodes[:, None] + np.arange(space.block_size)).ravel()


class Model:
    """Minimise u'Hu/2 + g'u + constant over all controls that act, with the mass matrix M."""

    H: np.ndarray
    g: np.ndarray
    constant: float
    M: np.ndarray
    lumped: np.ndarray  # the weights of the L1 norm
    acts: np.ndarray  # which of the controls' values are unknowns
    owner: np.ndarray  # the control that each unknown belongs to
    quantity: Affine  # that is constrained or penalised
    weights: np.ndarray  # of its rows in a penalty

    def norm(self, u: np.ndarray) -> float:
        return float(np.sqrt(u @ self.M @ u))


class Reduced(Model):
    def __init__(self, case: Case):
        family, mesh = FAMILIES[case.family], make_mesh(case)
        names, parts = [*family.states, *(name for name, _ in family.controls)], len(family.states)
        Z, tie, owner = tied_space(mesh, names)
        z = fd.Function(Z)
        t = make_terms(case, mesh, 1.0, fd.split(z)[:parts], fd.TestFunctions(Z)[:parts], fd.split(z)[parts:])

        def linear(form: Any) -> Affine:
            return Affine(tie.T @ dense(fd.derivative(form, z)) @ tie, tie.T @ dense(form))

        misfit, cost = smooth_objective(t, family.controls)
        (K, f), slope = linear(family.equation(t)), linear(fd.derivative(misfit, z))
        mass, first = linear(fd.derivative(cost, z)).matrix, make_space(mesh, names[0])
        for side in (*family.clamped, family.driven) if family.driven else family.clamped:
            rows = boundary_rows(first, side)
            K[rows], f[rows], K[rows, rows] = 0, 0, 1
            if side == family.driven:
                K[rows, first.dim() + rows] = -1

        states, acts = owner < parts, mass.diagonal() > 1e-12
        self.acts, self.owner = acts[~states], owner[acts] - parts
        fields = Affine(np.eye(len(owner))[:, acts], np.zeros(len(owner)))
        solved = la.lstsq(K[states][:, states], -np.column_stack([K[:, acts], f])[states], cond=1e-12)[0]
        fields.matrix[states], fields.offset[states] = solved[:, :-1], solved[:, -1]
        self.M = mass[acts][:, acts]
        self.lumped = self.M.sum(axis=1)
        self.H = fields.matrix.T @ slope.matrix @ fields.matrix + case.l2 * self.M
        self.g = fields.matrix.T @ slope(fields.offset)
        self.constant = fd.assemble(misfit) + fields.offset @ (slope(fields.offset) + slope.offset) / 2

        self.quantity, self.weights = Affine(np.zeros((0, len(self.g))), np.zeros(0)), np.zeros(0)
        if family.use:
            S = make_space(mesh, family.space)
            moments, gram = family.quantity(t) * fd.TestFunction(S) * fd.dx, dense(mass_form(S))
            rows = dense(fd.derivative(moments, z)) @ tie
            mix, self.weights = np.eye(S.dim()), gram.sum(axis=1)
            if family.use == "mean":
                mix = self.weights[None]
            elif family.use == "variation":
                mix, self.weights = jumps(S)
            mix = mix @ la.inv(gram)
            self.quantity = Affine(mix @ rows @ fields.matrix, mix @ (rows @ fields.offset + dense(moments)))


def mass_form(space: Any) -> Any:
    return fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx


def jumps(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """The differences of a DG0 field across the inner edges, and their lengths."""
    coordinates, cells = space.mesh().coordinates, space.cell_node_list[:, 0]
    corners = np.zeros((len(cells), len(coordinates.dat.data_ro)), int)
    corners[cells[:, None], coordinates.function_space().cell_node_list] = 1
    left, right = np.nonzero(np.triu(corners @ corners.T == 2))
    ends = coordinates.dat.data_ro[np.nonzero(corners[left] * corners[right])[1].reshape(-1, 2)]
    return np.eye(len(cells))[left] - np.eye(len(cells))[right], la.norm(ends[:, 0] - ends[:, 1], axis=1)


class Answer:
    """The limits of a case, its optimal controls and its objective."""

    def __init__(self, case: Case, model: Model, use: str | None):
        """`use` says what is done with the model's quantity, as in a `Family`."""
        self.model, self.use, free = model, use, la.solve(model.H, -model.g)
        self.scales = abs(free).max(), -model.g @ free / 2  # of the controls, and of what they gain
        peaks = [float(abs(free[model.owner == i]).max()) for i in range(model.owner.max() + 1)]
        l1 = case.l1 * float(np.abs(model.g / model.lumped).max())
        self.limits = Limits(l1, [case.bound and case.bound * peak for peak in peaks])
        if self.use:
            self._limit_quantity(case, self._minimise(TOLERANCES[0]))
        loose, self.u = map(self._minimise, TOLERANCES)
        self.uncertainty = max(self.error(loose), LEAST_UNCERTAINTY)
        self.objective = model.constant + self.u @ (model.H @ self.u / 2 + model.g)
        self.objective += sum(weights @ np.maximum(0, rows(self.u)) for weights, rows in self._hinges())

    def error(self, u: np.ndarray) -> float:
        """Relative to the optimum or, if that is zero, to the optimum without limits."""
        size = self.model.norm(self.u)
        return self.model.norm(u - self.u) / (size if size > 1e-8 * self.scales[0] else self.scales[0])

    def _limit_quantity(self, case: Case, u: np.ndarray) -> None:
        """Zero controls stay feasible."""
        limits, start, end = self.limits, self.model.quantity.offset, self.model.quantity(u)
        if self.use == "mean":
            level = start[0] + case.share * (end[0] - start[0])
            limits.lower, limits.upper = (None, level) if end[0] > start[0] else (level, None)
        elif self.use == "bounds":
            first, last = np.abs(start).max(), np.abs(end).max()
            limits.upper = 1.01 * first + case.share * (last - first).clip(min=0)
            limits.lower = -limits.upper
        else:
            limits.upper = case.share * end.max() if self.use == "soft" else None
            limits.weight = case.weight * (u @ self.model.H @ u) / (self.model.weights @ abs(end))

    def _hinges(self) -> list[tuple[np.ndarray, Affine]]:
        """The objective gains the weights times the positive parts of the rows."""
        model, limits, size = self.model, self.limits, len(self.model.g)
        sizes = [(limits.l1 * model.lumped, Affine(np.eye(size), np.zeros(size)))] * bool(limits.l1)
        if limits.weight > 0 and self.use != "soft":
            sizes.append((limits.weight * model.weights, model.quantity))
        hinges = [(weights, Affine(s * A, s * b)) for weights, (A, b) in sizes for s in (1, -1)]
        if limits.weight and self.use == "soft":
            excess = Affine(model.quantity.matrix, model.quantity.offset - limits.upper)
            hinges.append((limits.weight * model.weights, excess))
        return hinges

    def _inequalities(self) -> list[Affine]:
        """Rows that must not be positive."""
        model, limits, rows = self.model, self.limits, []
        for i, bound in enumerate(limits.bounds):
            own = np.eye(len(model.g))[model.owner == i]
            rows += [Affine(s * own, np.full(len(own), -bound)) for s in (1, -1) if bound]
        for s, level in (1, limits.upper), (-1, limits.lower):
            if level is not None and self.use != "soft":
                rows.append(Affine(s * model.quantity.matrix, s * (model.quantity.offset - level)))
        return rows

    def _minimise(self, tolerance: float) -> np.ndarray:
        (unit, gain), size, hinges = self.scales, len(self.model.g), self._hinges()
        rows = [
            *(rows for _, rows in hinges),
            *self._inequalities(),
            Affine(np.zeros((1, size)), -np.ones(1)),
        ]
        matrix, offset = unit * np.vstack([A for A, _ in rows]), np.concatenate([b for _, b in rows])
        weights = np.concatenate([[], *(weights for weights, _ in hinges)])
        count = len(weights)
        A = sp.block_array([[matrix, -sp.eye_array(len(offset), count)], [None, -sp.eye_array(count)]])
        P = sp.triu(la.block_diag(unit**2 / gain * self.model.H, np.zeros((count, count))))
        q, b = np.append(unit * self.model.g, weights) / gain, np.append(-offset, np.zeros(count))
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        data = sp.csc_matrix(P), q, sp.csc_matrix(A), b, [clarabel.NonnegativeConeT(len(b))]
        best, least_gap = np.full(size, np.nan), np.inf
        for shift, step in (1e-12, 0.99), (1e-10, 0.8), (1e-8, 0.5):  # the later ones are sturdier
            settings.static_regularization_constant, settings.max_step_fraction = shift, step
            solution = clarabel.DefaultSolver(*data, settings).solve()
            gap = abs(solution.obj_val - solution.obj_val_dual)
            if "Solved" in str(solution.status) and gap < least_gap:
                best, least_gap = unit * np.array(solution.x[:size]), gap
            if least_gap <= _GOOD_GAP:
                break
        return best
