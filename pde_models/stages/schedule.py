"""What sets the stages of a problem apart: in time, the clock, the length of the step and the series."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_models.assembly import nodal
from pde_models.assembly.interpolation import interpolation
from pde_models.assembly.sources import assembler_of
from pde_models.assembly.stage import Stage
from pde_models.forms.parts import data_in, is_uniform, numbers_of
from pde_models.forms.spaces import is_real
from pde_models.problem import ControlProblem, Kind, Role
from pde_models.stages.initial import InitialState
from pde_models.transient import TransientControlProblem, series_name

# A step with an operator of its own stores it, its transpose and their multigrid: about so many bytes for
# each state, times the unknowns of a cell.
_OPERATOR_BYTES = 100


class Stages:
    """Those of a steady problem: one, whose vectors and matrices are the problem's own. They count from 0."""

    is_single, is_periodic = True, False
    #: The state that a lag reaches before the first stage.
    initial: InitialState | None = None

    def __init__(self, problem: ControlProblem) -> None:
        #: What each stage poses.
        self.problem = problem
        #: The number in the user's list of each of its controls that has no lag.
        self.order = list(range(len(problem.controls)))
        #: The factors of each stage's equation and J. The last of `times` belongs to the last stage.
        self.weights, self.times = np.ones(1), np.zeros(1)

    def __len__(self) -> int:
        return self.weights.size

    def weights_for(self, when: str) -> np.ndarray:
        """The factor of a constraint at each stage."""
        return np.eye(1, len(self), len(self) - 1)[0] if when == "last" else self.weights.copy()

    def move_to(self, stage: int) -> None:
        """Give the data their values at a stage."""

    def restored(self) -> AbstractContextManager[None]:
        """On leaving, the user's Constants and Functions get back the values that they have now."""
        return nullcontext()

    def naming(self, stage: int) -> AbstractContextManager[None]:
        """Add to a complaint about the data at which stage it arose, and what set the data at fault."""
        return nullcontext()

    def check(self, stage: Stage) -> None:
        """Raise ValueError if the derivatives show that the stages cannot be solved."""

    def read_initial_state(self, stage: Stage) -> None:
        """From the data as they stand."""

    def moves(self, value: Any) -> bool:
        """Whether it holds data that differ between stages."""
        return False

    def is_terminal(self, value: Any) -> bool:
        """Whether it counts at the last stage alone."""
        return False

    def final_series(self) -> list[tuple[Any, Any]]:
        """The keys that hold their series' values once a stage is set, with those series."""
        return []


class Schedule(Stages):
    """The steps in time."""

    is_single = False
    initial: InitialState

    def __init__(self, problem: TransientControlProblem) -> None:
        self._problem, self.problem, self.initial = problem, problem.step, InitialState(problem)
        self.order = [number for number, _ in problem.step.origins]
        self.weights, self.times, self.is_periodic = problem.lengths, problem.times, problem.is_periodic
        self._interpolations = {
            key: _interpolation(values, key)
            for key, values in problem.series.items()
            if isinstance(values, ufl.classes.Expr) and not is_uniform(key)
        }

    def move_to(self, stage: int) -> None:
        problem = self._problem
        self._set_clocks(problem.times[stage + 1], problem.lengths[stage])
        problem.at_end.assign(1 / problem.lengths[stage] if stage == problem.steps - 1 else 0.0)
        for key, values in problem.series.items():
            if key in self._interpolations:
                self._interpolations[key]()
                continue
            if not isinstance(values, ufl.classes.Expr | ufl.BaseForm):
                problem.check_length(key, values)  # the user may have changed a list
                values = values[stage]
                if isinstance(values, ufl.classes.Expr | ufl.BaseForm):
                    problem.check_value(key, values)
            set_value(key, values)

    @contextmanager
    def restored(self) -> Iterator[None]:
        saved = [(part, part.data_ro.copy()) for key in self._problem.moving_data for part in key.dat]
        try:
            yield
        finally:
            for part, values in saved:
                part.data_wo[...] = values

    @contextmanager
    def naming(self, stage: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            problem, culprits = self._problem, getattr(error, "culprits", [])
            keys = [key for key in problem.series if problem.holds(culprits, [key])]
            cause = f", as set by {' and '.join(map(series_name, keys))}" if keys else ""
            when = f"at step {stage + 1} of {problem.steps} (time {problem.times[stage + 1]:g})"
            raise ValueError(f"{when}: {error}{cause}") from error

    def check(self, stage: Stage) -> None:
        problem, forms = self._problem, stage.forms
        earlier = (slot for slot in stage.fields.slots if slot.role.lag and slot.role.kind == Kind.STATE)
        if all(stage.in_equation.isdisjoint(slot.unknowns) for slot in earlier):
            raise ValueError("F does not use previous: its derivative is zero")
        moving = [*forms.variables, *(key for key in problem.moving_data if key is not problem.time_step)]
        blocks = [row[part] for row in forms.jacobian for part in forms.groups[0]]
        varies = any(leaf is other for leaf in data_in(blocks) for other in moving)
        operators = problem.steps if varies else np.unique(problem.lengths).size
        V = forms.state.function_space()
        in_a_cell = sum(1 if is_real(part) else part.finat_element.space_dimension() for part in V)
        problem.require_memory(_OPERATOR_BYTES * V.dim() * in_a_cell * operators / problem.steps)

    def read_initial_state(self, stage: Stage) -> None:
        self._set_clocks(self.times[0], self.weights[0])
        kept = {slot.role: slot.kept for slot in stage.fields.slots}
        self.initial.read(*(kept.get(Role(kind), np.empty(0, bool)) for kind in (Kind.SHARED, Kind.CONTROL)))

    def moves(self, value: Any) -> bool:
        return self._problem.holds(value, self._problem.moving_data)

    def is_terminal(self, value: Any) -> bool:
        return any(leaf is self._problem.at_end for leaf in data_in(value))

    def final_series(self) -> list[tuple[Any, Any]]:
        """A later key may set a part of an earlier one anew, or of its data."""
        problem, keys = self._problem, list(self._problem.series)
        return [
            (key, values)
            for n, (key, values) in enumerate(problem.series.items(), start=1)
            if not problem.holds([key, values if isinstance(values, ufl.classes.Expr) else None], keys[n:])
        ]

    def _set_clocks(self, time: float, length: float) -> None:
        for clock, value in (self._problem.time, time), (self._problem.time_step, length):
            if clock is not None:
                clock.assign(float(value))


def stages_of(problem: ControlProblem) -> Stages:
    return Schedule(problem) if isinstance(problem, TransientControlProblem) else Stages(problem)


def set_value(key: fd.Function | fd.Cofunction | fd.Constant, value: Any) -> None:
    if isinstance(key, fd.Cofunction):
        if not isinstance(value, ufl.BaseForm) and not (isinstance(value, Real) and value == 0):
            raise ValueError(f"{series_name(key)} must hold forms or Cofunctions, not {type(value).__name__}")
        key.assign(assembler_of(value)()) if isinstance(value, ufl.BaseForm) else key.zero()
    elif is_uniform(key):
        key.dat.data_wo[...] = _numbers(key, value).reshape(key.dat.data_ro.shape)
    elif not isinstance(value, ufl.classes.Expr):
        _interpolation(fd.Constant(_numbers(key, value)), key)()
    elif isinstance(value, fd.Function) and value.function_space() == key.function_space():
        key.assign(value)
    else:
        _interpolation(value, key)()


def _interpolation(value: ufl.classes.Expr, key: fd.Function) -> Callable[[], Any]:
    values = interpolation(series_name(key), value, space_of(key))
    return lambda: nodal.fill(key, values())


def space_of(key: fd.Function) -> fd.functionspaceimpl.WithGeometry:
    """Firedrake cannot interpolate into one component of a vector."""
    V = key.function_space()
    return V if V.component is None else fd.FunctionSpace(V.mesh(), V.ufl_element())


def _numbers(key: Any, value: Any) -> np.ndarray:
    """A value that does not vary in space, in the shape of its key."""
    if isinstance(value, ufl.classes.Expr):
        if not is_uniform(value):
            raise ValueError(f"{series_name(key)} must not vary in space")
        return numbers_of(value)
    with suppress(TypeError, ValueError):
        if value is not None:  # NumPy takes it for NaN
            return np.broadcast_to(np.array(value, dtype=float), key.ufl_shape)
    wanted = f"Functions, expressions or numbers of the shape {key.ufl_shape}"
    raise ValueError(f"{series_name(key)} must hold {wanted}, not {type(value).__name__}")
