"""What sets the stages of a problem apart: in time, the clock, the length of the step and the series."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from pde_models.forms.keys import check_value, is_written, key_name
from pde_models.forms.parts import data_in, is_uniform, numbers_of
from pde_models.forms.spaces import is_real
from pde_models.problem import ControlProblem, Kind, Role
from pde_models.stages.initial import InitialState
from pde_models.stages.members import Members
from pde_models.transient import TransientControlProblem

# A step with an operator of its own stores it, its transpose and their multigrid: about so many bytes for
# each state, times the unknowns of a cell.
_OPERATOR_BYTES = 100


class Stages:
    """Those of a steady problem: one, whose vectors and matrices are the problem's own. They count from 0.

    In general the steps of the first scenario come first, then those of the second, and so on.
    """

    is_single, is_periodic = True, False
    #: For each scenario in time, what a lag reaches before its first step.
    initials: Sequence[InitialState] = ()

    def __init__(self, problem: ControlProblem) -> None:
        #: What each stage poses.
        self.problem, self.members = problem, Members(problem)
        #: The number in the user's list of each of its controls that has no lag.
        self.order = list(range(len(problem.controls)))
        #: Of the steps. The last of `times` belongs to the last step.
        self.lengths, self.times = np.ones(1), np.zeros(1)
        #: How many scenarios there are; the numbers of this member's, and which of those are no repeats.
        self.count, self.numbers, self.is_own = 1, np.zeros(1, int), np.ones(1, bool)
        #: The factors of a scenario's equation and constraints, of its kinked terms, and of the rest of J.
        self.share, self.chances, self.priorities = 1.0, np.ones(1), np.ones(1)

    def __len__(self) -> int:
        return self.numbers.size * self.steps

    @property
    def steps(self) -> int:
        return self.lengths.size

    @property
    def ends(self) -> np.ndarray:
        """The time of each stage."""
        return np.tile(self.times[-self.steps :], self.numbers.size)

    def weight(self, stage: int, of_scenarios: np.ndarray | None = None) -> float:
        """The length of its step times a factor of its scenario, by default that of the equation."""
        scenario, step = divmod(stage, self.steps)
        return float(self.lengths[step] * (self.share if of_scenarios is None else of_scenarios[scenario]))

    def weights_for(self, when: str) -> np.ndarray:
        """The factor of a constraint at each step."""
        return np.eye(1, self.steps, self.steps - 1)[0] if when == "last" else self.lengths.copy()

    def of_member(self, of_all: np.ndarray) -> np.ndarray:
        """From a value for each scenario, those of this member's."""
        return of_all[self.numbers] * self.is_own

    def of_all(self, of_member: np.ndarray) -> np.ndarray:
        return self.members.total(
            np.bincount(self.numbers, np.where(self.is_own, of_member, 0.0), self.count)
        )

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

    def operator_bytes(self, stage: Stage) -> float:
        """What the state operators of one scenario take."""
        V = stage.forms.state.function_space()
        in_a_cell = sum(1 if is_real(part) else part.finat_element.space_dimension() for part in V)
        return _OPERATOR_BYTES * V.dim() * in_a_cell

    def read_data(self, stage: Stage) -> None:
        """Take the scenarios and the initial states as they stand."""

    def moves(self, value: Any) -> bool:
        """Whether it holds data that differ between steps."""
        return False

    def varies(self, value: Any) -> bool:
        """Whether it holds data that differ between scenarios."""
        return False

    def is_common(self, value: Any, stage: Stage) -> bool:
        """Whether it is the same in all scenarios, at any x."""
        return True

    def is_terminal(self, value: Any) -> bool:
        """Whether it counts at the last stage alone."""
        return False

    def final_series(self) -> list[tuple[Any, Any]]:
        """The keys that hold their series' values once a stage is set, with those series."""
        return []


class Schedule(Stages):
    """The steps in time."""

    is_single = False

    def __init__(self, problem: TransientControlProblem) -> None:
        super().__init__(problem)
        self._problem, self.problem, self.initials = problem, problem.step, [InitialState(problem)]
        self.order = [number for number, _ in problem.step.origins]
        self.lengths, self.times, self.is_periodic = problem.lengths, problem.times, problem.is_periodic
        self._interpolations = interpolations(problem.series, "series")

    def move_to(self, stage: int) -> None:
        problem = self._problem
        self._set_clocks(problem.times[stage + 1], problem.lengths[stage])
        problem.at_end.assign(1 / problem.lengths[stage] if stage == problem.steps - 1 else 0.0)
        for key, values in problem.series.items():
            if key in self._interpolations:
                self._interpolations[key]()
                continue
            if not is_written(values):
                problem.check_length(key, values)  # the user may have changed a list
                values = values[stage]
                check_value("series", problem.series, key, values, problem.variables.values())
            set_value(key, values)

    def restored(self) -> AbstractContextManager[None]:
        return kept(self._problem.moving_data)

    def naming(self, stage: int) -> AbstractContextManager[None]:
        when = f"at step {stage + 1} of {self.steps} (time {self.times[stage + 1]:g})"
        return blamed(self._problem, when, "series", self._problem.series)

    def check(self, stage: Stage) -> None:
        earlier = (slot for slot in stage.fields.slots if slot.role.lag and slot.role.kind == Kind.STATE)
        if all(stage.in_equation.isdisjoint(slot.unknowns) for slot in earlier):
            raise ValueError("F does not use previous: its derivative is zero")
        if not self.members.are_several:  # else the scenarios do, for all members at once
            self._problem.require_memory(self.operator_bytes(stage))

    def operator_bytes(self, stage: Stage) -> float:
        problem, forms = self._problem, stage.forms
        moving = [*forms.variables, *(key for key in problem.moving_data if key is not problem.time_step)]
        blocks = [row[part] for row in forms.jacobian for part in forms.groups[0]]
        varies = any(leaf is other for leaf in data_in(blocks) for other in moving)
        return super().operator_bytes(stage) * (self.steps if varies else np.unique(self.lengths).size)

    def read_data(self, stage: Stage) -> None:
        self._set_clocks(self.times[0], self.lengths[0])
        masks = {slot.role: slot.kept for slot in stage.fields.slots}
        (initial,) = self.initials
        initial.read(*(masks.get(Role(kind), np.empty(0, bool)) for kind in (Kind.SHARED, Kind.CONTROL)))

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


@contextmanager
def kept(keys: Iterable[Any]) -> Iterator[None]:
    saved = [(part, part.data_ro.copy()) for key in keys for part in key.dat]
    try:
        yield
    finally:
        for part, values in saved:
            part.data_wo[...] = values


@contextmanager
def blamed(problem: ControlProblem, place: str, title: str, keys: Iterable[Any]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        culprits = getattr(error, "culprits", [])
        names = [key_name(title, key) for key in keys if problem.holds(culprits, [key])]
        named = ValueError(f"{place}: {error}" + f", as set by {' and '.join(names)}" * bool(names))
        vars(named).update(culprits=culprits)
        raise named from error


def set_value(key: fd.Function | fd.Cofunction | fd.Constant, value: Any, title: str = "series") -> None:
    name = key_name(title, key)
    if isinstance(key, fd.Cofunction):
        if not isinstance(value, ufl.BaseForm) and not (isinstance(value, Real) and value == 0):
            raise ValueError(f"{name} must hold forms or Cofunctions, not {type(value).__name__}")
        key.assign(assembler_of(value)()) if isinstance(value, ufl.BaseForm) else key.zero()
    elif is_uniform(key):
        key.dat.data_wo[...] = _numbers(key, value, name).reshape(key.dat.data_ro.shape)
    elif not isinstance(value, ufl.classes.Expr):
        _interpolation(fd.Constant(_numbers(key, value, name)), key, name)()
    elif isinstance(value, fd.Function) and value.function_space() == key.function_space():
        key.assign(value)
    else:
        _interpolation(value, key, name)()


def interpolations(values: Mapping[Any, Any], title: str) -> dict[Any, Callable[[], Any]]:
    """What sets each Function that one expression gives at all stages."""
    return {
        key: _interpolation(value, key, key_name(title, key))
        for key, value in values.items()
        if isinstance(value, ufl.classes.Expr) and not is_uniform(key)
    }


def _interpolation(value: ufl.classes.Expr, key: fd.Function, name: str) -> Callable[[], Any]:
    values = interpolation(name, value, space_of(key))
    return lambda: nodal.fill(key, values())


def space_of(key: fd.Function) -> fd.functionspaceimpl.WithGeometry:
    """Firedrake cannot interpolate into one component of a vector."""
    V = key.function_space()
    return V if V.component is None else fd.FunctionSpace(V.mesh(), V.ufl_element())


def _numbers(key: Any, value: Any, name: str) -> np.ndarray:
    """A value that does not vary in space, in the shape of its key."""
    if isinstance(value, ufl.classes.Expr):
        if not is_uniform(value):
            raise ValueError(f"{name} must not vary in space")
        return numbers_of(value)
    with suppress(TypeError, ValueError):
        if value is not None:  # NumPy takes it for NaN
            return np.broadcast_to(np.array(value, dtype=float), key.ufl_shape)
    wanted = f"Functions, expressions or numbers of the shape {key.ufl_shape}"
    raise ValueError(f"{name} must hold {wanted}, not {type(value).__name__}")
