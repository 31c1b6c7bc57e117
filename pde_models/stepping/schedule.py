"""Setting the time, the length of a step and the series to their values at one step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_models.assembly import nodal
from pde_models.assembly.interpolation import interpolation
from pde_models.assembly.sources import assembler_of
from pde_models.forms.parts import is_uniform, numbers_of
from pde_models.transient import TransientControlProblem, series_name


class Schedule:
    """Steps count from 0 here."""

    def __init__(self, problem: TransientControlProblem) -> None:
        self._problem = problem
        self._interpolations = {
            key: _interpolation(values, key)
            for key, values in problem.series.items()
            if isinstance(values, ufl.classes.Expr) and not is_uniform(key)
        }

    def move_to_start(self) -> None:
        self._set_clocks(self._problem.times[0], self._problem.lengths[0])

    def move_to(self, step: int) -> None:
        problem = self._problem
        self._set_clocks(problem.times[step + 1], problem.lengths[step])
        problem.at_end.assign(1 / problem.lengths[step] if step == problem.steps - 1 else 0.0)
        for key, values in problem.series.items():
            if key in self._interpolations:
                self._interpolations[key]()
                continue
            if not isinstance(values, ufl.classes.Expr | ufl.BaseForm):
                problem.check_length(key, values)  # the user may have changed a list
                values = values[step]
                if isinstance(values, ufl.classes.Expr | ufl.BaseForm):
                    problem.check_value(key, values)
            set_value(key, values)

    def _set_clocks(self, time: float, length: float) -> None:
        for clock, value in (self._problem.time, time), (self._problem.time_step, length):
            if clock is not None:
                clock.assign(float(value))


@contextmanager
def naming_the_step(problem: TransientControlProblem, step: int) -> Iterator[None]:
    """Add to a complaint about the data when it arose, and which series set the data at fault."""
    try:
        yield
    except ValueError as error:
        culprits = getattr(error, "culprits", ())
        keys = [k for k in problem.series if any(k is f or problem.overlap(k, f) for f in culprits)]
        cause = f", as set by {' and '.join(map(series_name, keys))}" if keys else ""
        when = f"at step {step + 1} of {problem.steps} (time {problem.times[step + 1]:g})"
        raise ValueError(f"{when}: {error}{cause}") from error


@contextmanager
def data_restored(problem: TransientControlProblem) -> Iterator[None]:
    """On leaving, the user's Constants and Functions get back the values that they have now."""
    saved = [(part, part.data_ro.copy()) for key in problem.moving_data for part in key.dat]
    try:
        yield
    finally:
        for part, values in saved:
            part.data_wo[...] = values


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
