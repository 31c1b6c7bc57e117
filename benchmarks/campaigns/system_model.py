"""A system as sparse matrices in the states and the controls of all steps, with no code of the solver.

Firedrake assembles each step in plain units, in one matrix for the state, the previous state and the
controls. A steady problem is one step. The states stay unknowns: an unstable plant allows nothing else.
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from benchmarks.campaigns.cases import Case
from benchmarks.campaigns.draws import family_of
from benchmarks.campaigns.limits import inside
from benchmarks.campaigns.quadratic import Affine, stacked
from benchmarks.campaigns.systems import (
    Limit,
    Terms,
    centroids,
    first_state,
    make_mesh,
    make_space,
    make_terms,
    smooth_objective,
)


def dense(form: Any) -> np.ndarray:
    assembled = fd.assemble(form, mat_type="aij")
    if len(form.arguments()) == 1:
        return np.concatenate([part.data_ro.ravel() for part in assembled.dat])
    return sp.csr_array(assembled.petscmat.getValuesCSR()[::-1], assembled.petscmat.getSize()).toarray()


def boundary_rows(space: Any, side: int) -> np.ndarray:
    nodes = fd.DirichletBC(space, 0, side).nodes
    return (space.block_size * nodes[:, None] + np.arange(space.block_size)).ravel()


def jumps(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """The differences of a DG0 field across the inner edges, and their lengths."""
    coordinates, cells = space.mesh().coordinates, space.cell_node_list[:, 0]
    corners = np.zeros((len(cells), len(coordinates.dat.data_ro)), int)
    corners[cells[:, None], coordinates.function_space().cell_node_list] = 1
    left, right = np.nonzero(np.triu(corners @ corners.T == 2))
    ends = coordinates.dat.data_ro[np.nonzero(corners[left] * corners[right])[1].reshape(-1, 2)]
    return np.eye(len(cells))[left] - np.eye(len(cells))[right], la.norm(ends[:, 0] - ends[:, 1], axis=1)


def masses_by_region(case: Case, mesh: Any, name: str) -> np.ndarray:
    """The integrals of a space's basis functions over the case's region, and over the rest."""
    if not case.jump:
        return np.zeros((2, 0))
    cells, space = inside(case, centroids(mesh)), make_space(mesh, name)
    by_cell = dense(fd.TestFunction(make_space(mesh, "DG0")) * fd.TrialFunction(space) * fd.dx)
    return np.array([cells, ~cells]) @ by_cell


class Fields:
    """The fields of one step as one mixed Function. A Real number is a DG0 field whose values are tied."""

    def __init__(self, mesh: Any, names: Sequence[str]):
        self.mesh = mesh
        Z = fd.MixedFunctionSpace([make_space(mesh, name.replace("R0", "DG0")) for name in names])
        ties = [
            np.tile(np.eye(V.block_size), (V.node_count, 1)) if name.endswith("R0") else np.eye(V.dim())
            for V, name in zip(Z, names, strict=True)
        ]
        self.z, self.tie = fd.Function(Z), la.block_diag(*ties)
        self.owner = np.repeat(np.arange(len(names)), [tie.shape[1] for tie in ties])

    def linear(self, form: Any, mix: np.ndarray | None = None) -> Any:
        """A function that assembles the form as an affine map, and mixes its rows."""
        slope, mix = fd.derivative(form, self.z), self.tie.T if mix is None else mix
        return lambda: Affine(mix @ dense(slope) @ self.tie, mix @ dense(form))

    def quantity(self, limit: Limit, t: Terms) -> tuple[Any, np.ndarray]:
        """Such a function for the values that are limited, and their weights in a penalty."""
        space = make_space(self.mesh, "CG1" if limit.at in ("CG1", "integral") else "DG0")
        gram = dense(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx)
        mix, weights = np.eye(space.dim()), gram.sum(axis=1)
        if limit.at in ("integral", "R0"):
            mix, weights = weights[None], np.ones(1)
        elif limit.at == "jumps":
            mix, weights = jumps(space)
        return self.linear(limit.quantity(t) * fd.TestFunction(space) * fd.dx, mix @ la.inv(gram)), weights


class Model:
    """Minimise x'Hx/2 + g'x + constant where `equations` are zero. x has the states, then each control."""

    def __init__(self, case: Case):
        family = family_of(case)
        mesh, parts, copies = make_mesh(case, family), len(family.states), 2 if case.times else 1
        fields = Fields(mesh, [*family.states * copies, *(name for name, _ in family.controls)])
        z, tests = fd.split(fields.z), fd.TestFunctions(fields.z.function_space())
        t = make_terms(case, mesh, 1.0, z[:parts], tests[:parts], z[copies * parts :])
        t = t._replace(previous=z[parts : copies * parts], time=fd.Constant(0.0), tau=fd.Constant(1.0))
        self.lengths = np.diff(case.times or (0.0, 1.0))

        misfit, cost = smooth_objective(t, family)
        equation, gradient = fields.linear(family.equation(t)), fields.linear(fd.derivative(misfit, fields.z))
        mass = fields.linear(fd.derivative(cost, fields.z))().matrix
        quantities = [fields.quantity(limit, t) for limit in family.limits]
        spaces, states = [make_space(mesh, name) for name in family.states], fields.owner < parts
        steps = self._number(fields.owner - copies * parts, mass.diagonal() > 1e-12, int(states.sum()), case)
        fixed = [
            np.argmax(fields.owner == part) + boundary_rows(spaces[part], side)
            for part in range(family.clamped_parts)
            for side in family.clamped
        ]
        if family.free_pressure:
            fixed.append(np.array([spaces[0].dim()]))
        driven = boundary_rows(spaces[0], family.driven) if family.driven else np.zeros(0, int)
        fixed_rows, first = np.concatenate([*fixed, driven]), spaces[0].dim()
        #: Where x has the first part of the state, by step.
        self.observed = np.array([step.indices[:first] for step in steps])

        size, equations = steps[0].shape[1], []
        if case.times:
            rows, start = sp.eye_array(states.sum(), size, format="lil"), np.zeros(states.sum())
            start[:first] = fd.Function(spaces[0]).interpolate(first_state(t)).dat.data_ro.ravel()
            if family.initial:
                rows[np.arange(first), self.controls[0][0]] = -1
            equations.append(Affine(rows, -start))
        self.M, self.state_mass, H = (sp.csr_array((size, size)) for _ in range(3))
        g, self.constant = np.zeros(size), 0.0
        values: list[list[Affine]] = [[] for _ in quantities]
        target = fd.interpolate(t.moving_target(), t.target.function_space())
        for end, length, step in zip(case.times[1:] or (1.0,), self.lengths, steps, strict=True):
            if case.times:
                t.time.assign(end)
                t.tau.assign(length)
                fd.assemble(target, tensor=t.target)
            K, f = equation()
            K[fixed_rows], f[fixed_rows], K[fixed_rows, fixed_rows] = 0, 0, 1
            K[driven, copies * states.sum() + driven] = -1
            equations.append(Affine(sp.csr_array(K[states]) @ step, f[states]))
            weight, (A, b) = family.running * length + family.terminal * (end == 1), gradient()
            curvature = step.T @ sp.csr_array(A) @ step
            H, g = H + weight * curvature, g + weight * step.T @ b
            self.constant += weight * fd.assemble(misfit)
            self.state_mass += length * curvature
            self.M += length * step.T @ sp.csr_array(mass) @ step
            for own, (quantity, _) in zip(values, quantities, strict=True):
                A, b = quantity()
                # The inverse of the Gram matrix leaves round-off where there should be zeros.
                own.append(Affine(sp.csr_array(A * (abs(A) > 1e-12 * abs(A).max())) @ step, b))
        self.slope, self.equations = Affine(H + case.l2 * self.M, g), stacked(equations, size)
        #: The values of each limited quantity, step after step, and their weights by step.
        self.quantities = [stacked(own, size) for own in values]
        self.weights = [np.outer(self.lengths, weights) for _, weights in quantities]
        #: For each control and then each quantity with nodes, their masses in and outside the region.
        self.regions = [
            masses_by_region(case, mesh, name) if name in ("CG1", "DG0") else np.zeros((2, 0))
            for name in [*(name for name, _ in family.controls), *(limit.at for limit in family.limits)]
        ]
        #: Like the weights, the lumped masses of each control.
        self.lumped = [
            np.outer(
                self.lengths,
                mass[(fields.owner == copies * parts + i) & (mass.diagonal() > 1e-12)].sum(axis=1),
            )
            for i in range(len(family.controls))
        ]

    def _number(self, control: np.ndarray, acts: np.ndarray, states: int, case: Case) -> list[Any]:
        """Number the unknowns, and return for each step the matrix from them to its fields."""
        count, masks = len(self.lengths), []
        levels = np.arange((count + bool(case.times)) * states).reshape(-1, states)
        size = levels.size
        #: Where x has each control, by step.
        self.controls: list[np.ndarray] = []
        for number in range(control.max() + 1):
            own, copies = acts[control == number], 1 if number in family_of(case).steady else count
            numbers = size + np.arange(copies * own.sum()).reshape(copies, -1)
            self.controls.append(np.broadcast_to(numbers, (count, own.sum())))
            masks.append(np.tile(own, copies))
            size += numbers.size
        #: Where x has all controls, and which of their values these are: the others lie outside the measure.
        self.u, self.acts = slice(levels.size, size), np.concatenate(masks)
        places = np.hstack([*([levels[1:], levels[:-1]] if case.times else [levels]), *self.controls])
        rows = np.flatnonzero((control < 0) | acts)
        return [sp.csr_array((np.ones(len(rows)), (rows, place)), (len(acts), size)) for place in places]
