"""The problem in the solver's units. Its local arrays hold the unknowns first and then the rows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.matrix import Block, borrowed
from pmm_petsc.backend.reductions import total
from pmm_petsc.backend.tiles import spans
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point
from pmm_petsc.problem.standard_form import StandardForm


class Units(NamedTuple):
    """What a scaled 1 is to the user: in each unknown, in each row's value, and in the objective."""

    x: np.ndarray
    rows: np.ndarray
    objective: float
    origin: np.ndarray | None = None  # the user's x at a scaled zero, if that is not zero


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
        gradient, origin = form.c, None
        if units.origin is not None:
            origin = np.concatenate([units.origin, self.G.times(units.origin)])
            gradient = form.c if self.Q is None else form.c + self.Q.times(units.origin)
            self._constant += total(self.comm, units.origin @ (form.c + gradient) / 2)
        self.c = gradient * units.x / units.objective

        value_unit = self.value_unit()
        # A kink without slopes may stay at zero, where it takes no memory.
        sloped = np.concatenate(
            [form.variables.left != form.variables.right, form.rows.left != form.rows.right]
        )
        kinks_move = origin is not None and origin.any(where=sloped)

        def joined(name: str, is_slope: bool = False) -> np.ndarray:
            parts = (getattr(form.variables, name), self.x), (getattr(form.rows, name), self.rows)
            moves = origin is not None and not is_slope and (name != "kink" or kinks_move)
            values = np.zeros(value_unit.size)  # pages that are never written take no memory
            for given, place in parts:
                if origin is not None and moves:
                    np.subtract(given, origin[place], out=values[place])
                    values[place] /= value_unit[place]
                elif (nonzero := given != 0).any():
                    unit = units.objective / value_unit[place] if is_slope else value_unit[place]
                    np.divide(given, unit, out=values[place], where=nonzero)
            return values if values.any() else np.broadcast_to(0.0, values.shape)

        left, right = joined("left", is_slope=True), joined("right", is_slope=True)
        self.piecewise = Piecewise(joined("lower"), joined("upper"), joined("kink"), left, right)
        self._scratch = np.empty(0)
        self._assembled: list[Block] = []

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
        x, f, user = point.value[self.x], self.piecewise[self.x], self.form.variables
        unscaled = x * self.value_unit()[self.x]
        if self.x_origin is not None:
            unscaled += self.x_origin
            np.copyto(unscaled, user.kink, where=(x == f.kink) & (f.left < f.right))
        np.clip(unscaled, user.lower, user.upper, out=unscaled)
        np.copyto(unscaled, user.upper, where=x == f.upper)
        np.copyto(unscaled, user.lower, where=x == f.lower)
        return unscaled

    def user_objective(self, scaled_objective: float) -> float:
        return self._constant + self.objective_unit * scaled_objective

    def count(self, mask: np.ndarray) -> int:
        return int(total(self.comm, np.count_nonzero(mask)))

    def destroy(self) -> None:
        for block in (self.Q, self.G, *self._assembled):
            if block is not None:
                block.destroy()
