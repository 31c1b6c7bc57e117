"""The statement of a control problem in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from types import MappingProxyType
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_models.forms.keys import check_value, is_listed, is_written, key_name, require_key
from pde_models.forms.parts import (
    data_in,
    split_sources,
    terminals,
    unrestricted,
)
from pde_models.forms.spaces import each, is_real
from pde_models.problem import ControlProblem
from pde_models.step import StepProblem, step_of

_ROUND_OFF = 4  # units in the last place of the times, within which two steps are equally long


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientControlProblem(ControlProblem):
    """Minimise the sum over the steps of their length times ``J + l1 * |u|_L1``, plus ``terminal``.

    ``F == 0`` is one step of a scheme. It and the other arguments of `ControlProblem` hold at the
    end of each step.

    Parameters
    ----------
    previous
        The Function in ``F`` that stands for the state at the beginning of a step, or a list: the state one
        step back, two steps back, and so on. Their values at `solve` are those before the first step.
    previous_control
        Likewise for the control one step back. For a list of controls a list, with None where none is needed.
    times
        Increasing. Step k goes from ``times[k - 1]`` to ``times[k]``.
    time, time_step
        Constants of the forms, which are set to the end and to the length of each step.
    series
        Maps a Function or Constant of the problem to a value for each step, or to an expression in ``time``.
        They are set in this order.
    initial
        The first state and any before it, by default ``previous`` as it stands. It may be affine in the
        steady controls, and ``time`` in it is ``times[0]``. With "periodic", they are the last ones.
    steady
        The controls that do not vary in time. Their L1 term counts once.
    terminal
        A functional of the last step, which is added as it is. With it, ``J`` may be None.
    """

    previous: Any
    previous_control: Any = None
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
        for name in "previous", "previous_control":
            tidy[name] = tuple(given) if isinstance(given := getattr(self, name), list) else given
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
        self._check_earlier_spaces()
        super().__post_init__()
        self._check_previous()
        self._check_moving_data()
        self._check_initial()
        self.require_memory()
        object.__setattr__(self, "step", step_of(self))

    @property
    def steps(self) -> int:
        return int(self.lengths.size)

    @property
    def objectives(self) -> tuple[ufl.Form, ...]:
        return (self.J,) if self.terminal is None else (self.J, self.terminal)

    @property
    def in_time(self) -> bool:
        return True

    @property
    def is_periodic(self) -> bool:
        return isinstance(self.initial, str) and self.initial == "periodic"

    @property
    def earlier_states(self) -> tuple[fd.Function, ...]:
        return each(self.previous)

    @property
    def earlier_controls(self) -> tuple[fd.Function | None, ...]:
        """One for each control."""
        return (None,) * len(each(self.u)) if self.previous_control is None else each(self.previous_control)

    @property
    def variables(self) -> dict[str, fd.Function]:
        named = self.unknowns
        for name, given in ("previous", self.earlier_states), ("previous_control", self.earlier_controls):
            named |= {name + f"[{i}]" * (len(given) > 1): f for i, f in enumerate(given) if f is not None}
        return named

    @property
    def initial_controls(self) -> tuple[fd.Function, ...]:
        return tuple(u for u in each(self.u) if self._occurs("initial", self.initial, "control", u))

    @property
    def outside_equation(self) -> tuple[fd.Function, ...]:
        pairs = zip(each(self.u), self.earlier_controls, strict=True)
        delayed = (
            u for u, old in pairs if old is not None and self._occurs("F", self.F, "previous control", old)
        )
        return *self.initial_controls, *delayed

    @property
    def moving_data(self) -> list[Any]:
        """The Constants and Functions that are set anew for each step, in that order."""
        return [*(clock for clock in (self.time, self.time_step) if clock is not None), *self.series]

    def is_steady(self, control: fd.Function) -> bool:
        return any(control is other for other in self.steady)

    @property
    def _horizon(self) -> tuple[int, int]:
        varying = sum(u.function_space().dim() for u in each(self.u) if not self.is_steady(u))
        return self.steps, self.steps * varying

    @property
    def _all_data(self) -> list[Any]:
        return [*super()._all_data, self.initial, *self.series.values()]

    def _steady(self) -> tuple[fd.Function, ...]:
        steady = () if self.steady is None else each(self.steady)
        if not all(any(control is u for u in each(self.u)) for control in steady):
            raise ValueError("steady must name controls of the problem: put each of them in the list u too")
        return steady

    def _series(self) -> Mapping[Any, Any]:
        if not isinstance(self.series, Mapping | None):
            raise ValueError("series must be a dict, from Functions and Constants to their values")
        return MappingProxyType(dict(self.series or {}))  # a solver would not see a new entry

    def _check_earlier_spaces(self) -> None:
        def fits(given: Any, like: fd.Function) -> bool:
            V = unrestricted(like.function_space())
            return isinstance(given, fd.Function) and unrestricted(given.function_space()) == V

        if not (self.earlier_states and all(fits(state, self.y) for state in self.earlier_states)):
            raise ValueError("previous must be a Function in the space of the state y, or a list of them")
        if len(self.earlier_controls) != len(each(self.u)):
            raise ValueError(
                "previous_control must have an entry for each control, with None where none is needed"
            )
        for given, u in zip(self.earlier_controls, each(self.u), strict=True):
            if given is not None and not fits(given, u):
                raise ValueError("previous_control must be a Function in the space of its control")
            if given is not None and self.is_steady(u):
                raise ValueError("a steady control has no previous_control: give None for it")
        named = list(self.variables.items())
        for number, (name, given) in list(enumerate(named))[len(self.unknowns) :]:
            for other_name, other in named[:number]:
                if other is given or self._shares_values(given, other):
                    raise ValueError(f"{name} and the {other_name} must be different Functions")

    def _check_previous(self) -> None:
        integrals = split_sources(self.F)[0]
        if not any([self._occurs("F", integrals, "previous state", state) for state in self.earlier_states]):
            raise ValueError("F does not use previous: write the step from previous to the state y")
        for name, given in list(self.variables.items())[len(self.unknowns) :]:
            if any(self._shares_values(leaf, given) for leaf in data_in(self._plain_data)):
                raise ValueError(f"{name} must not stand in bcs, l1 or a bound")

    def _check_initial(self) -> None:
        initial, shape = self.initial, self.y.ufl_shape
        if initial is None or isinstance(initial, Real) or self.is_periodic:
            return
        if not isinstance(initial, ufl.classes.Expr) or initial.ufl_shape != shape:
            raise ValueError(
                f'initial must be a number, a Function or an expression with the shape {shape}, or "periodic"'
            )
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
        if not all(map(self.is_steady, self.initial_controls)):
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
        leaves = [leaf for part in self._all_data for leaf in data_in(part)]
        for key, values in self.series.items():
            require_key("series", key)
            name = key_name("series", key, self.series)
            if not self.holds(leaves, [key]):
                raise ValueError(f"{name} changes nothing: its key does not stand in the problem")
            if is_written(values):
                check_value("series", self.series, key, values, self.variables.values())
            elif is_listed(values):
                self.check_length(key, values)
            else:
                raise ValueError(f"{name} must be a value for each step, or an expression in time")
        if any(self.overlap(key, f) for key in moving for f in self.variables.values()):
            raise ValueError("series, time and time_step cannot set the state, previous or a control")
        if self.scenarios and self.holds(list(self.scenarios.values), moving):
            raise ValueError("time, time_step and the keys of series cannot be keys of scenarios too")

    def check_length(self, key: Any, values: Sequence[Any] | np.ndarray) -> None:
        if len(values) != self.steps:
            name = key_name("series", key, self.series)
            raise ValueError(f"{name} has {len(values)} values, but there are {self.steps} steps")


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
