"""The problem as the user states it."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from itertools import chain
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.backend.agglomeration import on_fewer_ranks
from pmm_petsc.backend.parallel import INFINITE_BOUND, Layout, require, shared_errors
from pmm_petsc.backend.requirements import check_index_range, check_scalar_type
from pmm_petsc.backend.tiles import frobenius_norm
from pmm_petsc.problem import checks, inputs
from pmm_petsc.problem.convexity import checked_hessian
from pmm_petsc.problem.inputs import Argument
from pmm_petsc.problem.standard_form import (
    RowBlock,
    StandardForm,
    absolute_block,
    build_standard_form,
    maximum_block,
)
from pmm_petsc.problem.structure import StateSolverFactory
from pmm_petsc.problem.terms import Absolute, Matrix, Maximum, Vector

# What the axes of each argument run over: the unknowns "x", or the rows of "A" or "C".
AXES = {
    "c": ("x",),
    "Q": ("x", "x"),
    "A": ("A", "x"),
    "C": ("C", "x"),
    "d": ("C",),
    "constant": (),
    **dict.fromkeys(("b", "b_lower", "b_upper"), ("A",)),
    **dict.fromkeys(("l1", "groups", "group_l1", "lower", "upper", "weights", "states", "controls"), ("x",)),
}


class Problem:
    """A convex problem with a quadratic and piecewise-linear objective.

        minimise    constant + c'x + x'Qx/2 + sum max(Cx + d, 0) + terms + sum l1 |x| + group norms
        subject to  Ax = b (or b_lower <= Ax <= b_upper),  lower <= x <= upper

    PETSc arguments keep their layout and communicator, and are never changed; AIJ matrices are referenced,
    not copied, and with `states` so are those of a nest or a `block_matrix`. Arrays and SciPy matrices must
    be the same on every rank, and are distributed like the PETSc arguments, or else evenly over `comm`. A
    scalar stands for a constant vector, and a bound of 1e19 or more in size for infinity, unless there are
    `states`. All methods are collective, and bad input raises ValueError on every rank.

    Parameters
    ----------
    Q
        Symmetric positive semidefinite, with both triangles.
    terms
        Any number of `Absolute` and `Maximum` terms.
    groups, group_l1
        The number of each unknown's group, below the count of unknowns or -1 for none, and its weight.
        Each group adds the Euclidean norm of group_l1 * x over its unknowns. States cannot be in a group.
    weights
        Positive, such as a lumped mass: the norm of x is sqrt(sum weights x^2).
    states
        An IS of increasing, locally owned indices, or a boolean mask. It says that on each rank the first
        rows of A, one for each state and in their order, are a square PDE operator on the states. The block
        size of the IS is the number of components. A mixed state has a list, with an IS for each of its
        parts. Needs `weights`. Further rows of A, C and terms may stand beside the equation.
    controls
        The other unknowns, as an IS or a list of them. Each component of each then gets a unit of its own.
    prolongations
        AIJ matrices that interpolate the states from each mesh of a hierarchy to the next, coarsest first,
        or such a list for each part of a mixed state. They give geometric multigrid and a coarse start.
    state_solver
        A function of the state operator and a flag, which returns a new KSP for that matrix or, if the flag
        is set, for its transpose. The solver frees it.
    steps
        The number of time steps. Every matrix is then a `block_matrix` with the same columns of blocks, of
        which the first `steps` are the states. The equation has a row of blocks for each step, and nothing
        above its diagonal but the corner that closes a cycle.
        `prolongations` and `state_solver` are for one step.
    """

    @PETSc.Log.EventDecorator("PMMProblem")
    def __init__(
        self,
        c: Vector,
        *,
        Q: Matrix | None = None,
        A: Matrix | None = None,
        b: Vector | None = None,
        b_lower: Vector | None = None,
        b_upper: Vector | None = None,
        C: Matrix | None = None,
        d: Vector | None = None,
        terms: Iterable[Absolute | Maximum] = (),
        l1: Vector | None = None,
        groups: Vector | None = None,
        group_l1: Vector | None = None,
        lower: Vector | None = None,
        upper: Vector | None = None,
        constant: float = 0.0,
        weights: Vector | None = None,
        states: PETSc.IS | Sequence[PETSc.IS] | np.ndarray | None = None,
        controls: PETSc.IS | Sequence[PETSc.IS] | None = None,
        prolongations: Sequence[PETSc.Mat] | Sequence[Sequence[PETSc.Mat]] = (),
        state_solver: StateSolverFactory | None = None,
        steps: int | None = None,
        comm: MPI.Intracomm | PETSc.Comm | None = None,
    ) -> None:
        check_scalar_type()
        given = dict(c=c, Q=Q, A=A, b=b, b_lower=b_lower, b_upper=b_upper, C=C, d=d, terms=terms, l1=l1)
        given |= dict(lower=lower, upper=upper, constant=constant, weights=weights, states=states)
        given |= dict(controls=controls, prolongations=prolongations, state_solver=state_solver, steps=steps)
        arguments = _arguments(given | dict(groups=groups, group_l1=group_l1))
        self.comm = inputs.find_communicator(arguments, comm)
        self._layouts: dict[str, Layout] = {}
        self._data: dict[str, Any] = {}  # This rank's part of each argument, checked.
        self._form: StandardForm | None = None
        self._load(arguments)

    @property
    def standard_form(self) -> StandardForm:
        """The data as the solver reads them; a new object after each update."""
        if self._form is None:
            raise ValueError("the problem has been destroyed")
        return self._form

    @PETSc.Log.EventDecorator("PMMProblem")
    def update(self, **data: Any) -> None:
        """Replace arguments of the constructor by others of the same sizes and layouts.

        Pass a Vec or Mat again to say that its values changed. `b` replaces both `b_lower` and `b_upper`.
        An update that fails leaves the problem as it was.
        """
        if self._form is None:  # its communicator may be gone too
            raise ValueError("the problem has been destroyed")
        known = [name for name in (*AXES, *inputs.SEQUENCES) if name != "steps"]
        unknown = ", ".join(name for name in data if name not in known)
        require(self.comm, not unknown, f"cannot update {unknown}: choose from {', '.join(known)}")
        if "states" in data and data["states"] is None:
            data = {
                name: self._data[name] for name in ("Q", "A", "C")
            } | data  # to merge them, if they are in blocks
        self._load(_arguments(data))

    def destroy(self) -> None:
        """Free the PETSc objects that the problem made, and let go of the user's."""
        for matrix in self._matrices():
            matrix.destroy()
        self._data, self._form = {}, None

    def _matrices(self) -> list[PETSc.Mat]:
        if self._form is None:
            return []
        matrices = [self._form.G, *(self._data[name] for name in ("Q", "A", "C"))]
        matrices += [term.matrix for term in self._data["terms"]]
        matrices.append(self._form.groups and self._form.groups.membership)
        matrices += chain(*self._data["prolongations"])
        return [matrix for matrix in matrices if matrix is not None]

    def _load(self, arguments: list[Argument]) -> None:
        """Check and take in the arguments: all of them, or none."""
        arguments = inputs.convert(arguments, self.comm)
        layouts = inputs.find_layouts(arguments, self._layouts, self.comm)
        with shared_errors(self.comm):
            checks.check_presence({name: value for name, value, _ in arguments}, self._data, layouts)
        layouts = {"A": Layout(0, 0, 0), "C": Layout(0, 0, 0)} | layouts
        if self._form is None:
            check_index_range("the Newton system", sum(layout.size for layout in layouts.values()))
            layouts["A"] = inputs.align_rows_with_states(arguments, layouts, self.comm)

        matrices = self._matrices()
        try:
            new = self._distribute(arguments, layouts, matrices)
            if "terms" in new:
                new["terms"] = [_term_block(*term, new, self.comm) for term in enumerate(new["terms"])]
                matrices += [block.matrix for block in new["terms"]]
            data = self._data | new
            with shared_errors(self.comm):
                checks.check_consistency(data, layouts)
            if new.get("Q") is not None:
                data["Q"], data["convexity"] = checked_hessian(
                    new["Q"], self.comm, thorough=data["states"] is None, has_steps=data["steps"] is not None
                )
                matrices.append(data["Q"])
            self._form = build_standard_form(data, new.keys(), self._form, layouts, self.comm)
            self._data, self._layouts = data, layouts
        finally:
            in_use = {id(matrix) for matrix in self._matrices()}
            for matrix in matrices:
                if id(matrix) not in in_use:
                    matrix.destroy()

    def _distribute(
        self, arguments: list[Argument], layouts: dict[str, Layout], made: list[PETSc.Mat]
    ) -> dict[str, Any]:
        """Return this rank's part of each argument, and add new matrices to `made`."""
        new: dict[str, Any] = dict.fromkeys(argument.name for argument in arguments)
        given = [argument for argument in arguments if argument.value is not None]
        whole = self._data | {name: value for name, value, _ in arguments}
        has_states, has_steps = whole["states"] is not None, whole["steps"] is not None
        with shared_errors(self.comm):
            for name, value, axes in given:
                if name in inputs.SEQUENCES:
                    new[name] = value
                elif name in inputs.INDEX_SETS:
                    new[name] = inputs.index_parts(name, value, layouts["x"])
                elif len(axes) < 2:
                    layout = layouts[axes[0] if axes else "x"]
                    values = inputs.local_values(value, layout)
                    new[name] = checks.checked_vector(
                        name, values, layout, np.inf if has_states else INFINITE_BOUND
                    )
        if "b" in new:
            new |= {side: new["b"] for side in ("b_lower", "b_upper") if new.get(side) is None}
        for name, value, axes in given:
            if len(axes) == 2:
                if has_steps:
                    new[name] = inputs.stored_block_matrix(name, value)
                else:
                    shape = layouts[axes[0]], layouts["x"]
                    new[name] = inputs.stored_matrix(
                        value, *shape, self.comm, keep_blocks=has_states, is_square=name == "Q"
                    )
                made.append(new[name])
                self._require_finite(name, new[name])
        if "prolongations" in new:
            new["prolongations"] = tuple(
                on_fewer_ranks([self._prolongation(*entry, made) for entry in enumerate(levels)], made)
                for levels in new["prolongations"]
            )
        return new

    def _prolongation(self, level: int, given: PETSc.Mat, made: list[PETSc.Mat]) -> PETSc.Mat:
        rows, columns = given.getSize()
        layouts = Layout(rows, *given.getOwnershipRange()), Layout(columns, *given.getOwnershipRangeColumn())
        made.append(matrix := inputs.stored_matrix(given, *layouts, self.comm))
        self._require_finite(f"prolongations[{level}]", matrix)
        message = f"prolongations[{level}] has a column of zeros: leave that coarse unknown out"
        require(self.comm, checks.uses_every_column(matrix), message)
        return matrix

    def _require_finite(self, name: str, matrix: PETSc.Mat) -> None:
        finite = np.isfinite(frobenius_norm(matrix))
        require(self.comm, finite, f"{name} must be finite, but has a NaN, infinite or huge entry")


def _arguments(given: dict[str, Any]) -> list[Argument]:
    """List the given values, with those inside the terms, in an order that is the same on every rank."""
    arguments = [Argument(name, given[name], axes) for name, axes in AXES.items() if name in given]
    if "prolongations" in given:
        levels = _as_tuple(given["prolongations"])
        by_part = levels if all(isinstance(item, list | tuple) for item in levels) else (levels,)
        arguments.append(Argument("prolongations", tuple(map(tuple, by_part)), ()))
    arguments += [Argument(name, given[name], ()) for name in ("state_solver", "steps") if name in given]
    if "terms" in given:
        terms = _as_tuple(given["terms"])
        arguments.append(Argument("terms", tuple(map(type, terms)), ()))
        for index, term in enumerate(terms):
            rows = f"terms[{index}]"
            for name, value in vars(term).items() if isinstance(term, Absolute | Maximum) else ():
                arguments.append(Argument(f"{rows}.{name}", value, (rows, "x") if "C" in name else (rows,)))
    return arguments


def _as_tuple(items: Any) -> tuple[Any, ...]:
    return () if items is None else tuple(items) if isinstance(items, Iterable) else (items,)


def _term_block(index: int, kind: type, new: dict[str, Any], comm: MPI.Intracomm) -> RowBlock:
    """Make the block of a term from its distributed parts, which it takes out of `new`."""
    parts = {field.name: new.pop(f"terms[{index}].{field.name}") for field in fields(kind)}
    parts = {name: 0.0 if part is None else part for name, part in parts.items()}
    return absolute_block(**parts) if issubclass(kind, Absolute) else maximum_block(**parts, comm=comm)
