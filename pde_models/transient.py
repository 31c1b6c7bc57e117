"""The statement of a control problem in time, and the problem of one of its steps."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import dropwhile
from numbers import Real
from types import MappingProxyType
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from pde_models.forms.parts import (
    data_in,
    name_of,
    renamed,
    split_sources,
    terminals,
    unrestricted,
    with_sources,
)
from pde_models.forms.quadrature import with_fixed_quadrature
from pde_models.forms.spaces import each, flattened, is_mixed, is_real, parts_of
from pde_models.internals import boundary_value
from pde_models.problem import ControlProblem, Kind, Role
from pmm_petsc.backend.memory import require_memory

_ROUND_OFF = 4  # units in the last place of the times, within which two steps are equally long
# The least that a solve takes for each unknown, and for each step whatever its size, as measured.
_BYTES_AN_UNKNOWN, _BYTES_A_STEP = 380, 10_000


@dataclass(frozen=True, eq=False, kw_only=True)
class StepProblem(ControlProblem):
    """One step. Its controls are those that vary, the steady ones, and the parts of the previous state."""

    #: The number of each control in the user's list, and its kind.
    origins: tuple[tuple[int, Kind], ...]
    before: tuple[fd.Function, ...]
    initial_controls: tuple[fd.Function, ...]

    @property
    def unknowns(self) -> dict[str, fd.Function]:
        own = [number for number, _ in self.origins]
        names = [f"control u[{i}]" for i in own] if len(own) > 1 else ["control u"]
        names += [f"part {i} of the previous state" for i in range(len(self.before))]
        return {"state y": self.y} | dict(zip(names, self.u, strict=True))

    @property
    def roles(self) -> tuple[Role, ...]:
        return *(Role(kind) for _, kind in self.origins), *[Role(Kind.STATE, 1)] * len(self.before)

    @property
    def outside_equation(self) -> tuple[fd.Function, ...]:
        return *self.initial_controls, *self.before


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientControlProblem(ControlProblem):
    """Minimise the sum over the steps of their length times ``J + l1 * |u|_L1``, plus ``terminal``.

    ``F == 0`` is one step of a one-step scheme. It and the other arguments of `ControlProblem` hold at the
    end of each step.

    Parameters
    ----------
    previous
        The Function in ``F`` that stands for the state at the beginning of a step.
    times
        Increasing. Step k goes from ``times[k - 1]`` to ``times[k]``.
    time, time_step
        Constants of the forms, which are set to the end and to the length of each step.
    series
        Maps a Function or Constant of the problem to a value for each step, or to an expression in ``time``.
        They are set in this order.
    initial
        The first state, by default ``previous`` as it stands. It may be affine in the steady controls, and
        ``time`` in it is ``times[0]``.
    steady
        The controls that do not vary in time. Their L1 term counts once.
    terminal
        A functional of the last step, which is added as it is. With it, ``J`` may be None.
    """

    previous: fd.Function
    times: Any
    time: Any = None
    time_step: Any = None
    series: Any = None
    initial: Any = None
    steady: Any = ()
    terminal: ufl.Form | None = None
    #: The lengths of the steps.
    lengths: np.ndarray = field(init=False, repr=False)
    step: StepProblem = field(init=False, repr=False)
    #: The factor of ``terminal`` in the objective of a step.
    at_end: fd.Constant = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._check_unknowns()
        tidy: dict[str, Any] = {"steady": self._steady(), "series": self._series()}
        tidy["times"], tidy["lengths"] = _times_and_lengths(self.times)
        if self.terminal is not None and (self.J is None or (isinstance(self.J, int) and self.J == 0)):
            tidy["J"] = fd.Constant(0.0) * ufl.dx(domain=self.mesh)
        for name, value in (tidy | {"at_end": fd.Constant(0.0)}).items():
            object.__setattr__(self, name, value)
        if self.terminal is not None and (
            not isinstance(self.terminal, ufl.Form) or self.terminal.arguments()
        ):
            raise ValueError("terminal must be a form with no test or trial function, such as y**2 * dx")
        self._check_operators("terminal", self.terminal)
        super().__post_init__()
        self._check_previous()
        self._check_moving_data()
        self._check_initial()
        self.require_memory()
        object.__setattr__(self, "step", self._step())

    @property
    def steps(self) -> int:
        return int(self.lengths.size)

    @property
    def objectives(self) -> tuple[ufl.Form, ...]:
        return (self.J,) if self.terminal is None else (self.J, self.terminal)

    @property
    def outside_equation(self) -> tuple[fd.Function, ...]:
        return tuple(u for u in each(self.u) if self._occurs("initial", self.initial, "control", u))

    @property
    def moving_data(self) -> list[Any]:
        """The Constants and Functions that are set anew for each step, in that order."""
        return [*(clock for clock in (self.time, self.time_step) if clock is not None), *self.series]

    def is_steady(self, control: fd.Function) -> bool:
        return any(control is other for other in self.steady)

    def require_memory(self, bytes_of_matrices: float = 0.0) -> None:
        """Raise ValueError unless a solve can fit, with so much more for each step on all ranks together."""
        varying = sum(u.function_space().dim() for u in each(self.u) if not self.is_steady(u))
        unknowns = self.steps * (self.y.function_space().dim() + varying)
        require_room(self.comm, self.steps, unknowns, bytes_of_matrices)

    def _steady(self) -> tuple[fd.Function, ...]:
        steady = () if self.steady is None else each(self.steady)
        if not all(any(control is u for u in each(self.u)) for control in steady):
            raise ValueError("steady must name controls of the problem: put each of them in the list u too")
        return steady

    def _series(self) -> Mapping[Any, Any]:
        if not isinstance(self.series, Mapping | None):
            raise ValueError("series must be a dict, from Functions and Constants to their values")
        return MappingProxyType(dict(self.series or {}))  # a solver would not see a new entry

    def _check_previous(self) -> None:
        previous, V = self.previous, self.y.function_space()
        if not isinstance(previous, fd.Function) or unrestricted(previous.function_space()) != unrestricted(
            V
        ):
            raise ValueError("previous must be a Function in the space of the state y")
        for name, unknown in self.unknowns.items():
            if self._shares_values(previous, unknown):
                raise ValueError(f"previous and the {name} must be different Functions")
        if not self._occurs("F", split_sources(self.F)[0], "previous state", previous):
            raise ValueError("F does not use previous: write the step from previous to the state y")
        if any(self._shares_values(leaf, previous) for part in self._plain_data for leaf in data_in(part)):
            raise ValueError("previous must not stand in bcs, l1 or a bound")

    @property
    def _plain_data(self) -> list[Any]:
        return [
            *map(boundary_value, self.bcs),
            *(value for control in self.controls for value in (control.l1, *control.bounds)),
            *self.state_bounds,
            *(side for constraint in self.constraints for side in (constraint.lower, constraint.upper)),
        ]

    def _check_initial(self) -> None:
        initial, shape = self.initial, self.y.ufl_shape
        if initial is None or isinstance(initial, Real):
            return
        if not isinstance(initial, ufl.classes.Expr) or initial.ufl_shape != shape:
            raise ValueError(f"initial must be a number, a Function or an expression with the shape {shape}")
        if any(
            isinstance(leaf, ufl.Argument) or self._shares_values(leaf, self.y) for leaf in terminals(initial)
        ):
            raise ValueError(
                "initial must not depend on the state y, which a solve fills, or a test function"
            )
        if self.holds(initial, list(self.series)):
            raise ValueError(
                "initial must not hold a key of series, which has no value before the first step"
            )
        if not all(map(self.is_steady, self.outside_equation)):
            raise ValueError("a control in initial must be named in steady")

    def _check_moving_data(self) -> None:
        for name, clock in ("time", self.time), ("time_step", self.time_step):
            is_number = isinstance(clock, fd.Constant) or (
                isinstance(clock, fd.Function) and is_real(clock.function_space())
            )
            if clock is not None and not (is_number and clock.ufl_shape == ()):
                raise ValueError(f"{name} must be a scalar Constant, not {type(clock).__name__}")
        moving = self.moving_data
        if len(set(map(id, moving))) < len(moving):
            raise ValueError("time, time_step and the keys of series must all be different")
        parts = [self.F, *self.objectives, *(c.e for c in self.constraints), *self._plain_data]
        leaves = [leaf for part in (*parts, *self.series.values()) for leaf in data_in(part)]
        for key, values in self.series.items():
            if not isinstance(key, fd.Function | fd.Cofunction | fd.Constant):
                raise ValueError(
                    f"a key of series must be a Function or a Constant, not {type(key).__name__}"
                )
            name = series_name(key)
            if not self.holds(leaves, [key]):
                raise ValueError(f"{name} changes nothing: its key does not stand in the problem")
            if isinstance(values, ufl.classes.Expr | ufl.BaseForm):
                self.check_value(key, values)
            elif not isinstance(values, Sequence | np.ndarray) or not getattr(values, "ndim", 1):
                raise ValueError(f"{name} must be a value for each step, or an expression in time")
            else:
                self.check_length(key, values)
        if any(self.overlap(key, f) for key in moving for f in (self.previous, *self.unknowns.values())):
            raise ValueError("series, time and time_step cannot set the state, previous or a control")

    def overlap(self, first: Any, second: Any) -> bool:
        """Whether two Functions share values. Collective."""
        return not isinstance(second, fd.Constant) and self._shares_values(first, second)

    def holds(self, value: Any, keys: Sequence[Any]) -> bool:
        """Whether setting one of the keys can change the value. Collective."""
        return any(leaf is key or self.overlap(leaf, key) for leaf in data_in(value) for key in keys)

    def check_length(self, key: Any, values: Sequence[Any] | np.ndarray) -> None:
        if len(values) != self.steps:
            raise ValueError(f"{series_name(key)} has {len(values)} values, but there are {self.steps} steps")

    def check_value(self, key: Any, value: ufl.classes.Expr | ufl.BaseForm) -> None:
        """Of a series, if it is written in UFL."""
        solved = key, self.previous, *self.unknowns.values()
        if any(leaf is other for leaf in data_in(value) for other in solved):
            raise ValueError(f"{series_name(key)} must not depend on its own key, a state or a control")
        later = list(dropwhile(lambda other: other is not key, self.series))
        if any(leaf is other for leaf in data_in(value) for other in later):
            raise ValueError(f"{series_name(key)} holds a later key of series: put that one first")
        if isinstance(key, fd.Cofunction) != isinstance(value, ufl.BaseForm) and not isinstance(
            value, fd.Interpolate
        ):
            raise ValueError(f"{series_name(key)} must hold forms for a Cofunction, and else expressions")
        if isinstance(key, fd.Cofunction):
            if [test.function_space() for test in value.arguments()] != [key.function_space().dual()]:
                raise ValueError(f"{series_name(key)} must hold forms with one test function, from its space")
        elif value.ufl_shape != key.ufl_shape:
            raise ValueError(f"{series_name(key)} has the shape {value.ufl_shape}, not {key.ufl_shape}")

    def _step(self) -> StepProblem:
        V = unrestricted(self.y.function_space())
        before = tuple(fd.Function(part, name="previous") for part in parts_of(V))
        whole = {self.previous: flattened(before) if is_mixed(V) else before[0]}
        written = partial(renamed, functions=whole)
        J, free = written(self.J), len(before)
        if self.terminal is not None:  # each keeps the quadrature that it has alone
            J, terminal = map(with_fixed_quadrature, (J, written(self.terminal)))
            J += ufl.Form([it.reconstruct(self.at_end * it.integrand()) for it in terminal.integrals()])
        integrals, sources = split_sources(self.F)
        kinds = (Kind.SHARED if self.is_steady(u) else Kind.CONTROL for u in each(self.u))
        origins = sorted(enumerate(kinds), key=lambda origin: origin[1])
        controls = [self.controls[number] for number, _ in origins]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "J does not depend")  # the user has been told
            return StepProblem(
                with_sources(written(integrals), sources),
                J,
                self.y,
                [*(control.function for control in controls), *before],
                self.bcs,
                l1=[control.l1 for control in controls] + [0.0] * free,
                control_bounds=[control.bounds for control in controls] + [None] * free,
                state_bounds=self.state_bounds,
                control_measure=[control.measure for control in controls] + [ufl.dx] * free,
                constraints=[replace(c, e=written(c.e)) for c in self.constraints],
                nullspace=self.nullspace,
                origins=tuple(origins),
                before=before,
                initial_controls=self.outside_equation,
            )


def require_room(comm: MPI.Intracomm, steps: int, unknowns: int, bytes_of_matrices: float = 0.0) -> None:
    needed = _BYTES_AN_UNKNOWN * unknowns + steps * (bytes_of_matrices + _BYTES_A_STEP * comm.size)
    require_memory(comm, needed, f"a solve of {steps:,} steps, with {unknowns:,} unknowns,")


def series_name(key: Any) -> str:
    return f"the series of {name_of(key) if isinstance(key, fd.Constant) else repr(key.name())}"


def _times_and_lengths(given: Any) -> tuple[np.ndarray, np.ndarray]:
    """Steps that differ only by the round-off in the times get one length, and so one matrix."""
    try:
        times = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("times must be a sequence of numbers") from None
    if times.ndim != 1 or times.size < 2 or not np.isfinite(times).all():
        raise ValueError(
            "times must be at least two finite numbers: the first time, and the end of each step"
        )
    lengths = np.diff(times)
    if (k := int(np.argmin(lengths > 0))) or lengths[0] <= 0:
        raise ValueError(f"times must increase, but times[{k + 1}] = {times[k + 1]:g} follows {times[k]:g}")
    order, slack = np.argsort(lengths), _ROUND_OFF * np.spacing(abs(times).max())
    firsts = np.flatnonzero(np.diff(lengths[order], prepend=-np.inf) > slack)
    counts = np.diff(firsts, append=lengths.size)
    common = np.empty(lengths.size)
    common[order] = np.repeat(np.add.reduceat(lengths[order], firsts) / counts, counts)
    lengths = np.where(abs(common - lengths) <= np.minimum(slack, lengths / 2), common, lengths)
    times.flags.writeable = lengths.flags.writeable = False
    return times, lengths
