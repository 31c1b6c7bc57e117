"""A part of the last check: the bounds and series of the model must be those that the user gave.

The assembly interpolates a bound in each cell and takes the tightest. Here forms count the cells that
disagree with the result.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl.domain import extract_domains

from pde_models.assembly import nodal
from pde_models.assembly.bounds import SIGNS, cells_that_count, on_parts, readings
from pde_models.assembly.infinities import suspects, without_infinities
from pde_models.assembly.interpolation import has_dual_basis, interpolation
from pde_models.assembly.sources import assembler_of
from pde_models.forms.keys import key_name
from pde_models.forms.parts import entrywise, is_uniform, numbers_of, operators_in, unrestricted
from pde_models.forms.sampling import Sampling, at_nodes, differs_by_cell
from pde_models.forms.spaces import argument_space, is_mixed, is_real, parts_of
from pde_models.internals import repeated_interpolation
from pde_models.methods.model import Model
from pde_models.problem import Kind
from pde_models.stages.limits import RepeatedLimit
from pde_models.stages.schedule import space_of
from pmm_petsc.backend.reductions import anywhere

_TRACE = 1e-9  # of a node's weight: less is the round-off of a basis function at another node
#: Gives a step's part of an array, or None if it has none.
Reader = Callable[[int], Any]


def misread_data(model: Model, x: np.ndarray, accuracy: float) -> str:
    """What differs, or "" if nothing does."""
    checks: list[_Bound | _Series] = [_Series(*pair, model.comm) for pair in model.stages.final_series()]
    checks += [*_bounds_on_unknowns(model, x), *_bounds_on_rows(model, x), *_limits(model, x)]
    stages = len(model.stages)
    for stage in range(stages if checks else 0):
        model.stages.move_to(stage)
        for check in checks:
            own = stage % model.stages.steps if isinstance(check, _Series) else stage
            if check.fails(own, stage == stages - 1, accuracy):
                return f"the assembled model differs from {check.name} as given"
    return ""


class _Bound:
    """One side of the bounds on one space. With its sign it is an upper bound."""

    def __init__(
        self,
        model: Model,
        name: str,
        given: Any,
        sign: float,
        where: tuple[WithGeometry | None, Any, np.ndarray | slice],
        arrays: tuple[Reader, Reader],
        is_steady: bool = False,
    ) -> None:
        """`where` is the space, the measure and the unknowns. `arrays` read the model's bound, and x."""
        self.name, self._given, self._sign, self._comm = name, given, sign, model.comm
        (self._space, self._measure, self._kept), self._arrays = where, arrays
        self._is_steady, self._moves = is_steady, model.stages.moves(given) or model.stages.varies(given)
        # Over the steps since the last comparison: the loosest and the tightest that the model has held.
        self._range: tuple[np.ndarray, np.ndarray] | None = None
        self._is_met: Any = False

    def fails(self, step: int, is_last: bool, accuracy: float) -> bool:
        if (held := self._arrays[0](step)) is not None and not self._is_plainly(held):
            held = self._sign * held
            # Where the model has no bound, as on Dirichlet nodes, the answer itself must meet the user's.
            loosest = np.where(held == np.inf, self._sign * self._arrays[1](step), held)
            before = self._range or (loosest, held)
            self._range = np.maximum(before[0], loosest), np.minimum(before[1], held)
        if self._range is None or not (self._moves or is_last):
            return False
        (loosest, tightest), self._range = self._range, None
        count = self._space.value_size if self._space is not None else 1
        size = nodal.at_each_node(nodal.size_of_bound(loosest, count, self._comm), loosest.size)
        is_passed = self._is_below(loosest - accuracy * (abs(loosest) + size))
        finite = np.where(tightest == np.inf, 0.0, tightest)
        is_met = (tightest == np.inf) | self._is_below(finite + accuracy * (abs(finite) + size), or_at=True)
        # The bound of a steady control is that of one of the steps.
        self._is_met = is_met | (self._is_met & self._is_steady)
        is_due = is_last or not self._is_steady
        return anywhere(self._comm, is_passed.any() or (is_due and not self._is_met.all()))

    def _is_plainly(self, held: np.ndarray) -> bool:
        """Whether one number is all that the model holds, which is quickly seen."""
        if self._is_steady or not is_uniform(self._given) or numbers_of(self._given).ndim:
            return False
        return not anywhere(self._comm, np.any(held != numbers_of(self._given)))

    def _is_below(self, level: np.ndarray, or_at: bool = False) -> np.ndarray:
        """At each unknown, whether the bound as given is below the level in any cell."""
        given, V, sign = self._given, self._space, self._sign
        if V is None or is_uniform(given):
            numbers = np.broadcast_to(numbers_of(given), () if V is None else V.value_shape).ravel()
            return (np.less_equal if or_at else np.less)(
                sign * nodal.at_each_node(numbers, level.size), level
            )
        if isinstance(given, fd.Function) and unrestricted(given.function_space()) == V:
            return (np.less_equal if or_at else np.less)(sign * nodal.values(given)[self._kept], level)
        W, whole = argument_space(V), np.zeros(nodal.local_size(V))
        limit, counts, whole[self._kept] = fd.Function(V), fd.Function(W.broken_space()), level
        nodal.fill(limit, whole)
        nodal.fill(counts, cells_that_count(W, self._measure))
        points, compare, side = (
            Sampling(W, at_nodes(W, "everywhere")),
            ufl.le if or_at else ufl.lt,
            fd.Constant(sign),
        )

        def cells(e: Any) -> np.ndarray:
            return nodal.folded(nodal.values(fd.assemble(points.form(e))), V)[self._kept]

        found = sum(
            cells(entrywise(lambda a, b, c: ufl.conditional(compare(side * a, b), c, 0.0), e, limit, counts))
            for e in readings(self.name, given, W, self._measure)
        )
        return found > _TRACE * cells(counts)


def _bounds_on_unknowns(model: Model, x: np.ndarray) -> Iterator[_Bound]:
    problem, step, system = model.stage.problem, model.stage.fields, model.discretisation.expansion

    def read(array: np.ndarray, part: slice, chosen: Any, number: int) -> np.ndarray:
        return model.fields.of_stage(array, number)[part][chosen]

    V, every = unrestricted(problem.y.function_space()), slice(None)
    for side, (held, sign) in enumerate(zip((system.lower, system.upper), SIGNS, strict=True)):
        given = on_parts(problem.state_bounds[side], V)
        for bound, W, part in zip(given, parts_of(V), step.components[0].parts, strict=True):
            if bound is not None and (nodal.is_nodal(W) or is_real(W)):
                arrays = partial(read, held, part, every), partial(read, x, part, every)
                yield _Bound(model, "state_bounds", bound, sign, (W, ufl.dx, every), arrays)
        for number, (u, _, pair, measure, _) in enumerate(problem.controls):
            U, own = u.function_space(), step.components[1].parts[number]
            if pair[side] is None or not (nodal.is_nodal(U) or is_real(U)):
                continue
            part = slice(step.states.stop + own.start, step.states.stop + own.stop)
            kept, chosen = step.kept[number], every
            if U.boundary_set:  # the restricted nodes keep their values, whatever the bounds
                free = ~nodal.restricted_nodes(U)
                kept, chosen = kept & free, free[kept]  # type: ignore[assignment]
            arrays = partial(read, held, part, chosen), partial(read, x, part, chosen)
            is_steady = problem.roles[number].kind == Kind.SHARED or model.stages.varies(pair[side])
            where = unrestricted(U), measure, kept
            yield _Bound(model, problem.name_of_bounds(number), pair[side], sign, where, arrays, is_steady)


def _bounds_on_rows(model: Model, x: np.ndarray) -> Iterator[_Bound]:
    for number, part, (rows, *sides) in zip(
        model.stage.rows.numbers, model.rows.constraints, model.system.constraints, strict=True
    ):
        given, values = model.problem.constraints[number], partial(part.unweighted, rows(x))
        where = part.group.space, given.measure or ufl.dx, part.group.kept
        for bound, held, sign in zip((given.lower, given.upper), sides, SIGNS, strict=True):
            if bound is not None:
                arrays = partial(part.unweighted, held), values
                yield _Bound(model, f"the bounds of {part.group.name}", bound, sign, where, arrays)


def _limits(model: Model, x: np.ndarray) -> Iterator[_Bound]:
    def read(repeated: RepeatedLimit, array: np.ndarray, stage: int) -> np.ndarray | None:
        return array[repeated.rows[stage]] if stage in repeated.rows else None

    for repeated in model.rows.limits:
        limit, values = repeated.limit, partial(read, repeated, x[repeated.entries])
        for bound, held, sign in zip(limit.watched, repeated.bounds, SIGNS, strict=True):
            if bound is not None:
                where, arrays = (
                    (limit.space, limit.measure, limit.kept),
                    (partial(read, repeated, held), values),
                )
                yield _Bound(model, f"the bounds of {limit.name}", bound, sign, where, arrays)


class _Series:
    def __init__(self, key: Any, values: Any, comm: MPI.Intracomm) -> None:
        self.name, self._key, self._values, self._comm = key_name("series", key), key, values, comm
        is_one = isinstance(values, ufl.classes.Expr | ufl.BaseForm)
        self._evaluate = self._evaluation(values) if is_one else None

    def fails(self, step: int, is_last: bool, accuracy: float) -> bool:
        wanted = (self._evaluate or self._evaluation(self._values[step]))()
        held = self._key.values() if isinstance(self._key, fd.Constant) else nodal.values(self._key)
        slack = accuracy * nodal.largest(wanted, self._comm)
        return anywhere(self._comm, not np.allclose(held, wanted, rtol=0, atol=slack, equal_nan=True))

    def _evaluation(self, value: Any) -> Callable[[], np.ndarray]:
        """By Firedrake's own `interpolate`, where that has one meaning."""
        key = self._key
        if isinstance(key, fd.Cofunction):
            is_form = isinstance(value, ufl.BaseForm)
            return lambda: nodal.values(assembler_of(value)()) if is_form else np.zeros(1)
        if not isinstance(value, ufl.classes.Expr):
            value = fd.Constant(np.broadcast_to(np.array(value, dtype=float), key.ufl_shape))
        if isinstance(key, fd.Constant):
            return lambda: numbers_of(value).ravel()
        if isinstance(value, fd.Function) and value.function_space() == key.function_space():
            return partial(nodal.values, value)
        V, meshes = unrestricted(space_of(key)), extract_domains(value)
        is_plain = len(meshes) == 1 and not (is_uniform(value) or operators_in(value))
        if not is_plain or is_mixed(V) or is_real(V) or not has_dual_basis(V) or differs_by_cell(value):
            return interpolation(self.name, value, V)
        leaves, scratch = suspects(value), fd.Function(V)
        compiled = cache(partial(repeated_interpolation, value, scratch))

        def interpolated() -> np.ndarray:
            if without_infinities(value, leaves) is not value:
                return interpolation(self.name, value, V)()
            compiled()()
            return nodal.values(scratch)

        return interpolated
