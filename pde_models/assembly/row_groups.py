"""The rows of one constraint, or of one piecewise-linear term."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import get_level
from petsc4py import PETSc
from scipy import sparse

from pde_models.assembly import nodal
from pde_models.assembly.bounds import bounds, checked
from pde_models.assembly.chain import Chain
from pde_models.assembly.changes import Changes
from pde_models.assembly.fields import StageFields, scattered
from pde_models.assembly.weights import mean_weight
from pde_models.forms import sampling
from pde_models.forms.constraint import Constraint
from pde_models.forms.derivatives import Derivatives
from pde_models.forms.jumps import jumps
from pde_models.forms.nonsmooth import KinkedTerm, is_affine, is_multiple_of
from pde_models.forms.parts import numbers_of
from pde_models.forms.quadrature import with_fixed_quadrature
from pde_models.forms.spaces import argument_space, is_real
from pmm_petsc import block_matrix
from pmm_petsc.backend.dense_rows import as_rows
from pmm_petsc.backend.matrix import Block, borrowed, submatrix, times
from pmm_petsc.backend.parallel import local_csr, mat_from_csr, require
from pmm_petsc.backend.reductions import NEGLIGIBLE
from pmm_petsc.backend.tiles import lengths


class Affine(NamedTuple):
    """matrix·x + offset. The Dirichlet data are in the offset."""

    matrix: PETSc.Mat
    offset: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return times(self.matrix, x) + self.offset

    def transpose_times(self, values: np.ndarray) -> np.ndarray:
        with borrowed(self.matrix) as block:
            return block.transpose_times(values)


class Bounded(NamedTuple):
    rows: Affine
    lower: np.ndarray
    upper: np.ndarray

    def violation(self, x: np.ndarray) -> np.ndarray:
        values = self.rows(x)
        return abs(values - np.clip(values, self.lower, self.upper))


class Context(NamedTuple):
    """The point of the forms, and what assembles about it."""

    x: np.ndarray
    fields: StageFields
    changes: Changes
    chain: Chain
    assemble: Callable[[ufl.Form], PETSc.Mat]


class Group:
    """Each row is a kept entry of an assembled form, times its scale. Rank 0 has the row of an integral."""

    kept: np.ndarray
    scale: np.ndarray

    def __init__(
        self,
        name: str,
        given: Sequence[ufl.Form],
        at_point: Sequence[ufl.Form],
        space: WithGeometry | None,
        forms: Derivatives,
    ) -> None:
        self.name, self.space, self.comm = name, space, forms.state.comm
        #: The same forms in the user's own Functions.
        self.given = given
        self._forms, self._slopes = at_point, [forms.by_variables(form) for form in at_point]
        self._variables = forms.variables
        #: All that the rows and their bounds are made of.
        self.inputs: list[Any] = list(at_point)
        self._multipliers: list[Any] = []
        self.linear: list[Affine] = []

    @property
    def watched(self) -> list[Any]:
        return self.inputs + self._multipliers

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.kept))

    def unscaled(self, assembled: Any) -> np.ndarray:
        return self._entries(assembled)[self.kept]

    def destroy(self) -> None:
        while self.linear:
            self.linear.pop().matrix.destroy()

    def _entries(self, assembled: Any) -> np.ndarray:
        if self.space is None:
            return np.full(self.kept.size, float(assembled))
        return nodal.folded(nodal.values(assembled), self.space)

    def _linearise(self, context: Context, rescaled: bool) -> bool:
        """Say whether the matrices are new."""
        slopes = [slope for row in self._slopes for slope in row]
        observed = any(
            context.chain.is_new(k) for row in self._slopes for k, slope in enumerate(row) if slope
        )
        new = rescaled or observed or context.changes.affect(*slopes)
        if not (new or context.changes.affect(*self._forms)):
            return False
        if new:
            self.destroy()
            self.linear += (Affine(self._matrix(row, context), np.empty(0)) for row in self._slopes)
        for number, form in enumerate(self._forms):
            matrix, values = self.linear[number].matrix, self.unscaled(fd.assemble(form)) * self.scale
            offset = values - times(matrix, context.x)
            nodal.require_finite(self.name, offset, form, self.comm)
            self.linear[number] = Affine(matrix, offset)
        return new

    def _matrix(self, slopes: list[ufl.Form | None], context: Context) -> PETSc.Mat:
        fields, comm = context.fields, self.comm
        free = np.ones(fields.weights.size)
        free[fields.fixed] = 0.0
        if self.space is None:
            sizes = (nodal.local_size(argument_space(v.function_space())) for v in self._variables)
            parts = [
                np.zeros(size) if slope is None else nodal.values(fd.assemble(slope))
                for slope, size in zip(slopes, sizes, strict=True)
            ]
            row = fields.join(*context.chain.gradient(parts)) * free
            blocks = [self._dense_row(row[slot.span]) for slot in fields.slots]
        else:
            blocks = []
            for j, slot in enumerate(fields.slots):
                with Block(context.chain.rows(slopes, self.space, j, context.assemble)) as whole:
                    part = Block(submatrix(whole.mat, self.kept, slot.kept))
                with part:
                    scaled = part.scaled(self.scale, free[slot.span])
                entries = local_csr(scaled)
                entries.eliminate_zeros()
                blocks.append(mat_from_csr(entries, scaled.getLocalSize()[1], comm))
                scaled.destroy()
        widths = lengths(slot.span for slot in fields.slots)
        matrix = block_matrix([(0, j, block) for j, block in enumerate(blocks)], [self.size], widths, comm)
        for block in blocks:
            block.destroy()
        return matrix

    def _dense_row(self, entries: np.ndarray) -> PETSc.Mat:
        """From this rank's columns of it."""
        return as_rows(mat_from_csr(sparse.csr_array(entries[:, None]), self.size, self.comm))

    def _function(self, values: np.ndarray) -> fd.Function:
        function = fd.Function(self.space)
        nodal.fill(function, scattered(values, self.kept))
        return function

    def _carried(self, given: fd.Function) -> np.ndarray:
        """From this mesh or the next coarser, which has nothing for facets and quadrature points."""
        own, V = fd.Function(self.space), given.function_space()
        if V == self.space or (is_real(self.space) and is_real(V) and given.ufl_shape == own.ufl_shape):
            return nodal.values(given)[self.kept]
        hierarchy, level = get_level(own.function_space().mesh())
        is_below = bool(level) and hierarchy[level - 1] is V.mesh()
        if is_below and nodal.is_nodal(self.space) and given.ufl_element() == own.ufl_element():
            fd.prolong(given, own)
        return nodal.values(own)[self.kept]


class _Constraint(Group):
    is_affine: bool
    #: Its part of the Lagrangian, with the multiplier that was last set.
    lagrangian: ufl.Form
    given_bounds: tuple[np.ndarray, np.ndarray]
    constraint: Constraint

    def update(self, context: Context) -> None:
        self._linearise(context, context.changes.mesh_moved)
        rows, (lower, upper) = self.linear[0], self.given_bounds
        # As with state bounds, a row that the Dirichlet data meet is redundant.
        with borrowed(rows.matrix) as block, block.mapped(np.abs) as sizes:
            met = sizes.times(np.ones(context.x.size)) == 0
        bound = np.clip(rows.offset, lower, upper)
        size = max(nodal.largest(rows.offset, self.comm), nodal.largest(bound, self.comm))
        met &= abs(rows.offset - bound) <= NEGLIGIBLE * size
        self.bounded = Bounded(rows, np.where(met, -np.inf, lower), np.where(met, np.inf, upper))

    def values(self) -> np.ndarray:
        """At the point of the forms."""
        return self.unscaled(fd.assemble(self._forms[0])) * self.scale


class BoundedIntegral(_Constraint):
    def __init__(
        self, name: str, constraint: Constraint, given: ufl.Form, e: ufl.Form, forms: Derivatives
    ) -> None:
        e = with_fixed_quadrature(e)
        super().__init__(name, [given], [e], None, forms)
        self.constraint, self._sides = constraint, (constraint.lower, constraint.upper)
        self.kept, self.scale = np.ones(int(self.comm.rank == 0), bool), np.ones(int(self.comm.rank == 0))
        self.is_affine = all(is_affine(it.integrand(), forms.moving) for it in e.integrals())
        self._multiplier = fd.Constant(0.0)
        self.lagrangian = ufl.Form(
            [it.reconstruct(self._multiplier * it.integrand()) for it in e.integrals()]
        )
        self.inputs += self._sides
        self._multipliers.append(self._multiplier)

    def update(self, context: Context) -> None:
        pairs = zip(self._sides, (-np.inf, np.inf), strict=True)
        lower, upper = (
            np.full(self.size, none if side is None else numbers_of(side)) for side, none in pairs
        )
        self.given_bounds = checked(f"the bounds of {self.name}", self._sides, lower, upper, 1, self.comm)
        super().update(context)

    def in_function(self, values: np.ndarray) -> float:
        return 0.0 - self.comm.allreduce(float(values.sum()))

    def set_multiplier(self, values: np.ndarray) -> None:
        self._multiplier.assign(self.in_function(values))

    def carried(self, given: float) -> np.ndarray:
        return np.full(self.size, -given)


class BoundedPoints(_Constraint):
    def __init__(
        self,
        name: str,
        constraint: Constraint,
        given: ufl.classes.Expr,
        e: ufl.classes.Expr,
        forms: Derivatives,
    ) -> None:
        self._points = points = sampling.for_constraint(name, e, constraint, forms.moving)
        if not (nodal.is_nodal(points.space) or is_real(points.space)):
            element = points.space.ufl_element().shortstr()
            raise ValueError(f"{name} needs a space of nodal values, not {element}")
        super().__init__(name, [points.form(given)], [points.form(e)], points.space, forms)
        self.constraint, self._sides = constraint, (constraint.lower, constraint.upper)
        self._measure()
        self.is_affine = is_affine(e, forms.moving)
        self._multiplier = fd.Function(points.space)
        self.lagrangian = ufl.inner(e, self._multiplier) * points.measure
        self.inputs += self._sides
        self._multipliers.append(self._multiplier)

    def update(self, context: Context) -> None:
        if context.changes.mesh_moved and self.linear:
            self._measure()
        if context.changes.affect(*self._sides):
            where = self.space, self.kept, self.constraint.measure or ufl.dx
            self.given_bounds = bounds(f"the bounds of {self.name}", self._sides, *where)
        super().update(context)

    def in_function(self, values: np.ndarray) -> fd.Function:
        return self._function(0.0 - values * self._density)

    def set_multiplier(self, values: np.ndarray) -> None:
        nodal.fill(self._multiplier, scattered(-values * self.scale, self.kept))

    def carried(self, given: fd.Function) -> np.ndarray:
        return -self._carried(given) / self._density

    def _measure(self) -> None:
        weights = masses = self._entries(fd.assemble(self._points.form(1.0)))
        self.kept = np.ones(masses.size, bool)
        if (measure := self.constraint.measure) is not None:
            weights = nodal.control_weights(self.space, measure, f"the measure of {self.name}")[0]
            self.kept = weights > 0
        self.scale, self._density = 1 / masses[self.kept], 1 / weights[self.kept]


class Term(Group):
    """Its weights are in the scale of its rows."""

    def __init__(
        self,
        term: KinkedTerm,
        weight: ufl.classes.Expr,
        pieces: Sequence[ufl.classes.Expr],
        forms: Derivatives,
    ) -> None:
        self._weight, self.is_norm = weight, term.is_norm
        for points in sampling.for_term(term.name, self._weight, pieces, term.integral, forms.moving):
            self._points, self.space = points, points.space
            if self._measure():
                break
        self.kept = self._shares > 0
        given, at_point = ([points.form(piece) for piece in some] for some in (term.pieces, pieces))
        super().__init__(term.name, given, at_point, points.space, forms)
        self.inputs.append(self._weight)
        #: Over which a weight that jumps is integrated, where the points are nodes.
        self._exact = None
        if points.lumping is not None and jumps(weight):
            self._exact = points.lumping(metadata=term.integral.metadata())
        #: Whether each row holds one unknown of a control and no more, so that it is a weight of the L1 term.
        self.is_l1 = len(pieces) == 1 and any(
            is_multiple_of(pieces[0], u) and (points.lumping is not None or sampling.is_constant_on_cells(u))
            for u in forms.controls
        )

    def update(self, context: Context) -> None:
        if rescaled := context.changes.affect(self._weight):
            if context.changes.mesh_moved and self.linear:
                self._measure()
            self.scale = self.present_scale()
        if self._linearise(context, rescaled) and self.is_l1:
            with borrowed(self.linear[0].matrix) as block, block.mapped(np.abs) as sizes:
                self.l1 = sizes.transpose_times(np.ones(self.size))

    def present_scale(self) -> np.ndarray:
        """For the data as they are now."""
        if self._exact is None:
            weight = self.unscaled(fd.assemble(self._points.form(self._weight)))
        else:
            weight = (mean_weight(self._weight, self.space, self._exact) * self._mass)[self.kept]
        nodal.require_finite(f"the weight of {self.name}", weight, self._weight, self.comm)
        is_convex = bool(np.all(weight >= -NEGLIGIBLE * nodal.largest(weight, self.comm)))
        require(self.comm, is_convex, f"{self.name} is not convex, as its weight has the wrong sign")
        return np.maximum(weight, 0.0) * self._shares[self.kept]

    def in_function(self, values: np.ndarray) -> fd.Function:
        return self._function(values)

    def carried(self, given: fd.Function) -> np.ndarray:
        return self._carried(given)

    def _measure(self) -> bool:
        """Find each point's weight over the square of its mass, and say whether those are of use."""
        points = self._points
        weights = mass = self._mass = self._entries(fd.assemble(points.form(1.0)))
        is_lumped = True
        if not points.space.comm.allreduce(float(mass.sum())) > 0:
            weights = np.zeros(mass.size)  # an empty subdomain adds nothing to J
        elif points.lumping is not None:
            weights, is_lumped = nodal.control_weights(points.space, points.lumping)
        self._shares = np.divide(weights, mass**2, out=np.zeros(mass.size), where=mass > 0)
        return is_lumped
