"""The problem in the solver's units. Its local arrays hold the unknowns first and then the rows."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.matrix import Block, borrowed
from pmm_petsc.backend.reductions import chunks, total
from pmm_petsc.backend.tiles import spans
from pmm_petsc.nonsmooth.groups import Curvature, with_groups
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.problem.structure import Entries


class Units(NamedTuple):
    """What a scaled 1 is to the user: in each unknown, in each row's value, and in the objective."""

    x: np.ndarray
    rows: np.ndarray
    objective: float
    origin: np.ndarray | None = None  # the user's x at a scaled zero, if that is not zero
    gradient: np.ndarray | None = None  # c + Q·origin, if that is known


class Products(NamedTuple):
    Qx: np.ndarray
    Gty: np.ndarray
    Gx: np.ndarray


class ScaledProblem:
    """minimise c'x + ½x'Qx + Σ piecewise([x; Gx]). Vectors are scaled around a product, not matrices."""

    def __init__(self, form: StandardForm, units: Units) -> None:
        self.form, self.comm = form, form.comm
        self.Q = None if form.Q is None else borrowed(form.Q)
        self.G = borrowed(form.G)
        self.m, self.n = self.G.shape
        self.x, self.rows = slice(0, self.n), slice(self.n, self.n + self.m)
        self.objective_unit = units.objective
        # The scaled [Q G'; G 0] is the user's with this diagonal on both sides.
        self.scale = np.concatenate([units.x, units.objective / units.rows]) / np.sqrt(units.objective)
        self.x_origin, self._constant = units.origin, form.constant
        gradient = form.c if units.gradient is None else units.gradient
        if units.origin is not None:
            if units.gradient is None and self.Q is not None:
                gradient = form.c + self.Q.times(units.origin)
            self._constant += total(self.comm, units.origin @ form.c + units.origin @ gradient) / 2
        self.c = gradient * units.x
        self.c /= units.objective
        self._row_origin = None if units.origin is None else self.G.times(units.origin)
        #: Their members have their origin at zero.
        self.groups = form.groups.in_units(units.x, units.objective) if form.groups else None
        self._scratch = np.empty(0)
        self._assembled: list[Block] = []

    @cached_property
    def piecewise(self) -> Piecewise:
        """Of the unknowns and the rows together. It is as large as five points."""
        parts = self.terms_of_x(self.x), self.terms_of_rows(slice(None))
        f = Piecewise(*map(np.concatenate, zip(*(part.arrays for part in parts), strict=True)))
        return with_groups(f, self.groups)

    def curvature_of_groups(self, point: Point, beta: np.ndarray) -> Curvature | None:
        return None if self.groups is None else self.groups.curvature(point, beta)

    def terms_of_x(self, part: Entries) -> Piecewise:
        origin = None if self.x_origin is None else self.x_origin[part]
        unit = math.sqrt(self.objective_unit) * self.scale[self.x][part]
        return self.form.variables[part].in_units(origin, unit, self.objective_unit)

    def terms_of_rows(self, part: slice) -> Piecewise:
        origin = None if self._row_origin is None else self._row_origin[part]
        unit = math.sqrt(self.objective_unit) / self.scale[self.rows][part]
        return self.form.rows[part].in_units(origin, unit, self.objective_unit)

    def scratch(self, *sizes: int) -> list[np.ndarray]:
        """Work arrays, which the next product with the problem's matrices, or the next call, overwrites."""
        if self._scratch.size < sum(sizes):
            self._scratch = np.empty(max(sum(sizes), 2 * self.n + self.m))
        return [self._scratch[span] for span in spans(sizes)]

    def value_unit(self) -> np.ndarray:
        unit, root = np.empty(self.scale.size), np.sqrt(self.objective_unit)
        np.multiply(root, self.scale[self.x], out=unit[self.x])
        np.divide(root, self.scale[self.rows], out=unit[self.rows])
        return unit

    def products(self, x: np.ndarray, y: np.ndarray) -> Products:
        scale_x, scale_rows = self.scale[self.x], self.scale[self.rows]
        for_x, for_y = self.scratch(self.n, self.m)
        x, y = np.multiply(x, scale_x, out=for_x), np.multiply(y, scale_rows, out=for_y)
        Qx = np.zeros(self.n) if self.Q is None else self.Q.times(x)
        Gty, Gx = self.G.transpose_times(y), self.G.times(x)
        Qx *= scale_x
        Gty *= scale_x
        Gx *= scale_rows
        return Products(Qx, Gty, Gx)

    def residuals(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Qx, the primal residual Gx − s, and the dual one, c + Qx + G'y + z."""
        Qx, dual, primal = self.products(point.value[self.x], point.multiplier[self.rows])
        for term in Qx, self.c, point.multiplier[self.x]:
            dual += term
        return Qx, np.subtract(primal, point.value[self.rows], out=primal), dual

    def row_values(self, x: np.ndarray) -> np.ndarray:
        values = self.G.times(np.multiply(self.scale[self.x], x, out=self.scratch(self.n)[0]))
        return np.multiply(values, self.scale[self.rows], out=values)

    def hessian_times(self, x: np.ndarray) -> np.ndarray:
        if self.Q is None:
            return np.zeros(self.n)
        product = self.Q.times(np.multiply(self.scale[self.x], x, out=self.scratch(self.n)[0]))
        return np.multiply(product, self.scale[self.x], out=product)

    def multiply(self, vector: np.ndarray, out: np.ndarray) -> None:
        """out = [Q G'; G 0]·vector, with no allocation."""
        scaled, work = self.scratch(self.n + self.m, self.n)
        np.multiply(vector, self.scale, out=scaled)
        self.G.transpose_times(scaled[self.rows], out[self.x])
        self.G.times(scaled[self.x], out[self.rows])
        if self.Q is not None:
            out[self.x] += self.Q.times(scaled[self.x], work)
        out *= self.scale

    @cached_property
    def hessian_diagonal(self) -> np.ndarray:
        return (
            np.zeros(self.n) if self.Q is None else np.maximum(self.Q.diagonal(), 0) * self.scale[self.x] ** 2
        )

    @cached_property
    def curvature(self) -> np.ndarray:
        """The Hessian lumped onto its diagonal, as a mass matrix is."""
        scale = self.scale[self.x]
        return np.maximum(self.hessian_times(1 / scale) * scale, self.hessian_diagonal)

    @cached_property
    def assembled_G(self) -> Block:
        return self._assemble(self.G, self.rows)

    @cached_property
    def assembled_Q(self) -> Block | None:
        return None if self.Q is None else self._assemble(self.Q, self.x)

    def _assemble(self, block: Block, rows: slice) -> Block:
        self._assembled.append(Block(block.scaled(self.scale[rows], self.scale[self.x])))
        return self._assembled[-1]

    @cached_property
    def sizes(self) -> tuple[int, int]:
        """The global numbers of unknowns and rows."""
        rows, unknowns = self.G.mat.getSize()
        return unknowns, rows

    def origin(self) -> Point:
        """The point of a cold start."""
        zero, one = (np.broadcast_to(value, self.n + self.m) for value in (0.0, 1.0))
        return self.piecewise.project(zero, zero, one)

    @cached_property
    def first_nonsmooth(self) -> int:
        """This rank's first unknown with a bound or a kink. Those before it are always free."""
        box = self.piecewise[self.x]
        nonsmooth = np.isfinite(box.lower) | np.isfinite(box.upper) | (box.left < box.right)
        return int(nonsmooth.argmax()) if nonsmooth.any() else self.n

    @cached_property
    def sloped_rows(self) -> slice:
        """The rows, or none of them if none adds to the objective on this rank."""
        rows = self.piecewise[self.rows]
        return slice(None if rows.left.any() or rows.right.any() else 0)

    def user_x(self, point: Point) -> np.ndarray:
        """The unknowns in the user's units, exactly on their break points where they are active."""
        unscaled = point.value[self.x] * self.scale[self.x]
        unscaled *= math.sqrt(self.objective_unit)
        if self.x_origin is not None:
            unscaled += self.x_origin
        for part, f in self.nonsmooth_chunks():
            x, user = point.value[part], self.form.variables[part]
            own = np.where((x == f.kink) & (f.left < f.right), user.kink, unscaled[part])
            own = np.where(x == f.upper, user.upper, np.clip(own, user.lower, user.upper))
            unscaled[part] = np.where(x == f.lower, user.lower, own)
        return unscaled

    def nonsmooth_chunks(self) -> Iterator[tuple[Entries, Piecewise]]:
        """The unknowns that may have a bound or a kink, a few at a time."""
        return ((part, self.piecewise[part]) for part in chunks(self.n, start=self.first_nonsmooth))

    def user_objective(self, scaled_objective: float) -> float:
        return self._constant + self.objective_unit * scaled_objective

    def count(self, mask: np.ndarray) -> int:
        return int(total(self.comm, np.count_nonzero(mask)))

    def destroy(self) -> None:
        for block in (self.Q, self.G, *self._assembled):
            if block is not None:
                block.destroy()
